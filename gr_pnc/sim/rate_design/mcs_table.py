"""The design of the adaptive link's table of modulation and coding schemes (MCS).

There is one design for each SNR of the robot from 3 to 34 dB, with the controller at the same SNR
or 6 dB above, less those that repeat. Each row also gets the SNR that it needs, from the model of
`fer_model`, and the cost of misalignment, from the simulation of `misalignment`.

To store the table again, run this from the top of the checkout:

    python -m gr_pnc.sim.design_mcs_table > gr_pnc/link/format/mcs_table.yaml
"""

from contextlib import suppress
from functools import partial
from typing import Any

import yaml

from gr_pnc.errors import BadInput
from gr_pnc.lattice import Coding
from gr_pnc.lattice.coding import BLOCK_LENGTHS, MAX_LEVELS
from gr_pnc.link.format.mcs_table import (
    GAIN_RATIOS_DB,
    PENALTY_STEP_DB,
    PHASE_OFFSETS_DEG,
    STORED_BLOCK_LENGTH,
    mcs_from_row,
)
from gr_pnc.roles import End
from gr_pnc.sim.rate_design.fer_model import Prediction
from gr_pnc.sim.rate_design.misalignment import has_penalties, measure_penalties
from gr_pnc.sim.rate_design.rates import design_for_snrs

FER = 3e-3
"""The frame error rate (FER) of the relay's sum that each MCS is designed for.

A frame is one code block here, and the robot's correction is assumed to have arrived.
"""

_ROBOT_SNRS_DB = range(3, 35)
_EXTRA_LEVELS = {0: (0,), 6: (1, 2)}
"""The lattice levels that the controller may have beyond the robot's, by its extra SNR in dB."""
_MIN_THROUGHPUT_SHARE = 0.96
"""The share of the best throughput that a design must reach. Lower gives smaller constellations."""
_MAX_CORRECTION_BITS = 1 / 8
"""The longest correction that the robot may send, in bits per symbol.

More allows more coding on the controller's upper levels, and takes more air time.
"""


def design_mcs(robot_snr_db: float, controller_extra_db: int) -> Coding:
    """Design the lattice code with the smallest constellations that is near the best throughput.

    Small constellations are the fastest to demap, and misalignment harms them least.

    Args:
        robot_snr_db: The robot's SNR at the relay.
        controller_extra_db: How much higher the controller's SNR is: 0 or 6.
    """
    snrs_db: dict[End, float] = {
        "robot": robot_snr_db,
        "controller": robot_snr_db + controller_extra_db,
    }
    design = partial(design_for_snrs, Coding(), snrs_db, FER, slot_0=False)
    codings = []
    for extra_levels in _EXTRA_LEVELS[controller_extra_db]:
        for order in range(1, MAX_LEVELS + 1 - extra_levels):
            # Only levels above the robot's can need a correction.
            for corrected in (False, True) if extra_levels else (False,):
                with suppress(BadInput):  # No rates of these orders work at these SNRs.
                    codings.append(design(order, order + extra_levels, corrected=corrected))
    codings = [
        each for each in codings if each.rates[0] and _correction_bits(each) <= _MAX_CORRECTION_BITS
    ]
    min_throughput = _MIN_THROUGHPUT_SHARE * max(each.throughput() for each in codings)
    return min(
        (each for each in codings if each.throughput() >= min_throughput),
        key=lambda each: (each.robot_order + len(each.rates), _correction_bits(each)),
    )


def _correction_bits(coding: Coding) -> float:
    """Return the bits per symbol of the robot's correction: Σ (1 − rate) of the levels above it.

    The correction is the syndrome of the robot's block on the levels that only the controller uses.
    """
    return sum(1 - rate for rate in coding.rates[coding.robot_order :])


def row_without_penalties(coding: Coding) -> dict[str, Any]:
    """Return the part of a coding's row in the MCS table that needs no simulation.

    Returns:
        `robot_order`, the robot's lattice levels; `bits`, the information bits of each level; and,
        for the demappers `joint` and `modulo`, the robot's SNR in dB that each block length needs.
    """
    row: dict[str, Any] = {"robot_order": coding.robot_order, "bits": list(coding.level_bits)}
    for demapper in ("joint", "modulo"):
        row[demapper] = []
        for length in BLOCK_LENGTHS:
            variant = coding.model_copy(update={"demapper": demapper, "block_length": length})
            model = Prediction(variant, slot_0=False)
            snrs_db = model.channel.end_snrs_db(model.total_snr_db(FER))
            row[demapper].append(round(snrs_db["robot"], 1))
    return row


def table_row(coding: Coding) -> dict[str, Any]:
    """Return a coding's whole row in the MCS table: rates, needed SNRs and misalignment penalties.

    The penalties are measured by simulation, and only for small constellations.
    """
    row = row_without_penalties(coding)
    if has_penalties(coding):
        mcs = mcs_from_row(row, Coding(block_length=STORED_BLOCK_LENGTH))
        row["misalignment"] = measure_penalties(mcs)
    return row


def file_comment() -> str:
    """Return the comment lines that open mcs_table.yaml, and explain the keys of its rows."""
    lengths = ", ".join(map(str, BLOCK_LENGTHS))
    ratios = ", ".join(f"{ratio:g}" for ratio in GAIN_RATIOS_DB)
    phases = ", ".join(f"{phase:g}" for phase in PHASE_OFFSETS_DEG)
    return f"""\
# The MCS table. It is written by `python -m gr_pnc.sim.design_mcs_table`.
# robot_order: The lattice levels that the robot uses. The controller uses all.
# bits: The information bits of each level, in a block of {STORED_BLOCK_LENGTH} symbols.
# joint, modulo: The robot's SNR in dB that this demapper needs for an uplink FER of {FER:g},
#   at the block lengths {lengths}.
# misalignment: The extra SNR that the joint demapper needs, in steps of {PENALTY_STEP_DB} dB.
#   Each line is for one ratio of the controller's lattice step to the robot's:
#   {ratios} dB.
#   Each column is for one phase between them: {phases} degrees.
#   Large constellations have no such figures, because a closed form holds for them.
"""


def format_row(row: dict[str, Any]) -> str:
    """Return one row of the MCS table as an item of a YAML list, with each inner list on a line."""
    return yaml.safe_dump([row], default_flow_style=None, sort_keys=False, width=100)


def main() -> None:
    """Design every MCS, measure its misalignment penalties, and print the table as YAML."""
    codings = (
        design_mcs(snr_db, extra_db) for extra_db in _EXTRA_LEVELS for snr_db in _ROBOT_SNRS_DB
    )
    print(file_comment(), end="")
    for coding in sorted(dict.fromkeys(codings), key=Coding.throughput):
        print(format_row(table_row(coding)), end="", flush=True)


if __name__ == "__main__":
    main()
