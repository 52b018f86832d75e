"""LDPC decoding: layered min-sum, then ordered statistics for the blocks that it leaves open.

The second stage makes every answer a codeword near the input, even when the input is far from all
of them. The corrections need that, since they use the decoder as a quantiser.
"""

import numpy as np

from gr_pnc.arrays import Array, Bits
from gr_pnc.kernels.decorators import kernel

_ITERATIONS = 24
_LARGEST_MESSAGE = 1 << 24


def decode_ldpc(llr: Array, starts: Array, members: Array) -> Bits:
    """Codewords for integer LLRs (blocks, N). Check c holds members[starts[c]:starts[c + 1]]."""
    words = np.empty(llr.shape, np.uint8)
    _decode(llr, starts, members, words)
    return words


def row_reduce(matrix: Bits) -> tuple[Bits, Array]:
    """The non-zero rows of the reduced row echelon form mod 2, and their pivot columns."""
    rows, columns = matrix.shape
    padded = np.zeros((rows, 64 * (columns // 64 + 1)), np.uint8)
    padded[:, :columns] = matrix
    packed = np.packbits(padded, axis=1, bitorder="little").view("<i8").astype(np.int64)
    pivots = _eliminate(packed, columns)
    reduced = packed[: len(pivots)].astype("<i8").view(np.uint8)
    return np.unpackbits(reduced, axis=1, count=columns, bitorder="little"), pivots


@kernel
def _eliminate(rows: Array, columns: int) -> Array:
    """Gauss-Jordan in place on rows packed 64 bits to a word; gives the pivot columns."""
    pivots = np.empty(len(rows), np.int64)
    rank = 0
    for column in range(columns):
        word, shift = column >> 6, column & 63
        found = rank
        while found < len(rows) and not (rows[found, word] >> shift) & 1:
            found += 1
        if found == len(rows):
            continue
        for w in range(word, rows.shape[1]):
            rows[rank, w], rows[found, w] = rows[found, w], rows[rank, w]
        for row in range(len(rows)):
            if row != rank and (rows[row, word] >> shift) & 1:
                for w in range(word, rows.shape[1]):
                    rows[row, w] ^= rows[rank, w]
        pivots[rank] = column
        rank += 1
    return pivots[:rank]


@kernel
def _satisfied(beliefs: Array, starts: Array, members: Array) -> bool:
    for check in range(len(starts) - 1):
        signs = 0
        for edge in range(starts[check], starts[check + 1]):
            signs ^= beliefs[members[edge]]
        if signs < 0:
            return False
    return True


@kernel
def _pass_messages(beliefs: Array, messages: Array, starts: Array, members: Array) -> None:
    for check in range(len(starts) - 1):
        least, second, signs = _LARGEST_MESSAGE, _LARGEST_MESSAGE, 0
        for edge in range(starts[check], starts[check + 1]):
            extrinsic = beliefs[members[edge]] - messages[edge]
            messages[edge] = extrinsic
            signs ^= extrinsic
            second = min(second, max(least, abs(extrinsic)))
            least = min(least, abs(extrinsic))
        for edge in range(starts[check], starts[check + 1]):
            extrinsic = messages[edge]
            size = second if abs(extrinsic) == least else least
            size = size * 13 >> 4  # a minimum overstates what the other bits know
            messages[edge] = -size if signs ^ extrinsic < 0 else size
            beliefs[members[edge]] = extrinsic + messages[edge]


@kernel
def _reprocess(llr: Array, beliefs: Array, starts: Array, members: Array, word: Bits) -> None:
    """Ordered statistics of order 1: trust the surest bits, bar one, and solve for the others."""
    length, checks = len(llr), len(starts) - 1
    # The position in the low bits settles ties, so that any sort gives the same order.
    order = np.empty(length, np.int64)
    for bit in range(length):
        order[bit] = abs(beliefs[bit]) << 16 | bit
    _shell_sort(order)
    place = np.empty(length, np.int64)
    flip_cost = np.empty(length, np.int64)
    for column in range(length):
        bit = order[column] = order[column] & 0xFFFF
        place[bit] = column
        word[bit] = beliefs[bit] < 0
        flip_cost[column] = -llr[bit] if word[bit] else llr[bit]
    # The syndrome rides along as one more column.
    rows = np.zeros((checks, length // 64 + 1), np.int64)
    for check in range(checks):
        for edge in range(starts[check], starts[check + 1]):
            bit = members[edge]
            rows[check, place[bit] >> 6] ^= 1 << (place[bit] & 63)
            rows[check, length >> 6] ^= np.int64(word[bit]) << (length & 63)
    pivots = _eliminate(rows, length)
    extra_cost = flip_cost.copy()
    for row in range(len(pivots)):
        cost = flip_cost[pivots[row]]
        if (rows[row, length >> 6] >> (length & 63)) & 1:
            word[order[pivots[row]]] ^= 1
            cost = -cost
        for column in range(pivots[row] + 1, length):
            extra_cost[column] += cost * ((rows[row, column >> 6] >> (column & 63)) & 1)
        extra_cost[pivots[row]] = 0
    best = 0
    for column in range(length):
        if extra_cost[column] < extra_cost[best]:
            best = column
    if extra_cost[best] < 0:
        word[order[best]] ^= 1
        for row in range(len(pivots)):
            word[order[pivots[row]]] ^= (rows[row, best >> 6] >> (best & 63)) & 1


@kernel
def _shell_sort(keys: Array) -> None:
    """Numba's own sort would take seconds to compile."""
    for gap in (301, 132, 57, 23, 10, 4, 1):
        for index in range(gap, len(keys)):
            key, hole = keys[index], index
            while hole >= gap and keys[hole - gap] > key:
                keys[hole] = keys[hole - gap]
                hole -= gap
            keys[hole] = key


@kernel
def _decode(llr: Array, starts: Array, members: Array, words: Bits) -> None:
    length = llr.shape[1]
    beliefs = np.empty(length, np.int64)
    # Beliefs that do not settle swing about; their sum ranks the bits better than the last ones.
    summed = np.empty(length, np.int64)
    messages = np.empty(len(members), np.int64)
    for block in range(len(llr)):
        for bit in range(length):
            beliefs[bit] = summed[bit] = llr[block, bit]
        messages[:] = 0
        solved = _satisfied(beliefs, starts, members)
        for _ in range(_ITERATIONS):
            if solved:
                break
            _pass_messages(beliefs, messages, starts, members)
            for bit in range(length):
                summed[bit] += beliefs[bit]
            solved = _satisfied(beliefs, starts, members)
        if solved:
            for bit in range(length):
                words[block, bit] = beliefs[bit] < 0
        else:
            _reprocess(llr[block], summed, starts, members, words[block])
