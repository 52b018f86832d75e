"""The `shaping` correction: the robot picks its upper digits so that its block fits every level.

The robot's information lies in the lowest digits of each symbol, so the digits above them are free.
The robot chooses them level by level, such that each upper level is a codeword and the added power
is small. The relay then needs no side information, but the robot's mean and peak power rise.
"""

import numpy as np

from gr_pnc.arrays import Array, Bits
from gr_pnc.codes.coset_search import MAX_CONSTRAINTS, cheapest_in_coset
from gr_pnc.lattice.constellation import Constellation, nearest_points
from gr_pnc.lattice.correction import cheapest_flips, constrained_levels, sample_robot_blocks
from gr_pnc.lattice.levels import Lattice

_SAMPLE_BATCHES = 8
"""Batches of random blocks from which the points' probabilities are measured.

More batches measure them more precisely, and make the codec slower to build.
"""
_PSEUDO_COUNT = 0.1
"""Added to each point's count, so that no point has probability 0.

A larger value overstates the rare points and the mean power. A smaller one makes the demapper
reject a rare point more strongly when it is really sent.
"""
_CENTRE_STEPS = 32
"""The measured mean of the points is rounded to 1/32 of the lattice spacing.

Finer steps would follow the sampling noise. Coarser steps would hide a real offset, which ties
between the two values of a digit can cause.
"""


class _LevelShaper:
    """Chooses one level's digit in each symbol, so that the level is a codeword of low power.

    Attributes:
        points: The lowest-power Gaussian integer for each value of the digits up to and including
            this level, complex, of shape (2^(level + 1),).
    """

    def __init__(self, lattice: Lattice, level: int, centre: complex) -> None:
        """Tabulate the extra power of a digit 1 at `level`, for each value of the lower digits.

        Level l is binary digit l of the lattice points in base 1 + j, and has its own binary code.
        The robot has no data at this level, so it chooses the digits to form a codeword of low
        power. These tables are filled:

            - `points`: Complex, (2^(level + 1),). Element i is the complex integer nearest to
                `centre` whose digits 0 to `level` are the bits of i.
            - `_extra_power`: float32, (2^level,). Element i is |points[i + 2^level] − centre|² −
                |points[i] − centre|².
            - `_frozen_rows`: The indices of the encoder inputs that must be 0 at this level.
            - `_check_count`: The number of this level's CRC-like parity checks.
            - `_parity_columns`: int64, (block length,). Element n is a bit mask of the constraints
                (checks and frozen rows) that symbol n's digit toggles. It is None if the level has
                no checks, or more than MAX_CONSTRAINTS constraints.

        Args:
            lattice: The multilevel code that the code block must fit.
            level: The digit that this object chooses.
            centre: The centre of the robot's constellation, from which power is measured.
        """
        self._lattice = lattice
        self._level = level
        self.points = nearest_points(level + 1, centre)
        offsets = (self.points - centre).reshape(2, -1)
        power_of_zero, power_of_one = offsets.real**2 + offsets.imag**2
        self._extra_power = (power_of_one - power_of_zero).astype(np.float32)
        self._frozen_rows = np.flatnonzero(lattice.first_level > level)
        self._check_count = lattice.checks_below[level + 1] - lattice.checks_below[level]
        # The code's own quantiser ignores the checks, and repairing them afterwards costs power.
        # So a search over all the constraints does better, as long as they are few.
        self._parity_columns = None
        if self._check_count and len(self._frozen_rows) + self._check_count <= MAX_CONSTRAINTS:
            single_flips = np.eye(lattice.length, dtype=np.uint8) << np.uint8(level)
            self._parity_columns = self._syndromes(lattice.points_to_coefficients(single_flips))

    def _syndromes(self, coefficients: Array) -> Array:
        """Return a mask of the constraints of level `_level` that each code block violates.

        Let C be `_check_count`. Bit c < C of a mask is 1 if the level's CRC-like parity check c
        fails. Bit C + i is bit `_level` of coefficients[_frozen_rows[i], block], which is 0 in a
        codeword. For example, with C = 2, a failed check 0 and a 1 in the first frozen row give
        0b101.

        Args:
            coefficients: The lattice encoder's input, uint8, of shape (block length, blocks). Bit l
                of the bytes is level l, and feeds its own binary code.

        Returns:
            The masks, int64, of shape (blocks,).
        """
        lattice = self._lattice
        level = self._level
        failed = lattice.failed_checks(coefficients, level + 1) >> lattice.checks_below[level]
        frozen = ((coefficients[self._frozen_rows] >> level) & 1).astype(np.int64)
        first_bit = self._check_count
        bit_numbers = np.arange(first_bit, first_bit + len(self._frozen_rows), dtype=np.int64)
        syndromes: Array = failed.astype(np.int64) | (1 << bit_numbers) @ frozen
        return syndromes

    def choose_digits(self, points: Array) -> Bits:
        """Choose digit `_level` of each symbol, to satisfy that level's code at a low added power.

        The result d has a small Σ_n d[n]·_extra_power[points[n]] in each block, but not always the
        least. `_extra_power[i]` is the power with a digit 1 minus the power with a digit 0, if the
        lower digits are the bits of i.

        The constraint is this. Let x be the points with d as their digit `_level`, and u = x·G⁻¹
        their coefficients in the lattice's generator matrix G. Digit `_level` of u must be 0 in
        every row that this level's binary code freezes, and must pass the level's parity checks.

        Level l is binary digit l in base 1 + j, stored in bit l of a uint8, and has its own binary
        code. The robot has no data at this level, so its digits are free.

        Args:
            points: The robot's lattice points, uint8, of shape (block length, code blocks). The
                digits below this level are already chosen, and the others are 0.

        Returns:
            d, 0 or 1, of the same shape.
        """
        lattice = self._lattice
        level = self._level
        coefficients = lattice.points_to_coefficients(points)
        costs = self._extra_power.take(points)
        if self._parity_columns is not None:
            # The constraints are few, so search over all of them, parity checks included.
            return cheapest_in_coset(self._parity_columns, self._syndromes(coefficients), costs)
        digits = cheapest_flips(lattice, coefficients, level, costs)
        if self._check_count:
            # Add the codeword that inverts exactly the check bits that now fail.
            shaped = lattice.points_to_coefficients(points | digits << np.uint8(level))
            failed = lattice.check_digits(lattice.failed_checks(shaped, level + 1))
            digits ^= lattice.encode_over_integers(failed >> np.uint8(level)) & np.uint8(1)
        return digits


class Shaper:
    """Chooses the free upper digits of the robot's symbols, so that its block is a lattice point.

    This quantises the block onto the lattice of the upper levels, and keeps the remainder.

    Attributes:
        constellation: The points that the robot then sends, with their measured probabilities.
            Most symbols lie in its usual hypercube, and a few lie outside it.
    """

    def __init__(self, lattice: Lattice) -> None:
        """Prepare the shaping of the robot's code blocks, and measure the resulting constellation.

        It builds one digit chooser for each level above the robot's data whose code has a rate
        below 1 or check bits. Level l is binary digit l of the lattice points in base 1 + j. The
        choosers make those digits codewords of low power, so that the relay needs no side
        information. It then shapes pseudo-random code blocks, and fills the fields of
        `constellation`:

            - `points`: Complex integers, (2^m,), where m counts the data digits and the chosen
                digits. Bit l of an index is digit l of the point.
            - `probabilities`: Each point's count plus `_PSEUDO_COUNT`, scaled to sum to 1, (2^m,).
            - `centre`: Σ probabilities·points, each part rounded to a multiple of
                1/`_CENTRE_STEPS`.
            - `scale`: `lattice.scale`. The robot sends scale·(point − centre).
        """
        self._robot_order = lattice.robot_order
        centre = Constellation.hypercube(lattice.robot_order).centre
        self._levels = [
            _LevelShaper(lattice, level, centre) for level in constrained_levels(lattice)
        ]
        points = self._levels[-1].points  # One point for each value of all the chosen digits.
        batches = sample_robot_blocks(lattice, _SAMPLE_BATCHES)
        shaped = np.concatenate([self.shape(batch).ravel() for batch in batches])
        counts = np.bincount(shaped, minlength=len(points)) + _PSEUDO_COUNT
        probabilities = counts / counts.sum()
        # Round the mean to a multiple of 1 / _CENTRE_STEPS.
        mean = complex(np.round(_CENTRE_STEPS * np.sum(probabilities * points)) / _CENTRE_STEPS)
        self.constellation = Constellation(points, probabilities, mean, lattice.scale)

    def shape(self, points: Array) -> Array:
        """Keep the robot's data digits, and choose the digits above them as codewords of low power.

        The lowest `_robot_order` bits of each byte stay. Each of the next len(`_levels`) bits is
        chosen in turn, from the lowest up, so that the block satisfies that level's code. All
        higher bits are 0, because their levels accept any word. Level l is binary digit l in base 1
        + j, stored in bit l of a uint8, and has its own binary code.

        Args:
            points: The robot's lattice points, uint8, of shape (block length, code blocks).

        Returns:
            The shaped points, in the same form and shape.
        """
        points = points & np.uint8(2**self._robot_order - 1)
        for level, shaper in enumerate(self._levels, self._robot_order):
            points |= shaper.choose_digits(points) * np.uint8(1 << level)
        return points
