"""The Relay Link block, which chooses the mode and the power, and schedules the downlink."""

from collections.abc import Sequence

from gr_pnc.blocks.conversion.bursts import relay_answer_fields
from gr_pnc.blocks.conversion.receptions import uplink_measurement_from
from gr_pnc.blocks.conversion.symbols import decoded_uplink_from
from gr_pnc.blocks.runtime.base import ConfigLike, PduBlock
from gr_pnc.blocks.runtime.pdu import Pdu
from gr_pnc.node.relay_link import RelayLinkStage


class RelayLink(PduBlock):
    """A block that takes the decoder's bytes on `in`, and gives those to forward on `out`.

    It starts a new PDU, with the downlink's `header` and `timing`.

    Args:
        config: A Config, a YAML file, or the name of a packaged config.
        overrides: Settings on top of the config, such as `["coding.robot_order=2"]`.
    """

    def __init__(self, config: ConfigLike = None, overrides: Sequence[str] = ()) -> None:
        """Load the config, and register the ports."""
        super().__init__("Relay Link", config, overrides, "out")
        self._stage = RelayLinkStage(self.schedule, self.supervisor)
        self.listen("in", self._answer)

    def _answer(self, pdu: Pdu) -> None:
        """Publish the bytes and the header of the downlink that answers one uplink."""
        horizon = pdu["horizon"]
        measurement = uplink_measurement_from(pdu)
        if measurement is None:
            return self.publish("out", b"", horizon=horizon)
        answer = self._stage.answer(measurement, decoded_uplink_from(pdu))
        self.publish("out", answer.payload.data, horizon=horizon, **relay_answer_fields(answer))
