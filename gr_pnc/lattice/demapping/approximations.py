"""Cheap approximations of 2^x and log2(x) for compiled kernels, and LLR arithmetic built on them.

The bit pattern of a float32 is nearly 2^23·(log2(x) + 127), so converting between a float and its
bits gives a piecewise-linear logarithm or exponential. A parabola then corrects each piece:

    2^f ≈ 1 + f − 0.344·f·(1 − f)  for f from 0 to 1,  within 0.33%.
"""

import math
from typing import Any

import numpy as np
from numpy import float32

from gr_pnc.arrays import Array
from gr_pnc.kernels.decorators import inlined, kernel
from gr_pnc.kernels.simd_arithmetic import bit_pattern_above_one, float_from_bits, floor

LN2 = float32(math.log(2))
OCTAVE = float32(2**23)
"""The step in a float32's bit pattern when its value doubles."""
_PER_OCTAVE = float32(2**-23)
_EXPONENT_BIAS = float32(127)
_CURVATURE = float32(0.344)
"""The coefficient of the parabola that corrects each linear piece."""

TAIL_SLOPE = float32(1 / 16)
"""Below 2^−60, a likelihood falls by only this many octaves for each unit of squared distance.

With a larger slope, far points would reach the minimum likelihood sooner and lose their order. A
smaller slope would tell them apart less well.
"""
TAIL_OFFSET = float32(56.25)
"""In octaves: 60·(1 − TAIL_SLOPE), which makes the tail join the exact curve at 2^−60."""
MAX_OCTAVES = float32(110)
"""No likelihood is below 2^−110, which is safely above the smallest normal float32, 2^−126."""
HUGE_DISTANCE = float32(1e30)
"""Larger than any squared distance. A search for the minimum starts from it."""


@inlined
def likelihood_of(distance: Any) -> Any:
    """Return about 2^−distance, for a squared distance that is a float32 or a SIMD vector of them.

    The result is 2^−min(distance, 56.25 + distance / 16, 110), within 0.33%. The second term
    applies from a distance of 60, so that far points keep their order and do not underflow.
    `distance` is already divided by 2·ln 2·(noise variance in one real dimension), so the result is
    a Gaussian likelihood.
    """
    octaves = min(min(distance, TAIL_OFFSET + distance * TAIL_SLOPE), MAX_OCTAVES)
    # Build the float32's bit pattern: its biased exponent times 2^23, corrected by a parabola.
    exponent = _EXPONENT_BIAS - octaves
    fraction = exponent - floor(exponent)
    return float_from_bits((exponent - _CURVATURE * fraction * (float32(1) - fraction)) * OCTAVE)


@inlined
def approximate_log2(value: float32) -> float32:
    """Return log2 of a positive float32 within 0.01, from its bit pattern and a parabola."""
    exponent = bit_pattern_above_one(value) * _PER_OCTAVE
    fraction = exponent - floor(exponent)
    return float32(exponent + _CURVATURE * fraction * (float32(1) - fraction))


@inlined
def log_ratio(numerator: Any, denominator: Any) -> Any:
    """Return about ln(numerator / denominator), for SIMD vectors of positive float32 values.

    Each logarithm is read from the float's bit pattern, and corrected by a parabola.
    """
    upper = bit_pattern_above_one(numerator) * _PER_OCTAVE
    lower = bit_pattern_above_one(denominator) * _PER_OCTAVE
    upper_fraction = upper - floor(upper)
    lower_fraction = lower - floor(lower)
    upper_parabola = upper_fraction * (float32(1) - upper_fraction)
    lower_parabola = lower_fraction - lower_fraction * lower_fraction
    return LN2 * (upper - lower + _CURVATURE * (upper_parabola - lower_parabola))


@kernel
def hard_decision_costs(llr: Array) -> Array:
    """Return −ln of the probability that all hard decisions in a column are right.

    This is Σ ln(1 + e^−|LLR|) down each column. The NumPy version of this compiled kernel is
    `reference.hard_decision_costs`.

    Args:
        llr: Log-likelihood ratios, float32, of shape (block length, columns).

    Returns:
        The costs in nats, float32, of shape (columns,).
    """
    costs = np.zeros(llr.shape[1], np.float32)
    for row in range(len(llr)):
        for column in range(len(costs)):
            error_odds = likelihood_of(abs(llr[row, column]) / LN2)  # About e^−|LLR|.
            costs[column] += LN2 * approximate_log2(float32(1) + error_odds)
    return costs


@inlined
def box_plus(first: float32, second: float32) -> float32:
    """Return the LLR of the XOR of two independent bits, from their LLRs a and b (box-plus).

    Its sign is sign(a)·sign(b), and its magnitude is min(|a|, |b|) + ln((1 + e^−(|a| + |b|)) /
    (1 + e^−||a| − |b||)). The NumPy version of this compiled kernel is `reference.box_plus`.
    """
    # Work in base 2: `likelihood_of(d)` is about 2^−d.
    x = abs(first) / LN2
    y = abs(second) / LN2
    ratio = (float32(1) + likelihood_of(x + y)) / (float32(1) + likelihood_of(abs(x - y)))
    adjustment = approximate_log2(ratio)
    magnitude = float32(LN2 * max(min(x, y) + adjustment, float32(0)))
    return -magnitude if (first < 0) != (second < 0) else magnitude
