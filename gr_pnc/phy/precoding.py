"""An end's precoder: the uplink predicted from the downlink, and calibrated by the relay.

The air is reciprocal, but the front ends are not, and an oscillator's phase enters the two
directions with opposite signs. So

    uplink shape = downlink shape × chain response,
    uplink phase = round-trip phase − downlink phase,
    uplink time  = downlink time − round-trip time,

where the three unknowns hold no phase noise and no clock drift. They move slowly enough for
the relay's feedback, which is some cycles old when it comes, to follow them.
"""

import math
from typing import NamedTuple

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.phy import channel_estimation
from gr_pnc.phy.channel_estimation import SHAPE_TERMS, TINY, shape_basis, wrap
from gr_pnc.phy.ofdm import Timing
from gr_pnc.phy.prediction import STILL_OR_MOVING, Predictor
from gr_pnc.phy.tracking import RelayTracker, Sighting

_DEEPEST_FADE = 0.3
"""A subcarrier below this share of the rms gain is not lifted all the way."""
_FEEDBACKS_TO_TRUST = 4
_STEP = 0.25
_TERM_STEP = 0.3


class Feedback(NamedTuple):
    """The relay's measurement of one uplink burst."""

    gain: float
    phase: float
    delay: float
    term: complex
    """One term of the shape. They take turns, by cycle number."""


class Plan(NamedTuple):
    """How to send a burst. `timing` holds at `position`, the centre of the end's control rows."""

    position: float
    timing: Timing
    weights: Array
    """For a cell of unit power, on each subcarrier, as a share of full amplitude."""
    reach: float
    """The gain at the relay that full amplitude could give; zero until it is known."""


class Precoder:
    def __init__(self, used: int, enabled: bool = True) -> None:
        self._used = used
        self._enabled = enabled
        self._terms = np.zeros(SHAPE_TERMS, complex)
        self._term_updates = np.zeros(SHAPE_TERMS)
        self._chain: Array = np.ones(self._used, complex)
        self.forget()

    def forget(self) -> None:
        """Drop all that a loss of lock outdates. The chain's shape still holds."""
        self._feedbacks = 0
        self._gain = 1.0
        self._round_trip_time = 0.0
        self._round_trip_phase: Predictor | None = None

    @property
    def calibrated(self) -> bool:
        return self._feedbacks >= _FEEDBACKS_TO_TRUST

    def plan(self, relay: RelayTracker, position: float, target: float) -> Plan:
        """Aim a burst at the relay's `position`, to arrive with gain `target` and no phase."""
        heard = relay.timing(position - self._round_trip_time)
        if not self._enabled:
            return Plan(position, heard, np.ones(self._used, complex), self._reach(relay, position))
        if loop := self._round_trip_phase:
            phase = heard.phase - loop.number_at(position)
            heard = heard._replace(phase=phase, cfo=heard.cfo - loop.rate)
        inverse = self._inverse(relay, position)
        most = 1 / math.sqrt(channel_estimation.power(inverse) + TINY)
        if not self._feedbacks:
            return Plan(position, heard, inverse * most, 0.0)
        return Plan(position, heard, inverse * min(target or most, most), most)

    def _inverse(self, relay: RelayTracker, position: float) -> Array:
        channel = self._gain * self._chain * relay.shape(position)
        size = np.abs(channel) + TINY
        floor = _DEEPEST_FADE * math.sqrt(channel_estimation.power(channel))
        return np.asarray(channel.conj() / (size * np.maximum(size, floor)))

    def _reach(self, relay: RelayTracker, position: float) -> float:
        size = self._gain * math.sqrt(channel_estimation.power(relay.shape(position)))
        return size if self._feedbacks else 0.0

    def calibrate(
        self, sent: Plan, after: Sighting, frequency: float, feedback: Feedback, term: int
    ) -> None:
        """Learn from the relay's report on `sent`.

        `after` is the downlink just after that burst, and `frequency` its carrier. Comparing with
        it, and not with what was predicted, keeps prediction errors out of the calibration.
        """
        expected = channel_estimation.split(sent.weights * self._gain * self._chain * after.shape)
        gain_error = math.log(feedback.gain / expected.gain)
        arrival = after.time - (after.position - sent.position) * (1 + sent.timing.sfo)
        round_trip = feedback.delay - expected.delay + arrival - sent.timing.start
        if abs(round_trip - self._round_trip_time) > 2 or abs(gain_error) > 0.5:
            self._feedbacks = min(self._feedbacks, 1)  # a step, not noise: take it whole
            step = 1.0
        else:
            step = max(_STEP, 1 / (self._feedbacks + 1))
        self._gain *= math.exp(step * gain_error)
        self._round_trip_time += step * (round_trip - self._round_trip_time)

        downlink_phase = after.phase - frequency * (after.time - sent.timing.start)
        phase = feedback.phase - expected.phase - sent.timing.phase + downlink_phase
        if self._round_trip_phase is None:
            self._round_trip_phase = Predictor(STILL_OR_MOVING, sent.position, phase)
        else:
            predicted = self._round_trip_phase.number_at(sent.position)
            self._round_trip_phase.update(sent.position, predicted + wrap(phase - predicted))

        self._learn_term(term, feedback.term - expected.term(term))
        self._feedbacks += 1

    def _learn_term(self, term: int, error: complex) -> None:
        if term == 0:
            error = error.real  # a tilt of the phase is a delay, which has its own loop
        self._term_updates[term] += 1
        self._terms[term] += max(_TERM_STEP, 1 / self._term_updates[term]) * error
        self._terms[term] /= max(1.0, abs(self._terms[term]))
        self._chain = np.exp(self._terms @ shape_basis(self._used))
