"""From received symbols to each level's LLRs."""

from collections.abc import Callable
from functools import cached_property
from typing import Protocol

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.lattice import likelihood, ring
from gr_pnc.lattice.constellation import Constellation

_ALWAYS_EXACT = 256  # pairs of symbols
_EXACT_IF_MISALIGNED = 2048
_NEVER = 1e-12  # the share of a sum that cannot occur


class Evidence(Protocol):
    """What some received blocks say about each level."""

    def __call__(self, level: int, known: Array, blocks: Array | None = None) -> Array:
        """The LLRs of digit `level` of (sum − known), if the digits below it are 0.

        `known` is (length, columns). Column c is block `blocks[c]`; by default, block c.
        """


Demapper = Callable[[Array], Evidence]
"""Takes an observation (see `likelihood`)."""


def _columns(planes: Array, length: int, blocks: Array | None) -> Array:
    if blocks is None:
        return planes
    return planes.reshape(len(planes), length, -1).take(blocks, axis=2).reshape(len(planes), -1)


class ModuloDemapper:
    """The paper's: divide by one gain, and fold the plane modulo φ at each level."""

    def __init__(self, robot: Constellation, controller: Constellation, rotation: int) -> None:
        unit = complex(ring.UNITS[rotation])
        robot_share = 0.5 if robot.power else 0.0
        self._robot = complex(controller.scale * robot_share / unit)
        self._controller = complex(controller.scale * (1 - robot_share))
        self._centre = complex(unit * robot.centre + controller.centre)

    def __call__(self, seen: Array) -> Evidence:
        divided = likelihood.divide(seen, self._robot, self._controller, self._centre)

        def evidence(level: int, known: Array, blocks: Array | None = None) -> Array:
            inverse = complex(1 / ring.PHI_POWERS[level])
            own = _columns(divided, len(known), blocks)
            return likelihood.modulo_llr(own, known, level, inverse)

        return evidence


class JointDemapper:
    """Sums the likelihood of the pairs of symbols in each class, with each end's own gain.

    Where pairs are too many, it takes only the sums near the received value, and treats what
    misalignment spreads round each of them as more noise.
    """

    def __init__(
        self, robot: Constellation, controller: Constellation, rotation: int, order: int
    ) -> None:
        self._robot, self._controller, self._order = robot, controller, order
        self._unit = complex(ring.UNITS[rotation])
        self._sums = self._unit * robot.points[:, None] + controller.points
        self._centre = complex(self._unit * robot.centre + controller.centre)
        self._classes = ring.digits_of(self._sums) & np.uint8(2**order - 1)
        self._penalties = -np.log2(robot.shares).astype(np.float32)

    def __call__(self, seen: Array) -> Evidence:
        pairs = self._sums.size
        exact = pairs <= _ALWAYS_EXACT or (pairs <= _EXACT_IF_MISALIGNED and self._blurred(seen))
        return self.from_all_pairs(seen) if exact else self.from_nearby_sums(seen)

    def _blurred(self, seen: Array) -> bool:
        """Whether misalignment spreads a sum further than half the noise does."""
        some = seen[:, ::7]
        excess = (some[2] + 1j * some[3]) / self._unit - (some[4] + 1j * some[5])
        return bool(np.mean(abs(excess) ** 2) * self._robot.power * np.log(2) > 0.5)

    def from_all_pairs(self, seen: Array) -> Evidence:
        symbols = self._robot.symbols, self._controller.symbols
        llrs = likelihood.pair_llrs(seen, *symbols, self._penalties, self._classes, self._order)

        def evidence(level: int, known: Array, blocks: Array | None = None) -> Array:
            owners = np.arange(known.shape[1]) if blocks is None else blocks
            return likelihood.pick_llr(llrs, known, level, owners.astype(np.uint32))

        return evidence

    def from_nearby_sums(self, seen: Array) -> Evidence:
        share, scale = self._robot_share, self._controller.scale
        gains = complex(scale * share / self._unit), complex(scale * (1 - share))
        located = likelihood.divide(seen, *gains, self._centre)

        def evidence(level: int, known: Array, blocks: Array | None = None) -> Array:
            own, at = (_columns(planes, len(known), blocks) for planes in (seen, located))
            step, turn = complex(ring.PHI_POWERS[level]), 1 / self._unit
            return likelihood.nearby_llr(own, at, self._sum_table, known, level, step, turn)

        return evidence

    @property
    def _robot_share(self) -> float:
        return self._robot.power / (self._robot.power + self._controller.power)

    @cached_property
    def _sum_table(self) -> Array:
        reach = int(max(abs(self._sums.real).max(), abs(self._sums.imag).max())) + 20
        span = np.arange(-reach, reach + 1)
        symbols = self._controller.scale * (span[:, None] + 1j * span - self._centre)
        cells = (self._sums.real.astype(int) + reach, self._sums.imag.astype(int) + reach)
        shares = self._robot.shares[:, None] * self._controller.shares

        def total(values: Array) -> Array:
            grid = np.zeros(symbols.shape, complex)
            np.add.at(grid, cells, shares * values[:, None])
            return grid

        robot = self._unit * self._robot.symbols.astype(complex)
        share = total(np.ones(len(robot))).real + _NEVER
        mean = (total(robot) + _NEVER * self._robot_share * symbols) / share
        variance = np.maximum(total(abs(robot) ** 2).real / share - abs(mean) ** 2, 0)
        parts = [-np.log2(share), symbols.real, symbols.imag, mean.real, mean.imag, variance]
        table: Array = np.stack(parts, axis=-1).astype(np.float32)
        return table


def make_demapper(
    name: str, robot: Constellation, controller: Constellation, rotation: int, order: int
) -> Demapper:
    """A demapper for the first `order` digits of j^rotation·x_robot + x_controller."""
    if name == "modulo":
        return ModuloDemapper(robot, controller, rotation)
    return JointDemapper(robot, controller, rotation, order)
