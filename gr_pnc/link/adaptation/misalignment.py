"""What the relay's sum is worth when the two ends arrive with unequal gains or phases.

A demapper that folds the plane feels the misalignment as noise, which has a closed form. One
that weighs every pair of symbols does better, by a table that `sim.design_misalignment` measures
on a Gaussian channel.
"""

import math
from collections.abc import Sequence
from functools import cache
from importlib import resources

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.kernels.decorators import kernel
from gr_pnc.lattice import Coding
from gr_pnc.link.format.mcs_table import Mcs, mcs_table

RATIOS_DB = np.array([-18, -12, -9, -6, -4.5, -3, -2, -1, 0, 1, 2, 3, 4.5, 6, 9, 12, 15, 24])
"""The controller's lattice step over the robot's."""
PHASES_DEG = np.array([0.0, 4, 8, 14, 22, 33, 45])
STEP_DB = 0.5
MOST_PENALTY_DB = 26
_DB_A_NEPER = 20 / math.log(10)


@cache
def _stored() -> dict[tuple[object, ...], Array]:
    table, text = (
        mcs_table(Coding()),
        resources.files("gr_pnc.link.adaptation") / "misalignment.txt",
    )
    rows = np.loadtxt(text.read_text().splitlines(), ndmin=2)
    shape = len(RATIOS_DB), len(PHASES_DEG)
    return {_key(table[int(row[0])]): STEP_DB * row[1:].reshape(shape) for row in rows}


def _key(mcs: Mcs) -> tuple[object, ...]:
    return mcs.coding.robot_order, mcs.coding.rates


def penalties_db(table: Sequence[Mcs]) -> Array:
    """Shaped (rows, ratios, phases). Where nothing is stored, the closed form alone counts."""
    none = np.full((len(RATIOS_DB), len(PHASES_DEG)), 200.0)
    return np.array(
        [_stored().get(_key(mcs), none) if mcs.coding.demaps_jointly else none for mcs in table]
    )


@kernel
def _place(grid: Array, value: float) -> tuple[int, float]:
    index = 0
    while index < len(grid) - 2 and value >= grid[index + 1]:
        index += 1
    return index, min(max((value - grid[index]) / (grid[index + 1] - grid[index]), 0.0), 1.0)


@kernel
def equivalent_snr_db(
    robot: float, controller: float, phase: float, ripple: float, powers: Array, penalty: Array
) -> float:
    """The robot's SNR at which an aligned uplink would decode as well as this one.

    `robot` and `controller` are the ends' SNRs, and `powers` their constellations'. `phase` lies
    between them, from 0 to π, and `ripple` is the relative power of what differs by subcarrier.
    """
    a, b = robot / powers[0], controller / powers[1]
    share, cross = powers[0] / (powers[0] + powers[1]), 2 * math.sqrt(a * b) * math.cos(phase)
    step = share**2 * a + (1 - share) ** 2 * b + share * (1 - share) * cross
    blur = share * powers[1] * (a + b - cross + ripple * min(a, b))
    folded = 10 * math.log10(powers[0] * step / (1 + blur) + 1e-9)
    if penalty[0, 0] > 100 or phase > math.pi / 4 + 1e-6:
        return folded
    # The subcarriers scatter about that ratio and phase, and the worst of them spoil a block.
    scatter, ratio_db = math.sqrt(ripple / 2), 10 * math.log10(b / a)
    column, across = _place(PHASES_DEG, math.degrees(math.hypot(phase, scatter)))
    cost = -math.inf
    for side in range(-1, 2):
        row, down = _place(RATIOS_DB, ratio_db + side * scatter * _DB_A_NEPER)
        above = (1 - across) * penalty[row, column] + across * penalty[row, column + 1]
        below = (1 - across) * penalty[row + 1, column] + across * penalty[row + 1, column + 1]
        cost = max(cost, (1 - down) * above + down * below)
    if cost > MOST_PENALTY_DB - 2:  # it failed at every SNR that was tried
        return folded
    return max(folded, float(10 * math.log10(powers[0] * min(a, b)) - cost))
