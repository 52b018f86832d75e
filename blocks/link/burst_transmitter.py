"""Burst Transmitter."""

from collections.abc import Sequence
from functools import partial

from gr_pnc.blocks.runtime.base import ConfigLike, PduBlock, role_named
from gr_pnc.node.transmitter import transmit


class BurstTransmitter(PduBlock):
    """Lattice symbols on `in`, with the link's `header` and `timing`; an OFDM burst on `out`.

    The burst's `start` is in samples of the radio's clock. No header makes an empty PDU: silence.
    """

    def __init__(
        self, config: ConfigLike = None, role: str = "robot", overrides: Sequence[str] = ()
    ) -> None:
        super().__init__("Burst Transmitter", config, overrides, "out")
        self.pass_through(partial(transmit, self.schedule, role_named(role)))
