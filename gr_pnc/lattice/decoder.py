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
    """Find u in the code blocks x = offset + u·G, one binary digit (level) of u after another.

    Start with known = offset. For each level l from 0 up:

    1. Decode the level's binary code from the LLRs of digit l of (x − known). At code rate 1, take
       hard decisions. This gives the encoder's input bits b, which are digit l of u.
    2. Add (1 + j)^l·(b·G) to known. The product b·G uses ordinary addition, not XOR.

    A uint8 with bits d_l stands for the complex integer Σ d_l·(1 + j)^l, with its real and
    imaginary parts each modulo 16. G is the code's square generator matrix, whose entries are real
    integers. Each code block is a row vector in the formulae, but is stored as a column.

    Args:
        lattice: G and each level's binary code.
        level_llrs: A function (level, known, soft) that gives ln(P(0) / P(1)) for digit `level` of
            (x − known), given that its lower digits are 0. The result is float32, in the shape of
            `known`. If `soft` is False, only the signs need be right.
        order: The number of levels to decode.
        offset: The part of x that is known in advance, uint8, of shape (block length, blocks).

    Returns:
        u, uint8, in the shape of `offset`. Bit l holds b of level l.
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
    """Find u in some code blocks x = offset + u·G, by keeping a list of candidates (paths).

    Each code block starts with one path, whose `known` is its offset. For each binary digit (level)
    l of u, from 0 up:

    1. List-decode the level's binary code, and keep the block's `paths` cheapest paths. At code
       rate 1 without checks, each path takes hard decisions instead. A path's cost grows by Σ −ln
       P(chosen digit) over the symbols, where P comes from the LLRs.
    2. Store each path's decoded input bits b as digit l of its u, and add (1 + j)^l·(b·G) to its
       `known`.
    3. Drop the paths that fail a parity check. A check is an XOR of chosen bits of u that the
       encoder makes 0, like a CRC.

    A uint8 with bits d_l stands for the complex integer Σ d_l·(1 + j)^l, with its real and
    imaginary parts each modulo 16. G is the code's square generator matrix, whose entries are real
    integers. Each code block is a row vector in the formulae, but is stored as a column.

    Args:
        lattice: G, each level's binary code, and the checks.
        level_llrs: A function (level, known, block_of_path) that gives ln(P(0) / P(1)) for digit
            `level` of (x − known), given that its lower digits are 0. The result is float32, in the
            shape of `known`. `known` has a column for each path, and `block_of_path` gives that
            column's code block.
        order: The number of levels to decode.
        offset: The part of x that is known in advance, uint8, of shape (block length, all blocks).
        blocks: The indices of the code blocks (columns of `offset`) to decode.
        paths: The list size.

    Returns:
        A pair.

        - u of each block's cheapest path, uint8, of shape (block length, len(blocks)).
        - Whether any path passed the checks, bool, of shape (len(blocks),). If not, u is invalid.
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
    """Find u in the code blocks x = offset + u·G, and retry with a list where the checks fail.

    The first attempt decodes the binary digits (levels) of u from the lowest up, with one
    candidate. A code block that fails a parity check is decoded again with `list_size` candidates.
    The best one that passes replaces the first result. If none passes, the first result stays.

    A parity check is an XOR of chosen bits of u that the encoder makes 0, like a CRC. A uint8 with
    bits d_l stands for the complex integer Σ d_l·(1 + j)^l, with its real and imaginary parts each
    modulo 16. G is the code's square generator matrix, whose entries are real integers. Each code
    block is a row vector in the formula, but is stored as a column.

    Args:
        lattice: G, each level's binary code, and the checks.
        level_llrs: A function (level, known) that gives ln(P(0) / P(1)) for digit `level` of (x −
            known), given that its lower digits are 0. The result is float32, in the shape of
            `known`. `known` is the part of x that is decoded so far.
        order: The number of levels to decode.
        offset: The part of x that is known in advance, uint8, of shape (block length, blocks).
        list_size: The number of candidates in the second attempt. With 1 there is no second
            attempt.

    Returns:
        A pair.

        - u, uint8, in the shape of `offset`.
        - Whether u passes the checks, bool, (blocks,). If these levels have none, all are True.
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
