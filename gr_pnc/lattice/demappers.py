"""Soft demappers: from received symbols to each level's log-likelihood ratios (LLRs)."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.lattice import likelihood, ring
from gr_pnc.lattice.constellation import Constellation
from gr_pnc.lattice.grid_pairs import grid_llrs, grid_of
from gr_pnc.lattice.user_demapper import UserDemapper

_ALWAYS_EXACT = 256  # pairs of symbols
_EXACT_IF_MISALIGNED = 1024  # so far that it blurs a sum as much as the noise does
_INVERSES = [complex(1 / power) for power in ring.PHI_POWERS]


class Evidence(Protocol):
    """What some received blocks say about each level."""

    def __call__(
        self, level: int, known: Array, blocks: Array | None = None, soft: bool = True
    ) -> Array:
        """The LLRs of digit `level` of (sum − known), if the digits below it are 0.

        `known` is (length, columns). Column c is block `blocks[c]`; by default, block c.
        Unless `soft`, only the signs need be right.
        """


Demap = Callable[[Array], Evidence]
"""A demapper as the decoder calls it: on an observation (see `likelihood`)."""


class ModuloDemapper:
    """The paper's: divide by one gain, and fold the plane modulo φ at each level.

    That gain is the mean of the two ends', in which the robot's has `robot_share`.
    """

    def __init__(
        self, robot: Constellation, controller: Constellation, rotation: int, robot_share: float
    ) -> None:
        unit = complex(ring.UNITS[rotation])
        self._robot = complex(controller.scale * robot_share / unit)
        self._controller = complex(controller.scale * (1 - robot_share))
        self._centre = complex(unit * robot.centre + controller.centre)

    def __call__(self, seen: Array, more_noise: Array | None = None) -> Evidence:
        divided = likelihood.divide(seen, self._robot, self._controller, self._centre)
        if more_noise is not None:
            divided[2] /= 1 + more_noise

        def evidence(
            level: int, known: Array, blocks: Array | None = None, soft: bool = True
        ) -> Array:
            own = divided
            if blocks is not None:
                own = divided.reshape(3, len(known), -1).take(blocks, axis=2).reshape(3, -1)
            return likelihood.modulo_llr(own, known, level, _INVERSES[level], soft)

        return evidence


class JointDemapper:
    """Sums the likelihood of the pairs of symbols in each class, with each end's own gain.

    Where pairs are too many, it folds the plane instead: it divides by the one gain that fits the
    sum best, and takes what misalignment leaves over as more noise.
    """

    def __init__(
        self,
        robot: Constellation,
        controller: Constellation,
        rotation: int,
        order: int,
        fast: bool = False,
        soft: int | None = None,
    ) -> None:
        """With `fast`, levels from `soft` on get only their signs right."""
        self._symbols, self._order = (robot.symbols, controller.symbols), order
        self._soft = soft if fast and soft is not None else order
        self._unit = complex(ring.UNITS[rotation])
        self._classes = _classes_of_pairs(robot, controller, rotation, order)
        self._penalties = -np.log2(robot.shares).astype(np.float32)
        self._grid = None
        if fast and self._classes.size <= _EXACT_IF_MISALIGNED:
            self._grid = grid_of(controller.symbols, self._classes, order)
        share = robot.power / (robot.power + controller.power)
        self._folding = ModuloDemapper(robot, controller, rotation, share)
        self._spread = share * controller.power  # of the robot's symbol, once the sum is known

    def __call__(self, seen: Array) -> Evidence:
        pairs = self._classes.size
        if pairs > _ALWAYS_EXACT:
            blur = likelihood.misalignment(seen, self._unit, self._spread)
            if pairs > _EXACT_IF_MISALIGNED or blur.mean() < 1:
                return self._folding(seen, blur)
        if self._grid:
            llrs = grid_llrs(seen, self._symbols[0], self._penalties, *self._grid, self._soft)
            return TableEvidence(llrs, seen.shape[1])
        tables = *self._symbols, self._penalties, self._classes, self._order, self._soft
        return TableEvidence(likelihood.pair_llrs(seen, *tables), seen.shape[1])


def _classes_of_pairs(
    robot: Constellation, controller: Constellation, rotation: int, order: int
) -> Array:
    """(robot's points, controller's points): each pair's sum, modulo φ^order."""
    sums = ring.UNITS[rotation] * robot.points[:, None] + controller.points
    return ring.digits_of(sums) & np.uint8(2**order - 1)


class TableEvidence:
    """From what `likelihood.pair_llrs` gave for this many symbols."""

    def __init__(self, llrs: Array, symbols: int) -> None:
        self.llrs, self._symbols = llrs, symbols

    def __call__(
        self, level: int, known: Array, blocks: Array | None = None, soft: bool = True
    ) -> Array:
        symbols = symbols_of(blocks, len(known), self._symbols)
        return likelihood.pick_llr(self.llrs, known, level, symbols)


def symbols_of(blocks: Array | None, length: int, symbols: int) -> Array | None:
    """Where some blocks lie among so many symbols, which run over (length, blocks)."""
    if blocks is None:
        return None
    return np.asarray(np.add.outer(np.arange(0, symbols, symbols // length), blocks).ravel())


def make_demapper(
    name: str,
    robot: Constellation,
    controller: Constellation,
    rotation: int,
    order: int,
    fast: bool = False,
    soft: int | None = None,
) -> Demap:
    """A demapper for the first `order` digits of j^rotation·x_robot + x_controller."""
    if name == "modulo":
        return ModuloDemapper(robot, controller, rotation, 0.5 if robot.power else 0.0)
    if name == "joint":
        return JointDemapper(robot, controller, rotation, order, fast, soft)
    classes = _classes_of_pairs(robot, controller, rotation, order)
    own = UserDemapper(name, robot, controller, classes, order)
    return lambda seen: TableEvidence(own.llrs(seen), seen.shape[1])
