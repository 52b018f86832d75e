"""Measures what misalignment costs each MCS under the joint demapper. To store it again:

python -m gr_pnc.sim.rate_design.misalignment > gr_pnc/link/adaptation/misalignment.txt
"""

import cmath
import math

import numpy as np

from gr_pnc.lattice import Coding, pnc_codec
from gr_pnc.link.adaptation.misalignment import MOST_PENALTY_DB, PHASES_DEG, RATIOS_DB, STEP_DB
from gr_pnc.link.format.mcs_table import Mcs, mcs_table
from gr_pnc.roles import ENDS

_BLOCKS = 48
_FER = 0.1
_MOST_ORDERS = 10
"""Of both ends together. Above it the demapper folds, and a closed form holds."""


def needed_snr_db(mcs: Mcs, ratio_db: float, phase_deg: float, step_db: float = 0.5) -> float:
    """What the weaker of the two lattice steps needs for an FER of 0.1, as the robot's SNR."""
    codec, random = pnc_codec(mcs.coding), np.random.default_rng(1)
    bits = {end: random.integers(0, 2, (_BLOCKS, codec.bits[end]), np.uint8) for end in ENDS}
    robot, controller = (codec.modulate(end, bits[end]) for end in ENDS)
    gain = cmath.rect(10 ** (ratio_db / 20), math.radians(phase_deg))
    clean, noise = robot + gain * controller, random.normal(size=(*robot.shape, 2)) @ [1, 1j]
    correction = codec.correction(robot)
    low, high = mcs.robot_snr_db - 6, mcs.robot_snr_db + MOST_PENALTY_DB
    snr_db = high
    while high - low > step_db:
        variance = codec.power["robot"] * min(abs(gain), 1) ** 2 / 2 / 10 ** (snr_db / 10)
        heard = clean + variance**0.5 * noise
        sums = codec.decode(heard, variance, controller_gain=gain, correction=correction).bits
        wrong = (codec.recover("robot", sums, robot) != bits["controller"]).any(axis=1)
        low, high = (snr_db, high) if wrong.mean() > _FER else (low, snr_db)
        snr_db = (low + high) / 2
    return snr_db


def main() -> None:
    print(
        "# Written by `python -m gr_pnc.sim.rate_design.misalignment`. A row of the MCS table, then the"
    )
    print(
        f"# SNR that misalignment costs it, in steps of {STEP_DB} dB, by gain ratio and then phase."
    )
    for row, mcs in enumerate(mcs_table(Coding())):
        if mcs.coding.robot_order + len(mcs.coding.rates) <= _MOST_ORDERS:
            aligned = needed_snr_db(mcs, 0, 0)
            costs = (needed_snr_db(mcs, r, p) - aligned for r in RATIOS_DB for p in PHASES_DEG)
            print(row, *(round(cost / STEP_DB) for cost in costs), flush=True)


if __name__ == "__main__":
    main()
