"""Nested low-density parity-check (LDPC) codes of any length and rates, with 3 checks per bit."""

from collections.abc import Iterator, Sequence

import numpy as np

from gr_pnc.arrays import Array, Bits
from gr_pnc.codes.gf2 import null_space, row_reduce, sparse_rows
from gr_pnc.codes.ldpc_decoder import decode_ldpc
from gr_pnc.codes.ldpc_graph import empty_graph, split_checks
from gr_pnc.codes.triangular import TriangularCode, integer_llrs


class NestedLdpc(TriangularCode):
    """Nested LDPC codes, with min-sum decoding followed by ordered statistics decoding."""

    def __init__(self, length: int, dimensions: Sequence[int]) -> None:
        """Design an LDPC code of `length` bits for each number of information bits."""
        self._checks: dict[int, tuple[Array, Array]] = {}
        generators = {}
        for dimension, matrix in parity_checks(length, dimensions):
            self._checks[dimension] = sparse_rows(matrix)
            generators[dimension] = null_space(matrix)
        super().__init__(length, dimensions, generators)

    def decode(self, level: int, llr: Array) -> Bits:
        """Decode one level's LDPC code by min-sum, and then by ordered statistics if that fails.

        Args:
            level: The index of the code in `dimensions`.
            llr: Log-likelihood ratios, float32, of shape (length, blocks). Positive means 0.

        Returns:
            The codewords, uint8, of shape (length, blocks).
        """
        words = decode_ldpc(integer_llrs(llr), *self._checks[self.dimensions[level]])
        return np.ascontiguousarray(words.T)


def parity_checks(length: int, dimensions: Sequence[int]) -> Iterator[tuple[int, Bits]]:
    """Design nested LDPC codes of `length` bits, from the highest rate to the lowest.

    Yields:
        Each distinct number of information bits in `dimensions` that is less than `length`, with
        its parity-check matrix. That is uint8, of shape (checks, length), and has rank
        length − dimension. Some of its rows may be redundant.
    """
    graph = empty_graph(length)
    forced_zeros = np.zeros((0, length), np.uint8)
    for dimension in sorted(set(dimensions) - {length}, reverse=True):
        checks = length - dimension
        graph = split_checks(graph, checks)
        matrix = np.zeros((checks, length), np.uint8)
        matrix[graph[graph >= 0], np.nonzero(graph >= 0)[0]] = 1
        # A check that depends on the others leaves this code and its subcodes too large. To make
        # up for it, an extra check forces one bit to zero in all of them.
        _, pivots = row_reduce(np.vstack([matrix, forced_zeros]))
        free_bits = np.setdiff1d(np.arange(length), pivots)[: checks - len(pivots)]
        forced_zeros = np.vstack([forced_zeros, free_bits[:, None] == np.arange(length)])
        yield dimension, np.vstack([matrix, forced_zeros])
