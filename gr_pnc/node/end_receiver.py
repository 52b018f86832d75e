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
        """Start the downlink receiver of end node `end`, not yet synchronised to the relay.

        `schedule` gives the bursts' formats and timing. Successive searches for the relay overlap
        by the preamble detector's `span`, in samples, so that they miss no burst.
        """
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
        """The most urgent thing that is wrong with the reception, in words, or None.

        Clipping comes first, then a missing relay or one with another config, and then uplinks that
        the relay does not answer.
        """
        return conditions.CLIPPING if self.clipping else self._warning or self._planner.warning

    @property
    def _holdover_is_over(self) -> bool:
        """Whether too many downlink headers in a row were lost to trust the predicted timing.

        The limit is the number of downlinks in 40 ms, and at least 2.
        """
        return self._missed_headers > self._holdover_cycles

    def _restart(self, time: int) -> DownlinkReception:
        """Drop the synchronisation to the relay, and schedule a new search for its preamble.

        The search comes one cycle (one downlink and one uplink) after `time`, which is in samples
        of the node's clock.

        Returns:
            A result with no downlink. It holds only `time`, the time before which the node will
            start no further burst, in samples, and any warning.
        """
        self._lock = None
        self._schedule_next_step(time)
        return DownlinkReception(time, self._promised_horizon, self.warning)

    def _receive_cycle(self, now: int) -> DownlinkReception:
        """Receive the downlink that ends just before `now`, in samples of the node's clock.

        If the receiver is synchronised to the relay (`_lock`), it demodulates the downlink and
        plans an uplink. If it is not, or if too many headers were lost, it searches for the relay's
        preamble. It then schedules its next call.

        Returns:
            A record whose last four fields may each be None:

            - `time`: `now`.
            - `horizon`: the time in samples before which no later burst of this node will start.
            - `warning`: a text for the user.
            - `measurement`: the downlink's `snr_db` and `cfo_hz`, and the `feedback` in its header.
              That maps each end node to the linear `gain`, `phase` (radians) and `delay` (samples)
              that the relay measured on its uplink.
            - `payload`: the received symbols (`values`) and their channel `gain`, both complex64,
              of shape (payload elements,), and `noise_var` in one real dimension.
            - `plan`: the next uplink. `waveform` has its start in samples, its CFO in radians per
              sample, and its precoding `weights`, complex64, of shape (used subcarriers,). `grant`
              has its cycle number, the number of its scheme and rates, and `backoff_db` below full
              power.
        """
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
        """Set the time at which the receiver next processes its input, in samples.

        If it is synchronised to the relay (`_lock`), that is just after the predicted end of the
        next downlink, but not before `now`. Otherwise it is one cycle (one downlink and one uplink)
        after `now`. This also updates `_promised_horizon`, the time before which the node will
        start no further burst.
        """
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
        """Search for the relay's preamble, and synchronise to the relay if its header is valid.

        The search covers the cycle (one downlink and one uplink) before `now`, which is in samples
        of the node's clock. On success it starts a new tracker of the relay's clock and carrier,
        clears the warning, and resets the counters and the uplink planner. A header from a relay
        with another config only sets a warning. If no burst is found, the synchronisation stays as
        it was.
        """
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
        self._origin = origin_for(start)  # The tracker counts its samples from this time.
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
        """Parse the decoded header bytes in `head`, which is the start of a downlink burst.

        Returns:
            The header's fields. It is None if its checksum of the config or its address is not
            ours, or if it names a mode (relaying scheme and rates) that this node does not know.
        """
        schedule = self._schedule
        header = RelayHeader.unpack(head.header)
        if header.digest != schedule.digest or header.address != ADDRESS:
            return None
        if schedule.find_mode(header.plan.mode) and schedule.find_mode(header.plan.following):
            return header
        return None

    def _receive_downlink(self, lock: _Lock, now: int) -> tuple[RelayHeader, Body | None, Timing]:
        """Demodulate the downlink at its predicted timing, and read its header and its payload.

        A valid header with the expected cycle number clears the warning and the count of lost
        headers, and updates `last_downlink`, the tracker and the uplink calibration. Otherwise a
        loss is counted. The payload is then read only if the trailer decodes: a byte at the burst's
        end that repeats the header fields which cannot be predicted.

        Args:
            lock: The tracker of the relay's clock and carrier, and the predicted header.
            now: The end of the samples to use, in samples of the node's clock.

        Returns:
            A tuple of three:

            - The header. If it was lost, this is the predicted one, updated from any trailer.
            - The payload, or None if it cannot be read. It has the received `elements` and their
              channel `gains`, complex64, 1-D; their linear `noise` power; and the linear `snr` of
              each quarter in time, of shape (4,).
            - The timing that was used: `start` in samples from `_origin`, the relative sample clock
              offset `sfo`, and `cfo` in radians per sample.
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
        """Demodulate one downlink from the buffered samples.

        Args:
            timing: The burst's start, in samples from the time `_origin`; its relative sample clock
                offset; its CFO in radians per sample; and its carrier phase in radians.
            expected: The predicted header, which gives the number of OFDM symbols.
            now: The end of the samples to use, in samples of the node's clock.

        Returns:
            The resource grid, complex64, of shape (OFDM symbols, used subcarriers), and the linear
            noise power in a resource element of each OFDM symbol, of shape (OFDM symbols,).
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
            header: The burst's header, which gives its length and its mode (relaying scheme and
                rates).
            grid: The resource grid, complex64, of shape (OFDM symbols, used subcarriers).
            noise: The linear noise power in a resource element, of shape (OFDM symbols,).
            head: The preamble and the decoded header, which serve as training, or None if lost.

        Returns:
            None if the burst is longer than the grid, as when the end node has missed the
            announcement of a new mode. Otherwise a record with elements ≈ gains · x + noise, where
            x is the relay's symbols on a grid of spacing 1, before their scaling to unit power:

            - `elements`, `gains`: complex64, of shape (payload OFDM symbols · data subcarriers,).
            - `noise`: the linear power of noise and distortion in one element.
            - `snr`: the linear SNR of each quarter of the payload in time, of shape (4,).
            - `response`: the channel at the last OFDM symbol, split into a phase in radians, a
              delay in samples, and the remaining response, of shape (used subcarriers,).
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

        The uplink planner also gets the estimate from the start, for its reciprocity calibration.

        Args:
            tracker: The tracker of the relay's clock, carrier and channel. It is updated in place.
            timing: What was used to demodulate: the start in samples, the relative sample clock
                offset, and the CFO in radians per sample.
            header: The burst's header, which gives its length in OFDM symbols.
            head: The preamble and the header symbols, with the frequency response measured there.
            body: The payload, with the frequency response at the burst's last OFDM symbol.
        """
        schedule = self._schedule
        symbol_samples = schedule.numerology.symbol_samples
        # The middles of the head and of the last OFDM symbol, in samples from the burst's start.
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
        """Summarise the quality of one downlink.

        Args:
            header: The burst's header, with the relay's feedback on each end node's uplink: linear
                gain, phase in radians, delay in samples, and one coefficient of the frequency
                response.
            body: The payload, with the linear SNR of each quarter of it, of shape (4,).
            timing: The timing that was used to demodulate, with the CFO in radians per sample.

        Returns:
            - `snr_db`: the median of the four values 10 · log10(max(`body.snr`, 0.1)).
            - `dip_db`: that median minus the lowest of the four.
            - `cfo_hz`: the CFO in Hz.
            - `feedback`: the header's dict of feedback by end node, unchanged.
        """
        snrs_db = sorted([10 * math.log10(max(snr, _MIN_SNR)) for snr in body.snr.tolist()])
        worst_db, lower_db, upper_db, _ = snrs_db
        median_db = (lower_db + upper_db) / 2
        cfo_hz = timing.cfo * self._schedule.sample_rate / math.tau
        return DownlinkMeasurement(median_db, median_db - worst_db, cfo_hz, header.feedback)

    def _to_symbols(self, header: RelayHeader, body: Body) -> DownlinkSymbols:
        """Build the decoder's input from a downlink's header and its received payload `body`.

        Returns:
            - `values`, `gain`: the deinterleaved symbols and their channel gains, both complex64,
              of shape (payload elements,).
            - `noise_var`: `body.noise` / 2, the variance in one real dimension.
            - `mode`: the number of the relaying scheme with its rates.
            - `senders`: whose data it carries: 1 the robot's, 2 the controller's, 3 both, 0 none.
            - `forwarded`: uint8, one flag for each block (fixed-size group of bits). All are 1, or
              all are 0 if `senders` is 0.
            - `rotation`: r, 0 to 3. The relay decoded j^r · robot's symbols + controller's symbols.
            - `cycle`: the number of the forwarded uplink, which came `pipeline_depth` + 1 cycles
              before this downlink. It wraps at `CYCLE_NUMBERS`.
        """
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
        """Plan this end node's next uplink: its start time, carrier, precoding weights and power.

        Args:
            tracker: The tracker that predicts the relay's clock, carrier and channel.
            header: The latest downlink's header, which gives the uplink's rates and target gain.

        Returns:
            None if too many headers in a row were lost, or no channel has been measured yet. Also
            None if the burst would start before `_promised_horizon`, the end of the silence that
            the node has promised, in samples. Otherwise:

            - `grant`: the uplink's `cycle` number, its `mode` (the number of its scheme and rates),
              `has_payload`, its `backoff_db` below full power, and `headroom`, the linear amplitude
              gain at the relay that full power gives.
            - `waveform`: `timing` has the start in samples from `_origin`, the CFO in radians per
              sample and the phase in radians. The precoding `weights` are complex64, of shape (used
              subcarriers,).
            - `far_snr_db`: the SNR that full power gives at the relay, or None if it is unknown.
            - `far_clipping`: whether the relay's receiver clips.
        """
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
        """Move on by one cycle (one downlink and one uplink), and predict the next header.

        The prediction is `header` with the next cycle number and no feedback, and with any
        announced change of rates one cycle nearer. It is stored with `tracker` in `_lock`, the
        state of the synchronisation to the relay. After more than 0.5 s without a header, `_lock`
        becomes None instead.
        """
        self._cycles_since_lock += 1
        silent_s = self._missed_headers * self._schedule.cycle_seconds
        if self._holdover_is_over and silent_s > _LOCK_TIMEOUT_S:
            self._lock = None
            return
        cycle = (header.cycle + 1) % CYCLE_NUMBERS
        expected = header._replace(cycle=cycle, plan=header.plan.advanced(), feedback={})
        self._lock = _Lock(tracker, expected)


def _deinterleaved(on_air: Samples, count: int, order: Array | None) -> Samples:
    """Deinterleave a downlink's symbols or channel gains into the order of the code blocks.

    Args:
        on_air: One value for each data resource element, in the order of transmission, complex64,
            1-D. While the rates change, the relay may cut the burst short, so there may be fewer
            than `count`. Padding beyond `count` is dropped.
        count: The number of resource elements of a whole payload.
        order: The interleaver table, of shape (parts of the payload, 4), in which a row holds a
            part's first index, size, stride and inverse stride. Within a part, output n is input n
            · stride modulo size. None means no interleaving.

    Returns:
        The values, complex64, of shape (count,). Missing ones are 0, which marks an erasure.
    """
    if order is not None:
        return deinterleave(on_air, order)
    if len(on_air) < count:
        return np.pad(on_air, (0, count - len(on_air)))
    return on_air[:count]
