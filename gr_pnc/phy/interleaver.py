"""Interleaving a slot's cells in time, so that a short hit takes a little of every block.

Symbol n of a slot goes to the cell n·stride, modulo the slot's cells.
"""

import math
from collections.abc import Iterable

import numpy as np

from gr_pnc.arrays import Array, Samples
from gr_pnc.kernels.decorators import inlined, kernel

_GOLDEN = (5**0.5 - 1) / 2
_RUNS = _STRETCH = 32
_U = np.uint64  # an unsigned index needs no check for a negative one


def interleaving(slots: Iterable[tuple[int, bool]]) -> Array | None:
    """A row for each slot: its first cell, its cells, its stride and the stride's inverse.

    Each slot is given as its number of cells, and whether to spread them. None if none is spread.

    >>> order = interleaving([(2, False), (8, True)])
    >>> deinterleave(np.arange(10, dtype=np.complex64), order).real.tolist()
    [0.0, 1.0, 2.0, 7.0, 4.0, 9.0, 6.0, 3.0, 8.0, 5.0]
    """
    rows, first, any_spread = [], 0, False
    for cells, spread in slots:
        stride = 1
        if spread and cells:
            stride, any_spread = round(_GOLDEN * cells), True
            while math.gcd(stride, cells) != 1:
                stride += 1
        rows += [(first, cells, stride, pow(stride, -1, cells))] if cells else []
        first += cells
    return np.array(rows, np.int64) if any_spread else None


@inlined
def _stride_through(source: Array, target: Array, stride: int, inverse: int) -> None:
    """target[n] = source[n·stride], modulo their length.

    In that order, each cache line would be fetched for one cell. But the next cell of the line is
    wanted at n + inverse, so several runs of the target are filled in step.
    """
    cells, places = len(target), np.empty(_STRETCH, np.int64)
    starts = np.arange(min(_RUNS, cells)) * inverse % cells
    lengths = cells - starts
    for run in range(len(starts)):
        for other in starts:
            if other > starts[run]:
                lengths[run] = min(lengths[run], other - starts[run])
    place, longest = 0, 0
    for length in lengths:
        longest = max(longest, length)
    for done in range(0, longest, _STRETCH):
        for n in range(_STRETCH):
            places[n], place = place, place + stride - (cells if place + stride >= cells else 0)
        for run in range(len(starts)):
            first = starts[run] + done
            for n in range(min(_STRETCH, lengths[run] - done)):
                at = _U(places[n] + run)
                target[_U(first + n)] = source[min(at, at - _U(cells))]


@kernel
def _permuted(cells: Samples, order: Array, origin: int, column: int) -> Samples:
    """Of the slots that lie within `cells`, which begin at `origin`. `column` has the stride."""
    source, target, done = cells.view(np.uint64), np.empty(len(cells), np.uint64), 0
    for row in order:
        if row[0] == origin + done and row[1] <= len(cells) - done:
            slot = slice(done, done + row[1])
            _stride_through(source[slot], target[slot], row[column], row[5 - column])
            done += row[1]
    if done < len(cells):
        raise ValueError("the symbols do not fit the burst")
    return target.view(np.complex64)


def interleave(symbols: Samples, order: Array, first: int) -> Samples:
    """`symbols` begin at the cell `first`, and are whole slots."""
    return _permuted(symbols, order, first, 3)


def deinterleave(on_air: Samples, order: Array) -> Samples:
    """A cell beyond the end of `on_air` reads as zero."""
    count = order.item(-1, 0) + order.item(-1, 1)
    if len(on_air) < count:
        on_air = np.pad(on_air, (0, count - len(on_air)))
    return _permuted(on_air[:count], order, 0, 2)
