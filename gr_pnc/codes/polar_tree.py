"""The order in which a polar decoder visits its tree."""

from collections.abc import Iterator

import numpy as np

from gr_pnc.arrays import Array

# The steps of a decoder. The last four settle a whole subtree at once.
LEFT, RIGHT, JOIN, FROZEN, FREE, REPEAT, PARITY = range(7)


def decoding_steps(used: Array, *, into_frozen: bool) -> Array:
    """The walk over the pruned tree of the code whose rows are `used`: (step, start, size) each.

    Only a list needs the LLRs of frozen subtrees: `into_frozen`.
    """

    def walk(start: int, size: int) -> Iterator[tuple[int, int, int]]:
        count = used[start : start + size].sum()
        if count in (0, size):
            yield FREE if count else FROZEN, start, size
        elif count == 1 and used[start + size - 1]:
            yield REPEAT, start, size
        elif count == size - 1 and not used[start]:
            yield PARITY, start, size
        else:
            half = size // 2
            if into_frozen or used[start : start + half].any():
                yield LEFT, start, size
            yield from walk(start, half)
            yield RIGHT, start, size
            yield from walk(start + half, half)
            yield JOIN, start, size

    return np.array(list(walk(0, len(used))), np.int64)
