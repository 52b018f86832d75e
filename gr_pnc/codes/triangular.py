"""A lattice basis built from any nested generator matrices, so that a code adds only a decoder."""

from collections.abc import Sequence

import numpy as np

from gr_pnc.arrays import Array, Bits
from gr_pnc.codes.base import NestedCode
from gr_pnc.codes.gf2 import row_reduce, sparse_rows
from gr_pnc.errors import BadInput
from gr_pnc.kernels.decorators import kernel

_MAX_LLR = 500
"""The magnitude at which an LLR is clipped. A larger one could overflow an int32 path metric."""
_STEPS_PER_LLR = 256
"""The integer steps in an LLR of 1. More would round less, but could overflow a path metric."""


class TriangularCode(NestedCode):
    """Nested codes on a unit upper triangular basis, which is built from their generator matrices.

    A subclass passes its generator matrices to the constructor, and implements `decode`.
    """

    def __init__(self, length: int, dimensions: Sequence[int], generators: dict[int, Bits]) -> None:
        """Check that the binary codes are nested, and build their common triangular basis.

        Each code, from the smallest up, adds those rows of its echelon form whose first 1 is in a
        new column. A row whose first 1 is in column c becomes row c of the basis. Unit vectors
        complete the basis.

        Args:
            length: The number of bits in a codeword.
            dimensions: The number of information bits of each level's code.
            generators: For each dimension less than `length`, a binary generator matrix of full
                rank and of shape (dimension, length). Each must span a subspace of the next larger.

        Raises:
            BadInput: A generator has the wrong shape or rank, or the codes are not nested.
        """
        super().__init__(length, dimensions)
        basis = np.eye(length, dtype=np.uint8)
        used_rows: dict[int, None] = {}  # This is an ordered set.
        for dimension in sorted(set(dimensions) - {length}):
            generator, pivots = _echelon_form(generators[dimension], dimension, length)
            if not _are_codewords(basis[list(used_rows)], generator, pivots):
                raise BadInput(
                    f"the codes are not nested: the code of dimension {dimension} must contain "
                    f"the code of dimension {len(used_rows)}"
                )
            new = [index for index, pivot in enumerate(pivots) if pivot not in used_rows]
            basis[pivots[new]] = generator[new]
            used_rows.update(dict.fromkeys(pivots[new].tolist()))
        self.rows = list(used_rows | dict.fromkeys(range(length)))
        np.fill_diagonal(basis, 0)  # Only the part above the diagonal is stored.
        self._starts, self._columns = sparse_rows(basis)

    def combine(self, coefficients: Array) -> Array:
        """Encode over the integers: return x = u·G modulo 256, where G is the triangular basis.

        The blocks u and the words x are both uint8, of shape (length, blocks).
        """
        words = coefficients.copy()
        _add_sparse_product(coefficients, words, self._starts, self._columns, np.uint8(1))
        return words

    def separate(self, words: Array) -> Array:
        """Return u = x·G⁻¹ modulo 256 by forward substitution, where G is the triangular basis.

        The words x and the coefficients u are both uint8, of shape (length, blocks).
        """
        # Row i is final once the rows before it have been subtracted, so this can run in place.
        coefficients = words.copy()
        _add_sparse_product(coefficients, coefficients, self._starts, self._columns, np.uint8(255))
        return coefficients


def integer_llrs(llr: Array) -> Array:
    """Convert log-likelihood ratios (LLRs) to fixed point, so that every host decodes them alike.

    Args:
        llr: The LLRs, float32, of shape (length, blocks).

    Returns:
        The LLRs clipped to ±500, in steps of 1/256, as int32, transposed to (blocks, length).
    """
    clipped = np.clip(llr.T, -_MAX_LLR, _MAX_LLR)
    return np.ascontiguousarray(np.rint(clipped * _STEPS_PER_LLR), np.int32)


def _echelon_form(generator: Bits, dimension: int, length: int) -> tuple[Bits, Array]:
    """Return a binary generator matrix in row echelon form, and the column of each row's first 1.

    Raises:
        BadInput: The generator does not have shape (dimension, length) and full rank.
    """
    if generator.shape == (dimension, length):
        pivots = generator.argmax(axis=1)
        # Reducing a matrix that is already in this form would only make it denser.
        if not (generator.any(axis=1).all() and (np.diff(pivots) > 0).all()):
            generator, pivots = row_reduce(generator)
    if generator.shape != (dimension, length):
        raise BadInput(
            f"the code of dimension {dimension} needs a generator with {dimension} "
            f"independent rows of length {length}"
        )
    return generator, pivots


def _are_codewords(words: Bits, generator: Bits, pivots: Array) -> bool:
    """Return whether all the binary `words` lie in the row space of `generator`, modulo 2.

    Args:
        words: The words, uint8, of shape (words, length).
        generator: A generator matrix in row echelon form, uint8, of shape (dimension, length).
        pivots: The column of the first 1 in each of its rows, of shape (dimension,).
    """
    remainders = np.packbits(words, axis=1)
    rows = np.packbits(generator, axis=1)
    for pivot, row in zip(pivots, rows, strict=True):
        has_pivot_bit = remainders[:, pivot // 8] & (0x80 >> pivot % 8)
        remainders[np.flatnonzero(has_pivot_bit)] ^= row
    return not remainders.any()


@kernel
def _add_sparse_product(
    source: Array, target: Array, starts: Array, columns: Array, sign: np.uint8
) -> None:
    """Add sign·(u·A) to `target` for each block u of `source`, modulo 256, for a sparse binary A.

    Args:
        source: The blocks u, uint8, of shape (length, blocks). Its rows are read in rising order,
            so passing `target` here too performs forward substitution.
        target: Receives the sums; uint8, of the same shape.
        starts: The offset of each row of A in `columns`, of shape (length + 1,).
        columns: Row r of A has its ones at `columns[starts[r] : starts[r + 1]]`.
        sign: 1 to add, or 255 to subtract.
    """
    signed_row = np.empty(source.shape[1], np.uint8)
    for row in range(len(source)):
        for block in range(len(signed_row)):
            signed_row[block] = sign * source[row, block]
        for index in range(starts[row], starts[row + 1]):
            column = columns[index]
            for block in range(len(signed_row)):
                target[column, block] += signed_row[block]
