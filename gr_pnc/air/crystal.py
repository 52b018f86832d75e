"""A node's one crystal, which drives both its sample clock and its carrier.

*True time* is counted in samples of a perfect clock, from when the air starts.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gr_pnc.arrays import Array, kernel
from gr_pnc.config.air import Event, Node
from gr_pnc.config.radio import Radio

DRIFT_PERIOD_S = 60.0

_KNOT = 64
_KNOTS_AT_A_TIME = 4096
_EARLIEST = -(1 << 16)

_Clock = tuple[float, float, float, float, float]
"""The count at true time zero, the error, and the drift's size, rate of turn and phase."""


class Crystal:
    """The error is `ppm`, plus a sine of amplitude `drift_ppm`; the phase also walks at random."""

    def __init__(
        self, node: Node, radio: Radio, rng: np.random.Generator, jumps: Sequence[Event] = ()
    ) -> None:
        rate = radio.sample_rate
        self._rng = rng
        origin, turn = rng.uniform(0.1, 1.0) * rate, math.tau / (DRIFT_PERIOD_S * rate)
        drift = node.drift_ppm * 1e-6 / turn, turn, rng.uniform(0, math.tau)
        self._clock: _Clock = origin, node.ppm * 1e-6, *drift
        self._radians_per_sample = math.tau * radio.center_freq / rate
        self._walk_step = math.radians(node.phase_noise_deg) * math.sqrt(_KNOT / (rate * 1e-3))
        self._walk, self._walk_start = np.zeros(1), _EARLIEST
        self._jumps = [(event.at_s * rate, math.radians(event.phase_deg)) for event in jumps]

    def local(self, true: Any) -> Any:
        """This node's sample count at a true time, or at an array of them."""
        return _local(self._clock, true * 1.0)

    def true(self, local: Any) -> Any:
        return _true(self._clock, local * 1.0)

    def phase(self, true: Array) -> Array:
        """The carrier's phase, against a perfect one, at rising true times."""
        last = float(true[-1])
        self._walk_past(last)
        phase = _phase(self._clock, self._radians_per_sample, self._walk, self._walk_start, true)
        for time, size in self._jumps:
            if time <= last:
                phase += size * (true >= time)
        return phase

    def _walk_past(self, true: float) -> None:
        # Always in steps of one size, so that the walk does not depend on who asks, or when.
        while self._walk_start + (len(self._walk) - 2) * _KNOT < true:
            steps = self._rng.normal(0, self._walk_step, _KNOTS_AT_A_TIME)
            self._walk = np.concatenate((self._walk, self._walk[-1] + steps.cumsum()))

    def forget(self, before: float) -> None:
        knots = min(int(before - self._walk_start) // _KNOT, len(self._walk) - 1)
        if knots > 0:
            self._walk = self._walk[knots:]
            self._walk_start += knots * _KNOT


@kernel
def _gained(clock: _Clock, true: Any) -> Any:
    """Samples by which the clock has run ahead."""
    _, error, size, turn, phase = clock
    return error * true + size * (math.sin(phase) - np.sin(turn * true + phase))


@kernel
def _local(clock: _Clock, true: Any) -> Any:
    return clock[0] + true + _gained(clock, true)


@kernel
def _true(clock: _Clock, local: Any) -> Any:
    elapsed = local - clock[0]
    return elapsed - _gained(clock, elapsed - _gained(clock, elapsed / (1 + clock[1])))


@kernel
def _phase(clock: _Clock, radians: float, walk: Array, walk_start: int, true: Array) -> Array:
    phase = np.empty(len(true))
    for n in range(len(true)):
        where = (true[n] - walk_start) / _KNOT
        knot = max(int(where), 0)
        wander = walk[knot] + (where - knot) * (walk[knot + 1] - walk[knot])
        phase[n] = radians * _gained(clock, true[n]) + wander
    return phase
