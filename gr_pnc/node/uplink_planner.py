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
        """Make the planner of the time, carrier and power of end node `end`'s uplink bursts.

        `schedule` gives the config, and the timing and format of the bursts. The config names the
        precoder, which weights each subcarrier to compensate the channel (by default, by inverting
        it). The calibration, which derives the uplink channel from the downlink's, starts empty.
        """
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
        """Reset the planner after the receiver has synchronised to the relay anew.

        This forgets the stored uplinks and downlinks, the count of uplinks without feedback, the
        relay's noise power and the calibrated phase. The timing advance and the gain stay.
        """
        self._sent: dict[int, SentBurst] = {}
        self._downlinks: dict[int, tuple[DownlinkEstimate, float]] = {}
        """For each uplink's count, the downlink just after it, and that downlink's CFO."""
        self._unanswered = 0
        self._relay_noise_db: float | None = None
        self._calibration.forget_phase()

    @property
    def warning(self) -> str | None:
        """A warning text if too many uplinks in a row got no feedback from the relay, else None."""
        return conditions.NOT_RECEIVED if self._unanswered >= self._timeout_cycles else None

    def take_downlink(self, count: int, measured: DownlinkEstimate, cfo: float) -> None:
        """Store a downlink's channel estimate, for the reciprocity calibration.

        It is paired with the uplink of the previous cycle (one downlink and one uplink), which met
        nearly the same channel. It is used when the relay's feedback on that uplink arrives.

        Args:
            count: The number of cycles from the synchronisation with the relay to this downlink.
            measured: The estimate at the downlink's header: its arrival time in samples, its
                carrier phase in radians, and the frequency response, complex, of shape (used
                subcarriers,).
            cfo: The downlink's carrier frequency offset, in radians per sample.
        """
        self._downlinks[count - 1] = measured, cfo

    def take_feedback(self, count: int, header: RelayHeader) -> None:
        """Update the reciprocity calibration from the relay's feedback on an earlier uplink.

        The calibration derives the uplink channel from the downlink's. The stored data of the
        reported uplink and of older ones is dropped. Nothing more happens if this end node did not
        send that uplink. If it did, but the header has no feedback for it, a miss is counted; too
        many in a row restart the search for the timing advance. Feedback is ignored if the downlink
        just after that uplink was not measured.

        Args:
            count: The number of cycles (one downlink and one uplink each) from the synchronisation
                with the relay to the downlink that brought the feedback.
            header: That downlink's header. Its feedback is the uplink's linear gain, phase in
                radians, delay in samples, and one coefficient of a Legendre polynomial fit to its
                frequency response. Every second header also gives the relay's noise power for this
                end node, in dB against full scale, which is stored.
        """
        # The feedback is on the uplink that was sent `age` cycles earlier, at count `measured`.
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
            # The uplink's cycle number selects which coefficient the relay has reported.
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
        """Plan the time, carrier, precoding and power of the uplink that follows from a downlink.

        The uplink is `pipeline_depth` cycles (one downlink and one uplink each) after that
        downlink. Precoding weights each subcarrier, to compensate the channel. The uplink is only a
        ranging probe (one OFDM symbol) until the timing advance is known. If both end nodes send at
        once, it carries no data until the phase is calibrated too. The plan is stored until the
        relay's feedback on it arrives.

        Args:
            relay: The tracker that predicts the relay's clock, carrier and channel.
            count: The number of cycles from the synchronisation with the relay to the downlink.
            header: The downlink's header. It gives the uplink's mode (relaying scheme and rates),
                and the linear amplitude with which a symbol of magnitude 1, before power
                normalisation, should arrive at the relay.
            origin: The time on the node's clock, in samples, from which the tracker counts.
            horizon: The time, in samples, before which the node has promised to send nothing.
            clipping: Whether this end node's receiver clips.

        Returns:
            None if the burst would start before `horizon`. Otherwise:

            - `grant`: the uplink's `cycle` number, its `mode` (the number of its scheme and rates),
              `has_payload`, its `backoff_db` below full power, and `headroom`, the linear amplitude
              gain at the relay that full power gives.
            - `waveform`: `timing` has the start in samples from `origin`, the CFO in radians per
              sample and the phase in radians. The precoding `weights` are complex64, of shape (used
              subcarriers,).
            - `far_snr_db`: the SNR that full power gives at the relay, or None if it is unknown.
            - `far_clipping`: whether the relay's receiver clips.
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
        # The instant at which the relay measures the burst, in its samples since synchronisation.
        position = uplink_count * schedule.cycle + schedule.control_start + centre * symbol_samples
        centre_timing = calibration.timing(relay, position, schedule.config.link.precoding)
        timing = centre_timing.after((first - centre) * symbol_samples)
        if round(timing.start) < horizon - origin:
            return None

        # Convert the gain of one lattice step to the gain of a symbol of unit power.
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

        An uplink has training symbols, a payload, and then each end node's control symbols (header
        and training). The relay measures at the middle of this end node's control symbols. Until
        the timing advance is known, the burst is only a ranging probe in the first of them.

        Args:
            mode: The uplink's scheme and rates, which set the payload's length in OFDM symbols.
            has_payload: Whether the burst carries data.

        Returns:
            Both positions in OFDM symbols from the uplink's first control symbol. The start is
            negative if there is a payload.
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

        Let H be the uplink's frequency response, from the downlink's by reciprocity and
        calibration. Let w be the precoder's weights for H (all 1 if `link.precoding` is off),
        scaled to an rms of 1, which is full power. Then headroom = |mean(w · H)|, and scale =
        target_gain / headroom. The scale is 1 if the target is 0 or exceeds the headroom.

        Args:
            downlink_response: The predicted frequency response of the downlink at the time of the
                uplink, complex, of shape (used subcarriers,).
            target_gain: The linear amplitude gain at the relay to aim for.
            precoded: If False, the returned weights and scale are all 1, which is full power.

        Returns:
            - The weights scale · w, complex64, of shape (used subcarriers,).
            - The headroom: the linear amplitude gain at the relay that full power would give.
            - The scale: the burst's rms amplitude as a share of full amplitude, 0 to 1.
        """
        channel = self._calibration.channel(downlink_response)
        if self._schedule.config.link.precoding:
            unscaled = self._precoder_weights(channel)
        else:
            unscaled = self._flat_weights.astype(complex)
        weights, headroom, scale = scale_to_target(unscaled, channel, target_gain)
        return (weights, headroom, scale) if precoded else (self._flat_weights, headroom, 1.0)

    def _precoder_weights(self, channel: Array) -> Array:
        """Return the precoder's weights for the uplink's frequency response `channel`.

        The precoder multiplies each subcarrier by a weight, to compensate the channel; by default
        it inverts the channel. The weights and `channel` are complex, of shape (used subcarriers,).
        The weights may have any scale. A user's own precoder gets a copy of the response, and its
        result is checked.
        """
        if type(self._precoder) is ChannelInversion:
            return self._precoder.weights(channel)
        name = self._schedule.config.link.precoder
        return checked_weights(self._precoder.weights(channel.copy()), len(channel), name)

    def _snr_at_relay_db(self, headroom: float) -> float | None:
        """Return the SNR in dB that this end node's full power gives at the relay, or None.

        It is 20·log10(headroom) minus the noise power in dB that the relay reported. `headroom` is
        the linear amplitude gain at the relay at full power. The result is None if the timing
        advance or the noise is not known, or if two or more uplinks in a row got no feedback.
        """
        is_fresh = (
            self._calibration.has_timing_advance and self._unanswered <= _MAX_UNANSWERED_FOR_SNR
        )
        if not is_fresh or self._relay_noise_db is None:
            return None
        return 20 * math.log10(headroom + 1e-9) - self._relay_noise_db  # 1e-9 avoids log(0).

    def _probe_advance(self) -> float:
        """Return the timing advance, in samples, to try for the robot's next ranging probe.

        The probe is one OFDM symbol, with which the relay measures the round-trip delay. It may
        arrive up to W samples late (`window`) before the controller's symbols cover it. So the
        advance is normally max(0, expected round-trip time − W / 2). After a timeout without
        feedback, every second probe searches instead, with the advances 0, W / 2, W, ... in turn.
        That list repeats once it has covered round-trip times up to `slack_samples`.
        """
        schedule = self._schedule
        # The tolerated delay, in samples: a probe this late still ends in the robot's symbols.
        window = (schedule.uplink.symbols_per_end - 1) * schedule.numerology.symbol_samples
        # `_unanswered` counts the uplinks in a row that got no feedback.
        attempt, is_searching = divmod(self._unanswered - self._timeout_cycles, 2)
        if attempt < 0 or not is_searching:
            return max(0.0, self._round_trip - window / 2)
        # The number of steps that cover the longest round-trip time, `slack_samples`.
        ranges = 1 + max(0, math.ceil((schedule.slack_samples - window) / (window / 2)))
        return attempt % ranges * window / 2
