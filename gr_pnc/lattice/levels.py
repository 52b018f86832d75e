"""The Construction D lattice of a chain of nested binary codes, over the Gaussian integers.

A lattice point is x = u·G, where G is the basis that the codes share. Each digit of the
coefficients u, in base φ = 1 + j, is an information bit, a check bit, or frozen at 0.

Row i of G joins the code at some level f(i), so u_i is a multiple of φ^f(i). Its digit f(i) is the
*leading digit*. No carry can reach it from below, so in a sum of two blocks it is the XOR of the
two leading digits. A rotation by j does not change it either, because j is 1 modulo φ. Parity
checks on the leading digits are therefore linear, and hold for the sum that the relay decodes as
they do for each block.
"""

import numpy as np

from gr_pnc.arrays import Array, Bits
from gr_pnc.codes.base import find_code
from gr_pnc.kernels.decorators import kernel
from gr_pnc.lattice import ring
from gr_pnc.lattice.coding import Coding
from gr_pnc.lattice.positions import DigitPositions
from gr_pnc.roles import End


@kernel
def _check_syndromes(digits: Array, first_level: Array, taps: Array) -> Array:
    """Evaluate the parity checks of each block, and return a mask of those that fail.

    Each row contributes one bit to the checks: bit `first_level[row]` of its byte.

    Args:
        digits: Lattice coefficients, uint8, of shape (block length, blocks).
        first_level: The lowest level whose code uses each row, of shape (block length,).
        taps: A mask of the checks that include each row, uint32, of shape (block length,).

    Returns:
        uint32, of shape (blocks,). Bit c is set if check c has odd parity.
    """
    failed = np.zeros(digits.shape[1], np.uint32)
    for row in range(len(digits)):
        tap = taps[row]
        leading_digit = np.uint8(1 << first_level[row])
        for block in range(len(failed)):
            failed[block] ^= tap if digits[row, block] & leading_digit else np.uint32(0)
    return failed


@kernel
def _reduce_to_bits(coefficients: Array, frozen_rows: Array) -> Bits:
    """Return uint8 integers (block length, blocks) modulo 2, with the `frozen_rows` set to 0."""
    bits = np.empty_like(coefficients)
    flat_coefficients = coefficients.reshape(-1)
    flat_bits = bits.reshape(-1)
    for i in range(len(flat_coefficients)):
        flat_bits[i] = flat_coefficients[i] & 1
    for row in frozen_rows:
        for block in range(bits.shape[1]):
            bits[row, block] = 0
    return bits


class Lattice:
    """The multilevel code of one Coding: a binary code for each level, and its parity checks.

    A block of points is x = u·G. Points x and coefficients u are Gaussian integers, held in uint8
    arrays of shape (block length, blocks). Bit l of a byte is the digit of φ^l, with φ = 1 + j,
    and belongs to level l.

    Empty levels at the bottom only scale the lattice, so they are left out. Here level 0 is the
    lowest level that carries a bit, and orders count from there.

    Attributes:
        length: The block length, in symbols.
        order: The number of levels. The controller uses them all.
        robot_order: The number of levels that the robot uses.
        orders: Those two numbers, by end node.
        scale: φ^k, where k is the number of empty levels that were left out.
        dimensions: The dimension of each level's code: its information bits and its check bits.
        code: The nested binary codes.
        first_level: The lowest level whose code uses each row of G, uint8, of shape (length,).
            It is `order` for a row that no level uses.
        frozen_digits: For each row, a mask of the digits below that level, which must be 0.
        data: The positions of the information bits in u.
        checks: The positions of the check bits in u.
        syndrome: The positions above the robot's levels that hold no information bit. The
            `syndrome` correction sends one bit for each.
        checks_below: Element m is the number of checks in the lowest m levels.
        taps: A mask of the checks that include each row, uint32, of shape (length,).
        soft_levels: The number of levels, from the lowest, whose decoders need the magnitudes
            of the LLRs. The levels above need only the signs.
    """

    def __init__(self, coding: Coding) -> None:
        """Build the binary codes of `coding`, and lay out each level's information and checks."""
        empty_levels = coding.level_bits.count(0)
        data_bits = coding.level_bits[empty_levels:]
        check_bits = coding.level_checks[empty_levels:]
        self.length = coding.block_length
        self.order = len(data_bits)
        self.robot_order = coding.robot_order - empty_levels
        self.orders: dict[End, int] = {"robot": self.robot_order, "controller": self.order}
        self.scale = complex(ring.PHI_POWERS[empty_levels])
        self.dimensions = [data + extra for data, extra in zip(data_bits, check_bits, strict=True)]
        self.code = find_code(coding.code)(self.length, self.dimensions)

        ranking = np.asarray(self.code.rows)
        rank_of_row = np.argsort(ranking)
        self.first_level = np.searchsorted(self.dimensions, rank_of_row, "right").astype(np.uint8)
        self.frozen_digits = ((1 << self.first_level.astype(int)) - 1).astype(np.uint8)
        self._frozen_rows = [np.sort(ranking[used:]).astype(np.uint16) for used in self.dimensions]

        self.data = DigitPositions(ranking, [(0, count) for count in data_bits])
        self.checks = DigitPositions(ranking, list(zip(data_bits, self.dimensions, strict=True)))
        not_data = DigitPositions(ranking, [(count, self.length) for count in data_bits])
        self.syndrome = not_data.from_level(self.robot_order)

        self.checks_below = [self.checks.count_below(order) for order in range(self.order + 1)]
        self.taps = self._draw_taps()
        coded_levels = sum(map(self.is_coded, range(self.order)))
        self.soft_levels = self.order if self.checks.size else coded_levels

    def _draw_taps(self) -> Array:
        """Draw the pseudo-random parity-check matrix, as a mask of checks for each basis row.

        A row joins a random non-empty subset of the checks at or above the lowest level that uses
        it, if there are any. The row that holds check bit c joins only check c.

        Returns:
            uint32, of shape (block length,). Bit c is set if check c includes the row.
        """
        lower_checks = np.array(self.checks_below)[self.first_level]
        subsets = 2 ** (self.checks.size - lower_checks) - 1
        # RandomState's stream is frozen, so every host and NumPy version draws the same checks.
        draws = np.random.RandomState(self.length).randint(0, 1 << 30, self.length, np.int32)
        taps: Array = np.where(subsets, 1 + draws % np.maximum(subsets, 1), 0) << lower_checks
        taps[self.checks.rows] = 1 << np.arange(self.checks.size)
        return taps.astype(np.uint32)

    def is_coded(self, level: int) -> bool:
        """Return whether a level's binary code has a rate below 1, and so needs a decoder."""
        return self.dimensions[level] < self.length

    def has_checks(self, level: int) -> bool:
        """Return whether a level's binary code carries any parity-check bits."""
        return self.checks_below[level + 1] > self.checks_below[level]

    def failed_checks(self, coefficients: Array, order: int) -> Array:
        """Return a mask of the parity checks that fail in each block.

        Args:
            coefficients: The lattice coefficients u, uint8, (block length, blocks), with the
                digit of level l in bit l.
            order: Only the checks in this many levels, from the lowest, are evaluated.

        Returns:
            uint32, of shape (blocks,). Bit c is set if check c fails.
        """
        mask = np.uint32(2 ** self.checks_below[order] - 1)
        return _check_syndromes(coefficients, self.first_level, self.taps) & mask

    def check_digits(self, masks: Array) -> Array:
        """Return lattice coefficients that are 0 except for the check bits that `masks` selects.

        Args:
            masks: uint32, of shape (blocks,). Bit c is the value of check bit c.

        Returns:
            uint8, of shape (block length, blocks), with the digit of level l in bit l.
        """
        bits = (masks[:, None] >> np.arange(self.checks.size, dtype=np.uint32)).astype(np.uint8)
        return self.checks.scatter(bits)

    def bits_to_coefficients(self, bits: Bits, order: int) -> Array:
        """Place information bits in the lattice coefficients u, and add their check bits.

        Args:
            bits: The information bits of the lowest `order` levels, of shape (blocks, count).
            order: The number of levels that the transmitter uses.

        Returns:
            u, uint8, of shape (block length, blocks), with the digit of level l in bit l.
        """
        coefficients = self.data.scatter(bits)
        if self.checks_below[order]:
            coefficients |= self.check_digits(self.failed_checks(coefficients, order))
        return coefficients

    def coefficients_to_points(self, coefficients: Array) -> Array:
        """Return the lattice points x = u·G modulo 16, where G is the codes' basis.

        Both u and x are Gaussian integers: uint8 digits in base 1 + j, (block length, blocks).
        """
        return ring.apply_linear_map(self.code.combine, coefficients)

    def points_to_coefficients(self, points: Array) -> Array:
        """Return the lattice coefficients u = x·G⁻¹ modulo 16, where G is the codes' basis.

        Both x and u are Gaussian integers: uint8 digits in base 1 + j, (block length, blocks).
        """
        return ring.apply_linear_map(self.code.separate, points)

    def codewords_to_bits(self, words: Bits, level: int) -> Bits:
        """Invert the binary encoder of one level: return b such that word = b·G modulo 2.

        Args:
            words: Binary codewords, of shape (block length, blocks).
            level: The level whose code they belong to.

        Returns:
            The bits b, of the same shape. The rows that this code does not use (its frozen rows)
            are 0, even if a word is not a codeword.
        """
        coefficients = self.code.separate(np.ascontiguousarray(words, np.uint8))
        frozen_rows = self._frozen_rows[level]
        return _reduce_to_bits(np.ascontiguousarray(coefficients, np.uint8), frozen_rows)

    def encode_over_integers(self, bits: Bits) -> Array:
        """Return b·G for one level's bits b, computed over the integers and not modulo 2.

        G is the codes' basis. Both arrays are uint8, of shape (block length, blocks). The result is
        valid modulo 16, and its lowest bit is the binary codeword.
        """
        return np.ascontiguousarray(self.code.combine(bits), np.uint8)
