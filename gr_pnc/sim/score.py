"""Keeping count of errors and air time while a batch of exchanges passes through its slots."""

import numpy as np

from gr_pnc.arrays import Array, Bits
from gr_pnc.sim.channel import Heard
from gr_pnc.sim.tally import Tally


class Score:
    def __init__(self, frames: int) -> None:
        self.lost = np.zeros(frames, bool)
        self.first_slot: Array | None = None
        self.symbols = 0.0
        self.correction_bits = 0
        self._uplinks: list[Array] = []

    def count_uplink(self, wrong: Array, symbols: float) -> None:
        self._uplinks.append(wrong)
        self.symbols += symbols * len(wrong)

    def uplink(self, heard: Heard, sent: Bits) -> Heard:
        self.count_uplink(differ(heard.bits, sent) | ~heard.ok, heard.symbols)
        return heard

    def spend(self, symbols: float, relayed: Array) -> None:
        """The relay spends no downlink on a block that it knows to be wrong."""
        self.symbols += symbols * int(relayed.sum())

    def downlink(self, heard: Heard, relayed: Array) -> Heard:
        self.spend(heard.symbols, relayed)
        self.lost |= ~(relayed & heard.ok)
        return heard

    def tally(self) -> Tally:
        first_slot = self._uplinks[0] if self.first_slot is None else self.first_slot
        return Tally(
            frames=len(self.lost),
            errors=int(self.lost.sum()),
            uplink_blocks=int(np.size(self._uplinks)),
            uplink_errors=int(np.sum(self._uplinks)),
            first_slot_errors=int(first_slot.sum()),
            correction_bits=self.correction_bits,
            symbols=self.symbols,
        )


def differ(first: Bits, second: Bits) -> Array:
    return np.asarray((first != second).any(axis=1))
