"""The polar transform and successive-cancellation decoding, vectorised along one block.

`polar_sc` gives each of sixteen blocks a SIMD lane, which wastes most lanes in a small batch. Here
the lanes hold adjacent bits of one block instead. `polar_tree` describes the decoder's steps.
"""

import numpy as np

from gr_pnc.arrays import Array, Bits
from gr_pnc.codes.polar_tree import COMBINE, LEFT, RATE_0, RATE_1, REPETITION, RIGHT
from gr_pnc.kernels import simd
from gr_pnc.kernels.decorators import inlined, kernel
from gr_pnc.kernels.simd import LANES, add, load, min_sum, sign_bits, store

MIN_POLAR_LENGTH = 64
"""The shortest block that this module handles, in bits. The transform takes 64 bytes at a time."""

_ALL_LANES = (1 << LANES) - 1
_unsigned = np.uint64  # Numba need not check an unsigned index for being negative.


@inlined
def polar_transform_rows(blocks: Array, length: int, sign: int) -> None:
    """Multiply each block by the polar transform F^⊗n or by its inverse, in place, modulo 256.

    F^⊗n is the n-th Kronecker power of F = [[1, 0], [1, 1]], and a block is a row vector.

    Args:
        blocks: The blocks, one after another, as a flat uint8 array. It receives the results.
        length: The elements in a block, 2^n. It is at least 64.
        sign: 1 for the transform, or −1 for its inverse.
    """
    sign_mask = np.uint8(255 if sign < 0 else 0)
    for at in range(0, len(blocks), MIN_POLAR_LENGTH):
        simd.polar_transform_64(blocks, at, sign_mask)
    half = MIN_POLAR_LENGTH
    while half < length:
        for at in range(0, len(blocks), MIN_POLAR_LENGTH):
            if not at & half:
                simd.add_64_bytes(blocks, at, at + half, sign_mask)
        half *= 2


@inlined
def _run_schedule(steps: Array, tree: Array, word: Bits) -> None:
    """Decode one polar block by fast successive cancellation with min-sum, 16 LLRs at a time.

    A node with fewer than sixteen bits writes past its end, but only into space that is unused or
    not yet decided.

    Args:
        steps: The schedule, of shape (steps, 3): (operation, the node's first row, its size).
        tree: Log-likelihood ratios (LLRs), float32, flat. A node of size n keeps its LLRs from
            index 16·n on. The caller puts the channel's LLRs at 16·length, and the rest is scratch
            space.
        word: Receives the codeword in its first `length` elements; uint8, of shape (length + 16,).
    """
    for index in range(len(steps)):
        operation = steps[index, 0]
        start = steps[index, 1]
        size = steps[index, 2]
        half = size // 2
        node = size * LANES  # The offset in `tree` of this node's LLRs.
        child = half * LANES  # The same for its children.
        if operation == LEFT:  # f(a, b) = sign(a)·sign(b)·min(|a|, |b|)
            for i in range(0, half, LANES):
                store(tree, child + i, min_sum(load(tree, node + i), load(tree, node + half + i)))
        elif operation == RIGHT:  # g(a, b) = b + (−1)^x·a, with the left child's codeword x
            for i in range(0, half, LANES):
                ones = simd.masked_equal(simd.load_bytes(word, start + i), 1, 1)
                signed = simd.negate_where(load(tree, node + i), ones)
                store(tree, child + i, add(signed, load(tree, node + half + i)))
        elif operation == COMBINE:
            for i in range(start, start + half):
                word[_unsigned(i)] ^= word[_unsigned(i + half)]
        elif operation in (RATE_0, REPETITION):
            # Lane 0 sums the LLRs, in the same order as the decoder of sixteen blocks does.
            total = load(tree, node)
            for i in range(1, size if operation == REPETITION else 0):
                total = add(total, load(tree, node + i))
            ones = _ALL_LANES if operation == REPETITION and sign_bits(total) & 1 else 0
            for i in range(0, size, LANES):
                simd.store_mask(word, start + i, ones)
        else:  # RATE_1 and SINGLE_PARITY take the hard decisions.
            for i in range(0, size, LANES):
                simd.store_mask(word, start + i, sign_bits(load(tree, node + i)))
            if operation != RATE_1:
                # If the parity is odd, flip the first of the least reliable bits. Lane 0 gets the
                # parity as its sign, and the smallest magnitude.
                total = load(tree, node)
                for i in range(1, size):
                    total = min_sum(total, load(tree, node + i))
                for i in range(size if sign_bits(total) & 1 else 0):
                    if simd.same_magnitude(load(tree, node + i), total) & 1:
                        word[_unsigned(start + i)] ^= 1
                        break


@kernel
def decode_blocks(steps: Array, llr: Array, wanted: Array) -> Bits:
    """Decode polar blocks one at a time, by successive cancellation, to message bits.

    The result equals that of `polar_sc.decode_rows`, which is slower for a few blocks.

    Args:
        steps: The decoder's schedule, from `decoding_steps`.
        llr: Log-likelihood ratios, float32, of shape (blocks, length), where length is at least 64.
            Positive means 0.
        wanted: The indices of the bits to return from the encoder's input u, where the codeword is
            u·F^⊗n. Usually they are the information bits.

    Returns:
        Those bits of u, uint8, of shape (blocks, len(wanted)).
    """
    blocks, length = llr.shape
    tree = simd.new_vector_array(length + length // LANES + 1)
    word = np.empty(length + LANES, np.uint8)
    bits = np.empty((blocks, len(wanted)), np.uint8)
    for block in range(blocks):
        for i in range(0, length, LANES):
            store(tree, length * LANES + i, load(llr, block * length + i))
        _run_schedule(steps, tree, word)
        polar_transform_rows(
            word[:length], length, 1
        )  # Modulo 2, the transform is its own inverse.
        for i in range(len(wanted)):
            bits[block, i] = word[_unsigned(wanted[i])] & 1
    return bits
