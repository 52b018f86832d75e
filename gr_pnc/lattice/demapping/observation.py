"""The input of every demapper: received symbols and channel gains, scaled by the noise.

An *observation* is a float32 array of shape (6, symbols). Its rows are the real and imaginary parts
of the received symbol y, of the robot's gain a, and of the controller's gain b. All are divided by
sqrt(2·ln 2·noise_var), so that the likelihood of a pair of symbols is

    2^−|y − a·x_robot − b·x_controller|².

The symbols are flattened from (block length, blocks) by `observe`, and from (blocks, block length)
by `observe_rows`.
"""

import math
from typing import Any

import numpy as np
from numpy import float32, uint64

from gr_pnc.arrays import Array, Samples
from gr_pnc.kernels.decorators import inlined, kernel
from gr_pnc.kernels.simd import LANES, load_complex_part, magnitude_at_least, select_lanes, store
from gr_pnc.kernels.simd_arithmetic import all_lanes, square_root

OBSERVATION_ROWS = 6
"""The real and imaginary parts of the received symbol and of the two gains."""

_ERASURE_BITS = (127 + 60) << 23
"""The bit pattern of the float32 2^60. Larger inputs are erased, so that squares stay finite."""
_MIN_NOISE_TO_GAIN = float32(1e-3)
"""The noise is raised to at least this fraction of |a|² + |b|², which caps the SNR near 30 dB.

With a smaller value, float32 rounding would outweigh the noise. A larger one would weaken the LLRs
of good symbols.
"""
_MAX_SCALED_VALUE = float32(1e4)
"""Scaled values are clipped to this magnitude, which only an outlier far from any symbol has."""
_SYMBOLS_PER_CACHE_LINE = 8


@kernel
def _transpose_and_pad(symbols: Samples) -> Samples:
    """Transpose symbols (code blocks, length) into one row, zero-padded to a multiple of 16.

    The result is complex64, of shape (1, n). Symbol i of block k is at index i·blocks + k.
    """
    blocks, length = symbols.shape
    # -(-a // b) is a / b rounded up, and LANES is 16.
    row = np.zeros((1, -(-symbols.size // LANES) * LANES), np.complex64)
    for start in range(0, length, _SYMBOLS_PER_CACHE_LINE):
        for block in range(blocks):
            for i in range(start, min(start + _SYMBOLS_PER_CACHE_LINE, length)):
                # With an unsigned index, Numba omits its test for a negative one.
                row[0, uint64(i * blocks + block)] = symbols[block, uint64(i)]
    return row


@inlined
def _load_parts(symbols: Samples, start: int) -> tuple[Any, Any]:
    """Return the real and imaginary parts of 16 symbols from flat index `start`, as SIMD vectors.

    If the complex64 array has only one element, that element fills all 16 lanes.
    """
    if symbols.size == 1:
        return all_lanes(symbols[0, 0].real), all_lanes(symbols[0, 0].imag)
    return load_complex_part(symbols, start, 0), load_complex_part(symbols, start, 1)


@inlined
def _store_scaled(observation: Array, start: int, parts: tuple[Any, ...], noise: float32) -> None:
    """Divide 16 received symbols and their gains by the noise level, and store them.

    Each symbol has its own divisor, sqrt(max(noise, 0.001·(|a|² + |b|²))). The results are clipped
    to ±10000. All six values of a symbol become 0 (an erasure) if any of them is a NaN or has a
    magnitude of 2⁶⁰ or more before scaling.

    Args:
        observation: float32, of shape (6, symbols). Columns `start` to `start + 15` receive them.
        start: The index of the first symbol.
        parts: Six SIMD vectors, one for each row: Re y, Im y, Re a, Im a, Re b and Im b. Here y is
            the received symbol, a is the robot's channel gain, and b is the controller's.
        noise: 2·ln 2 times the variance of the noise in each real dimension.
    """
    zeros = all_lanes(float32(0))
    erased = 0
    for part in parts:
        # This compares bit patterns, because fastmath assumes that no float is a NaN.
        erased |= magnitude_at_least(part, _ERASURE_BITS)
    a_re, a_im, b_re, b_im = parts[2:]
    gain_power = select_lanes(erased, zeros, a_re * a_re + a_im * a_im + b_re * b_re + b_im * b_im)
    scale = float32(1) / square_root(max(noise, _MIN_NOISE_TO_GAIN * gain_power))
    for row, part in enumerate(parts):
        value = select_lanes(erased, zeros, part) * scale
        clipped = max(min(value, _MAX_SCALED_VALUE), -_MAX_SCALED_VALUE)
        store(observation, row * observation.shape[1] + start, clipped)


@kernel
def observe_rows(
    received: Samples, robot_gain: Samples, controller_gain: Samples, noise_var: float
) -> Array:
    """Divide symbols y and gains a and b by the noise level, and return six real rows.

    Each symbol has its own divisor, D = sqrt(max(2·ln 2·noise_var, 0.001·(|a|² + |b|²))), where the
    channel is y = a·x_robot + b·x_controller + noise. The second term stops float32 rounding errors
    from outweighing the noise. With the scaled values, a pair of sent symbols has the likelihood
    2^−|y − a·x_robot − b·x_controller|².

    The results are clipped to ±10000. All six values of a symbol become 0 (an erasure) if any of
    them is a NaN or has a magnitude of 2⁶⁰ or more before scaling. The NumPy version of this
    compiled kernel is `reference.observe`.

    Args:
        received: The symbols y, complex64, (code blocks, block length), a multiple of 16 in all.
        robot_gain: The gains a, of the same shape, or (1, 1) for one gain.
        controller_gain: The gains b, likewise.
        noise_var: The variance of the noise in each real dimension, linear, in the units of the
            received symbols squared.

    Returns:
        The rows Re y, Im y, Re a, Im a, Re b and Im b, each divided by D: float32, of shape
        (6, symbols). Symbol i of code block k is in column k·(block length) + i.
    """
    observation = np.empty((OBSERVATION_ROWS, received.size), np.float32)
    noise = float32(2 * math.log(2) * noise_var)
    for start in range(0, received.size, LANES):
        parts = (
            _load_parts(received, start)
            + _load_parts(robot_gain, start)
            + _load_parts(controller_gain, start)
        )
        _store_scaled(observation, start, parts, noise)
    return observation


def observe(
    received: Samples, robot_gain: Samples, controller_gain: Samples, noise_var: float
) -> Array:
    """Divide symbols y and gains a and b by the noise level, into an array (6, symbols).

    Each symbol has its own divisor, D = sqrt(max(2·ln 2·noise_var, 0.001·(|a|² + |b|²))), where the
    channel is y = a·x_robot + b·x_controller + noise. The second term stops float32 rounding errors
    from outweighing the noise. With the scaled values, a pair of sent symbols has the likelihood
    2^−|y − a·x_robot − b·x_controller|².

    The results are clipped to ±10000. All six values of a symbol become 0 (an erasure) if any of
    them is a NaN or has a magnitude of 2⁶⁰ or more before scaling.

    Args:
        received: The symbols y, complex64, of any shape (blocks, block length).
        robot_gain: The gains a, of the same shape, or (1, 1) for one gain.
        controller_gain: The gains b, likewise.
        noise_var: The variance of the noise in each real dimension, linear, in the units of the
            received symbols squared.

    Returns:
        The rows Re y, Im y, Re a, Im a, Re b and Im b, each divided by D: float32, of shape
        (6, symbols). The blocks are interleaved: symbol i of block k is in column i·blocks + k.
    """
    # A single gain for all symbols stays as it is.
    transposed = [
        each if each.size == 1 < received.size else _transpose_and_pad(each)
        for each in (received, robot_gain, controller_gain)
    ]
    padded = observe_rows(transposed[0], transposed[1], transposed[2], noise_var)
    return np.ascontiguousarray(padded[:, : received.size])
