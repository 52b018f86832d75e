"""The Relay PNC Decoder block, which decodes the lattice sum of both end nodes' symbols."""

from collections.abc import Sequence

from gr_pnc.blocks.conversion.symbols import uplink_symbols_from
from gr_pnc.blocks.runtime.base import ConfigLike, PduBlock
from gr_pnc.blocks.runtime.pdu import Pdu
from gr_pnc.node import coding


class RelayPncDecoder(PduBlock):
    """A block that takes the received sum on `in`, and gives the bytes to broadcast on `out`.

    It reads `robot_gain`, `controller_gain` and `noise_var` from the metadata. It adds `blocks`,
    `rotation`, and `ok`, which tells for each code block whether it passed its checks.

    Args:
        config: A Config, a YAML file, or the name of a packaged config.
        overrides: Settings on top of the config, such as `["coding.robot_order=2"]`.
    """

    def __init__(self, config: ConfigLike = None, overrides: Sequence[str] = ()) -> None:
        """Load the config, and register the ports."""
        super().__init__("Relay PNC Decoder", config, overrides, "out")
        self.listen("in", self._decode)

    def _decode(self, pdu: Pdu) -> None:
        """Publish the bytes that one PDU's symbols decode to, with its other keys."""
        received = uplink_symbols_from(self.schedule, pdu)
        if received is None:
            return self.publish("out", b"", pdu.meta)
        decoded = coding.decode_uplink(self.schedule, received)
        assert decoded.ok is not None
        fields = {"blocks": len(decoded.ok), "ok": decoded.ok, "rotation": decoded.rotation}
        self.publish("out", decoded.data, pdu.meta, **fields)
