"""Prediction across the lead time, with a bank of alpha-beta filters.

An alpha-beta filter tracks a value x and its rate v. For a measurement z, a time T after the last,

    e = z − (x + v · T),   x ← x + v · T + α · e,   v ← v + β · e / T.

A static channel is best averaged (small α, β = 0), a moving one is best extrapolated (large β), and
a carrier whose phase is a random walk is best taken at its last value (α = 1). No node knows which
case it has. So several filters run side by side, and the one with the smallest recent prediction
error is used.
"""

from collections.abc import Sequence

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.kernels.decorators import kernel

FilterGains = Sequence[tuple[float, float]]
"""The gains (α, β) of each filter in a bank: the fractions of an error that go to value and rate.

Larger gains follow a change faster, and smaller ones remove more noise.
"""

RANDOM_WALK_GAINS: FilterGains = ((1, 0.02), (1, 0.06), (1, 0.2), (1, 0.5), (1, 1))
"""For a carrier's phase: take the last value, and average only the rate."""
DRIFT_GAINS: FilterGains = ((0.3, 0.02), (0.6, 0.1), (1, 0.4))
"""For a clock's offset, which drifts at a nearly constant rate."""
STATIC_OR_MOVING_GAINS: FilterGains = ((0.15, 0), (0.5, 0), (1, 0), (0.7, 0.3), (1, 0.6), (1, 1))
"""For a channel: three filters that only average, and three that also extrapolate."""

FORGETTING_FACTOR = 0.93
"""The factor by which past squared errors are discounted over `lag` updates.

Nearer to 1, the choice of filter is steadier. Lower, it adapts sooner when the motion changes.
"""
_MAX_LAG = 16
"""The longest look-ahead, in updates, at which the filters are scored.

A higher limit scores long lead times more faithfully, but stores more states and adapts later.
"""


class Predictor:
    """A bank of alpha-beta filters that predicts a real number or a complex vector.

    Each filter is scored by what it predicted `lag` updates earlier, because that is how far ahead
    the predictions are used. Times may be in any unit, and rates are per that unit.

    >>> ramp = Predictor(STATIC_OR_MOVING_GAINS, 0, 0.0)
    >>> for time in range(1, 20):
    ...     ramp.update(time, 3.0 * time)
    >>> round(ramp.predict_scalar(25))
    75
    """

    def __init__(
        self, gains: FilterGains, time: float, value: Array | float, rate: float = 0.0, lag: int = 1
    ) -> None:
        """Start every alpha-beta filter of the bank from one measurement.

        Each filter tracks a value and its rate of change. The filters run side by side, and the one
        with the smallest recent prediction error makes the predictions.

        Args:
            gains: For each filter, the fractions (α, β) of an error that correct its value and its
                rate.
            time: The time of the measurement, in any unit. Later calls must use the same unit.
            value: The measurement: a real number, or a complex vector of shape (size,).
            rate: The initial rate of change, per unit of time.
            lag: The number of updates by which predictions look ahead. The filters are compared by
                their errors that far ahead. A lag above 16 counts as 16.
        """
        self._gains = np.array(gains, float)
        self._time = time
        self._lag = min(lag, _MAX_LAG)
        self._forgetting = FORGETTING_FACTOR ** (1 / self._lag)
        self._measured = np.array(value, complex, ndmin=1)
        self._states = np.empty((1 + self._lag, 2, len(gains), len(self._measured)), complex)
        """The values and rates of all filters: the current ones, then a ring of `lag` past ones."""
        self._states[:, 0] = value
        self._states[:, 1] = rate
        self._past_times = [float(time)] * self._lag
        self._errors = np.zeros(len(gains))
        self._updates = 0
        self._best = 0
        self._scalar = float(self._measured[0].real)
        self.rate = float(rate)
        """For a real number: the best filter's rate of change, per unit of time."""

    def update(self, time: float, value: Array | float) -> None:
        """Feed a measurement to all alpha-beta filters, and select the one that predicts best.

        Each filter tracks a value and its rate of change. The best one has the smallest discounted
        sum of squared errors, for predictions made `self._lag` updates earlier. `self._states`
        holds the current state and a ring of that many past ones. `self._scalar` and `self.rate`
        receive the best filter's value and rate (the real part of element 0).

        Args:
            time: The time of the measurement, in the unit given to the constructor. It must be
                later than that of the last one.
            value: The measurement: a real number, or a complex128 vector of shape (size,).
        """
        if not isinstance(value, np.ndarray):
            self._measured[0] = value
            value = self._measured
        self._updates += 1
        slot = self._updates % self._lag  # The ring's oldest entry.
        age = time - self._past_times[slot]
        self._past_times[slot] = float(time)
        self._best, self._scalar, self.rate = _update_filters(
            self._gains,
            self._states,
            1 + slot,
            self._errors,
            value,
            float(time - self._time),
            age,
            self._updates,
            self._forgetting,
        )
        self._time = time

    def predict(self, time: float) -> Array:
        """Extrapolate the tracked vector linearly to `time`; return complex128 of shape (size,).

        The result is value + rate · (time − time of the last update), from the alpha-beta filter
        with the smallest recent error. `time` and the result have the units of the measurements
        given to `update`, and size is their length.
        """
        return _extrapolate(self._states, self._best, float(time - self._time))

    def predict_scalar(self, time: float) -> float:
        """Extrapolate the tracked real number linearly to `time`, with the best filter's rate.

        The best filter is the alpha-beta filter with the smallest recent error. `_scalar` is its
        value at `_time`, the last update. `time` and the result have the units of the measurements
        given to `update`.
        """
        return self._scalar + self.rate * (time - self._time)


@kernel
def _extrapolate(states: Array, index: int, elapsed: float) -> Array:
    """Return one alpha-beta filter's prediction, value + rate · elapsed: complex128, (size,).

    Args:
        states: The states of a bank of filters, complex128, of shape (1 + lag, 2, filters, size).
            states[0, 0] holds the current values and states[0, 1] the current rates of change. The
            other `lag` entries are past states, and `size` is the length of the tracked vector.
        index: The filter to use.
        elapsed: The time since the last update, in the unit that the rates refer to.
    """
    predicted = np.empty(states.shape[3], np.complex128)
    for k in range(len(predicted)):
        predicted[k] = states[0, 0, index, k] + states[0, 1, index, k] * elapsed
    return predicted


@kernel
def _update_filters(
    gains: Array,
    states: Array,
    slot: int,
    errors: Array,
    measured: Array,
    elapsed: float,
    age: float,
    updates: int,
    forgetting: float,
) -> tuple[int, float, float]:
    """Update a bank of alpha-beta filters with one measurement, and find the best predictor.

    Let e = measured − (value + rate · elapsed) and n = updates + 1. Each filter does this:

        errors ← forgetting · errors + Σ |measured − (older value + older rate · age)|²,
        value ← value + rate · elapsed + max(α, 1 / n) · e,
        rate ← rate + max(β, α / n) · e / elapsed, unless β is 0.

    A plain NumPy version is `phy.reference.prediction.predict`.

    Args:
        gains: The gains (α, β), float64, of shape (filters, 2).
        states: The values ([:, 0]) and rates ([:, 1]), complex128, of shape
            (1 + lag, 2, filters, size). states[0] is the current state, and is updated in place.
        slot: The entry of `states` that holds the older value and rate, from 1 to lag. It receives
            the new state.
        errors: Each filter's discounted sum of squared prediction errors, of shape (filters,). It
            is updated in place.
        measured: The measurement, complex128, of shape (size,).
        elapsed: The time since the last update, in the unit that the rates refer to.
        age: The time since the past state in `slot`, in the same unit.
        updates: The number of updates so far, including this one.
        forgetting: The factor by which `errors` is discounted in each update, from 0 to 1.

    Returns:
        The index of the filter with the smallest error, and the real parts of the first element of
        its value and of its rate.
    """
    values = states[0, 0]
    rates = states[0, 1]
    past = states[slot]
    # At the start the gains are raised, so that a slow filter takes the plain mean of its inputs.
    min_alpha = 1 / (updates + 1)
    for index in range(len(gains)):
        alpha = max(gains[index, 0], min_alpha)
        beta = max(gains[index, 1], min_alpha * gains[index, 0]) if gains[index, 1] else 0.0
        errors[index] *= forgetting
        for k in range(len(measured)):
            predicted = values[index, k] + rates[index, k] * elapsed
            innovation = measured[k] - predicted
            past_error = measured[k] - (past[0, index, k] + past[1, index, k] * age)
            errors[index] += past_error.real**2 + past_error.imag**2
            values[index, k] = predicted + alpha * innovation
            rates[index, k] += innovation * (beta / elapsed)
            past[0, index, k] = values[index, k]
            past[1, index, k] = rates[index, k]
    best = int(errors.argmin())
    return best, values[best, 0].real, rates[best, 0].real
