"""Linear algebra on binary matrices, modulo 2.

In a *packed* matrix, column c of a row is bit c % 64 of the row's int64 word c // 64.
"""

import numpy as np

from gr_pnc.arrays import Array, Bits
from gr_pnc.kernels.decorators import inlined, kernel


def row_reduce(matrix: Bits) -> tuple[Bits, Array]:
    """Return the reduced row echelon form, modulo 2, of a binary matrix of shape (rows, columns).

    Returns:
        Its non-zero rows, uint8, of shape (rank, columns), and their pivot columns, of shape
        (rank,).
    """
    rows, columns = matrix.shape
    padded = np.zeros((rows, 64 * (columns // 64 + 1)), np.uint8)
    padded[:, :columns] = matrix
    packed = np.packbits(padded, axis=1, bitorder="little").view("<i8").astype(np.int64)
    pivots = eliminate_packed(packed, columns)
    reduced = packed[: len(pivots)].astype("<i8").view(np.uint8)
    return np.unpackbits(reduced, axis=1, count=columns, bitorder="little"), pivots


def null_space(matrix: Bits) -> Bits:
    """Return a generator matrix for a binary parity-check `matrix` of shape (checks, length).

    The checks are reduced from the right, so each parity bit depends only on the bits before it.

    Returns:
        The generator in row echelon form, uint8, of shape (length − rank, length).
    """
    length = matrix.shape[1]
    reduced, pivots = row_reduce(matrix[:, ::-1])
    free = np.setdiff1d(np.arange(length), pivots)
    columns = np.zeros((length, len(free)), np.uint8)
    columns[free, np.arange(len(free))] = 1
    columns[pivots] = reduced[:, free]
    return np.ascontiguousarray(columns.T[::-1, ::-1])


def sparse_rows(matrix: Bits) -> tuple[Array, Array]:
    """Return a binary matrix of shape (rows, columns) in compressed sparse row form.

    Returns:
        `starts`, int64, of shape (rows + 1,), and `columns`, uint16, with an entry for each one.
        Row r has its ones at `columns[starts[r] : starts[r + 1]]`.
    """
    starts = np.concatenate([[0], np.cumsum(matrix.sum(axis=1, dtype=np.int64))])
    return starts, (np.flatnonzero(matrix) % matrix.shape[1]).astype(np.uint16)


@inlined
def packed_bit(rows: Array, row: int, column: int) -> int:
    """Return an element, 0 or 1, of a binary matrix whose `rows` are packed 64 bits to an int64."""
    bit: int = (rows[row, column >> 6] >> (column & 63)) & 1
    return bit


@kernel
def eliminate_packed(rows: Array, columns: int) -> Array:
    """Bring a binary matrix to reduced row echelon form, in place, by Gauss-Jordan elimination.

    Args:
        rows: The matrix, int64, of shape (rows, words). Column c is bit c % 64 of word c // 64.
        columns: The number of leading columns in which pivots are sought. Any later columns take
            part in the row operations, as in an augmented matrix.

    Returns:
        The pivot column of each of the first `rank` rows, int64, of shape (rank,).
    """
    pivots = np.empty(len(rows), np.int64)
    rank = 0
    for column in range(columns):
        word = column >> 6
        shift = column & 63
        found = rank
        while found < len(rows) and not (rows[found, word] >> shift) & 1:
            found += 1
        if found == len(rows):
            continue
        for w in range(word, rows.shape[1]):
            rows[rank, w], rows[found, w] = rows[found, w], rows[rank, w]
        for row in range(len(rows)):
            if row != rank and (rows[row, word] >> shift) & 1:
                for w in range(word, rows.shape[1]):
                    rows[row, w] ^= rows[rank, w]
        pivots[rank] = column
        rank += 1
    return pivots[:rank]
