"""The Construction D lattice of a chain of nested binary codes, over the Gaussian integers.

A point is x = u·G, and each digit of u in base φ = 1 + j carries a bit, is a check, or is frozen.
Row i of G joins the code at some level f(i), so u_i is a multiple of φ^f(i). Its digit f(i), the
*leading digit*, has nothing below it to carry: in a sum it is the XOR of the two leading digits,
and a turn by j, which is 1 modulo φ, leaves it alone. Parity checks on the leading digits are
therefore linear in the ring, and hold for the relay's sum as they do for each block.
"""

from typing import NamedTuple

import numpy as np

from gr_pnc.arrays import Array, Bits, kernel
from gr_pnc.codes.base import find_code
from gr_pnc.lattice import ring
from gr_pnc.lattice.coding import Coding


@kernel
def _scatter(bits: Bits, rows: Array, levels: Array, length: int) -> Array:
    digits = np.zeros((length, len(bits)), np.uint8)
    for block in range(len(bits)):
        for i in range(bits.shape[1]):
            digits[rows[i], block] |= (bits[block, i] & 1) << levels[i]
    return digits


@kernel
def _gather(digits: Array, rows: Array, levels: Array) -> Bits:
    bits = np.empty((digits.shape[1], len(rows)), np.uint8)
    for block in range(len(bits)):
        for i in range(len(rows)):
            bits[block, i] = digits[rows[i], block] >> levels[i] & 1
    return bits


@kernel
def _failed_checks(digits: Array, first_level: Array, taps: Array) -> Array:
    failed = np.zeros(digits.shape[1], np.uint32)
    for row in range(len(digits)):
        tap, leading = taps[row], np.uint8(1 << first_level[row])
        for block in range(len(failed)):
            failed[block] ^= tap if digits[row, block] & leading else np.uint32(0)
    return failed


@kernel
def _keep_level(coefficients: Array, first_level: Array, level: int) -> Bits:
    kept = np.empty_like(coefficients)
    for row in range(len(kept)):
        mask = np.uint8(first_level[row] <= level)
        for block in range(kept.shape[1]):
            kept[row, block] = coefficients[row, block] & mask
    return kept


class Places(NamedTuple):
    """Some digits of u, in a fixed order: the row and the level of each."""

    rows: Array
    levels: Array

    @classmethod
    def by_level(cls, rows: list[Array]) -> "Places":
        levels = np.repeat(np.arange(len(rows)), [len(each) for each in rows])
        return cls(np.concatenate(rows).astype(np.uint16), levels.astype(np.uint8))

    @property
    def size(self) -> int:
        return len(self.rows)

    def below(self, order: int) -> int:
        """How many lie in the first `order` levels."""
        return int(np.searchsorted(self.levels, order))

    def scatter(self, bits: Bits, length: int) -> Array:
        """Bits (blocks, at most size) into the first places of digits (length, blocks)."""
        return _scatter(bits, self.rows, self.levels, length)

    def gather(self, digits: Array, count: int | None = None) -> Bits:
        """The bits (blocks, count) in the first `count` places."""
        return _gather(digits, self.rows[:count], self.levels[:count])


class Lattice:
    """The levels of one Coding. Arrays are (length, blocks), and hold digits (see `ring`).

    Empty levels at the bottom only scale the lattice, so they are left out: here level 0 is the
    first that carries a bit, and orders count from there.
    """

    def __init__(self, coding: Coding) -> None:
        empty = coding.level_bits.count(0)
        bits, checks = coding.level_bits[empty:], coding.level_checks[empty:]
        self.length = coding.block_length
        self.order = len(bits)
        self.robot_order = coding.robot_order - empty
        self.scale = complex(ring.PHI_POWERS[empty])
        self.dimensions = [own + extra for own, extra in zip(bits, checks, strict=True)]
        self.code = find_code(coding.code)(self.length, self.dimensions)

        rows = np.asarray(self.code.rows)
        self.first_level = np.searchsorted(self.dimensions, np.argsort(rows), "right").astype("u1")
        self.data = Places.by_level([rows[:own] for own in bits])
        self.checks = Places.by_level(
            [rows[own:whole] for own, whole in zip(bits, self.dimensions, strict=True)]
        )
        self.checks_below = [self.checks.below(order) for order in range(self.order + 1)]
        self.taps = self._draw_taps()

    def _draw_taps(self) -> Array:
        """For each row, a mask of the checks on its leading digit: some at its level or above."""
        lower = np.array(self.checks_below)[self.first_level]
        choices = 2 ** (self.checks.size - lower) - 1
        # RandomState's stream is frozen, so every host and NumPy draws the same checks.
        draws = np.random.RandomState(self.length).randint(0, 1 << 30, self.length, np.int32)
        taps: Array = np.where(choices, 1 + draws % np.maximum(choices, 1), 0) << lower
        taps[self.checks.rows] = 1 << np.arange(self.checks.size)
        return taps.astype(np.uint32)

    def is_coded(self, level: int) -> bool:
        """Whether a level has frozen rows, and so needs the code's decoder."""
        return self.dimensions[level] < self.length

    def failed_checks(self, coefficients: Array, order: int) -> Array:
        """For each block, a mask of the checks in the first `order` levels that fail."""
        mask = np.uint32(2 ** self.checks_below[order] - 1)
        return _failed_checks(coefficients, self.first_level, self.taps) & mask

    def check_digits(self, masks: Array) -> Array:
        """Coefficients that hold a 1 in the digit of each check in `masks`, and nothing else."""
        bits = (masks[:, None] >> np.arange(self.checks.size, dtype=np.uint32)).astype(np.uint8)
        return self.checks.scatter(bits, self.length)

    def coefficients(self, bits: Bits, order: int) -> Array:
        """u for the bits (blocks, K) of the first `order` levels, with their checks."""
        coefficients = self.data.scatter(bits, self.length)
        if self.checks_below[order]:
            coefficients |= self.check_digits(self.failed_checks(coefficients, order))
        return coefficients

    def combine(self, coefficients: Array) -> Array:
        """x = u·G."""
        return ring.apply(self.code.combine, coefficients)

    def separate(self, points: Array) -> Array:
        """u = x·G⁻¹."""
        return ring.apply(self.code.separate, points)

    def level_bits(self, words: Bits, level: int) -> Bits:
        """The binary u of a level's codewords. Frozen rows are 0, even if a word is no codeword."""
        coefficients = self.code.separate(np.ascontiguousarray(words, np.uint8))
        return _keep_level(np.ascontiguousarray(coefficients, np.uint8), self.first_level, level)

    def lift(self, bits: Bits) -> Array:
        """A binary u times G, over the integers."""
        return np.ascontiguousarray(self.code.combine(bits), np.uint8)
