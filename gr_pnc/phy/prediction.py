"""Prediction across the lead time, by filters that compete.

A still channel is best averaged, a moving one extrapolated, and a carrier that wanders is best
taken at its last value. No node is told which it has, so a bank of alpha-beta filters runs side
by side and the one that has lately predicted best is believed.
"""

from collections.abc import Sequence

import numpy as np

from gr_pnc.arrays import Array, kernel

Gains = Sequence[tuple[float, float]]
"""For each filter, how much of an error goes into its value, and how much into its rate."""

WANDERING: Gains = ((1, 0.02), (1, 0.06), (1, 0.2), (1, 0.5), (1, 1))
DRIFTING: Gains = ((0.3, 0.02), (0.6, 0.1), (1, 0.4))
STILL_OR_MOVING: Gains = ((0.15, 0), (0.5, 0), (1, 0), (0.7, 0.3), (1, 0.6), (1, 1))

_MEMORY = 0.93
_LONGEST_LAG = 16


class Predictor:
    """Follows a vector that is measured from time to time.

    Its filters are judged by what they predicted `lag` updates before, since that is how far
    ahead they are used.

    >>> ramp = Predictor(STILL_OR_MOVING, 0, 0.0)
    >>> for time in range(1, 20):
    ...     ramp.update(time, 3.0 * time)
    >>> round(ramp.number_at(25))
    75
    """

    def __init__(
        self, gains: Gains, time: float, value: Array | float, rate: float = 0.0, lag: int = 1
    ) -> None:
        self._gains = np.array(gains, float)
        self._time = time
        self._values = np.tile(np.asarray(value, complex), (len(gains), 1))
        self._rates = np.full_like(self._values, rate)
        self._lag = min(lag, _LONGEST_LAG)
        self._past = np.tile((self._values, self._rates), (self._lag, 1, 1, 1))
        self._past_times = np.full(self._lag, float(time))
        self._errors = np.zeros(len(gains))
        self._updates = 0
        self._best = 0

    def update(self, time: float, value: Array | float) -> None:
        self._updates += 1
        measured = np.array(value, complex, ndmin=1)
        slot = self._updates % self._lag
        age, self._past_times[slot] = time - self._past_times[slot], time
        state = self._values, self._rates, self._errors, self._past[slot]
        steps = float(time - self._time), float(age), self._updates, _MEMORY ** (1 / self._lag)
        self._best = _update(self._gains, *state, measured, *steps)
        self._time = time

    def at(self, time: float) -> Array:
        return np.asarray(self._values[self._best] + self._rates[self._best] * (time - self._time))

    def number_at(self, time: float) -> float:
        """The prediction of a real number."""
        return float(self._values[self._best, 0].real) + self.rate * (time - self._time)

    @property
    def rate(self) -> float:
        """The slope of a real number."""
        return float(self._rates[self._best, 0].real)


@kernel
def _update(
    gains: Array,
    values: Array,
    rates: Array,
    errors: Array,
    past: Array,
    measured: Array,
    elapsed: float,
    age: float,
    updates: int,
    memory: float,
) -> int:
    # Until a filter's memory has filled, it takes the plain mean of what it has seen.
    least = 1 / (updates + 1)
    for index in range(len(gains)):
        to_value = max(gains[index, 0], least)
        to_rate = max(gains[index, 1], least * gains[index, 0]) if gains[index, 1] else 0.0
        errors[index] *= memory
        for k in range(len(measured)):
            predicted = values[index, k] + rates[index, k] * elapsed
            error = measured[k] - predicted
            missed = measured[k] - (past[0, index, k] + past[1, index, k] * age)
            errors[index] += missed.real**2 + missed.imag**2
            values[index, k] = predicted + to_value * error
            rates[index, k] += to_rate * error / elapsed
            past[0, index, k], past[1, index, k] = values[index, k], rates[index, k]
    return int(errors.argmin())
