"""Measures how well the two uplinks are aligned at the relay, from their noise-free signals.

PNC needs both end nodes' signals to arrive with the same gain, phase and timing. Let H_robot[k] and
H_controller[k] be their effective channels on subcarrier k: with precoding, and without the power
ratio that the scheme intends. With R[k] = H_robot[k] / H_controller[k], the errors are

    phase_rms_pi        the rms of arg(R[k]) / π over the data subcarriers
    gain_rms            the rms of |R[k]| − 1 over the data subcarriers
    timing_rms_samples  the rms of the delay of R's strongest path, in samples

Each mean also runs over the measured cycles. Perfect alignment gives three zeros.
"""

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

_LOCK_STEP_PERIOD_CYCLES = 3
"""The cycles between measurements. Fewer give a better average, and cost more CPU."""
_REAL_TIME_PERIOD_CYCLES = 13
"""The same in real time, where the emulator has less CPU time to spare."""
_SHORT_CYCLE_S = 0.01
"""Cycles shorter than this are measured no more often per second than cycles of this length."""
_MAX_PENDING = 256
"""The bound on measurements that wait for their uplink. Beyond it, the oldest are dropped."""
_MAX_TRACE_ROWS = 2000
"""The trace is thinned out to stay within this. More give a finer plot, and a longer report."""
_ERROR_KEYS = ("phase_rms_pi", "gain_rms", "timing_rms_samples")


def warm_up_meter(schedule: Schedule, samples: Samples) -> None:
    """Compile or load the kernels that measure the two uplinks' alignment at the relay.

    It runs the OFDM demodulator of the schedule's uplink and the least-squares channel estimator on
    `samples`, and drops the result. They are complex64, of shape (n,), with any values.
    """
    grid = schedule.uplink.demodulate_control(samples, 0)[0]
    channel_estimation.ls_estimate(grid, grid)


class AlignmentMeter:
    """An instrument at the relay's antenna, which sees each end node's signal alone.

    It reads the cycle's timing from the relay's bursts, and each end node's channel from that
    node's training symbols. It counts only uplinks in which both end nodes send data with PNC.
    """

    def __init__(self, schedule: Schedule, medium: Medium) -> None:
        """Prepare to measure how well the two end nodes' signals are aligned at the relay.

        Aligned signals arrive with the same phase, gain and timing.

        One cycle (a downlink and an uplink) in every `_period_cycles` is measured: one in 13 in
        real time, or else one in 3. If a cycle is shorter than 10 ms, that number grows in inverse
        proportion.

        Args:
            schedule: The link's burst formats, its cycle length in samples, and its config.
            medium: The emulated channel, which gives each end node's signal alone and without
                noise.
        """
        self._schedule = schedule
        self._medium = medium
        self._control_samples = schedule.uplink.control_symbols * schedule.numerology.symbol_samples
        is_real_time = schedule.config.air.realtime
        period = _REAL_TIME_PERIOD_CYCLES if is_real_time else _LOCK_STEP_PERIOD_CYCLES
        slowdown = max(1, _SHORT_CYCLE_S * schedule.sample_rate / schedule.cycle)
        self._period_cycles = int(period * slowdown) | 1  # Odd, to meet even and odd cycles alike.
        self._downlinks = 0
        self._pending = deque[tuple[int, int]](maxlen=_MAX_PENDING)
        """The relay's local time of each awaited uplink's control symbols, and its cycle number."""
        self._measurements = 0
        self._squared_errors = np.zeros(len(_ERROR_KEYS))
        self._trace: list[list[float]] = []
        self._trace_stride = 1

    def note_downlink(self, start: int, samples: Samples) -> None:
        """Take a burst of the relay, and every few cycles plan to measure the uplink of its cycle.

        A cycle is one downlink burst and then one uplink. Every `_period_cycles`-th burst has its
        header decoded. If that succeeds, `_pending` gets the time at which the uplink's control
        symbols (the OFDM symbols with headers and training) will begin, and the cycle number.

        Args:
            start: The time of the burst's first sample, as a sample count of the relay's own clock.
            samples: The burst, complex64, of shape (n,).
        """
        self._downlinks += 1
        if self._downlinks % self._period_cycles:
            return
        # A USRP's burst begins with zeros while its transmitter settles, so find the preamble.
        schedule = self._schedule
        padding = schedule.numerology.symbol_samples
        head = np.pad(
            samples[: schedule.downlink.detector.span + schedule.guard_samples], (padding, 0)
        )
        # `found` is the burst's timing (its start in `head`, in samples) and its decoded header.
        if found := schedule.downlink.find(head):
            control_start = start + round(found[0].start) - padding + schedule.control_start
            self._pending.append((control_start, RelayHeader.unpack(found[1].header).cycle))

    def measure_until(self, relay_time: int) -> None:
        """Measure the alignment of each planned uplink whose header and training have arrived.

        `relay_time` is the present sample count of the relay's crystal. Each such uplink is removed
        from `_pending`. If both end nodes sent data at once in it (PNC), the phase, gain and timing
        errors between their two channels are added to the statistics.
        """
        while self._pending and self._pending[0][0] + self._control_samples <= relay_time:
            start, cycle = self._pending.popleft()
            robot, controller = (self._frequency_response(end, start, cycle) for end in ENDS)
            if robot is not None and controller is not None:
                self._record(start, robot / controller)

    def _frequency_response(self, end: End, start: int, cycle: int) -> Array | None:
        """Estimate an end node's precoded channel to the relay by least squares, without noise.

        Args:
            end: The end node.
            start: The start of the uplink's control symbols (the OFDM symbols with headers and
                training), as a sample count of the relay's own clock.
            cycle: The number of the cycle.

        Returns:
            H / √P, complex128, of shape (occupied subcarriers,). H is the estimate of channel ·
            precoding weights. P is the mean power of this node's constellation when its points are
            1 apart. Two aligned end nodes so give equal results. The result is None if the header
            does not decode, or announces no data that both end nodes send at once (PNC).
        """
        samples = self._medium.noise_free_uplink(end, start, self._control_samples)
        uplink = self._schedule.uplink
        grid, noise = uplink.demodulate_control(samples, 0)
        control = uplink.read_control(end, cycle, grid, noise)
        if control is None:
            return None
        header = EndHeader.unpack(control.header or b"")
        mode = self._schedule.find_mode(header.mode)
        if not (header.has_payload and mode and mode.codec.uses_pnc):
            return None
        response = channel_estimation.ls_estimate(grid[uplink.control_rows[end]], control.training)[
            0
        ]
        # `TINY` keeps the result nonzero, because the caller divides by it.
        return np.asarray(response * mode.codec.power[end] ** -0.5 + channel_estimation.TINY)

    def _record(self, relay_time: int, ratio: Array) -> None:
        """Add one cycle's phase, gain and timing errors to the running sums and to the trace.

        The errors are the rms of arg(ratio) / π and the rms of |ratio| − 1, over the data
        subcarriers, and the delay of the ratio's strongest path in samples. The sums get their
        squares. Every `_trace_stride`-th call adds a row to the trace: the time in seconds, and the
        three magnitudes. A full trace loses every second row, and the stride doubles.

        Args:
            relay_time: The time of the measurement, as a sample count of the relay's crystal.
            ratio: The robot's frequency response over the controller's, complex, with one value for
                each occupied subcarrier. It is 1 when the two are aligned.
        """
        data_ratio = ratio[self._schedule.numerology.data]
        squared_errors = (
            channel_estimation.power(np.angle(data_ratio) / np.pi),
            channel_estimation.power(np.abs(data_ratio) - 1),
            channel_estimation.split(ratio).delay ** 2,
        )
        self._squared_errors += squared_errors
        if self._measurements % self._trace_stride == 0:
            seconds = self._medium.crystals["relay"].true(relay_time) / self._schedule.sample_rate
            self._trace.append([float(seconds), *map(math.sqrt, squared_errors)])
        if len(self._trace) > _MAX_TRACE_ROWS:
            self._trace = self._trace[::2]
            self._trace_stride *= 2
        self._measurements += 1

    def report(self) -> dict[str, Any]:
        """Return the errors between the two end nodes' channels at the relay, by their JSON keys.

        Returns:
            - `alignment`: a dict of rms errors over the run, each None without a measurement. Let R
              be the robot's frequency response at the relay over the controller's, ideally 1.
              `phase_rms_pi` is the rms of arg(R) / π. `gain_rms` is the rms of |R| − 1, the
              amplitude ratio minus 1. `timing_rms_samples` is the rms of R's delay in samples.
            - `trace`: a list of at most 2000 rows [time in seconds, phase error, gain error, timing
              error], each for one uplink and in the units of `alignment`.
        """
        count = self._measurements
        rms = [math.sqrt(total / count) if count else None for total in self._squared_errors]
        return {"alignment": dict(zip(_ERROR_KEYS, rms, strict=True)), "trace": self._trace}
