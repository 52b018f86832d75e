"""`correction: shaping`: the robot picks its upper digits so that its block fits every level."""

import numpy as np

from gr_pnc.arrays import Array, Bits
from gr_pnc.codes.coset_search import MAX_CONSTRAINTS, cheapest_in_coset
from gr_pnc.lattice.constellation import Constellation, nearest_points
from gr_pnc.lattice.correction import cheapest_flips, constrained_levels, sample_points
from gr_pnc.lattice.levels import Lattice


class _Level:
    """Chooses one level's digits, given those below."""

    def __init__(self, lattice: Lattice, level: int, centre: complex) -> None:
        self._lattice, self._level = lattice, level
        self.points = nearest_points(level + 1, centre)
        offsets = (self.points - centre).reshape(2, -1)
        zero, one = offsets.real**2 + offsets.imag**2
        self._costs = (one - zero).astype(np.float32)
        self._frozen = np.flatnonzero(lattice.first_level > level)
        self._checks = lattice.checks_below[level + 1] - lattice.checks_below[level]
        # The code's own quantiser knows nothing of the checks, and mending them after it costs
        # power, so a search over all the constraints does better while they are few.
        self._effects = None
        if self._checks and len(self._frozen) + self._checks <= MAX_CONSTRAINTS:
            singles = np.eye(lattice.length, dtype=np.uint8) << np.uint8(level)
            self._effects = self._syndromes(lattice.separate(singles))

    def _syndromes(self, coefficients: Array) -> Array:
        """A bit for each check, and for each frozen digit, of this level that is not met."""
        lattice, level = self._lattice, self._level
        failed = lattice.failed_checks(coefficients, level + 1) >> lattice.checks_below[level]
        frozen = ((coefficients[self._frozen] >> level) & 1).astype(np.int64)
        places = np.arange(self._checks, self._checks + len(self._frozen), dtype=np.int64)
        syndromes: Array = failed.astype(np.int64) | (1 << places) @ frozen
        return syndromes

    def digits(self, points: Array) -> Bits:
        lattice, level = self._lattice, self._level
        coefficients, costs = lattice.separate(points), self._costs.take(points)
        if self._effects is not None:
            return cheapest_in_coset(self._effects, self._syndromes(coefficients), costs)
        flips = cheapest_flips(lattice, coefficients, level, costs)
        if self._checks:
            shaped = lattice.separate(points | flips << np.uint8(level))
            failed = lattice.check_digits(lattice.failed_checks(shaped, level + 1))
            flips ^= lattice.lift(failed >> np.uint8(level)) & np.uint8(1)
        return flips


class Shaper:
    """Quantises the robot's block onto the upper levels' lattice, and keeps the remainder.

    Attributes:
        constellation: What the robot then sends: mostly its hypercube, at times a point beyond.
    """

    def __init__(self, lattice: Lattice) -> None:
        self._robot_order = lattice.robot_order
        centre = Constellation.hypercube(lattice.robot_order).centre
        self._levels = [_Level(lattice, level, centre) for level in constrained_levels(lattice)]
        points = self._levels[-1].points
        shaped = np.concatenate([self.shape(each).ravel() for each in sample_points(lattice, 8)])
        counts = np.bincount(shaped, minlength=len(points)) + 0.1
        shares = counts / counts.sum()
        # Ties between digits can move the mean; rounding leaves it where only sampling has.
        mean = complex(np.round(32 * np.sum(shares * points)) / 32)
        self.constellation = Constellation(points, shares, mean, lattice.scale)

    def shape(self, points: Array) -> Array:
        """Digits (length, blocks) that equal `points` in the robot's levels, and fit the rest."""
        points = points & np.uint8(2**self._robot_order - 1)
        for place, level in enumerate(self._levels, self._robot_order):
            points |= level.digits(points) * np.uint8(1 << place)
        return points
