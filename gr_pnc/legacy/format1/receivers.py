"""The two receivers of air format 1, for replay.

They give the same records as today's receivers. They plan no uplink, because no node sends this
format.
"""

import math

from gr_pnc.arrays import Samples
from gr_pnc.legacy.format1.schedule import (
    Format1RelayHeader,
    Format1Schedule,
    blocks_kept,
    unpack_end_header,
)
from gr_pnc.legacy.format1.uplink import Format1Control
from gr_pnc.link.format.headers import Arrival, EndHeader
from gr_pnc.link.format.schedule import CYCLE_NUMBERS
from gr_pnc.node import conditions
from gr_pnc.node.receiver import Receiver
from gr_pnc.node.records.receptions import (
    DownlinkMeasurement,
    DownlinkReception,
    UplinkMeasurement,
    UplinkReception,
)
from gr_pnc.node.records.symbols import DownlinkSymbols, UplinkSymbols
from gr_pnc.phy import ofdm
from gr_pnc.phy.estimation.feedback import Feedback
from gr_pnc.phy.estimation.tracking import RelayTracker
from gr_pnc.phy.ofdm import Timing
from gr_pnc.roles import ENDS, End
from gr_pnc.schemes.packing import sender_mask
from gr_pnc.schemes.single_user import Gain

_MISSES_TO_LOSE_LOCK = 5
"""The lost headers in a row after which an end node searches again, as it did in this format."""

_WINDOW_MARGIN = 16
"""The samples by which a window exceeds the predicted burst on each side."""


class Format1RelayReceiver(Receiver[UplinkReception]):
    """The relay's receiver of air format 1."""

    def __init__(self, schedule: Format1Schedule) -> None:
        """Prepare to read the bursts of `schedule`."""
        super().__init__(schedule, overlap=0)
        self._schedule = schedule

    def _restart(self, time: int) -> UplinkReception:
        """Set the first step at the end of the first whole cycle after `time`, in samples."""
        schedule = self._schedule
        self._next_step = (time // schedule.cycle + 2) * schedule.cycle - schedule.slack_samples
        return UplinkReception(time, self._horizon)

    def _receive_cycle(self, now: int) -> UplinkReception:
        """Receive the uplink that ends just before time `now`, in samples."""
        schedule = self._schedule
        slack = schedule.slack_samples
        self._next_step = now + schedule.cycle
        cycle = now // schedule.cycle
        control_start = cycle * schedule.cycle + schedule.control_start
        samples = self._window(control_start - slack, now)
        warning = conditions.CLIPPING if self.clipping else None
        arrivals: dict[End, Arrival] = {}
        senders: dict[End, Format1Control] = {}
        for end in ENDS:
            found = schedule.uplink.read_control(end, cycle % CYCLE_NUMBERS, samples, slack, slack)
            if found:
                arrivals[end] = _to_arrival(found)
                header = arrivals[end].header
                if header.has_payload and schedule.find_mode(header.mode):
                    senders[end] = found
        modes = {arrivals[end].header.mode for end in senders}
        payload = None
        if len(modes) == 1:
            payload = self._read_payload(modes.pop(), senders, control_start)
        measurement = UplinkMeasurement(cycle, arrivals, {}, None, warning)
        return UplinkReception(now, self._horizon, measurement, payload)

    def _read_payload(
        self, number: int, senders: dict[End, Format1Control], stop: int
    ) -> UplinkSymbols:
        """Demodulate the payload that ends at time `stop`, and estimate each sender's gains.

        Args:
            number: The number of the payload's mode.
            senders: The control symbols of each end node that sent a payload.
            stop: The start of the control symbols, in samples.
        """
        schedule = self._schedule
        numerology = schedule.numerology
        mode = schedule.mode(number)
        samples = self._window(stop - mode.payload_symbols * numerology.symbol_samples, stop)
        grid = ofdm.demodulate(numerology, samples, Timing(0), mode.payload_symbols)
        gains: dict[End, Gain] = {}
        for end, control in senders.items():
            response = control.response.frequency_response()
            step = mode.codec.power[end] ** -0.5
            gains[end] = schedule.uplink.element_gains(end, grid, response, step)[
                : mode.payload_elements
            ]
        noise_var = sum(each.noise for each in senders.values()) / len(senders) / 2
        received = ofdm.data_elements(grid, numerology.data)[: mode.payload_elements]
        return UplinkSymbols(received, gains, noise_var, number, mode.blocks)


def _to_arrival(control: Format1Control) -> Arrival:
    """Turn an end node's control symbols into its header, as format 2 rounds it, and channel."""
    response = control.response
    header = EndHeader.unpack(unpack_end_header(control.header).pack())
    feedback = Feedback(float(response.gain), float(response.phase), float(response.delay), 0j)
    return Arrival(header, feedback, float(control.noise))


class Format1EndReceiver(Receiver[DownlinkReception]):
    """An end node's receiver of air format 1."""

    def __init__(self, schedule: Format1Schedule) -> None:
        """Start without a lock."""
        super().__init__(schedule, overlap=schedule.downlink.detector.span)
        self._schedule = schedule
        self._tracker: RelayTracker | None = None
        self._warning: str | None = conditions.NO_RELAY
        self._cycles_since_lock = 0
        self._cycle_at_lock = 0
        self._burst_symbols = 0
        self._missed_headers = 0

    def _restart(self, time: int) -> DownlinkReception:
        """Drop the lock, and set the first search one cycle after `time`, in samples."""
        self._tracker = None
        return self._finish_step(time)

    def _finish_step(
        self,
        now: int,
        measurement: DownlinkMeasurement | None = None,
        payload: DownlinkSymbols | None = None,
    ) -> DownlinkReception:
        """Set the next step at the end of the next downlink, and return this step's reception."""
        schedule = self._schedule
        self._next_step = now + schedule.cycle
        if self._tracker:
            length = self._burst_symbols * schedule.numerology.symbol_samples
            stop = self._tracker.timing(self._cycles_since_lock * schedule.cycle + length).start
            self._next_step = max(math.floor(stop) + _WINDOW_MARGIN, now)
        warning = conditions.CLIPPING if self.clipping else self._warning
        return DownlinkReception(now, self._horizon, warning, measurement, payload)

    def _receive_cycle(self, now: int) -> DownlinkReception:
        """Receive the downlink that ends just before time `now`, in samples, or search for one."""
        if self._tracker is None:
            self._search(now)
            return self._finish_step(now)
        received = self._receive_downlink(self._tracker, now)
        self._cycles_since_lock += 1
        self._missed_headers = 0 if received else self._missed_headers + 1
        if self._missed_headers >= _MISSES_TO_LOSE_LOCK:
            self._tracker = None
            self._warning = conditions.NO_RELAY
        return self._finish_step(now, *received) if received else self._finish_step(now)

    def _has_our_config(self, header: Format1RelayHeader) -> bool:
        """Return whether a header is from a relay with the same config as this receiver's."""
        return header.digest == self._schedule.digest and header.mode < len(self._schedule.modes)

    def _search(self, now: int) -> None:
        """Look for the relay's preamble in the cycle before time `now`, and lock on to it."""
        schedule = self._schedule
        start = now - schedule.cycle - schedule.downlink.detector.span
        found = schedule.downlink.find(self._window(start, now))
        if not found:
            return
        timing, head = found
        header = Format1RelayHeader.unpack(head.header)
        if not self._has_our_config(header):
            self._warning = conditions.CONFIGS_DIFFER
            return
        radio = schedule.config.radio
        timing = timing._replace(start=timing.start + start)
        self._tracker = RelayTracker(timing, radio.center_freq / radio.sample_rate)
        self._warning = None
        self._cycle_at_lock = header.cycle
        self._cycles_since_lock = 0
        self._missed_headers = 0
        self._burst_symbols = self._symbols_of(header)

    def _symbols_of(self, header: Format1RelayHeader) -> int:
        """Return the length, in OFDM symbols, of the downlink that has this header."""
        return self._schedule.mode(header.mode).downlink_symbols + self._schedule.downlink.overhead

    def _demodulate(self, timing: Timing, now: int) -> Samples:
        """Return the resource grid, (OFDM symbols, used subcarriers), of a burst before `now`."""
        start = math.floor(timing.start) - _WINDOW_MARGIN
        local = timing._replace(start=timing.start - start)
        samples = self._window(start, now)
        return ofdm.demodulate(self._schedule.numerology, samples, local, self._burst_symbols)

    def _receive_downlink(
        self, tracker: RelayTracker, now: int
    ) -> tuple[DownlinkMeasurement, DownlinkSymbols] | None:
        """Read the downlink at its predicted timing, and update the tracker.

        Returns:
            The measurement and the payload, or None if the expected header is not there.
        """
        schedule = self._schedule
        burst = schedule.downlink
        position = self._cycles_since_lock * schedule.cycle
        timing = tracker.timing(position)
        grid = self._demodulate(timing, now)
        head = burst.read_head(grid)
        if head is None:
            return None
        header = Format1RelayHeader.unpack(head.header)
        expected_cycle = (self._cycle_at_lock + self._cycles_since_lock) % CYCLE_NUMBERS
        if not self._has_our_config(header) or header.cycle != expected_cycle:
            return None
        self._burst_symbols = self._symbols_of(header)
        if self._burst_symbols > len(grid):
            return None  # The mode has changed, and its burst goes on beyond this window.
        mode = schedule.mode(header.mode)
        body = burst.read_body(grid[: self._burst_symbols], head, mode.codec.downlink_power**-0.5)
        symbol_samples = schedule.numerology.symbol_samples
        first = burst.head_centre * symbol_samples, head.response
        last = (self._burst_symbols - 0.5) * symbol_samples, body.response
        tracker.update(position, timing, first, last)

        cfo_hz = timing.cfo * schedule.sample_rate / math.tau
        measurement = DownlinkMeasurement(10 * math.log10(head.snr), 0.0, cfo_hz, header.feedback)
        forwarded = blocks_kept(mode, header.frames)
        payload = DownlinkSymbols(
            body.elements, body.gains, head.noise / 2, header.mode, sender_mask(ENDS), forwarded
        )
        return measurement, payload
