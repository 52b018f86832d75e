"""Nested LDPC codes of any length and rates, with three checks on each bit."""

from collections.abc import Iterator, Sequence

import numpy as np

from gr_pnc.arrays import Array, Bits
from gr_pnc.codes.ldpc_decoder import decode_ldpc, row_reduce
from gr_pnc.codes.ldpc_graph import empty_graph, split_checks
from gr_pnc.codes.triangular import TriangularCode, sparse_rows, whole_llrs


class NestedLdpc(TriangularCode):
    def __init__(self, length: int, dimensions: Sequence[int]) -> None:
        self._checks: dict[int, tuple[Array, Array]] = {}
        generators = {}
        for dimension, matrix in parity_checks(length, dimensions):
            self._checks[dimension] = sparse_rows(matrix)
            generators[dimension] = _null_space(matrix)
        super().__init__(length, dimensions, generators)

    def decode(self, level: int, llr: Array) -> Bits:
        words = decode_ldpc(whole_llrs(llr), *self._checks[self.dimensions[level]])
        return np.ascontiguousarray(words.T)


def parity_checks(length: int, dimensions: Sequence[int]) -> Iterator[tuple[int, Bits]]:
    """Each dimension under `length`, from the largest down, with its sparse check matrix."""
    graph = empty_graph(length)
    pinned = np.zeros((0, length), np.uint8)
    for dimension in sorted(set(dimensions) - {length}, reverse=True):
        checks = length - dimension
        graph = split_checks(graph, checks)
        matrix = np.zeros((checks, length), np.uint8)
        matrix[graph[graph >= 0], np.nonzero(graph >= 0)[0]] = 1
        # A check that depends on the others leaves the code too large, and the codes inside it
        # too. Pinning one bit to zero, here and in those, makes up for it.
        _, pivots = row_reduce(np.vstack([matrix, pinned]))
        free = np.setdiff1d(np.arange(length), pivots)[: checks - len(pivots)]
        pinned = np.vstack([pinned, free[:, None] == np.arange(length)])
        yield dimension, np.vstack([matrix, pinned])


def _null_space(matrix: Bits) -> Bits:
    """In echelon form: reduced from the right, each check bit depends only on bits before it."""
    length = matrix.shape[1]
    reduced, pivots = row_reduce(matrix[:, ::-1])
    free = np.setdiff1d(np.arange(length), pivots)
    columns = np.zeros((length, len(free)), np.uint8)
    columns[free, np.arange(len(free))] = 1
    columns[pivots] = reduced[:, free]
    return np.ascontiguousarray(columns.T[::-1, ::-1])
