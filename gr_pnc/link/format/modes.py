"""Modes: the ways to fill a cycle, their numbers on the air, and the change from one to another."""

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
SCHEMES = ("alem", "slem", "xor", "routing")
SHARES = (1 / 16, 1 / 2, 1, 16)
"""The robot's bits over the controller's, where the ends take turns."""
TABLE_ROWS = 1 << 22
"""A mode's number below this is a row of the schedule's table. Above, it spells out a ModeSpec."""

_SPEC_WIDTHS = (7, 3, 10, 5, 5, 2)
_MOST_FRAMES = 32
_SPREAD_UP_TO_RATE = 0.8
"""A level of a higher rate cannot fill in a hit, which would then spoil every block."""


class ModeSpec(NamedTuple):
    """A scheme, and an MCS for each of its hops. Fields that the scheme lacks stay 0.

    `summed` is a row of the PNC table. The four hops are rows of the single-user table; a
    broadcast to both ends goes at `to_robot`.
    """

    scheme: str
    """alem, slem, xor or routing."""
    summed: int = 0
    from_robot: int = 0
    from_controller: int = 0
    to_robot: int = 0
    to_controller: int = 0
    share: int = 0
    """Without PNC, 0 to 3 for the robot's bits over the controller's: 1/16, 1/2, 1 or 16."""

    @property
    def number(self) -> int:
        up = (
            self.summed
            if self.scheme in PNC_SCHEMES
            else self.from_robot << 5 | self.from_controller
        )
        values = (
            0,
            1 + SCHEMES.index(self.scheme),
            up,
            self.to_robot,
            self.to_controller,
            self.share,
        )
        return int.from_bytes(pack(map(int, values), _SPEC_WIDTHS, 4), "big")

    @classmethod
    def numbered(cls, number: int) -> "ModeSpec | None":
        if not TABLE_ROWS <= number < (1 + len(SCHEMES)) * TABLE_ROWS:
            return None
        _, kind, up, *rest = unpack(number.to_bytes(4, "big"), _SPEC_WIDTHS)
        if (scheme := SCHEMES[kind - 1]) in PNC_SCHEMES:
            return cls(scheme, up, 0, 0, *rest)
        return cls(scheme, 0, *divmod(up, 32), *rest)


class ModePlan(NamedTuple):
    """The modes of the uplinks, counted from the one that a downlink carries."""

    mode: int
    following: int = 0
    switch_in: int = 0
    """The first uplink in the following mode, or 0 if no change is under way."""

    def at(self, uplink: int) -> int:
        return self.following if 0 < self.switch_in <= uplink else self.mode

    def advanced(self) -> "ModePlan":
        """The plan of the next downlink, unless that announces a change."""
        if self.switch_in > 1:
            return self._replace(switch_in=self.switch_in - 1)
        return ModePlan(self.following) if self.switch_in else self


class Mode:
    """A scheme at set rates, with as many blocks as a cycle holds.

    Where each hop has its own MCS and nothing is summed, all of a cycle's bits are one block.
    """

    def __init__(self, codec: BurstCodec, blocks: int, numerology: Numerology) -> None:
        self.codec, self.blocks = codec, blocks
        self.payload_cells = sum(codec.slots(blocks))
        self.payload_symbols = numerology.symbols_for(self.payload_cells)
        self.downlink_cells = codec.downlink_cells(blocks)
        self.downlink_symbols = numerology.symbols_for(self.downlink_cells)
        self._spans: dict[tuple[End, int], list[slice]] = {}

    @cached_property
    def code_blocks(self) -> int:
        """What a report counts: the sums, or else the code blocks of the longer uplink."""
        slots = self.codec.slots(self.blocks)
        return (slots.shared or max(slots)) // self.codec.coding.block_length

    @cached_property
    def uplink_order(self) -> Array | None:
        hops, codec = self.codec.hops, self.codec
        shared = codec.coding if codec.scheme == "alem" else codec.coding.symmetric()
        codings = hops.from_robot, hops.from_robot, shared, hops.from_controller
        return interleaving(zip(codec.slots(self.blocks), map(_bears_hits, codings), strict=True))

    @cached_property
    def downlink_order(self) -> Array | None:
        slots = self.codec.downlink_slots(self.blocks)
        return interleaving((cells, _bears_hits(link.coding)) for link, _, cells in slots)

    def payload_bytes(self, end: End) -> int:
        return -(-self.blocks * self.codec.bits[end] // 8)

    def frame_spans(self, end: End, frame_bytes: int = frames.USUAL_BYTES) -> list[slice]:
        """Frames of about that size. They are whole blocks, so a failed one costs one frame."""
        if (spans := self._spans.get((end, frame_bytes))) is None:
            units, bits = self.blocks, self.codec.bits[end]
            if units == 1:
                units, bits = bits // 8, 8
            most = min(_MOST_FRAMES, units // -(-8 * (frames.LEAST_BYTES + 1) // bits))
            count = max(1, min(round(self.payload_bytes(end) / frame_bytes), most))
            edges = pairwise(index * units // count for index in range(count + 1))
            spans = [slice(-(-first * bits // 8), stop * bits // 8) for first, stop in edges]
            self._spans[end, frame_bytes] = spans
        return spans

    def data_bytes(self, end: End) -> int:
        """What a cycle carries of one long transfer, with no loss, in frames of the usual size."""
        spans = self.frame_spans(end)
        return sum(s.stop - s.start - frames.DATA_OVERHEAD for s in spans) - frames.CYCLE_OVERHEAD

    def describe(self) -> dict[str, object]:
        codec = self.codec
        hops = {hop: sum(coding.level_bits) for hop, coding in codec.hops._asdict().items()}
        bits = codec.bits if codec.sums else {end: hops[f"from_{end}"] for end in codec.bits}
        shape = {"rates": list(codec.coding.rates), "robot_order": codec.coding.robot_order}
        return {"scheme": codec.scheme, "bits": dict(bits), **shape, "hop_bits": hops}


def _bears_hits(coding: Coding) -> bool:
    return coding.rates[-1] <= _SPREAD_UP_TO_RATE
