"""List decoding of polar codes: min-sum, with whole subtrees settled at once.

A column is one path of one block. Paths are never copied when they fork. Instead each subtree
reports which column every survivor came from, and its parent reads through that map.
"""

import numpy as np

from gr_pnc.arrays import Array, Bits
from gr_pnc.codes.polar_tree import FROZEN, JOIN, LEFT, PARITY, REPEAT, RIGHT
from gr_pnc.kernels.decorators import kernel

_MAX_FORKS = 24  # in one subtree
_TAKEN = np.float32(1e30)


@kernel
def _fork(costs: Array, prices: Array, origin: Array, flips: Array, flip: int, paths: int) -> bool:
    """Each path may also take `flip`, at a price; keep each block's cheapest. True if any did."""
    changed = False
    for first in range(0, len(costs), paths):
        cost, price = costs[first:], prices[first:]
        for path in range(paths):
            price[path] += cost[path]
        while True:
            best = worst = 0
            least, most = price[0], cost[0]
            for path in range(1, paths):
                best = path if price[path] < least else best
                worst = path if cost[path] > most else worst
                least, most = min(least, price[path]), max(most, cost[path])
            if not least < most:
                break
            cost[worst] = least
            price[best] = price[worst] = _TAKEN
            origin[first + worst] = origin[first + best]
            flips[first + worst] = flips[first + best] | flip
            changed = True
    return changed


@kernel
def _take_weakest(sizes: Array, weakest: Array, where: Array) -> None:
    """Find each column's least in `sizes`, and strike it out."""
    columns = len(weakest)
    weakest[:] = _TAKEN
    where[:] = 0
    for row in range(len(sizes) // columns):
        line = sizes[row * columns :]
        for i in range(columns):
            where[i] = np.int32(row) if line[i] < weakest[i] else where[i]
            weakest[i] = min(weakest[i], line[i])
    for i in range(columns):
        sizes[where[i] * columns + i] = _TAKEN


@kernel
def _settle_free(
    node: Array, out: Array, costs: Array, origin: Array, paths: int, even: bool
) -> None:
    """A subtree that takes any word, or any `even` one: fork on its weakest bits in turn."""
    columns = len(costs)
    size = len(node) // columns
    forks = min(size, paths - 1 + even, _MAX_FORKS)
    sizes = np.abs(node)
    where = np.empty((forks, columns), np.int32)
    weakest, spare = np.empty(columns, np.float32), np.zeros(columns, np.float32)
    prices = np.empty(columns, np.float32)
    flips = np.zeros(columns, np.int32)
    if even:
        # Bit 0 of `flips` is the weakest bit, which is flipped as needed to keep the word even.
        _take_weakest(sizes, spare, where[0])
        for row in range(size):
            line = node[row * columns :]
            for i in range(columns):
                flips[i] ^= np.int32(line[i] < 0)
        for i in range(columns):
            costs[i] += spare[i] * np.float32(flips[i])
    done = int(even)
    while done < forks:
        _take_weakest(sizes, weakest, where[done])
        for i in range(columns):
            prices[i] = weakest[origin[i]] + spare[origin[i]] * np.float32(1 - 2 * (flips[i] & 1))
        if not _fork(costs, prices, origin, flips, 1 << done, paths):
            break
        for i in range(columns):
            flips[i] ^= (flips[i] >> done) & even
        done += 1
    for row in range(size):
        line, bits = node[row * columns :], out[row * columns :]
        for i in range(columns):
            bits[i] = line[origin[i]] < 0
    for fork in range(done):
        for i in range(columns):
            out[where[fork, origin[i]] * columns + i] ^= flips[i] >> fork & 1


@kernel
def _settle_constant(
    node: Array, out: Array, costs: Array, origin: Array, paths: int, frozen: bool
) -> None:
    """A subtree whose word is all zeros or, unless it is `frozen`, all ones."""
    columns = len(costs)
    zeros, ones = np.zeros(columns, np.float32), np.zeros(columns, np.float32)
    for row in range(len(node) // columns):
        line = node[row * columns :]
        for i in range(columns):
            zeros[i] += max(-line[i], np.float32(0))
            ones[i] += max(line[i], np.float32(0))
    flips = np.zeros(columns, np.int32)
    for i in range(columns):
        costs[i] += zeros[i] if frozen else min(zeros[i], ones[i])
    if not frozen:
        prices = np.empty(columns, np.float32)
        for i in range(columns):
            prices[i] = abs(zeros[i] - ones[i])
        _fork(costs, prices, origin, flips, 1, paths)
        for i in range(columns):
            flips[i] ^= np.int32(ones[origin[i]] < zeros[origin[i]])
    for row in range(len(node) // columns):
        bits = out[row * columns :]
        for i in range(columns):
            bits[i] = flips[i]


@kernel
def list_decode(steps: Array, llr: Array, start_costs: Array) -> tuple[Bits, Array, Array]:
    """See `NestedCode.decode_list`. A node of size n keeps its LLRs in rows n..2n of `tree`."""
    length, columns = llr.shape
    paths = start_costs.shape[1]
    costs = start_costs.copy().reshape(-1)
    tree = np.empty(length * columns, np.float32)
    words = np.empty(length * columns, np.uint8)
    origin = np.empty(columns, np.uint32)
    left_origins = np.empty((32, columns), np.uint32)
    moved = np.empty(columns, np.uint8)
    depth = 0
    for index in range(len(steps)):
        step, start, size = steps[index, 0], steps[index, 1], steps[index, 2]
        count = size * columns
        half = count // 2
        node = llr.reshape(-1) if size == length else tree[count : 2 * count]
        out = words[start * columns :]
        if step == LEFT:
            second, child = node[half:], tree[half:]
            for i in range(half):
                least = min(abs(node[i]), abs(second[i]))
                child[i] = -least if (node[i] < 0) != (second[i] < 0) else least
        elif step == RIGHT:
            for i in range(columns):
                left_origins[depth, i] = origin[i]
            depth += 1
            for at in range(0, half, columns):
                first, second, child, bits = (
                    node[at:],
                    node[half + at :],
                    tree[half + at :],
                    out[at:],
                )
                for i in range(columns):
                    sign = np.float32(1 - 2 * np.int32(bits[i]))
                    child[i] = second[origin[i]] + sign * first[origin[i]]
        elif step == JOIN:
            for at in range(0, half, columns):
                bits, right = out[at:], out[half + at :]
                for i in range(columns):
                    moved[i] = bits[origin[i]]
                for i in range(columns):
                    bits[i] = moved[i] ^ right[i]
            depth -= 1
            for i in range(columns):
                origin[i] = left_origins[depth, origin[i]]
        else:
            for i in range(columns):
                origin[i] = i
            if step in (FROZEN, REPEAT):
                _settle_constant(node, out, costs, origin, paths, step == FROZEN)
            else:
                _settle_free(node, out, costs, origin, paths, step == PARITY)
    return words.reshape(length, columns), origin, costs.reshape(start_costs.shape)
