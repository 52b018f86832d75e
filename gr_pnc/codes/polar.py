"""Polar codes: x = u·F^⊗n with F = [[1, 0], [1, 1]], and successive-cancellation decoding."""

from collections.abc import Sequence

import numpy as np

from gr_pnc.arrays import Array, Bits, kernel
from gr_pnc.codes.base import NO_PATH, NestedCode
from gr_pnc.codes.polar_list import list_decode
from gr_pnc.codes.polar_tree import FROZEN, JOIN, LEFT, PARITY, REPEAT, RIGHT, decoding_steps
from gr_pnc.errors import BadInput

_COLUMNS = 64  # blocks decoded side by side: enough to vectorise, few enough to stay in cache


def reliability_order(length: int) -> Array:
    """Rows from best to worst by polarization weight, Σ bit_i·2^(i/4), which needs no design SNR.

    >>> reliability_order(8).tolist()
    [7, 6, 5, 3, 4, 2, 1, 0]
    """
    places = np.arange(length.bit_length())
    weights = (((np.arange(length)[:, None] >> places) & 1) * 2 ** (places / 4)).sum(axis=1)
    return np.argsort(-weights, kind="stable")


@kernel
def butterflies(columns: Array, sign: int) -> Array:
    """Each column times F^⊗n (sign 1), or times its inverse (sign −1), modulo 16."""
    length, blocks = columns.shape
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


@kernel
def _successive_cancellation(steps: Array, llr: Array) -> Bits:
    """Min-sum decoding of all columns at once. A node of size n keeps its LLRs in rows n..2n."""
    length, blocks = llr.shape
    tree = np.empty(length * blocks, np.float32)
    signs = np.empty(length * blocks, np.float32)
    total = np.empty(blocks, np.float32)
    weakest = np.empty(blocks, np.float32)
    where = np.empty(blocks, np.int32)
    root = llr.reshape(-1)
    one = np.float32(1)
    for index in range(len(steps)):
        step, start, size = steps[index, 0], steps[index, 1], steps[index, 2]
        count = size * blocks
        half = count // 2
        node = root if size == length else tree[count:]
        out = signs[start * blocks :]
        if step == LEFT:
            second, child = node[half:], tree[half:]
            for i in range(half):
                least = min(abs(node[i]), abs(second[i]))
                child[i] = -least if (node[i] < 0) != (second[i] < 0) else least
        elif step == RIGHT:
            second, child = node[half:], tree[half:]
            for i in range(half):
                child[i] = second[i] + out[i] * node[i]
        elif step == JOIN:
            second = out[half:]
            for i in range(half):
                out[i] *= second[i]
        elif step == FROZEN:
            for i in range(count):
                out[i] = one
        elif step == REPEAT:
            total[:] = 0
            for row in range(size):
                line = node[row * blocks :]
                for i in range(blocks):
                    total[i] += line[i]
            for row in range(size):
                line = out[row * blocks :]
                for i in range(blocks):
                    line[i] = -one if total[i] < 0 else one
        else:
            for i in range(count):
                out[i] = -one if node[i] < 0 else one
        if step == PARITY:
            for i in range(blocks):
                total[i], weakest[i], where[i] = out[i], abs(node[i]), 0
            for row in range(1, size):
                line = node[row * blocks :]
                for i in range(blocks):
                    total[i] = -total[i] if line[i] < 0 else total[i]
                    where[i] = np.int32(row) if abs(line[i]) < weakest[i] else where[i]
                    weakest[i] = min(weakest[i], abs(line[i]))
            for i in range(blocks):
                out[where[i] * blocks + i] *= total[i]
    words = np.empty(length * blocks, np.uint8)
    for i in range(length * blocks):
        words[i] = signs[i] < 0
    return words.reshape(length, blocks)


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
        return _successive_cancellation(self._steps[level], llr)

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
    """

    def __init__(self, length: int, dimension: int) -> None:
        self.length = length
        self.dimension = dimension
        self._code = NestedPolar(length, [dimension])
        self.information_rows = np.sort(self._code.rows[:dimension])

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
        bits = np.empty((len(llr), self.dimension), np.uint8)
        step = max(1, _COLUMNS // list_size)
        for first in range(0, len(llr), step):
            columns = np.array(llr[first : first + step].T, np.float32, order="C")
            words = (
                self._code.decode(0, columns) if list_size == 1 else self._best(columns, list_size)
            )
            bits[first : first + step] = (self._code.separate(words)[self.information_rows] & 1).T
        return bits

    def _best(self, llr: Array, paths: int) -> Bits:
        costs = np.full((llr.shape[1], paths), NO_PATH, np.float32)
        costs[:, 0] = 0
        words, _, costs = self._code.decode_list(0, np.repeat(llr, paths, axis=1), costs)
        return words.take(paths * np.arange(len(costs)) + costs.argmin(axis=1), axis=1)
