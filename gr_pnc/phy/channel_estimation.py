"""Channel responses: smoothing over subcarriers and over time, and their few main figures."""

import cmath
import math
from typing import NamedTuple

import numpy as np

from gr_pnc.arrays import Array, Samples, kernel
from gr_pnc.phy.ofdm import EDGE, FFT, PILOTS, SUBCARRIERS, USED

TINY = 1e-30
SHAPE_TERMS = 6
"""Legendre terms, of order 1 and up, that describe a response's slow shape."""

_RADIANS = 2 * np.pi * SUBCARRIERS / FFT
_LEGENDRE = np.polynomial.legendre.legvander(SUBCARRIERS / EDGE, SHAPE_TERMS)
SHAPE_BASIS = np.linalg.qr(_LEGENDRE)[0].T[1:] * math.sqrt(USED)
SHAPE_BASIS *= np.sign(SHAPE_BASIS[:, -1:])  # QR leaves each sign to the LAPACK at hand


class Response(NamedTuple):
    """A channel as shape × exp(j·phase) × a pure delay. The shape's mean is real and positive."""

    shape: Array
    phase: float
    delay: float
    """In samples."""

    @property
    def gain(self) -> float:
        return _gain(self.shape)

    def whole(self) -> Array:
        return whole(*self)

    def term(self, index: int) -> complex:
        """The weight of one row of SHAPE_BASIS in the shape, as a share of the gain."""
        return complex(SHAPE_BASIS[index] @ self.shape) / (USED * self.gain)


def wrap(angle: float) -> float:
    return (angle + math.pi) % math.tau - math.pi


def power(values: Array) -> float:
    """The mean of |values|²."""
    return float(np.vdot(values, values).real) / values.size


def split(response: Array) -> Response:
    """Take the strongest path's phase and delay out of a response.

    >>> found = split(2j * np.exp(-2j * np.pi * SUBCARRIERS * 3.25 / FFT))
    >>> round(found.gain, 6), round(found.phase / np.pi, 6), round(found.delay, 6)
    (2.0, 0.5, 3.25)
    """
    return Response(*_split(np.asarray(response, np.complex128)))


def _wiener_filters() -> Array:
    """Transposed, for SNRs of 0, 3, … 48 dB."""
    # The prior: one strong path, and echoes that die away over the prefix.
    delays = np.arange(-5, 12.01, 0.25)
    profile = np.exp(-np.abs(delays) / np.where(delays < 0, 0.7, 2.0))
    paths = np.exp(-1j * np.outer(_RADIANS, delays))
    covariance = (paths * profile / profile.sum()) @ paths.conj().T + 10
    noises = 10 ** (-np.arange(0, 49, 3) / 10)[:, None, None] * np.eye(USED)
    filters = covariance @ np.linalg.inv(covariance + noises)
    return np.ascontiguousarray(filters.transpose(0, 2, 1), np.complex64)


_WIENER = _wiener_filters()


@kernel
def _gain(shape: Array) -> float:
    return float(shape.sum().real / USED + TINY)


@kernel
def whole(shape: Array, phase: float, delay: float) -> Array:
    response = np.empty(USED, np.complex128)
    spin = cmath.exp(-1j * math.tau / FFT * delay)
    turned = cmath.exp(1j * (phase - _RADIANS[0] * delay))
    for k in range(USED):
        response[k] = shape[k] * turned
        turned *= spin * spin if k == EDGE - 1 else spin
    return response


@kernel
def smooth(raw: Array, noise: float) -> tuple[Array, float, float]:
    """Split a measured response, whose cells each carry `noise`, and take most of that off."""
    shape, phase, delay = _split(raw)
    snr_db = 10 * math.log10(_gain(shape) ** 2 / (noise + TINY) + TINY)
    weights = _WIENER[min(max(int(snr_db / 3 + 0.5), 0), len(_WIENER) - 1)]
    smoothed = np.zeros(USED, np.complex128)
    for source in range(USED):
        for k in range(USED):
            smoothed[k] += weights[source, k] * shape[source]
    return smoothed, phase, delay


@kernel
def inner(first: Array, second: Array) -> complex:
    """The sum of conj(first) × second."""
    total = 0j
    for k in range(len(first)):
        total += first[k].conjugate() * second[k]
    return total


@kernel
def _split(response: Array) -> tuple[Array, float, float]:
    pairs = 0j
    for k in range(USED - 1):
        if k != EDGE - 1:
            pairs += response[k] * response[k + 1].conjugate()
    delay = cmath.phase(pairs) * FFT / math.tau
    shape = np.empty(USED, np.complex128)
    total = 0j
    # Newton's method climbs the delay profile, from the centroid to the nearest peak.
    for steps_left in range(6, -1, -1):
        total = first = second = 0j
        spin, turned = cmath.exp(1j * math.tau / FFT * delay), cmath.exp(1j * _RADIANS[0] * delay)
        for k in range(USED):
            shape[k] = response[k] * turned
            turned *= spin * spin if k == EDGE - 1 else spin
            total += shape[k]
            first += 1j * _RADIANS[k] * shape[k]
            second -= _RADIANS[k] ** 2 * shape[k]
        slope = (first * total.conjugate()).real
        curve = (second * total.conjugate()).real + abs(first) ** 2
        step = min(max(slope / max(-curve, TINY), -0.4), 0.4)
        if steps_left == 0 or abs(step) < 1e-9:
            break
        delay += step
    phase = cmath.phase(total)
    back = cmath.exp(-1j * phase)
    for k in range(USED):
        shape[k] *= back
    return shape, phase, delay


@kernel
def follow(measured: Array, reach: int) -> tuple[Array, Array]:
    """Smooth one complex gain a row over `reach` rows each way; return sizes and unwrapped phases.

    A steady turn is taken out first, or it would bend the two ends.
    """
    rows = len(measured)
    turn = 0.0
    lag = 1
    while 2 * lag <= rows:
        pairs = 0j
        for row in range(lag, rows):
            pairs += measured[row] * measured[row - lag].conjugate()
        turn += cmath.phase(pairs * cmath.exp(-1j * turn * lag)) / lag
        lag *= 4
    still = np.empty(rows, np.complex128)
    spin, turned = cmath.exp(-1j * turn), 1 + 0j
    for row in range(rows):
        still[row] = measured[row] * turned
        turned *= spin
    sizes, phases = np.empty(rows), np.empty(rows)
    before, phase = 1 + 0j, 0.0
    for row in range(rows):
        total, weights = 0j, 0.0
        for near in range(max(0, row - reach), min(rows, row + reach + 1)):
            weight = reach + 1.0 - abs(near - row)
            total += weight * still[near]
            weights += weight
        phase += cmath.phase(total * before.conjugate())
        before = total
        sizes[row], phases[row] = abs(total) / weights, phase + turn * row
    return sizes, phases


@kernel
def pilot_gains(grid: Samples, sent: Samples, response: Array) -> Array:
    """For each row, the one gain that best takes the expected pilots to the received ones."""
    gains = np.empty(len(grid), np.complex128)
    for row in range(len(grid)):
        match, energy = 0j, TINY
        for index, k in enumerate(PILOTS):
            expected = sent[row, index] * response[k]
            match += grid[row, k] * expected.conjugate()
            energy += expected.real**2 + expected.imag**2
        gains[row] = match / energy
    return gains


@kernel
def fit(received: Samples, known: Samples) -> tuple[Array, float]:
    """The response that rows of known unit-power cells met, and the noise power in a cell."""
    rows, columns = received.shape
    raw, spread = np.zeros(columns, np.complex128), 0.0
    for k in range(columns):
        for row in range(rows):
            raw[k] += received[row, k] * known[row, k].conjugate() / rows
        for row in range(rows):
            error = received[row, k] * known[row, k].conjugate() - raw[k]
            spread += error.real**2 + error.imag**2
    return raw, spread / (columns * (rows - 1)) + TINY
