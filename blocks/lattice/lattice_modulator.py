"""Lattice Modulator."""

from collections.abc import Sequence

from gr_pnc.blocks.runtime.base import ConfigLike, PduBlock, role_named
from gr_pnc.blocks.runtime.pdu import NO_SAMPLES, Pdu
from gr_pnc.schemes.base import to_blocks


class LatticeModulator(PduBlock):
    """Bytes on `in`; their lattice symbols, shaped and centred, on `out`.

    The bytes are padded with zeros to whole blocks. The relay's are the Relay PNC Decoder's.
    """

    def __init__(
        self, config: ConfigLike = None, role: str = "robot", overrides: Sequence[str] = ()
    ) -> None:
        super().__init__("Lattice Modulator", config, overrides, "out")
        self._role = role_named(role)
        self.listen("in", self._modulate)

    def _modulate(self, received: Pdu) -> None:
        if not received.size:
            return self.publish("out", NO_SAMPLES, received.meta)
        exchange, role = self.mode_of(received).exchange, self._role
        width = exchange.forward_bits if role == "relay" else exchange.bits[role]
        bits = to_blocks(received.payload, width, received.get("blocks"))
        symbols = exchange.broadcast(bits) if role == "relay" else exchange.modulate(role, bits)
        self.publish("out", symbols, received.meta, blocks=len(bits))
