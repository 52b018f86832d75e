"""The schedule: the layout of the cycle and its modes, which every node derives from the config.

A cycle is one exchange period, and all three nodes share one frequency:

    | downlink | guard | (unused) | uplink payload | control symbols | guard |

A node must hand a burst to its radio one lead time before the burst is sent. So the cycles are
pipelined, with a depth of D = ceil(lead time / cycle length). The uplink of cycle n answers the
downlink of cycle n − D, and is forwarded in the downlink of cycle n + D + 1. Every burst then has
its lead time, and no cycle is idle.
"""

import json
import math
import zlib
from functools import cached_property, lru_cache

from gr_pnc.config import Config
from gr_pnc.errors import BadInput
from gr_pnc.lattice import Coding
from gr_pnc.link.format import chunks, frames
from gr_pnc.link.format.mcs_table import mcs_table
from gr_pnc.link.format.mode_space import ModeSpace
from gr_pnc.link.format.modes import FIRST_SPEC_NUMBER, Mode, ModePlan, ModeSpec
from gr_pnc.link.rate_control import find_rate_control
from gr_pnc.phy.downlink import DownlinkBurst
from gr_pnc.phy.uplink import UplinkBurst
from gr_pnc.roles import End
from gr_pnc.schemes.burst_codec import BurstCodec, burst_codec
from gr_pnc.schemes.catalogue import dlem_choice

AIR_FORMAT = 2
"""The version of the air format that the nodes speak."""
CYCLE_NUMBERS = chunks.CYCLE_NUMBERS
"""The number of a cycle is sent modulo this."""
MAX_CYCLE_SECONDS = 0.5
"""A config whose cycle would be longer than this is refused."""

_MIN_LEAD_SAMPLES = 256
"""The lead time is at least this long, whatever the config says."""
_MAX_DEFAULT_CYCLE_MS = 10
"""Without `link.cycle_ms`, a cycle is as long as the lead time, up to this limit.

A longer cycle spends less of the air time on headers, and a shorter one has a lower latency.
"""
_LONG_CYCLE_SYMBOLS = 100
"""From this many OFDM symbols per cycle, the bursts get a second training and a trailer.

Those keep the payload readable when interference destroys a header. A lower value would spend too
much of a short cycle on them, and a higher value leaves more cycles without that protection.
"""


class CycleLayout:
    """The length of the cycle and its fixed modes, as every version of the air format has them.

    Attributes:
        config: The config that the layout was derived from.
        numerology: The OFDM numerology.
        sample_rate: In samples per second.
        cycle: The length of a cycle, in samples.
        guard_samples: The silence after each of the two bursts.
        slack_samples: How long a receiver listens past the nominal end of a burst. This also
            bounds the round-trip time.
        lead_samples: The lead time: how long before its start a burst must be ready.
        pipeline_depth: The lead time in cycles, rounded up.
        modes: The fixed modes. A mode's number is its index.
        first_mode: The number of the mode that the relay starts in.
    """

    def __init__(self, config: Config, air_format: int, guard: int, overhead: int) -> None:
        """Choose the length of the cycle, and fill it with each fixed mode.

        A cycle is one downlink burst and one uplink burst, and `self.cycle` is its length in
        samples. A fixed mode is a relaying scheme with code rates that follows from the config.
        Each gets as much data as the cycle holds. The lead time is how long before its start a
        burst must be ready, and `pipeline_depth` is that time in cycles, rounded up.

        Args:
            config: The config of the link.
            air_format: The version of the transmitted signal's layout. From version 2 on, receivers
                may save time with approximate LLRs.
            guard: The silence after each of the two bursts, in samples.
            overhead: The OFDM symbols without payload, of the downlink and the uplink together.

        Raises:
            BadInput: If the cycle would be longer than `MAX_CYCLE_SECONDS`.
        """
        self.config = config
        self.numerology = config.ofdm.numerology
        self.sample_rate = config.radio.sample_rate
        self.guard_samples = guard
        # A receiver listens this long past the nominal end of a burst.
        self.slack_samples = guard // 2
        self.lead_samples = max(
            _MIN_LEAD_SAMPLES, math.ceil(config.link.lead_ms * self.sample_rate / 1e3)
        )
        self._air_format = air_format
        self._overhead_samples = overhead * self.numerology.symbol_samples + 2 * guard
        table, self.first_mode = _fixed_modes(config)
        codecs = [burst_codec(coding, scheme, air_format > 1) for coding, scheme in table]
        self.cycle = self._choose_cycle_samples(codecs)
        # The division rounds up.
        self.pipeline_depth = -(-self.lead_samples // self.cycle)
        self.modes = tuple(
            Mode(codec, self._max_blocks(codec, self.cycle), self.numerology) for codec in codecs
        )

    def _choose_cycle_samples(self, codecs: list[BurstCodec]) -> int:
        """Return the length in samples of the cycle (one downlink burst and one uplink burst).

        It is the length that the config asks for, rounded up so that the payload holds whole code
        blocks. It is longer if one of the codecs could otherwise not carry a frame of the minimum
        size, 32 bytes.

        Args:
            codecs: The relaying scheme and code rates of each mode that the config lists. The link
                starts with `codecs[self.first_mode]`, which is used for the rounding.

        Raises:
            BadInput: If the cycle would be longer than `MAX_CYCLE_SECONDS`.
        """
        requested = _requested_cycle_samples(self.config)
        minima = (self._cycle_samples_for(codec, min_blocks_per_frame(codec)) for codec in codecs)
        samples = max(self._round_cycle_up(codecs[self.first_mode], requested), *minima)
        if samples > MAX_CYCLE_SECONDS * self.sample_rate:
            raise BadInput(
                f"coding: one cycle would last {samples / self.sample_rate:.1f} s, and the limit "
                f"is {MAX_CYCLE_SECONDS} s; raise the robot's rates or radio.sample_rate"
            )
        return samples

    def _round_cycle_up(self, codec: BurstCodec, samples: int) -> int:
        """Round a cycle length in samples up to one that whole blocks of `codec` just fill.

        A block is `codec.bits[end]` information bits from each end node. A cycle carries its blocks
        in the uplink and again in the downlink. The result is in samples.
        """
        # One block more than fits into a cycle that is shorter than `samples`.
        return self._cycle_samples_for(codec, self._max_blocks(codec, samples - 1) + 1)

    def _cycle_samples_for(self, codec: BurstCodec, blocks: int) -> int:
        """Return the samples that a cycle needs for `blocks` blocks: both bursts and the guards.

        A block is `codec.bits[end]` information bits from each end node, which cross the uplink and
        the downlink. `_overhead_samples` is the guards and all OFDM symbols without payload.
        """
        mode = Mode(codec, blocks, self.numerology)
        symbols = mode.payload_symbols + mode.downlink_symbols
        return self._overhead_samples + symbols * self.numerology.symbol_samples

    def _max_blocks(self, codec: BurstCodec, samples: int) -> int:
        """Find, by bisection, the most blocks of `codec` that fit a cycle of `samples` samples.

        A block is `codec.bits[end]` information bits from each end node. The cycle must hold their
        uplink, their downlink, and the overhead of both bursts. The result is 0 if none fits.
        """
        low = 0
        # An upper bound, since each block takes at least `block_length` samples.
        high = samples // codec.coding.block_length + 1
        while high - low > 1:
            middle = (low + high) // 2
            if self._cycle_samples_for(codec, middle) <= samples:
                low = middle
            else:
                high = middle
        return low

    def find_mode(self, number: int) -> Mode | None:
        """Return the mode (scheme and rates) that has this number, or None if there is none."""
        return self.modes[number] if 0 <= number < len(self.modes) else None

    def mode(self, number: int) -> Mode:
        """Return the mode (scheme and rates) that has this number.

        Raises:
            BadInput: If there is none.
        """
        mode = self.find_mode(number)
        if mode is None:
            raise BadInput(
                f"a PDU's `mode` is {number}, and this config has {len(self.modes)} modes; "
                "use a number from 0 up that is lower than that"
            )
        return mode

    @property
    def cycle_seconds(self) -> float:
        """The length of a cycle (one downlink and one uplink), in seconds."""
        return self.cycle / self.sample_rate

    @property
    def rotation_enabled(self) -> bool:
        """Whether the relay may decode j^k · (robot's symbols) + (controller's), with k = 0 to 3.

        The two end nodes send at once, and the relay decodes the sum. Its choice of k removes
        multiples of 90° from the phase between the two uplinks. This needs `link.rotation`, and a
        demapper that uses each end node's own channel gain.
        """
        return self.config.link.rotation and self.config.coding.demaps_jointly

    @property
    def one_way_cycles(self) -> int:
        """The latency from one end node to the other, in cycles (downlink and uplink periods).

        An end node receives a downlink, and sends its data `pipeline_depth` cycles later, which is
        the time that a node needs to prepare a burst. The relay forwards that data after
        `pipeline_depth` + 1 more cycles.
        """
        return 2 * self.pipeline_depth + 1

    def cycles_in(self, seconds: float) -> int:
        """Convert seconds to a number of cycles (one downlink and one uplink each), rounded up."""
        return math.ceil(seconds / self.cycle_seconds)

    def goodput_bps(self, mode: Mode, sender: End) -> float:
        """Return the user's bits per second that `sender` can send in `mode` if nothing is lost.

        `mode` is a relaying scheme with its code rates. Headers, CRCs and acknowledgements do not
        count as the user's bits.
        """
        return 8 * mode.data_bytes(sender) / self.cycle_seconds

    def _digest(self, *more: object) -> int:
        """Return a 16-bit checksum of the timing and the modes, which all nodes must agree on.

        The checksum also covers the version of the transmitted signal's layout. The timing is the
        sample rate, the cycle's length, the guard time, and the cycles that a node needs to prepare
        a burst. A mode is a relaying scheme with its lattice code and its amount of data per cycle.
        `more` holds further settings to cover, which must be valid in JSON. Settings that only
        change how a receiver decodes are left out, since the nodes may differ in them.
        """
        modes = [
            (_transmit_parameters(mode.codec.coding), mode.codec.scheme, mode.blocks)
            for mode in self.modes
        ]
        timing = round(self.sample_rate), self.cycle, self.guard_samples, self.pipeline_depth
        return zlib.crc32(json.dumps((self._air_format, *timing, modes, *more)).encode()) & 0xFFFF


class Schedule(CycleLayout):
    """The cycle of air format 2, with its two bursts and the further modes of an adaptive link.

    Attributes:
        downlink: The builder and reader of downlink bursts.
        uplink: The builder and reader of uplink bursts.
        control_start: Where the uplink's control symbols begin, in samples from the cycle's start.
        downlink_symbols: A cached function that gives the length of a downlink burst, in OFDM
            symbols, for the `ModePlan` in its header.
    """

    def __init__(self, config: Config) -> None:
        """Derive the bursts, the length of the cycle and the modes from a config.

        A cycle is one downlink burst and one uplink burst. A mode is a relaying scheme with its
        code rates. `control_start` is where the uplink's closing OFDM symbols (the end nodes'
        headers and trainings) begin, in samples from the start of the cycle.

        Raises:
            BadInput: If the cycle would be too long, no datagram could meet `link.deadline_ms`, or
                `link.rate_control` cannot be loaded.
        """
        numerology = config.ofdm.numerology
        symbol_samples = numerology.symbol_samples
        # In a long cycle, the bursts get extra symbols that protect against a lost header.
        is_long = _requested_cycle_samples(config) >= _LONG_CYCLE_SYMBOLS * symbol_samples
        self.downlink = DownlinkBurst(numerology, is_long)
        self.uplink = UplinkBurst(numerology, is_long)
        overhead = self.downlink.overhead + self.uplink.overhead
        super().__init__(config, AIR_FORMAT, config.radio.guard_samples, overhead)
        self.control_start = (
            self.cycle - self.guard_samples - self.uplink.control_symbols * symbol_samples
        )
        self._payload_symbols = (self.cycle - self._overhead_samples) // symbol_samples
        """The OFDM symbols that the payloads of the downlink and the uplink share."""
        self._spare_lead_symbols = (
            self.pipeline_depth * self.cycle - self.lead_samples
        ) // symbol_samples
        """The OFDM symbols by which the pipeline is longer than the lead time."""
        self._adaptive_mode = lru_cache(maxsize=32)(self._build_adaptive_mode)
        self.downlink_symbols = lru_cache(maxsize=32)(self._downlink_symbols)
        self._check_deadline()
        if config.link.adaptive:
            find_rate_control(config.link.rate_control)  # A wrong name then fails at the start.

    def _round_cycle_up(self, codec: BurstCodec, samples: int) -> int:
        """Round a cycle length in samples up so that its payload is a whole number of blocks.

        A cycle is one downlink burst and one uplink burst. With fixed rates, a block is
        `codec.bits[end]` information bits from each end node. An adaptive link changes its rates,
        so its cycle instead holds whole code blocks of `block_length` resource elements. It has one
        spare OFDM symbol, because each burst is padded to whole OFDM symbols.

        Returns:
            The length in samples, with the guards and the OFDM symbols that carry no payload.
        """
        if not self.config.link.adaptive:
            return super()._round_cycle_up(codec, samples)
        numerology = self.numerology
        block_length = codec.coding.block_length
        # The payload's OFDM symbols, rounded up, less the spare one.
        usable_symbols = -(-(samples - self._overhead_samples) // numerology.symbol_samples) - 1
        # The fewest code blocks that reach into the last of those symbols.
        # `cells` is the number of data resource elements in one OFDM symbol.
        code_blocks = max(1, (usable_symbols - 1) * numerology.cells // block_length + 1)
        payload_symbols = numerology.symbols_for(code_blocks * block_length) + 1
        return self._overhead_samples + payload_symbols * numerology.symbol_samples

    def _check_deadline(self) -> None:
        """Raise BadInput if `link.deadline_ms` is shorter than the one-way latency of the link."""
        deadline_ms = self.config.link.deadline_ms
        cycle_ms = 1e3 * self.cycle_seconds
        if deadline_ms is None or deadline_ms >= self.one_way_cycles * cycle_ms:
            return
        # A datagram may wait up to one more cycle for its burst. Both are rounded up to 0.1 ms.
        min_ms = math.ceil(10 * cycle_ms * self.one_way_cycles) / 10
        safe_ms = math.ceil(10 * cycle_ms * (self.one_way_cycles + 1)) / 10
        raise BadInput(
            f"link.deadline_ms: no datagram can cross the link in {deadline_ms:g} ms. The minimum "
            f"is {min_ms:g} ms, and {safe_ms:g} ms leaves time to send every datagram once; "
            "raise the deadline, or lower link.lead_ms or link.cycle_ms"
        )

    @cached_property
    def space(self) -> ModeSpace:
        """The modes (relaying schemes and MCS tables) that an adaptive link may choose from.

        The result also holds the number of code blocks that fit into one cycle, for the uplink and
        the downlink together.
        """
        # One OFDM symbol is kept free, because both bursts end on whole symbols.
        # `cells` is the number of data resource elements in one OFDM symbol.
        elements = (self._payload_symbols - 1) * self.numerology.cells
        code_blocks = elements // self.config.coding.block_length
        return ModeSpace(self.config, code_blocks, self.cycle_seconds)

    def find_mode(self, number: int) -> Mode | None:
        """Return the mode (scheme and rates) that has this number, or None if there is none.

        A number below `FIRST_SPEC_NUMBER` (2²²) is an index into `self.modes`, which the config
        fixes. On an adaptive link, any other number encodes a relaying scheme, and a modulation and
        coding scheme (MCS) for each uplink and downlink, and that mode is built when it is first
        needed.
        """
        if number < FIRST_SPEC_NUMBER or not self.config.link.adaptive:
            return super().find_mode(number)
        return self._adaptive_mode(number)

    def _build_adaptive_mode(self, number: int) -> Mode | None:
        """Build the mode whose relaying scheme and MCS rows the 25-bit `number` encodes.

        From the top bit down, the number holds the scheme (3 bits), the uplink's rows (10 bits) and
        the downlink's rows (10 bits) of the tables of modulation and coding schemes (MCS), and the
        index of the end nodes' traffic ratio (2 bits).

        The mode holds the codec and the payload sizes of one cycle. The result is None if the
        number is invalid, the config does not allow the mode, or a cycle cannot hold one frame in
        it.
        """
        spec = ModeSpec.numbered(number)
        return self.space.build(spec) if spec else None

    def _downlink_symbols(self, plan: ModePlan) -> int:
        """Return the length of a downlink burst in OFDM symbols, with its overhead.

        The result is `downlink.overhead` + min(the payload that the mode needs, room), where

            room = `_payload_symbols` − max(U_same, U_reply − `_spare_lead_symbols`).

        The downlink and the uplink of a cycle share `_payload_symbols`, and U_same is the payload
        of that uplink. U_reply is the payload of the later uplink that the end nodes send in reply,
        which they need time to prepare. All are in OFDM symbols. The room can be too small during a
        change of mode (scheme and rates), and the payload is then cut short.

        Args:
            plan: The mode numbers that the burst's header announces. `plan.mode` is that of its
                payload. `plan.at(n)` is that of the uplink n cycles after the one that it forwards:
                n is `pipeline_depth` + 1 for U_same, and `one_way_cycles` for U_reply.
        """
        same_cycle_uplink = self.mode(plan.at(self.pipeline_depth + 1)).payload_symbols
        answering_uplink = self.mode(plan.at(self.one_way_cycles)).payload_symbols
        reserved = max(same_cycle_uplink, answering_uplink - self._spare_lead_symbols)
        room = self._payload_symbols - reserved
        return self.downlink.overhead + min(self.mode(plan.mode).downlink_symbols, room)

    @cached_property
    def digest(self) -> int:
        """The 16-bit checksum of the settings that all nodes must agree on.

        It covers the timing, the relaying schemes and code rates, the FFT size, the cyclic prefix,
        and whether the rates adapt. The relay sends the checksum in every header, and an end node
        ignores a relay with another digest.
        """
        return self._digest(
            self.numerology.fft_size,
            self.numerology.prefix,
            self.config.link.adaptive,
            self._spare_lead_symbols,
        )


def min_blocks_per_frame(codec: BurstCodec) -> int:
    """Return the fewest blocks of `codec` that hold a frame of the minimum size from the robot.

    The codec encodes a relaying scheme's bursts in blocks, each with `codec.bits["robot"]`
    information bits from the robot. The smallest frame has 32 bytes.
    """
    # The frame's bits over the block's bits, rounded up.
    return -(-8 * frames.MIN_FRAME_BYTES // codec.bits["robot"])


def _requested_cycle_samples(config: Config) -> int:
    """Return the cycle length that the config asks for, in samples, before it is rounded up.

    A cycle is one downlink and one uplink. It lasts `link.cycle_ms`. The default is `link.lead_ms`,
    the time that a node needs to prepare a burst, but at most 10 ms.
    """
    cycle_ms = config.link.cycle_ms or min(config.link.lead_ms, _MAX_DEFAULT_CYCLE_MS)
    return math.ceil(cycle_ms * config.radio.sample_rate / 1e3)


def _transmit_parameters(coding: Coding) -> list[object]:
    """Return the parameters of a lattice code that change what is sent, for a config's checksum.

    A level is one bit of every lattice symbol, with its own binary code. The demapper and the
    decoder's list size are left out, as they belong to the receiver.

    Returns:
        Six items, in this order:
        - `code`: the name of the binary codes.
        - `block_length`: the lattice symbols in a code block.
        - `level_bits`: each level's information bits per code block.
        - `level_checks`: each level's check bits per code block.
        - `robot_order`: how many levels the robot uses.
        - `correction`: the name of the method by which the robot makes its side information, which
            lets the relay decode the levels that only the controller uses.
    """
    levels = [coding.level_bits, coding.level_checks, coding.robot_order]
    return [coding.code, coding.block_length, *levels, coding.correction]


def _fixed_modes(config: Config) -> tuple[list[tuple[Coding, str]], int]:
    """Return a config's (lattice code, relaying scheme) pairs, and the index to start with.

    An adaptive link has one pair for each modulation and coding scheme (MCS), and starts with the
    slowest. With fixed rates there is one pair, unless `link.scheme` is `dlem` or `auto`. Those two
    names choose between `alem` and `slem`, by which needs less air time. An adaptive link makes
    that choice for each MCS. With fixed rates both are listed, and the link starts with the chosen
    one.

    In `alem` both end nodes send at once, each at its own rate. In `slem` both send at once at the
    robot's rate, and the controller sends its remaining bits alone.
    """
    scheme = config.link.scheme
    uses_dlem_rule = scheme in ("dlem", "auto")
    if config.link.adaptive:
        codings = [mcs.coding for mcs in mcs_table(config.coding)]
        return [(each, dlem_choice(each) if uses_dlem_rule else scheme) for each in codings], 0
    if uses_dlem_rule:
        choices = ["alem", "slem"]
        first = choices.index(dlem_choice(config.coding))
        return [(config.coding, choice) for choice in choices], first
    return [(config.coding, scheme)], 0


@lru_cache(maxsize=16)
def schedule_for(config: Config) -> Schedule:
    """Return the schedule of a config: the timing of its bursts, and its schemes and rates.

    The result is cached.
    """
    return Schedule(config)
