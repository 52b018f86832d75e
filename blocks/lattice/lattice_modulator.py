"""Lattice Modulator."""

from collections.abc import Sequence
from functools import partial

from gr_pnc.blocks.runtime.base import ConfigLike, PduBlock, role_named
from gr_pnc.node import coding


class LatticeModulator(PduBlock):
    """Bytes on `in`; their lattice symbols, shaped and centred, on `out`.

    The bytes are padded with zeros to whole blocks. The relay's are the Relay PNC Decoder's.
    """

    def __init__(
        self, config: ConfigLike = None, role: str = "robot", overrides: Sequence[str] = ()
    ) -> None:
        super().__init__("Lattice Modulator", config, overrides, "out")
        self.pass_through(partial(coding.modulate, self.schedule, role_named(role)))
