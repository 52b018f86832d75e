"""Polar codes: x = u·F^⊗n with F = [[1, 0], [1, 1]], and successive-cancellation decoding."""

from collections.abc import Sequence

import numpy as np

from gr_pnc.arrays import Array, Bits
from gr_pnc.codes.base import NO_PATH, NestedCode
from gr_pnc.codes.polar_block import LEAST_LENGTH, decode_blocks
from gr_pnc.codes.polar_list import list_decode
from gr_pnc.codes.polar_sc import decode_columns, decode_rows
from gr_pnc.codes.polar_tree import decoding_steps
from gr_pnc.errors import BadInput
from gr_pnc.kernels.decorators import kernel

_COLUMNS = 64  # paths decoded side by side: enough to vectorise, few enough to stay in cache
_FEW_BLOCKS = 40
ONE_BY_ONE = 4
"""Up to this many blocks are decoded sooner one after another than side by side."""


def reliability_order(length: int) -> Array:
    """Rows from best to worst by polarization weight, Σ bit_i·2^(i/4), which needs no design SNR.

    >>> reliability_order(8).tolist()
    [7, 6, 5, 3, 4, 2, 1, 0]
    """
    places = np.arange(length.bit_length())
    weights = (((np.arange(length)[:, None] >> places) & 1) * 2 ** (places / 4)).sum(axis=1)
    return np.argsort(-weights, kind="stable")


@kernel
def _few_butterflies(columns: Array, sign: int) -> Array:
    """With few blocks a stage's runs are too short to vectorise, so it is one masked loop."""
    flat, flip = columns.ravel(), np.uint8(255 if sign < 0 else 0)
    words, other = np.empty(flat.size, np.uint8), np.empty(flat.size, np.uint8)
    mask = np.empty(flat.size, np.uint8)
    for i in range(len(words)):
        words[i] = flat[i] & 15
    half = columns.shape[1]
    while 0 < half < len(words):
        mask[:half], mask[half : 2 * half], period = 15, 0, 2 * half
        while period < len(words):
            repeat = mask[period:]
            for i in range(period):
                repeat[i] = mask[i]
            period *= 2
        partners, last, out = words[half:], words[-half:], other[-half:]
        for i in range(len(partners)):
            other[i] = (words[i] + (((partners[i] ^ flip) - flip) & mask[i])) & 15
        for i in range(half):
            out[i] = last[i]
        words, other, half = other, words, 2 * half
    return words.reshape(columns.shape)


@kernel
def butterflies(columns: Array, sign: int) -> Array:
    """Each column times F^⊗n (sign 1), or times its inverse (sign −1), modulo 16."""
    length, blocks = columns.shape
    if blocks <= _FEW_BLOCKS:
        return _few_butterflies(columns, sign)
    # Eight blocks share a word, a byte each; masking stops a carry from reaching the next.
    width = (blocks + 7) // 8
    padded = np.zeros((length, 8 * width), np.uint8)
    for row in range(length):
        for block in range(blocks):
            padded[row, block] = columns[row, block] & 15
    words = padded.reshape(-1).view(np.uint64)
    mask = np.uint64(0x0F0F0F0F0F0F0F0F)
    invert = mask if sign < 0 else np.uint64(0)
    carry = invert & np.uint64(0x0101010101010101)
    half = np.uint64(width)
    while half < np.uint64(words.size):
        start = np.uint64(0)
        while start < np.uint64(words.size):
            for i in range(start, start + half):
                words[i] = (words[i] + (words[i + half] ^ invert) + carry) & mask
            start += half + half
        half += half
    if blocks == 8 * width:
        return padded
    result = np.empty_like(columns)
    for row in range(length):
        for block in range(blocks):
            result[row, block] = padded[row, block]
    return result


def _decode_rows(steps: Array, llr: Array, wanted: Array) -> Bits:
    few = len(llr) <= ONE_BY_ONE and llr.shape[1] >= LEAST_LENGTH
    return (decode_blocks if few else decode_rows)(steps, llr, wanted)


class NestedPolar(NestedCode):
    """Polar codes that take up their rows in order of polarization weight."""

    def __init__(self, length: int, dimensions: Sequence[int]) -> None:
        if length < 1 or length & (length - 1):
            raise BadInput(f"a polar code's length must be a power of two, not {length}")
        if not all(1 <= dimension <= length for dimension in dimensions):
            raise BadInput(f"a polar code of length {length} carries 1 to {length} bits")
        super().__init__(length, dimensions)
        self.rows = reliability_order(length)
        rank = np.argsort(self.rows)
        self._steps, self._list_steps = (
            [decoding_steps(rank < dimension, into_frozen=listing) for dimension in dimensions]
            for listing in (False, True)
        )

    def combine(self, coefficients: Array) -> Array:
        return butterflies(coefficients, 1)

    def separate(self, words: Array) -> Array:
        return butterflies(words, -1)

    def decode(self, level: int, llr: Array) -> Bits:
        return decode_columns(self._steps[level], llr)

    def steps(self, level: int) -> Array:
        """The decoder's walk, for kernels."""
        return self._steps[level]

    def decode_list(self, level: int, llr: Array, costs: Array) -> tuple[Bits, Array, Array]:
        return list_decode(self._list_steps[level], llr, costs)


class PolarCode:
    """One binary polar code. Here a block is a row.

    >>> code = PolarCode(8, 4)
    >>> word = code.encode(np.array([[1, 0, 1, 1]], np.uint8))
    >>> code.decode(1 - 2 * word.astype(np.float32)).tolist()
    [[1, 0, 1, 1]]

    Attributes:
        information_rows: The rows that carry the bits, in rising order. The rest are frozen at 0.
        steps: The decoder's walk, for kernels.
    """

    def __init__(self, length: int, dimension: int) -> None:
        self.length = length
        self.dimension = dimension
        self._code = NestedPolar(length, [dimension])
        self.information_rows = np.sort(self._code.rows[:dimension])
        used = np.isin(np.arange(length), self.information_rows)
        self.steps = decoding_steps(used, into_frozen=False)

    def encode(self, bits: Bits) -> Bits:
        """(blocks, dimension) to (blocks, length)."""
        coefficients = np.zeros((self.length, len(bits)), np.uint8)
        coefficients[self.information_rows] = np.transpose(bits)
        return np.ascontiguousarray((self._code.combine(coefficients) & 1).T)

    def decode(self, llr: Array, list_size: int = 1) -> Bits:
        """LLRs (blocks, length), positive for 0, to bits (blocks, dimension)."""
        if np.ndim(llr) != 2 or llr.shape[1] != self.length:
            raise BadInput(f"LLRs must have shape (blocks, {self.length}), not {np.shape(llr)}")
        if list_size < 1:
            raise BadInput(f"a list cannot hold {list_size} paths; use 1 or more")
        llr = np.ascontiguousarray(llr, np.float32)
        if list_size == 1:
            return _decode_rows(self.steps, llr, self.information_rows)
        bits = np.empty((len(llr), self.dimension), np.uint8)
        step = max(1, _COLUMNS // list_size)
        for first in range(0, len(llr), step):
            bits[first : first + step] = self._best_of_list(llr[first : first + step], list_size)
        return bits

    def _best_of_list(self, llr: Array, paths: int) -> Array:
        costs = np.full((len(llr), paths), NO_PATH, np.float32)
        costs[:, 0] = 0
        words, _, costs = self._code.decode_list(0, np.repeat(llr.T, paths, axis=1), costs)
        best = words.take(paths * np.arange(len(llr)) + costs.argmin(axis=1), axis=1)
        return np.transpose(self._code.separate(best)[self.information_rows] & 1)
