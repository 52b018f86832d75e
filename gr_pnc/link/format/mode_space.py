"""The modes of an adaptive link: a scheme, and for each hop a row of an MCS table."""

from functools import cached_property

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.config import Config
from gr_pnc.kernels.decorators import kernel
from gr_pnc.link.format import frames
from gr_pnc.link.format.mcs_table import Mcs, mcs_table, single_user_table
from gr_pnc.link.format.modes import SCHEMES, SHARES, Mode, ModeSpec
from gr_pnc.schemes.burst_codec import BurstCodec, Hops, burst_codec
from gr_pnc.schemes.catalogue import PNC_SCHEMES, dlem_choice

_LEAST_BYTES = frames.LEAST_BYTES
ByHop = tuple[int, int, int, int]
"""In the order of Hops."""


class ModeSpace:
    """What a rate control may choose from.

    Attributes:
        pnc: The MCS table for the slot in which both ends send. `ModeSpec.summed` is a row of it.
        single_user: The MCS table for a hop with one sender, by rising rate.
        schemes: Those that `link.scheme` allows.
        code_blocks: How many fit into a cycle, all hops together.
        cycle_seconds: The time from one call of a rate control to the next.
    """

    def __init__(self, config: Config, code_blocks: int, cycle_seconds: float) -> None:
        self.config, self.code_blocks, self.cycle_seconds = config, code_blocks, cycle_seconds
        self.pnc: tuple[Mcs, ...] = mcs_table(config.coding)
        self.single_user: tuple[Mcs, ...] = single_user_table(config.coding)
        asked = config.link.scheme
        self.schemes: tuple[str, ...] = {"auto": SCHEMES, "dlem": PNC_SCHEMES}.get(asked, (asked,))
        self.single_user_bits = np.array([sum(each.coding.level_bits) for each in self.single_user])

    def pnc_scheme(self, row: int) -> str:
        """ALEM or SLEM for a row of `pnc`: as the config says, or else by DLEM's rule."""
        return self.schemes[0] if len(self.schemes) == 1 else dlem_choice(self.pnc[row].coding)

    def allows(self, spec: ModeSpec) -> bool:
        """Whether the config allows its scheme, and its rows are in the tables."""
        sizes = len(self.pnc), *4 * [len(self.single_user)], len(SHARES)
        rows = zip(spec[1:], sizes, strict=True)
        fit = all(isinstance(row, int | np.integer) and 0 <= row < size for row, size in rows)
        return fit and isinstance(spec.scheme, str) and spec.scheme in self.schemes

    def build(self, spec: ModeSpec) -> Mode | None:
        """The mode, or None if it is not allowed or a cycle is too short for it."""
        if not self.allows(spec):
            return None
        rows = spec.from_robot, spec.from_controller, spec.to_robot, spec.to_controller
        hops, shape = (
            Hops(*(self.single_user[row].coding for row in rows)),
            self.config.ofdm.numerology,
        )
        if spec.scheme in PNC_SCHEMES:
            plain = burst_codec(self.pnc[spec.summed].coding, spec.scheme, True)
            hops = plain.hops._replace(to_robot=hops.to_robot, to_controller=hops.to_robot)
            bits = plain.bits["robot"], plain.bits["controller"]
            blocks = int(self._summed_blocks(plain)[spec.to_robot])
            codec = BurstCodec(spec.scheme, plain.coding, hops, bits)
            return Mode(codec, blocks, shape) if blocks else None
        if xor := spec.scheme == "xor":
            hops = hops._replace(to_controller=hops.to_robot)
        block_bits = tuple(self.single_user_bits[list(rows)].tolist())
        robot, controller = bytes_in_turn(
            block_bits, float(SHARES[spec.share]), self.code_blocks, xor
        )
        codec = BurstCodec(spec.scheme, hops.from_controller, hops, (8 * robot, 8 * controller))
        return Mode(codec, 1, shape) if robot else None

    def _summed_blocks(self, codec: BurstCodec) -> Array:
        """The blocks that fit a cycle, for each MCS of the downlink; 0 if too few for a frame."""
        counts, length = np.arange(self.code_blocks + 1), codec.coding.block_length
        used = codec.uplink_cells(counts) // length
        used = used - (-counts * codec.forward_bits // self.single_user_bits[:, None])
        blocks = (used <= self.code_blocks).sum(axis=1) - 1
        return np.where(blocks * codec.bits["robot"] >= 8 * _LEAST_BYTES, blocks, 0)

    @cached_property
    def summed_bytes(self) -> Array:
        """What a PNC cycle holds, by sender (the robot first), row of `pnc` and downlink MCS."""
        codecs = [
            burst_codec(each.coding, self.pnc_scheme(row), True)
            for row, each in enumerate(self.pnc)
        ]
        blocks = np.array([self._summed_blocks(codec) for codec in codecs])
        return np.asarray(blocks * np.array([[*c.bits.values()] for c in codecs]).T[..., None] // 8)


@kernel
def _blocks_for(block_bits: ByHop, robot: int, controller: int, xor: bool) -> ByHop:
    return (
        -(-8 * robot // block_bits[0]),
        -(-8 * controller // block_bits[1]),
        -(-8 * (max(robot, controller) if xor else controller) // block_bits[2]),
        0 if xor else -(-8 * robot // block_bits[3]),
    )


@kernel
def bytes_in_turn(block_bits: ByHop, share: float, code_blocks: int, xor: bool) -> tuple[int, int]:
    """The robot's and the controller's bytes in a cycle without PNC; zeros if a frame cannot fit.

    `block_bits` is a code block's bits on each hop.
    """
    low, high, robot, controller = 0, code_blocks * max(block_bits) // 8 + 1, 0, 0
    while high - low > 1:
        middle = (low + high) // 2
        tried_robot = max(int(middle * min(share, 1.0)), _LEAST_BYTES)
        tried_controller = max(int(middle / max(share, 1.0)), _LEAST_BYTES)
        a, b, c, d = _blocks_for(block_bits, tried_robot, tried_controller, xor)
        if a + b + c + d <= code_blocks:
            low, robot, controller = middle, tried_robot, tried_controller
        else:
            high = middle
    # Each end also gets the rest of the code blocks that it has begun.
    a, b, c, d = _blocks_for(block_bits, robot, controller, xor)
    to_robot = c * block_bits[2]
    to_controller = to_robot if xor else d * block_bits[3]
    return min(a * block_bits[0], to_controller) // 8, min(b * block_bits[1], to_robot) // 8
