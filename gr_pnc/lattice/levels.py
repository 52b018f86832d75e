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

    result[k] is the XOR of taps[i] over the rows i in which bit first_level[i] of digits[i, k] is
    1. For example, if that bit is 1 in just two rows, with taps 0b011 and 0b110, the result is
    0b101: checks 0 and 2 fail.

    Args:
        digits: The encoder's input, uint8, of shape (block length, blocks). Bit l of a byte is an
            input bit of the lattice's binary code number l.
        first_level: For each row, the lowest bit number that is not frozen at 0, of shape (block
            length,).
        taps: uint32, of shape (block length,). Bit c is set if check c includes the row.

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

        The encoder's input is one byte for each of N rows, where N is the block length. Bit l of
        the bytes is level l, and feeds its own binary code. The code ranks the rows by reliability.
        At a level with K information bits and C check bits (like a CRC), ranks 0 to K − 1 go to
        `data`, and the next C go to `checks`. The other rows are frozen at 0. The lowest levels
        with K = 0 are left out, and each only multiplies `scale` by 1 + j. The class docstring
        lists all attributes.

        Args:
            coding: The settings. These fields are read:
                - `code`: The name of the family of binary codes.
                - `block_length`: N, in symbols.
                - `level_bits`, `level_checks`: K and C for each level, lowest first.
                - `robot_order`: The number of levels that the robot uses, the empty ones included.
                    The controller uses all levels.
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
        """Draw the pseudo-random parity-check matrix, as a mask of checks for each input row.

        Row i gets r·2^b. Here b = checks_below[first_level[i]], r is a random integer from 1 to
        2^(C − b) − 1, and C is the total number of checks. So the row joins a non-empty subset of
        the checks b to C − 1. If b = C, the row gets 0. The row that holds check bit c gets 2^c
        instead.

        The encoder's input is one byte for each row, and bit l of the bytes is level l.
        `first_level[i]` is the lowest level at which row i is not frozen at 0. `checks_below[l]`
        counts the checks in the levels below l, and the checks are numbered from the lowest level
        up.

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

        Check c fails if the XOR of bit first_level[i] of coefficients[i, block] is 1. The XOR is
        over the rows i in which bit c of taps[i] is set. `first_level[i]` is the lowest bit of row
        i that is not frozen at 0.

        Args:
            coefficients: The encoder's input, uint8, of shape (block length, blocks). Bit l of the
                bytes is level l, and feeds its own binary code.
            order: Only the checks whose check bit lies in levels 0 to `order` − 1 are reported.

        Returns:
            uint32, of shape (blocks,). Bit c is set if check c fails. The bits of other checks are
                0.
        """
        # The checks are numbered from the lowest level up; `checks_below[order]` of them count.
        mask = np.uint32(2 ** self.checks_below[order] - 1)
        return _check_syndromes(coefficients, self.first_level, self.taps) & mask

    def check_digits(self, masks: Array) -> Array:
        """Return an encoder input that is 0 except for the check bits that `masks` sets.

        Each parity check c has one check bit, at a fixed row and bit number that `checks` lists.
        Bit c of masks[k] is copied to that place in column k. For example, if check 1 has bit 2 of
        row 7, the mask 0b10 gives a column with 0b100 in row 7 and 0 in all other rows.

        Args:
            masks: uint32, of shape (blocks,).

        Returns:
            The input (the lattice coefficients), uint8, of shape (block length, blocks).
        """
        # Column c gets bit c of the mask as its lowest bit, and `scatter` reads only that bit.
        bits = (masks[:, None] >> np.arange(self.checks.size, dtype=np.uint32)).astype(np.uint8)
        return self.checks.scatter(bits)

    def bits_to_coefficients(self, bits: Bits, order: int) -> Array:
        """Place information bits in the encoder's input (the coefficients), and add check bits.

        The input is one byte for each row, and bit l of the bytes is level l. The bits fill the
        positions `data`: level 0 first, and the most reliable row first within a level. Each
        CRC-like check bit in levels 0 to `order` − 1 is then set so that its check has even parity.
        All other bits are 0.

        Args:
            bits: 0 or 1, of shape (blocks, information bits in levels 0 to `order` − 1).
            order: The number of levels that the transmitter uses.

        Returns:
            The coefficients, uint8, of shape (block length, blocks).
        """
        coefficients = self.data.scatter(bits)
        if self.checks_below[order]:  # The number of checks in these levels.
            # Setting the check bit of each failing check makes that check hold.
            coefficients |= self.check_digits(self.failed_checks(coefficients, order))
        return coefficients

    def coefficients_to_points(self, coefficients: Array) -> Array:
        """Return the lattice points x[n, k] = Σ_i u[i, k]·G[i, n], for the coefficients u.

        G is the code's square generator matrix of real integers. For example, G = [[1, 0], [1, 1]]
        maps the column (1, j) to (1 + j, j). Both u and x have shape (block length, code blocks). A
        uint8 holds a + jb = Σ (bit l)·(1 + j)^l, with the integers a and b each modulo 16 (so −1
        equals 15).
        """
        return ring.apply_linear_map(self.code.combine, coefficients)

    def points_to_coefficients(self, points: Array) -> Array:
        """Return the coefficients u that solve x[n, k] = Σ_i u[i, k]·G[i, n], for the points x.

        G is the code's square generator matrix of real integers, and is invertible modulo 16. For
        example, with G = [[1, 0], [1, 1]], the column x = (1 + j, j) gives u = (1, j). Both x and u
        have shape (block length, code blocks). A uint8 holds a + jb = Σ (bit l)·(1 + j)^l, with the
        integers a and b each modulo 16 (so −1 equals 15).
        """
        return ring.apply_linear_map(self.code.separate, points)

    def codewords_to_bits(self, words: Bits, level: int) -> Bits:
        """Invert one level's binary encoder, and set the inputs that it does not use to 0.

        It solves words[n, k] = Σ_i b[i, k]·G[i, n] modulo 2 for b, where G is the square generator
        matrix that all the lattice's binary codes share. It then sets b to 0 in the level's frozen
        rows. For a true codeword, those rows are 0 already.

        Args:
            words: 0 or 1, of shape (block length, code blocks).
            level: The number of the binary code, from 0. Each code uses only some rows of G, and
                its other rows are frozen.

        Returns:
            b, 0 or 1, of the same shape, with the frozen rows included.
        """
        coefficients = self.code.separate(np.ascontiguousarray(words, np.uint8))
        frozen_rows = self._frozen_rows[level]
        return _reduce_to_bits(np.ascontiguousarray(coefficients, np.uint8), frozen_rows)

    def encode_over_integers(self, bits: Bits) -> Array:
        """Return y[n, k] = Σ_i bits[i, k]·G[i, n], summed as integers and not modulo 2.

        G is the square generator matrix of real integers that all the lattice's binary codes share.
        For example, G = [[1, 0], [1, 1]] maps the column (1, 1) to (2, 1). Modulo 2, that is the
        binary codeword (0, 1).

        Args:
            bits: 0 or 1, uint8, of shape (block length, code blocks). There is a bit for every row
                of G. To encode with one of the codes, put 0 in the rows that it does not use.

        Returns:
            y, as ordinary integers in uint8, of the same shape. Only y modulo 16 is meaningful.
        """
        return np.ascontiguousarray(self.code.combine(bits), np.uint8)
