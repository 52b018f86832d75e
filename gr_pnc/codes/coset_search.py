"""Finds a word of low cost in a coset of a binary code, by ordered statistics decoding (OSD).

For a parity-check matrix H, a syndrome s and a cost for each bit, the search approximately solves:
minimise Σ cost[n]·d[n] over the binary words d with H·d = s (mod 2). Shaping uses it to lower the
transmit power. H may be any matrix with few rows, so that each column fits into one integer.
"""

import numpy as np

from gr_pnc.arrays import Array, Bits
from gr_pnc.kernels.decorators import kernel

MAX_CONSTRAINTS = 62
"""The largest number of rows of the parity-check matrix. A column must fit into an int64."""
_MAX_CANDIDATES = 160
"""The cheapest bits, among which every pair is tried. More would find cheaper words, but the work
grows with the square of this number."""
_PRICES_PER_COST = 4
"""A cost is a multiple of 1/4, so this factor makes it a whole number, called a price."""
_INFINITE_PRICE = 1 << 30

# A score packs three integers, so that `min` finds the lowest price and its two bit positions:
# (price << _PRICE_SHIFT) + (first << _INDEX_BITS) + second.
_INDEX_BITS = 16
_INDEX_MASK = (1 << _INDEX_BITS) - 1
_PRICE_SHIFT = 2 * _INDEX_BITS


@kernel
def _popcount(word: int) -> int:
    """Return the number of ones in a 64-bit integer, by adding bits in ever wider fields."""
    word -= (word >> 1) & 0x5555555555555555
    word = (word & 0x3333333333333333) + ((word >> 2) & 0x3333333333333333)
    return (((word + (word >> 4)) & 0x0F0F0F0F0F0F0F0F) * 0x0101010101010101) >> 56 & 127


@kernel
def _argsort_few_values(values: Array, order: Array) -> None:
    """Sort stably, with one pass for each distinct value, which is fast if there are few of them.

    Args:
        values: Integers from 0 to 2³⁰, of shape (n,).
        order: Receives the indices of `values` from the smallest value up; shape (n,).
    """
    count = 0
    previous = -1
    while count < len(order):
        smallest = _INFINITE_PRICE
        for value in values:
            smallest = min(smallest, value if value > previous else _INFINITE_PRICE)
        for i in range(len(values)):
            if values[i] == smallest:
                order[count] = i
                count += 1
        previous = smallest


@kernel
def cheapest_in_coset(check_columns: Array, syndromes: Array, costs: Array) -> Bits:
    """Find, for each block, a binary word d of low cost Σ costs·d with H·d = syndrome (mod 2).

    This is ordered statistics decoding of order 2. It starts from the cheapest value of each bit,
    and meets the checks by flipping *pivots*: the cheapest bits whose columns of H are independent.
    It then tries flipping up to two more bits, so that fewer pivots must be flipped.

    Args:
        check_columns: The columns of the parity-check matrix H, each packed into an int64, of shape
            (length,). H has full rank, and at most MAX_CONSTRAINTS rows.
        syndromes: The required value of H·d for each block, packed likewise, of shape (blocks,).
        costs: The cost of setting each bit to 1, in multiples of 1/4, of shape (length, blocks). A
            cost may be negative.

    Returns:
        The words d, uint8, of shape (length, blocks).
    """
    length, blocks = costs.shape
    result = np.empty((length, blocks), np.uint8)
    prices = np.empty(length, np.int64)
    order = np.empty(length, np.int64)
    # `reduced` holds H's columns in order of price, then a zero column that stands for "no bit",
    # and then the part of the syndrome that is still to be met.
    no_bit = length
    unmet = length + 1
    reduced = np.empty(length + 2, np.int64)
    sorted_prices = np.zeros(length + 1, np.int64)
    pivots = np.zeros(64, np.int64)  # The position of each check's pivot, in order of price.
    candidates = min(length, _MAX_CANDIDATES)
    all_checks = 0
    for column in check_columns:
        all_checks |= column
    for block in range(blocks):
        # 1. Give each bit its cheaper value, and sort the bits by the price of flipping them.
        reduced[no_bit] = 0
        reduced[unmet] = syndromes[block]
        for i in range(length):
            prices[i] = int(_PRICES_PER_COST * abs(costs[i, block]))
            result[i, block] = costs[i, block] < 0
            reduced[unmet] ^= check_columns[i] if costs[i, block] < 0 else 0
        _argsort_few_values(prices, order)
        for i in range(length):
            reduced[i] = check_columns[order[i]]
            sorted_prices[i] = prices[order[i]]

        # 2. Find the pivots by Gauss-Jordan elimination. The search below counts the same price
        # for each pivot: that of the bit halfway to the last pivot.
        checks_without_pivot = all_checks
        pivot_price = 1
        for i in range(length):
            available = reduced[i] & checks_without_pivot
            if available:
                check = available & -available  # This keeps the lowest bit that is set.
                other_checks = reduced[i] ^ check
                for j in range(length + 2):
                    reduced[j] ^= other_checks if reduced[j] & check else 0
                pivots[_popcount(check - 1)] = i
                checks_without_pivot ^= check
                pivot_price = max(1, sorted_prices[(i + 1) // 2])

        # 3. Score the flipping of no extra bit, of each candidate, and of each pair of candidates.
        best = _popcount(reduced[unmet]) * pivot_price << _PRICE_SHIFT
        best += (no_bit << _INDEX_BITS) + no_bit
        for first in range(candidates):
            rest = reduced[unmet] ^ reduced[first]
            first_score = (sorted_prices[first] << _PRICE_SHIFT) + (first << _INDEX_BITS)
            best = min(best, first_score + (_popcount(rest) * pivot_price << _PRICE_SHIFT) + no_bit)
            for second in range(first):
                price = _popcount(rest ^ reduced[second]) * pivot_price + sorted_prices[second]
                best = min(best, first_score + (price << _PRICE_SHIFT) + second)

        # 4. Flip the best extra bits, and then the pivots of the checks that are still not met.
        rest = reduced[unmet]
        for extra in (best >> _INDEX_BITS & _INDEX_MASK, best & _INDEX_MASK):
            if extra < no_bit:
                result[order[extra], block] ^= 1
                rest ^= reduced[extra]
        for row in range(MAX_CONSTRAINTS):
            result[order[pivots[row]], block] ^= rest >> row & 1
    return result
