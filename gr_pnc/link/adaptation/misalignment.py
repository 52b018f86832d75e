"""The effective SNR of a PNC uplink whose two end nodes arrive with unequal gains or phases.

The effective SNR is the robot's SNR at which a perfectly aligned uplink would decode as well.

The modulo demapper folds the plane by one lattice step, so it sees misalignment as more noise.
Let h_R and h_C be the complex gains of one lattice step over the noise's amplitude, and P_R and
P_C the powers of the two constellations. With w = P_R / (P_R + P_C),

    SNR = P_R · |w·h_R + (1 − w)·h_C|² / (1 + w·P_C·(|h_R − h_C|² + ripple·min(|h_R|², |h_C|²))).

The joint demapper weighs every pair of symbols, and does better. For it, each row of the MCS table
holds penalties that were measured on a Gaussian channel:

    SNR in dB = 10·log10(P_R · min(|h_R|², |h_C|²)) − penalty(gain ratio, phase offset).
"""

import math
from collections.abc import Sequence

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.kernels.decorators import kernel
from gr_pnc.link.format.mcs_table import (
    GAIN_RATIOS_DB,
    MAX_PENALTY_DB,
    PHASE_OFFSETS_DEG,
    Mcs,
    stored_penalties_db,
)

_NO_PENALTY_TABLE_DB = 200.0
"""Fills the penalties of an MCS that has none stored, so that the closed form alone counts."""
_MAX_USABLE_PENALTY_DB = MAX_PENALTY_DB - 2
"""A penalty above this means that decoding failed at every SNR that was tried."""
_MAX_TABULATED_PHASE = math.pi / 4 + 1e-6
"""The largest phase offset with a stored penalty, in radians, with room for rounding."""
_DB_PER_NEPER = 20 / math.log(10)
_TINY_SNR = 1e-9
"""Keeps the logarithm finite when the two signals cancel."""


def penalties_db(table: Sequence[Mcs]) -> Array:
    """Return the extra SNR that each MCS needs when the two uplinks differ in gain or phase.

    `table` lists modulation and coding schemes (MCS). Both end nodes send at once, and the penalty
    is relative to their arriving with the same phase and the same spacing of constellation points.

    Returns:
        Penalties in dB, float64, of shape (len(table), gain ratios, phase offsets). The last two
        axes are `GAIN_RATIOS_DB` (the controller's received spacing over the robot's: 18 values
        from −18 to 24 dB) and `PHASE_OFFSETS_DEG` (7 values from 0° to 45°). An MCS with no stored
        figures has 200 dB throughout, which marks the penalties as unknown.
    """
    missing = np.full((len(GAIN_RATIOS_DB), len(PHASE_OFFSETS_DEG)), _NO_PENALTY_TABLE_DB)
    stored = map(stored_penalties_db, table)
    return np.array([missing if penalties is None else penalties for penalties in stored])


@kernel
def _locate_in_grid(grid: Array, value: float) -> tuple[int, float]:
    """Find where `value` lies in a rising one-dimensional grid, for linear interpolation.

    Returns:
        An index i, and the fraction of the way from grid[i] to grid[i + 1], from 0 to 1. A value
        beyond the grid is moved to its nearer end.
    """
    index = 0
    while index < len(grid) - 2 and value >= grid[index + 1]:
        index += 1
    return index, min(max((value - grid[index]) / (grid[index + 1] - grid[index]), 0.0), 1.0)


@kernel
def effective_snr_db(
    robot_snr: float,
    controller_snr: float,
    phase: float,
    ripple: float,
    powers: Array,
    penalty_db: Array,
) -> float:
    """Return the robot's SNR, in dB, at which an aligned PNC uplink would decode as well as this.

    The result is the higher of two estimates, in dB. The first counts the misalignment as noise:

        P_R · |w·h_R + (1 − w)·h_C|² / (1 + w·P_C·(|h_R − h_C|² + ripple·m)).

    The second is P_R · m, less a penalty that is interpolated in `penalty_db`. It is left out if
    there are no penalties, the phase is above 45°, or the penalty is above
    `_MAX_USABLE_PENALTY_DB`. In both,

        (P_R, P_C) = powers,  w = P_R / (P_R + P_C),  m = min(|h_R|², |h_C|²),
        h_R = √(robot_snr / P_R) · exp(j·phase),  h_C = √(controller_snr / P_C).

    In physical-layer network coding (PNC), both end nodes send at once. They are aligned if they
    arrive with the same phase and the same lattice step (the distance between neighbouring
    constellation points), so that h_R = h_C.

    Args:
        robot_snr: The robot's received power over the noise power, linear.
        controller_snr: The same for the controller.
        phase: The phase between the two at the relay, in radians, from 0 to π.
        ripple: 1 − |ρ|², where ρ is the normalised correlation of their two frequency responses. It
            is 0 if the responses have the same shape.
        powers: The mean power of the robot's and the controller's constellation, with its points 1
            apart: float64, of shape (2,).
        penalty_db: The extra SNR in dB that this MCS needs, float64, of shape (gain ratios, phase
            offsets). The axes are `GAIN_RATIOS_DB` (the controller's lattice step over the robot's)
            and `PHASE_OFFSETS_DEG`. It is 200 throughout if the MCS has no measured penalties.
    """
    # The closed form. All powers are those of one lattice step, over the noise power.
    robot = robot_snr / powers[0]
    controller = controller_snr / powers[1]
    weight = powers[0] / (powers[0] + powers[1])
    cross = 2 * math.sqrt(robot * controller) * math.cos(phase)
    # `fitted` is the power of the one gain that best fits both end nodes. `residual` is the power
    # of the error that this common gain leaves.
    fitted = weight**2 * robot + (1 - weight) ** 2 * controller + weight * (1 - weight) * cross
    residual = weight * powers[1] * (robot + controller - cross + ripple * min(robot, controller))
    modulo_db = 10 * math.log10(powers[0] * fitted / (1 + residual) + _TINY_SNR)
    if penalty_db[0, 0] > _NO_PENALTY_TABLE_DB / 2 or phase > _MAX_TABULATED_PHASE:
        return modulo_db

    # The measured penalty, by bilinear interpolation. The subcarriers scatter about the mean gain
    # ratio and phase, and the worst of them corrupt a block. So take the worst of three ratios.
    scatter = math.sqrt(ripple / 2)  # the rms, in nepers and in radians
    ratio_db = 10 * math.log10(controller / robot)
    # `across` and `down` are the fractions of the way to the next column and the next row.
    column, across = _locate_in_grid(PHASE_OFFSETS_DEG, math.degrees(math.hypot(phase, scatter)))
    worst_db = -math.inf
    for side in range(-1, 2):
        row, down = _locate_in_grid(GAIN_RATIOS_DB, ratio_db + side * scatter * _DB_PER_NEPER)
        left = 1 - across
        above = left * penalty_db[row, column] + across * penalty_db[row, column + 1]
        below = left * penalty_db[row + 1, column] + across * penalty_db[row + 1, column + 1]
        worst_db = max(worst_db, (1 - down) * above + down * below)
    if worst_db > _MAX_USABLE_PENALTY_DB:
        return modulo_db
    return max(modulo_db, float(10 * math.log10(powers[0] * min(robot, controller)) - worst_db))
