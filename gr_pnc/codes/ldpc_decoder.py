"""LDPC decoding: layered min-sum, and then ordered statistics decoding (OSD) where that fails.

OSD makes every result a codeword near the input, even when the input is far from all codewords.
The lattice's corrections need this, because they use the decoder as a quantiser.

The parity-check matrix is in compressed sparse row form: check c is the sum of the bits
`members[starts[c] : starts[c + 1]]`. Each entry of `members` is an edge of the Tanner graph.
"""

import numpy as np

from gr_pnc.arrays import Array, Bits
from gr_pnc.codes.gf2 import eliminate_packed, packed_bit
from gr_pnc.kernels.decorators import kernel

_MAX_ITERATIONS = 24
"""The min-sum iterations before OSD takes over. More would decode a few more blocks, but would
spend longer on each block that does not converge."""
_MAX_MESSAGE = 1 << 24
"""The limit on a message's magnitude, in integer LLR steps, so that messages cannot overflow."""
_NORMALISATION_16THS = 13
"""The factor on each message, in sixteenths. The minimum overstates how reliable the other bits
are. A larger factor makes the decoder overconfident, and a smaller one makes it converge slowly."""
_INDEX_BITS = 16
"""The low bits of a sort key, which hold a bit's position in the codeword."""
_SHELL_GAPS = (301, 132, 57, 23, 10, 4, 1)


def decode_ldpc(llr: Array, starts: Array, members: Array) -> Bits:
    """Decode an LDPC code by layered min-sum, and then by ordered statistics if that fails.

    Args:
        llr: Log-likelihood ratios, int32, of shape (blocks, length). Positive means 0.
        starts: The offset of each parity check in `members`, of shape (checks + 1,).
        members: Check c is the sum of the bits `members[starts[c] : starts[c + 1]]`.

    Returns:
        A codeword for each block, uint8, of shape (blocks, length).
    """
    words = np.empty(llr.shape, np.uint8)
    _decode(llr, starts, members, words)
    return words


@kernel
def _decode(llr: Array, starts: Array, members: Array, words: Bits) -> None:
    """Run min-sum iterations on each LDPC block until its checks hold, or else ordered statistics.

    Args:
        llr: Log-likelihood ratios (LLRs), int32, of shape (blocks, length). Positive means 0.
        starts: The offset of each parity check in `members`, of shape (checks + 1,).
        members: Check c is the sum of the bits `members[starts[c] : starts[c + 1]]`.
        words: Receives the codewords, uint8, of shape (blocks, length).
    """
    length = llr.shape[1]
    posteriors = np.empty(length, np.int64)
    # Posterior LLRs that do not converge oscillate. Their sum over the iterations then ranks the
    # bits better than their last values do.
    accumulated = np.empty(length, np.int64)
    messages = np.empty(len(members), np.int64)
    for block in range(len(llr)):
        for bit in range(length):
            posteriors[bit] = llr[block, bit]
            accumulated[bit] = llr[block, bit]
        messages[:] = 0
        converged = _checks_hold(posteriors, starts, members)
        for _ in range(_MAX_ITERATIONS):
            if converged:
                break
            _min_sum_iteration(posteriors, messages, starts, members)
            for bit in range(length):
                accumulated[bit] += posteriors[bit]
            converged = _checks_hold(posteriors, starts, members)
        if converged:
            for bit in range(length):
                words[block, bit] = posteriors[bit] < 0
        else:
            _ordered_statistics(llr[block], accumulated, starts, members, words[block])


@kernel
def _checks_hold(llr: Array, starts: Array, members: Array) -> bool:
    """Return whether the hard decisions on one block meet all parity checks of an LDPC code.

    Args:
        llr: Integer log-likelihood ratios, of shape (length,). Negative means 1.
        starts: The offset of each parity check in `members`, of shape (checks + 1,).
        members: Check c is the sum of the bits `members[starts[c] : starts[c + 1]]`.
    """
    for check in range(len(starts) - 1):
        signs = 0  # The sign bit of the XOR of the LLRs is the parity of the hard decisions.
        for edge in range(starts[check], starts[check + 1]):
            signs ^= llr[members[edge]]
        if signs < 0:
            return False
    return True


@kernel
def _min_sum_iteration(posteriors: Array, messages: Array, starts: Array, members: Array) -> None:
    """Run one iteration of layered, normalised min-sum decoding on one LDPC block, in place.

    Each check in turn sends each of its bits the message (13/16)·Π sign(q)·min |q|. Here q runs
    over the check's other bits, and is a bit's posterior LLR minus this check's last message to it.

    Args:
        posteriors: The bits' posterior log-likelihood ratios (LLRs), int64, of shape (length,).
            They are updated after each check.
        messages: The check-to-bit messages, int64, one for each entry of `members`. They are
            updated.
        starts: The offset of each parity check in `members`, of shape (checks + 1,).
        members: Check c is the sum of the bits `members[starts[c] : starts[c + 1]]`.
    """
    for check in range(len(starts) - 1):
        smallest = _MAX_MESSAGE
        second_smallest = _MAX_MESSAGE
        signs = 0
        for edge in range(starts[check], starts[check + 1]):
            extrinsic = posteriors[members[edge]] - messages[edge]
            messages[edge] = extrinsic  # It is kept here for the second loop.
            signs ^= extrinsic
            second_smallest = min(second_smallest, max(smallest, abs(extrinsic)))
            smallest = min(smallest, abs(extrinsic))
        for edge in range(starts[check], starts[check + 1]):
            extrinsic = messages[edge]
            magnitude = second_smallest if abs(extrinsic) == smallest else smallest
            magnitude = magnitude * _NORMALISATION_16THS >> 4
            messages[edge] = -magnitude if signs ^ extrinsic < 0 else magnitude
            posteriors[members[edge]] = extrinsic + messages[edge]


@kernel
def _ordered_statistics(
    llr: Array, posteriors: Array, starts: Array, members: Array, word: Bits
) -> None:
    """Find a codeword near one block, by ordered statistics decoding (OSD) of order 1.

    The hard decisions on the most reliable bits are kept, and the parity checks are solved for the
    others. Then one of the kept bits is flipped, if that lowers the metric Σ word·llr.

    Args:
        llr: The channel's integer log-likelihood ratios (LLRs), of shape (length,). Positive
            means 0.
        posteriors: Integer LLRs from the iterative decoder, of shape (length,). They give the hard
            decisions and their reliabilities.
        starts: The offset of each parity check in `members`, of shape (checks + 1,).
        members: Check c is the sum of the bits `members[starts[c] : starts[c + 1]]`.
        word: Receives the codeword, uint8, of shape (length,).
    """
    length = len(llr)
    checks = len(starts) - 1

    # 1. Sort the bits from the least reliable up. The position in the low bits of each key breaks
    # ties, so that any sorting algorithm gives the same order.
    order = np.empty(length, np.int64)
    for bit in range(length):
        order[bit] = abs(posteriors[bit]) << _INDEX_BITS | bit
    _shell_sort(order)
    column_of = np.empty(length, np.int64)
    flip_cost = np.empty(length, np.int64)
    for column in range(length):
        bit = order[column] & ((1 << _INDEX_BITS) - 1)
        order[column] = bit
        column_of[bit] = column
        word[bit] = posteriors[bit] < 0
        flip_cost[column] = -llr[bit] if word[bit] else llr[bit]

    # 2. Reduce the parity-check matrix, packed 64 columns to a word, with its columns in that
    # order. The syndrome of the hard decisions is one more column.
    rows = np.zeros((checks, length // 64 + 1), np.int64)
    for check in range(checks):
        for edge in range(starts[check], starts[check + 1]):
            bit = members[edge]
            rows[check, column_of[bit] >> 6] ^= 1 << (column_of[bit] & 63)
            rows[check, length >> 6] ^= np.int64(word[bit]) << (length & 63)
    pivots = eliminate_packed(rows, length)

    # 3. Flip the pivot bit of each check that fails, which gives a codeword. For each other bit,
    # find the cost of flipping it together with the pivots that depend on it.
    extra_cost = flip_cost.copy()
    for row in range(len(pivots)):
        cost = flip_cost[pivots[row]]
        if packed_bit(rows, row, length):
            word[order[pivots[row]]] ^= 1
            cost = -cost
        for column in range(pivots[row] + 1, length):
            extra_cost[column] += cost * packed_bit(rows, row, column)
        extra_cost[pivots[row]] = 0

    # 4. Make the best of those flips, if it lowers the metric.
    best = 0
    for column in range(length):
        if extra_cost[column] < extra_cost[best]:
            best = column
    if extra_cost[best] < 0:
        word[order[best]] ^= 1
        for row in range(len(pivots)):
            word[order[pivots[row]]] ^= packed_bit(rows, row, best)


@kernel
def _shell_sort(keys: Array) -> None:
    """Sort a one-dimensional array in place, by Shell sort. Numba's own sort compiles slowly."""
    for gap in _SHELL_GAPS:
        for index in range(gap, len(keys)):
            key = keys[index]
            hole = index
            while hole >= gap and keys[hole - gap] > key:
                keys[hole] = keys[hole - gap]
                hole -= gap
            keys[hole] = key
