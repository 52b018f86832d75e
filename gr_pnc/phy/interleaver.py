"""Interleaving a slot's cells in time, so that a short hit takes a little of every block."""

import math
from collections.abc import Iterable

import numpy as np

from gr_pnc.arrays import Array

_GOLDEN = (5**0.5 - 1) / 2


def interleaving(slots: Iterable[tuple[int, bool]]) -> Array | None:
    """The place on the air of each symbol, or None if all keep theirs.

    Each slot is its number of cells, and whether to spread them.

    >>> interleaving([(2, False), (8, True)]).tolist()
    [0, 1, 2, 7, 4, 9, 6, 3, 8, 5]
    """
    places, first, any_spread = [], 0, False
    for cells, spread in slots:
        stride = 1
        if spread and cells:
            stride, any_spread = round(_GOLDEN * cells), True
            while math.gcd(stride, cells) != 1:
                stride += 1
        places.append(first + np.arange(cells) * stride % max(cells, 1))
        first += cells
    return np.concatenate(places) if any_spread else None
