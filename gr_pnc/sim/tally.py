"""The counts of a simulation, and the confidence interval of an error rate."""

from dataclasses import astuple, dataclass

from scipy.special import betaincinv

CONFIDENCE = 0.95
"""The confidence level of every interval in the results."""


@dataclass(frozen=True)
class Tally:
    """The counts over some exchanges. The field names are stored in the journal's files."""

    frames: int = 0
    """The exchanges that were simulated."""
    errors: int = 0
    """The exchanges in which the robot did not receive all of the controller's bits."""
    uplink_blocks: int = 0
    """The data blocks that were sent to the relay. A PNC sum of two blocks counts once."""
    uplink_errors: int = 0
    """Those of the uplink blocks that the relay failed to decode."""
    first_slot_errors: int = 0
    """The blocks of slot 1 that would have failed even with an error-free correction."""
    correction_bits: int = 0
    """The bits that the robot sent in slot 0, to make its blocks decodable in the sum."""
    symbols: float = 0.0
    """The air time of all slots, in symbols. As in the paper, a block can count as a fraction."""

    def __add__(self, other: "Tally") -> "Tally":
        """Return the counts of two sets of exchanges together, by adding each field."""
        return Tally(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))


def clopper_pearson_interval(errors: int, trials: int) -> tuple[float, float]:
    """Return the exact binomial (Clopper-Pearson) 95% confidence interval of an error rate.

    >>> [round(edge, 4) for edge in clopper_pearson_interval(5, 100)]
    [0.0164, 0.1128]
    """
    tail = (1 - CONFIDENCE) / 2
    low = betaincinv(errors, trials - errors + 1, tail) if errors else 0.0
    high = betaincinv(errors + 1, trials - errors, 1 - tail) if errors < trials else 1.0
    return float(low), float(high)
