"""Prediction across the lead time, by filters that compete.

A still channel is best averaged, a moving one extrapolated, and a carrier that wanders is best
taken at its last value. No node is told which it has, so a bank of alpha-beta filters runs side
by side and the one that has lately predicted best is believed.
"""

from collections.abc import Sequence

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.kernels.decorators import kernel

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
        self._lag = min(lag, _LONGEST_LAG)
        self._memory = _MEMORY ** (1 / self._lag)
        self._measured = np.array(value, complex, ndmin=1)
        self._states = np.empty((1 + self._lag, 2, len(gains), len(self._measured)), complex)
        """Each filter's values and rates: now, and then after each of the last updates."""
        self._states[:, 0], self._states[:, 1] = value, rate
        self._past_times = [float(time)] * self._lag
        self._errors = np.zeros(len(gains))
        self._updates = self._best = 0
        self._number = float(self._measured[0].real)
        self.rate = float(rate)
        """The slope of a real number."""

    def update(self, time: float, value: Array | float) -> None:
        if not isinstance(value, np.ndarray):
            self._measured[0], value = value, self._measured
        self._updates += 1
        slot = self._updates % self._lag
        age, self._past_times[slot] = time - self._past_times[slot], float(time)
        steps = float(time - self._time), age, self._updates, self._memory
        self._best, self._number, self.rate = _update(
            self._gains, self._states, 1 + slot, self._errors, value, *steps
        )
        self._time = time

    def at(self, time: float) -> Array:
        return _predicted(self._states, self._best, float(time - self._time))

    def number_at(self, time: float) -> float:
        """The prediction of a real number."""
        return self._number + self.rate * (time - self._time)


@kernel
def _predicted(states: Array, index: int, elapsed: float) -> Array:
    predicted = np.empty(states.shape[3], np.complex128)
    for k in range(len(predicted)):
        predicted[k] = states[0, 0, index, k] + states[0, 1, index, k] * elapsed
    return predicted


@kernel
def _update(
    gains: Array,
    states: Array,
    slot: int,
    errors: Array,
    measured: Array,
    elapsed: float,
    age: float,
    updates: int,
    memory: float,
) -> tuple[int, float, float]:
    """Returns the best filter, and the real parts of its first value and rate."""
    values, rates, past = states[0, 0], states[0, 1], states[slot]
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
            rates[index, k] += error * (to_rate / elapsed)
            past[0, index, k], past[1, index, k] = values[index, k], rates[index, k]
    best = int(errors.argmin())
    return best, values[best, 0].real, rates[best, 0].real
