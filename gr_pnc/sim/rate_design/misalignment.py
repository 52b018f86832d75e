"""Monte Carlo measurement of the SNR that misalignment costs an MCS under the joint demapper.

The relay receives y = x_robot + g·x_controller + n on a Gaussian channel, and knows the complex
gain g. A bisection finds the SNR at which it decodes the sum with a block error rate of 0.1. The
penalty is that SNR less the one for g = 1. The SNR is that of the weaker lattice step,

    SNR = P_robot · min(1, |g|²) / noise power,

so a penalty is negative where the stronger end node helps more than the misalignment harms.
"""

import cmath
import math

import numpy as np

from gr_pnc.lattice import Coding, pnc_codec
from gr_pnc.link.format.mcs_table import (
    GAIN_RATIOS_DB,
    MAX_PENALTY_DB,
    PENALTY_STEP_DB,
    PHASE_OFFSETS_DEG,
    Mcs,
)
from gr_pnc.roles import ENDS

_BLOCKS = 48
"""The code blocks that are decoded at each SNR. More give smoother figures, and take longer."""
_BLOCK_ERROR_RATE = 0.1
"""The error rate at which the SNRs are compared. A lower one would need more blocks."""
_SEARCH_BELOW_DB = 6
"""How far below the MCS's own SNR the bisection starts. This bounds a negative penalty."""
_SEED = 1
_MAX_JOINT_ORDERS = 10
"""The most lattice levels, of both end nodes together, that the demapper treats jointly.

With more it folds the plane, and the closed form of `link.adaptation.misalignment` holds.
"""


def has_penalties(coding: Coding) -> bool:
    """Return whether a coding's constellations are small enough for the joint demapper.

    Only then is the SNR that misalignment costs it measured, and stored in the MCS table.
    """
    return coding.robot_order + len(coding.rates) <= _MAX_JOINT_ORDERS


def needed_snr_db(mcs: Mcs, ratio_db: float, phase_deg: float) -> float:
    """Find, by simulation and bisection, the SNR that a misaligned PNC uplink needs.

    Every call uses the same seed, so the bits and the noise are the same at each misalignment.

    Args:
        mcs: The lattice code, with the SNR that it needs when aligned.
        ratio_db: The controller's received lattice step over the robot's.
        phase_deg: The phase between the two at the relay.

    Returns:
        The SNR in dB for a block error rate of 0.1, to within 0.25 dB. It is the SNR that the robot
        would have at the weaker of the two lattice steps. If decoding fails at every SNR that is
        tried, it is `MAX_PENALTY_DB` above the SNR of `mcs`.
    """
    codec = pnc_codec(mcs.coding)
    rng = np.random.default_rng(_SEED)
    bits = {end: rng.integers(0, 2, (_BLOCKS, codec.bits[end]), np.uint8) for end in ENDS}
    robot = codec.modulate("robot", bits["robot"])
    controller = codec.modulate("controller", bits["controller"])
    gain = cmath.rect(10 ** (ratio_db / 20), math.radians(phase_deg))
    signal = robot + gain * controller
    noise = rng.normal(size=(*robot.shape, 2)) @ [1, 1j]
    correction = codec.correction(robot)

    low_db = mcs.robot_snr_db - _SEARCH_BELOW_DB
    high_db = mcs.robot_snr_db + MAX_PENALTY_DB
    snr_db = high_db
    while high_db - low_db > PENALTY_STEP_DB:
        # The variance of the noise in each real dimension.
        variance = codec.power["robot"] * min(abs(gain), 1) ** 2 / 2 / 10 ** (snr_db / 10)
        received = signal + variance**0.5 * noise
        sums = codec.decode(received, variance, controller_gain=gain, correction=correction).bits
        wrong = (codec.recover("robot", sums, robot) != bits["controller"]).any(axis=1)
        if wrong.mean() > _BLOCK_ERROR_RATE:
            low_db = snr_db
        else:
            high_db = snr_db
        snr_db = (low_db + high_db) / 2
    return snr_db


def measure_penalties(mcs: Mcs) -> list[list[int]]:
    """Measure the extra SNR that an MCS needs at each gain ratio and phase between the uplinks.

    Returns:
        The penalties against perfect alignment, in steps of 0.5 dB. There is a list for each of
        `GAIN_RATIOS_DB`, with an integer for each of `PHASE_OFFSETS_DEG`.
    """
    aligned_db = needed_snr_db(mcs, 0, 0)
    return [
        [
            round((needed_snr_db(mcs, ratio_db, phase_deg) - aligned_db) / PENALTY_STEP_DB)
            for phase_deg in PHASE_OFFSETS_DEG
        ]
        for ratio_db in GAIN_RATIOS_DB
    ]
