"""The two receivers of air format 1. They give the fields that today's do, and plan no answer."""

import math
from typing import Any

import numpy as np

from gr_pnc.legacy.format1.schedule import (
    Format1RelayHeader,
    Format1Schedule,
    blocks_kept,
    end_header,
)
from gr_pnc.link.format.headers import Arrival
from gr_pnc.link.format.schedule import CYCLE_NUMBERS
from gr_pnc.node import conditions
from gr_pnc.node.packet import NO_SAMPLES, Result
from gr_pnc.node.receiver import Receiver
from gr_pnc.phy import ofdm
from gr_pnc.phy.estimation.calibration import Feedback
from gr_pnc.phy.estimation.tracking import RelayTracker
from gr_pnc.phy.ofdm import Timing
from gr_pnc.roles import ENDS
from gr_pnc.schemes.packing import sender_mask

_MISSES_TO_LOSE_LOCK = 5
_MARGIN = 16


class Format1RelayReceiver(Receiver):
    def __init__(self, schedule: Format1Schedule) -> None:
        super().__init__(schedule, 0)
        self._schedule = schedule

    def _begin(self, time: int) -> Result:
        self._due = (time // self._schedule.cycle + 2) * self._schedule.cycle - self._schedule.slack
        return Result(NO_SAMPLES, {"time": time})

    def _wake(self, now: int) -> Result:
        schedule, slack, shape = self._schedule, self._schedule.slack, self._schedule.numerology
        self._due, cycle = now + schedule.cycle, now // schedule.cycle
        stop = cycle * schedule.cycle + schedule.control_start
        samples = self._window(stop - slack, now)
        trouble = conditions.CLIPPING if self.clipping else None
        fields: dict[str, Any] = {"time": now, "cycle": cycle, "trouble": trouble}
        loaded, modes = {}, set()
        for end in ENDS:
            if found := schedule.uplink.read_control(
                end, cycle % CYCLE_NUMBERS, samples, slack, slack
            ):
                header, response = end_header(found.header), found.response
                feedback = Feedback(response.gain, response.phase, response.delay, 0j)
                fields[f"{end}_arrival"] = np.array(
                    Arrival(header, feedback, found.noise).as_numbers()
                )
                if header.loaded and schedule.find_mode(header.mode):
                    loaded[end] = found
                    modes.add(header.mode)
        if len(modes) != 1:
            return Result(NO_SAMPLES, fields)
        mode = schedule.mode(number := modes.pop())
        samples = self._window(stop - mode.payload_symbols * shape.symbol_samples, stop)
        grid = ofdm.demodulate(shape, samples, Timing(0), mode.payload_symbols)
        for end, control in loaded.items():
            response, step = control.response, mode.codec.power[end] ** -0.5
            gains = schedule.uplink.cell_gains(end, grid, response.frequency_response(), step)
            fields[f"{end}_gain"] = gains[: mode.payload_cells]
        fields["noise_var"] = sum(each.noise for each in loaded.values()) / len(loaded) / 2
        fields |= {"mode": number, "blocks": mode.blocks, "senders": sender_mask(loaded)}
        return Result(ofdm.data_cells(grid, shape.data)[: mode.payload_cells], fields)


class Format1EndReceiver(Receiver):
    def __init__(self, schedule: Format1Schedule) -> None:
        super().__init__(schedule, schedule.downlink.detector.span)
        self._schedule = schedule
        self._relay: RelayTracker | None = None
        self._trouble: str | None = conditions.NO_RELAY
        self._count = self._first_cycle = self._symbols = self._misses = 0

    def _begin(self, time: int) -> Result:
        self._relay = None
        return self._report(time, Result(NO_SAMPLES))

    def _report(self, now: int, heard: Result) -> Result:
        schedule, self._due = self._schedule, now + self._schedule.cycle
        if self._relay:
            stop = self._count * schedule.cycle + self._symbols * schedule.numerology.symbol_samples
            self._due = max(math.floor(self._relay.timing(stop).start) + _MARGIN, now)
        trouble = conditions.CLIPPING if self.clipping else self._trouble
        return Result(heard.data, {"time": now, "trouble": trouble, **heard.fields})

    def _wake(self, now: int) -> Result:
        if self._relay is None:
            self._search(now)
            return self._report(now, Result(NO_SAMPLES))
        heard = self._listen(self._relay, now)
        self._count, self._misses = self._count + 1, 0 if heard else self._misses + 1
        if self._misses >= _MISSES_TO_LOSE_LOCK:
            self._relay, self._trouble = None, conditions.NO_RELAY
        return self._report(now, heard or Result(NO_SAMPLES))

    def _ours(self, header: Format1RelayHeader) -> bool:
        return header.digest == self._schedule.digest and header.mode < len(self._schedule.modes)

    def _search(self, now: int) -> None:
        schedule, radio = self._schedule, self._schedule.config.radio
        start = now - schedule.cycle - schedule.downlink.detector.span
        if found := schedule.downlink.find(self._window(start, now)):
            self._trouble = conditions.CONFIGS_DIFFER
            if self._ours(header := Format1RelayHeader.unpack(found[1].header)):
                timing = found[0]._replace(start=found[0].start + start)
                self._relay = RelayTracker(timing, radio.center_freq / radio.sample_rate)
                self._first_cycle, self._trouble, self._count, self._misses = (
                    header.cycle,
                    None,
                    0,
                    0,
                )
                self._symbols = self._length_of(header)

    def _length_of(self, header: Format1RelayHeader) -> int:
        return self._schedule.mode(header.mode).downlink_symbols + self._schedule.downlink.overhead

    def _listen(self, relay: RelayTracker, now: int) -> Result | None:
        schedule, burst, shape = self._schedule, self._schedule.downlink, self._schedule.numerology
        timing = relay.timing(position := self._count * schedule.cycle)
        start = math.floor(timing.start) - _MARGIN
        local = timing._replace(start=timing.start - start)
        grid = ofdm.demodulate(shape, self._window(start, now), local, self._symbols)
        if (head := burst.read_head(grid)) is None:
            return None
        header = Format1RelayHeader.unpack(head.header)
        if (
            not self._ours(header)
            or header.cycle != (self._first_cycle + self._count) % CYCLE_NUMBERS
        ):
            return None
        mode, self._symbols = schedule.mode(header.mode), self._length_of(header)
        if self._symbols > len(grid):
            return None  # a new mode, whose burst goes on past this window
        body = burst.read_body(grid[: self._symbols], head, mode.codec.downlink_power**-0.5)
        first, last = burst.head_centre, self._symbols - 0.5
        length = shape.symbol_samples
        relay.update(
            position, timing, (first * length, head.response), (last * length, body.response)
        )
        fields = {
            "mode": header.mode,
            "kept": blocks_kept(mode, header.frames),
            "gain": body.gains,
            "noise_var": head.noise / 2,
            "snr_db": 10 * math.log10(head.snr),
            "cfo_hz": timing.cfo * schedule.sample_rate / math.tau,
            "arrived": np.array([each for fed in header.feedback.values() for each in fed[:2]]),
        }
        return Result(body.cells, fields)
