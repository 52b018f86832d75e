"""Interleaving a slot's cells in time, so that a short hit takes a little of every block."""

import math
from collections.abc import Iterable

import numpy as np

from gr_pnc.arrays import Array, Samples, kernel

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
    return np.concatenate(places).astype(np.uint32) if any_spread else None


@kernel
def interleave(symbols: Samples, order: Array, first: int) -> Samples:
    """`symbols` begin at the cell `first`, and are whole slots."""
    on_air, places = np.zeros(len(symbols), np.uint64), order[first : first + len(symbols)]
    words = symbols.view(np.uint64)
    if len(places) < len(symbols):
        raise ValueError("the symbols do not fit the burst")
    for n in range(len(words)):
        place = np.uint64(places[n] - first)
        if place < np.uint64(len(on_air)):
            on_air[place] = words[n]
    return on_air.view(np.complex64)


@kernel
def deinterleave(on_air: Samples, order: Array) -> Samples:
    """A cell beyond the end of `on_air` reads as zero."""
    symbols, words = np.empty(len(order), np.uint64), on_air.view(np.uint64)
    for n in range(len(order)):
        symbols[n] = words[order[n]] if order[n] < len(words) else np.uint64(0)
    return symbols.view(np.complex64)
