"""The MCS table: an adaptive link's codings. `sim.design_mcs_table` makes it."""

import math
from functools import lru_cache
from importlib import resources
from typing import Any, NamedTuple

import yaml

from gr_pnc.errors import BadInput
from gr_pnc.lattice import Coding
from gr_pnc.lattice.coding import BLOCK_LENGTHS
from gr_pnc.lattice.constellation import Constellation

_STORED_LENGTH = 256


class Mcs(NamedTuple):
    """A coding, and what it needs of each end for an uplink FER of 3e-3 when the two are aligned.

    An SNR is that end's own received power in a data symbol, over the noise.
    """

    coding: Coding
    robot_snr_db: float
    controller_snr_db: float


@lru_cache(maxsize=16)
def mcs_table(base: Coding) -> tuple[Mcs, ...]:
    """The rows, by rising `Coding.throughput`, with `base`'s block length and demapper.

    They decode without a list, so that the cost of a block does not rise when the link fades.
    """
    if base.code != "polar":
        raise BadInput(
            f"link.adaptive: the MCS table is designed for polar codes, not {base.code}; "
            "set coding.code to polar, or link.adaptive to false"
        )
    rows = yaml.safe_load(
        resources.files("gr_pnc.link.format").joinpath("mcs_table.yaml").read_bytes()
    )
    table = (_mcs(base, row) for row in rows)
    return tuple(sorted(table, key=lambda mcs: mcs.coding.throughput()))


def single_user_table(base: Coding) -> tuple[Mcs, ...]:
    """The rows in which both ends use all levels, as one sender alone does."""
    return tuple(mcs for mcs in mcs_table(base) if mcs.coding.robot_order == len(mcs.coding.rates))


def _mcs(base: Coding, row: dict[str, Any]) -> Mcs:
    coding = Coding(
        block_length=base.block_length,
        rates=tuple(bits / _STORED_LENGTH for bits in row["bits"]),
        robot_order=row["robot_order"],
        demapper=base.demapper,
    )
    robot, controller = (
        Constellation.hypercube(order).power for order in (coding.robot_order, len(coding.rates))
    )
    snr_db = row["joint" if base.demaps_jointly else "modulo"][
        BLOCK_LENGTHS.index(base.block_length)
    ]
    return Mcs(coding, snr_db, snr_db + 10 * math.log10(controller / robot))
