"""Multistage decoding of a Construction D lattice: one path, then a list if its checks fail."""

import numpy as np

from gr_pnc.arrays import Array, Bits
from gr_pnc.codes.base import NO_PATH
from gr_pnc.kernels.decorators import kernel
from gr_pnc.lattice import likelihood, ring
from gr_pnc.lattice.demappers import Evidence
from gr_pnc.lattice.levels import Lattice

_LIST_COLUMNS = 128  # paths worked on at once
_ZERO = np.zeros((), np.float32)


@kernel
def _set_digit(coefficients: Array, bits: Bits, level: int) -> None:
    digits, ones, digit = coefficients.reshape(-1), bits.reshape(-1), np.uint8(1 << level)
    for i in range(len(digits)):
        digits[i] |= digit if ones[i] else np.uint8(0)


def decode_levels(lattice: Lattice, evidence: Evidence, order: int, offset: Array) -> Array:
    """u, in its first `order` digits, such that offset + u·G was received."""
    known = offset
    coefficients = np.zeros(offset.shape, np.uint8)
    for level in range(order):
        coded = lattice.is_coded(level)
        llr = evidence(level, known, soft=coded)
        words = lattice.code.decode(level, llr) if coded else np.less(llr, _ZERO).view(np.uint8)
        bits = lattice.level_bits(words, level)
        _set_digit(coefficients, bits, level)
        if level + 1 < order:
            known = ring.add_at_level(known, lattice.lift(bits), level)
    return coefficients


def decode_list(
    lattice: Lattice, evidence: Evidence, order: int, offset: Array, blocks: Array, paths: int
) -> tuple[Array, Array]:
    """u for some `blocks`, and whether a path that passes the checks was found.

    One list runs through all levels, so a doubtful choice at one level is settled by the next.
    A path's cost is −log of its probability, given what was received.
    """
    owners = np.repeat(blocks, paths)
    known = offset.take(owners, axis=1)
    coefficients = np.zeros_like(known)
    costs = np.full((len(blocks), paths), NO_PATH, np.float32)
    costs[:, 0] = 0
    for level in range(order):
        llr = evidence(level, known, owners)
        costs += likelihood.hard_decision_costs(llr).reshape(costs.shape)
        checked = lattice.checks_below[level + 1] > lattice.checks_below[level]
        if lattice.is_coded(level) or checked:
            words, parents, costs = lattice.code.decode_list(level, llr, costs)
            known, coefficients = known.take(parents, axis=1), coefficients.take(parents, axis=1)
        else:
            words = (llr < 0).view(np.uint8)
        bits = lattice.level_bits(words, level)
        _set_digit(coefficients, bits, level)
        if checked:
            failed = lattice.failed_checks(coefficients, level + 1).reshape(costs.shape)
            costs[failed != 0] = NO_PATH
        if level + 1 < order:
            known = ring.add_at_level(known, lattice.lift(bits), level)
    best = paths * np.arange(len(blocks)) + costs.argmin(axis=1)
    return coefficients[:, best], costs.min(axis=1) < NO_PATH / 2


def decode_checked(
    lattice: Lattice, evidence: Evidence, order: int, offset: Array, list_size: int
) -> tuple[Array, Array]:
    """u, and for each block whether its checks hold."""
    coefficients = decode_levels(lattice, evidence, order, offset)
    if not lattice.checks_below[order]:
        return coefficients, np.ones(offset.shape[1], np.bool_)
    ok = lattice.failed_checks(coefficients, order) == 0
    if list_size > 1:
        failed = np.flatnonzero(~ok)
        step = max(1, _LIST_COLUMNS // list_size)
        for first in range(0, len(failed), step):
            blocks = failed[first : first + step]
            better, found = decode_list(lattice, evidence, order, offset, blocks, list_size)
            coefficients[:, blocks[found]] = better[:, found]
            ok[blocks] = found
    return coefficients, ok
