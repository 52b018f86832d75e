"""The time interleaver, as an array of indices."""

import numpy as np

from gr_pnc.arrays import Array


def positions(table: Array) -> Array:
    """Return the resource element that each modulation symbol of a payload is sent on.

    `table` holds integers, of shape (runs, 4). Each row describes one run of consecutive resource
    elements: its first index, its size, its stride (a step that is coprime to the size), and the
    stride's inverse modulo the size, which is not used here. The run's symbol n goes to first + (n
    · stride mod size). The result holds integer indices, of shape (the sum of the sizes,).
    """
    slots = [first + np.arange(size) * stride % size for first, size, stride, _ in table]
    return np.concatenate(slots)


def interleave(symbols: Array, table: Array) -> Array:
    """Put a 1-D payload into the order of transmission that an interleaver table gives.

    `table` holds integers, of shape (runs, 4). Each row describes one run of consecutive resource
    elements: its first index, its size, its stride (a step that is coprime to the size), and the
    stride's inverse modulo the size, which is not used here. The run's modulation symbol n goes to
    first + (n · stride mod size). The result has the shape of `symbols`.
    """
    interleaved = np.empty_like(symbols)
    interleaved[positions(table)] = symbols
    return interleaved


def deinterleave(received: Array, table: Array) -> Array:
    """Restore the original order of a 1-D payload that was interleaved with this table.

    `table` holds integers, of shape (runs, 4). Each row describes one run of consecutive resource
    elements: its first index, its size, its stride (a step that is coprime to the size), and the
    stride's inverse modulo the size, which is not used here. For n below a run's size, output first
    + n is the input at first + (n · stride mod size). The result has the shape (the sum of the
    sizes,).
    """
    return np.asarray(received[positions(table)])
