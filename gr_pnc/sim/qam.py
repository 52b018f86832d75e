"""Rectangular QAM, and exact soft demapping of one symbol or of the XOR in a sum of two symbols.

A *label* is the integer whose bits a constellation point carries.
"""

import numpy as np

from gr_pnc.arrays import Array, Bits, Samples

_DISTANCES_PER_CHUNK = 1 << 16
"""The symbol-to-point distances computed in one step. More save Python calls, but need memory."""
_MIN_EXPONENT = -80
"""The floor of a log-likelihood, in nats below the best. It keeps exp() above zero in float32."""


def qam_points(order: int, power: float, *, gray: bool) -> Array:
    """Return a rectangular QAM constellation with zero mean.

    Args:
        order: The bits in a symbol.
        power: The mean of |point|².
        gray: Whether each axis has Gray labels, instead of natural binary ones.

    Returns:
        The points, complex, of shape (2^order,), indexed by label. The lowest order // 2 bits of a
        label select the imaginary part, and the others select the real part.

    >>> qam_points(2, 2, gray=True).tolist()
    [(-1-1j), (-1+1j), (1-1j), (1+1j)]
    """

    def pam_levels(bits: int) -> Array:
        """Return the 2^bits amplitudes of one axis, with spacing 1 and zero mean, by label."""
        positions = np.arange(2**bits)
        by_label = np.argsort(positions ^ positions >> 1) if gray else positions
        return np.asarray(by_label - (2**bits - 1) / 2)

    points = (pam_levels(order - order // 2)[:, None] + 1j * pam_levels(order // 2)).ravel()
    return np.asarray(points * np.sqrt(power / np.mean(points.real**2 + points.imag**2)))


def bits_to_labels(words: Bits, order: int) -> Array:
    """Pack each run of `order` bits into one integer QAM label, least significant bit first.

    Args:
        words: The coded bits, of shape (blocks, symbols * order).
        order: The bits in a symbol.

    Returns:
        The labels, uint8, of shape (blocks, symbols).
    """
    return np.asarray(sum(words[:, bit::order] << bit for bit in range(order)))


class SoftDemapper:
    """An exact (log-MAP) demapper for equally likely labelled points in white Gaussian noise."""

    def __init__(self, points: Array, labels: Array) -> None:
        """Count, for each distinct constellation point, how often each label bit is 0 and 1.

        Args:
            points: The noiseless symbols, complex, of shape (n,). A point may occur repeatedly.
            labels: The integer whose bits each entry carries, of shape (n,). These may repeat too.
        """
        self._order = int(labels.max()).bit_length()
        distinct, distinct_index = np.unique(points.round(9), return_inverse=True)
        self._points = distinct.astype(np.complex64)[:, None]
        ones = labels[:, None] >> np.arange(self._order) & 1
        counts = np.zeros((len(distinct), 2 * self._order), np.float32)
        np.add.at(counts, distinct_index, np.hstack([1 - ones, ones]))
        # The shape is (2 * order, distinct points): first the zeros of each bit, then the ones.
        self._bit_counts = counts.T

    @classmethod
    def for_xor(cls, points: Array, first_gain: complex, second_gain: complex) -> "SoftDemapper":
        """Return a demapper for the XOR of two labels, from first_gain·x₁ + second_gain·x₂.

        Args:
            points: The constellation of both x₁ and x₂, complex, of shape (2^order,), by label.
            first_gain: The complex channel gain of the first transmitter.
            second_gain: The complex channel gain of the second transmitter.
        """
        labels = np.arange(len(points))
        sums = first_gain * points[:, None] + second_gain * points
        return cls(sums.ravel(), (labels[:, None] ^ labels).ravel())

    def __call__(self, received: Samples, noise_var: float) -> Array:
        """Return the exact log-likelihood ratio (LLR) of each label bit.

        The LLR is ln(S₀ / S₁). S_b is the sum of exp(−|y − x|² / (2·noise_var)) over the points x
        whose label has the value b in that bit.

        Args:
            received: The noisy symbols y, of shape (blocks, symbols).
            noise_var: The noise variance in each real dimension.

        Returns:
            The LLRs, float32, of shape (blocks, symbols * bits per symbol). Each symbol's least
            significant bit comes first.
        """
        symbols = received.ravel()
        llr = np.empty((len(symbols), self._order), np.float32)
        step = 1 + _DISTANCES_PER_CHUNK // len(self._points)
        for first in range(0, len(symbols), step):
            chunk = symbols[first : first + step]
            squares = (chunk.real - self._points.real) ** 2 + (chunk.imag - self._points.imag) ** 2
            exponents = (squares.min(axis=0) - squares) * np.float32(0.5 / noise_var)
            log_sums = np.log(self._bit_counts @ np.exp(np.maximum(exponents, _MIN_EXPONENT)))
            llr[first : first + step] = (log_sums[: self._order] - log_sums[self._order :]).T
        return llr.reshape(len(received), -1)
