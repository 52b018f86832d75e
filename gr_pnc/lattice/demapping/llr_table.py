"""A table of every level's LLR, for every value of the digits below that level.

A *class* is one value of the lowest `order` digits of a lattice point, read as a binary number.
From the likelihood of each class, the LLR of digit l, given the value v of the l digits below, is

    ln P(class ≡ v modulo 2^(l+1)) − ln P(class ≡ v + 2^l modulo 2^(l+1)).

These LLRs are computed once for each received symbol. The decoder then only looks them up. The
table is float32, of shape (groups of 16 symbols, 2^order, 16). Row 2^l + v of a group holds the LLR
above, and row 0 is unused.
"""

import numpy as np
from numpy import uint64

from gr_pnc.arrays import Array
from gr_pnc.kernels.decorators import inlined, kernel
from gr_pnc.kernels.simd import (
    LANES,
    load,
    load_bytes,
    masked_equal,
    negate_where,
    select_lanes,
    store,
)
from gr_pnc.lattice.demapping.approximations import log_ratio

_MAX_VECTOR_LEVEL = 3
"""Up to this level, reading all of a level's 2^level rows as vectors beats a look-up per symbol."""
_SIGN_BIT = np.uint32(1 << 31)


@inlined
def fold_classes(table: Array, start: int, sums: Array, classes: int, soft_levels: int) -> None:
    """Turn the likelihoods of 16 symbols' classes into the LLR of each bit, given the bits below.

    For each bit l and each v < 2^l, row 2^l + v of the table receives ln(W(v) / W(v + 2^l)). W(k)
    sums the likelihoods of the classes whose number modulo 2^(l+1) is k. For example, four
    likelihoods p0 to p3 give ln((p0 + p2) / (p1 + p3)) in row 1, ln(p0 / p2) in row 2, and
    ln(p1 / p3) in row 3.

    A class is one value of a lattice point's digits, read as a binary number. Together with
    `pick_llr`, this computes the same as the NumPy function `reference.digit_llr`.

    Args:
        table: float32. From flat index `start` on it receives (classes, 16) values, except for
            row 0, which is not written.
        start: The flat index in `table` of these symbols' row 0.
        sums: The likelihoods, float32, flattened from (classes, 16). They are overwritten.
        classes: The number of classes, a power of two.
        soft_levels: From this bit up, W(v) − W(v + 2^l) is stored, which has the LLR's sign.
    """
    half = classes // 2 * LANES  # The flat offset of row 2^l, for the present bit l. LANES is 16.
    while half >= LANES:
        for at in range(0, half, LANES):
            zero = load(sums, at)
            one = load(sums, half + at)
            if half < LANES << soft_levels:
                store(table, start + half + at, log_ratio(zero, one))
            else:
                store(table, start + half + at, zero - one)
            store(sums, at, zero + one)
        half //= 2


@kernel
def pick_llr(table: Array, known: Array, level: int, symbols: Array | None) -> Array:
    """Look up each symbol's LLR at one level, given the digits that are known below that level.

    For symbol n, the result is table[n // 16, 2^level + v, n % 16], where v = known % 2^level. It
    is negated where bit `level` of `known` is 1. For example, known = 0b110 at level 2 gives minus
    the entry in row 4 + 2. Together with `fold_classes`, this computes the same as the NumPy
    function `reference.digit_llr`.

    Args:
        table: float32, of shape (groups of 16 symbols, 2^levels, 16). Row 2^l + v of a group is
            ln(P(0) / P(1)) for binary digit l of a lattice point, given that the digits below have
            the value v.
        known: The decoded digits of each point, uint8, of any shape, with digit l in bit l.
        level: The number l of the digit.
        symbols: The index n for each element of `known`, of shape (known.size,). None means 0, 1, 2
            and so on.

    Returns:
        ln(P(the digit equals that of `known`) / P(it differs)), float32, in the shape of `known`.
    """
    digits = known.reshape(-1)
    flat_table = table.reshape(-1)
    llr = np.empty(len(digits), np.float32)

    # At a low level, read all its rows for 16 symbols, and keep the matching row in each lane.
    if symbols is None and level <= _MAX_VECTOR_LEVEL and len(digits) % LANES == 0:
        for at in range(0, len(digits), LANES):
            group_digits = load_bytes(digits, at)
            first_row = at * table.shape[1] + (LANES << level)
            picked = load(flat_table, first_row)
            for lower in range(1, 1 << level):
                is_match = masked_equal(group_digits, (1 << level) - 1, lower)
                picked = select_lanes(is_match, load(flat_table, first_row + lower * LANES), picked)
            store(llr, at, negate_where(picked, masked_equal(group_digits, 1 << level, 1 << level)))
        return llr.reshape(known.shape)

    # Otherwise look up one symbol at a time. Unsigned indices need no test for a negative value.
    level_mask = uint64(1 << level)
    rows = uint64(table.shape[1])
    for i in range(len(digits)):
        symbol = uint64(i) if symbols is None else uint64(symbols[i])
        row = symbol // uint64(LANES) * rows + level_mask + (digits[i] & (level_mask - uint64(1)))
        llr[i] = flat_table[row * uint64(LANES) + symbol % uint64(LANES)]
    # Flip the float's sign bit where the known digit is 1.
    llr_bits = llr.view(np.uint32)
    for i in range(len(digits)):
        llr_bits[i] ^= _SIGN_BIT if np.uint8(digits[i] & level_mask) else np.uint32(0)
    return llr.reshape(known.shape)


def symbol_indices(blocks: Array | None, length: int, symbol_count: int) -> Array | None:
    """Return the row-major indices of some code blocks' symbols in a (length, code blocks) array.

    Args:
        blocks: The wanted code blocks, as column numbers, of shape (n,). They may repeat.
        length: The number of rows, which is the symbols in one code block.
        symbol_count: The number of symbols in the whole array.

    Returns:
        i·(symbol_count / length) + blocks[c] for row i and wanted block c, flattened from shape
        (length, n). The result is None if `blocks` is None.
    """
    if blocks is None:
        return None
    row_starts = np.arange(0, symbol_count, symbol_count // length)
    return np.asarray(np.add.outer(row_starts, blocks).ravel())


class LlrTable:
    """Gives the decoder each level's LLRs by looking them up in a precomputed table.

    Attributes:
        table: The LLRs, in the layout that `pair_llrs` returns.
    """

    def __init__(self, table: Array, symbol_count: int) -> None:
        """Keep a table of the LLR of each binary digit (level) of the received lattice points.

        Args:
            table: float32, of shape (groups of 16 symbols, 2^levels, 16). Row 2^l + v of a group is
                ln(P(0) / P(1)) for the digit of (1 + j)^l, given that the digits below it have the
                value v.
            symbol_count: The number of received symbols, without the last group's padding.
        """
        self.table = table
        self._symbol_count = symbol_count

    def __call__(
        self, level: int, known: Array, blocks: Array | None = None, soft: bool = True
    ) -> Array:
        """Look up the LLR of one digit of each received lattice point s, given its lower digits.

        The LLR is ln(P(digit `level` of s equals that of `known`) / P(it differs)). Both
        probabilities count only the points s whose lower digits equal those of `known`. Here
        s = Σ d_l·(1 + j)^l, with binary digits d_l, is the sum of the transmitters' points.

        Args:
            level: The number l of the digit, from 0.
            known: The decoded part of each s, uint8, with d_l in bit l. Its shape is
                (block length, columns).
            blocks: The index of the received code block for each column, of shape (columns,). By
                default, column c is code block c.
            soft: Ignored, because the table has been computed already.

        Returns:
            The LLRs, float32, in the shape of `known`.
        """
        symbols = symbol_indices(blocks, len(known), self._symbol_count)
        return pick_llr(self.table, known, level, symbols)
