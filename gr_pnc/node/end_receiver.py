"""An end's receiver: finds the relay, follows it, and plans the uplink that answers it."""

import math
from typing import NamedTuple

from gr_pnc.arrays import Samples
from gr_pnc.link.headers import RelayHeader
from gr_pnc.link.schedule import CYCLE_NUMBERS, Schedule
from gr_pnc.node import conditions
from gr_pnc.node.receiver import Receiver
from gr_pnc.phy import downlink, ofdm, uplink
from gr_pnc.phy.channel_estimation import SHAPE_TERMS
from gr_pnc.phy.ofdm import ROW, Timing
from gr_pnc.phy.precoding import Plan, Precoder
from gr_pnc.phy.sync import SPAN, find_relay
from gr_pnc.phy.tracking import RelayTracker, Sighting
from gr_pnc.roles import End

_MISSES_TO_LOSE_LOCK = 5
_UNANSWERED_TO_FORGET = 10
_MARGIN = 16


class Downlink(NamedTuple):
    header: RelayHeader
    cells: Samples
    gains: Samples
    """At each cell, for a lattice step."""
    noise_var: float
    snr_db: float
    cfo_hz: float

    @property
    def arrived(self) -> list[float]:
        """The gain and phase at which the relay last heard each end, the robot's first."""
        return [number for feedback in self.header.feedback.values() for number in feedback[:2]]


class Answer(NamedTuple):
    """The uplink burst that this end may send."""

    cycle: int
    loaded: bool
    timing: Timing
    """Of the burst's first row."""
    weights: Samples
    reach: float


class EndReport(NamedTuple):
    time: int
    horizon: int
    downlink: Downlink | None = None
    answer: Answer | None = None


class EndReceiver(Receiver[EndReport]):
    def __init__(self, schedule: Schedule, end: End) -> None:
        super().__init__(schedule)
        self._end = end
        self._precoder = Precoder(schedule.config.link.precoding)
        self._relay: RelayTracker | None = None
        self._trouble: str | None = conditions.NO_RELAY
        self._sent: dict[int, Plan] = {}
        self._seen: dict[int, tuple[Sighting, float]] = {}
        self._count = self._first_cycle = self._rows = self._misses = self._unanswered = 0
        self._promised = 0

    @property
    def trouble(self) -> str | None:
        return conditions.CLIPPING if self.clipping else self._trouble

    def _begin(self, time: int) -> EndReport:
        self._relay = None
        return self._report(time, time + self._schedule.cycle)

    def _report(
        self, now: int, due: int, heard: Downlink | None = None, answer: Answer | None = None
    ) -> EndReport:
        self._due = max(due, now)
        self._promised = self._horizon
        return EndReport(now, self._horizon, heard, answer)

    def _wake(self, now: int) -> EndReport:
        if self._relay is None:
            return self._search(now)
        heard = self._listen(self._relay, now)
        answer = self._answer(self._relay, heard.header) if heard else None
        self._misses = 0 if heard else self._misses + 1
        self._count += 1
        if self._misses >= _MISSES_TO_LOSE_LOCK:
            self._trouble = conditions.NO_RELAY
            return self._begin(now)
        return self._report(now, self._window_end(self._relay), heard, answer)

    def _search(self, now: int) -> EndReport:
        schedule = self._schedule
        start = now - schedule.cycle - SPAN
        if found := find_relay(self._window(start, now)):
            timing, header = found[0], RelayHeader.unpack(found[1].header)
            if self._is_ours(header):
                radio = schedule.config.radio
                timing = timing._replace(start=timing.start + start)
                self._relay = RelayTracker(timing, radio.center_freq / radio.sample_rate)
                self._precoder.forget()
                self._sent, self._seen = {}, {}
                self._first_cycle, self._trouble = header.cycle, None
                self._count = self._misses = self._unanswered = 0
                self._rows = schedule.modes[header.mode].downlink_rows
                return self._report(now, self._window_end(self._relay))
            self._trouble = conditions.CONFIGS_DIFFER
        return self._report(now, now + schedule.cycle)

    def _is_ours(self, header: RelayHeader) -> bool:
        return header.digest == self._schedule.digest and header.mode < len(self._schedule.modes)

    def _window_end(self, relay: RelayTracker) -> int:
        position = self._count * self._schedule.cycle + self._rows * ROW
        return math.floor(relay.timing(position).start) + _MARGIN

    def _listen(self, relay: RelayTracker, now: int) -> Downlink | None:
        schedule, rows = self._schedule, self._rows
        position = self._count * schedule.cycle
        timing = relay.timing(position)
        start = math.floor(timing.start) - _MARGIN
        local = timing._replace(start=timing.start - start)
        grid = ofdm.demodulate(self._window(start, now), local, rows)
        if (head := downlink.read_head(grid)) is None:
            return None
        header = RelayHeader.unpack(head.header)
        expected = (self._first_cycle + self._count) % CYCLE_NUMBERS
        if not self._is_ours(header) or header.cycle != expected:
            return None
        mode = schedule.modes[header.mode]
        self._rows = mode.downlink_rows
        if self._rows > rows:
            return None  # a new mode, whose burst goes on past this window

        body = downlink.read_body(grid[: self._rows], head, mode.exchange.downlink_power**-0.5)
        sighting = relay.update(position, timing, head, body.response, self._rows)
        self._seen[self._count - 1] = sighting, timing.frequency
        self._calibrate(header)
        return Downlink(
            header,
            body.cells,
            body.gains,
            head.noise / 2,
            10 * math.log10(head.snr),
            timing.frequency * schedule.sample_rate / math.tau,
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

    def _answer(self, relay: RelayTracker, header: RelayHeader) -> Answer | None:
        schedule, mode = self._schedule, self._schedule.modes[header.mode]
        count, centre = self._count + schedule.depth, uplink.CONTROL_CENTRE[self._end]
        position = count * schedule.cycle + schedule.control_start + centre * ROW
        target = header.target * mode.exchange.power[self._end] ** 0.5
        plan = self._precoder.plan(relay, position, target)
        loaded = header.open and self._precoder.calibrated
        timing = plan.timing.at_row(-centre - mode.payload_rows * loaded)
        if round(timing.start) < self._promised:
            return None
        self._sent[count] = plan
        cycle = (header.cycle + schedule.depth) % CYCLE_NUMBERS
        return Answer(cycle, loaded, timing, plan.weights.astype("complex64"), plan.reach)
