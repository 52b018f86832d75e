"""Rectangular QAM with exact soft demapping, of one symbol or of the XOR behind a sum of two."""

import numpy as np

from gr_pnc.arrays import Array, Bits, Samples

_DISTANCES_AT_ONCE = 1 << 16


def qam_points(order: int, power: float, *, gray: bool) -> Array:
    """2^order centred points by label: its low bits choose the row, and the others the column.

    >>> qam_points(2, 2, gray=True).tolist()
    [(-1-1j), (-1+1j), (1-1j), (1+1j)]
    """

    def axis(bits: int) -> Array:
        places = np.arange(2**bits)
        by_label = np.argsort(places ^ places >> 1) if gray else places
        return np.asarray(by_label - (2**bits - 1) / 2)

    points = (axis(order - order // 2)[:, None] + 1j * axis(order // 2)).ravel()
    return np.asarray(points * np.sqrt(power / np.mean(points.real**2 + points.imag**2)))


def labels_of(words: Bits, order: int) -> Array:
    """The label of each `order` bits in a row, the first of them lowest."""
    return np.asarray(sum(words[:, place::order] << place for place in range(order)))


class SoftDemapper:
    """Each label bit's LLR, when all `points` are equally likely. Labels and points may repeat."""

    def __init__(self, points: Array, labels: Array) -> None:
        self._order = int(labels.max()).bit_length()
        distinct, which = np.unique(points.round(9), return_inverse=True)
        self._points = distinct.astype(np.complex64)[:, None]
        ones = labels[:, None] >> np.arange(self._order) & 1
        counts = np.zeros((len(distinct), 2 * self._order), np.float32)
        np.add.at(counts, which, np.hstack([1 - ones, ones]))
        self._counts = counts.T

    @classmethod
    def for_xor(cls, points: Array, first_gain: complex, second_gain: complex) -> "SoftDemapper":
        labels = np.arange(len(points))
        sums = first_gain * points[:, None] + second_gain * points
        return cls(sums.ravel(), (labels[:, None] ^ labels).ravel())

    def __call__(self, received: Samples, noise_var: float) -> Array:
        symbols = received.ravel()
        llr = np.empty((len(symbols), self._order), np.float32)
        step = 1 + _DISTANCES_AT_ONCE // len(self._points)
        for first in range(0, len(symbols), step):
            part = symbols[first : first + step]
            squares = (part.real - self._points.real) ** 2 + (part.imag - self._points.imag) ** 2
            exponents = (squares.min(axis=0) - squares) * np.float32(0.5 / noise_var)
            logs = np.log(self._counts @ np.exp(np.maximum(exponents, -80)))
            llr[first : first + step] = (logs[: self._order] - logs[self._order :]).T
        return llr.reshape(len(received), -1)
