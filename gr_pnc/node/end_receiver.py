"""An end's receiver: finds the relay, follows it, and has the uplink planned that answers it."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from gr_pnc.arrays import Array, Samples
from gr_pnc.link.format.headers import ADDRESS, RelayHeader
from gr_pnc.link.format.schedule import CYCLE_NUMBERS, Schedule
from gr_pnc.node import conditions
from gr_pnc.node.packet import NO_SAMPLES, Result, origin_for
from gr_pnc.node.receiver import Receiver
from gr_pnc.node.uplink_planner import UplinkPlanner
from gr_pnc.phy import ofdm
from gr_pnc.phy.downlink import Body, Head
from gr_pnc.phy.estimation.tracking import RelayTracker
from gr_pnc.phy.interleaver import deinterleave
from gr_pnc.phy.ofdm import Timing
from gr_pnc.roles import End

_COAST_S, _LEAST_COAST = 0.04, 2
"""For so long after the last header, an end goes on sending. Then it also searches anew."""
_LOCK_S = 0.5
_MARGIN = 16


class Followed(NamedTuple):
    """A downlink whose header decoded. `cycles` and `timing` run from the lock's `origin`."""

    origin: int
    cycles: int
    timing: Timing
    header: RelayHeader


class EndReceiver(Receiver):
    def __init__(self, schedule: Schedule, end: End) -> None:
        super().__init__(schedule, schedule.downlink.detector.span)
        self._schedule, self._planner = schedule, UplinkPlanner(schedule, end)
        self._coast = max(_LEAST_COAST, schedule.cycles_in(_COAST_S))
        self._lock: tuple[RelayTracker, RelayHeader] | None = None
        """The tracker, and what the next header should say if nothing changes."""
        self._trouble: str | None = conditions.NO_RELAY
        self._count = self._misses = self._origin = self._promised = 0
        self.followed: Followed | None = None
        """The newest, for those who measure the channel."""

    @property
    def trouble(self) -> str | None:
        return conditions.CLIPPING if self.clipping else self._trouble or self._planner.trouble

    def _begin(self, time: int) -> Result:
        self._lock = None
        return self._report(time, Result(NO_SAMPLES))

    def _report(self, now: int, heard: Result) -> Result:
        self._due = (
            max(self._window_end(*self._lock), now) if self._lock else now + self._schedule.cycle
        )
        self._promised = self._horizon
        always = {"time": now, "horizon": self._promised, "trouble": self.trouble, "senders": 0}
        return Result(heard.data, {**always, **heard.fields})

    def _wake(self, now: int) -> Result:
        heard = Result(NO_SAMPLES)
        if self._lock:
            heard = self._follow(*self._lock, now)
        if not self._lock or self._misses > self._coast:
            self._search(now)
        return self._report(now, heard)

    def _search(self, now: int) -> None:
        schedule, radio = self._schedule, self._schedule.config.radio
        start = now - schedule.cycle - schedule.downlink.detector.span
        if (found := schedule.downlink.find(self._window(start, now))) is None:
            return
        if (header := self._ours(found[1])) is None:
            self._trouble = conditions.CONFIGS_DIFFER
            return
        self._origin, self._trouble = origin_for(start), None
        timing = found[0]._replace(start=found[0].start + (start - self._origin))
        tracker = RelayTracker(timing, radio.center_freq / radio.sample_rate, schedule.depth)
        self._lock, self._count, self._misses = (tracker, header), 0, 0
        self._planner.relock()

    def _ours(self, head: Head) -> RelayHeader | None:
        schedule, header = self._schedule, RelayHeader.unpack(head.header)
        if (header.digest, header.address) != (schedule.digest, ADDRESS):
            return None
        return header if all(map(schedule.find_mode, header.plan[:2])) else None

    def _window_end(self, relay: RelayTracker, expected: RelayHeader) -> int:
        schedule = self._schedule
        length = schedule.downlink_symbols(expected.plan) * schedule.numerology.symbol_samples
        last = relay.timing(self._count * schedule.cycle + length).start
        return self._origin + math.floor(last) + _MARGIN

    def _follow(self, relay: RelayTracker, expected: RelayHeader, now: int) -> Result:
        schedule = self._schedule
        timing = relay.timing(self._count * schedule.cycle)
        start = math.floor(timing.start) - _MARGIN
        grid, noise = ofdm.demodulate_with_noise(
            schedule.numerology,
            self._window(self._origin + start, now),
            Timing(timing.start - start, *timing[1:]),
            schedule.downlink_symbols(expected.plan),
        )
        head = schedule.downlink.read_head(grid, noise)
        header = self._ours(head) if head else None
        cells, fields = NO_SAMPLES, dict[str, Any]()
        if head and header and header.cycle == expected.cycle:
            self._misses, self._trouble = 0, None
            self.followed = Followed(self._origin, self._count, timing, header)
            cells, fields = self._read(relay, header, timing, grid, noise, head)
            self._planner.take_feedback(self._count, header)
        else:
            self._misses, header = self._misses + 1, expected
            if trailer := schedule.downlink.read_trailer(grid, noise, header.trailer_salt):
                cells, fields = self._read(
                    relay, header.with_trailer(trailer), timing, grid, noise, None
                )
        if self._misses > self._coast:
            self._trouble = self._trouble or conditions.NO_RELAY
        elif relay.has_seen:
            earliest = self._promised - self._origin
            if answer := self._planner.plan(relay, self._count, header, earliest):
                fields |= answer | {"origin": self._origin, "clipping": self.clipping}
        self._count += 1
        cycle, plan = (header.cycle + 1) % CYCLE_NUMBERS, header.plan.advanced()
        lost = self._misses > self._coast and self._misses * schedule.cycle_seconds > _LOCK_S
        self._lock = None if lost else (relay, header._replace(cycle=cycle, plan=plan, feedback={}))
        return Result(cells, fields)

    def _read(
        self,
        relay: RelayTracker,
        header: RelayHeader,
        timing: Timing,
        grid: Samples,
        noise: Array,
        head: Head | None,
    ) -> tuple[Samples, dict[str, Any]]:
        schedule, burst = self._schedule, self._schedule.downlink
        mode, symbols = schedule.mode(header.plan.mode), schedule.downlink_symbols(header.plan)
        if symbols > len(grid):
            return NO_SAMPLES, {}  # a change of mode that we had not heard of
        body = burst.read_body(
            grid[:symbols], noise[:symbols], head, mode.codec.downlink_power**-0.5
        )
        if head:
            length = schedule.numerology.symbol_samples
            seen = (
                (burst.head_centre * length, head.response),
                ((symbols - 0.5) * length, body.response),
            )
            sighting = relay.update(self._count * schedule.cycle, timing, *seen)
            self._planner.take_sighting(self._count, sighting, timing.cfo)
        cells, gains = _in_order(body, mode.downlink_cells, mode.downlink_order)
        worst, low, high, _ = sorted([10 * math.log10(max(x, 0.1)) for x in body.snr.tolist()])
        return cells, {
            "mode": header.plan.mode,
            "cycle": (header.cycle - schedule.depth - 1) % CYCLE_NUMBERS,
            "senders": header.senders,
            "rotation": header.rotation,
            "kept": _flags(mode.blocks, header.senders != 0).copy(),
            "gain": gains,
            "noise_var": body.noise / 2,
            "snr_db": (low + high) / 2,
            "dip_db": (low + high) / 2 - worst,
            "cfo_hz": timing.cfo * schedule.sample_rate / math.tau,
            "arrived": np.array(
                [each for fed in header.feedback.values() for each in fed[:2]], float
            ),
        }


@lru_cache(maxsize=16)
def _flags(count: int, value: bool) -> Array:
    return np.full(count, value, np.uint8)


def _in_order(body: Body, count: int, order: Array | None) -> tuple[Samples, Samples]:
    """The cells and gains, deinterleaved. What was cut off has no gain, which erases it."""
    cells, gains = body.cells, body.gains
    if order is not None:
        return deinterleave(cells, order), deinterleave(gains, order)
    if len(cells) < count:
        return np.pad(cells, (0, count - len(cells))), np.pad(gains, (0, count - len(cells)))
    return cells[:count], gains[:count]
