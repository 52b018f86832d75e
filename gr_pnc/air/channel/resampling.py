"""The time-varying filter that resamples a burst, applies multipath, and rotates the carrier.

For the sent samples x, the received sample n is

    y[n] = exp(j · φ[n]) · Σ_p g_p · Σ_k x[k] · q(s[n] − k − τ_p)

s[n] is the sender's time that arrives at sample n, and τ_p is the delay of path p, both in samples.
g_p is the path's complex gain, and φ[n] is the phase between the two carriers, in radians. The
pulse q is a Kaiser-windowed sinc of 20 samples, convolved with the link's fixed filter.

The work is done in *chunks* of 128 received samples. Within a chunk the gains and the fractional
delay are constant, and the phase is linear. The taps come from a polyphase table.
"""

import cmath
import math

import numpy as np

from gr_pnc.arrays import Array, Samples
from gr_pnc.kernels.decorators import kernel

CHUNK_SAMPLES = 128
"""The received samples that share one set of taps. It must be a power of two.

A longer chunk costs less CPU, and a shorter one follows fading and clock offsets more closely.
"""
LOOKAHEAD_SAMPLES = 12
"""A received sample depends on sent samples at most this far ahead of it."""

_FIXED_FILTER_ADVANCE = 2
"""The fixed filter begins this many samples early, because each front end has one early tap."""
_SINC_HALF_WIDTH = LOOKAHEAD_SAMPLES - _FIXED_FILTER_ADVANCE
_KAISER_BETA = 5.5
"""A larger value lowers the interpolator's ripple, and narrows the band in which it is accurate."""
_PHASES = 512
"""The fractional delays in the table. More give a finer timing, and take more of the cache."""
_TAPS_PER_PASS = 4
"""The taps that `_add_four_taps` applies at once."""


def _windowed_sinc(offsets: Array) -> Array:
    """Return the interpolation pulse, a Kaiser-windowed sinc, at these offsets in samples.

    The result is real, and has the shape of `offsets`. It is 1 at offset 0, and 0 from ±10
    outwards.
    """
    inside = np.clip(1 - (offsets / _SINC_HALF_WIDTH) ** 2, 0, None)
    window = np.i0(_KAISER_BETA * np.sqrt(inside)) / np.i0(_KAISER_BETA) * (inside > 0)
    return np.asarray(np.sinc(offsets) * window)


def polyphase_table(
    fixed_taps: Array, path_delays: Array, static_gains: Array | None = None
) -> Array:
    """Tabulate the FIR taps of each path, for every fractional delay from 0 to 1 sample.

    A path's taps are a Kaiser-windowed sinc at that path's delay, convolved with `fixed_taps`.

    Args:
        fixed_taps: A filter that all paths share, complex, with taps at delays of −2, −1, 0...
            samples.
        path_delays: Each path's delay in samples, of shape (paths,).
        static_gains: The paths' complex gains, of shape (1, paths), if they never change. The paths
            are then summed into one, and the result's second axis has length 1.

    Returns:
        Float32, of shape (513, paths, 2, taps). The third axis holds the real and imaginary parts.
        Tap t of row f weights the sent sample that lies t − 12 + f / 512 samples in the past.
    """
    span = 2 * _SINC_HALF_WIDTH + math.ceil(path_delays.max()) + len(fixed_taps)
    taps = math.ceil(span / _TAPS_PER_PASS) * _TAPS_PER_PASS  # Rounded up to a multiple of 4.
    fine_times = np.arange(taps * _PHASES + 1) / _PHASES - LOOKAHEAD_SAMPLES
    pulse = sum(
        gain * _windowed_sinc(fine_times - delay)
        for delay, gain in enumerate(fixed_taps, -_FIXED_FILTER_ADVANCE)
    )
    lags = np.arange(_PHASES + 1)[:, None] / _PHASES + np.arange(taps) - LOOKAHEAD_SAMPLES
    table = np.array([np.interp(lags - delay, fine_times, pulse, 0) for delay in path_delays])
    if static_gains is not None:
        table = np.tensordot(static_gains, table, 1)
    parts = np.stack((table.real, table.imag), axis=2).swapaxes(0, 1)
    return np.ascontiguousarray(parts, np.float32)


@kernel
def add_resampled(
    sent: Samples, edges: Array, gains: Array, table: Array, received: Samples
) -> None:
    """Pass a burst through a time-varying multipath filter, and add it to the received samples.

    For chunk c of 128 samples, and n = 0..127:

    received[128 · c + n] += exp(jφ[n]) · Σ_t h[t] · sent[m + n + 12 − t].

    Here h[t] = Σ_p gains[c, p] · (tap t of path p in row f of `table`), and φ runs linearly from
    edges[2, c] to edges[2, c + 1]. The integers m and f make m + f / 512 nearest to (edges[1, c] +
    edges[1, c + 1]) / 2 − 64. The NumPy version of this kernel is `gr_pnc.air.reference.resample`.

    Args:
        sent: The burst, complex64, of shape (n,). It is zero outside.
        edges: Float64, of shape (3, chunks + 1), at the chunks' boundaries. Row 1 is the position
            in `sent`, in samples. Row 2 is the carrier phase in radians. Row 0 is not used.
        gains: Each path's gain at those boundaries, complex128, of shape (chunks + 1, paths). With
            no rows, all gains are 1.
        table: Each path's FIR taps for the fractional delays 0, 1/512, ..., 1 sample: float32, of
            shape (513, paths, 2, taps). The third axis holds the real and imaginary parts.
        received: Complex64, of at least 128 * chunks samples. The result is added to it.
    """
    positions = edges[1]
    phases = edges[2]
    _, paths, _, taps = table.shape
    # I and Q are kept in separate arrays, so that the filter's inner loop vectorises.
    taps_i = np.empty(taps, np.float32)
    taps_q = np.empty(taps, np.float32)
    input_i = np.empty(CHUNK_SAMPLES + taps, np.float32)
    input_q = np.empty(CHUNK_SAMPLES + taps, np.float32)
    sum_i = np.empty(CHUNK_SAMPLES, np.float32)
    sum_q = np.empty(CHUNK_SAMPLES, np.float32)
    cosines = np.empty(CHUNK_SAMPLES, np.float32)
    sines = np.empty(CHUNK_SAMPLES, np.float32)
    for chunk in range(len(positions) - 1):
        # 1. Split the position of the chunk's first sample into a whole part and a fraction.
        position = (positions[chunk] + positions[chunk + 1] - CHUNK_SAMPLES) / 2
        whole = math.floor(position)
        fraction = int((position - whole) * _PHASES + 0.5)  # The nearest row of `table`.

        # 2. Copy the sent samples that the chunk depends on, with zeros outside the burst.
        oldest = whole + LOOKAHEAD_SAMPLES - (taps - 1)
        input_i[:] = 0
        input_q[:] = 0
        sum_i[:] = 0
        sum_q[:] = 0
        padding = max(0, -oldest)
        sent_iq = sent[oldest + padding : max(0, oldest + CHUNK_SAMPLES + taps)].view(np.float32)
        filled_i = input_i[padding:]
        filled_q = input_q[padding:]
        for n in range(len(sent_iq) // 2):
            filled_i[n] = sent_iq[2 * n]
            filled_q[n] = sent_iq[2 * n + 1]

        # 3. Sum the paths' taps, each weighted by its gain, into one filter.
        taps_i[:] = 0
        taps_q[:] = 0
        for path in range(paths):
            gain = np.complex64(gains[chunk, path] if len(gains) else 1)
            for tap in range(taps):
                real = table[fraction, path, 0, tap]
                imaginary = table[fraction, path, 1, tap]
                taps_i[tap] += gain.real * real - gain.imag * imaginary
                taps_q[tap] += gain.real * imaginary + gain.imag * real

        # 4. Convolve.
        for tap in range(0, taps, _TAPS_PER_PASS):
            skip = taps - _TAPS_PER_PASS - tap
            _add_four_taps(input_i[skip:], input_q[skip:], taps_i[tap:], taps_q[tap:], sum_i, sum_q)

        # 5. Rotate by the carrier phase, and add to the output.
        frequency = (phases[chunk + 1] - phases[chunk]) / CHUNK_SAMPLES
        _fill_carrier(phases[chunk], frequency, cosines, sines)
        output_iq = received[chunk * CHUNK_SAMPLES :].view(np.float32)
        for n in range(CHUNK_SAMPLES):
            output_iq[2 * n] += sum_i[n] * cosines[n] - sum_q[n] * sines[n]
            output_iq[2 * n + 1] += sum_i[n] * sines[n] + sum_q[n] * cosines[n]


@kernel
def _add_four_taps(
    input_i: Array, input_q: Array, taps_i: Array, taps_q: Array, sum_i: Array, sum_q: Array
) -> None:
    """Apply four taps of a complex FIR filter: sum[n] += Σ_k taps[3 − k] · input[n + k], k = 0..3.

    With four taps in one pass, the sums are loaded and stored a quarter as often. All arrays are
    float32, and hold the real (`_i`) or the imaginary (`_q`) parts.

    Args:
        input_i: The input's real parts, at least 131 samples.
        input_q: The input's imaginary parts.
        taps_i: The taps' real parts, of which the first four are used.
        taps_q: The taps' imaginary parts.
        sum_i: The output's real parts, of shape (128,). The result is added to it.
        sum_q: The output's imaginary parts, likewise.
    """
    # The tap that multiplies input[n + k] is a_k + j · b_k.
    a0 = taps_i[3]
    a1 = taps_i[2]
    a2 = taps_i[1]
    a3 = taps_i[0]
    b0 = taps_q[3]
    b1 = taps_q[2]
    b2 = taps_q[1]
    b3 = taps_q[0]
    for n in range(CHUNK_SAMPLES):
        i0 = input_i[n]
        i1 = input_i[n + 1]
        i2 = input_i[n + 2]
        i3 = input_i[n + 3]
        q0 = input_q[n]
        q1 = input_q[n + 1]
        q2 = input_q[n + 2]
        q3 = input_q[n + 3]
        sum_i[n] += a0 * i0 + a1 * i1 + a2 * i2 + a3 * i3 - b0 * q0 - b1 * q1 - b2 * q2 - b3 * q3
        sum_q[n] += a0 * q0 + a1 * q1 + a2 * q2 + a3 * q3 + b0 * i0 + b1 * i1 + b2 * i2 + b3 * i3


@kernel
def _fill_carrier(phase: float, frequency: float, cosines: Array, sines: Array) -> None:
    """Generate the carrier exp(j · (phase + frequency · n)), as separate cosines and sines.

    Each pass rotates all the values so far to give as many more. No value then depends on the one
    just before it, so the loop vectorises.

    Args:
        phase: The phase at n = 0, in radians.
        frequency: In radians per sample.
        cosines: Float32, with a length that is a power of two. It receives the real parts.
        sines: Float32, of the same length. It receives the imaginary parts.
    """
    cosines[0] = math.cos(phase)
    sines[0] = math.sin(phase)
    rotation = cmath.exp(1j * frequency)
    filled = 1
    while filled < len(cosines):
        next_cosines = cosines[filled:]
        next_sines = sines[filled:]
        real = np.float32(rotation.real)
        imaginary = np.float32(rotation.imag)
        for n in range(filled):
            next_cosines[n] = cosines[n] * real - sines[n] * imaginary
            next_sines[n] = cosines[n] * imaginary + sines[n] * real
        rotation = rotation * rotation
        filled = 2 * filled
