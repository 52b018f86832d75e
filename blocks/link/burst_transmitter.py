"""The Burst Transmitter block, which modulates lattice symbols into a timed OFDM burst."""

from collections.abc import Sequence

from gr_pnc.blocks.conversion.bursts import waveform_from
from gr_pnc.blocks.runtime.base import ConfigLike, PduBlock, role_named
from gr_pnc.blocks.runtime.pdu import NO_SAMPLES, Pdu
from gr_pnc.node.transmitter import transmit_downlink, transmit_uplink


class BurstTransmitter(PduBlock):
    """A block that takes lattice symbols on `in`, and gives the samples of an OFDM burst on `out`.

    It reads the link's `header` and `timing` from the metadata. It adds the burst's `start`, in
    samples of the radio's clock. A PDU with no header gives an empty PDU, which means silence.

    Args:
        config: A Config, a YAML file, or the name of a packaged config.
        role: "robot", "controller" or "relay".
        overrides: Settings on top of the config, such as `["coding.robot_order=2"]`.
    """

    def __init__(
        self, config: ConfigLike = None, role: str = "robot", overrides: Sequence[str] = ()
    ) -> None:
        """Load the config, and register the ports."""
        super().__init__("Burst Transmitter", config, overrides, "out")
        self._role = role_named(role)
        self.listen("in", self._transmit)

    def _transmit(self, pdu: Pdu) -> None:
        """Publish the burst for one PDU, with its other keys."""
        header = pdu.get("header")
        if header is None:
            return self.publish("out", NO_SAMPLES, pdu.meta)
        waveform = waveform_from(pdu, self._role)
        if self._role == "relay":
            burst = transmit_downlink(self.schedule, bytes(header), pdu.samples, waveform)
        else:
            cycle = 0 if waveform.is_probe else pdu["cycle"]  # A probe is alike in every cycle.
            burst = transmit_uplink(
                self.schedule, self._role, cycle, bytes(header), pdu.samples, waveform
            )
        self.publish("out", burst.samples, pdu.meta, start=burst.start)
