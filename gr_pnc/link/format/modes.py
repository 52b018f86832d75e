"""Modes: the ways to fill a cycle, their numbers on the air, and the change from one to another.

A mode is a relaying scheme with a modulation and coding scheme (MCS) for each hop. With PNC
(`alem`, `slem`) both end nodes send at once. With time division (`xor`, `routing`) they send one
after the other.
"""

from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

from gr_pnc.arrays import Array
from gr_pnc.lattice import Coding
from gr_pnc.link.format import frames
from gr_pnc.link.format.bit_fields import pack, unpack
from gr_pnc.phy.interleaver import interleaving
from gr_pnc.phy.numerology import Numerology
from gr_pnc.roles import End
from gr_pnc.schemes.burst_codec import BurstCodec
from gr_pnc.schemes.catalogue import PNC_SCHEMES

MODE_BITS = 25
"""The width of a mode's number in a header."""
SCHEMES = ("alem", "slem", "xor", "routing")
"""The schemes, in the order of their codes 1 to 4 in a mode's number."""
TRAFFIC_RATIOS = (1 / 16, 1 / 2, 1, 16)
"""The robot's bits over the controller's with time division, for each `ModeSpec.share`."""
FIRST_SPEC_NUMBER = 1 << 22
"""A mode's number from this one up encodes a `ModeSpec`. A lower one indexes `Schedule.modes`."""

_SINGLE_USER_ROW_BITS = 5
_SPEC_WIDTHS = (
    32 - MODE_BITS,  # zeros, to fill four bytes
    3,  # scheme
    2 * _SINGLE_USER_ROW_BITS,  # the uplink: one PNC row, or two single-user rows
    _SINGLE_USER_ROW_BITS,  # to_robot
    _SINGLE_USER_ROW_BITS,  # to_controller
    2,  # share
)
_MAX_FRAMES = 32
"""The most frames in one payload. A block acknowledgement has one bit for each."""
_MAX_INTERLEAVED_RATE = 0.8
"""The highest code rate of a slot's top level at which the slot is interleaved in time.

A higher value spreads an interference burst over codes that are too weak to correct it, so every
block is lost. A lower value loses the blocks under the burst where all could have been saved.
"""


class ModeSpec(NamedTuple):
    """A mode of an adaptive link: a scheme, and a row of an MCS table for each of its hops.

    Leave the fields that the scheme does not use at 0.

    | Scheme | Fields that it uses |
    |---|---|
    | `alem`, `slem` | `summed`, `to_robot` |
    | `xor` | `from_robot`, `from_controller`, `to_robot`, `share` |
    | `routing` | `from_robot`, `from_controller`, `to_robot`, `to_controller`, `share` |
    """

    scheme: str
    """`alem` or `slem`, which are PNC; or `xor` or `routing`, which use time division."""
    summed: int = 0
    """The row of `ModeSpace.pnc` for the PNC uplink, in which both end nodes send at once."""
    from_robot: int = 0
    """The row of `ModeSpace.single_user` for the robot's uplink with time division."""
    from_controller: int = 0
    """The row of `ModeSpace.single_user` for the controller's uplink with time division."""
    to_robot: int = 0
    """The row of `ModeSpace.single_user` for the downlink to the robot, or to both end nodes."""
    to_controller: int = 0
    """The row of `ModeSpace.single_user` for the downlink to the controller with `routing`."""
    share: int = 0
    """With time division, the robot's bits over the controller's: 0 to 3 for 1/16, 1/2, 1 or 16."""

    @property
    def number(self) -> int:
        """The 25-bit number by which the headers announce this mode (relaying scheme and rates).

        From the top bit down, it holds:

        - 3 bits: 1 + the scheme's index in `SCHEMES`.
        - 10 bits: the uplink's MCS row `summed` if both end nodes send at once (physical-layer
          network coding), or else 32 · `from_robot` + `from_controller`, their own MCS rows.
        - 5 bits each: the downlinks' MCS rows, `to_robot` and `to_controller`.
        - 2 bits: `share`, 0 to 3 if the robot sends 1/16, 1/2, 1 or 16 times the controller's bits.
        """
        if self.scheme in PNC_SCHEMES:
            uplink = self.summed
        else:
            uplink = self.from_robot << _SINGLE_USER_ROW_BITS | self.from_controller
        scheme_code = 1 + SCHEMES.index(self.scheme)
        values = 0, scheme_code, uplink, self.to_robot, self.to_controller, self.share
        return int.from_bytes(pack(map(int, values), _SPEC_WIDTHS, 4), "big")

    @classmethod
    def numbered(cls, number: int) -> "ModeSpec | None":
        """Decode a mode's 25-bit number into its relaying scheme and its rows of the MCS tables.

        From the top bit down, the fields are: the scheme's code (3 bits), the uplink (10), the rows
        for the downlinks to the robot and to the controller (5 each), and `share` (2). With
        physical-layer network coding (PNC) the uplink field is one row, for both end nodes. With
        time division it is the robot's row, then the controller's. `share` is 0 to 3 if the robot
        sends 1/16, 1/2, 1 or 16 times the controller's bits.

        Returns:
            The mode, or None if the scheme's code in the top 3 bits is not 1 to 4. A low number,
            which indexes the config's list of fixed modes, has code 0. The rows are not checked.
        """
        if not FIRST_SPEC_NUMBER <= number < (1 + len(SCHEMES)) * FIRST_SPEC_NUMBER:
            return None
        fields = unpack(number.to_bytes(4, "big"), _SPEC_WIDTHS)
        _, scheme_code, uplink, to_robot, to_controller, share = fields
        scheme = SCHEMES[scheme_code - 1]
        if scheme in PNC_SCHEMES:
            return cls(scheme, uplink, 0, 0, to_robot, to_controller, share)
        from_robot, from_controller = divmod(uplink, 1 << _SINGLE_USER_ROW_BITS)
        return cls(scheme, 0, from_robot, from_controller, to_robot, to_controller, share)


class ModePlan(NamedTuple):
    """The current mode and any coming change of mode, as a downlink header announces them.

    Uplinks are counted from the one that this downlink forwards, which is uplink 0.

    Attributes:
        mode: The number of the mode of uplink 0, and so of this downlink's payload.
        following: The number of the next mode, while a change is under way.
        switch_in: The first uplink in the next mode, or 0 if no change is under way.
    """

    mode: int
    following: int = 0
    switch_in: int = 0

    def at(self, uplink: int) -> int:
        """Return the number of the mode (relaying scheme and rates) that one uplink uses.

        This plan announces a change of mode. The number is `following` from uplink `switch_in` on,
        and `mode` before that. A `switch_in` of 0 means that no change is planned.

        Args:
            uplink: The uplink, counted in cycles (one downlink and one uplink each). Uplink 0 is
                the one whose data the relay forwards in the downlink that carries this plan.
        """
        return self.following if 0 < self.switch_in <= uplink else self.mode

    def advanced(self) -> "ModePlan":
        """Return this plan for a change of mode (relaying scheme and rates) as it is a cycle later.

        `switch_in` counts the cycles until the mode number `following` replaces `mode`. It falls by
        one, and on reaching 0 the change is made. If it is already 0, the plan stays the same.
        """
        if self.switch_in > 1:
            return self._replace(switch_in=self.switch_in - 1)
        return ModePlan(self.following) if self.switch_in else self


class Mode:
    """A scheme at given rates, laid out on a cycle with as many blocks as that holds.

    A block is one exchange: `codec.bits[end]` bits from each end node. In an adaptive mode with
    time division, all the bits of a cycle count as one block.

    Attributes:
        codec: The encoders and decoders of the scheme.
        blocks: The blocks in one cycle.
        payload_elements: The resource elements of the uplink's payload, all slots together.
        payload_symbols: The OFDM symbols that hold them.
        downlink_elements: The resource elements of the downlink's payload.
        downlink_symbols: The OFDM symbols that hold them.
    """

    def __init__(self, codec: BurstCodec, blocks: int, numerology: Numerology) -> None:
        """Define a mode: a relaying scheme with its code rates, and the size of its payloads.

        This counts the resource elements and OFDM symbols of the uplink and downlink payloads.

        Args:
            codec: The relaying scheme and its code rates.
            blocks: The blocks in one cycle (a downlink and an uplink). A block is `codec.bits[end]`
                information bits from each end node.
            numerology: Gives the data resource elements in one OFDM symbol.
        """
        self.codec = codec
        self.blocks = blocks
        self.payload_elements = sum(codec.slots(blocks))
        self.payload_symbols = numerology.symbols_for(self.payload_elements)
        self.downlink_elements = codec.downlink_elements(blocks)
        self.downlink_symbols = numerology.symbols_for(self.downlink_elements)
        self._frame_spans: dict[tuple[End, int], list[slice]] = {}

    @cached_property
    def code_blocks(self) -> int:
        """The number of code blocks in one uplink, for the statistics in a report.

        A code block fills `block_length` resource elements. With physical-layer network coding,
        this counts those that both end nodes send at once, and so equals `blocks`. With time
        division, it counts those of the end node that sends for longer. That can differ from
        `blocks`, which counts exchanges of `codec.bits[end]` bits, and is 1 in an adaptive mode
        with time division.
        """
        slots = self.codec.slots(self.blocks)
        return (slots.shared or max(slots)) // self.codec.coding.block_length

    @cached_property
    def uplink_interleaver(self) -> Array | None:
        """The time interleaver of the uplink's payload, or None if no slot is interleaved.

        The payload has four runs of resource elements (slots): the robot's side information for the
        relay, the robot's data alone, both end nodes at once, and the controller alone. A slot's
        modulation symbol n goes to its element n · stride mod size. A slot whose code is too weak
        to gain from this has stride 1.

        The table is int64, of shape (slots that are not empty, 4). A row holds the slot's first
        resource element, its size in elements, its stride, and the stride's inverse modulo the
        size.
        """
        codec = self.codec
        hops = codec.hops
        # When both send at once, the asymmetric scheme (`alem`) uses the whole lattice code, and
        # the symmetric one only the robot's part.
        shared = codec.coding if codec.scheme == "alem" else codec.coding.symmetric()
        codings = hops.from_robot, hops.from_robot, shared, hops.from_controller
        interleaved = map(_gains_from_interleaving, codings)
        return interleaving(zip(codec.slots(self.blocks), interleaved, strict=True))

    @cached_property
    def downlink_interleaver(self) -> Array | None:
        """The time interleaver of the downlink's payload, or None if no slot is interleaved.

        A slot is a run of resource elements with one modulation and code rate. Its modulation
        symbol n goes to its element n · stride mod size. A slot whose code is too weak to gain from
        this has stride 1.

        The table is int64, of shape (slots that are not empty, 4). A row holds the slot's first
        resource element, its size in elements, its stride, and the stride's inverse modulo the
        size.
        """
        slots = self.codec.downlink_slots(self.blocks)
        return interleaving(
            (elements, _gains_from_interleaving(link.coding)) for link, _, elements in slots
        )

    def payload_bytes(self, end: End) -> int:
        """Return how many bytes an end node sends in one uplink, with frame headers and CRCs."""
        # Blocks per uplink times information bits per block, rounded up to whole bytes.
        return -(-self.blocks * self.codec.bits[end] // 8)

    def frame_spans(self, end: End, frame_bytes: int = frames.DEFAULT_FRAME_BYTES) -> list[slice]:
        """Return the byte range of each frame in an end node's payload. The result is cached.

        The payload is the bytes of one uplink, and a frame is a part of it with its own CRC. There
        are 1 to 32 frames, each of about `frame_bytes` bytes.
        """
        spans = self._frame_spans.get((end, frame_bytes))
        if spans is None:
            spans = self._cut_into_frames(end, frame_bytes)
            self._frame_spans[end, frame_bytes] = spans
        return spans

    def _cut_into_frames(self, end: End, frame_bytes: int) -> list[slice]:
        """Cut an end node's payload into byte ranges of about `frame_bytes`, one for each frame.

        The number of frames n is round(payload bytes / frame_bytes), limited so that each has at
        least `MIN_FRAME_BYTES`. The payload is B = `self.blocks` blocks of `codec.bits[end]` bits,
        and frame i starts at block ⌊i · B / n⌋. So a wrongly decoded block costs only one frame,
        which has its own CRC. A byte that straddles a cut belongs to neither frame. A payload of
        one block is cut in the same way, but between bytes.

        Returns:
            1 to 32 slices into the payload's bytes, in order.
        """
        # A unit is the smallest piece that is never cut: a block, or else a byte.
        units = self.blocks
        unit_bits = self.codec.bits[end]
        if units == 1:
            units = unit_bits // 8
            unit_bits = 8
        # The extra byte makes up for the bits that are dropped at the cuts.
        # -(-a // b) is a / b, rounded up.
        min_units_per_frame = -(-8 * (frames.MIN_FRAME_BYTES + 1) // unit_bits)
        max_count = min(_MAX_FRAMES, units // min_units_per_frame)
        count = max(1, min(round(self.payload_bytes(end) / frame_bytes), max_count))
        edges = pairwise(index * units // count for index in range(count + 1))
        # Each start is rounded up to a whole byte, and each stop is rounded down.
        return [slice(-(-first * unit_bits // 8), stop * unit_bits // 8) for first, stop in edges]

    def data_bytes(self, end: End) -> int:
        """Return how many user bytes one uplink carries from an end node in a long transfer.

        A frame is a part of the payload with its own CRC. The result is the size of all frames,
        less each frame's header and CRC, and less one acknowledgement and one length field. It
        assumes no loss, and frames of the default size.
        """
        spans = self.frame_spans(end)
        in_frames = sum(span.stop - span.start - frames.FRAME_OVERHEAD_BYTES for span in spans)
        return in_frames - frames.CYCLE_OVERHEAD_BYTES

    def describe(self) -> dict[str, object]:
        """Return this mode (relaying scheme and rates) as it appears in a JSON report.

        A level of the lattice code is one bit of every lattice symbol, with its own binary code.

        Returns:
            - `scheme`: the relaying scheme's name.
            - `bits`: the information bits per uplink code block, by `robot` and `controller`.
            - `rates`: each level's code rate, lowest level first.
            - `robot_order`: how many levels the robot uses.
            - `hop_bits`: the information bits per code block when one node sends alone, by
                `from_robot`, `from_controller`, `to_robot` and `to_controller`.
        """
        codec = self.codec
        hop_bits = {hop: sum(coding.level_bits) for hop, coding in codec.hops._asdict().items()}
        bits = (
            codec.bits if codec.uses_pnc else {end: hop_bits[f"from_{end}"] for end in codec.bits}
        )
        return {
            "scheme": codec.scheme,
            "bits": dict(bits),
            "rates": list(codec.coding.rates),
            "robot_order": codec.coding.robot_order,
            "hop_bits": hop_bits,
        }


def _gains_from_interleaving(coding: Coding) -> bool:
    """Return whether a lattice code is strong enough to be interleaved against interference.

    It is if `rates[-1]` ≤ `_MAX_INTERLEAVED_RATE`. A lattice code has one binary code for each bit
    of a symbol, and the last has the highest rate. Interleaving spreads an interference burst over
    all code blocks, so it helps only if even that weakest code can correct its share.
    """
    return coding.rates[-1] <= _MAX_INTERLEAVED_RATE
