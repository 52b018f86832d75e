"""Alignment from the air's own truth: the two noise-free uplinks, as they reach the relay."""

import math
from collections import deque
from typing import Any

import numpy as np

from gr_pnc.air.medium import Medium
from gr_pnc.arrays import Array, Samples
from gr_pnc.link.headers import EndHeader, RelayHeader
from gr_pnc.link.schedule import Schedule
from gr_pnc.phy import channel_estimation, ofdm
from gr_pnc.phy.ofdm import Timing
from gr_pnc.roles import ENDS, End

_EVERY = {False: 3, True: 13}
"""Cycles between readings. In real time the air has less time to spare."""
_LONGEST_TRACE = 2000
_NAMES = ("phase_rms_pi", "gain_rms", "timing_rms_samples")


def trained_response(schedule: Schedule, end: End, control: Samples) -> Array:
    """An end's channel on each subcarrier, from the samples of its control rows."""
    uplink = schedule.uplink
    grid = ofdm.demodulate(schedule.numerology, control, Timing(0), uplink.control_symbols)
    return channel_estimation.ls_estimate(grid[uplink.training_at[end]], uplink.training[end])[0]


class AlignmentMeter:
    """Like an instrument at the relay's antenna: it reads the cycle from the relay's bursts,
    and each end's channel from that end's training. It counts uplinks with data from both."""

    def __init__(self, schedule: Schedule, medium: Medium) -> None:
        self._schedule, self._medium = schedule, medium
        self._pending = deque[tuple[int, int]](maxlen=256)
        self._bursts = self._readings = 0
        self._squares = np.zeros(3)
        self._trace: list[list[float]] = []
        self._stride = 1
        self._control_samples = schedule.uplink.control_symbols * schedule.numerology.symbol_samples

    def note_downlink(self, start: int, samples: Samples) -> None:
        self._bursts += 1
        if self._bursts % _EVERY[self._schedule.config.air.realtime]:
            return
        # A USRP's burst begins with zeros while the transmitter wakes.
        schedule, pad = self._schedule, self._schedule.numerology.symbol_samples
        head = np.pad(samples[: schedule.detector.span + schedule.guard], (pad, 0))
        if found := schedule.downlink.find(schedule.detector, head):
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
        control = self._schedule.uplink.read_control(end, cycle, samples, 0, 0)
        header = EndHeader.unpack(control.header) if control else None
        if not header or not header.loaded or header.mode >= len(self._schedule.modes):
            return None
        step = self._schedule.modes[header.mode].codec.power[end] ** -0.5
        return np.asarray(
            trained_response(self._schedule, end, samples) * step + channel_estimation.TINY
        )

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
