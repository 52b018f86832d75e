"""The Construction D lattice of a chain of nested binary codes, over the Gaussian integers.

A point is x = u·G, and each digit of u in base φ = 1 + j carries a bit, is a check, or is frozen.
Row i of G joins the code at some level f(i), so u_i is a multiple of φ^f(i). Its digit f(i), the
*leading digit*, has nothing below it to carry: in a sum it is the XOR of the two leading digits,
and a turn by j, which is 1 modulo φ, leaves it alone. Parity checks on the leading digits are
therefore linear in the ring, and hold for the relay's sum as they do for each block.
"""

from collections.abc import Sequence

import numpy as np

from gr_pnc.arrays import Array, Bits
from gr_pnc.codes.base import find_code
from gr_pnc.kernels.decorators import kernel
from gr_pnc.lattice import ring
from gr_pnc.lattice.coding import Coding


@kernel
def _scatter(bits: Bits, ranking: Array, spans: Array) -> Array:
    digits, ranked = np.empty((len(ranking), len(bits)), np.uint8), np.empty(len(ranking), np.uint8)
    for block in range(len(bits)):
        ranked[:] = 0
        source = bits[block]
        for level in range(len(spans)):
            run, digit = ranked[spans[level, 0] : spans[level, 1]], np.uint8(1 << level)
            for i in range(min(len(run), len(source))):
                run[i] |= digit if source[i] & 1 else np.uint8(0)
            source = source[len(run) :]
        for rank in range(len(ranking)):
            digits[ranking[rank], block] = ranked[rank]
    return digits


@kernel
def _gather(digits: Array, ranking: Array, spans: Array, count: int) -> Bits:
    bits, ranked = np.empty((digits.shape[1], count), np.uint8), np.empty(len(ranking), np.uint8)
    for block in range(len(bits)):
        for rank in range(len(ranking)):
            ranked[rank] = digits[ranking[rank], block]
        target = bits[block]
        for level in range(len(spans)):
            run, digit = ranked[spans[level, 0] : spans[level, 1]], np.uint8(1 << level)
            for i in range(min(len(run), len(target))):
                target[i] = np.uint8(run[i] & digit) != 0
            target = target[len(run) :]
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
def _keep_level(coefficients: Array, frozen: Array) -> Bits:
    kept = np.empty_like(coefficients)
    source, target = coefficients.reshape(-1), kept.reshape(-1)
    for i in range(len(source)):
        target[i] = source[i] & 1
    for row in frozen:
        for block in range(kept.shape[1]):
            kept[row, block] = 0
    return kept


class Places:
    """Some digits of u, in a fixed order: at each level, those of `ranking[first:end]`.

    Attributes:
        size: How many there are.
        rows: The row of each.
        tables: The ranking and the spans, for kernels.
    """

    def __init__(self, ranking: Array, spans: Sequence[tuple[int, int]]) -> None:
        self._ranking, self._spans = ranking.astype(np.uint16), np.array(spans, np.int64)
        self.rows = np.concatenate([self._ranking[first:end] for first, end in spans])
        self.size, self.tables = len(self.rows), (self._ranking, self._spans)

    def below(self, order: int) -> int:
        """How many lie in the first `order` levels."""
        return int(np.diff(self._spans[:order]).sum())

    def from_level(self, level: int) -> "Places":
        """Those at `level` and above."""
        return Places(self._ranking, [(0, 0)] * level + self._spans[level:].tolist())

    def scatter(self, bits: Bits) -> Array:
        """Bits (blocks, at most size) into the first places of digits (length, blocks)."""
        return _scatter(bits, self._ranking, self._spans)

    def gather(self, digits: Array, count: int | None = None) -> Bits:
        """The bits (blocks, count) in the first `count` places."""
        return _gather(digits, self._ranking, self._spans, self.size if count is None else count)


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
        self.data_bits = bits
        self.data = Places(rows, [(0, own) for own in bits])
        self.checks = Places(rows, list(zip(bits, self.dimensions, strict=True)))
        unfit = Places(rows, [(first, self.length) for first in bits])
        self.unfit = unfit.from_level(self.robot_order)
        """The digits above the robot's levels that carry no data: its syndrome."""
        self.frozen_digits = ((1 << self.first_level.astype(int)) - 1).astype(np.uint8)
        """A mask for each row."""
        self._frozen = [np.sort(rows[used:]).astype(np.uint16) for used in self.dimensions]
        self.checks_below = [self.checks.below(order) for order in range(self.order + 1)]
        self.taps = self._draw_taps()
        coded = sum(map(self.is_coded, range(self.order)))
        self.soft_levels = self.order if self.checks.size else coded
        """Above these, a decoder looks only at the signs of the LLRs."""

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
        return self.checks.scatter(bits)

    def coefficients(self, bits: Bits, order: int) -> Array:
        """u for the bits (blocks, K) of the first `order` levels, with their checks."""
        coefficients = self.data.scatter(bits)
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
        return _keep_level(np.ascontiguousarray(coefficients, np.uint8), self._frozen[level])

    def lift(self, bits: Bits) -> Array:
        """A binary u times G, over the integers."""
        return np.ascontiguousarray(self.code.combine(bits), np.uint8)
