"""Complex white Gaussian noise that is a function of a key and of the sample's time.

Sample n gets the noise of the Box-Muller transform:

    w[n] = √(−P · ln u[n]) · exp(j · θ[n])

P is the noise power E|w|², linear, against full scale. The uniform number u[n] in (0, 1] and the
angle θ[n] in [0, 2π) come from output number key + n of the SplitMix64 generator. So the noise does
not depend on how the samples are cut into calls. The method also vectorises, unlike NumPy's own.
"""

import math
from typing import NamedTuple

import numpy as np

from gr_pnc.arrays import Array, Samples
from gr_pnc.kernels.decorators import kernel

_BLOCK_SAMPLES = 1024
"""The samples made at once. More need fewer calls, but the temporaries must fit in the cache."""


class PowerEnvelope(NamedTuple):
    """A piecewise constant factor on the noise power, which repeats in a loop."""

    factors: Array
    """The linear power ratios, float32, of shape (n,)."""
    hold_samples: float
    """How long each factor lasts, in samples."""
    offset: int
    """The position in the loop at time zero, in samples."""


_CONSTANT_POWER = PowerEnvelope(np.ones(1, np.float32), 2.0**60, 0)


def add_noise(
    samples: Samples, power: float, key: int, time: int, envelope: PowerEnvelope | None = None
) -> None:
    """Add complex white Gaussian noise, in place. A sample's noise depends only on key and time.

    Args:
        samples: The signal, complex64, of shape (n,). It receives the sum.
        power: The noise power per complex sample, linear.
        key: The seed of this noise source.
        time: The time of the first sample, in samples.
        envelope: A factor on the power that varies with time: (linear factors that repeat in a
            loop, the samples that each lasts, the position in the loop at time zero in samples). By
            default the power is constant.
    """
    factors, hold_samples, offset = envelope or _CONSTANT_POWER
    _add_noise(samples, power, key + time, factors, hold_samples, offset + time)


@kernel
def _add_noise(
    samples: Samples, power: float, counter: int, factors: Array, hold_samples: float, start: int
) -> None:
    """Add complex white Gaussian noise with a piecewise constant power, by Box and Muller's method.

    The NumPy version of this kernel is `gr_pnc.air.reference.gaussian_noise`.

    Args:
        samples: The signal, complex64, of shape (n,). It receives the sum.
        power: The noise power per complex sample, linear, where the factor is 1.
        counter: The random generator's counter at the first sample.
        factors: Linear factors on the power, float32, which repeat in a loop.
        hold_samples: How long each factor lasts, in samples.
        start: The position of the first sample in that loop, in samples.
    """
    uniforms = np.empty(_BLOCK_SAMPLES, np.float32)
    angles = np.empty(_BLOCK_SAMPLES, np.int32)
    # The number of the current factor. It starts one too low, and the loop advances it.
    index = int(start // hold_samples) - 1
    done = 0
    while done < len(samples):
        until_next_factor = int((index + 1) * hold_samples) - start - done
        if until_next_factor <= 0:
            index += 1
            continue
        count = min(until_next_factor, _BLOCK_SAMPLES, len(samples) - done)
        _draw_uniforms(counter + done, uniforms[:count], angles)
        iq = samples[done : done + count].view(np.float32)
        _add_box_muller(iq, np.float32(power * factors[index % len(factors)]), uniforms, angles)
        done += count


@kernel
def _draw_uniforms(counter: int, uniforms: Array, angles: Array) -> None:
    """Draw a uniform number and a uniform angle from each output of the SplitMix64 generator.

    Args:
        counter: The number of the first output. The output is a hash of this number.
        uniforms: Float32, of shape (n,). It receives numbers in (0, 1], from the top 31 bits.
        angles: Int32, of at least n elements. It receives the lowest 24 bits, which are angles in
            units of 2π / 2²⁴ radians.
    """
    for n in range(len(uniforms)):
        word = np.uint64(counter + n) * np.uint64(0x9E3779B97F4A7C15)
        word = (word ^ word >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
        word = (word ^ word >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
        word ^= word >> np.uint64(31)
        top_bits = np.int32(word >> np.uint64(33))
        uniforms[n] = (np.float32(top_bits) + np.float32(0.5)) * np.float32(2.0**-31)
        angles[n] = np.int32(word & np.uint64(0xFFFFFF))


@kernel
def _add_box_muller(iq: Array, power: np.float32, uniforms: Array, angles: Array) -> None:
    """Add Gaussian noise √(−power · ln u) · exp(jθ) to samples: the Box-Muller transform.

    The logarithm, sine and cosine are power series, accurate to 1e-6, because those of the C
    library do not vectorise. The NumPy version of this kernel is
    `gr_pnc.air.reference.gaussian_noise`.

    Args:
        iq: Interleaved I and Q values, float32, of shape (2 * n,). It receives the sum.
        power: The noise power per complex sample, linear.
        uniforms: The numbers u in (0, 1], float32, at least n of them. They are overwritten.
        angles: The angles θ in units of 2π / 2²⁴ radians, int32, at least n of them.
    """
    f32 = np.float32
    count = len(iq) // 2
    bits = uniforms.view(np.int32)
    exponents = np.empty(count, np.float32)
    # Split u into m · 2^exponent, with m between √½ and √2. As a float32, √½ is 0x3F3504F3.
    for n in range(count):
        exponent = np.int32(bits[n] - np.int32(0x3F3504F3)) >> np.int32(23)
        exponents[n] = np.int32(exponent)
        bits[n] = bits[n] - (exponent << np.int32(23))
    for n in range(count):
        # ln m = 2 · artanh(z), where z = (m − 1) / (m + 1).
        z = (uniforms[n] - f32(1)) / (uniforms[n] + f32(1))
        zz = z * z
        log_mantissa = z * (f32(2) + zz * (f32(2 / 3) + zz * (f32(2 / 5) + zz * f32(2 / 7))))
        magnitude = np.sqrt(power * abs(log_mantissa + exponents[n] * f32(math.log(2))))
        # x = θ/2 − π/2 is small enough for the Taylor series of the sine and the cosine.
        x = f32(angles[n]) * f32(math.pi * 2.0**-24) - f32(math.pi / 2)
        xx = x * x
        sine = f32(1 / 5040) - xx * (f32(1 / 362880) - xx * f32(1 / 39916800))
        sine = x * (f32(1) - xx * (f32(1 / 6) - xx * (f32(1 / 120) - xx * sine)))
        cosine = f32(1 / 720) - xx * (f32(1 / 40320) - xx * f32(1 / 3628800))
        cosine = f32(1) - xx * (f32(1 / 2) - xx * (f32(1 / 24) - xx * cosine))
        # cos θ = sin²x − cos²x, and sin θ = −2 · sin x · cos x.
        iq[2 * n] += magnitude * (sine * sine - cosine * cosine)
        iq[2 * n + 1] -= magnitude * f32(2) * sine * cosine
