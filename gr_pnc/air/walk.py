"""A Gauss-Markov process in true time: an oscillator's phase wander, or a link's shadowing."""

import math

import numpy as np

from gr_pnc.arrays import Array, kernel

_KNOTS_AT_A_TIME = 4096
_EARLIEST = -(1 << 16)


class Walk:
    """x ← `pole` · x + N(0, `step`²) every `knot` samples, with straight lines between.

    With a pole of 1 it is a Wiener process from zero; with less it is stationary throughout.
    """

    def __init__(self, step: float, knot: int, rng: np.random.Generator, pole: float = 1) -> None:
        self._step, self._knot, self._rng, self._pole = step, knot, rng, pole
        first = rng.normal(0, step / math.sqrt(1 - pole**2)) if pole < 1 else 0.0
        self._values, self._start = np.array([first]), _EARLIEST

    def add_to(self, sums: Array, true: Array, sign: int = 1) -> None:
        """Add its values at rising true times to `sums`, or take them away."""
        last = float(true[-1])
        # Always in steps of one size, so that the walk does not depend on who asks, or when.
        while self._start + (len(self._values) - 2) * self._knot < last:
            steps = self._rng.normal(0, self._step, _KNOTS_AT_A_TIME)
            fresh = _continued(self._values[-1], self._pole, steps)
            self._values = np.concatenate((self._values, fresh))
        _interpolate(self._values, self._start, self._knot, true, sign, sums)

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
def _interpolate(
    values: Array, start: int, spacing: int, true: Array, sign: int, sums: Array
) -> None:
    for n in range(len(true)):
        where = (true[n] - start) / spacing
        knot = max(int(where), 0)
        sums[n] += sign * (values[knot] + (where - knot) * (values[knot + 1] - values[knot]))
