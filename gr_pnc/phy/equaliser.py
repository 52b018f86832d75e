"""The equaliser: the channel at every cell of a burst, from its training and its pilots.

The demappers take a gain for each cell, so nothing is divided here. With A the response at the
better of a burst's two trainings, and x the subcarrier from −1 to 1, the model is

    H(t, x) = A(x) · (g(t) + s(t)·x) + α(t) · L(x).

The pilots give the common gain g and the tilt s. L is what the other training shows besides.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np

from gr_pnc.arrays import Array, Samples
from gr_pnc.kernels.decorators import kernel
from gr_pnc.phy.estimation.channel import TINY, frequency_response, inner, lmmse_smooth
from gr_pnc.phy.estimation.smoothing import estimate_residual_cfo, smooth

SEGMENTS = 4
"""A burst's SNR is read in this many stretches of time."""

_HIT = 4.0
"""A training whose noise is this many times the other's has met an interferer."""

Known = tuple[Samples, Samples, Samples]
"""One sender's cells: of its early training, of a whole grid with its pilots, of its late training.

One of the trainings may be empty.
"""
Spans = tuple[int, int, int, int]
"""The early training's start, the payload's start and stop, the late one's start."""


class Equalised(NamedTuple):
    """What `equalise` returns."""

    gains: Samples
    """At the payload's data cells: (symbols, cells)."""
    snr: Array
    """In each segment of the payload: the SNR of a flat channel that would do as well."""
    last: Array
    """The frequency response at the burst's last OFDM symbol."""
    drift: float
    """The radians by which the common phase turned from the first training to the last symbol."""
    distortion: float
    """The power in a cell that neither the model nor the noise explains."""


@kernel
def train(
    grid: Samples, known: Samples, noise: Array, vectors: Array, values: Array
) -> tuple[tuple[Array, float, float], float, float]:
    """The channel that OFDM symbols of known cells met, each weighted by its noise.

    Returns a Response's parts; the variance of the least-squares estimate; and the share of that
    estimate's power which is in its strongest path, about 1 / used for noise alone.
    """
    raw, mass = np.zeros(grid.shape[1], np.complex128), (1 / noise).sum()
    for symbol in range(len(grid)):
        weight = 1 / (noise[symbol] * mass)
        for k in range(len(raw)):
            raw[k] += grid[symbol, k] * known[symbol, k].conjugate() * weight
    shape, phase, delay = lmmse_smooth(raw, 1 / mass, vectors, values)
    coherence = abs(shape.sum()) ** 2 / (len(raw) * inner(raw, raw).real + TINY)
    return (shape, phase, delay), 1 / mass, coherence


@kernel
def match_header(
    training: Samples,
    known: Samples,
    training_noise: Array,
    header: Samples,
    header_noise: Array,
    data: Array,
    vectors: Array,
    values: Array,
) -> tuple[Samples, float]:
    """A header's cells, times their channel's conjugate over their noise; and `train`'s share."""
    response, _, coherence = train(training, known, training_noise, vectors, values)
    channel = frequency_response(*response)
    matched = np.empty((len(header), len(data)), np.complex64)
    for symbol in range(len(header)):
        weight = header_noise.min() / header_noise[symbol]
        for cell, k in enumerate(data):
            matched[symbol, cell] = header[symbol, k] * channel[k].conjugate() * weight
    return matched.ravel(), coherence


@kernel
def _correlate(
    grid: Samples, known: Known, noise: Array, pilots: Array, spans: Spans, own: Array
) -> tuple[Array, Array]:
    """For each symbol, over its noise: Σ y·conj(p·own)·x^n for n to 1, and Σ |p·own|²·x^n to 2."""
    (symbols, used), (early_at, first, _, late_at) = grid.shape, spans
    sums, weights = np.zeros((2, symbols), np.complex128), np.zeros((3, symbols))
    for symbol in range(early_at, late_at + len(known[2])):
        in_payload, inverse = first <= symbol < late_at, 1 / noise[symbol]
        if in_payload:
            sent = known[1][symbol]
        elif symbol >= late_at:
            sent = known[2][symbol - late_at]
        elif symbol < early_at + len(known[0]):
            sent = known[0][symbol - early_at]
        else:
            continue
        for index in range(len(pilots) if in_payload else used):
            k = pilots[index] if in_payload else index
            expected, x = sent[k] * own[k], (2 * k + 1) / used - 1
            match = grid[symbol, k] * expected.conjugate() * inverse
            power = (expected.real**2 + expected.imag**2) * inverse
            sums[0, symbol] += match
            sums[1, symbol] += match * x
            weights[0, symbol] += power
            weights[1, symbol] += power * x
            weights[2, symbol] += power * x * x
    return sums, weights


@kernel
def track_common_phase(
    sums: Array, weights: Array, first: int, stop: int
) -> tuple[Array, Array, Array]:
    """The common gain and the tilt at each OFDM symbol, and the gain's unwrapped phase."""
    symbols = sums.shape[1]
    cfo = estimate_residual_cfo(sums[0, first:stop])
    steady, step, phasor = np.empty(symbols, np.complex128), cmath.exp(1j * cfo), 1 + 0j
    for symbol in range(symbols):
        steady[symbol] = phasor
        sums[0, symbol] *= phasor.conjugate()
        sums[1, symbol] *= phasor.conjugate()
        phasor *= step
    gain = smooth(sums[0], weights[0], first, stop)
    for symbol in range(symbols):
        sums[1, symbol] -= gain[symbol] * weights[1, symbol]
    tilt = smooth(sums[1], weights[2], first, stop)
    phases, wander, before = np.empty(symbols), 0.0, 1 + 0j
    for symbol in range(symbols):
        if symbol % 4 == 0 or symbol == symbols - 1:
            wander += cmath.phase(gain[symbol] * before.conjugate())
            before = gain[symbol]
        phases[symbol] = wander + cfo * symbol
        gain[symbol] *= steady[symbol]
        tilt[symbol] *= steady[symbol]
    return gain, tilt, phases


@kernel
def _kept_noise(variance: float, power: float, values: Array, used: int) -> float:
    """What LMMSE smoothing leaves of a least-squares estimate's variance."""
    kept = 0.0
    for value in values:
        kept += (value / (value + variance / (power + TINY))) ** 2
    return variance * kept / used


@kernel
def equalise(
    grid: Samples,
    early: Samples,
    middle: Samples,
    late: Samples,
    noise: Array,
    spans: Spans,
    pilots: Array,
    data: Array,
    vectors: Array,
    values: Array,
) -> tuple[Samples, Array, Array, float, float]:
    """The parts of Equalised, for one sender. `early`, `middle` and `late` are a Known."""
    used, (early_at, first, stop, late_at) = grid.shape[1], spans
    responses, variances = np.zeros((2, used), np.complex128), np.full(2, 1e30)
    powers, times, floors = np.zeros(2), np.zeros(2, np.int64), np.full(2, 1e30)
    for side in range(2):
        known, begin = (late, late_at) if side else (early, early_at)
        end = begin + len(known)
        times[side] = min((begin + end) // 2, len(grid) - 1)
        if end > begin:
            at = slice(begin, end)
            found, variances[side], _ = train(grid[at], known, noise[at], vectors, values)
            response = frequency_response(*found)
            for k in range(used):
                responses[side, k] = response[k]
            powers[side], floors[side] = inner(response, response).real / used, noise[at].min()
    near = int(powers[1] / variances[1] > powers[0] / variances[0])
    own, rest, far = responses[near], responses[1 - near], times[1 - near]

    sums, weights = _correlate(grid, (early, middle, late), noise, pilots, spans, own)
    gain, tilt, phases = track_common_phase(sums, weights, first, stop)

    # Wiener's weight for L: the part of it that is no noise has grown with time.
    for k in range(used):
        rest[k] -= own[k] * (gain[far] + tilt[far] * ((2 * k + 1) / used - 1))
    here = _kept_noise(variances[near], powers[near], values, used) * abs(gain[far]) ** 2
    there = _kept_noise(variances[1 - near], powers[1 - near], values, used)
    change = max(0.0, inner(rest, rest).real / used - 2 * (here + there))
    usable = powers[1 - near] > 0 and floors[1 - near] < _HIT * floors[near]
    blend = np.zeros(len(grid), np.complex128)
    if usable:
        for symbol in range(len(grid)):
            progress = min(max((symbol - times[near]) / (far - times[near]), 0.0), 1.0)
            turn = gain[symbol] * gain[far].conjugate()
            size = math.sqrt(turn.real**2 + turn.imag**2) * (change + here + there) + TINY
            blend[symbol] = turn * ((change * progress + here) / size)

    terms = np.empty((3, used), np.complex128)
    for k in range(used):
        terms[0, k], terms[1, k], terms[2, k] = own[k], own[k] * ((2 * k + 1) / used - 1), rest[k]
    series = gain, tilt, blend
    distortion = _distortion(grid, middle, noise, pilots, first, stop, terms, series)
    gains = _gains(terms, series, data, first, stop)
    last = np.empty(used, np.complex128)
    for k in range(used):
        last[k] = gain[-1] * terms[0, k] + tilt[-1] * terms[1, k] + blend[-1] * terms[2, k]
    snr = _segment_snrs(gains, noise[first:stop], distortion)
    return gains, snr, last, phases[-1] - phases[times[0]], distortion


@kernel
def _gains(
    terms: Array, series: tuple[Array, Array, Array], data: Array, first: int, stop: int
) -> Samples:
    # Real and imaginary parts lie apart, so that the inner loop vectorises.
    parts = np.empty((6, len(data)), np.float32)
    for term in range(3):
        for cell, k in enumerate(data):
            parts[2 * term, cell] = terms[term, k].real
            parts[2 * term + 1, cell] = terms[term, k].imag
    gains = np.empty((stop - first, 2 * len(data)), np.float32)
    for symbol in range(first, stop):
        g, s = np.complex64(series[0][symbol]), np.complex64(series[1][symbol])
        b, out = np.complex64(series[2][symbol]), gains[symbol - first]
        for cell in range(len(data)):
            p0, p1, p2 = parts[0, cell], parts[1, cell], parts[2, cell]
            p3, p4, p5 = parts[3, cell], parts[4, cell], parts[5, cell]
            real = g.real * p0 - g.imag * p1 + s.real * p2 - s.imag * p3 + b.real * p4 - b.imag * p5
            imag = g.real * p1 + g.imag * p0 + s.real * p3 + s.imag * p2 + b.real * p5 + b.imag * p4
            out[2 * cell], out[2 * cell + 1] = real, imag
    return gains.view(np.complex64)


@kernel
def _distortion(
    grid: Samples,
    known: Samples,
    noise: Array,
    pilots: Array,
    first: int,
    stop: int,
    terms: Array,
    series: tuple[Array, Array, Array],
) -> float:
    """The pilots' error beyond the noise, judged where the noise is least."""
    excess, mass = 0.0, TINY
    for symbol in range(first, stop):
        weight = 1 / noise[symbol] ** 2
        for k in pilots:
            if known[symbol, k] != 0:
                channel = series[0][symbol] * terms[0, k] + series[1][symbol] * terms[1, k]
                channel += series[2][symbol] * terms[2, k]
                error = grid[symbol, k] - known[symbol, k] * channel
                excess += weight * (error.real**2 + error.imag**2 - noise[symbol])
                mass += weight
    return max(excess / mass, 0.0)


@kernel
def _segment_snrs(gains: Samples, noise: Array, distortion: float) -> Array:
    """By the mean squared error that an MMSE equaliser would leave."""
    snr, count = np.zeros(SEGMENTS), len(gains)
    for segment in range(SEGMENTS if count else 0):
        first = min(segment * count // SEGMENTS, count - 1)
        symbols = range(first, max((segment + 1) * count // SEGMENTS, first + 1), 2)
        error = 0.0
        for symbol in symbols:
            floor, total = np.float32(noise[symbol] + distortion), np.float32(0)
            for gain in gains[symbol]:
                total += floor / (floor + gain.real**2 + gain.imag**2)
            error += float(total)
        snr[segment] = len(symbols) * gains.shape[1] / (error + TINY) - 1
    return snr


@kernel
def whiten(cells: Samples, noise: Array, distortion: float, scale: float) -> float:
    """Scale each row of `cells`, in place, so that all have the least noise; return that noise.

    A demapper then trusts a symbol that was hit as little as it should.
    """
    least = noise.min() + distortion
    floats = cells.view(np.float32)
    for symbol in range(len(cells)):
        weight = np.float32(scale * math.sqrt(least / (noise[symbol] + distortion)))
        for index in range(floats.shape[1]):
            floats[symbol, index] *= weight
    return float(least)
