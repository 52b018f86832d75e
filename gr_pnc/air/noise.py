"""White Gaussian noise by Box and Muller's method, which vectorises where NumPy's own does not."""

from typing import NamedTuple

import numpy as np

from gr_pnc.arrays import Array, Samples, kernel

_PIECE = 8192
"""Samples at a time, so that the temporaries stay in the cache."""


class Envelope(NamedTuple):
    """Factors on the power, each held for `reading` samples, in a loop from sample `first`."""

    factors: Array
    reading: float
    first: int


def add_noise(
    samples: Samples, power: float, key: int, time: int, envelope: Envelope | None = None
) -> None:
    """A sample's noise depends on the key and its time alone, however the samples are cut up."""
    for start in range(0, len(samples), _PIECE):
        piece = samples[start : start + _PIECE]
        uniform, angle = _uniforms(key + time + start, len(piece))
        logs = np.log(uniform)
        if envelope:
            _shape(logs, envelope.factors, envelope.reading, envelope.first + time + start)
        _add(piece.view(np.float32), np.float32(power), logs, np.cos(angle), np.sin(angle))


@kernel
def _shape(logs: Array, factors: Array, reading: float, first: int) -> None:
    index, done = int(first // reading) - 1, 0
    while done < len(logs):
        until = max(done, min(int((index + 1) * reading) - first, len(logs)))
        logs[done:until] *= factors[index % len(factors)]
        index, done = index + 1, until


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
