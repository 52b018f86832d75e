"""Frequency responses: their decomposition, and their least-squares estimate.

On subcarrier k of an FFT of size N, a channel is written as

    H[k] = D[k] · exp(j · phase) · exp(−j2πk · delay / N).

The phase and the delay are those of the strongest path. They change quickly, with the oscillators
and the sample clocks. The rest, D, is the *derotated* frequency response, which changes only with
the multipath. Its mean is real and positive, and is called the gain.
"""

import cmath
import math
from functools import cache
from typing import NamedTuple

import numpy as np

from gr_pnc.arrays import Array, Samples
from gr_pnc.kernels.decorators import inlined, kernel

TINY = 1e-30
"""A negligible positive number, which keeps divisions and logarithms finite."""

BASIS_COEFFICIENTS = 6
"""The number of basis coefficients that describe the smooth part of a frequency response.

They belong to the Legendre polynomials of degree 1 to 6. More would describe finer ripple, but the
relay feeds back one in each cycle, so each would be updated less often. The air format fixes it.
"""

_MAX_NEWTON_STEPS = 6
"""The limit on iterations in the search for the delay. More reach further, and take longer."""
_MAX_DELAY_STEP = 0.4
"""The limit on one iteration, in samples. A larger step is faster, but may jump over the peak."""
_DELAY_TOLERANCE = 1e-9
"""The search ends at a step below this, in samples. A larger value is quicker and less exact."""


class Response(NamedTuple):
    """A frequency response, as H[k] = derotated[k] · exp(j · (phase − 2πk · delay / fft_size))."""

    derotated: Array
    """The response without its phase and delay: complex128, of shape (used subcarriers,).

    Its mean is real and positive.
    """
    phase: float
    """The phase of the strongest path, in radians."""
    delay: float
    """The delay of the strongest path, in samples."""

    @property
    def gain(self) -> float:
        """The linear amplitude gain of the strongest path: the mean of the derotated response.

        The derotated response is the frequency response without that path's phase and delay. The
        result is the real part of its mean over the subcarriers.
        """
        return mean_gain(self.derotated)

    def frequency_response(self) -> Array:
        """Return the channel with its phase and delay: complex128, of shape (used subcarriers,).

        It is H[k] = derotated[k] · exp(j · (phase − 2πk · delay / fft_size)), for the signed
        subcarrier number k, a phase in radians and a delay in samples.
        """
        return frequency_response(*self)

    def gain_and_coefficient(self, index: int) -> tuple[float, complex]:
        """Return the channel's mean amplitude gain, and one basis coefficient of its ripple.

        Let D be the frequency response without its phase and delay. The gain is Re mean(D), a
        linear amplitude. The coefficient is mean(b · D) / gain, where b is the Legendre polynomial
        of degree index + 1 over the band, with mean power 1. `index` is from 0 to 5.
        """
        return gain_and_coefficient(self.derotated, legendre_basis(len(self.derotated)), index)


@cache
def legendre_basis(used: int) -> Array:
    """Return the Legendre polynomials of degree 1 to 6, orthogonalised over `used` subcarriers.

    `used` is even. The columns are the subcarriers −used/2 to used/2, without subcarrier 0 (DC).
    Row i has degree i + 1.

    Returns:
        The basis, of shape (6, used), with real values stored as complex128. Each row has a mean of
        0 and a mean power of 1, and is positive at the highest subcarrier.
    """
    frequencies = np.array([k for k in range(-used // 2, used // 2 + 1) if k]) / (used // 2)
    # QR makes the polynomials orthonormal on these subcarriers. [1:] drops degree 0.
    basis = np.linalg.qr(np.polynomial.legendre.legvander(frequencies, BASIS_COEFFICIENTS))[0].T[1:]
    # The signs of a QR decomposition depend on the LAPACK library, so they are fixed here.
    return np.ascontiguousarray(basis * np.sign(basis[:, -1:]) * math.sqrt(used), complex)


def wrap(angle: float) -> float:
    """Return an angle, in radians, wrapped into the range [−π, π)."""
    return (angle + math.pi) % math.tau - math.pi


def power(values: Array) -> float:
    """Return the mean of |values|² over all elements of a real or complex array."""
    return float(np.vdot(values, values).real) / values.size


def split(response: Array) -> Response:
    """Split a frequency response into its strongest path's phase and delay, and the remainder.

    >>> from gr_pnc.phy.numerology import Numerology
    >>> found = split(2j * np.exp(-2j * np.pi * Numerology().subcarriers * 3.25 / 64))
    >>> round(found.gain, 6), round(found.phase / np.pi, 6), round(found.delay, 6)
    (2.0, 0.5, 3.25)

    Args:
        response: The channel on each used subcarrier, complex, of shape (subcarriers,).

    Returns:
        The response without that phase and delay (`derotated`), complex128, of the same shape; the
        phase in radians; and the delay in samples.
    """
    return Response(*split_response(np.asarray(response, np.complex128)))


@kernel
def mean_gain(derotated: Array) -> float:
    """Return a channel's linear amplitude gain: the real part of its mean over the subcarriers.

    `derotated` is a frequency response without its phase and delay, complex128, (subcarriers,).
    """
    return float(derotated.sum().real / len(derotated) + TINY)


@kernel
def gain_and_coefficient(derotated: Array, basis: Array, index: int) -> tuple[float, complex]:
    """Return a channel's mean gain, and its projection onto one basis function over frequency.

    Args:
        derotated: A frequency response D without its phase and delay, complex128, (subcarriers,).
        basis: Orthogonal functions of mean power 1, complex128, (functions, subcarriers).
        index: The row of `basis` to project onto.

    Returns:
        The linear amplitude gain, Re mean(D); and the basis coefficient relative to it,
        mean(conj(basis[index]) · D) / gain.
    """
    gain = mean_gain(derotated)
    return gain, inner(basis[index], derotated) * (1 / (len(derotated) * gain))


@kernel
def inner(first: Array, second: Array) -> complex:
    """Return the inner product Σ conj(first[k]) · second[k] over the length of `first`."""
    total = 0j
    for k in range(len(first)):
        total += first[k].conjugate() * second[k]
    return total


@inlined
def _subcarrier_spacing(used: int) -> float:
    """Return the subcarrier spacing 2π / fft_size, in radians per sample.

    `used` is the number of used subcarriers, which is 13/16 of the FFT size.
    """
    return math.tau * 13 / 16 / used


@kernel
def frequency_response(derotated: Array, phase: float, delay: float) -> Array:
    """Apply a phase and a delay to a frequency response.

    The result is H[k] = derotated[k] · exp(j · (phase − 2πk · delay / fft_size)), where k is the
    signed subcarrier number. A plain NumPy version is `phy.reference.channel.frequency_response`.

    Args:
        derotated: The response without phase and delay, complex128, of shape (used subcarriers,).
        phase: The phase, in radians.
        delay: The delay, in samples.

    Returns:
        H, complex128, of the same shape.
    """
    response = np.empty(len(derotated), np.complex128)
    edge = len(derotated) // 2  # The number of subcarriers below DC.
    step = cmath.exp(-1j * _subcarrier_spacing(len(derotated)) * delay)
    phasor = cmath.exp(1j * (phase + edge * _subcarrier_spacing(len(derotated)) * delay))
    for k in range(len(derotated)):
        response[k] = derotated[k] * phasor
        phasor *= step * step if k == edge - 1 else step  # A double step skips the DC bin.
    return response


@kernel
def split_response(response: Array) -> tuple[Array, float, float]:
    """Estimate the delay and phase of a channel's strongest path, and remove them from the channel.

    The delay τ is a peak of the power delay profile |S(τ)|², where S(τ) = Σ H[k] · exp(j2πkτ / N)
    and N is the FFT size. The signed subcarrier number k rises along H, and skips 0 (DC). Newton's
    method finds the peak, starting from the mean delay. The phase is arg S(τ). A plain NumPy
    version is `phy.reference.channel.split_response`.

    Args:
        response: The frequency response H, complex128, of shape (used subcarriers,).

    Returns:
        The derotated response H[k] · exp(j · (2πkτ / N − phase)), complex128, of the same shape;
        the phase, in radians; and the delay τ, in samples.
    """
    # 1. The mean delay follows from the phase step between adjacent subcarriers.
    used = len(response)
    edge = len(response) // 2  # The number of subcarriers below DC.
    spacing = _subcarrier_spacing(len(response))
    correlation = 0j
    for k in range(used - 1):
        if k != edge - 1:  # This pair lies on both sides of the DC bin.
            correlation += response[k] * response[k + 1].conjugate()
    delay = cmath.phase(correlation) / spacing

    # 2. Climb to the nearest peak, using the first two derivatives of S (`total`) by the delay.
    derotated = np.empty(used, np.complex128)
    total = 0j
    for steps_left in range(_MAX_NEWTON_STEPS, -1, -1):
        total = 0j
        first_derivative = 0j
        second_derivative = 0j
        step = cmath.exp(1j * spacing * delay)
        phasor = cmath.exp(-1j * edge * spacing * delay)
        for k in range(used):
            frequency = spacing * (k - edge + (k >= edge))  # In radians per sample.
            derotated[k] = response[k] * phasor
            phasor *= step * step if k == edge - 1 else step
            total += derotated[k]
            first_derivative += 1j * frequency * derotated[k]
            second_derivative -= frequency**2 * derotated[k]
        slope = (first_derivative * total.conjugate()).real
        curvature = (second_derivative * total.conjugate()).real + abs(first_derivative) ** 2
        correction = min(max(slope / max(-curvature, TINY), -_MAX_DELAY_STEP), _MAX_DELAY_STEP)
        if steps_left == 0 or abs(correction) < _DELAY_TOLERANCE:
            break
        delay += correction

    # 3. Remove the phase.
    phase = cmath.phase(total)
    rotation = cmath.exp(-1j * phase)
    for k in range(used):
        derotated[k] *= rotation
    return derotated, phase, delay


@kernel
def ls_estimate(received: Samples, sent: Samples) -> tuple[Array, float]:
    """Estimate the channel by least squares from training symbols, and the noise from their spread.

    The estimate is H[k] = mean over m of received[m, k] · conj(sent[m, k]). A plain NumPy version
    is `phy.reference.channel.ls_estimate`.

    Args:
        received: The received resource elements, complex64, of shape (symbols, subcarriers).
        sent: The transmitted ones, each of magnitude 1, of the same type and shape.

    Returns:
        H, complex128, of shape (subcarriers,); and an unbiased estimate of the linear noise power
        per resource element. That needs two symbols or more, and is nearly zero for one.
    """
    symbols, used = received.shape
    estimate = np.zeros(used, np.complex128)
    squared_error = 0.0
    for k in range(used):
        for symbol in range(symbols):
            estimate[k] += received[symbol, k] * sent[symbol, k].conjugate() / symbols
        for symbol in range(symbols):
            error = received[symbol, k] * sent[symbol, k].conjugate() - estimate[k]
            squared_error += error.real**2 + error.imag**2
    return estimate, squared_error / (used * max(symbols - 1, 1)) + TINY
