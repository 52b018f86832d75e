"""A time interleaver, so that a short interference burst corrupts only a little of each code block.

A payload consists of *slots*, which are consecutive runs of data resource elements. Each slot is
permuted by itself: its modulation symbol n goes to its resource element

    n · stride mod size.

The stride is coprime to the slot's size, and close to size / golden ratio. That spreads any run of
consecutive symbols evenly over the slot.
"""

import math
from collections.abc import Iterable

import numpy as np

from gr_pnc.arrays import Array, Samples
from gr_pnc.kernels.decorators import inlined, kernel

_INVERSE_GOLDEN_RATIO = (5**0.5 - 1) / 2

# The columns of an interleaver table.
_FIRST = 0
_SIZE = 1
_STRIDE = 2
_INVERSE_STRIDE = 3

_PARALLEL_RUNS = 32
"""The number of runs of the output that are filled together. It affects only the speed.

More runs use more of each cache line that is read. Fewer need less cache for the output.
"""
_CHUNK_SIZE = 32
"""The number of elements written to one run before the next. It affects only the speed.

A larger chunk has less loop overhead. A smaller one keeps fewer input cache lines in use.
"""
_unsigned = np.uint64  # With an unsigned index, Numba leaves out its check for a negative one.


def interleaving(slots: Iterable[tuple[int, bool]]) -> Array | None:
    """Build the interleaver table for a payload that consists of consecutive slots.

    A slot is a run of consecutive data resource elements that is permuted by itself. Within a slot,
    modulation symbol n goes to resource element n · stride mod size. The stride is the first
    integer from round(0.618 · size) on that is coprime to the size, or 1 for a slot that is not
    interleaved.

    >>> table = interleaving([(2, False), (8, True)])
    >>> deinterleave(np.arange(10, dtype=np.complex64), table).real.tolist()
    [0.0, 1.0, 2.0, 7.0, 4.0, 9.0, 6.0, 3.0, 8.0, 5.0]

    Args:
        slots: For each slot, its size in resource elements, and whether to interleave it.

    Returns:
        An int64 array of shape (slots that are not empty, 4), or None if no slot is interleaved.
        A row holds the slot's first resource element, its size, its stride, and the inverse of the
        stride modulo the size.
    """
    rows = []
    first = 0
    any_interleaved = False
    for size, is_interleaved in slots:
        if not size:
            continue
        stride = 1
        if is_interleaved:
            any_interleaved = True
            stride = round(_INVERSE_GOLDEN_RATIO * size)
            while math.gcd(stride, size) != 1:
                stride += 1
        rows.append((first, size, stride, pow(stride, -1, size)))
        first += size
    return np.array(rows, np.int64) if any_interleaved else None


def interleave(symbols: Samples, table: Array, first: int) -> Samples:
    """Interleave modulation symbols: within each slot, symbol n goes to n · stride mod size.

    A slot is a run of consecutive data resource elements that is permuted by itself. A plain NumPy
    version is `phy.reference.interleaver.interleave`.

    Args:
        symbols: The symbols of one or more whole, consecutive slots, complex64, 1-D.
        table: One row for each slot, int64, of shape (slots, 4): the slot's first resource element
            in the payload, its size, its stride, and the stride's inverse modulo the size.
        first: The payload's resource element at which the first of these slots begins.

    Returns:
        The symbols in the order of transmission, complex64, of the same shape.

    Raises:
        ValueError: If `symbols` does not consist of whole slots.
    """
    return _permute_slots(symbols, table, first, _INVERSE_STRIDE)


def deinterleave(received: Samples, table: Array) -> Samples:
    """Undo the interleaver: within each slot, output n is the input at n · stride mod size.

    A slot is a run of consecutive data resource elements that is permuted by itself. A plain NumPy
    version is `phy.reference.interleaver.deinterleave`.

    Args:
        received: One value for each data resource element of a payload, in the order of
            transmission, complex64, 1-D. Missing values count as zero, and extra ones are ignored.
        table: One row for each slot, int64, of shape (slots, 4): the slot's first resource element
            in the payload, its size, its stride, and the stride's inverse modulo the size.

    Returns:
        The values in their original order, complex64, of shape (the sum of the slots' sizes,).
    """
    count = table.item(-1, _FIRST) + table.item(-1, _SIZE)  # The end of the last slot.
    if len(received) < count:
        received = np.pad(received, (0, count - len(received)))
    return _permute_slots(received[:count], table, 0, _STRIDE)


@kernel
def _permute_slots(elements: Samples, table: Array, origin: int, stride_column: int) -> Samples:
    """Permute each slot (a run of elements) by itself: output[n] = input[n · stride mod size].

    Plain NumPy versions are `interleave` and `deinterleave` in `phy.reference.interleaver`.

    Args:
        elements: The values of one or more whole, consecutive slots, complex64, 1-D.
        table: One row for each slot, int64, of shape (slots, 4): the slot's first resource element
            in the payload, its size, its stride, and the stride's inverse modulo the size.
        origin: The position of `elements[0]` in the payload, in resource elements.
        stride_column: The table's column to use as the stride: 2 deinterleaves and 3 interleaves.

    Returns:
        The permuted values, complex64, of the same shape as `elements`.

    Raises:
        ValueError: If `elements` does not consist of whole slots.
    """
    source = elements.view(np.uint64)  # Each complex64 is copied as one 64-bit word.
    target = np.empty(len(elements), np.uint64)
    inverse_column = _STRIDE + _INVERSE_STRIDE - stride_column  # The other one of 2 and 3.
    done = 0
    for row in table:
        if row[_FIRST] == origin + done and row[_SIZE] <= len(elements) - done:
            slot = slice(done, done + row[_SIZE])
            _gather_strided(source[slot], target[slot], row[stride_column], row[inverse_column])
            done += row[_SIZE]
    if done < len(elements):
        raise ValueError("the symbols do not fit the burst")
    return target.view(np.complex64)


@inlined
def _gather_strided(source: Array, target: Array, stride: int, inverse: int) -> None:
    """Set target[n] = source[n · stride mod size], in an order that makes good use of the cache.

    In the order of n, each cache line of `source` would be fetched for a single element. The next
    element of that line is needed at n + inverse. So several runs of `target`, which start at the
    multiples of `inverse`, are filled together.

    Args:
        source: The input, of shape (size,).
        target: The output, of the same type and shape.
        stride: An integer that is coprime to the size.
        inverse: The inverse of `stride` modulo the size.
    """
    # 1. Each run ends where the next one starts, or at the end of the target.
    size = len(target)
    offsets = np.empty(_CHUNK_SIZE, np.int64)
    starts = np.arange(min(_PARALLEL_RUNS, size)) * inverse % size
    lengths = size - starts
    for run in range(len(starts)):
        for other in starts:
            if other > starts[run]:
                lengths[run] = min(lengths[run], other - starts[run])
    max_length = 0
    for length in lengths:
        max_length = max(max_length, length)

    # 2. Element i of run r is source[(i · stride + r) mod size]. Fill the runs chunk by chunk.
    offset = 0
    for done in range(0, max_length, _CHUNK_SIZE):
        for n in range(_CHUNK_SIZE):
            offsets[n] = offset
            offset = offset + stride - (size if offset + stride >= size else 0)
        for run in range(len(starts)):
            first = starts[run] + done
            for n in range(min(_CHUNK_SIZE, lengths[run] - done)):
                index = _unsigned(offsets[n] + run)
                # An unsigned difference wraps round, so this minimum is index mod size.
                target[_unsigned(first + n)] = source[min(index, index - _unsigned(size))]
