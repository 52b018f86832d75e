"""A lattice's basis from any nested generator matrices, which leaves a code only its decoder."""

from collections.abc import Sequence

import numpy as np

from gr_pnc.arrays import Array, Bits
from gr_pnc.codes.base import NestedCode
from gr_pnc.codes.ldpc_decoder import row_reduce
from gr_pnc.errors import BadInput
from gr_pnc.kernels.decorators import kernel

_LARGEST_LLR = 500
_STEPS_A_UNIT = 256


class TriangularCode(NestedCode):
    """Nested codes on a unit upper triangular basis, picked from their generators' rows.

    `generators` maps each dimension under `length` to a binary matrix (dimension, length) of full
    rank. Each must span a subspace of the next larger one's.
    """

    def __init__(self, length: int, dimensions: Sequence[int], generators: dict[int, Bits]) -> None:
        super().__init__(length, dimensions)
        basis = np.eye(length, dtype=np.uint8)
        rows: dict[int, None] = {}
        for dimension in sorted(set(dimensions) - {length}):
            generator, leads = _echelon(generators[dimension], dimension, length)
            if not _spans(generator, leads, basis[list(rows)]):
                raise BadInput(
                    f"the codes are not nested: that of dimension {dimension} must contain "
                    f"that of dimension {len(rows)}"
                )
            new = [index for index, lead in enumerate(leads) if lead not in rows]
            basis[leads[new]] = generator[new]
            rows.update(dict.fromkeys(leads[new].tolist()))
        self.rows = list(rows | dict.fromkeys(range(length)))
        np.fill_diagonal(basis, 0)
        self._starts, self._columns = sparse_rows(basis)

    def combine(self, coefficients: Array) -> Array:
        words = coefficients.copy()
        _spread(coefficients, words, self._starts, self._columns, np.uint8(1))
        return words

    def separate(self, words: Array) -> Array:
        # Row i is final once the rows before it have been taken off, so this may run in place.
        coefficients = words.copy()
        _spread(coefficients, coefficients, self._starts, self._columns, np.uint8(255))
        return coefficients


def sparse_rows(matrix: Bits) -> tuple[Array, Array]:
    """(starts, columns), where row r has its ones at columns[starts[r]:starts[r + 1]]."""
    starts = np.concatenate([[0], np.cumsum(matrix.sum(axis=1, dtype=np.int64))])
    return starts, (np.flatnonzero(matrix) % matrix.shape[1]).astype(np.uint16)


def whole_llrs(llr: Array) -> Array:
    """LLRs (length, blocks) as integers (blocks, length), which decode alike on every host."""
    bounded = np.clip(llr.T, -_LARGEST_LLR, _LARGEST_LLR)
    return np.ascontiguousarray(np.rint(bounded * _STEPS_A_UNIT), np.int32)


def _echelon(generator: Bits, dimension: int, length: int) -> tuple[Bits, Array]:
    """Rows whose first ones stand at rising positions, and those positions."""
    if generator.shape == (dimension, length):
        leads = generator.argmax(axis=1)
        # Reducing a matrix that is in this form already would only make it denser.
        if not (generator.any(axis=1).all() and (np.diff(leads) > 0).all()):
            generator, leads = row_reduce(generator)
    if generator.shape != (dimension, length):
        raise BadInput(
            f"the code of dimension {dimension} needs a generator with {dimension} "
            f"independent rows of length {length}"
        )
    return generator, leads


def _spans(generator: Bits, leads: Array, words: Bits) -> bool:
    rest, rows = np.packbits(words, axis=1), np.packbits(generator, axis=1)
    for lead, row in zip(leads, rows, strict=True):
        rest[np.flatnonzero(rest[:, lead // 8] & (128 >> lead % 8))] ^= row
    return not rest.any()


@kernel
def _spread(source: Array, target: Array, starts: Array, columns: Array, sign: np.uint8) -> None:
    """Add sign × each row of `source` to the rows of `target` where the basis has a one."""
    term = np.empty(source.shape[1], np.uint8)
    for row in range(len(source)):
        for block in range(len(term)):
            term[block] = sign * source[row, block]
        for index in range(starts[row], starts[row + 1]):
            column = columns[index]
            for block in range(len(term)):
                target[column, block] += term[block]
