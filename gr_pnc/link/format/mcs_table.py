"""The table of modulation and coding schemes (MCS) that an adaptive link chooses from.

Each row of mcs_table.yaml holds all that is known of one MCS:

- `robot_order`: the number of lattice levels that the robot uses. The controller uses all.
- `bits`: the information bits of each level, in a block of 256 symbols.
- `joint` and `modulo`: the robot's SNR in dB that this demapper needs, at each block length.
- `misalignment`: the extra SNR that the joint demapper needs when the end nodes arrive with unequal
  gains or phases. The rows with large constellations have none, since a closed form holds there.

`python -m gr_pnc.sim.design_mcs_table` writes the whole file.
"""

import math
from functools import cache, lru_cache
from importlib import resources
from typing import Any, NamedTuple

import numpy as np
import yaml

from gr_pnc.arrays import Array
from gr_pnc.errors import BadInput
from gr_pnc.lattice import Coding
from gr_pnc.lattice.coding import BLOCK_LENGTHS
from gr_pnc.lattice.constellation import Constellation

STORED_BLOCK_LENGTH = 256
"""The block length, in symbols, that a row's `bits` and `misalignment` refer to."""

GAIN_RATIOS_DB = np.array([-18, -12, -9, -6, -4.5, -3, -2, -1, 0, 1, 2, 3, 4.5, 6, 9, 12, 15, 24])
"""The first axis of `misalignment`: the controller's received lattice step over the robot's."""
PHASE_OFFSETS_DEG = np.array([0.0, 4, 8, 14, 22, 33, 45])
"""The second axis of `misalignment`: the phase between the two end nodes at the relay."""
PENALTY_STEP_DB = 0.5
"""The unit of the integers in `misalignment`."""
MAX_PENALTY_DB = 26
"""The highest SNR that is tried when a penalty is measured, above the SNR that the MCS needs."""

_RowKey = tuple[int, tuple[float, ...]]


class Mcs(NamedTuple):
    """A modulation and coding scheme (MCS), and the SNRs that it needs.

    At these SNRs the relay decodes the sum of two aligned uplinks, on a Gaussian channel, with a
    block error rate of 3e-3. An SNR is one end node's own received power in a data symbol, over
    the noise power.
    """

    coding: Coding
    """The lattice code: its block length, the rate of each level, and the robot's levels."""
    robot_snr_db: float
    """The SNR that the robot needs. It also serves for a hop with one sender."""
    controller_snr_db: float
    """The controller's SNR at the same lattice step. It is higher if it uses more levels."""


@lru_cache(maxsize=16)
def mcs_table(base: Coding) -> tuple[Mcs, ...]:
    """Return all modulation and coding schemes (MCS), in order of rising throughput.

    The throughput is the controller's, when both end nodes send at once. Each MCS holds a lattice
    code, and the SNRs in dB that the robot and the controller need for it. All have the code block
    length and the demapper of `base`, and their sequence can depend on that length. No MCS uses
    list decoding, so that a fade does not raise the decoder's CPU time.

    Raises:
        BadInput: If `base` does not use polar codes.
    """
    if base.code != "polar":
        raise BadInput(
            f"link.adaptive: the MCS table is designed for polar codes, not {base.code}; "
            "set coding.code to polar, or link.adaptive to false"
        )
    table = (mcs_from_row(row, base) for row in _stored_rows().values())
    return tuple(sorted(table, key=lambda mcs: mcs.coding.throughput()))


def single_user_table(base: Coding) -> tuple[Mcs, ...]:
    """Return the modulation and coding schemes (MCS) for a link with one sender, by rising rate.

    They are the rows of the table for two simultaneous senders in which the robot sends as many
    bits per lattice symbol (`robot_order`) as the controller (`len(rates)`). Each holds a lattice
    code, with the code block length and demapper of `base`, and the SNR in dB that it needs.
    """
    return tuple(mcs for mcs in mcs_table(base) if mcs.coding.robot_order == len(mcs.coding.rates))


def mcs_from_row(row: dict[str, Any], base: Coding) -> Mcs:
    """Build the modulation and coding scheme (MCS) of one row of mcs_table.yaml.

    The robot's SNR is read from the row. The controller's is that plus 10·log10(P_C / P_R), where
    P_C and P_R are the mean powers of their constellations at the same spacing of points. A level
    is one bit of every lattice symbol, with its own binary code. The controller uses all levels,
    and the robot only the lowest.

    Args:
        row: A dict with these keys:
            - `robot_order`: how many levels the robot uses.
            - `bits`: each level's information bits per 256 lattice symbols.
            - `joint` and `modulo`: the SNR in dB that the robot needs with each of those two
                demappers, listed by `BLOCK_LENGTHS`.
        base: Gives the code block length and the demapper. The joint demapper uses each end node's
            own channel gain, and the modulo demapper uses one gain for both.

    Returns:
        The lattice code (`coding`), `robot_snr_db` and `controller_snr_db`.
    """
    robot_order, rates = _row_key(row)
    coding = Coding(
        block_length=base.block_length, rates=rates, robot_order=robot_order, demapper=base.demapper
    )
    robot_power = Constellation.hypercube(robot_order).power
    controller_power = Constellation.hypercube(len(rates)).power
    snrs_db = row["joint" if base.demaps_jointly else "modulo"]
    robot_snr_db = snrs_db[BLOCK_LENGTHS.index(base.block_length)]
    return Mcs(coding, robot_snr_db, robot_snr_db + 10 * math.log10(controller_power / robot_power))


def stored_penalties_db(mcs: Mcs) -> Array | None:
    """Return the extra SNR that is needed when two simultaneous uplinks differ in gain or phase.

    `mcs` is the modulation and coding scheme (MCS). The figures were measured with the joint
    demapper, which uses each end node's own channel gain, and code blocks of 256 lattice symbols.
    They serve for every code block length.

    Returns:
        The penalties in dB, float64, of shape (len(GAIN_RATIOS_DB), len(PHASE_OFFSETS_DEG)). The
        axes are the controller's gain over the robot's (−18 to 24 dB), and the phase between them
        (0° to 45°). None if the MCS has no figures, or if it uses the modulo demapper, which takes
        one gain for both.
    """
    row = _stored_rows().get((mcs.coding.robot_order, mcs.coding.rates), {})
    if "misalignment" not in row or not mcs.coding.demaps_jointly:
        return None
    return np.asarray(PENALTY_STEP_DB * np.array(row["misalignment"], float))


def _row_key(row: dict[str, Any]) -> _RowKey:
    """Return the key that identifies a row of mcs_table.yaml at any code block length.

    A level is one bit of every lattice symbol, with its own binary code. The key is the number of
    levels that the robot uses, and the code rate of each level, from 0 to 1.
    """
    return row["robot_order"], tuple(bits / STORED_BLOCK_LENGTH for bits in row["bits"])


@cache
def _stored_rows() -> dict[_RowKey, dict[str, Any]]:
    """Read the table of modulation and coding schemes, mcs_table.yaml, in file order.

    A level is one bit of every lattice symbol, with its own binary code.

    Returns:
        The rows, keyed by (`robot_order`, a tuple of each level's `bits` / 256). A row has:
        - `robot_order`: how many levels the robot uses.
        - `bits`: each level's information bits per 256 symbols.
        - `joint` and `modulo`: the SNR in dB that the robot needs with each of those two soft
            demappers, listed by `BLOCK_LENGTHS`.
        - `misalignment`, in some rows: the extra SNR in steps of `PENALTY_STEP_DB`, indexed by the
            end nodes' gain ratio (`GAIN_RATIOS_DB`) and then their phase (`PHASE_OFFSETS_DEG`).
    """
    text = resources.files("gr_pnc.link.format").joinpath("mcs_table.yaml").read_bytes()
    # Every node reads this file at its start, and the parser in C is several times faster.
    loader = yaml.CSafeLoader if yaml.__with_libyaml__ else yaml.SafeLoader
    return {_row_key(row): row for row in yaml.load(text, loader)}
