"""Channel estimation across the subcarriers: least squares, LMMSE smoothing, phase and delay."""

import cmath
import math
from functools import cache
from typing import NamedTuple

import numpy as np

from gr_pnc.arrays import Array, Samples
from gr_pnc.kernels.decorators import inlined, kernel
from gr_pnc.phy.numerology import Numerology

TINY = 1e-30
SHAPE_TERMS = 6
"""Legendre terms, of order 1 and up, that describe a response's slow shape."""


class Response(NamedTuple):
    """A channel as shape × exp(j·phase) × a pure delay. The shape's mean is real and positive."""

    shape: Array
    """One value for each used subcarrier."""
    phase: float
    delay: float
    """In samples."""

    @property
    def gain(self) -> float:
        return _gain(self.shape)

    def frequency_response(self) -> Array:
        return frequency_response(*self)

    def gain_and_term(self, index: int) -> tuple[float, complex]:
        return gain_and_term(self.shape, shape_basis(len(self.shape)), index)


class DelayPrior(NamedTuple):
    """The eigenvectors (rank, used) and eigenvalues of a channel's covariance over subcarriers."""

    vectors: Array
    values: Array


@cache
def delay_prior(numerology: Numerology) -> DelayPrior:
    """One strong path, and echoes that die away over the cyclic prefix."""
    stretch = max(numerology.prefix / 16, 0.5)
    delays = np.arange(-5, 12 * stretch + 0.01, 0.25)
    profile = np.exp(-np.abs(delays) / (np.where(delays < 0, 0.7, 2.0) * stretch))
    paths = np.exp(-2j * np.pi * np.outer(numerology.subcarriers / numerology.fft_size, delays))
    values, vectors = np.linalg.eigh((paths * profile / profile.sum()) @ paths.conj().T + 10)
    kept = values > 1e-9
    return DelayPrior(np.ascontiguousarray(vectors.T[kept]), values[kept])


@cache
def shape_basis(used: int) -> Array:
    """Orthogonal Legendre terms (SHAPE_TERMS, used), each of unit power."""
    places = np.array([k for k in range(-used // 2, used // 2 + 1) if k]) / (used // 2)
    basis = np.linalg.qr(np.polynomial.legendre.legvander(places, SHAPE_TERMS))[0].T[1:]
    # QR leaves each sign to the LAPACK at hand.
    return np.ascontiguousarray(basis * np.sign(basis[:, -1:]) * math.sqrt(used), complex)


def wrap(angle: float) -> float:
    return (angle + math.pi) % math.tau - math.pi


def power(values: Array) -> float:
    """The mean of |values|²."""
    return float(np.vdot(values, values).real) / values.size


def split(response: Array) -> Response:
    """Take the strongest path's phase and delay out of a frequency response.

    >>> found = split(2j * np.exp(-2j * np.pi * Numerology().subcarriers * 3.25 / 64))
    >>> round(found.gain, 6), round(found.phase / np.pi, 6), round(found.delay, 6)
    (2.0, 0.5, 3.25)
    """
    return Response(*split_response(np.asarray(response, np.complex128)))


@kernel
def _gain(shape: Array) -> float:
    return float(shape.sum().real / len(shape) + TINY)


@kernel
def gain_and_term(shape: Array, basis: Array, index: int) -> tuple[float, complex]:
    """The gain; and the weight of one row of `shape_basis` in the shape, as a share of the gain."""
    gain = _gain(shape)
    return gain, inner(basis[index], shape) * (1 / (len(shape) * gain))


@inlined
def _spacing(used: int) -> float:
    """Of the subcarriers, in radians a sample."""
    return math.tau * 13 / 16 / used


@kernel
def frequency_response(shape: Array, phase: float, delay: float) -> Array:
    response, edge = np.empty(len(shape), np.complex128), len(shape) // 2
    step = cmath.exp(-1j * _spacing(len(shape)) * delay)
    phasor = cmath.exp(1j * (phase + edge * _spacing(len(shape)) * delay))
    for k in range(len(shape)):
        response[k] = shape[k] * phasor
        phasor *= step * step if k == edge - 1 else step
    return response


@kernel
def ls_estimate(received: Samples, known: Samples) -> tuple[Array, float]:
    """The least-squares channel estimate from OFDM symbols of known, unit-power cells.

    Also the noise power in a cell, which needs two symbols or more.
    """
    symbols, used = received.shape
    raw, spread = np.zeros(used, np.complex128), 0.0
    for k in range(used):
        for symbol in range(symbols):
            raw[k] += received[symbol, k] * known[symbol, k].conjugate() / symbols
        for symbol in range(symbols):
            error = received[symbol, k] * known[symbol, k].conjugate() - raw[k]
            spread += error.real**2 + error.imag**2
    return raw, spread / (used * max(symbols - 1, 1)) + TINY


@kernel
def lmmse_smooth(
    raw: Array, noise: float, vectors: Array, values: Array
) -> tuple[Array, float, float]:
    """The LMMSE estimate, as a Response's parts, from one whose cells each carry `noise`."""
    shape, phase, delay = split_response(raw)
    snr_db = 10 * math.log10(_gain(shape) ** 2 / (noise + TINY) + TINY)
    relative_noise = 10 ** (-0.3 * min(max(int(snr_db / 3 + 0.5), 0), 16))
    smoothed = np.zeros(len(shape), np.complex128)
    for index in range(len(values)):
        weight = inner(vectors[index], shape) * (values[index] / (values[index] + relative_noise))
        for k in range(len(shape)):
            smoothed[k] += weight * vectors[index, k]
    return smoothed, phase, delay


@kernel
def inner(first: Array, second: Array) -> complex:
    """The sum of conj(first) × second."""
    total = 0j
    for k in range(len(first)):
        total += first[k].conjugate() * second[k]
    return total


@kernel
def split_response(response: Array) -> tuple[Array, float, float]:
    """`split`, for kernels."""
    used, edge, spacing = len(response), len(response) // 2, _spacing(len(response))
    pairs = 0j
    for k in range(used - 1):
        if k != edge - 1:
            pairs += response[k] * response[k + 1].conjugate()
    delay = cmath.phase(pairs) / spacing
    shape = np.empty(used, np.complex128)
    total = 0j
    # Newton's method climbs the delay profile, from the centroid to the nearest peak.
    for steps_left in range(6, -1, -1):
        total = first = second = 0j
        step, phasor = cmath.exp(1j * spacing * delay), cmath.exp(-1j * edge * spacing * delay)
        for k in range(used):
            radians = spacing * (k - edge + (k >= edge))
            shape[k] = response[k] * phasor
            phasor *= step * step if k == edge - 1 else step
            total += shape[k]
            first += 1j * radians * shape[k]
            second -= radians**2 * shape[k]
        slope = (first * total.conjugate()).real
        curve = (second * total.conjugate()).real + abs(first) ** 2
        climb = min(max(slope / max(-curve, TINY), -0.4), 0.4)
        if steps_left == 0 or abs(climb) < 1e-9:
            break
        delay += climb
    phase = cmath.phase(total)
    back = cmath.exp(-1j * phase)
    for k in range(used):
        shape[k] *= back
    return shape, phase, delay
