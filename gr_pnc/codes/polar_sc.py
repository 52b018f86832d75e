"""Successive-cancellation (SC) decoding of polar codes by min-sum, sixteen blocks at a time.

Each of the sixteen blocks has one SIMD lane. `polar_tree` describes the decoder's steps.
"""

import numpy as np

from gr_pnc.arrays import Array, Bits
from gr_pnc.codes.polar_tree import COMBINE, LEFT, RATE_0, RATE_1, REPETITION, RIGHT
from gr_pnc.kernels import simd
from gr_pnc.kernels.decorators import inlined, kernel
from gr_pnc.kernels.simd import LANES, add, load, min_sum, new_vector_array, sign_bits, store

_unsigned = np.uint64  # Numba need not check an unsigned index for being negative.


@inlined
def _run_schedule(steps: Array, tree: Array, word: Array) -> None:
    """Decode sixteen polar blocks at once, by fast successive cancellation with min-sum.

    Args:
        steps: The schedule, of shape (steps, 3): (operation, the node's first row, its size).
        tree: Log-likelihood ratios (LLRs), float32, as 2 * length flat rows of 16, with one column
            for each block. A node of size n keeps its LLRs in rows n to 2n − 1. The caller puts
            the channel's LLRs in the last `length` rows, and the others are scratch space.
        word: Receives the codewords, uint16, of shape (length,). Bit b belongs to block b.
    """
    for index in range(len(steps)):
        operation = steps[index, 0]
        start = steps[index, 1]
        size = steps[index, 2]
        half = size // 2
        node = size * LANES  # The offset in `tree` of this node's LLRs, and also their count.
        child = half * LANES  # The same for its children.
        if operation == LEFT:  # f(a, b) = sign(a)·sign(b)·min(|a|, |b|)
            for at in range(node, node + child, LANES):
                store(tree, at - child, min_sum(load(tree, at), load(tree, at + child)))
        elif operation == RIGHT:  # g(a, b) = b + (−1)^x·a, with the left child's codeword x
            for i in range(half):
                at = node + i * LANES
                signed = simd.negate_where(load(tree, at), word[_unsigned(start + i)])
                store(tree, at - child, add(signed, load(tree, at + child)))
        elif operation == COMBINE:
            for i in range(start, start + half):
                word[_unsigned(i)] ^= word[_unsigned(i + half)]
        elif operation == RATE_0:
            for i in range(start, start + size):
                word[_unsigned(i)] = 0
        elif operation == RATE_1:
            for i in range(size):
                word[_unsigned(start + i)] = sign_bits(load(tree, node + i * LANES))
        elif operation == REPETITION:  # Every bit takes the sign of the sum of the LLRs.
            total = load(tree, node)
            for at in range(node + LANES, 2 * node, LANES):
                total = add(total, load(tree, at))
            for i in range(start, start + size):
                word[_unsigned(i)] = sign_bits(total)
        else:  # SINGLE_PARITY: if the parity is odd, flip the first of the least reliable bits.
            total = load(tree, node)
            for at in range(node + LANES, 2 * node, LANES):
                total = min_sum(total, load(tree, at))
            odd = sign_bits(total)
            for i in range(size):
                llr = load(tree, node + i * LANES)
                flip = odd & simd.same_magnitude(llr, total)
                odd ^= flip
                word[_unsigned(start + i)] = sign_bits(llr) ^ flip


@kernel
def decode_columns(steps: Array, llr: Array) -> Bits:
    """Decode polar blocks that are stored as columns, by successive cancellation, to codewords.

    Args:
        steps: The decoder's schedule, from `decoding_steps`.
        llr: Log-likelihood ratios, float32, of shape (length, blocks). Positive means 0.

    Returns:
        The codewords, uint8, of shape (length, blocks).
    """
    length, blocks = llr.shape
    tree = new_vector_array(2 * length)
    word = np.empty(length, np.uint16)
    flat = llr.reshape(-1)
    words = np.empty(flat.size + LANES, np.uint8)
    # The last group may have fewer than sixteen blocks, and its output then spills into the next
    # row. It is decoded first, so that the other groups overwrite what it spills.
    for first in range((blocks - 1) // LANES * LANES, -1, -LANES):
        for row in range(length):
            source = row * blocks + first
            target = (length + row) * LANES
            if source + LANES <= flat.size:
                store(tree, target, load(flat, source))
            else:
                for lane in range(blocks - first):
                    tree[target + lane] = flat[source + lane]
        _run_schedule(steps, tree, word)
        for row in range(length):
            simd.store_mask(words, row * blocks + first, word[row])
    return words[: flat.size].reshape(length, blocks)


@kernel
def decode_rows(steps: Array, llr: Array, wanted: Array) -> Bits:
    """Decode polar blocks that are stored as rows, by successive cancellation, to message bits.

    Args:
        steps: The decoder's schedule, from `decoding_steps`.
        llr: Log-likelihood ratios, float32, of shape (blocks, length). Positive means 0.
        wanted: The indices of the bits to return from the encoder's input u, where the codeword is
            u·F^⊗n. Usually they are the information bits.

    Returns:
        Those bits of u, uint8, of shape (blocks, len(wanted)).
    """
    blocks, length = llr.shape
    tree = new_vector_array(2 * length)
    word = np.empty(length, np.uint16)
    next_word = np.empty_like(word)
    selected = np.empty(len(wanted), np.uint16)
    bits = np.empty((blocks, len(wanted)), np.uint8)
    for first in range(0, blocks, LANES):
        # 1. Transpose up to sixteen blocks into the SIMD lanes, and decode them.
        group = min(LANES, blocks - first)
        if group == LANES and length >= LANES:
            for row in range(0, length, LANES):
                target = (length + row) * LANES
                source = first * length + row
                simd.transpose(tree, (target, LANES), llr, (source, length))
        else:
            for lane in range(group):
                for row in range(length):
                    tree[(length + row) * LANES + lane] = llr[first + lane, row]
        _run_schedule(steps, tree, word)

        # 2. Find u from the codewords. Modulo 2, the polar transform is its own inverse. With
        # this shuffle of the outputs, all its butterfly stages are alike.
        stage = 1
        while stage < length:
            for i in range(length // 2):
                next_word[i] = word[2 * i] ^ word[2 * i + 1]
                next_word[_unsigned(length // 2 + i)] = word[2 * i + 1]
            word, next_word = next_word, word
            stage *= 2

        # 3. Unpack the wanted bits of each block.
        for i in range(len(selected)):
            selected[i] = word[_unsigned(wanted[i])]
        for lane in range(group):
            for i in range(len(selected)):
                bits[first + lane, i] = selected[i] & np.uint16(1 << lane) != 0
    return bits
