"""Reciprocity calibration and timing advance: the uplink, predicted from the downlink.

The air is reciprocal, but the front ends are not, and an oscillator's phase enters the two
directions with opposite signs. So

    uplink shape = downlink shape × chain response,
    uplink phase = round-trip phase − downlink phase,
    uplink time  = downlink time − timing advance,

where the three unknowns hold no phase noise and no clock drift. They move slowly enough for
the relay's feedback, which is some cycles old when it comes, to follow them.
"""

import cmath
import math
from collections import deque
from typing import NamedTuple

import numpy as np

from gr_pnc.arrays import Array, Samples
from gr_pnc.kernels.decorators import kernel
from gr_pnc.phy.estimation.channel import (
    SHAPE_TERMS,
    gain_and_term,
    shape_basis,
    split_response,
    wrap,
)
from gr_pnc.phy.estimation.prediction import STILL_OR_MOVING, Predictor
from gr_pnc.phy.estimation.tracking import RelayTracker, Sighting
from gr_pnc.phy.ofdm import Timing

_STEP = 0.25
_TERM_STEP = 0.3
_CFO_SCALE, _NO_CFO = 8 * math.tau, -0.5
"""The imaginary part of term 0 is the CFO in units of 8 turns a cycle, or this if there is none."""
_CFO_READINGS = 3


class Feedback(NamedTuple):
    """The relay's measurement of one uplink burst."""

    gain: float
    phase: float
    delay: float
    term: complex
    """One term of the shape. They take turns, by cycle number."""

    def with_cfo(self, radians_a_cycle: float | None) -> "Feedback":
        """For term 0, whose imaginary part would only repeat the delay."""
        code = _NO_CFO if radians_a_cycle is None else radians_a_cycle / _CFO_SCALE
        return self._replace(term=complex(self.term.real, code))

    @property
    def cfo(self) -> float | None:
        return None if self.term.imag <= _NO_CFO else self.term.imag * _CFO_SCALE


class Sent(NamedTuple):
    """How a burst was sent. `timing` holds at `position`, where the relay measures it."""

    position: float
    timing: Timing
    weights: Samples


class _Steady:
    """A number that is averaged, but may step. One reading far off is a fluke; two are a step."""

    def __init__(self, far: float) -> None:
        self._far, self.value, self.readings = far, 0.0, 0
        self._doubted: float | None = None

    def update(self, reading: float) -> None:
        doubted, self._doubted = self._doubted, None
        if self.readings and abs(reading - self.value) > self._far:
            if doubted is None or abs(reading - doubted) > self._far:
                self._doubted = reading
                return
            self.readings = 0
        self.readings += 1
        self.value += max(_STEP, 1 / self.readings) * (reading - self.value)


class Calibration:
    """One end's. `lag` is the cycles from a burst to the first that its feedback can change."""

    def __init__(self, used: int, lag: int, cycle: int) -> None:
        self._basis, self._lag, self._cycle = shape_basis(used), lag, cycle
        self._turns = deque[float](maxlen=_CFO_READINGS)
        """The latest readings of the round-trip phase's rate, in radians a cycle."""
        self._terms, self._term_updates = np.zeros(SHAPE_TERMS, complex), [0] * SHAPE_TERMS
        self._chain: Array = np.ones(used, complex)
        self._log_gain, self._timing_advance = _Steady(0.3), _Steady(2)
        self._round_trip_phase: Predictor | None = None

    @property
    def ranged(self) -> bool:
        """Whether the timing advance is known."""
        return self._timing_advance.readings > 0

    @property
    def phased(self) -> bool:
        return self._round_trip_phase is not None

    @property
    def advance(self) -> float:
        return self._timing_advance.value

    def try_advance(self, samples: float) -> None:
        """Until it is `ranged`: send this early."""
        self._timing_advance.value = samples

    def forget_phase(self) -> None:
        """A new lock counts time and phase afresh. The round trip and the chain still hold."""
        self._round_trip_phase = None
        self._turns.clear()

    def forget_range(self) -> None:
        self._log_gain, self._timing_advance = _Steady(0.3), _Steady(2)
        self.forget_phase()

    def timing(self, relay: RelayTracker, position: float, with_phase: bool) -> Timing:
        """When to send, and on what carrier, to reach the relay's `position` with no phase."""
        heard = relay.timing(position - self._timing_advance.value)
        if not with_phase or (loop := self._round_trip_phase) is None:
            return heard
        phase = heard.phase - loop.number_at(position)
        return Timing(heard.start, heard.sfo, heard.cfo - loop.rate, phase)

    def channel(self, downlink_shape: Array) -> Array:
        """The uplink's shape, with its gain."""
        return _channel(downlink_shape, self._chain, math.exp(self._log_gain.value))

    def update(self, sent: Sent, after: Sighting, cfo: float, fed: Feedback, term: int) -> None:
        """Learn from the relay's report on `sent`.

        `after` is the downlink just after that burst, and `cfo` its carrier. Comparing with it,
        and not with what was predicted, keeps prediction errors out of the calibration.
        """
        gain, turn, delay, weight = _expected(
            sent.weights, self.channel(after.shape), self._basis, term
        )
        self._log_gain.update(self._log_gain.value + math.log(fed.gain / gain))
        arrival = after.time - (after.position - sent.position) * (1 + sent.timing.sfo)
        self._timing_advance.update(fed.delay - delay + arrival - sent.timing.start)

        downlink_phase = after.phase - cfo * (after.time - sent.timing.start)
        phase = fed.phase - turn - sent.timing.phase + downlink_phase
        if term == 0 and fed.cfo is not None:
            self._turns.append(fed.cfo + (cfo - sent.timing.cfo) * self._cycle)
        rate = self._missed_rate()
        if (loop := self._round_trip_phase) is None or rate is not None:
            self._round_trip_phase = Predictor(
                STILL_OR_MOVING, sent.position, phase, rate or 0.0, self._lag
            )
        else:
            predicted = loop.number_at(sent.position)
            loop.update(sent.position, predicted + wrap(phase - predicted))
        self._learn_term(term, fed.term - weight)

    def _missed_rate(self) -> float | None:
        """The round-trip phase's rate, if the relay's CFO readings agree that the loop is wrong.

        A line of sight turns it at twice the Doppler shift, which one phase a cycle may alias.
        """
        turns, loop = self._turns, self._round_trip_phase
        if not loop or len(turns) < _CFO_READINGS or max(turns) - min(turns) > math.pi / 2:
            return None
        mean = sum(turns) / len(turns)
        if abs(mean - loop.rate * self._cycle) < math.pi / 2:
            return None
        turns.clear()
        return mean / self._cycle

    def _learn_term(self, term: int, error: complex) -> None:
        if term == 0:
            error = error.real  # a tilt of the phase is a delay, which has its own loop
        self._term_updates[term] += 1
        step = max(_TERM_STEP, 1 / self._term_updates[term]) * complex(error)
        _move_term(self._terms, term, step, self._basis, self._chain)


@kernel
def _channel(shape: Array, chain: Array, gain: float) -> Array:
    channel = np.empty_like(chain)
    for k in range(len(chain)):
        channel[k] = shape[k] * chain[k] * gain
    return channel


@kernel
def _expected(
    weights: Samples, channel: Array, basis: Array, term: int
) -> tuple[float, float, float, complex]:
    """The Feedback on a burst that met this channel, which is written over."""
    for k in range(len(channel)):
        channel[k] *= weights[k]
    shape, phase, delay = split_response(channel)
    gain, weight = gain_and_term(shape, basis, term)
    return gain, phase, delay, weight


@kernel
def _move_term(terms: Array, term: int, step: complex, basis: Array, chain: Array) -> None:
    """Move one of the terms, and work the chain's response out again from them."""
    value = terms[term] + step
    terms[term] = value * (1 / max(1.0, abs(value)))
    for k in range(len(chain)):
        exponent = 0j
        for index in range(len(terms)):
            exponent += terms[index] * basis[index, k]
        chain[k] = cmath.exp(exponent)
