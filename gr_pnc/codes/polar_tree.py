"""The schedule of a fast successive-cancellation polar decoder: the order of its steps.

The decoder walks a binary tree, depth first. A node covers `size` rows of u from `start` on, and
has `size` log-likelihood ratios (LLRs). With a and b the first and second half of those LLRs, an
inner node takes three steps:

- LEFT gives the left child the LLRs f(a, b) = sign(a)·sign(b)·min(|a|, |b|).
- RIGHT gives the right child g(a, b) = b + (−1)^x·a, where x is the left child's codeword.
- COMBINE makes the node's codeword (x ⊕ y, y), where y is the right child's codeword.

Four kinds of node are decoded in one step, without visiting their children:

- RATE_0 has only frozen rows, so its codeword is all zeros.
- RATE_1 has no frozen row, so its codeword is the hard decisions.
- REPETITION uses only its last row, so its codeword is all zeros or all ones.
- SINGLE_PARITY freezes only its first row, so its codeword is any word of even parity.
"""

from collections.abc import Iterator

import numpy as np

from gr_pnc.arrays import Array

LEFT, RIGHT, COMBINE, RATE_0, RATE_1, REPETITION, SINGLE_PARITY = range(7)


def decoding_steps(is_information: Array, *, rate_0_llrs: bool) -> Array:
    """Return the schedule of a fast successive-cancellation decoder for one polar code.

    Args:
        is_information: True for each row that carries an information bit, and False for each
            frozen row; shape (length,).
        rate_0_llrs: Whether to compute the LLRs of a left child whose rows are all frozen. Only a
            list decoder needs them, for its path metrics.

    Returns:
        The steps, int64, of shape (steps, 3). Each is (operation, the node's first row, its size).
    """

    def visit(start: int, size: int) -> Iterator[tuple[int, int, int]]:
        """Yield the polar decoder's steps (operation, start, size) for `size` rows from `start`."""
        information_bits = is_information[start : start + size].sum()
        if information_bits == 0:
            yield RATE_0, start, size
        elif information_bits == size:
            yield RATE_1, start, size
        elif information_bits == 1 and is_information[start + size - 1]:
            yield REPETITION, start, size
        elif information_bits == size - 1 and not is_information[start]:
            yield SINGLE_PARITY, start, size
        else:
            half = size // 2
            if rate_0_llrs or is_information[start : start + half].any():
                yield LEFT, start, size
            yield from visit(start, half)
            yield RIGHT, start, size
            yield from visit(start + half, half)
            yield COMBINE, start, size

    return np.array(list(visit(0, len(is_information))), np.int64)
