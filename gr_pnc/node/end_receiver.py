"""An end node's receiver. It finds the relay, tracks its clock and carrier, and reads its bursts.

The receiver has two states. Without a lock, it searches all samples for the relay's preamble.
With a lock, it predicts where the next downlink lies, and demodulates only there. If a header is
lost, it assumes that the header has not changed, and the burst's trailer confirms that.

The end node's transmit timing and carrier follow from the same tracker, so the receiver also has
the `UplinkPlanner` plan the uplink that answers each downlink.
"""

import math
from typing import NamedTuple

import numpy as np

from gr_pnc.arrays import Array, Samples
from gr_pnc.link.format.headers import ADDRESS, RelayHeader
from gr_pnc.link.format.schedule import CYCLE_NUMBERS, Schedule
from gr_pnc.node import conditions
from gr_pnc.node.receiver import Receiver, origin_for
from gr_pnc.node.records.receptions import DownlinkMeasurement, DownlinkReception, UplinkPlan
from gr_pnc.node.records.symbols import DownlinkSymbols
from gr_pnc.node.uplink_planner import UplinkPlanner
from gr_pnc.phy import ofdm
from gr_pnc.phy.downlink import Body, Head
from gr_pnc.phy.estimation.tracking import RelayTracker
from gr_pnc.phy.interleaver import deinterleave
from gr_pnc.phy.ofdm import Timing
from gr_pnc.roles import End

_HOLDOVER_S = 0.04
"""For so long after the last header, the end node keeps sending on its predictions.

Then it falls silent and also searches again. A longer holdover would bridge longer fades, but the
uplink would drift further out of alignment.
"""

_MIN_HOLDOVER_CYCLES = 2
"""With long cycles, this keeps one lost header from silencing the end node."""

_LOCK_TIMEOUT_S = 0.5
"""After so long without a header, the lock is dropped.

A longer timeout would keep the calibrated phase through longer outages, at the cost of
demodulating and searching in the same cycle for longer.
"""

_WINDOW_MARGIN = 16
"""The samples by which a window exceeds the predicted burst on each side.

A larger margin would tolerate a larger timing error, and delay each reception.
"""

_MIN_SNR = 0.1
"""A segment's SNR is limited to this power ratio (−10 dB), so that its logarithm is finite."""


class TrackedDownlink(NamedTuple):
    """A downlink whose header was decoded.

    Attributes:
        origin: The time, in samples, from which `timing` counts.
        cycles_since_lock: The number of cycles since the receiver found the relay.
        timing: The burst's predicted start, clock offset and carrier.
        header: The header.
    """

    origin: int
    cycles_since_lock: int
    timing: Timing
    header: RelayHeader


class _Lock(NamedTuple):
    """The state of a receiver that has found the relay.

    Attributes:
        tracker: The estimate of the relay's clock, carrier and channel.
        expected: The header that the next downlink has if the relay changes nothing.
    """

    tracker: RelayTracker
    expected: RelayHeader


class EndReceiver(Receiver[DownlinkReception]):
    """The stage that turns an end node's samples into a `DownlinkReception` for each cycle.

    Attributes:
        last_downlink: The most recent downlink whose header was decoded. `pnc survey` measures
            the channel at its timing.
    """

    def __init__(self, schedule: Schedule, end: End) -> None:
        """Start without a lock."""
        super().__init__(schedule, overlap=schedule.downlink.detector.span)
        self._schedule = schedule
        self._planner = UplinkPlanner(schedule, end)
        self._holdover_cycles = max(_MIN_HOLDOVER_CYCLES, schedule.cycles_in(_HOLDOVER_S))
        self._lock: _Lock | None = None
        self._warning: str | None = conditions.NO_RELAY
        self._cycles_since_lock = 0
        self._missed_headers = 0
        self._origin = 0
        """The time, in samples, from which the tracker counts."""
        self._promised_horizon = 0
        self.last_downlink: TrackedDownlink | None = None

    @property
    def warning(self) -> str | None:
        """The most urgent thing that is wrong with the reception, in words, or None."""
        return conditions.CLIPPING if self.clipping else self._warning or self._planner.warning

    @property
    def _holdover_is_over(self) -> bool:
        """Whether so many headers in a row were lost that the predictions are not safe to use."""
        return self._missed_headers > self._holdover_cycles

    def _restart(self, time: int) -> DownlinkReception:
        """Drop the lock, and set the first search one cycle after `time`, in samples."""
        self._lock = None
        self._schedule_next_step(time)
        return DownlinkReception(time, self._promised_horizon, self.warning)

    def _receive_cycle(self, now: int) -> DownlinkReception:
        """Receive the downlink that ends just before time `now`, in samples, or search for one."""
        measurement = payload = plan = None
        if lock := self._lock:
            header, body, timing = self._receive_downlink(lock, now)
            if body:
                measurement = self._measure(header, body, timing)
                payload = self._to_symbols(header, body)
            plan = self._plan_uplink(lock.tracker, header)
            self._expect_next_downlink(lock.tracker, header)
        if not self._lock or self._holdover_is_over:
            self._search(now)
        self._schedule_next_step(now)
        return DownlinkReception(
            now, self._promised_horizon, self.warning, measurement, payload, plan
        )

    def _schedule_next_step(self, now: int) -> None:
        """Set the next step at the predicted end of the next downlink, or one cycle after `now`."""
        schedule = self._schedule
        if lock := self._lock:
            symbols = schedule.downlink_symbols(lock.expected.plan)
            length = symbols * schedule.numerology.symbol_samples
            stop = lock.tracker.timing(self._cycles_since_lock * schedule.cycle + length).start
            self._next_step = max(self._origin + math.floor(stop) + _WINDOW_MARGIN, now)
        else:
            self._next_step = now + schedule.cycle
        self._promised_horizon = self._horizon

    def _search(self, now: int) -> None:
        """Look for the relay's preamble in the cycle before time `now`, and lock on to it."""
        schedule = self._schedule
        start = now - schedule.cycle - schedule.downlink.detector.span
        found = schedule.downlink.find(self._window(start, now))
        if found is None:
            return
        timing, head = found
        header = self._accepted_header(head)
        if header is None:
            self._warning = conditions.CONFIGS_DIFFER
            return
        self._warning = None
        self._origin = origin_for(start)
        timing = timing._replace(start=timing.start + (start - self._origin))
        radio = schedule.config.radio
        tracker = RelayTracker(
            timing, radio.center_freq / radio.sample_rate, schedule.pipeline_depth
        )
        self._lock = _Lock(tracker, header)
        self._cycles_since_lock = 0
        self._missed_headers = 0
        self._planner.relock()

    def _accepted_header(self, head: Head) -> RelayHeader | None:
        """Unpack a header. Return None if it is from a relay with another config or address."""
        schedule = self._schedule
        header = RelayHeader.unpack(head.header)
        if header.digest != schedule.digest or header.address != ADDRESS:
            return None
        if schedule.find_mode(header.plan.mode) and schedule.find_mode(header.plan.following):
            return header
        return None

    def _receive_downlink(self, lock: _Lock, now: int) -> tuple[RelayHeader, Body | None, Timing]:
        """Demodulate the downlink at its predicted timing, and read its header and its payload.

        Args:
            lock: The tracker, and the header that is expected.
            now: The end of the samples to use.

        Returns:
            The header, which is the expected one if the real one was lost. Then the payload with
            its channel, or None if it cannot be read. Then the timing that was used.
        """
        burst = self._schedule.downlink
        timing = lock.tracker.timing(self._cycles_since_lock * self._schedule.cycle)
        grid, noise = self._demodulate(timing, lock.expected, now)
        head = burst.read_head(grid, noise)
        header = self._accepted_header(head) if head else None
        if head and header and header.cycle == lock.expected.cycle:
            self._missed_headers = 0
            self._warning = None
            self.last_downlink = TrackedDownlink(
                self._origin, self._cycles_since_lock, timing, header
            )
            body = self._read_body(header, grid, noise, head)
            if body:
                self._update_tracker(lock.tracker, timing, header, head, body)
            self._planner.take_feedback(self._cycles_since_lock, header)
            return header, body, timing

        self._missed_headers += 1
        if self._holdover_is_over:
            self._warning = self._warning or conditions.NO_RELAY
        trailer = burst.read_trailer(grid, noise, lock.expected.trailer_salt)
        if not trailer:
            return lock.expected, None, timing
        header = lock.expected.with_trailer(trailer)
        return header, self._read_body(header, grid, noise, None), timing

    def _demodulate(self, timing: Timing, expected: RelayHeader, now: int) -> tuple[Samples, Array]:
        """Demodulate a downlink of the expected length from the buffered samples before `now`.

        Returns:
            The resource grid, complex64, of shape (OFDM symbols, used subcarriers), and the noise
            power in a resource element of each OFDM symbol, of shape (OFDM symbols,).
        """
        start = math.floor(timing.start) - _WINDOW_MARGIN
        return ofdm.demodulate_with_noise(
            self._schedule.numerology,
            self._window(self._origin + start, now),
            Timing(timing.start - start, timing.sfo, timing.cfo, timing.phase),
            self._schedule.downlink_symbols(expected.plan),
        )

    def _read_body(
        self, header: RelayHeader, grid: Samples, noise: Array, head: Head | None
    ) -> Body | None:
        """Extract a downlink's payload symbols, and estimate the channel gain at each.

        Args:
            header: The burst's header, which gives its length and its mode.
            grid: The resource grid, complex64, of shape (OFDM symbols, used subcarriers).
            noise: The noise power in each OFDM symbol, of shape (OFDM symbols,).
            head: The decoded header symbols, which serve as training, or None if they were lost.

        Returns:
            The payload, or None if the burst is longer than the grid. That happens when the end
            node has missed the announcement of a change of mode.
        """
        schedule = self._schedule
        symbols = schedule.downlink_symbols(header.plan)
        if symbols > len(grid):
            return None
        scale = schedule.mode(header.plan.mode).codec.downlink_power ** -0.5
        return schedule.downlink.read_body(grid[:symbols], noise[:symbols], head, scale)

    def _update_tracker(
        self, tracker: RelayTracker, timing: Timing, header: RelayHeader, head: Head, body: Body
    ) -> None:
        """Give the tracker the channel estimates from the start and the end of a downlink.

        The planner gets the first of them, for the reciprocity calibration. `timing` is the one
        with which the burst was demodulated.
        """
        schedule = self._schedule
        symbol_samples = schedule.numerology.symbol_samples
        head_offset = schedule.downlink.head_centre * symbol_samples
        last_offset = (schedule.downlink_symbols(header.plan) - 0.5) * symbol_samples
        measured = tracker.update(
            self._cycles_since_lock * schedule.cycle,
            timing,
            (head_offset, head.response),
            (last_offset, body.response),
        )
        self._planner.take_downlink(self._cycles_since_lock, measured, timing.cfo)

    def _measure(self, header: RelayHeader, body: Body, timing: Timing) -> DownlinkMeasurement:
        """Summarise a downlink: the median and the dip of its quarters' SNRs in dB, and its CFO."""
        snrs_db = sorted([10 * math.log10(max(snr, _MIN_SNR)) for snr in body.snr.tolist()])
        worst_db, lower_db, upper_db, _ = snrs_db
        median_db = (lower_db + upper_db) / 2
        cfo_hz = timing.cfo * self._schedule.sample_rate / math.tau
        return DownlinkMeasurement(median_db, median_db - worst_db, cfo_hz, header.feedback)

    def _to_symbols(self, header: RelayHeader, body: Body) -> DownlinkSymbols:
        """Return a downlink's deinterleaved symbols and gains, with what the decoder must know."""
        mode = self._schedule.mode(header.plan.mode)
        return DownlinkSymbols(
            values=_deinterleaved(body.elements, mode.downlink_elements, mode.downlink_interleaver),
            gain=_deinterleaved(body.gains, mode.downlink_elements, mode.downlink_interleaver),
            noise_var=body.noise / 2,
            mode=header.plan.mode,
            senders=header.senders,
            forwarded=np.full(mode.blocks, header.senders != 0, np.uint8),
            rotation=header.rotation,
            cycle=(header.cycle - self._schedule.pipeline_depth - 1) % CYCLE_NUMBERS,
        )

    def _plan_uplink(self, tracker: RelayTracker, header: RelayHeader) -> UplinkPlan | None:
        """Plan the uplink that answers this downlink. Return None if it is not safe to send."""
        if self._holdover_is_over or not tracker.has_measurement:
            return None
        return self._planner.plan(
            tracker,
            self._cycles_since_lock,
            header,
            origin=self._origin,
            horizon=self._promised_horizon,
            clipping=self.clipping,
        )

    def _expect_next_downlink(self, tracker: RelayTracker, header: RelayHeader) -> None:
        """Predict the next header from this one, or drop the lock if it has timed out."""
        self._cycles_since_lock += 1
        silent_s = self._missed_headers * self._schedule.cycle_seconds
        if self._holdover_is_over and silent_s > _LOCK_TIMEOUT_S:
            self._lock = None
            return
        cycle = (header.cycle + 1) % CYCLE_NUMBERS
        expected = header._replace(cycle=cycle, plan=header.plan.advanced(), feedback={})
        self._lock = _Lock(tracker, expected)


def _deinterleaved(on_air: Samples, count: int, order: Array | None) -> Samples:
    """Put a value for each data element of a downlink into the order of the code blocks.

    Args:
        on_air: Symbols or gains, complex64, of shape (received elements,). During a change of
            mode the relay may cut the burst short, so there may be fewer than `count`.
        count: The number of resource elements of a whole payload.
        order: The mode's interleaver, or None if the mode does not interleave.

    Returns:
        The values, complex64, of shape (count,). Missing ones are 0, which marks an erasure.
    """
    if order is not None:
        return deinterleave(on_air, order)
    if len(on_air) < count:
        return np.pad(on_air, (0, count - len(on_air)))
    return on_air[:count]
