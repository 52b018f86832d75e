"""What the estimators share: a way to say "unknown", and the test for it."""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from gr_pnc.arrays import Array

LEAST_CYCLES = 20
PARTS = 8
TOO_SMALL = "it is too small to show in this recording"
_STANDARD_ERRORS = 3.5

_Key = TypeVar("_Key")
_Value = TypeVar("_Value")


class Unknown(Exception):
    """The recordings cannot show this quantity. The message says why."""


def known(measure: Callable[[_Key], _Value], key: _Key) -> _Value | None:
    try:
        return measure(key)
    except Unknown:
        return None


def decibels(ratio: float) -> float:
    return 10 * math.log10(max(ratio, 1e-30))


def need_cycles(count: int) -> None:
    if count < LEAST_CYCLES:
        raise Unknown(f"fewer than {LEAST_CYCLES} cycles show it; record for longer")


def stands_out(parts: Sequence[float] | Array) -> bool:
    """Whether estimates from separate parts of a recording agree that it is above zero."""
    values = np.asarray(parts, float)
    values = values[np.isfinite(values)]
    if len(values) < 3:
        return False
    return bool(values.mean() > _STANDARD_ERRORS * values.std(ddof=1) / math.sqrt(len(values)))


def by_parts(estimate: Callable[[Array], float], rows: int) -> Array:
    """`estimate` for each of PARTS runs of rows."""
    return np.array([estimate(some) for some in np.array_split(np.arange(rows), PARTS)])
