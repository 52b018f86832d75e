"""A bank of alpha-beta filters, run over a whole series of measurements at once."""

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.phy.estimation.prediction import FORGETTING_FACTOR, FilterGains


def predict(gains: FilterGains, times: Array, measured: Array, lag: int, time: float) -> Array:
    """Run several alpha-beta filters over a series, and extrapolate with the best of them.

    Each filter starts with value = measured[0] and rate = 0. Measurement n comes a time T after the
    previous one. With e = measured[n] − (value + rate · T), it adds
    rate · T + max(α, 1 / (n + 1)) · e to the value. Unless β is 0, it adds
    max(β, α / (n + 1)) · e / T to the rate.

    Args:
        gains: The gains (α, β) of each filter.
        times: The rising times of the measurements, of shape (measurements,), in any unit.
        measured: The measurements, complex, of shape (measurements, size).
        lag: The best filter is the one with the smallest discounted sum of squared errors, when it
            predicts this many measurements ahead.
        time: The time to predict for.

    Returns:
        The best filter's value + rate · (time − times[-1]), of shape (size,).
    """
    candidates = []
    for alpha, beta in gains:
        values = [measured[0]]
        rates = [np.zeros_like(measured[0])]
        score = 0.0
        for n in range(1, len(times)):
            past = max(n - lag, 0)
            miss = measured[n] - values[past] - rates[past] * (times[n] - times[past])
            score = score * FORGETTING_FACTOR ** (1 / lag) + float(np.sum(np.abs(miss) ** 2))
            elapsed = times[n] - times[n - 1]
            predicted = values[-1] + rates[-1] * elapsed
            error = measured[n] - predicted
            # The gains are raised for the first measurements.
            values.append(predicted + max(alpha, 1 / (n + 1)) * error)
            rates.append(rates[-1] + (max(beta, alpha / (n + 1)) if beta else 0) * error / elapsed)
        candidates.append((score, values[-1] + rates[-1] * (time - times[-1])))
    return np.asarray(min(candidates, key=lambda candidate: candidate[0])[1])
