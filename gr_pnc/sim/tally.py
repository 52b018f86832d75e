"""What a run counts, and how sure the rates are that follow from it."""

from dataclasses import astuple, dataclass

from scipy.special import betaincinv

CONFIDENCE = 0.95


@dataclass(frozen=True)
class Tally:
    frames: int = 0
    """Exchanges tried."""
    errors: int = 0
    """Exchanges in which the robot did not get all of the controller's bits."""
    uplink_blocks: int = 0
    """Blocks of data sent to the relay; a sum of two counts once."""
    uplink_errors: int = 0
    first_slot_errors: int = 0
    """Blocks of slot 1 that the relay would have got wrong even with an error-free correction."""
    correction_bits: int = 0
    symbols: float = 0.0
    """Air time over all slots, with the paper's fractional blocks."""

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))


def interval(errors: int, trials: int) -> tuple[float, float]:
    """Clopper and Pearson's 95% interval for an error rate.

    >>> [round(edge, 4) for edge in interval(5, 100)]
    [0.0164, 0.1128]
    """
    tail = (1 - CONFIDENCE) / 2
    low = betaincinv(errors, trials - errors + 1, tail) if errors else 0.0
    high = betaincinv(errors + 1, trials - errors, 1 - tail) if errors < trials else 1.0
    return float(low), float(high)
