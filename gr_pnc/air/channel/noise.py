"""White Gaussian noise by Box and Muller's method, which vectorises where NumPy's own does not."""

import math
from typing import NamedTuple

import numpy as np

from gr_pnc.arrays import Array, Samples
from gr_pnc.kernels.decorators import kernel

_PIECE = 1024
"""Samples at a time, so that the temporaries stay in the cache."""


class Envelope(NamedTuple):
    """Factors on the power, each held for `reading` samples, in a loop from sample `first`."""

    factors: Array
    reading: float
    first: int


_FLAT = Envelope(np.ones(1, np.float32), 2.0**60, 0)


def add_noise(
    samples: Samples, power: float, key: int, time: int, envelope: Envelope | None = None
) -> None:
    """A sample's noise depends on the key and its time alone, however the samples are cut up."""
    factors, reading, first = envelope or _FLAT
    _add_noise(samples, power, key + time, factors, reading, first + time)


@kernel
def _add_noise(
    samples: Samples, power: float, counter: int, factors: Array, reading: float, first: int
) -> None:
    uniforms, angles = np.empty(_PIECE, np.float32), np.empty(_PIECE, np.int32)
    index, done = int(first // reading) - 1, 0
    while done < len(samples):
        left = int((index + 1) * reading) - first - done
        if left <= 0:
            index += 1
            continue
        count = min(left, _PIECE, len(samples) - done)
        _draw(counter + done, uniforms[:count], angles)
        parts = samples[done : done + count].view(np.float32)
        _box_muller(parts, np.float32(power * factors[index % len(factors)]), uniforms, angles)
        done += count


@kernel
def _draw(first: int, uniforms: Array, angles: Array) -> None:
    """A number in (0, 1] and an angle of 24 bits from each word of the SplitMix64 generator."""
    for n in range(len(uniforms)):
        word = np.uint64(first + n) * np.uint64(0x9E3779B97F4A7C15)
        word = (word ^ word >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
        word = (word ^ word >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
        word ^= word >> np.uint64(31)
        high = np.int32(word >> np.uint64(33))
        uniforms[n] = (np.float32(high) + np.float32(0.5)) * np.float32(2.0**-31)
        angles[n] = np.int32(word & np.uint64(0xFFFFFF))


@kernel
def _box_muller(parts: Array, power: np.float32, uniforms: Array, angles: Array) -> None:
    """The logarithm, sine and cosine are series, good to 1e-6, since libm's do not vectorise.

    It spoils `uniforms`.
    """
    f32, count, bits = np.float32, len(parts) // 2, uniforms.view(np.int32)
    exponents = np.empty(count, np.float32)
    for n in range(count):  # leave a mantissa between √½ and √2
        exponent = np.int32(bits[n] - np.int32(0x3F3504F3)) >> np.int32(23)
        exponents[n], bits[n] = np.int32(exponent), bits[n] - (exponent << np.int32(23))
    for n in range(count):
        z = (uniforms[n] - f32(1)) / (uniforms[n] + f32(1))
        zz = z * z
        log = z * (f32(2) + zz * (f32(2 / 3) + zz * (f32(2 / 5) + zz * f32(2 / 7))))
        size = np.sqrt(power * abs(log + exponents[n] * f32(math.log(2))))
        # Half the angle, less a quarter turn, is small enough for the series.
        x = f32(angles[n]) * f32(math.pi * 2.0**-24) - f32(math.pi / 2)
        xx = x * x
        sine = f32(1 / 5040) - xx * (f32(1 / 362880) - xx * f32(1 / 39916800))
        sine = x * (f32(1) - xx * (f32(1 / 6) - xx * (f32(1 / 120) - xx * sine)))
        cosine = f32(1 / 720) - xx * (f32(1 / 40320) - xx * f32(1 / 3628800))
        cosine = f32(1) - xx * (f32(1 / 2) - xx * (f32(1 / 24) - xx * cosine))
        parts[2 * n] += size * (sine * sine - cosine * cosine)
        parts[2 * n + 1] -= size * f32(2) * sine * cosine
