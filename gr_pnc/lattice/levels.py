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
    """Evaluate the parity checks of each code block, and return a mask of those that fail.

    A check is the XOR of one bit from each row of `digits` that it includes: bit `first_level[row]`
    of that row's byte.

    Args:
        digits: The coefficients u of the lattice points x = u·G (G is the generator matrix), uint8,
            of shape (block length, blocks). The lattice has one binary code for each bit position
            (level) l, and bit l of a byte is an input bit of that code.
        first_level: For each row, the lowest level in whose code it is not frozen at 0, of shape
            (block length,).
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
    """Return uint8 integers modulo 2, with the rows whose indices are in `frozen_rows` set to 0.

    `coefficients` and the result have shape (block length, code blocks).
    """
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
        """Build a multilevel lattice code, and lay out its information bits and check bits.

        Level l is binary digit l of the lattice points in base 1 + j, and has its own binary code.
        `coding` gives the code family, the block length in lattice symbols, each level's
        information and check bits, and the number of levels (order) that the robot uses. The
        controller uses all.

        The lowest levels that carry no bits are left out, and only scale the lattice. A code block
        of lattice points is x = u·G, with coefficients u and generator matrix G. At each level, the
        most reliable rows of u hold the information bits, the next rows hold the check bits, and
        the rest are frozen at 0.
        """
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

        ranking = np.asarray(self.code.rows)  # From the most to the least reliable row.
        rank_of_row = np.argsort(ranking)
        # For each row: the lowest level that uses it, and a bit mask of the levels below that.
        self.first_level = np.searchsorted(self.dimensions, rank_of_row, "right").astype(np.uint8)
        self.frozen_digits = ((1 << self.first_level.astype(int)) - 1).astype(np.uint8)
        self._frozen_rows = [np.sort(ranking[used:]).astype(np.uint16) for used in self.dimensions]

        self.data = DigitPositions(ranking, [(0, count) for count in data_bits])
        self.checks = DigitPositions(ranking, list(zip(data_bits, self.dimensions, strict=True)))
        not_data = DigitPositions(ranking, [(count, self.length) for count in data_bits])
        # The robot reports these digits of its code block to the relay, as side information.
        self.syndrome = not_data.from_level(self.robot_order)

        self.checks_below = [self.checks.count_below(order) for order in range(self.order + 1)]
        self.taps = self._draw_taps()
        coded_levels = sum(map(self.is_coded, range(self.order)))
        # The decoder needs LLR magnitudes at this many levels, and only signs above them.
        self.soft_levels = self.order if self.checks.size else coded_levels

    def _draw_taps(self) -> Array:
        """Draw the pseudo-random parity-check matrix, as a mask of checks for each coefficient.

        A code block x = u·G has one coefficient in each row of u. Level l is binary digit l of the
        lattice points in base 1 + j, and has its own binary code. The checks are numbered from the
        lowest level up. A row joins a random non-empty subset of the checks at or above the lowest
        level whose code uses it, if there are any. The row that holds check bit c joins only check
        c.

        Returns:
            uint32, of shape (block length,). Bit c is set if check c includes the row.
        """
        # For each row: the number of checks below its lowest level, and of subsets of the others.
        lower_checks = np.array(self.checks_below)[self.first_level]
        subsets = 2 ** (self.checks.size - lower_checks) - 1
        # RandomState's stream is frozen, so every host and NumPy version draws the same checks.
        draws = np.random.RandomState(self.length).randint(0, 1 << 30, self.length, np.int32)
        taps: Array = np.where(subsets, 1 + draws % np.maximum(subsets, 1), 0) << lower_checks
        taps[self.checks.rows] = 1 << np.arange(self.checks.size)
        return taps.astype(np.uint32)

    def is_coded(self, level: int) -> bool:
        """Return whether a level's binary code has a rate below 1, and so needs a decoder.

        Level l is binary digit l of the lattice points in base 1 + j, and has its own binary code.
        `dimensions` holds each code's number of input bits.
        """
        return self.dimensions[level] < self.length

    def has_checks(self, level: int) -> bool:
        """Return whether a level's binary code carries any parity-check bits.

        Level l is binary digit l of the lattice points in base 1 + j, and has its own binary code.
        `checks_below[m]` is the number of check bits in the levels below m.
        """
        return self.checks_below[level + 1] > self.checks_below[level]

    def failed_checks(self, coefficients: Array, order: int) -> Array:
        """Return a mask of the parity checks that fail in each code block.

        A code block of lattice points is x = u·G, with coefficients u and generator matrix G. Level
        l is binary digit l in base 1 + j, stored in bit l of a uint8, and has its own binary code.

        Args:
            coefficients: u, uint8, of shape (block length, blocks).
            order: Only the checks in this many levels, from the lowest, are evaluated.

        Returns:
            uint32, of shape (blocks,). Bit c is set if check c fails.
        """
        # The checks are numbered from the lowest level up; `checks_below[order]` of them count.
        mask = np.uint32(2 ** self.checks_below[order] - 1)
        return _check_syndromes(coefficients, self.first_level, self.taps) & mask

    def check_digits(self, masks: Array) -> Array:
        """Return lattice coefficients that are 0 except for the check bits that `masks` selects.

        A code block of lattice points is x = u·G, with coefficients u and generator matrix G. Each
        parity check has one check bit, at a fixed row and bit position of u.

        Args:
            masks: uint32, of shape (blocks,). Bit c is the value of check bit c.

        Returns:
            u, uint8, of shape (block length, blocks). Bit l of a byte is the digit of (1 + j)^l.
        """
        # Column c gets bit c of the mask as its lowest bit, and `scatter` reads only that bit.
        bits = (masks[:, None] >> np.arange(self.checks.size, dtype=np.uint32)).astype(np.uint8)
        return self.checks.scatter(bits)

    def bits_to_coefficients(self, bits: Bits, order: int) -> Array:
        """Place information bits in the lattice coefficients u, and add their check bits.

        A code block of lattice points is x = u·G, with coefficients u and generator matrix G. Level
        l is binary digit l in base 1 + j, stored in bit l of a uint8, and has its own binary code.

        Args:
            bits: The information bits of the lowest `order` levels, level 0 first, of shape
                (blocks, information bits in each).
            order: The number of levels that the transmitter uses.

        Returns:
            u, uint8, of shape (block length, blocks). All other digits are 0.
        """
        coefficients = self.data.scatter(bits)
        if self.checks_below[order]:  # The number of checks in these levels.
            # Setting the check bit of each failing check makes that check hold.
            coefficients |= self.check_digits(self.failed_checks(coefficients, order))
        return coefficients

    def coefficients_to_points(self, coefficients: Array) -> Array:
        """Return the lattice points x = u·G modulo 16, where G is the generator matrix.

        The coefficients u and the points x both have shape (block length, code blocks). Each uint8
        holds one Gaussian integer (a + jb with whole a and b): bit l is its binary digit of (1 +
        j)^l. The modulo applies to a and to b separately. Each column is transformed by itself.
        """
        return ring.apply_linear_map(self.code.combine, coefficients)

    def points_to_coefficients(self, points: Array) -> Array:
        """Return the lattice coefficients u = x·G⁻¹ modulo 16, where G is the generator matrix.

        The points x and the coefficients u both have shape (block length, code blocks). Each uint8
        holds one Gaussian integer (a + jb with whole a and b): bit l is its binary digit of (1 +
        j)^l. The modulo applies to a and to b separately. Each column is transformed by itself.
        """
        return ring.apply_linear_map(self.code.separate, points)

    def codewords_to_bits(self, words: Bits, level: int) -> Bits:
        """Invert the binary encoder of one level: return b such that word = b·G modulo 2.

        Level l is binary digit l of the lattice points in base 1 + j, and has its own binary code.
        All these codes use rows of one square generator matrix G.

        Args:
            words: Binary codewords, of shape (block length, code blocks).
            level: The level whose code they belong to.

        Returns:
            The bits b, of the same shape. The rows that this code does not use (its frozen rows)
            are 0, even if a word is not a codeword.
        """
        coefficients = self.code.separate(np.ascontiguousarray(words, np.uint8))
        frozen_rows = self._frozen_rows[level]
        return _reduce_to_bits(np.ascontiguousarray(coefficients, np.uint8), frozen_rows)

    def encode_over_integers(self, bits: Bits) -> Array:
        """Return b·G for a binary code's input bits b, computed over the integers, not modulo 2.

        G is the square generator matrix of the lattice. Each column of `bits` is one vector b. Both
        arrays are uint8, of shape (block length, code blocks). Each element of the result is an
        ordinary integer, valid modulo 16, whose lowest bit is a bit of the binary codeword.
        """
        return np.ascontiguousarray(self.code.combine(bits), np.uint8)
