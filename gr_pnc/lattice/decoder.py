"""Level-by-level decoding of a lattice point."""

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.lattice import ring
from gr_pnc.lattice.demappers import Evidence
from gr_pnc.lattice.levels import Lattice


def decode_levels(lattice: Lattice, evidence: Evidence, order: int, offset: Array) -> Array:
    """u, in its first `order` digits, such that offset + u·G was received."""
    known = offset
    coefficients = np.zeros_like(offset)
    for level in range(order):
        llr = evidence(level, known)
        coded = lattice.is_coded(level)
        words = lattice.code.decode(level, llr) if coded else (llr < 0).view(np.uint8)
        bits = lattice.level_bits(words, level)
        coefficients |= bits * np.uint8(1 << level)
        if level + 1 < order:
            known = ring.add_at_level(known, lattice.lift(bits), level)
    return coefficients


def decode_checked(
    lattice: Lattice, evidence: Evidence, order: int, offset: Array, list_size: int
) -> tuple[Array, Array]:
    """u, and for each block whether its checks hold."""
    coefficients = decode_levels(lattice, evidence, order, offset)
    if not lattice.checks_below[order]:
        return coefficients, np.ones(offset.shape[1], np.bool_)
    return coefficients, lattice.failed_checks(coefficients, order) == 0
