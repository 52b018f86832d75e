"""What the survey's estimators share: the result "unknown", and a test of significance.

The test is the method of batch means. A quantity is estimated separately from several consecutive
parts of a recording, and is reported only if the parts agree that it is above zero.
"""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from gr_pnc.arrays import Array

MIN_CYCLES = 20
"""The minimum number of cycles behind an estimate. A smaller value accepts shorter recordings, but
gives less reliable figures."""
PARTS = 8
"""The number of parts into which a recording is split. More parts give a better standard error,
but each is shorter, and so more correlated with its neighbours."""
TOO_SMALL = "the effect is too small to measure in this recording"
"""The reason that is given when an estimate is not significant."""

_MIN_STANDARD_ERRORS = 3.5
"""How far above zero a significant estimate lies, in standard errors. A larger value reports fewer
false effects, but misses more weak ones."""
_MIN_VALID_PARTS = 3
"""The minimum number of parts from which a standard error is computed."""

_Key = TypeVar("_Key")
_Value = TypeVar("_Value")


class Unknown(Exception):
    """The recordings do not allow a quantity to be measured.

    The message is the reason, for the user. It is a clause that is printed after a colon.
    """


def measure_or_none(measure: Callable[[_Key], _Value], key: _Key) -> _Value | None:
    """Return `measure(key)`, or None if it raises Unknown because the data is not sufficient."""
    try:
        return measure(key)
    except Unknown:
        return None


def decibels(ratio: float) -> float:
    """Convert a linear power ratio to dB. The result is never below −300 dB."""
    return 10 * math.log10(max(ratio, 1e-30))


def require_cycles(count: int) -> None:
    """Raise Unknown if `count` usable cycles (exchange periods) are too few for an estimate."""
    if count < MIN_CYCLES:
        raise Unknown(f"fewer than {MIN_CYCLES} cycles are usable; record for longer")


def is_significant(parts: Sequence[float] | Array) -> bool:
    """Test whether the mean of some estimates is significantly above zero (a one-sided t-test).

    Args:
        parts: Estimates of one quantity from separate parts of a recording, of shape (parts,).
            Values that are not finite are ignored.
    """
    values = np.asarray(parts, float)
    values = values[np.isfinite(values)]
    if len(values) < _MIN_VALID_PARTS:
        return False
    threshold = _MIN_STANDARD_ERRORS * values.std(ddof=1) / math.sqrt(len(values))
    return bool(values.mean() > threshold)


def estimate_by_parts(estimate: Callable[[Array], float], rows: int) -> Array:
    """Split a series of measurements into consecutive parts, and apply an estimator to each.

    Args:
        estimate: Takes the row indices of one part, and returns a number.
        rows: The length of the series.

    Returns:
        The estimates, of shape (PARTS,).
    """
    return np.array([estimate(part) for part in np.array_split(np.arange(rows), PARTS)])
