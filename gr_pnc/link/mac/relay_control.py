"""The relay's decisions in each cycle: the mode, the uplink power, and the downlink's header.

After each uplink the relay:

1. updates its context of each end node;
2. updates uplink power control, unless a step in a radio's gain has corrupted the uplink;
3. on an adaptive link, asks the rate control for a mode, and announces any change;
4. writes the header of the downlink that forwards this uplink.
"""

import math
from collections import deque
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.errors import BadInput
from gr_pnc.link.adaptation.gain_steps import GainStepDetector
from gr_pnc.link.adaptation.power_control import Alignment, UplinkPowerControl, nearest_mcs
from gr_pnc.link.adaptation.tuning import TUNING
from gr_pnc.link.format.headers import ADDRESS, Arrival, RelayHeader, noise_report_end
from gr_pnc.link.format.modes import ModePlan, ModeSpec
from gr_pnc.link.format.schedule import CYCLE_NUMBERS, Schedule
from gr_pnc.link.mac.end_node_context import EndNodeContext
from gr_pnc.link.rate_control import Observation, find_rate_control
from gr_pnc.phy.estimation.noise import SEGMENTS
from gr_pnc.roles import ENDS, End

_MISSED_BURST_SNR_DB = np.full(SEGMENTS, TUNING.missed_burst_snr_db)
"""The SNR in each segment that stands for a burst that was sent and not received."""
_MIN_SNR = 0.25
"""This is added to a linear SNR before the conversion to dB, so that 0 gives −6 dB."""


class UplinkReport(NamedTuple):
    """One uplink, as the relay's receiver and decoder saw it.

    Attributes:
        cycle: The number of its cycle. It does not wrap.
        arrivals: The header and the measured channel of each end node that was received.
        clipping: Whether the relay's receiver clips.
        mode: The number of the payload's mode, or None if there was no payload.
        senders: A bit mask of the end nodes whose payload was received.
        rotation: The power of j, from 0 to 3, by which the robot's block entered the PNC sum.
        snr: The linear SNR of each sender's payload in each segment (a quarter of the burst),
            float64, of shape (4,).
        alignment: How the two payloads arrived, or None unless both were received.
    """

    cycle: int
    arrivals: dict[End, Arrival]
    clipping: bool
    mode: int | None
    senders: int
    rotation: int
    snr: dict[End, Array]
    alignment: Alignment | None


class RelayControl:
    """The relay's medium access control, which answers each uplink with a downlink header.

    Attributes:
        contexts: What the relay knows of each end node.
    """

    def __init__(self, schedule: Schedule) -> None:
        """Set up the relay's rate control, uplink power control and detector of gain steps.

        A gain step is a sudden change of a radio's gain setting. Each of the three is None if the
        config does not need it. The link starts in the schedule's first mode (relaying scheme and
        rates).
        """
        config = schedule.config
        self._schedule = schedule
        self.contexts = {end: EndNodeContext(schedule) for end in ENDS}
        # The current mode's number, and any change of mode that has been announced.
        self._plan = ModePlan(schedule.first_mode)
        # The cycle number of the latest uplink.
        self._cycle = 0
        self._noise_db = 0.0
        """The lower of the end nodes' latest noise powers, in dB against full scale."""
        self._rate_control = None
        if config.link.adaptive:
            self._rate_control = find_rate_control(config.link.rate_control)(schedule.space)
        self._power_control = _make_power_control(schedule, self.contexts)
        # The cycles between two evaluations of power control.
        self._alignment_period = schedule.cycles_in(TUNING.alignment_period_s)
        # A measurement at the relay affects the uplink `one_way_cycles` + 1 cycles later.
        two_feedback_delays = 2 * (schedule.one_way_cycles + 1)
        self._gain_steps = None
        if config.radio.usrp.auto_gain:
            self._gain_steps = GainStepDetector(two_feedback_delays, self.contexts)
        self._excluded_cycles = deque[int](maxlen=two_feedback_delays)
        """The latest uplinks whose frame loss says nothing about their mode."""

    def answer(self, report: UplinkReport) -> RelayHeader:
        """Adapt the link to one uplink, and return the header of the downlink that forwards it.

        This updates uplink power control. On an adaptive link it may also start a change of mode
        (relaying scheme and rates). Call it once in each cycle, even if nothing was received.

        Args:
            report: What the relay received, mainly:
                - `cycle`: the uplink's cycle number.
                - `arrivals`: by end node, its header, its measured channel and the noise power.
                - `snr`: by end node, the linear SNR in each quarter of its payload, of shape (4,).
                - `alignment`: both end nodes' linear gains, and their relative phase in radians.

        Returns:
            The header, whose main fields are:
            - `plan`: the numbers of the current and the next mode, and the cycles until the change.
            - `senders`: a bit mask of whose data is forwarded (1: robot, 2: controller).
            - `target_gain`: the wanted distance between constellation points at the relay, as a
                linear amplitude against full scale, or 0 for full power.
            - `feedback`: by end node, its uplink's linear gain, phase (radians) and delay
                (samples).
        """
        self._advance_plan(report.cycle)
        self._record_uplink(report)
        gains_changed = self._gain_steps is not None and self._gain_steps.detect()
        pnc_snr_db = self._update_power_control(report, gains_changed)
        if self._rate_control:
            observation = self._observation(report.cycle, pnc_snr_db, gains_changed)
            self._start_mode_change(self._rate_control.choose(observation))
            # In these two cases, the frame losses of this uplink will be kept from the rate
            # control.
            if self._downlink_is_cut_short():
                self._excluded_cycles.append(report.cycle)
            if pnc_snr_db is not None and self._used_old_power_policy(report):
                self._excluded_cycles.append(report.cycle)
        return self._downlink_header(report)

    def _advance_plan(self, cycle: int) -> None:
        """Advance the countdown to an announced change of mode (relaying scheme and rates).

        A cycle is one downlink and one uplink. The countdown `_plan.switch_in` falls by |cycle −
        _cycle|, the distance between the cycle numbers of this uplink and the previous one. `cycle`
        is then stored. When the countdown reaches 0, the next mode becomes the current one.
        """
        for _ in range(min(abs(cycle - self._cycle), self._plan.switch_in)):
            self._plan = self._plan.advanced()
        self._cycle = cycle

    def _record_uplink(self, report: UplinkReport) -> None:
        """Store each end node's header, channel and SNRs from one uplink in that node's record.

        The SNRs are linear, one for each quarter of the payload. `_noise_db` becomes the lower of
        the noise powers per resource element that were measured with the two end nodes, in dB
        against full scale. It keeps its value if neither was received.
        """
        for end, context in self.contexts.items():
            context.record_uplink(report.arrivals.get(end), report.snr.get(end))
        if report.arrivals:
            self._noise_db = 10 * math.log10(min(each.noise for each in report.arrivals.values()))

    def _update_power_control(self, report: UplinkReport, gains_changed: bool) -> Array | None:
        """Update uplink power control with one uplink, and return the effective SNR of PNC.

        In physical-layer network coding (PNC), both end nodes send at once. In every cycle, this
        records each end node's power headroom (its amplitude gain at full power). Once in
        `_alignment_period` cycles, if both end nodes were received, it also rates how well three
        rules would have done on this uplink: aim at the weaker node's minimum headroom, aim at its
        mean headroom, or send at full power.

        Args:
            report: The latest uplink: its cycle number, the end nodes that were received, and their
                gains and relative phase (`alignment`).
            gains_changed: Whether a radio's gain has just changed. Power control then starts again,
                and no rule is rated.

        Returns:
            The robot's SNR in dB at which a perfectly aligned uplink would decode as well, of shape
            (MCS, 4 quarters of the burst). None if the link has no PNC, or if no rule was rated.
        """
        if self._power_control is None:
            return None
        pnc_snr_db = None
        is_due = report.cycle % self._alignment_period == 0
        if gains_changed:
            self._power_control.forget()
        elif is_due and report.alignment and len(report.arrivals) == len(ENDS):
            pnc_snr_db = self._power_control.evaluate(report.alignment, self._alignment_period)
        for context in self.contexts.values():
            context.headroom.update(context.header.headroom if context.header else 0.0)
        return pnc_snr_db

    def _observation(
        self, cycle: int, pnc_snr_db: Array | None, gains_changed: bool
    ) -> Observation:
        """Collect the SNRs, frame losses and backlogs of one cycle for the rate control.

        An end node that was missed in a fade gets the uplink SNR `_MISSED_BURST_SNR_DB`. If an
        evaluation of the PNC uplink (both end nodes at once) was due in that cycle, all its SNRs
        get that value too.

        Args:
            cycle: The cycle number of the latest uplink.
            pnc_snr_db: Its effective SNR for PNC in dB, of shape (MCS, 4 quarters of the burst), or
                None if it was not measured.
            gains_changed: Whether a radio's gain has just changed. Losses are then left out, as are
                those of the uplinks in `_excluded_cycles`.

        Returns:
            - `cycle`, `gains_changed` and `sum_snr_db` (which is `pnc_snr_db`): the arguments.
            - `mode`: the current scheme and MCS rows, or None before the first choice takes effect.
            - `snr_db`: by `from_<end node>` (at full power) and `to_<end node>`, four SNRs in dB
                for the quarters of the burst.
            - `lost`: by end node, the share (0 to 1) of the frames to it that were lost.
            - `lost_cycle`: the cycle that sent those frames, `cycle` − `one_way_cycles`.
            - `backlog`: by end node, whether it has more to send.
            - `express_bytes`: by end node, the bytes per cycle for its datagrams with a deadline.
        """
        lost_cycle = cycle - self._schedule.one_way_cycles
        losses_count = not gains_changed and lost_cycle not in self._excluded_cycles
        snr_db = {}
        lost = {}
        backlog = {}
        deadline_bytes = {}
        in_fade = False
        for end, context in self.contexts.items():
            header = context.header
            if header and header.has_payload:
                if context.payload_snr is not None:
                    snr_db[f"from_{end}"] = _uplink_snr_db(context.payload_snr, header.backoff_db)
                    snr_db[f"to_{end}"] = _downlink_snr_db(header.snr_db, header.dip_db)
                if header.lost is not None:
                    backlog[end] = header.backlog
                    if losses_count:
                        lost[end] = header.lost
                deadline_bytes[end] = header.express_bytes
            elif context.is_in_fade:
                snr_db[f"from_{end}"] = _MISSED_BURST_SNR_DB
                in_fade = True
        if in_fade and self._power_control and cycle % self._alignment_period == 0:
            pnc_snr_db = np.tile(_MISSED_BURST_SNR_DB, (len(self._schedule.space.pnc), 1))
        mode = ModeSpec.numbered(self._plan.mode)
        return Observation(
            cycle,
            mode,
            snr_db,
            pnc_snr_db,
            lost,
            lost_cycle,
            backlog,
            deadline_bytes,
            gains_changed,
        )

    def _start_mode_change(self, spec: ModeSpec | None) -> None:
        """Announce a change to the mode that the rate control chose, unless one is under way.

        `spec` is a relaying scheme with its MCS rows. The change is stored in `_plan`, which every
        downlink header carries, and it takes effect after `one_way_cycles` + 1 cycles. A cycle is
        one downlink and one uplink, and `one_way_cycles` is the latency between the end nodes. So
        they learn of the change before it can shorten a downlink. Nothing changes for None, for the
        current mode, or for a mode that does not fit into a cycle.

        Raises:
            BadInput: If `spec` is not a mode that the config allows.
        """
        if spec is None or self._plan.switch_in:
            return
        if not isinstance(spec, ModeSpec) or not self._schedule.space.allows(spec):
            raise BadInput(
                f"link.rate_control chose {' '.join(repr(spec).split()):.200}, which is not a "
                "valid mode; return None, or a ModeSpec whose rows are in the MCS tables of the "
                f"ModeSpace and whose scheme is one of {self._schedule.space.schemes}"
            )
        if spec.number != self._plan.mode and self._schedule.find_mode(spec.number):
            self._plan = ModePlan(self._plan.mode, spec.number, self._schedule.one_way_cycles + 1)

    def _downlink_is_cut_short(self) -> bool:
        """Return whether a change of mode leaves the next downlink too little room for its data.

        A mode is a relaying scheme with its rates. A change is under way while the countdown
        `switch_in` is above 0. A downlink in the old mode may then share its cycle (a period of
        fixed length) with an uplink in the new mode, which may be longer. The lengths are in OFDM
        symbols, and `overhead` counts those without payload.
        """
        if not self._plan.switch_in:
            return False
        schedule = self._schedule
        needed = schedule.downlink.overhead + schedule.mode(self._plan.mode).downlink_symbols
        return schedule.downlink_symbols(self._plan) < needed

    def _used_old_power_policy(self, report: UplinkReport) -> bool:
        """Return whether an end node precoded where power control now says not to, or the reverse.

        An end node precodes (inverts its channel) when the relay gives it a target gain, and
        otherwise sends at full power. The relay's estimate of the SNR assumes the current choice,
        so it does not explain the losses of an uplink that used the other.

        Args:
            report: The uplink, with the received headers and the number of its mode (scheme and
                rates). The result is False if it had no payload, and so no mode.
        """
        if report.mode is None:
            return False
        should_precode = bool(self._target_gain(report.mode))
        return any(each.header.precoded != should_precode for each in report.arrivals.values())

    def _target_gain(self, mode_number: int) -> float:
        """Return the target of uplink power control for the mode (scheme and rates) of this number.

        It is the distance that neighbouring constellation points of either end node should have at
        the relay, as a linear amplitude against full scale. The result is 0 for full power, which a
        mode always uses unless both end nodes send at once (physical-layer network coding, PNC).
        """
        codec = self._schedule.mode(mode_number).codec
        if self._power_control is None or not codec.uses_pnc:
            return 0.0
        # Find the uplink's row in the MCS table of power control.
        spec = ModeSpec.numbered(mode_number)
        if spec:
            row = spec.summed
        elif self._rate_control:
            row = mode_number  # An adaptive link's fixed modes are the rows of the MCS table.
        else:
            row = 0  # With fixed rates, power control has only one row.
        return self._power_control.target_gain(row, codec.power, self._noise_db)

    def _downlink_header(self, report: UplinkReport) -> RelayHeader:
        """Return the header of the downlink that forwards an uplink, with the channel feedback.

        Args:
            report: The uplink. Its `rotation` (the robot's in the decoded sum, in steps of 90°) and
                its `clipping` flag are copied.

        Returns:
            The header, which also has the config's checksum and the end nodes' address:
            - `cycle`: `report.cycle` + 1 + `pipeline_depth`, modulo 2^16.
            - `plan`: the numbers of the current and the next mode (scheme and rates), and the
                cycles until the change.
            - `senders`: the report's bit mask of end nodes, or 0 if its mode was not the current
                one.
            - `target_gain`: the wanted distance between constellation points at the relay in the
                end nodes' reply, as a linear amplitude against full scale, or 0 for full power.
            - `noise_db`: the noise power measured with each end node in turn, in dB against full
                scale, or `_noise_db` if that end node was missed.
            - `feedback`: by received end node, its uplink's linear gain, phase in radians, delay in
                samples, and one coefficient of its frequency response.
        """
        schedule = self._schedule
        # The downlink is sent in the next cycle, plus the cycles that are needed to prepare it.
        number = (report.cycle + 1 + schedule.pipeline_depth) % CYCLE_NUMBERS
        reported = self.contexts[noise_report_end(number)].arrival
        return RelayHeader(
            schedule.digest,
            ADDRESS,
            number,
            self._plan,
            report.senders if report.mode == self._plan.mode else 0,
            report.rotation,
            self._target_gain(self._plan.at(schedule.one_way_cycles)),
            10 * math.log10(reported.noise) if reported else self._noise_db,
            report.clipping,
            {end: arrival.feedback for end, arrival in report.arrivals.items()},
        )


def _make_power_control(
    schedule: Schedule, contexts: Mapping[End, EndNodeContext]
) -> UplinkPowerControl | None:
    """Return the uplink power control for a link, or None if the link never uses PNC.

    In physical-layer network coding (PNC), both end nodes send at once. Power control chooses the
    level at which they arrive, and needs the MCS table's required SNRs. On an adaptive link it gets
    the whole table. With fixed rates it gets only the row whose constellation sizes and code rates
    are most like those of the link's lattice code.

    Args:
        schedule: Gives the config, and the relaying scheme and lattice code that the link starts
            with.
        contexts: The relay's record of each end node, with its latest header and power headroom.
    """
    codec = schedule.modes[schedule.first_mode].codec
    if not codec.uses_pnc:
        return None
    if schedule.config.link.adaptive:
        return UplinkPowerControl(schedule, schedule.space.pnc, contexts)
    # Asymmetric PNC (`alem`) sends the whole code. In symmetric PNC both use the robot's part.
    coding = codec.coding if codec.scheme == "alem" else codec.coding.symmetric()
    return UplinkPowerControl(schedule, [nearest_mcs(coding)], contexts)


def _uplink_snr_db(snr: Array, backoff_db: float) -> Array:
    """Convert an uplink's measured SNRs to the SNRs in dB that full power would have given.

    Args:
        snr: The linear SNR in each segment (a quarter of the burst), of shape (4,).
        backoff_db: How far below full power the burst was sent, in dB.

    Returns:
        10·log10(snr + 0.25) + backoff_db, float64, of shape (4,). The 0.25 makes an SNR of 0 count
        as −6 dB.
    """
    return np.array([10 * math.log10(each + _MIN_SNR) + backoff_db for each in snr.tolist()])


def _downlink_snr_db(median_db: float | None, dip_db: float) -> Array:
    """Expand an end node's report of a downlink into an SNR for each quarter of the burst.

    Args:
        median_db: The SNR of the median quarter, or None if the end node missed the burst.
        dip_db: How far the worst quarter lay below the median.

    Returns:
        SNRs in dB, float64, of shape (4,): `median_db` three times, and then `median_db` −
        `dip_db`. A missed burst gives `_MISSED_BURST_SNR_DB`.
    """
    if median_db is None:
        return _MISSED_BURST_SNR_DB
    return np.array([median_db] * (SEGMENTS - 1) + [median_db - dip_db])
