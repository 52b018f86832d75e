"""The modes that an adaptive link may choose from, and how many bytes each holds in a cycle.

A cycle has room for a fixed number of code blocks, which the uplink and the downlink share. A hop
with a slower modulation and coding scheme (MCS) needs more of them for the same bytes.
"""

from functools import cached_property

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.config import Config
from gr_pnc.kernels.decorators import kernel
from gr_pnc.link.format.frames import MIN_FRAME_BYTES
from gr_pnc.link.format.mcs_table import Mcs, mcs_table, single_user_table
from gr_pnc.link.format.modes import SCHEMES, TRAFFIC_RATIOS, Mode, ModeSpec
from gr_pnc.schemes.burst_codec import BurstCodec, Hops, burst_codec
from gr_pnc.schemes.catalogue import PNC_SCHEMES, dlem_choice

PerHop = tuple[int, int, int, int]
"""A number for each hop: from the robot, from the controller, to the robot, to the controller."""


class ModeSpace:
    """The modes that a rate control may choose from.

    Attributes:
        config: The config of the link.
        pnc: The MCS table for the PNC uplink, in which both end nodes send at once, by rising
            throughput. `ModeSpec.summed` is a row of it.
        single_user: The MCS table for a hop with one sender, by rising rate. The four hops of a
            `ModeSpec` are rows of it.
        single_user_bits: The information bits in one code block for each row of `single_user`,
            as an integer array of shape (rows,).
        schemes: The names of the schemes that `link.scheme` allows.
        code_blocks: The code blocks that fit into one cycle, all hops together.
        cycle_seconds: The length of a cycle, which is the time between calls of a rate control.
    """

    def __init__(self, config: Config, code_blocks: int, cycle_seconds: float) -> None:
        """Load the tables of modulation and coding schemes (MCS), and list the allowed schemes.

        `pnc` is the table for the uplink in which both end nodes send at once. `single_user` is for
        a link with one sender, and `single_user_bits` has its information bits per code block.
        `schemes` holds the name in `link.scheme`, with two exceptions. `auto` allows every relaying
        scheme, and `dlem` allows the two in which both end nodes send at once.

        Args:
            config: Gives the code block length, the demapper and the relaying scheme.
            code_blocks: The code blocks that fit into one cycle, uplink and downlink together.
            cycle_seconds: The length of that cycle, in seconds.
        """
        self.config = config
        self.code_blocks = code_blocks
        self.cycle_seconds = cycle_seconds
        self.pnc: tuple[Mcs, ...] = mcs_table(config.coding)
        self.single_user: tuple[Mcs, ...] = single_user_table(config.coding)
        self.single_user_bits = np.array([sum(mcs.coding.level_bits) for mcs in self.single_user])
        scheme_groups = {"auto": SCHEMES, "dlem": PNC_SCHEMES}
        self.schemes: tuple[str, ...] = scheme_groups.get(config.link.scheme, (config.link.scheme,))

    def pnc_scheme(self, row: int) -> str:
        """Return the relaying scheme to use with a row of `pnc`, the MCS table of the PNC uplink.

        PNC is physical-layer network coding, and an MCS is a modulation and coding scheme. If
        `link.scheme` allows only one scheme, this is that scheme. Otherwise it is `alem` or `slem`,
        whichever needs less air time at that row's rates. In `alem` both end nodes send at once,
        each at its own rate. In `slem` both send at once at the robot's rate, and the controller
        sends its remaining bits alone.
        """
        return self.schemes[0] if len(self.schemes) == 1 else dlem_choice(self.pnc[row].coding)

    def allows(self, spec: ModeSpec) -> bool:
        """Return whether the config allows the scheme of `spec`, and its indices are in range.

        After the scheme's name, `spec` has six indices: a row of the table of modulation and coding
        schemes (MCS) for both end nodes sending at once; four rows of the MCS table for one sender,
        for the two uplinks and the two downlinks; and an index into `TRAFFIC_RATIOS`, the ratios of
        the robot's bytes to the controller's.
        """
        sizes = len(self.pnc), *4 * [len(self.single_user)], len(TRAFFIC_RATIOS)
        in_range = all(
            isinstance(index, int | np.integer) and 0 <= index < size
            for index, size in zip(spec[1:], sizes, strict=True)
        )
        return in_range and isinstance(spec.scheme, str) and spec.scheme in self.schemes

    def build(self, spec: ModeSpec) -> Mode | None:
        """Fill a cycle (one uplink and one downlink) with a relaying scheme at given rates.

        Args:
            spec: The scheme's name, a row of a table of modulation and coding schemes for each
                uplink and downlink, and with time division the index of the ratio of the two end
                nodes' traffic.

        Returns:
            The mode: the codec, and the sizes of both payloads. None if `spec` is not allowed, or
            if a cycle is too short for one frame of the minimum size each way.
        """
        if not self.allows(spec):
            return None
        if spec.scheme in PNC_SCHEMES:
            return self._build_pnc(spec)
        return self._build_time_division(spec)

    def _build_pnc(self, spec: ModeSpec) -> Mode | None:
        """Fill a cycle (one uplink and one downlink) with as many PNC blocks as fit.

        A block of physical-layer network coding (PNC) is one code block that both end nodes send at
        once. An MCS is a modulation and coding scheme.

        Args:
            spec: The relaying `scheme`; `summed`, the uplink's row of the PNC MCS table; and
                `to_robot`, the single-user MCS row of the broadcast to both end nodes.

        Returns:
            The mode: the codec, the number of PNC blocks, and the sizes of both payloads. None if
            the robot could not send one frame of the minimum size.
        """
        # True lets the receiver save time with approximate LLRs.
        uplink = burst_codec(self.pnc[spec.summed].coding, spec.scheme, True)
        broadcast = self.single_user[spec.to_robot].coding
        hops = uplink.hops._replace(to_robot=broadcast, to_controller=broadcast)
        bits = uplink.bits["robot"], uplink.bits["controller"]
        blocks = int(self._pnc_blocks(uplink)[spec.to_robot])
        codec = BurstCodec(spec.scheme, uplink.coding, hops, bits)
        return Mode(codec, blocks, self.config.ofdm.numerology) if blocks else None

    def _build_time_division(self, spec: ModeSpec) -> Mode | None:
        """Fill a cycle with the longest messages that the end nodes can send one after the other.

        Args:
            spec: The choice of scheme and rates:
                - `scheme`: `xor` (the relay broadcasts the XOR of both messages, at the MCS
                    `to_robot`) or `routing` (it forwards each by itself).
                - `from_robot`, `from_controller`, `to_robot`, `to_controller`: each link's row in
                    the MCS table `single_user`.
                - `share`: 0 to 3 if the robot sends 1/16, 1/2, 1 or 16 times the controller's
                    bytes.

        Returns:
            The mode: the codec, and the sizes of both payloads. None if a frame of the minimum size
            from each end node does not fit.
        """
        rows = [spec.from_robot, spec.from_controller, spec.to_robot, spec.to_controller]
        hops = Hops(*(self.single_user[row].coding for row in rows))
        xor = spec.scheme == "xor"
        if xor:
            hops = hops._replace(to_controller=hops.to_robot)
        block_bits = tuple(self.single_user_bits[rows].tolist())
        robot_bytes, controller_bytes = time_division_bytes(
            block_bits, float(TRAFFIC_RATIOS[spec.share]), self.code_blocks, xor
        )
        bits = 8 * robot_bytes, 8 * controller_bytes
        codec = BurstCodec(spec.scheme, hops.from_controller, hops, bits)
        # All the bits of the cycle count as one block of this codec.
        return Mode(codec, 1, self.config.ofdm.numerology) if robot_bytes else None

    def _pnc_blocks(self, codec: BurstCodec) -> Array:
        """Return how many PNC blocks of `codec` fit into a cycle, together with their downlink.

        The result is the largest n with U(n) + ⌈n · `codec.forward_bits` / b⌉ ≤ `self.code_blocks`.
        U(n) is the code blocks of an uplink with n PNC blocks, including any that one end node
        sends alone. The relay broadcasts `forward_bits` bits for each PNC block, with b information
        bits per downlink code block. A block of physical-layer network coding (PNC) is one code
        block that both end nodes send at once.

        Returns:
            An integer for each downlink modulation and coding scheme (MCS), of shape (rows of
            `single_user`,). It is 0 where the PNC blocks that fit are too few for one frame of the
            minimum size from the robot.
        """
        counts = np.arange(self.code_blocks + 1)
        uplink_code_blocks = codec.uplink_elements(counts) // codec.coding.block_length
        # Subtracting the floor of a negative quotient adds the downlink's code blocks, rounded up.
        used = uplink_code_blocks - (-counts * codec.forward_bits // self.single_user_bits[:, None])
        # `used` has shape (downlink MCS, counts) and rises with the count, which starts at 0.
        blocks = (used <= self.code_blocks).sum(axis=1) - 1
        return np.where(blocks * codec.bits["robot"] >= 8 * MIN_FRAME_BYTES, blocks, 0)

    @cached_property
    def summed_bytes(self) -> Array:
        """The payload bytes that each end node can send in one cycle with PNC, for every MCS pair.

        With physical-layer network coding (PNC), both end nodes send at once. The result is an
        integer array of shape (2, rows of `pnc`, rows of `single_user`). The axes are the sender
        (the robot first), the uplink's modulation and coding scheme (MCS) and the downlink's MCS.
        The bytes include frame headers and CRCs. An entry is 0 if the cycle is too short for one
        frame.
        """
        # True lets a receiver use approximate LLRs. It does not change the sizes.
        codecs = [
            burst_codec(mcs.coding, self.pnc_scheme(row), True) for row, mcs in enumerate(self.pnc)
        ]
        # The code blocks that both end nodes send at once: shape (uplink MCS, downlink MCS).
        blocks = np.array([self._pnc_blocks(codec) for codec in codecs])
        bits_per_block = np.array([[*codec.bits.values()] for codec in codecs]).T
        return np.asarray(blocks * bits_per_block[..., None] // 8)


@kernel
def _code_blocks_per_hop(
    block_bits: PerHop, robot_bytes: int, controller_bytes: int, xor: bool
) -> PerHop:
    """Return the code blocks that each hop needs to relay these bytes with time division.

    A hop (one link to or from the relay) needs ⌈8 · bytes / block_bits⌉. The four hops, in
    `block_bits` and in the result, are: from the robot, from the controller, to the robot, and to
    the controller. A downlink carries the other end node's bytes. With `xor`, the third hop carries
    the longer message's bytes, and the fourth none.

    Args:
        block_bits: The information bits in one code block on each hop.
        robot_bytes: The bytes that the robot sends.
        controller_bytes: The bytes that the controller sends.
        xor: Whether the relay broadcasts the XOR of both messages, on the third hop alone.
            Otherwise it routes each message on its own downlink.
    """
    to_robot_bytes = max(robot_bytes, controller_bytes) if xor else controller_bytes
    # -(-a // b) is a / b, rounded up.
    return (
        -(-8 * robot_bytes // block_bits[0]),
        -(-8 * controller_bytes // block_bits[1]),
        -(-8 * to_robot_bytes // block_bits[2]),
        0 if xor else -(-8 * robot_bytes // block_bits[3]),
    )


@kernel
def time_division_bytes(
    block_bits: PerHop, traffic_ratio: float, code_blocks: int, xor: bool
) -> tuple[int, int]:
    """Return the most bytes that the robot and the controller can exchange in one cycle.

    This is for time division, in which the end nodes send to the relay one after the other. A
    bisection finds the largest pair of messages, in the given ratio, whose uplinks and downlinks
    fit. Each message is at least one frame of the minimum size. Each is then lengthened to fill its
    last code block, so the ratio is not exact.

    Args:
        block_bits: The information bits in one code block on each hop: from the robot, from the
            controller, to the robot, and to the controller.
        traffic_ratio: The wanted ratio of the robot's bytes to the controller's.
        code_blocks: The code blocks that fit into a cycle, for all uplinks and downlinks together.
        xor: Whether the relay broadcasts the XOR of both messages, and does not route each.

    Returns:
        The robot's bytes and the controller's, or (0, 0) if not even the smallest frames fit.
    """
    # The bisection is over the size of the longer message.
    low = 0
    high = code_blocks * max(block_bits) // 8 + 1
    robot_bytes = 0
    controller_bytes = 0
    while high - low > 1:
        middle = (low + high) // 2
        tried_robot = max(int(middle * min(traffic_ratio, 1.0)), MIN_FRAME_BYTES)
        tried_controller = max(int(middle / max(traffic_ratio, 1.0)), MIN_FRAME_BYTES)
        needed = _code_blocks_per_hop(block_bits, tried_robot, tried_controller, xor)
        if needed[0] + needed[1] + needed[2] + needed[3] <= code_blocks:
            low = middle
            robot_bytes = tried_robot
            controller_bytes = tried_controller
        else:
            high = middle
    # Each message then grows to fill the last code block of its uplink or of its downlink.
    used = _code_blocks_per_hop(block_bits, robot_bytes, controller_bytes, xor)
    to_robot_bits = used[2] * block_bits[2]
    to_controller_bits = to_robot_bits if xor else used[3] * block_bits[3]
    robot_bits = min(used[0] * block_bits[0], to_controller_bits)
    controller_bits = min(used[1] * block_bits[1], to_robot_bits)
    return robot_bits // 8, controller_bits // 8
