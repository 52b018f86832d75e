"""Designs the adaptive link's MCS table. To store it again, from the top of the checkout:

python -m gr_pnc.sim.rate_design.mcs_table > gr_pnc/link/format/mcs_table.yaml
"""

from contextlib import suppress
from functools import partial
from typing import Any

import yaml

from gr_pnc.errors import BadInput
from gr_pnc.lattice import Coding
from gr_pnc.lattice.coding import BLOCK_LENGTHS, MAX_LEVELS
from gr_pnc.roles import End
from gr_pnc.sim.rate_design.fer_model import Prediction
from gr_pnc.sim.rate_design.rates import design_for_snrs

FER = 3e-3
"""Of the sum, when its correction has arrived."""
_ROBOT_SNRS_DB = range(3, 35)
_ORDER_GAPS = {0: (0,), 6: (1, 2)}  # by the controller's lead in dB
_NEAR_ENOUGH = 0.96  # of the best throughput
_MOST_CORRECTION = 1 / 8  # bits a symbol


def design_mcs(robot_snr_db: float, lead_db: int) -> Coding:
    """The smallest constellations that come near the best throughput.

    They are the quickest to demap, and the least hurt by misalignment.
    """
    snrs_db: dict[End, float] = {"robot": robot_snr_db, "controller": robot_snr_db + lead_db}
    design = partial(design_for_snrs, Coding(), snrs_db, FER, slot_0=False)
    codings = []
    for gap in _ORDER_GAPS[lead_db]:
        for order in range(1, MAX_LEVELS + 1 - gap):
            for corrected in (False, True)[: 1 + gap]:
                with suppress(BadInput):
                    codings.append(design(order, order + gap, corrected=corrected))
    codings = [each for each in codings if each.rates[0] and _correction(each) <= _MOST_CORRECTION]
    enough = _NEAR_ENOUGH * max(each.throughput() for each in codings)
    return min(
        (each for each in codings if each.throughput() >= enough),
        key=lambda each: (each.robot_order + len(each.rates), _correction(each)),
    )


def _correction(coding: Coding) -> float:
    return sum(1 - rate for rate in coding.rates[coding.robot_order :])


def stored_form(coding: Coding) -> dict[str, Any]:
    """An MCS's rates, and the robot's SNR that they need by demapper, at each block length."""
    row: dict[str, Any] = {"robot_order": coding.robot_order, "bits": list(coding.level_bits)}
    for demapper in ("joint", "modulo"):
        row[demapper] = []
        for length in BLOCK_LENGTHS:
            model = Prediction(
                coding.model_copy(update={"demapper": demapper, "block_length": length}),
                slot_0=False,
            )
            snrs_db = model.channel.end_snrs_db(model.total_snr_db(FER))
            row[demapper].append(round(snrs_db["robot"], 1))
    return row


def main() -> None:
    codings = (design_mcs(snr_db, lead) for lead in _ORDER_GAPS for snr_db in _ROBOT_SNRS_DB)
    print("# Written by `python -m gr_pnc.sim.design_mcs_table`. `bits` are each level's, of 256.")
    print(f"# Then, by demapper, the robot's SNR in dB for an uplink FER of {FER:g}")
    print(f"# at block lengths {', '.join(map(str, BLOCK_LENGTHS))}.")
    for coding in sorted(dict.fromkeys(codings), key=Coding.throughput):
        row = yaml.safe_dump(
            stored_form(coding), default_flow_style=True, sort_keys=False, width=999
        )
        print(f"- {row}", end="")


if __name__ == "__main__":
    main()
