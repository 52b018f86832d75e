"""Counts the errors and the air time while a batch of exchanges passes through its time slots."""

import numpy as np

from gr_pnc.arrays import Array, Bits
from gr_pnc.sim.channel import Reception
from gr_pnc.sim.tally import Tally


class Score:
    """The running counts for one batch of exchanges.

    Attributes:
        lost: For each exchange, whether it has failed so far; bool, of shape (exchanges,).
        first_slot_wrong: For each exchange, whether the relay would have decoded slot 1 wrongly
            even with an error-free correction; bool, of shape (exchanges,). If it is None, the
            errors of the first uplink slot that was counted are used.
        symbols: The air time of all exchanges together, in symbols.
        correction_bits: The correction bits of all exchanges together.
    """

    def __init__(self, frames: int) -> None:
        """Start with no errors and no air time, for a batch of `frames` exchanges."""
        self.lost = np.zeros(frames, bool)
        self.first_slot_wrong: Array | None = None
        self.symbols = 0.0
        self.correction_bits = 0
        self._uplink_errors: list[Array] = []

    def count_uplink_slot(self, wrong: Array, symbols: float) -> None:
        """Count the block errors and the air time of one uplink slot.

        Args:
            wrong: For each exchange, whether the relay failed; bool, of shape (exchanges,).
            symbols: The length of the slot in one exchange, in symbols.
        """
        self._uplink_errors.append(wrong)
        self.symbols += symbols * len(wrong)

    def count_uplink(self, at_relay: Reception, sent: Bits) -> None:
        """Count one uplink slot, by comparing what the relay decoded with what was sent.

        A message is wrong if any bit differs from `sent`, of shape (exchanges, bits), or if the
        relay's check bits reject it.
        """
        self.count_uplink_slot(rows_differ(at_relay.bits, sent) | ~at_relay.ok, at_relay.symbols)

    def count_downlink_time(self, symbols: float, relayed: Array) -> None:
        """Add the air time of one downlink slot.

        Args:
            symbols: The length of the slot in one exchange, in symbols.
            relayed: For each exchange, whether the relay transmits; bool, of shape (exchanges,).
                It does not forward a block that it knows to be wrong.
        """
        self.symbols += symbols * int(relayed.sum())

    def count_downlink(self, at_robot: Reception, relayed: Array) -> None:
        """Add the air time of a downlink slot, and mark the exchanges with a detected failure.

        The caller must still compare the bits, to find the errors that no check detects.

        Args:
            at_robot: What the robot decoded in the slot.
            relayed: For each exchange, whether the relay transmits; bool, of shape (exchanges,).
        """
        self.count_downlink_time(at_robot.symbols, relayed)
        self.lost |= ~(relayed & at_robot.ok)

    def tally(self) -> Tally:
        """Return the batch's totals of errors, correction bits and air time."""
        first_slot_wrong = self.first_slot_wrong
        if first_slot_wrong is None:
            first_slot_wrong = self._uplink_errors[0]
        return Tally(
            frames=len(self.lost),
            errors=int(self.lost.sum()),
            uplink_blocks=int(np.size(self._uplink_errors)),
            uplink_errors=int(np.sum(self._uplink_errors)),
            first_slot_errors=int(first_slot_wrong.sum()),
            correction_bits=self.correction_bits,
            symbols=self.symbols,
        )


def rows_differ(first: Bits, second: Bits) -> Array:
    """Return whether each row of two arrays (rows, bits) differs in any bit, as bool (rows,)."""
    return np.asarray((first != second).any(axis=1))
