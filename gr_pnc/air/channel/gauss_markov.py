"""A Gauss-Markov process in true time: an oscillator's phase wander, or a link's shadowing."""

import math
from collections.abc import Sequence

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.kernels.decorators import kernel

_KNOTS_AT_A_TIME = 4096
_EARLIEST = -(1 << 16)


Knots = tuple[Array, int, int]
"""A walk's values, the true time of the first, and their spacing."""
STILL: Knots = np.zeros(2), 0, 1 << 62


class Walk:
    """x ← `pole` · x + N(0, `step`²) every `knot` samples, with straight lines between.

    With a pole of 1 it is a Wiener process from zero; with less it is stationary throughout.
    It is the sum of such a process for each `step` and generator in `parts`.
    """

    def __init__(
        self, parts: Sequence[tuple[float, np.random.Generator]], knot: int, pole: float = 1
    ) -> None:
        self._parts, self._knot, self._pole = parts, knot, pole
        first = 0.0
        if pole < 1:
            first = sum(rng.normal(0, step / math.sqrt(1 - pole**2)) for step, rng in parts)
        self._values, self._start = np.array([first]), _EARLIEST

    def knots(self, last: float) -> Knots:
        """For `value_at`, up to this true time."""
        # Always in steps of one size, so that the walk does not depend on who asks, or when.
        while self._start + (len(self._values) - 2) * self._knot < last:
            steps = sum(rng.normal(0, step, _KNOTS_AT_A_TIME) for step, rng in self._parts)
            fresh = _continued(self._values[-1], self._pole, np.asarray(steps))
            self._values = np.concatenate((self._values, fresh))
        return self._values, self._start, self._knot

    def forget(self, before: float) -> None:
        knots = min(int(before - self._start) // self._knot, len(self._values) - 1)
        if knots >= _KNOTS_AT_A_TIME // 4:
            self._values = self._values[knots:]
            self._start += knots * self._knot


@kernel
def _continued(last: float, pole: float, steps: Array) -> Array:
    if pole == 1:
        steps[:] = last + steps.cumsum()
        return steps
    for n in range(len(steps)):
        last = steps[n] = pole * last + steps[n]
    return steps


@kernel
def value_at(knots: Knots, true: float) -> float:
    values, start, spacing = knots
    where = (true - start) / spacing
    knot = min(max(int(where), 0), len(values) - 2)
    return values[knot] + (where - knot) * (values[knot + 1] - values[knot])  # type: ignore[no-any-return]
