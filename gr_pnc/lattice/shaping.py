"""`correction: shaping`: the robot picks its upper digits so that its block fits every level."""

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.lattice.constellation import Constellation, nearest_points
from gr_pnc.lattice.correction import cheapest_flips, constrained_levels, sample_points
from gr_pnc.lattice.levels import Lattice


class Shaper:
    """Quantises the robot's block onto the upper levels' lattice, and keeps the remainder.

    Attributes:
        constellation: What the robot then sends: mostly its hypercube, at times a point beyond.
    """

    def __init__(self, lattice: Lattice) -> None:
        self._lattice = lattice
        centre = Constellation.hypercube(lattice.robot_order).centre
        self._costs = {}
        for level in constrained_levels(lattice):
            points = nearest_points(level + 1, centre)
            zero, one = ((points - centre).real ** 2 + (points - centre).imag ** 2).reshape(2, -1)
            self._costs[level] = (one - zero).astype(np.float32)

        shaped = np.concatenate([self.shape(each).ravel() for each in sample_points(lattice, 8)])
        counts = np.bincount(shaped, minlength=len(points)) + 0.1
        self.constellation = Constellation(points, counts / counts.sum(), centre, lattice.scale)

    def shape(self, points: Array) -> Array:
        """Digits (length, blocks) that equal `points` in the robot's levels, and fit the rest."""
        lattice = self._lattice
        points = points & np.uint8(2**lattice.robot_order - 1)
        for level, table in self._costs.items():
            flips = cheapest_flips(lattice, lattice.separate(points), level, table.take(points))
            step = np.uint8(1 << level)
            if lattice.checks_below[level + 1] > lattice.checks_below[level]:
                failed = lattice.failed_checks(lattice.separate(points | flips * step), level + 1)
                flips = flips ^ (lattice.lift(lattice.check_digits(failed) >> level) & 1)
            points |= flips * step
        return points
