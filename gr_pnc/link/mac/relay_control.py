"""What the relay decides in each cycle: the mode, the level for the ends, and the header."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.errors import BadInput
from gr_pnc.link.adaptation.gain_steps import GainSteps
from gr_pnc.link.adaptation.power_control import Alignment, Levelling, nearest_mcs
from gr_pnc.link.format.headers import ADDRESS, Arrival, EndHeader, RelayHeader, noise_is_of
from gr_pnc.link.format.modes import ModePlan, ModeSpec
from gr_pnc.link.format.schedule import CYCLE_NUMBERS, Schedule
from gr_pnc.link.rate_control import Observation, find_rate_control
from gr_pnc.phy.equaliser import SEGMENTS
from gr_pnc.roles import ENDS, End

_JUDGE_EVERY_S = 0.008
_ABSENT_AFTER_S = 0.1
_FADED = np.full(SEGMENTS, -6.0)
"""The SNRs that stand for a burst that was sent and not heard."""


class UplinkReport(NamedTuple):
    """One cycle, as the relay's receiver and decoder saw it."""

    cycle: int
    arrivals: dict[End, Arrival]
    clipping: bool
    mode: int | None
    """Of the payload, if there was one."""
    senders: int
    rotation: int
    snr: dict[End, Array]
    """Of each sender, in each segment."""
    alignment: Alignment | None


class RelayControl:
    def __init__(self, schedule: Schedule) -> None:
        config, self._schedule = schedule.config, schedule
        self._plan, self._cycle = ModePlan(schedule.first_mode), 0
        self._rate_control = None
        if config.link.adaptive:
            self._rate_control = find_rate_control(config.link.rate_control)(schedule.space)
        self._levelling = None
        if (first := schedule.modes[schedule.first_mode].codec).sums:
            summed = first.coding if first.scheme == "alem" else first.coding.symmetric()
            table = schedule.space.pnc if config.link.adaptive else [nearest_mcs(summed)]
            self._levelling = Levelling(schedule, table)
        self._judge_every = schedule.cycles_in(_JUDGE_EVERY_S)
        self._absent_after = schedule.cycles_in(_ABSENT_AFTER_S)
        self._unfair = deque[int](maxlen=2 * (schedule.one_way + 1))
        """The latest uplinks whose loss says nothing of their mode: a change of mode cut their
        downlink short, or they were sent under another rule of levelling than now holds."""
        self._gain_steps, self._spoilt = None, False
        if config.radio.usrp.auto_gain:
            self._gain_steps = GainSteps(2 * (schedule.one_way + 1))
        self._noise_db = 0.0
        self._unloaded = dict.fromkeys(ENDS, self._absent_after)
        self.silent_cycles = dict.fromkeys(ENDS, 0)

    def answer(self, heard: UplinkReport) -> RelayHeader:
        """The header of the downlink that forwards this uplink."""
        schedule, headers = self._schedule, {e: each.header for e, each in heard.arrivals.items()}
        for _ in range(min(abs(heard.cycle - self._cycle), self._plan.switch_in)):
            self._plan = self._plan.advanced()
        self._cycle = heard.cycle
        for end in ENDS:
            self.silent_cycles[end] = 0 if end in headers else self.silent_cycles[end] + 1
            self._unloaded[end] = 0 if end in heard.snr else self._unloaded[end] + 1
        if heard.arrivals:
            self._noise_db = 10 * math.log10(min(each.noise for each in heard.arrivals.values()))
        self._spoilt = self._gain_steps is not None and self._gain_steps.spoils(heard.arrivals)
        sum_snr_db = self._judge_levelling(heard, headers)
        if self._rate_control:
            self._change_to(self._rate_control.choose(self._observed(heard, headers, sum_snr_db)))
            needed = schedule.downlink.overhead + schedule.mode(self._plan.mode).downlink_symbols
            if self._plan.switch_in and schedule.downlink_symbols(self._plan) < needed:
                self._unfair.append(heard.cycle)
            if heard.mode is not None and sum_snr_db is not None:
                levelled = bool(self._target(heard.mode))
                if any(header.precoded != levelled for header in headers.values()):
                    self._unfair.append(heard.cycle)
        number = (heard.cycle + 1 + schedule.depth) % CYCLE_NUMBERS
        told = heard.arrivals.get(noise_is_of(number))
        return RelayHeader(
            schedule.digest,
            ADDRESS,
            number,
            self._plan,
            heard.senders if heard.mode == self._plan.mode else 0,
            heard.rotation,
            self._target(self._plan.at(schedule.one_way)),
            10 * math.log10(told.noise) if told else self._noise_db,
            heard.clipping,
            {end: arrival.feedback for end, arrival in heard.arrivals.items()},
        )

    def _judge_levelling(self, heard: UplinkReport, headers: dict[End, EndHeader]) -> Array | None:
        if self._levelling is None:
            return None
        sum_snr_db = None
        if self._spoilt:
            self._levelling.forget()
        elif heard.alignment and len(headers) == len(ENDS) and heard.cycle % self._judge_every == 0:
            sum_snr_db = self._levelling.judge(headers, heard.alignment, self._judge_every)
        self._levelling.take_headrooms(headers)
        return sum_snr_db

    def _target(self, number: int) -> float:
        codec = self._schedule.mode(number).codec
        if self._levelling is None or not codec.sums:
            return 0.0
        spec = ModeSpec.numbered(number)
        row = spec.summed if spec else number if self._rate_control else 0
        return self._levelling.target(row, codec.power, self._noise_db)

    def _observed(
        self, heard: UplinkReport, headers: dict[End, EndHeader], sum_snr_db: Array | None
    ) -> Observation:
        snr_db, lost_cycle = {}, heard.cycle - self._schedule.one_way
        loaded = {end: header for end, header in headers.items() if header.loaded}
        for end in ENDS:
            if (header := loaded.get(end)) and end in heard.snr:
                snr_db[f"from_{end}"] = _in_db(heard.snr[end], header.backoff_db)
                snr_db[f"to_{end}"] = _by_segment(header.snr_db, header.dip_db)
            elif end not in headers and 0 < self._unloaded[end] < self._absent_after:
                snr_db[f"from_{end}"] = _FADED
        faded = any(snr_db.get(f"from_{end}") is _FADED for end in ENDS)
        if faded and self._levelling and heard.cycle % self._judge_every == 0:
            sum_snr_db = np.tile(_FADED, (len(self._schedule.space.pnc), 1))
        told = {} if self._spoilt or lost_cycle in self._unfair else loaded
        return Observation(
            heard.cycle,
            ModeSpec.numbered(self._plan.mode),
            snr_db,
            sum_snr_db,
            {end: header.lost for end, header in told.items() if header.lost is not None},
            lost_cycle,
            {end: header.backlog for end, header in loaded.items() if header.lost is not None},
            {end: header.express_bytes for end, header in loaded.items()},
            self._spoilt,
        )

    def _change_to(self, spec: ModeSpec | None) -> None:
        """The ends learn of it one downlink before the first that it can cut short."""
        if spec is None or self._plan.switch_in:
            return
        if not isinstance(spec, ModeSpec) or not self._schedule.space.allows(spec):
            raise BadInput(
                f"link.rate_control chose {' '.join(repr(spec).split()):.200}; return None, or a "
                "ModeSpec with rows of the space's tables, and a scheme of "
                f"{self._schedule.space.schemes}"
            )
        if spec.number != self._plan.mode and self._schedule.find_mode(spec.number):
            self._plan = ModePlan(self._plan.mode, spec.number, self._schedule.one_way + 1)


def _in_db(snr: Array, backoff_db: float) -> Array:
    return np.array([10 * math.log10(each + 0.25) + backoff_db for each in snr.tolist()])


def _by_segment(median_db: float | None, dip_db: float) -> Array:
    """The worst comes last."""
    if median_db is None:
        return _FADED
    return np.array([median_db] * (SEGMENTS - 1) + [median_db - dip_db])
