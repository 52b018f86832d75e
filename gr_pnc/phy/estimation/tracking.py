"""An end node's tracking of the relay's sample clock, its carrier, and the downlink channel.

Two clocks appear here. A *position* is a time in the relay's samples, counted from the start of the
burst on which the end node locked. A *time* is in the end node's own samples. Three quantities are
predicted as functions of the position, each by a bank of alpha-beta filters:

- the clock offset, time − position, whose rate is the sampling frequency offset (SFO);
- the carrier's phase, whose rate is the carrier frequency offset (CFO);
- the derotated frequency response, which is the channel without its phase and delay.
"""

import math
from collections import deque
from typing import NamedTuple

from gr_pnc.arrays import Array
from gr_pnc.phy.estimation.channel import Response
from gr_pnc.phy.estimation.prediction import (
    DRIFT_GAINS,
    RANDOM_WALK_GAINS,
    STATIC_OR_MOVING_GAINS,
    Predictor,
)
from gr_pnc.phy.ofdm import Timing

_ALIAS_MEASUREMENTS = 3
"""The number of bursts that must agree that the tracked CFO is an alias.

More make a false restart of the filters rarer. Fewer recover sooner.
"""
_MAX_ALIAS_SPREAD = math.pi / 2
"""Those bursts agree if their CFO errors differ by no more than this, in radians per cycle.

A larger spread accepts noisier measurements. A smaller one makes a false restart rarer.
"""
_MIN_BURST_FRACTION = 1 / 8
"""The shortest burst, as a fraction of a cycle, whose phase drift is used to look for an alias.

The drift of a shorter burst is mostly noise. A higher limit leaves more modes without this check.
"""


class DownlinkEstimate(NamedTuple):
    """The downlink as an end node measured it at one instant."""

    position: float
    """The instant, in the relay's samples."""
    time: float
    """The arrival of that instant, in the end node's own samples."""
    phase: float
    """The unwrapped phase of the received carrier, in radians."""
    derotated: Array
    """The frequency response without its phase and delay: complex128, (used subcarriers,)."""


class _Predictors(NamedTuple):
    """The filter banks of a `RelayTracker`. Their time axis is in the relay's samples."""

    clock_offset: Predictor
    """For the end node's time minus the relay's, in samples."""
    phase: Predictor
    """For the unwrapped phase of the received carrier, in radians."""
    response: Predictor
    """For the frequency response without its phase and delay, of shape (used subcarriers,)."""


def _measurement(
    position: int, timing: Timing, offset: float, response: Response
) -> DownlinkEstimate:
    """Convert a channel estimate within a downlink burst into an absolute time and carrier phase.

    The estimate's delay and phase are relative to the timing that the demodulator assumed, so that
    timing is added back.

    Args:
        position: The start of the burst, in the relay's samples.
        timing: What the demodulator assumed, on the end node's clock: `start` (in samples), `sfo`
            (one sample of the relay lasts 1 + sfo samples of the end node), `cfo` (the carrier
            offset, in radians per sample) and `phase` (the carrier's at `start`, in radians).
        offset: The instant that the estimate holds for, in the relay's samples from the start.
        response: The channel estimate: the frequency response without phase and delay, of shape
            (subcarriers,); the phase, in radians; and the delay, in samples.

    Returns:
        These fields, with elapsed = offset · (1 + sfo) + response.delay:

        - `position`: position + offset, in the relay's samples.
        - `time`: start + elapsed, the arrival of that instant in the end node's samples.
        - `phase`: timing.phase + cfo · elapsed + response.phase, in radians, not wrapped.
        - `derotated`: the frequency response of `response`, unchanged.
    """
    elapsed = offset * (1 + timing.sfo) + response.delay
    phase = timing.phase + timing.cfo * elapsed + response.phase
    return DownlinkEstimate(position + offset, timing.start + elapsed, phase, response.derotated)


class RelayTracker:
    """A predictor of when, on what carrier and through what channel the relay's bursts arrive."""

    def __init__(self, detected: Timing, carrier_ratio: float, lag: int = 1) -> None:
        """Start tracking the relay from the burst that the packet detector found.

        An end node uses the tracker to predict the downlink's timing, carrier and channel.

        Args:
            detected: That burst's start, in the end node's samples, and its carrier's offset
                (radians per sample) and phase (radians). Its sample clock offset is replaced by the
                one that the carrier offset implies. The relay's samples are counted from that
                start.
            carrier_ratio: The carrier frequency divided by the sample rate.
            lag: How many downlink bursts ahead of the latest measurement the predictions are used.
                The tracking filters are tuned for that distance.
        """
        self._carrier_ratio = carrier_ratio
        self._lag = lag
        self._initial_timing = detected._replace(sfo=self._sfo_from_cfo(detected.cfo))
        self._predictors: _Predictors | None = None
        self._cfo_errors = deque[float](maxlen=_ALIAS_MEASUREMENTS)
        """The error of the tracked CFO that each recent burst showed, in radians per cycle."""
        self._last_position = 0

    def _sfo_from_cfo(self, cfo: float) -> float:
        """Return the relative sampling frequency offset that a carrier frequency offset implies.

        One crystal drives both the carrier and the sample clock. If ours is fast, the received
        carrier appears low and a burst appears long. `cfo` is in radians per sample, and
        `self._carrier_ratio` is the carrier frequency divided by the sample rate. The result has no
        unit: one sample of the relay lasts 1 + result samples of this node.
        """
        return -cfo / (math.tau * self._carrier_ratio)

    def timing(self, position: float) -> Timing:
        """Predict when, and on what carrier, one of the relay's samples arrives at this end node.

        Alpha-beta filters predict the clock offset (this node's time minus the relay's) and the
        carrier's phase. Before the first measurement, the packet detector's timing is extrapolated
        instead.

        Args:
            position: That sample's number on the relay's clock, counted from the first burst.

        Returns:
            Its arrival, on the end node's clock:

            - `start`: position + the predicted clock offset, in samples.
            - `sfo`: the sample clock offset. One sample of the relay lasts 1 + sfo samples of the
              end node.
            - `cfo`: the carrier frequency offset, in radians per sample.
            - `phase`: the carrier's phase at `start`, in radians.
        """
        if self._predictors is None:
            return self._initial_timing.after(position)
        clock_offset, phase, _ = self._predictors
        return Timing(
            position + clock_offset.predict_scalar(position),
            clock_offset.rate,
            phase.rate / (1 + clock_offset.rate),
            phase.predict_scalar(position),
        )

    @property
    def has_measurement(self) -> bool:
        """Whether a downlink burst has been measured, so that its channel can be predicted."""
        return self._predictors is not None

    def derotated_response(self, position: float) -> Array:
        """Predict the downlink's frequency response, without its common phase and delay.

        At least one burst must have been measured.

        Args:
            position: The instant to predict for, in samples of the relay's clock since the start of
                the first detected burst.

        Returns:
            The linear gain of each subcarrier, complex128, of shape (used subcarriers,).
        """
        assert self._predictors is not None
        return self._predictors.response.predict(position)

    def update(
        self,
        position: int,
        timing: Timing,
        head: tuple[float, Response],
        tail: tuple[float, Response],
    ) -> DownlinkEstimate:
        """Update the tracked clock, carrier and channel with the estimates from one downlink burst.

        The filters take only `tail`, the newer estimate. The burst's carrier frequency offset is
        the change of the carrier's phase from `head` to `tail`, divided by the samples between
        them. The filters start from `tail` and this offset on the first call. They also restart so
        if `_is_aliased` finds their frequency wrong by whole rotations from burst to burst.

        Args:
            position: The start of the burst, in the relay's samples.
            timing: What the demodulator assumed, on the end node's clock: `start` (in samples),
                `sfo` (one sample of the relay lasts 1 + sfo samples of the end node), `cfo` (the
                carrier offset, in radians per sample) and `phase` (the carrier's at `start`, in
                radians).
            head: An instant near the burst's start, in samples from that start, and the channel
                estimate for it: the frequency response without phase and delay, of shape
                (subcarriers,); the phase, in radians; and the delay, in samples. Phase and delay
                are relative to `timing`.
            tail: The same near the burst's end. Its phase must be unwrapped from that of `head`.

        Returns:
            The measurement at `head`:

            - `position`: its instant, in the relay's samples.
            - `time`: the arrival of that instant, in the end node's samples.
            - `phase`: the unwrapped carrier phase then, in radians.
            - `derotated`: the frequency response without phase and delay, (subcarriers,).
        """
        first = _measurement(position, timing, *head)
        last = _measurement(position, timing, *tail)
        span = last.position - first.position
        cfo = (last.phase - first.phase) / span
        if self._is_aliased(position, span, cfo - timing.cfo) or self._predictors is None:
            self._predictors = self._new_predictors(last, cfo)
        else:
            clock_offset, phase, response = self._predictors
            clock_offset.update(last.position, last.time - last.position)
            phase.update(last.position, last.phase)
            response.update(last.position, last.derotated)
        return first

    def _new_predictors(self, measured: DownlinkEstimate, cfo: float) -> _Predictors:
        """Start the filters for the clock offset, the carrier's phase and the frequency response.

        It returns three banks of alpha-beta filters, whose time axis is in the relay's samples.
        They track the end node's time minus the relay's (samples), the phase (radians), and the
        response. `self._lag` is the number of bursts by which they look ahead.

        Args:
            measured: Their initial values: one instant as `position` (the relay's samples) and as
                `time` (the end node's samples), the carrier's `phase`, and `derotated`, the
                frequency response without phase and delay, of shape (subcarriers,).
            cfo: The carrier frequency offset, in radians per sample, which gives the initial rates
                of the first two.
        """
        position = measured.position
        lag = self._lag
        # A longer look-ahead spans more updates, so each update moves the rate less.
        clock_gains = [(alpha, beta / lag) for alpha, beta in DRIFT_GAINS]
        phase_gains = [(alpha, beta / lag) for alpha, beta in RANDOM_WALK_GAINS]
        sfo = self._sfo_from_cfo(cfo)
        return _Predictors(
            Predictor(clock_gains, position, measured.time - position, sfo, lag),
            Predictor(phase_gains, position, measured.phase, cfo, lag),
            Predictor(STATIC_OR_MOVING_GAINS, position, measured.derotated, lag=lag),
        )

    def _is_aliased(self, position: int, span: float, cfo_error: float) -> bool:
        """Record one burst's carrier frequency offset (CFO) error, and test for an aliased CFO.

        Let T be the samples since the previous call's `position` (one cycle). The recorded error is
        cfo_error · T, in radians per cycle. If span < T / 8, nothing is recorded and the result is
        False. The tracker samples the phase once in T, so its CFO can be wrong by a multiple of 2π
        per cycle (an alias). The phase drift within a burst has no such ambiguity, but is noisy.

        Args:
            position: The start of this burst, in the relay's samples.
            span: The time over which the drift was measured, in samples.
            cfo_error: The CFO from that drift minus the tracked CFO, in radians per sample.

        Returns:
            Whether the last three errors agree within π/2 radians per cycle, and the newest exceeds
            π radians per cycle in magnitude. If so, the recorded errors are cleared.
        """
        cycle = position - self._last_position  # Samples since the last measured burst.
        self._last_position = position
        if span < _MIN_BURST_FRACTION * cycle:
            return False
        errors = self._cfo_errors
        errors.append(cfo_error * cycle)
        if len(errors) < _ALIAS_MEASUREMENTS or max(errors) - min(errors) > _MAX_ALIAS_SPREAD:
            return False
        aliased = abs(errors[-1]) > math.pi
        if aliased:
            errors.clear()
        return aliased
