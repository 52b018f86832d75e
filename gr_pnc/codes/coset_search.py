"""A cheap word in a coset of any binary code with few constraints, by ordered statistics."""

import numpy as np

from gr_pnc.arrays import Array, Bits
from gr_pnc.kernels.decorators import kernel

MAX_CONSTRAINTS = 62
_CANDIDATES = 160  # the cheapest bits, among which every pair is tried


@kernel
def _ones(word: int) -> int:
    word -= (word >> 1) & 0x5555555555555555
    word = (word & 0x3333333333333333) + ((word >> 2) & 0x3333333333333333)
    return (((word + (word >> 4)) & 0x0F0F0F0F0F0F0F0F) * 0x0101010101010101) >> 56 & 127


@kernel
def _rank(prices: Array, order: Array) -> None:
    """Put in `order` the indices of `prices`, which take few values, from the least up."""
    count, below = 0, -1
    while count < len(order):
        least = 1 << 30
        for price in prices:
            least = min(least, price if price > below else 1 << 30)
        for i in range(len(prices)):
            if prices[i] == least:
                order[count] = i
                count += 1
        below = least


@kernel
def cheapest_in_coset(effects: Array, syndromes: Array, costs: Array) -> Bits:
    """For each block, bits d of small Σ costs·d whose `effects` XOR to that block's syndrome.

    `effects` (length,) are the columns of a parity-check matrix of full rank, and `syndromes`
    (blocks,) its results, both as int64. `costs` is (length, blocks), in multiples of 1/4.
    The constraints are solved for the cheapest bits that can meet them; then up to two more
    bits are tried, to need fewer of those.
    """
    length, blocks = costs.shape
    result = np.empty((length, blocks), np.uint8)
    prices, order = np.empty(length, np.int64), np.empty(length, np.int64)
    # In order of price; then "no bit"; then what is left to meet.
    reduced, ranked = np.empty(length + 2, np.int64), np.zeros(length + 1, np.int64)
    pivots = np.zeros(64, np.int64)
    tried = min(length, _CANDIDATES)
    everything = 0
    for effect in effects:
        everything |= effect
    for block in range(blocks):
        reduced[length], reduced[length + 1] = 0, syndromes[block]
        for i in range(length):
            prices[i] = int(4 * abs(costs[i, block]))
            result[i, block] = costs[i, block] < 0
            reduced[length + 1] ^= effects[i] if costs[i, block] < 0 else 0
        _rank(prices, order)
        for i in range(length):
            reduced[i], ranked[i] = effects[order[i]], prices[order[i]]
        unsolved, pivot_price = everything, 1
        for i in range(length):
            fresh = reduced[i] & unsolved
            if fresh:
                bit = fresh & -fresh
                others = reduced[i] ^ bit
                for j in range(length + 2):
                    reduced[j] ^= others if reduced[j] & bit else 0
                pivots[_ones(bit - 1)] = i
                unsolved ^= bit
                pivot_price = max(1, ranked[(i + 1) // 2])
        # A score is a price, above the two bits' places.
        best = (_ones(reduced[length + 1]) * pivot_price << 32) + (length << 16) + length
        for first in range(tried):
            rest = reduced[length + 1] ^ reduced[first]
            base = (ranked[first] << 32) + (first << 16)
            best = min(best, base + (_ones(rest) * pivot_price << 32) + length)
            for second in range(first):
                price = _ones(rest ^ reduced[second]) * pivot_price + ranked[second]
                best = min(best, base + (price << 32) + second)
        rest = reduced[length + 1]
        for extra in (best >> 16 & 0xFFFF, best & 0xFFFF):
            if extra < length:
                result[order[extra], block] ^= 1
                rest ^= reduced[extra]
        for place in range(MAX_CONSTRAINTS):
            result[order[pivots[place]], block] ^= rest >> place & 1
    return result
