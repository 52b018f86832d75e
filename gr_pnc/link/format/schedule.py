"""The cycle that all three nodes derive from the config: its modes, and what lies where.

    | downlink | guard | (slack) | uplink payload | control symbols | guard |

An uplink answers the downlink `depth` cycles before it, and is forwarded in the downlink
`depth + 1` cycles after it. So every burst has the lead time, and the air stays full.
"""

import json
import math
import zlib
from functools import cached_property, lru_cache

from gr_pnc.config import Config
from gr_pnc.errors import BadInput
from gr_pnc.lattice import Coding
from gr_pnc.link.format import frames
from gr_pnc.link.format.mcs_table import mcs_table
from gr_pnc.link.format.mode_space import ModeSpace
from gr_pnc.link.format.modes import TABLE_ROWS, Mode, ModePlan, ModeSpec
from gr_pnc.link.rate_control import find_rate_control
from gr_pnc.phy.downlink import DownlinkBurst
from gr_pnc.phy.uplink import UplinkBurst
from gr_pnc.roles import End
from gr_pnc.schemes.burst_codec import BurstCodec, burst_codec
from gr_pnc.schemes.catalogue import dlem_choice

AIR_FORMAT = 2
CYCLE_NUMBERS = frames.CYCLE_NUMBERS
MAX_CYCLE_SECONDS = 0.5

_LEAST_LEAD = 256
_LONG_CYCLE_SYMBOLS = 100
"""From this length on, the bursts can afford a second training and a trailer against hits."""


class CycleLayout:
    """The cycle's length and its table of modes, as any air format has them. Times are in samples.

    `overhead` is the OFDM symbols of both bursts that carry no payload.
    """

    def __init__(self, config: Config, air_format: int, guard: int, overhead: int) -> None:
        self.config, self.numerology, self.guard = config, config.ofdm.numerology, guard
        self.sample_rate = rate = config.radio.sample_rate
        self.lead = max(_LEAST_LEAD, math.ceil(config.link.lead_ms * rate / 1e3))
        self._fixed_samples = overhead * self.numerology.symbol_samples + 2 * guard
        self._air_format = air_format
        table, self.first_mode = _table(config)
        codecs = [burst_codec(coding, scheme, air_format > 1) for coding, scheme in table]
        least = (self._samples_for(each, least_blocks(each)) for each in codecs)
        self.cycle = max(self._rounded_up(codecs[self.first_mode], _wanted_samples(config)), *least)
        if self.cycle > MAX_CYCLE_SECONDS * rate:
            raise BadInput(
                f"coding: one cycle would last {self.cycle / rate:.1f} s, and the limit is "
                f"{MAX_CYCLE_SECONDS} s; raise the robot's rates or radio.sample_rate"
            )
        self.modes = tuple(
            Mode(each, self._most_blocks(each, self.cycle), self.numerology) for each in codecs
        )
        self.depth = -(-self.lead // self.cycle)
        self.slack = guard // 2
        """A receiver listens this long past a burst, which bounds the round-trip time too."""

    def _rounded_up(self, codec: BurstCodec, samples: int) -> int:
        return self._samples_for(codec, self._most_blocks(codec, samples - 1) + 1)

    def _samples_for(self, codec: BurstCodec, blocks: int) -> int:
        mode, length = Mode(codec, blocks, self.numerology), self.numerology.symbol_samples
        return self._fixed_samples + (mode.payload_symbols + mode.downlink_symbols) * length

    def _most_blocks(self, codec: BurstCodec, samples: int) -> int:
        low, high = 0, samples // codec.coding.block_length + 1
        while high - low > 1:
            middle = (low + high) // 2
            fits = self._samples_for(codec, middle) <= samples
            low, high = (middle, high) if fits else (low, middle)
        return low

    def find_mode(self, number: int) -> Mode | None:
        return self.modes[number] if 0 <= number < len(self.modes) else None

    def mode(self, number: int) -> Mode:
        if (found := self.find_mode(number)) is None:
            raise BadInput(
                f"a PDU's `mode` is {number}, and this config has {len(self.modes)} modes"
            )
        return found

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

    def _digest(self, *more: object) -> int:
        """Of all that the nodes must agree on. How a receiver decodes is its own affair."""
        modes = [
            (_on_air(mode.codec.coding), mode.codec.scheme, mode.blocks) for mode in self.modes
        ]
        shared = (
            self._air_format,
            round(self.sample_rate),
            self.cycle,
            self.guard,
            self.depth,
            modes,
        )
        return zlib.crc32(json.dumps((*shared, *more)).encode()) & 0xFFFF


class Schedule(CycleLayout):
    """The cycle of air format 2, with its bursts and an adaptive link's further modes."""

    def __init__(self, config: Config) -> None:
        numerology = config.ofdm.numerology
        length = numerology.symbol_samples
        long = _wanted_samples(config) >= _LONG_CYCLE_SYMBOLS * length
        self.downlink, self.uplink = DownlinkBurst(numerology, long), UplinkBurst(numerology, long)
        overhead = self.downlink.overhead + self.uplink.overhead
        super().__init__(config, AIR_FORMAT, config.radio.guard_samples, overhead)
        self.control_start = self.cycle - self.guard - self.uplink.control_symbols * length
        self._payload_symbols = (self.cycle - self._fixed_samples) // length
        self._spare_symbols = (self.depth * self.cycle - self.lead) // length
        self._composed = lru_cache(maxsize=32)(self._compose)
        self.downlink_symbols = lru_cache(maxsize=32)(self._downlink_symbols)
        self._check_deadline()
        if config.link.adaptive:
            find_rate_control(config.link.rate_control)

    def _rounded_up(self, codec: BurstCodec, samples: int) -> int:
        if not self.config.link.adaptive:
            return super()._rounded_up(codec, samples)
        # To whole code blocks, and one OFDM symbol more, since both bursts end on whole ones.
        shape, length = self.numerology, codec.coding.block_length
        symbols = -(-(samples - self._fixed_samples) // shape.symbol_samples) - 1
        blocks = max(1, (symbols - 1) * shape.cells // length + 1)
        return self._fixed_samples + (shape.symbols_for(blocks * length) + 1) * shape.symbol_samples

    def _check_deadline(self) -> None:
        deadline_ms, cycle_ms = self.config.link.deadline_ms, 1e3 * self.cycle_seconds
        if deadline_ms is not None and deadline_ms < self.one_way * cycle_ms:
            least, sure = (math.ceil(10 * cycle_ms * (self.one_way + n)) / 10 for n in (0, 1))
            raise BadInput(
                f"link.deadline_ms: no datagram can cross in {deadline_ms:g} ms. The least is "
                f"{least:g} ms, and {sure:g} ms gives every one a chance; "
                "raise it, or lower link.lead_ms or link.cycle_ms"
            )

    @cached_property
    def space(self) -> ModeSpace:
        """What an adaptive link may choose from."""
        cells = (self._payload_symbols - 1) * self.numerology.cells
        return ModeSpace(self.config, cells // self.config.coding.block_length, self.cycle_seconds)

    def find_mode(self, number: int) -> Mode | None:
        if number < TABLE_ROWS or not self.config.link.adaptive:
            return super().find_mode(number)
        return self._composed(number)

    def _compose(self, number: int) -> Mode | None:
        spec = ModeSpec.numbered(number)
        return self.space.build(spec) if spec else None

    def _downlink_symbols(self, plan: ModePlan) -> int:
        """The length of a downlink. During a change of mode its payload may be cut short.

        It must end before this cycle's uplink begins, and a lead time before the one that answers.
        """
        own, answer = (
            self.mode(plan.at(n)).payload_symbols for n in (self.depth + 1, self.one_way)
        )
        room = self._payload_symbols - max(own, answer - self._spare_symbols)
        return self.downlink.overhead + min(self.mode(plan.mode).downlink_symbols, room)

    @cached_property
    def digest(self) -> int:
        shape, link = self.numerology, self.config.link
        return self._digest(shape.fft_size, shape.prefix, link.adaptive, self._spare_symbols)


def least_blocks(codec: BurstCodec) -> int:
    """Enough for one frame from the robot."""
    return -(-8 * frames.LEAST_BYTES // codec.bits["robot"])


def _wanted_samples(config: Config) -> int:
    link = config.link
    return math.ceil((link.cycle_ms or min(link.lead_ms, 10)) * config.radio.sample_rate / 1e3)


def _on_air(coding: Coding) -> list[object]:
    levels = [coding.level_bits, coding.level_checks, coding.robot_order]
    return [coding.code, coding.block_length, *levels, coding.correction]


def _table(config: Config) -> tuple[list[tuple[Coding, str]], int]:
    """The table of modes, and the row that the relay starts with."""
    scheme = config.link.scheme
    by_rule = scheme in ("dlem", "auto")
    if config.link.adaptive:
        codings = [mcs.coding for mcs in mcs_table(config.coding)]
        return [(each, dlem_choice(each) if by_rule else scheme) for each in codings], 0
    if by_rule:
        choices = ["alem", "slem"]
        chosen = choices.index(dlem_choice(config.coding))
        return [(config.coding, choice) for choice in choices], chosen
    return [(config.coding, scheme)], 0


@lru_cache(maxsize=16)
def schedule_for(config: Config) -> Schedule:
    return Schedule(config)
