"""An end's receiver: finds the relay, follows it, and plans the uplink that answers it."""

import math
from typing import Any

import numpy as np

from gr_pnc.arrays import Samples
from gr_pnc.link.headers import RelayHeader
from gr_pnc.link.schedule import CYCLE_NUMBERS, Schedule
from gr_pnc.node import conditions
from gr_pnc.node.packet import NO_SAMPLES, Result
from gr_pnc.node.receiver import Receiver
from gr_pnc.phy import ofdm
from gr_pnc.phy.channel_estimation import SHAPE_TERMS
from gr_pnc.phy.precoding import Plan, Precoder
from gr_pnc.phy.tracking import RelayTracker, Sighting
from gr_pnc.roles import End

_MISSES_TO_LOSE_LOCK = 5
_UNANSWERED_TO_FORGET = 10
_MARGIN = 16


class EndReceiver(Receiver):
    def __init__(self, schedule: Schedule, end: End) -> None:
        super().__init__(schedule)
        self._end = end
        self._precoder = Precoder(schedule.numerology.used, schedule.config.link.precoding)
        self._relay: RelayTracker | None = None
        self._trouble: str | None = conditions.NO_RELAY
        self._sent: dict[int, Plan] = {}
        self._seen: dict[int, tuple[Sighting, float]] = {}
        self._count = self._first_cycle = self._rows = self._misses = self._unanswered = 0
        self._promised = 0

    @property
    def trouble(self) -> str | None:
        return conditions.CLIPPING if self.clipping else self._trouble

    def _begin(self, time: int) -> Result:
        self._relay = None
        return self._report(time, time + self._schedule.cycle)

    def _report(self, now: int, due: int, cells: Samples = NO_SAMPLES, **fields: Any) -> Result:
        self._due = max(due, now)
        self._promised = self._horizon
        return Result(
            cells,
            {"time": now, "horizon": self._horizon, "trouble": self.trouble, "senders": 0} | fields,
        )

    def _wake(self, now: int) -> Result:
        if self._relay is None:
            return self._search(now)
        heard = self._listen(self._relay, now)
        header, cells, fields = heard or (None, NO_SAMPLES, {})
        fields |= self._answer(self._relay, header) if header else {}
        self._misses = 0 if heard else self._misses + 1
        self._count += 1
        if self._misses >= _MISSES_TO_LOSE_LOCK:
            self._trouble = conditions.NO_RELAY
            return self._begin(now)
        return self._report(now, self._window_end(self._relay), cells, **fields)

    def _search(self, now: int) -> Result:
        schedule = self._schedule
        start = now - schedule.cycle - schedule.detector.span
        if found := schedule.downlink.find(schedule.detector, self._window(start, now)):
            timing, header = found[0], RelayHeader.unpack(found[1].header)
            if self._is_ours(header):
                radio = schedule.config.radio
                timing = timing._replace(start=timing.start + start)
                self._relay = RelayTracker(timing, radio.center_freq / radio.sample_rate)
                self._precoder.forget()
                self._sent, self._seen = {}, {}
                self._first_cycle, self._trouble = header.cycle, None
                self._count = self._misses = self._unanswered = 0
                self._rows = schedule.modes[header.mode].downlink_symbols
                return self._report(now, self._window_end(self._relay))
            self._trouble = conditions.CONFIGS_DIFFER
        return self._report(now, now + schedule.cycle)

    def _is_ours(self, header: RelayHeader) -> bool:
        return header.digest == self._schedule.digest and header.mode < len(self._schedule.modes)

    def _window_end(self, relay: RelayTracker) -> int:
        position = (
            self._count * self._schedule.cycle
            + self._rows * self._schedule.numerology.symbol_samples
        )
        return math.floor(relay.timing(position).start) + _MARGIN

    def _listen(
        self, relay: RelayTracker, now: int
    ) -> tuple[RelayHeader, Samples, dict[str, Any]] | None:
        schedule, rows = self._schedule, self._rows
        position, length = self._count * schedule.cycle, schedule.numerology.symbol_samples
        timing = relay.timing(position)
        start = math.floor(timing.start) - _MARGIN
        local = timing._replace(start=timing.start - start)
        grid = ofdm.demodulate(schedule.numerology, self._window(start, now), local, rows)
        if (head := schedule.downlink.read_head(grid)) is None:
            return None
        header = RelayHeader.unpack(head.header)
        expected = (self._first_cycle + self._count) % CYCLE_NUMBERS
        if not self._is_ours(header) or header.cycle != expected:
            return None
        mode = schedule.modes[header.mode]
        self._rows = mode.downlink_symbols
        if self._rows > rows:
            return None  # a new mode, whose burst goes on past this window

        body = schedule.downlink.read_body(
            grid[: self._rows], head, mode.codec.downlink_power**-0.5
        )
        sighting = relay.update(
            position,
            timing,
            (schedule.downlink.head_centre * length, head.response),
            ((self._rows - 0.5) * length, body.response),
        )
        self._seen[self._count - 1] = sighting, timing.cfo
        self._calibrate(header)
        return (
            header,
            body.cells,
            {
                "mode": header.mode,
                "cycle": (header.cycle - schedule.depth - 1) % CYCLE_NUMBERS,
                "senders": header.senders,
                "rotation": header.rotation,
                "kept": mode.blocks_of(header.frames),
                "gain": body.gains,
                "noise_var": head.noise / 2,
                "snr_db": 10 * math.log10(head.snr),
                "cfo_hz": timing.cfo * schedule.sample_rate / math.tau,
                "arrived": np.array([each for fed in header.feedback.values() for each in fed[:2]]),
            },
        )

    def _calibrate(self, header: RelayHeader) -> None:
        about = self._count - 1 - self._schedule.depth
        sent, seen = self._sent.get(about), self._seen.get(about)
        self._sent = {count: plan for count, plan in self._sent.items() if count > about}
        self._seen = {count: pair for count, pair in self._seen.items() if count > about}
        if sent is None:
            return
        if (feedback := header.feedback.get(self._end)) is None:
            self._unanswered += 1
            if self._unanswered >= _UNANSWERED_TO_FORGET:
                self._trouble = conditions.NOT_HEARD
                self._precoder.forget()
        elif seen:
            self._unanswered, self._trouble = 0, None
            term = (self._first_cycle + about) % CYCLE_NUMBERS % SHAPE_TERMS
            self._precoder.calibrate(sent, *seen, feedback, term)

    def _answer(self, relay: RelayTracker, header: RelayHeader) -> dict[str, Any]:
        schedule, mode = self._schedule, self._schedule.modes[header.mode]
        count, centre = self._count + schedule.depth, schedule.uplink.centre[self._end]
        length = schedule.numerology.symbol_samples
        position = count * schedule.cycle + schedule.control_start + centre * length
        target = header.target * mode.codec.power[self._end] ** 0.5
        plan = self._precoder.plan(relay, position, target)
        loaded = header.open and self._precoder.calibrated
        timing = plan.timing.after((-centre - mode.payload_symbols * loaded) * length)
        if round(timing.start) < self._promised:
            return {}
        self._sent[count] = plan
        cycle = (header.cycle + schedule.depth) % CYCLE_NUMBERS
        return {
            "answer_cycle": cycle,
            "loaded": loaded,
            "timing": np.array(timing),
            "weights": plan.weights.astype(np.complex64),
            "reach": plan.reach,
        }
