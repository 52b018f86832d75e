"""The mapping between a row of bits and the digits of a block's lattice coefficients.

A block is x = u·G. Each coefficient u_i is one byte, whose bit l is its digit at level l. The code
ranks the coefficients from the most to the least reliable, and at each level a range of ranks holds
bits of one kind: information bits, check bits, or the bits of a syndrome.
"""

from collections.abc import Sequence

import numpy as np

from gr_pnc.arrays import Array, Bits
from gr_pnc.kernels.decorators import kernel


@kernel
def _scatter(bits: Bits, ranking: Array, spans: Array) -> Array:
    """Write each code block's bits into chosen bit positions of a column of bytes.

    The bits fill bit 0 of the rows `ranking[spans[0, 0]:spans[0, 1]]`, then bit 1 of the rows that
    `spans[1]` selects, and so on until they run out. All other positions are 0. For example, with
    ranking (2, 0, 1) and spans ((0, 1), (0, 2)), the bits (1, 1, 0) give the column (0, 0, 0b11).

    Args:
        bits: uint8, of shape (blocks, count). Only the lowest bit of each element is read.
        ranking: A permutation of the row numbers, of shape (block length,).
        spans: The start and stop within `ranking` for each level (bit position), (levels, 2).

    Returns:
        uint8, of shape (block length, blocks).
    """
    digits = np.empty((len(ranking), len(bits)), np.uint8)
    by_rank = np.empty(len(ranking), np.uint8)
    for block in range(len(bits)):
        by_rank[:] = 0
        unread = bits[block]
        for level in range(len(spans)):
            span = by_rank[spans[level, 0] : spans[level, 1]]
            level_mask = np.uint8(1 << level)
            for i in range(min(len(span), len(unread))):
                span[i] |= level_mask if unread[i] & 1 else np.uint8(0)
            unread = unread[len(span) :]
        for rank in range(len(ranking)):
            digits[ranking[rank], block] = by_rank[rank]
    return digits


@kernel
def _gather(digits: Array, ranking: Array, spans: Array, count: int) -> Bits:
    """Read `count` bits for each code block from chosen bit positions of a column of bytes.

    It reads bit 0 of the rows `ranking[spans[0, 0]:spans[0, 1]]`, then bit 1 of the rows that
    `spans[1]` selects, and so on. This is the inverse of `_scatter`.

    Args:
        digits: uint8, of shape (block length, blocks).
        ranking: A permutation of the row numbers, of shape (block length,).
        spans: The start and stop within `ranking` for each level (bit position), (levels, 2).
        count: The number of bits to read from each block.

    Returns:
        The bits, uint8, of shape (blocks, count).
    """
    bits = np.empty((digits.shape[1], count), np.uint8)
    by_rank = np.empty(len(ranking), np.uint8)
    for block in range(len(bits)):
        for rank in range(len(ranking)):
            by_rank[rank] = digits[ranking[rank], block]
        unwritten = bits[block]
        for level in range(len(spans)):
            span = by_rank[spans[level, 0] : spans[level, 1]]
            level_mask = np.uint8(1 << level)
            for i in range(min(len(span), len(unwritten))):
                unwritten[i] = np.uint8(span[i] & level_mask) != 0
            unwritten = unwritten[len(span) :]
    return bits


class DigitPositions:
    """An ordered set of (level, row) positions among the digits of a block's coefficients.

    A block has one byte for each row of the code's basis, and bit l of that byte is its digit at
    level l. The positions are ordered by level, and within a level by the code's ranking.

    Attributes:
        size: The number of positions.
        rows: The row of each position, uint16, of shape (size,).
        tables: The ranking and the spans as arrays, to pass to compiled kernels.
    """

    def __init__(self, ranking: Array, spans: Sequence[tuple[int, int]]) -> None:
        """Define an ordered set of bit positions: the rows `ranking[start:stop]` at each level.

        A code block's lattice coefficients are a column of bytes. A position is a row and a level,
        which is a bit number within that row's byte.

        Args:
            ranking: The row numbers from the most to the least reliable, of shape (block length,).
            spans: The (start, stop) within `ranking` for each level, from level 0 up.
        """
        self._ranking = ranking.astype(np.uint16)
        self._spans = np.array(spans, np.int64)
        self.rows = np.concatenate([self._ranking[start:stop] for start, stop in spans])
        self.size = len(self.rows)
        self.tables = (self._ranking, self._spans)

    def count_below(self, order: int) -> int:
        """Return how many of this set's bit positions lie in levels 0 to `order` − 1.

        The result is Σ (stop − start) over `_spans[:order]`, for one code block. For example, the
        spans ((0, 3), (0, 5), (0, 8)) and order 2 give 8. A code block is a column of bytes, and a
        level is a bit number. `_spans[l]` is the range of ranked rows whose bit l belongs to the
        set.
        """
        return int(np.diff(self._spans[:order]).sum())

    def from_level(self, level: int) -> "DigitPositions":
        """Return a new set of those bit positions of this set that lie at `level` or above.

        A code block's lattice coefficients are a column of bytes. A position is a row and a level,
        which is a bit number within that row's byte. `_spans[l]` is the (start, stop) of the rows
        in `_ranking` that the set holds at level l, so (0, 0) empties a level.
        """
        return DigitPositions(self._ranking, [(0, 0)] * level + self._spans[level:].tolist())

    def scatter(self, bits: Bits) -> Array:
        """Write each code block's bits into this set's bit positions, and leave all others at 0.

        Row k of `bits` goes to column k of the result. It fills bit 0 of the rows
        `_ranking[start:stop]`, where (start, stop) is `_spans[0]`. It then fills bit 1 of the rows
        that `_spans[1]` selects, and so on until the bits run out.

        Args:
            bits: uint8, of shape (blocks, count), where the count is at most `size`, the number of
                positions. Only the lowest bit of each element is read.

        Returns:
            The encoder's input (the lattice coefficients), uint8, of shape (block length, blocks).
        """
        return _scatter(bits, self._ranking, self._spans)

    def gather(self, digits: Array, count: int | None = None) -> Bits:
        """Read each code block's bits from the first `count` of this set's bit positions.

        Column k of `digits` gives row k of the result. First comes bit 0 of the rows
        `_ranking[start:stop]`, where (start, stop) is `_spans[0]`. Then comes bit 1 of the rows
        that `_spans[1]` selects, and so on.

        Args:
            digits: The encoder's input (the lattice coefficients), uint8, of shape (block length,
                blocks).
            count: The number of bits to read from each code block. The default is all `size`
                positions.

        Returns:
            The bits, 0 or 1, of shape (blocks, count).
        """
        return _gather(digits, self._ranking, self._spans, self.size if count is None else count)
