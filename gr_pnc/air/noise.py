"""White Gaussian noise by Box and Muller's method, which vectorises where NumPy's own does not."""

import numpy as np

from gr_pnc.arrays import Array, Samples, kernel

_PIECE = 8192
"""Samples at a time, so that the temporaries stay in the cache."""


def add_noise(samples: Samples, power: float, key: int, time: int) -> None:
    """A sample's noise depends on the key and its time alone, however the samples are cut up."""
    for start in range(0, len(samples), _PIECE):
        piece = samples[start : start + _PIECE]
        uniform, angle = _uniforms(key + time + start, len(piece))
        parts = piece.view(np.float32)
        _add(parts, np.float32(power), np.log(uniform), np.cos(angle), np.sin(angle))


@kernel
def _uniforms(first: int, count: int) -> tuple[Array, Array]:
    """One in (0, 1] and one in [0, 2π) from each word of the SplitMix64 generator."""
    uniform, angle = np.empty(count, np.float32), np.empty(count, np.float32)
    for n in range(count):
        word = np.uint64(first + n) * np.uint64(0x9E3779B97F4A7C15)
        word = (word ^ word >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
        word = (word ^ word >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
        word ^= word >> np.uint64(31)
        high, low = np.int32(word >> np.uint64(33)), np.int32(word & np.uint64(0xFFFFFF))
        uniform[n] = (np.float32(high) + np.float32(0.5)) * np.float32(2.0**-31)
        angle[n] = np.float32(low) * np.float32(2 * np.pi * 2.0**-24)
    return uniform, angle


@kernel
def _add(parts: Array, power: np.float32, logs: Array, cosines: Array, sines: Array) -> None:
    for n in range(len(logs)):
        size = np.sqrt(-power * logs[n])
        parts[2 * n] += size * cosines[n]
        parts[2 * n + 1] += size * sines[n]
