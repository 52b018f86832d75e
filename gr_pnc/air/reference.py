"""The maths of the channel emulator's fused kernels, in plain NumPy.

Start here to learn what a kernel computes. The emulator never imports this module, because it is
far too slow. tests/air/test_reference.py compares each function with its kernel.
"""

import numpy as np

from gr_pnc.arrays import Array

_CHUNK_SAMPLES = 128
_SINC_HALF_WIDTH = 10
_KAISER_BETA = 5.5


def sum_of_sinusoids(ray_gains: Array, ray_dopplers: Array, times: Array) -> Array:
    """Return the fading gains g_p(t) = Σ_r ray_gains[p, r] · exp(j · ray_dopplers[p, r] · t).

    This is the NumPy version of the compiled kernel `multipath._sum_of_sinusoids`.

    Args:
        ray_gains: Each ray's complex gain at time zero, of shape (paths, rays).
        ray_dopplers: Each ray's Doppler shift in radians per sample, of the same shape.
        times: The times t in samples, of shape (times,).

    Returns:
        The complex gains, of shape (times, paths).
    """
    return np.asarray((ray_gains * np.exp(1j * ray_dopplers * times[:, None, None])).sum(axis=2))


def windowed_sinc(offsets: Array) -> Array:
    """Return the interpolation pulse at these offsets in samples: a sinc in a Kaiser window.

    The result is real, and has the shape of `offsets`. It is 1 at offset 0, and 0 from ±10
    outwards.
    """
    inside = np.abs(offsets) < _SINC_HALF_WIDTH
    radius = np.sqrt(np.where(inside, 1 - (offsets / _SINC_HALF_WIDTH) ** 2, 0))
    return np.asarray(
        inside * np.sinc(offsets) * np.i0(_KAISER_BETA * radius) / np.i0(_KAISER_BETA)
    )


def resample(
    sent: Array,
    positions: Array,
    phases: Array,
    path_gains: Array,
    path_delays: Array,
    fixed_taps: Array,
) -> Array:
    """Pass a burst through a multipath channel, and sample it on the receiver's clock.

    The result is y[n] = exp(jφ[n]) · Σ_p g_p · x(s[n] − τ_p), where x(·) is the band-limited
    interpolation of the burst after the fixed filter. A chunk is 128 received samples. It uses the
    path gains at its start. This is the NumPy version of the compiled kernel
    `resampling.add_resampled`, which rounds s to 1/512 of a sample.

    Args:
        sent: The burst, complex, of shape (n,).
        positions: The position s in the burst, in samples, at every 128th received sample. Its
            shape is (chunks + 1,).
        phases: The carrier phase φ at the same points, in radians.
        path_gains: The complex gains g_p at the same points, of shape (chunks + 1, paths).
        path_delays: The delays τ_p in samples, of shape (paths,).
        fixed_taps: A complex filter, with taps at delays of −2, −1, 0... samples.

    Returns:
        The received samples, complex, of shape (128 * chunks,).
    """
    filtered = np.convolve(sent, fixed_taps)
    filtered_times = np.arange(len(filtered)) - 2  # The first tap has a delay of −2 samples.
    n = np.arange(_CHUNK_SAMPLES)
    chunks = []
    for k in range(len(positions) - 1):
        # Within a chunk the clocks run at the same rate, and agree at its middle.
        position = (positions[k] + positions[k + 1]) / 2 + n - _CHUNK_SAMPLES / 2
        phase = phases[k] + (phases[k + 1] - phases[k]) * n / _CHUNK_SAMPLES
        paths = [
            windowed_sinc(position[:, None] - delay - filtered_times) @ filtered
            for delay in path_delays
        ]
        chunks.append(np.exp(1j * phase) * (path_gains[k] @ np.array(paths)))
    return np.concatenate(chunks)


def distort(samples: Array, imbalance: complex, dc_offset: complex, levels: float) -> Array:
    """Return samples after IQ imbalance, DC offset, clipping at ±1 and quantisation.

    The result is complex, of shape (n,). This is the NumPy version of the compiled kernel
    `front_end._distort`.

    Args:
        samples: Complex, of shape (n,), with full scale at 1.
        imbalance: g · exp(jψ), for the Q branch's linear gain g and its phase error ψ in radians.
        dc_offset: Added to each sample.
        levels: The number of quantisation steps from 0 to full scale.
    """
    gain = abs(imbalance)
    phase = np.angle(imbalance)
    i = samples.real + dc_offset.real
    q = gain * (samples.imag * np.cos(phase) + samples.real * np.sin(phase)) + dc_offset.imag
    clipped = np.clip(i, -1, 1) + 1j * np.clip(q, -1, 1)
    return np.asarray(np.round(clipped * levels) / levels)


def splitmix64(counters: Array) -> Array:
    """Return output number c of the SplitMix64 random generator, for each integer c in `counters`.

    Each output is a 64-bit hash of c. The result is uint64, and has the shape of `counters`.
    """
    # The multipliers and the shifts are the standard constants of SplitMix64.
    words = counters.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    words = (words ^ words >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ words >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return np.asarray(words ^ words >> np.uint64(31))


def gaussian_noise(powers: Array, key: int, time: int) -> Array:
    """Return complex white Gaussian noise √(−P · ln u) · exp(jθ), by the Box-Muller transform.

    The uniform u and θ are a hash of the key and of each sample's time. This is the NumPy version
    of the compiled kernel `noise._add_noise`.

    Args:
        powers: Each sample's noise power P, linear, of shape (n,).
        key: The seed of the noise source.
        time: The time of the first sample, in samples.

    Returns:
        The noise, complex, of shape (n,).
    """
    words = splitmix64(key + time + np.arange(len(powers)))
    # The top 31 bits of each word give u in (0, 1), and the lowest 24 bits give θ.
    uniforms = ((words >> np.uint64(33)) + 0.5) / 2**31
    angles = 2 * np.pi * (words & np.uint64(0xFFFFFF)) / 2**24
    return np.asarray(np.sqrt(-powers * np.log(uniforms)) * np.exp(1j * angles))
