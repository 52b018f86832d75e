"""The Lattice Modulator block, which encodes bytes as lattice symbols."""

from collections.abc import Sequence

from gr_pnc.blocks.conversion.symbols import payload_from
from gr_pnc.blocks.runtime.base import ConfigLike, PduBlock, role_named
from gr_pnc.blocks.runtime.pdu import NO_SAMPLES, Pdu
from gr_pnc.node import coding


class LatticeModulator(PduBlock):
    """A block that takes bytes on `in`, and gives their shaped lattice symbols on `out`.

    The bytes are padded with zeros to whole code blocks. The relay's modulator takes the bytes of
    the Relay PNC Decoder.

    Args:
        config: A Config, a YAML file, or the name of a packaged config.
        role: "robot", "controller" or "relay".
        overrides: Settings on top of the config, such as `["coding.robot_order=2"]`.
    """

    def __init__(
        self, config: ConfigLike = None, role: str = "robot", overrides: Sequence[str] = ()
    ) -> None:
        """Load the config, and register the ports."""
        super().__init__("Lattice Modulator", config, overrides, "out")
        self._role = role_named(role)
        self.listen("in", self._modulate)

    def _modulate(self, pdu: Pdu) -> None:
        """Publish the symbols of one PDU's bytes, with its other keys."""
        if not pdu.size:
            return self.publish("out", NO_SAMPLES, pdu.meta)
        symbols = coding.modulate(self.schedule, self._role, payload_from(self.schedule, pdu))
        self.publish("out", symbols.values, pdu.meta, blocks=symbols.blocks)
