"""Successive-cancellation decoding of polar codes: min-sum, sixteen blocks at a time.

A row of `tree` holds one LLR for each of the sixteen, and a node of size n keeps its own in rows
n..2n. An element of `word` holds one bit for each.
"""

import numpy as np

from gr_pnc.arrays import Array, Bits
from gr_pnc.codes.polar_tree import FREE, FROZEN, JOIN, LEFT, REPEAT, RIGHT
from gr_pnc.kernels import simd
from gr_pnc.kernels.decorators import inlined, kernel
from gr_pnc.kernels.simd import LANES, add, box_plus, load, negative, new_rows, store

_U = np.uint64  # an unsigned index needs no check for a negative one


@inlined
def _walk(steps: Array, tree: Array, word: Array) -> None:
    for index in range(len(steps)):
        step, start, size = steps[index, 0], steps[index, 1], steps[index, 2]
        half = size // 2
        node, child = size * LANES, half * LANES
        if step == LEFT:
            for at in range(node, node + child, LANES):
                store(tree, at - child, box_plus(load(tree, at), load(tree, at + child)))
        elif step == RIGHT:
            for i in range(half):
                at = node + i * LANES
                turned = simd.negate(load(tree, at), word[_U(start + i)])
                store(tree, at - child, add(turned, load(tree, at + child)))
        elif step == JOIN:
            for i in range(start, start + half):
                word[_U(i)] ^= word[_U(i + half)]
        elif step == FROZEN:
            for i in range(start, start + size):
                word[_U(i)] = 0
        elif step == FREE:
            for i in range(size):
                word[_U(start + i)] = negative(load(tree, node + i * LANES))
        elif step == REPEAT:
            total = load(tree, node)
            for at in range(node + LANES, 2 * node, LANES):
                total = add(total, load(tree, at))
            for i in range(start, start + size):
                word[_U(i)] = negative(total)
        else:  # even parity: where it fails, flip the first of the weakest bits
            total = load(tree, node)
            for at in range(node + LANES, 2 * node, LANES):
                total = box_plus(total, load(tree, at))
            odd = negative(total)
            for i in range(size):
                llr = load(tree, node + i * LANES)
                flip = odd & simd.same_size(llr, total)
                odd ^= flip
                word[_U(start + i)] = negative(llr) ^ flip


@kernel
def decode_columns(steps: Array, llr: Array) -> Bits:
    """LLRs (length, blocks) to codewords of that shape."""
    length, blocks = llr.shape
    tree, word = new_rows(2 * length), np.empty(length, np.uint16)
    flat = llr.reshape(-1)
    words = np.empty(flat.size + LANES, np.uint8)
    # A short group spills into the next row. It goes first, so the others write over its spill.
    for first in range((blocks - 1) // LANES * LANES, -1, -LANES):
        for row in range(length):
            at, into = row * blocks + first, (length + row) * LANES
            if at + LANES <= flat.size:
                store(tree, into, load(flat, at))
            else:
                for lane in range(blocks - first):
                    tree[into + lane] = flat[at + lane]
        _walk(steps, tree, word)
        for row in range(length):
            simd.store_mask(words, row * blocks + first, word[row])
    return words[: flat.size].reshape(length, blocks)


@kernel
def decode_rows(steps: Array, llr: Array, wanted: Array) -> Bits:
    """LLRs (blocks, length) to the `wanted` rows of each block's u, as bits (blocks, wanted)."""
    blocks, length = llr.shape
    tree, word = new_rows(2 * length), np.empty(length, np.uint16)
    other, kept = np.empty_like(word), np.empty(len(wanted), np.uint16)
    bits = np.empty((blocks, len(wanted)), np.uint8)
    for first in range(0, blocks, LANES):
        group = min(LANES, blocks - first)
        if group == LANES and length >= LANES:
            for row in range(0, length, LANES):
                into, at = (length + row) * LANES, first * length + row
                simd.transpose(tree, (into, LANES), llr, (at, length))
        else:
            for lane in range(group):
                for row in range(length):
                    tree[(length + row) * LANES + lane] = llr[first + lane, row]
        _walk(steps, tree, word)
        # Modulo 2 the basis is its own inverse. With this shuffle, all its stages are alike.
        stage = 1
        while stage < length:
            for i in range(length // 2):
                other[i] = word[2 * i] ^ word[2 * i + 1]
                other[_U(length // 2 + i)] = word[2 * i + 1]
            word, other, stage = other, word, 2 * stage
        for i in range(len(kept)):
            kept[i] = word[_U(wanted[i])]
        for lane in range(group):
            for i in range(len(kept)):
                bits[first + lane, i] = kept[i] & np.uint16(1 << lane) != 0
    return bits
