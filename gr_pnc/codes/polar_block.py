"""Polar coding along one block, for batches too small to fill the lanes with a block each."""

import numpy as np

from gr_pnc.arrays import Array, Bits
from gr_pnc.codes.polar_tree import FREE, FROZEN, JOIN, LEFT, REPEAT, RIGHT
from gr_pnc.kernels import simd
from gr_pnc.kernels.decorators import inlined, kernel
from gr_pnc.kernels.simd import LANES, add, box_plus, load, negative, store

LEAST_LENGTH = 64
"""Of the blocks that this module takes."""

_U = np.uint64  # an unsigned index needs no check for a negative one


@inlined
def row_butterflies(blocks: Array, length: int, sign: int) -> None:
    """Each run of `length` bytes times F^⊗n (sign 1) or its inverse (−1), in place, modulo 256."""
    flip = np.uint8(255 if sign < 0 else 0)
    for at in range(0, len(blocks), LEAST_LENGTH):
        simd.byte_butterflies(blocks, at, flip)
    half = LEAST_LENGTH
    while half < length:
        for at in range(0, len(blocks), LEAST_LENGTH):
            if not at & half:
                simd.add_bytes(blocks, at, at + half, flip)
        half *= 2


@inlined
def _walk(steps: Array, tree: Array, word: Bits) -> None:
    """As in `polar_sc`, but a node of size n has its LLRs side by side, from 16·n on.

    A node narrower than the lanes spills into room that is unused, or not yet decided.
    """
    for index in range(len(steps)):
        step, start, size = steps[index, 0], steps[index, 1], steps[index, 2]
        half = size // 2
        node, child = size * LANES, half * LANES
        if step == LEFT:
            for i in range(0, half, LANES):
                store(tree, child + i, box_plus(load(tree, node + i), load(tree, node + half + i)))
        elif step == RIGHT:
            for i in range(0, half, LANES):
                ones = simd.matches(simd.load_bytes(word, start + i), 1, 1)
                turned = simd.negate(load(tree, node + i), ones)
                store(tree, child + i, add(turned, load(tree, node + half + i)))
        elif step == JOIN:
            for i in range(start, start + half):
                word[_U(i)] ^= word[_U(i + half)]
        elif step in (FROZEN, REPEAT):
            total = load(tree, node)
            for i in range(1, size if step == REPEAT else 0):
                total = add(total, load(tree, node + i))
            ones = 0xFFFF if step == REPEAT and negative(total) & 1 else 0
            for i in range(0, size, LANES):
                simd.store_mask(word, start + i, ones)
        else:
            for i in range(0, size, LANES):
                simd.store_mask(word, start + i, negative(load(tree, node + i)))
            if step != FREE:  # even parity: where it fails, flip the first of the weakest bits
                total = load(tree, node)
                for i in range(1, size):
                    total = box_plus(total, load(tree, node + i))
                for i in range(size if negative(total) & 1 else 0):
                    if simd.same_size(load(tree, node + i), total) & 1:
                        word[_U(start + i)] ^= 1
                        break


@kernel
def decode_blocks(steps: Array, llr: Array, wanted: Array) -> Bits:
    """What `polar_sc.decode_rows` gives, worked out a block at a time."""
    blocks, length = llr.shape
    tree, word = simd.new_rows(length + length // LANES + 1), np.empty(length + LANES, np.uint8)
    bits = np.empty((blocks, len(wanted)), np.uint8)
    for block in range(blocks):
        for i in range(0, length, LANES):
            store(tree, length * LANES + i, load(llr, block * length + i))
        _walk(steps, tree, word)
        row_butterflies(word[:length], length, 1)
        for i in range(len(wanted)):
            bits[block, i] = word[_U(wanted[i])] & 1
    return bits
