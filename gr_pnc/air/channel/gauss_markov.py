"""A first-order Gauss-Markov process in true time, for phase noise and for shadowing.

The process is drawn at *knots*, which are D samples apart, and is linear between them:

    x[k + 1] = a · x[k] + w[k],    w[k] ~ N(0, σ²)

With the pole a = 1 it is a Wiener process that starts at zero. With a < 1 it is stationary
throughout, with variance σ² / (1 − a²) and correlation a^(Δ/D) at a lag of Δ samples. The unit of x
is that of σ: radians for phase noise, and nepers for shadowing.
"""

import math
from collections.abc import Sequence

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.kernels.decorators import kernel

_KNOTS_PER_DRAW = 4096
"""How many knots are drawn at once. More need fewer calls, but more memory and a longer pause."""
_FIRST_KNOT_TIME = -(1 << 16)
"""The true time of the first knot, in samples. Filters look a little before time zero."""

Knots = tuple[Array, int, int]
"""A process's values (float64), the true time of the first, and their spacing, both in samples."""
ZERO_KNOTS: Knots = np.zeros(2), 0, 1 << 62
"""The knots of a process that is zero at all times."""


class GaussMarkovProcess:
    """The process x[k + 1] = pole · x[k] + w[k], drawn as far ahead as it is needed."""

    def __init__(
        self, sources: Sequence[tuple[float, np.random.Generator]], spacing: int, pole: float = 1
    ) -> None:
        """Start the random process x[k + 1] = pole · x[k] + w[k], for phase noise or shadowing.

        The first value is zero if the pole is 1, and is otherwise drawn from the stationary
        distribution. x has the unit of the standard deviations.

        Args:
            sources: Pairs of a standard deviation and a random generator. The increment w[k] is the
                sum of one Gaussian draw from each, so two processes can share a part.
            spacing: The time from x[k] to x[k + 1], in samples.
            pole: The correlation of x[k] and x[k + 1], or 1 for a Wiener process.
        """
        self._sources = sources
        self._spacing = spacing
        self._pole = pole
        first = 0.0
        if pole < 1:
            first = sum(rng.normal(0, sigma / math.sqrt(1 - pole**2)) for sigma, rng in sources)
        self._values = np.array([first])
        self._start = _FIRST_KNOT_TIME

    def knots(self, until: float) -> Knots:
        """Extend the random process x[k + 1] = pole · x[k] + w[k] past a time, and return it.

        Args:
            until: The time, in samples since the emulator started.

        Returns:
            All stored values x[k], float64, of shape (n,), in the process's own unit (radians for
            phase noise, nepers for shadowing); the time of the first; and their spacing. Both times
            are in samples.
        """
        # Every draw has the same size, so the values do not depend on who asks, or when.
        while self._start + (len(self._values) - 2) * self._spacing < until:
            increments = sum(rng.normal(0, sigma, _KNOTS_PER_DRAW) for sigma, rng in self._sources)
            new_values = _autoregress(self._values[-1], self._pole, np.asarray(increments))
            self._values = np.concatenate((self._values, new_values))
        return self._values, self._start, self._spacing

    def discard_before(self, true_time: float) -> None:
        """Free the stored values of the random process that lie before this time.

        `true_time` is in samples since the emulator started. Nothing happens until at least 1024
        values can be freed. The newest value is always kept, and `_start` moves to the time of the
        first kept.
        """
        count = min(int(true_time - self._start) // self._spacing, len(self._values) - 1)
        if count >= _KNOTS_PER_DRAW // 4:
            self._values = self._values[count:]
            self._start += count * self._spacing


@kernel
def _autoregress(previous: float, pole: float, increments: Array) -> Array:
    """Run the first-order autoregression x[k] = pole · x[k − 1] + increments[k], in place.

    Args:
        previous: The value x[−1].
        pole: The feedback coefficient. With 1, the result is a cumulative sum.
        increments: The input, float64, of shape (n,). It receives x, and is returned.
    """
    if pole == 1:
        increments[:] = previous + increments.cumsum()
        return increments
    for k in range(len(increments)):
        previous = pole * previous + increments[k]
        increments[k] = previous
    return increments


@kernel
def value_at(knots: Knots, true_time: float) -> float:
    """Interpolate a sampled process linearly at one time. Beyond its ends, extrapolate.

    Args:
        knots: The values, float64, of shape (n,); the time of the first; and their spacing. Both
            times are in samples.
        true_time: The time, in samples.

    Returns:
        One value, in the unit of the given values.
    """
    values, start, spacing = knots
    position = (true_time - start) / spacing
    k = min(max(int(position), 0), len(values) - 2)
    return values[k] + (position - k) * (values[k + 1] - values[k])  # type: ignore[no-any-return]
