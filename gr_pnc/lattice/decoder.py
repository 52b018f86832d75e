"""Multistage decoding of a Construction D lattice, with list decoding where the checks fail.

The received block is offset + u·G, where u = Σ φ^l·b_l, φ = 1 + j, and b_l holds the bits of level
l. The decoder works up from level 0. At each level it takes the LLRs that the demapper gives for
the part that is known so far, decodes the level's binary code, and adds φ^l·b_l·G to that part.
"""

import numpy as np

from gr_pnc.arrays import Array, Bits
from gr_pnc.codes.base import NO_PATH
from gr_pnc.kernels.decorators import kernel
from gr_pnc.lattice import ring
from gr_pnc.lattice.demapping.approximations import hard_decision_costs
from gr_pnc.lattice.demapping.interface import LevelLlrs
from gr_pnc.lattice.levels import Lattice

_PATHS_PER_BATCH = 128
"""List paths that are decoded side by side. More vectorise better, and fewer stay in the cache."""
_ZERO = np.zeros((), np.float32)
"""NumPy compares with this array faster than with a Python number."""


@kernel
def _set_digit(coefficients: Array, bits: Bits, level: int) -> None:
    """Set bit `level` of the uint8 `coefficients`, in place, wherever `bits` (same shape) is 1."""
    flat_coefficients = coefficients.reshape(-1)
    flat_bits = bits.reshape(-1)
    level_mask = np.uint8(1 << level)
    for i in range(len(flat_coefficients)):
        flat_coefficients[i] |= level_mask if flat_bits[i] else np.uint8(0)


def decode_multistage(lattice: Lattice, level_llrs: LevelLlrs, order: int, offset: Array) -> Array:
    """Decode code blocks by multistage decoding: one binary code after another, with one path.

    Level l is binary digit l in base 1 + j, stored in bit l of a uint8, and has its own binary
    code.

    Args:
        lattice: The multilevel code, with generator matrix G.
        level_llrs: A function (level, known, soft) that gives ln(P(0) / P(1)) for digit `level` of
            (received point − known), as float32 in the shape of `known`. `known` is the part
            decoded so far, in the form of `offset`. If `soft` is False, only the signs need be
            right.
        order: The number of levels to decode, from level 0.
        offset: The part of the received lattice points that is known in advance; the points are
            offset + u·G. It holds Gaussian integers, uint8, of shape (block length, blocks).

    Returns:
        The coefficients u, in the same form and shape. Bit l holds the decoded bits of level l.
    """
    known = offset
    coefficients = np.zeros(offset.shape, np.uint8)
    for level in range(order):
        coded = lattice.is_coded(level)
        llr = level_llrs(level, known, soft=coded)
        words = lattice.code.decode(level, llr) if coded else np.less(llr, _ZERO).view(np.uint8)
        bits = lattice.codewords_to_bits(words, level)
        _set_digit(coefficients, bits, level)
        if level + 1 < order:
            known = ring.add_at_level(known, lattice.encode_over_integers(bits), level)
    return coefficients


def decode_list(
    lattice: Lattice, level_llrs: LevelLlrs, order: int, offset: Array, blocks: Array, paths: int
) -> tuple[Array, Array]:
    """Decode some code blocks by multistage list decoding, and pick the best valid path.

    Level l is binary digit l in base 1 + j, stored in bit l of a uint8, and has its own binary
    code. One list runs through all levels, so a later level can settle a doubtful choice at an
    earlier one. The cost of a path is −ln of its probability, given what was received. A path that
    fails a parity check is dropped. A parity check is an XOR of chosen bits of u that the encoder
    makes 0, like a CRC.

    Args:
        lattice: The multilevel code, with generator matrix G.
        level_llrs: A function (level, known, blocks) that gives ln(P(0) / P(1)) for digit `level`
            of (received point − known), as float32 in the shape of `known`. `known` is the part
            decoded so far, in the form of `offset`. The function's `blocks` gives the code block of
            each column.
        order: The number of levels to decode, from level 0.
        offset: The part of the received lattice points that is known in advance; the points are
            offset + u·G. It holds Gaussian integers, uint8, of shape (block length, all blocks).
        blocks: The indices of the code blocks (columns of `offset`) to decode.
        paths: The list size.

    Returns:
        The coefficients u of each block's cheapest path, uint8, (block length, len(blocks)), and a
        boolean for each of these blocks that says whether any path passed the checks.
    """
    block_of_path = np.repeat(blocks, paths)
    known = offset.take(block_of_path, axis=1)
    coefficients = np.zeros_like(known)
    costs = np.full((len(blocks), paths), NO_PATH, np.float32)
    costs[:, 0] = 0  # Each list starts with one path. The huge cost NO_PATH marks an empty place.
    for level in range(order):
        llr = level_llrs(level, known, block_of_path)
        # The code's list decoder adds only the cost of the bits that go against their LLRs.
        costs += hard_decision_costs(llr).reshape(costs.shape)
        has_checks = lattice.has_checks(level)
        if lattice.is_coded(level) or has_checks:
            words, parents, costs = lattice.code.decode_list(level, llr, costs)
            known = known.take(parents, axis=1)
            coefficients = coefficients.take(parents, axis=1)
        else:
            words = (llr < 0).view(np.uint8)
        bits = lattice.codewords_to_bits(words, level)
        _set_digit(coefficients, bits, level)
        if has_checks:
            failed = lattice.failed_checks(coefficients, level + 1).reshape(costs.shape)
            costs[failed != 0] = NO_PATH
        if level + 1 < order:
            known = ring.add_at_level(known, lattice.encode_over_integers(bits), level)
    # The paths of a code block are adjacent columns.
    best = paths * np.arange(len(blocks)) + costs.argmin(axis=1)
    return coefficients[:, best], costs.min(axis=1) < NO_PATH / 2


def decode_checked(
    lattice: Lattice, level_llrs: LevelLlrs, order: int, offset: Array, list_size: int
) -> tuple[Array, Array]:
    """Decode code blocks with one path, then again with a list where the parity checks fail.

    The decoder takes the levels of the lattice one after another. Level l is binary digit l in base
    1 + j, stored in bit l of a uint8, and has its own binary code. A parity check is an XOR of
    chosen bits of u that the encoder makes 0, like a CRC.

    Args:
        lattice: The multilevel code, with generator matrix G.
        level_llrs: A function (level, known) that gives ln(P(0) / P(1)) for digit `level` of
            (received point − known), as float32 in the shape of `known`. `known` is the part
            decoded so far, in the form of `offset`.
        order: The number of levels to decode, from level 0.
        offset: The part of the received lattice points that is known in advance; the points are
            offset + u·G. It holds Gaussian integers, uint8, of shape (block length, blocks).
        list_size: The number of paths in the second attempt. With 1 there is no second attempt.

    Returns:
        The coefficients u, in the form and shape of `offset`, and a boolean for each block that
        says whether its checks hold. If these levels have no checks, all are True.
    """
    coefficients = decode_multistage(lattice, level_llrs, order, offset)
    if not lattice.checks_below[order]:
        return coefficients, np.ones(offset.shape[1], np.bool_)
    ok = lattice.failed_checks(coefficients, order) == 0
    if list_size > 1:
        failed = np.flatnonzero(~ok)
        batch_size = max(1, _PATHS_PER_BATCH // list_size)
        for first in range(0, len(failed), batch_size):
            blocks = failed[first : first + batch_size]
            retried, found = decode_list(lattice, level_llrs, order, offset, blocks, list_size)
            coefficients[:, blocks[found]] = retried[:, found]
            ok[blocks] = found
    return coefficients, ok
