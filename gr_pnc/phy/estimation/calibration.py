"""Reciprocity calibration and timing advance: the uplink, predicted from the downlink.

The propagation channel is reciprocal, but the radios' front ends are not, and an oscillator's phase
enters the two directions with opposite signs. So

    uplink frequency response = downlink frequency response × gain × front-end response,
    uplink phase = round-trip phase − downlink phase,
    time to send = downlink arrival time − timing advance.

The unknowns in these equations contain no phase noise and no clock drift. They change slowly enough
for the relay's feedback to follow them, although it is some cycles old when it arrives. The
front-end response is modelled as exp(Σ c_i · b_i[k]), with Legendre basis functions b_i.
"""

import cmath
import math
from collections import deque
from typing import NamedTuple

import numpy as np

from gr_pnc.arrays import Array, Samples
from gr_pnc.kernels.decorators import kernel
from gr_pnc.phy.estimation.channel import (
    BASIS_COEFFICIENTS,
    gain_and_coefficient,
    legendre_basis,
    split_response,
    wrap,
)
from gr_pnc.phy.estimation.feedback import Feedback
from gr_pnc.phy.estimation.prediction import STATIC_OR_MOVING_GAINS, Predictor
from gr_pnc.phy.estimation.robust_average import RobustAverage
from gr_pnc.phy.estimation.tracking import DownlinkEstimate, RelayTracker
from gr_pnc.phy.ofdm import Timing

_LOG_GAIN_THRESHOLD = 0.3
"""A gain further than this from its average, in nepers (2.6 dB), is an outlier or a step."""
_TIMING_THRESHOLD = 2
"""The same for the timing advance, in samples.

With larger thresholds, more outliers enter the averages. With smaller ones, noise restarts them.
"""
_COEFFICIENT_STEP = 0.3
"""The fraction of a basis coefficient's error that one update corrects.

A larger step follows the front ends faster. A smaller one averages more noise and quantisation.
"""
_CFO_MEASUREMENTS = 3
"""The number of the relay's CFO measurements that must agree before the phase tracker restarts.

More make a false restart rarer. Fewer recover sooner.
"""
_CFO_TOLERANCE = math.pi / 2
"""Two rates of the round-trip phase agree if they differ by less than this, in radians per cycle.

A larger tolerance accepts noisier measurements, but leaves larger errors of the tracker in place.
"""


class SentBurst(NamedTuple):
    """How an uplink burst was sent. It is kept until the relay's feedback on it arrives."""

    position: float
    """The instant at which the relay measures the burst, in the relay's samples."""
    timing: Timing
    """The time at which that instant was sent, in the end node's samples, and the carrier then."""
    weights: Samples
    """The precoding weights, with the power back-off: complex64, of shape (used subcarriers,)."""


class Calibration:
    """One end node's estimates of the timing advance, round-trip phase and front-end response."""

    def __init__(self, used: int, lag: int, cycle: int) -> None:
        """Start a reciprocity calibration with a flat front-end response and no measurements.

        An end node uses it to predict its uplink from the downlink. From the relay's feedback it
        learns the timing advance, the gain ratio of the two directions, the round-trip phase
        (uplink plus downlink), and the front-end response (the ratio of the two frequency
        responses, which the radio hardware causes).

        Args:
            used: The number of used subcarriers.
            lag: The number of cycles from a burst to the first burst that its feedback can change.
            cycle: The length of a cycle (exchange period), in samples.
        """
        self._basis = legendre_basis(used)
        self._lag = lag
        self._cycle = cycle
        self._phase_rates = deque[float](maxlen=_CFO_MEASUREMENTS)
        """The latest measurements of the round-trip phase's rate, in radians per cycle."""
        # The front-end response is exp(Σ coefficient · Legendre polynomial) over the band.
        self._coefficients = np.zeros(BASIS_COEFFICIENTS, complex)
        self._coefficient_updates = [0] * BASIS_COEFFICIENTS
        self._front_end: Array = np.ones(used, complex)
        self._log_gain = RobustAverage(_LOG_GAIN_THRESHOLD)
        self._timing_advance = RobustAverage(_TIMING_THRESHOLD)
        self._round_trip_phase: Predictor | None = None

    @property
    def has_timing_advance(self) -> bool:
        """Whether ranging is complete: the relay's feedback has given the timing advance.

        The timing advance is how early an end node sends, to make up for the round-trip delay.
        """
        return self._timing_advance.count > 0

    @property
    def has_round_trip_phase(self) -> bool:
        """Whether the round-trip phase has been measured, so that the uplink can be pre-rotated.

        The round-trip phase is the sum of the uplink's and the downlink's carrier phases. With it,
        an end node can send so that its uplink reaches the relay with phase 0.
        """
        return self._round_trip_phase is not None

    @property
    def timing_advance(self) -> float:
        """The timing advance, in samples: how early to send, relative to the received downlink."""
        return self._timing_advance.value

    def set_trial_advance(self, samples: float) -> None:
        """Set a trial timing advance, in samples, to use until the relay has measured the delay.

        The timing advance is how early to send, relative to the received downlink. The trial value
        does not count as a measurement, so the first measurement replaces it.
        """
        self._timing_advance.value = samples

    def forget_phase(self) -> None:
        """Discard the tracked round-trip phase (uplink plus downlink) and its measured rates.

        Call this when the end node synchronises to the relay anew, because the downlink's phase
        then has a new reference. The timing advance, the gain and the front-end response remain
        valid.
        """
        self._round_trip_phase = None
        self._phase_rates.clear()

    def restart_ranging(self) -> None:
        """Discard the timing advance, the gain and the round-trip phase, to restart ranging.

        Ranging is the relay's measurement of this end node's delay, which gives the timing advance.
        The gain is the uplink's over the downlink's. The round-trip phase is the sum of the
        uplink's and the downlink's carrier phases. The calibrated frequency response of the radio
        hardware is kept.
        """
        self._log_gain = RobustAverage(_LOG_GAIN_THRESHOLD)
        self._timing_advance = RobustAverage(_TIMING_THRESHOLD)
        self.forget_phase()

    def timing(self, relay: RelayTracker, position: float, with_phase: bool) -> Timing:
        """Return when, and on what carrier, to send a sample so that it reaches the relay on time.

        The end node sends when the relay's sample number (position − timing advance) arrives on the
        downlink. The round-trip phase is the sum of the uplink's and the downlink's carrier phases.

        Args:
            relay: The tracker that predicts the arrival time and the carrier of each relay sample.
            position: The wanted arrival time, in the relay's samples.
            with_phase: Whether to subtract the predicted round-trip phase and its rate, if known,
                so that the sample arrives with phase 0. Otherwise the downlink's carrier is used as
                it is.

        Returns:
            The timing to send with, on the end node's clock:

            - `start`: the time to send, in samples.
            - `sfo`: the sample clock offset. One sample of the relay lasts 1 + sfo samples of the
              end node.
            - `cfo`: the carrier frequency offset, in radians per sample.
            - `phase`: the carrier's phase at `start`, in radians.
        """
        downlink = relay.timing(position - self._timing_advance.value)
        round_trip = self._round_trip_phase
        if not with_phase or round_trip is None:
            return downlink
        phase = downlink.phase - round_trip.predict_scalar(position)
        return Timing(downlink.start, downlink.sfo, downlink.cfo - round_trip.rate, phase)

    def channel(self, downlink: Array) -> Array:
        """Predict the uplink's frequency response by reciprocity: downlink · front end · gain.

        The front end (one factor for each subcarrier) and the gain (one linear amplitude factor)
        are the calibrated ratio of uplink to downlink, which the radio hardware causes. `downlink`
        and the result are frequency responses without their common phase and delay, complex128, of
        shape (used subcarriers,).
        """
        return _uplink_response(downlink, self._front_end, math.exp(self._log_gain.value))

    def update(
        self,
        sent: SentBurst,
        downlink: DownlinkEstimate,
        cfo: float,
        feedback: Feedback,
        index: int,
    ) -> None:
        """Update the reciprocity calibration from the relay's feedback on one uplink burst.

        The expected feedback is that of the channel
        sent.weights · `self.channel(downlink.derotated)`. Let Δ be the reported value minus the
        expected one. Let t and φ be the downlink's time and phase, extrapolated back to the burst.
        Each tracked quantity gets one new measurement:

        - The gain of uplink over downlink: its present value · reported gain / expected gain.
        - The timing advance (how early to send, in samples): Δdelay + t − sent.timing.start.
        - The round-trip phase (uplink plus downlink): Δphase + φ − sent.timing.phase.
        - Its rate, if there is a CFO report: feedback.cfo + (cfo − sent.timing.cfo) · self._cycle.
        - Coefficient `index` of the radios' frequency response: its present value + Δcoefficient.

        Args:
            sent: The burst's `position` (the instant that the relay measures, in the relay's
                samples), its `timing` (when that instant was sent, in the end node's samples, and
                the carrier then), and its precoding `weights`, of shape (subcarriers,).
            downlink: The downlink just after that burst: an instant as `position` (the relay's
                samples) and as `time` (the end node's samples), its `phase` in radians, and
                `derotated`, its frequency response without phase and delay, (subcarriers,).
            cfo: That downlink's carrier frequency offset, in radians per sample.
            feedback: The relay's measurement of that uplink burst: the linear `gain`, the `phase`
                in radians, the `delay` in samples (positive if late), and one `coefficient` of a
                Legendre polynomial fit to the frequency response. With index 0 it may also hold
                `cfo`, the burst's carrier frequency offset in radians per cycle (exchange period,
                of `self._cycle` samples).
            index: The number of that coefficient, from 0 to 5, for the degrees 1 to 6.
        """
        gain, phase, delay, coefficient = _expected_feedback(
            sent.weights, self.channel(downlink.derotated), self._basis, index
        )
        self._log_gain.update(self._log_gain.value + math.log(feedback.gain / gain))

        # Extrapolate the downlink's time and phase back to the uplink burst.
        downlink_time = downlink.time - (downlink.position - sent.position) * (1 + sent.timing.sfo)
        downlink_phase = downlink.phase - cfo * (downlink.time - sent.timing.start)
        self._timing_advance.update(feedback.delay - delay + downlink_time - sent.timing.start)

        if index == 0 and feedback.cfo is not None:
            self._phase_rates.append(feedback.cfo + (cfo - sent.timing.cfo) * self._cycle)
        round_trip_phase = feedback.phase - phase - sent.timing.phase + downlink_phase
        self._update_round_trip_phase(sent.position, round_trip_phase)
        self._update_front_end(index, feedback.coefficient - coefficient)

    def _update_round_trip_phase(self, position: float, phase: float) -> None:
        """Feed one measurement of the round-trip phase (uplink plus downlink) to its tracker.

        The tracker is a bank of alpha-beta filters for the phase and its rate. The first
        measurement starts it, with a rate of 0. If the relay's frequency measurements show that its
        rate is wrong, it restarts from this phase and their rate.

        Args:
            position: The time of the measurement, in the relay's samples.
            phase: The measured phase, in radians. It is unwrapped around the predicted phase.
        """
        rate = self._corrected_phase_rate()
        tracker = self._round_trip_phase
        if tracker is None or rate is not None:
            self._round_trip_phase = Predictor(
                STATIC_OR_MOVING_GAINS, position, phase, rate or 0.0, self._lag
            )
        else:
            predicted = tracker.predict_scalar(position)
            tracker.update(position, predicted + wrap(phase - predicted))

    def _corrected_phase_rate(self) -> float | None:
        """Check the round-trip phase's tracked rate against the relay's frequency measurements.

        The round-trip phase is the sum of the uplink's and the downlink's carrier phases. On a
        line-of-sight path it rotates at twice the Doppler shift. The tracker samples it once per
        cycle (exchange period), so its rate may be an alias. The frequency offset that the relay
        measures within a burst is unambiguous. `self._phase_rates` holds the last three rates from
        those measurements, in radians per cycle, and `self._cycle` is the cycle length in samples.

        Returns:
            The mean measured rate, in radians per sample, if the three measurements agree with each
            other (within π/2 per cycle) and not with the tracker. They are then discarded.
            Otherwise None.
        """
        rates = self._phase_rates
        tracker = self._round_trip_phase
        if tracker is None or len(rates) < _CFO_MEASUREMENTS:
            return None
        if max(rates) - min(rates) > _CFO_TOLERANCE:
            return None
        mean = sum(rates) / len(rates)
        if abs(mean - tracker.rate * self._cycle) < _CFO_TOLERANCE:
            return None
        rates.clear()
        return mean / self._cycle

    def _update_front_end(self, index: int, error: complex) -> None:
        """Correct one basis coefficient of the front ends' frequency response by part of its error.

        That response is the ratio of uplink to downlink that the radio hardware causes. It is
        modelled as exp(Σ_i c_i · b_i[k]) over the subcarriers k, with Legendre polynomials b_i. The
        nth update of c_index adds max(0.3, 1/n) · error, and limits its magnitude to 1. Then
        `self._front_end`, of shape (subcarriers,), is recomputed.

        Args:
            index: The coefficient to update, from 0 to 5. It belongs to the polynomial of degree
                index + 1.
            error: The coefficient that the relay measured, minus the one that the calibration
                predicted; it has no unit. For index 0, only its real part is used.
        """
        if index == 0:
            error = error.real  # A phase slope is a delay, which the timing advance corrects.
        self._coefficient_updates[index] += 1
        step = max(_COEFFICIENT_STEP, 1 / self._coefficient_updates[index]) * complex(error)
        _step_coefficient(self._coefficients, index, step, self._basis, self._front_end)


@kernel
def _uplink_response(downlink: Array, front_end: Array, gain: float) -> Array:
    """Return the uplink's frequency response, downlink · front_end · gain, on each subcarrier.

    `front_end` and `gain` are the calibrated ratio of uplink to downlink, which the radio hardware
    causes. The arrays and the result are complex128, of shape (subcarriers,), and `gain` is a
    linear amplitude.
    """
    uplink = np.empty_like(front_end)
    for k in range(len(front_end)):
        uplink[k] = downlink[k] * front_end[k] * gain
    return uplink


@kernel
def _expected_feedback(
    weights: Samples, channel: Array, basis: Array, index: int
) -> tuple[float, float, float, complex]:
    """Return what the relay should measure on a precoded burst that passes through a channel.

    A plain NumPy version is `phy.reference.calibration.expected_feedback`.

    Args:
        weights: The precoding weights, complex64, of shape (subcarriers,).
        channel: The frequency response, complex128, of the same shape. It is overwritten with
            weights · channel.
        basis: Orthogonal functions of frequency, each of mean power 1, of shape
            (functions, subcarriers).
        index: The row of `basis` whose coefficient is wanted.

    Returns:
        Four values, where D is weights · channel without its strongest path's phase and delay:

        - `gain`: Re mean(D), a linear amplitude.
        - `phase`: that path's phase, in radians.
        - `delay`: that path's delay, in samples.
        - `coefficient`: mean(conj(basis[index]) · D) / gain.
    """
    for k in range(len(channel)):
        channel[k] *= weights[k]
    derotated, phase, delay = split_response(channel)
    gain, coefficient = gain_and_coefficient(derotated, basis, index)
    return gain, phase, delay, coefficient


@kernel
def _step_coefficient(
    coefficients: Array, index: int, step: complex, basis: Array, front_end: Array
) -> None:
    """Add a step to one basis coefficient, and recompute the front ends' frequency response.

    That response is the ratio of uplink to downlink that the radio hardware causes. Its logarithm
    is a weighted sum of basis functions of frequency, and the coefficients are the weights. A plain
    NumPy version is `phy.reference.calibration.step_coefficient`.

    Args:
        coefficients: The coefficients, complex128, of shape (functions,). They are updated in
            place, and the changed one is limited to a magnitude of 1.
        index: The coefficient to change.
        step: The amount to add to it.
        basis: The basis functions, complex128, of shape (functions, subcarriers).
        front_end: The output, complex128, of shape (subcarriers,). It receives
            exp(Σ_i coefficients[i] · basis[i, k]).
    """
    value = coefficients[index] + step
    coefficients[index] = value * (1 / max(1.0, abs(value)))
    for k in range(len(front_end)):
        exponent = 0j
        for function in range(len(coefficients)):
            exponent += coefficients[function] * basis[function, k]
        front_end[k] = cmath.exp(exponent)
