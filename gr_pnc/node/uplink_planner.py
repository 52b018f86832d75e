"""An end node's plan for each uplink: its timing advance, carrier, precoding and power.

PNC needs both uplinks to reach the relay at one time, with one phase and one lattice step. So an
end node predicts its uplink channel from the downlink, by reciprocity, and inverts it. The relay's
feedback calibrates what is not reciprocal; `gr_pnc.phy.estimation.calibration` has that model.

An end node goes through three steps. It sends ranging probes until it knows its timing advance.
It sends only control symbols until it knows its phase, if the scheme is PNC. Then it sends data.

A `count` is the number of cycles since the receiver locked on to the relay. A `position` is a time
on the relay's clock, in samples since that lock.
"""

import math

import numpy as np

from gr_pnc.arrays import Array, Samples
from gr_pnc.link.format.headers import RelayHeader, noise_report_end
from gr_pnc.link.format.modes import Mode
from gr_pnc.link.format.schedule import CYCLE_NUMBERS, Schedule
from gr_pnc.node import conditions
from gr_pnc.node.records.bursts import Waveform
from gr_pnc.node.records.receptions import UplinkGrant, UplinkPlan
from gr_pnc.phy.estimation.calibration import Calibration, SentBurst
from gr_pnc.phy.estimation.channel import BASIS_COEFFICIENTS
from gr_pnc.phy.estimation.tracking import DownlinkEstimate, RelayTracker
from gr_pnc.phy.power_control import scale_to_target
from gr_pnc.phy.precoding import ChannelInversion, checked_weights, find_precoder
from gr_pnc.roles import End

_FEEDBACK_TIMEOUT_S = 0.1
"""After so long without feedback, the end node warns and finds its timing advance again.

A longer timeout would keep the calibration through longer fades, and recover later from a jump.
"""

_MIN_FEEDBACK_TIMEOUT_CYCLES = 10
"""With long cycles, this keeps a few lost uplinks from discarding the calibration."""

_MAX_UNANSWERED_FOR_SNR = 1
"""With more unanswered uplinks in a row than this, the SNR at the relay counts as unknown.

A larger limit would let the gain control act on older feedback.
"""


class UplinkPlanner:
    """The part of an end node's receiver that calibrates and plans its uplinks."""

    def __init__(self, schedule: Schedule, end: End) -> None:
        """Build the config's precoder, and start with no calibration."""
        numerology = schedule.numerology
        self._schedule = schedule
        self._end = end
        self._precoder = find_precoder(schedule.config.link.precoder)(numerology)
        self._calibration = Calibration(numerology.used, schedule.one_way_cycles, schedule.cycle)
        self._flat_weights = np.ones(numerology.used, np.complex64)
        self._timeout_cycles = max(
            _MIN_FEEDBACK_TIMEOUT_CYCLES, schedule.cycles_in(_FEEDBACK_TIMEOUT_S)
        )
        self._round_trip = schedule.config.radio.round_trip_filter_delay(end)
        """The round-trip time in samples: the last one measured, or else the expected one."""
        self.relock()

    def relock(self) -> None:
        """Forget all that was counted from the previous lock. The timing advance stays."""
        self._sent: dict[int, SentBurst] = {}
        self._downlinks: dict[int, tuple[DownlinkEstimate, float]] = {}
        """For each uplink's count, the downlink just after it, and that downlink's CFO."""
        self._unanswered = 0
        self._relay_noise_db: float | None = None
        self._calibration.forget_phase()

    @property
    def warning(self) -> str | None:
        """The warning that the relay does not receive this node, or None if feedback arrives."""
        return conditions.NOT_RECEIVED if self._unanswered >= self._timeout_cycles else None

    def take_downlink(self, count: int, measured: DownlinkEstimate, cfo: float) -> None:
        """Keep a downlink measurement until the feedback on the uplink before it arrives.

        The two are close in time, so they met nearly the same channel.

        Args:
            count: The downlink's cycle, counted from the lock.
            measured: The time, phase and frequency response at the downlink's header.
            cfo: The downlink's carrier frequency offset, in radians per sample.
        """
        self._downlinks[count - 1] = measured, cfo

    def take_feedback(self, count: int, header: RelayHeader) -> None:
        """Update the reciprocity calibration from the relay's feedback on an earlier uplink.

        Args:
            count: The cycle of the downlink that brought the feedback, counted from the lock.
            header: That downlink's header.
        """
        age = 1 + self._schedule.pipeline_depth
        measured = count - age
        sent = self._sent.get(measured)
        downlink = self._downlinks.get(measured)
        self._sent = {key: each for key, each in self._sent.items() if key > measured}
        self._downlinks = {key: each for key, each in self._downlinks.items() if key > measured}
        if sent is None:
            return
        feedback = header.feedback.get(self._end)
        if feedback is None:
            self._unanswered += 1
            if self._unanswered >= self._timeout_cycles:
                self._calibration.restart_ranging()
        elif downlink:
            self._unanswered = 0
            if noise_report_end(header.cycle) == self._end:
                self._relay_noise_db = header.noise_db
            coefficient_index = (header.cycle - age) % CYCLE_NUMBERS % BASIS_COEFFICIENTS
            self._calibration.update(sent, *downlink, feedback, coefficient_index)

    def plan(
        self,
        relay: RelayTracker,
        count: int,
        header: RelayHeader,
        *,
        origin: int,
        horizon: int,
        clipping: bool,
    ) -> UplinkPlan | None:
        """Plan the time, carrier, precoding and power of the uplink that answers a downlink.

        Args:
            relay: The tracker of the relay's clock, carrier and channel.
            count: The downlink's cycle, counted from the lock.
            header: The downlink's header, which gives the mode and the gain to arrive with.
            origin: The time, in samples, from which the tracker counts.
            horizon: The time, in samples, before which the node has promised to send nothing.
            clipping: Whether this end node's receiver clips.

        Returns:
            The plan, or None if the burst would start before the horizon.
        """
        schedule = self._schedule
        calibration = self._calibration
        symbol_samples = schedule.numerology.symbol_samples
        mode_number = header.plan.at(schedule.one_way_cycles)
        mode = schedule.mode(mode_number)
        has_payload = calibration.has_timing_advance and (
            calibration.has_round_trip_phase or not mode.codec.uses_pnc
        )
        if calibration.has_timing_advance:
            self._round_trip = calibration.timing_advance
        elif self._end == "robot":
            calibration.set_trial_advance(self._probe_advance())

        first, centre = self._burst_offsets(mode, has_payload)
        uplink_count = count + schedule.pipeline_depth
        position = uplink_count * schedule.cycle + schedule.control_start + centre * symbol_samples
        centre_timing = calibration.timing(relay, position, schedule.config.link.precoding)
        timing = centre_timing.after((first - centre) * symbol_samples)
        if round(timing.start) < horizon - origin:
            return None

        target_gain = header.target_gain * mode.codec.power[self._end] ** 0.5
        precoded = bool(
            schedule.config.link.precoding and target_gain and calibration.has_timing_advance
        )
        weights, headroom, scale = self._precode(
            relay.derotated_response(position), target_gain, precoded
        )
        self._sent[uplink_count] = SentBurst(position, centre_timing, weights)
        cycle = (header.cycle + schedule.pipeline_depth) % CYCLE_NUMBERS
        backoff_db = -20 * math.log10(scale)
        return UplinkPlan(
            UplinkGrant(cycle, mode_number, has_payload, headroom, backoff_db, precoded, clipping),
            Waveform(timing, origin, weights, is_probe=not calibration.has_timing_advance),
            self._snr_at_relay_db(headroom),
            header.clipping,
        )

    def _burst_offsets(self, mode: Mode, has_payload: bool) -> tuple[int, float]:
        """Return where this end node's burst starts, and where the relay measures its channel.

        Both are in OFDM symbols from the start of the uplink's control symbols. A payload comes
        before those, so its start is negative.
        """
        burst = self._schedule.uplink
        own_start = burst.control_rows[self._end].start
        if not self._calibration.has_timing_advance:
            return own_start, own_start + 0.5  # A ranging probe is one OFDM symbol.
        first = -(burst.leading_symbols + mode.payload_symbols) if has_payload else 0
        return first, own_start + burst.symbols_per_end / 2

    def _precode(
        self, downlink_response: Array, target_gain: float, precoded: bool
    ) -> tuple[Samples, float, float]:
        """Compute the weight of each subcarrier, so that the burst arrives with a given gain.

        Args:
            downlink_response: The predicted frequency response of the downlink at the time of the
                uplink, complex, of shape (used subcarriers,).
            target_gain: The amplitude gain at the relay to aim for.
            precoded: Whether to apply the weights. If not, the burst goes flat at full power.

        Returns:
            The weights as shares of full amplitude, complex64, of shape (used subcarriers,). Then
            the power headroom, as the gain at the relay that full power would give. Then the
            burst's rms amplitude as a share of full amplitude, 0 to 1.
        """
        channel = self._calibration.channel(downlink_response)
        if self._schedule.config.link.precoding:
            unscaled = self._precoder_weights(channel)
        else:
            unscaled = self._flat_weights.astype(complex)
        weights, headroom, scale = scale_to_target(unscaled, channel, target_gain)
        return (weights, headroom, scale) if precoded else (self._flat_weights, headroom, 1.0)

    def _precoder_weights(self, channel: Array) -> Array:
        """Return the precoder's weights for a frequency response. Both are complex, (used,).

        A user's precoder gets a copy of the response, and its result is checked.
        """
        if type(self._precoder) is ChannelInversion:
            return self._precoder.weights(channel)
        name = self._schedule.config.link.precoder
        return checked_weights(self._precoder.weights(channel.copy()), len(channel), name)

    def _snr_at_relay_db(self, headroom: float) -> float | None:
        """Return the SNR in dB that full power gives at the relay, or None without fresh feedback.

        It is 20·log10(headroom) minus the noise power that the relay reported, where `headroom`
        is the amplitude gain at full power.
        """
        is_fresh = (
            self._calibration.has_timing_advance and self._unanswered <= _MAX_UNANSWERED_FOR_SNR
        )
        if not is_fresh or self._relay_noise_db is None:
            return None
        return 20 * math.log10(headroom + 1e-9) - self._relay_noise_db

    def _probe_advance(self) -> float:
        """Return the timing advance, in samples, to try for the robot's next ranging probe.

        The probe is lost if it arrives so late that the controller's control symbols cover it. So
        it aims at the middle of the robot's own control symbols. If that brings no feedback, every
        second probe tries the next range of the round-trip times that the guard allows. The
        controller needs no such search, because the guard follows its control symbols.
        """
        schedule = self._schedule
        window = (schedule.uplink.symbols_per_end - 1) * schedule.numerology.symbol_samples
        attempt, is_searching = divmod(self._unanswered - self._timeout_cycles, 2)
        if attempt < 0 or not is_searching:
            return max(0.0, self._round_trip - window / 2)
        ranges = 1 + max(0, math.ceil((schedule.slack_samples - window) / (window / 2)))
        return attempt % ranges * window / 2
