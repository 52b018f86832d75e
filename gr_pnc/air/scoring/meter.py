"""Alignment from the air's own truth: the two noise-free uplinks, as they reach the relay."""

import math
from collections import deque
from typing import Any

import numpy as np

from gr_pnc.air.channel.medium import Medium
from gr_pnc.arrays import Array, Samples
from gr_pnc.link.format.headers import EndHeader, RelayHeader
from gr_pnc.link.format.schedule import Schedule
from gr_pnc.phy.estimation import channel as channel_estimation
from gr_pnc.roles import ENDS, End

_EVERY = {False: 3, True: 13}
"""Cycles between readings. In real time the air has less time to spare."""
_SHORT_CYCLE_S = 0.01
"""Shorter cycles are read no more often in a second than these."""
_LONGEST_TRACE = 2000
_NAMES = ("phase_rms_pi", "gain_rms", "timing_rms_samples")


def warm_up_meter(schedule: Schedule, samples: Samples) -> None:
    grid = schedule.uplink.demodulate_control(samples, 0)[0]
    channel_estimation.ls_estimate(grid, grid)


class AlignmentMeter:
    """Like an instrument at the relay's antenna: it reads the cycle from the relay's bursts,
    and each end's channel from that end's training. It counts uplinks that sum both ends' data."""

    def __init__(self, schedule: Schedule, medium: Medium) -> None:
        self._schedule, self._medium = schedule, medium
        self._pending = deque[tuple[int, int]](maxlen=256)
        self._bursts = self._readings = 0
        self._squares = np.zeros(3)
        self._trace: list[list[float]] = []
        self._stride = 1
        shorter = max(1, _SHORT_CYCLE_S * schedule.sample_rate / schedule.cycle)
        self._every = int(_EVERY[schedule.config.air.realtime] * shorter) | 1
        self._control_samples = schedule.uplink.control_symbols * schedule.numerology.symbol_samples

    def note_downlink(self, start: int, samples: Samples) -> None:
        self._bursts += 1
        if self._bursts % self._every:
            return
        # A USRP's burst begins with zeros while the transmitter wakes.
        schedule, pad = self._schedule, self._schedule.numerology.symbol_samples
        head = np.pad(samples[: schedule.downlink.detector.span + schedule.guard], (pad, 0))
        if found := schedule.downlink.find(head):
            control = start + round(found[0].start) - pad + self._schedule.control_start
            self._pending.append((control, RelayHeader.unpack(found[1].header).cycle))

    def read_until(self, relay_time: int) -> None:
        while self._pending and self._pending[0][0] + self._control_samples <= relay_time:
            start, cycle = self._pending.popleft()
            robot, controller = (self._channel(end, start, cycle) for end in ENDS)
            if robot is not None and controller is not None:
                self._record(start, robot / controller)

    def _channel(self, end: End, start: int, cycle: int) -> Array | None:
        samples = self._medium.alone_at_relay(end, start, self._control_samples)
        burst = self._schedule.uplink
        grid, noise = burst.demodulate_control(samples, 0)
        if (control := burst.read_control(end, cycle, grid, noise)) is None:
            return None
        header = EndHeader.unpack(control.header or b"")
        mode = self._schedule.find_mode(header.mode)
        if not (header.loaded and mode and mode.codec.sums):
            return None
        response = channel_estimation.ls_estimate(grid[burst.own[end]], control.known)[0]
        return np.asarray(response * mode.codec.power[end] ** -0.5 + channel_estimation.TINY)

    def _record(self, relay_time: int, ratio: Array) -> None:
        squares = (
            channel_estimation.power(np.angle(ratio[self._schedule.numerology.data]) / np.pi),
            channel_estimation.power(np.abs(ratio[self._schedule.numerology.data]) - 1),
            channel_estimation.split(ratio).delay ** 2,
        )
        self._squares += squares
        if self._readings % self._stride == 0:
            seconds = self._medium.crystals["relay"].true(relay_time) / self._schedule.sample_rate
            self._trace.append([float(seconds), *map(math.sqrt, squares)])
        if len(self._trace) > _LONGEST_TRACE:
            self._trace, self._stride = self._trace[::2], 2 * self._stride
        self._readings += 1

    def report(self) -> dict[str, Any]:
        rms = [math.sqrt(s / self._readings) if self._readings else None for s in self._squares]
        return {"alignment": dict(zip(_NAMES, rms, strict=True)), "trace": self._trace}
