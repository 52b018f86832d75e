"""Likelihoods along the I or Q axis of a rectangular constellation, for the approximate demappers.

The points lie on evenly spaced *lines* across each axis. Lengths are multiplied by 2^11.5, so that
a squared distance is in units of 2^−23 octaves, as the bit pattern of a float32 is. A likelihood
then costs no more than a conversion from a float to a bit pattern.
"""

from typing import Any

from numpy import float32

from gr_pnc.arrays import Array
from gr_pnc.kernels.decorators import inlined
from gr_pnc.kernels.simd import load
from gr_pnc.kernels.simd_arithmetic import float_from_bits, floor, square_root
from gr_pnc.lattice.demapping.approximations import MAX_OCTAVES, OCTAVE, TAIL_OFFSET, TAIL_SLOPE

PEAK_BITS = float32((127 + 50) * 2**23)
"""The bit pattern of 2^50, which is the weight of the likeliest line.

With it, neither a product of two weights nor a sum of such products leaves the range of a float32.
"""
_LENGTH_SCALE = float32(2**11.5)
_TAIL_BITS = float32(PEAK_BITS * (1 - TAIL_SLOPE) - TAIL_OFFSET * OCTAVE)
_MIN_BITS = float32(PEAK_BITS - MAX_OCTAVES * OCTAVE)
_MAX_RECEIVED = float32(1500)
"""The parts of a scaled received symbol are clipped to this, which is beyond any pair of symbols.

With a larger limit, rounding could lift a weight far above the peak.
"""
_MIN_GAIN_POWER = float32(1e-20)
"""Added to the scaled |gain|², so that an erased symbol, whose gain is 0, divides by no zero."""


@inlined
def line_weight(bits: Any) -> Any:
    """Return a likelihood of about 2^(50 − d²), by reading a number as a float32's bit pattern.

    The result is 2^(50 − min(d², 56.25 + d² / 16, 110)), interpolated linearly between powers of
    two, which makes it up to 6.2% too large. The second term applies from d² = 60, so that far
    points keep their order and do not underflow.

    Args:
        bits: PEAK_BITS − 2^23·d² for a squared distance d², as a SIMD vector of float32 values.
            PEAK_BITS is the bit pattern of the result for d = 0, which is 2^50.

    Returns:
        The likelihoods, as a SIMD vector of float32 values.
    """
    return float_from_bits(max(max(bits, bits * TAIL_SLOPE + _TAIL_BITS), _MIN_BITS))


@inlined
def load_derotated(observation: Array, start: int) -> tuple[Any, Any, Any, Any, Any]:
    """Load 16 received symbols, and rotate them so that the controller's gain is real.

    The factor 2^11.5 multiplies squared distances by 2^23, which is the step in a float32's bit
    pattern when its value doubles. The parts of y are first clipped to ±1500.

    Args:
        observation: Float32, of shape (6, symbols). The rows are Re y, Im y, Re a, Im a, Re b and
            Im b, divided by sqrt(2·ln 2·σ²). Here y is the received symbol, a and b are the robot's
            and the controller's channel gains, and σ² is the noise variance per real dimension.
        start: The index of the first symbol.

    Returns:
        Five SIMD vectors, all multiplied by 2^11.5: the real and imaginary parts of y·conj(b)/|b|,
        those of a·conj(b)/|b|, and |b|.
    """
    stride = observation.shape[1]
    y_re = max(min(load(observation, start), _MAX_RECEIVED), -_MAX_RECEIVED)
    y_im = max(min(load(observation, start + stride), _MAX_RECEIVED), -_MAX_RECEIVED)
    a_re = load(observation, start + 2 * stride)
    a_im = load(observation, start + 3 * stride)
    b_re = load(observation, start + 4 * stride)
    b_im = load(observation, start + 5 * stride)
    magnitude = square_root(b_re * b_re + b_im * b_im + _MIN_GAIN_POWER)
    cos = b_re * (_LENGTH_SCALE / magnitude)
    sin = b_im * (_LENGTH_SCALE / magnitude)
    return (
        y_re * cos + y_im * sin,
        y_im * cos - y_re * sin,
        a_re * cos + a_im * sin,
        a_im * cos - a_re * sin,
        magnitude * _LENGTH_SCALE,
    )


@inlined
def distance_to_nearest_line(value: Any, gain: Any, inverse_gain: Any, lines: Array) -> Any:
    """Return the minimum over k of (value − gain·lines[k])², for PAM amplitudes `lines`.

    It finds the best k by rounding, and not by a search.

    Args:
        value: Received values along one axis, as a SIMD vector of float32. So is the result.
        gain: The real channel gain of each, as a SIMD vector.
        inverse_gain: 1 / gain.
        lines: At least two evenly spaced amplitudes in rising order, float32.
    """
    spacing = lines[1] - lines[0]
    # Round to the index of the nearest amplitude; the next line clips to the outermost ones.
    nearest = floor((value * inverse_gain - lines[0]) * (float32(1) / spacing) + float32(0.5))
    error = value - gain * min(max(nearest * spacing + lines[0], lines[0]), lines[-1])
    return error * error
