"""The cycle that all three nodes derive from the config: its modes, and what lies where.

    | downlink | guard | (slack) | uplink payload | control symbols | guard |

An uplink answers the downlink `depth` cycles before it, and is forwarded in the downlink
`depth + 1` cycles after it. So every burst has the lead time, and the air stays full.
"""

import json
import math
import zlib
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.config import Config
from gr_pnc.errors import BadInput
from gr_pnc.lattice import Coding
from gr_pnc.link import frames
from gr_pnc.link.mcs_table import mcs_table
from gr_pnc.phy.downlink import DownlinkBurst
from gr_pnc.phy.sync import PacketDetector
from gr_pnc.phy.uplink import UplinkBurst
from gr_pnc.roles import End
from gr_pnc.schemes.burst_codec import BurstCodec, burst_codec
from gr_pnc.schemes.catalogue import dlem_choice

AIR_FORMAT = 1
CYCLE_NUMBERS = 1 << 16
MAX_FRAMES = 16
MAX_CYCLE_SECONDS = 0.5

_LEAST_GUARD = 64
_LEAST_LEAD = 256
_USUAL_FRAME_BYTES = 256


def _least_blocks(codec: BurstCodec) -> int:
    """Enough for one frame from the robot."""
    return -(-8 * frames.LEAST_BYTES // codec.bits["robot"])


@dataclass(frozen=True)
class Mode:
    """One way to fill a cycle. The relay announces which is in use."""

    codec: BurstCodec
    blocks: int
    downlink: DownlinkBurst
    uplink: UplinkBurst

    @cached_property
    def payload_cells(self) -> int:
        return sum(self.codec.slots(self.blocks))

    @cached_property
    def payload_symbols(self) -> int:
        return self.uplink.numerology.symbols_for(self.payload_cells)

    @cached_property
    def downlink_symbols(self) -> int:
        return (
            self.uplink.numerology.symbols_for(self.codec.downlink_cells(self.blocks))
            + self.downlink.overhead
        )

    @property
    def busy_samples(self) -> int:
        return (
            self.downlink_symbols + self.payload_symbols + self.uplink.control_symbols
        ) * self.uplink.numerology.symbol_samples

    @cached_property
    def frame_edges(self) -> tuple[int, ...]:
        """Frames are whole blocks, so that a failed block costs one frame each way."""
        usual = round(self.payload_bytes("controller") / _USUAL_FRAME_BYTES)
        count = max(1, min(usual, MAX_FRAMES, self.blocks // _least_blocks(self.codec)))
        return tuple(index * self.blocks // count for index in range(count + 1))

    def payload_bytes(self, end: End) -> int:
        return -(-self.blocks * self.codec.bits[end] // 8)

    def frame_spans(self, end: End) -> list[slice]:
        bits = self.codec.bits[end]
        return [slice(-(-a * bits // 8), b * bits // 8) for a, b in pairwise(self.frame_edges)]

    def data_bytes(self, end: End) -> int:
        """What a cycle carries of one long transfer, with no loss."""
        spans = self.frame_spans(end)
        return sum(s.stop - s.start - frames.DATA_OVERHEAD for s in spans) - frames.CYCLE_OVERHEAD

    def describe(self) -> dict[str, object]:
        coding = self.codec.coding
        shape = {"rates": list(coding.rates), "robot_order": coding.robot_order}
        return {"scheme": self.codec.scheme, "bits": dict(self.codec.bits), **shape}

    def whole_frames(self, ok: Array) -> int:
        """A bit for each frame, set if all its blocks are."""
        flags, edges = ok.tolist(), pairwise(self.frame_edges)
        return sum(1 << index for index, (a, b) in enumerate(edges) if all(flags[a:b]))

    def blocks_of(self, frame_mask: int) -> Array:
        """Whether each block is in one of the frames."""
        return np.asarray(self._frame_of_block & frame_mask != 0)

    @cached_property
    def _frame_of_block(self) -> Array:
        sizes = np.diff(self.frame_edges)
        return np.repeat(1 << np.arange(len(sizes)), sizes)


class Schedule:
    """Times are in samples."""

    def __init__(self, config: Config) -> None:
        self.config = config
        link, rate = config.link, config.radio.sample_rate
        self.sample_rate, self.numerology = rate, config.ofdm.numerology
        self.downlink, self.uplink = DownlinkBurst(self.numerology), UplinkBurst(self.numerology)
        self.detector = PacketDetector(
            self.numerology, self.downlink.training, self.downlink.head_symbols
        )
        self.lead = max(_LEAST_LEAD, math.ceil(link.lead_ms * rate / 1e3))
        self.guard = max(_LEAST_GUARD, 2 * round(config.radio.guard_us * rate / 2e6))
        codecs, self.first_mode = _codecs(config)

        wanted = math.ceil((link.cycle_ms or min(link.lead_ms, 10)) * rate / 1e3)
        first = codecs[self.first_mode]
        fitted = self._mode(first, self._most_blocks(first, wanted - 1) + 1)
        smallest = [self._mode(codec, _least_blocks(codec)) for codec in codecs]
        self.cycle = max(mode.busy_samples for mode in (fitted, *smallest)) + 2 * self.guard
        if self.cycle > MAX_CYCLE_SECONDS * rate:
            raise BadInput(
                f"coding: one cycle would last {self.cycle / rate:.1f} s, and the limit is "
                f"{MAX_CYCLE_SECONDS} s; raise the robot's rates or radio.sample_rate"
            )
        self.modes = tuple(self._mode(each, self._most_blocks(each, self.cycle)) for each in codecs)
        self.depth = -(-self.lead // self.cycle)
        self.control_start = (
            self.cycle - self.guard - self.uplink.control_symbols * self.numerology.symbol_samples
        )
        self.slack = self.guard // 2
        """A receiver listens this long past a burst, which bounds the round-trip time too."""

    def _mode(self, codec: BurstCodec, blocks: int) -> Mode:
        return Mode(codec, blocks, self.downlink, self.uplink)

    def _most_blocks(self, codec: BurstCodec, samples: int) -> int:
        low, high = 0, samples // codec.coding.block_length + 1
        while high - low > 1:
            middle = (low + high) // 2
            fits = self._mode(codec, middle).busy_samples + 2 * self.guard <= samples
            low, high = (middle, high) if fits else (low, middle)
        return low

    @property
    def cycle_seconds(self) -> float:
        return self.cycle / self.sample_rate

    @property
    def rotates(self) -> bool:
        """Whether the relay may turn the robot's block by a power of j."""
        return self.config.link.rotation and self.config.coding.demaps_jointly

    @property
    def one_way(self) -> int:
        """Cycles from the downlink that an end answers to the one that carries its answer."""
        return 2 * self.depth + 1

    def cycles_in(self, seconds: float) -> int:
        return math.ceil(seconds / self.cycle_seconds)

    def goodput_bps(self, mode: Mode, sender: End) -> float:
        return 8 * mode.data_bytes(sender) / self.cycle_seconds

    @cached_property
    def digest(self) -> int:
        """Of all that the nodes must agree on. How a receiver decodes is its own affair."""
        modes = [
            (_on_air(mode.codec.coding), mode.codec.scheme, mode.blocks) for mode in self.modes
        ]
        shared = (AIR_FORMAT, round(self.sample_rate), self.cycle, self.guard, self.depth, modes)
        if (shape := (self.numerology.fft_size, self.numerology.prefix)) != (64, 16):
            shared += shape  # type: ignore[assignment]
        return zlib.crc32(json.dumps(shared).encode()) & 0xFFFF


def _on_air(coding: Coding) -> list[object]:
    levels = [coding.level_bits, coding.level_checks, coding.robot_order]
    return [coding.code, coding.block_length, *levels, coding.correction]


def _codecs(config: Config) -> tuple[list[BurstCodec], int]:
    """Every codec that the relay may announce, and the one that it starts with."""
    scheme = config.link.scheme
    if config.link.adaptive:
        return [
            burst_codec(mcs.coding, dlem_choice(mcs.coding) if scheme == "dlem" else scheme)
            for mcs in mcs_table(config.coding)
        ], 0
    if scheme == "dlem":
        choices = ["alem", "slem"]
        chosen = choices.index(dlem_choice(config.coding))
        return [burst_codec(config.coding, choice) for choice in choices], chosen
    return [burst_codec(config.coding, scheme)], 0


@lru_cache(maxsize=16)
def schedule_for(config: Config) -> Schedule:
    return Schedule(config)
