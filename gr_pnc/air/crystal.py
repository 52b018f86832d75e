"""A node's one crystal, which drives both its sample clock and its carrier.

*True time* is counted in samples of a perfect clock, from when the air starts.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.config.air import Event, Node
from gr_pnc.config.radio import Radio

DRIFT_PERIOD_S = 60.0

_KNOT = 64
_KNOTS_AT_A_TIME = 4096
_EARLIEST = -(1 << 16)


class Crystal:
    """The error is `ppm`, plus a sine of amplitude `drift_ppm`; the phase also walks at random."""

    def __init__(
        self, node: Node, radio: Radio, rng: np.random.Generator, jumps: Sequence[Event] = ()
    ) -> None:
        rate = radio.sample_rate
        self._rng = rng
        self._origin = rng.uniform(0.1, 1.0) * rate
        self._error = node.ppm * 1e-6
        self._drift_turn = math.tau / (DRIFT_PERIOD_S * rate)
        self._drift_size = node.drift_ppm * 1e-6 / self._drift_turn
        self._drift_phase = rng.uniform(0, math.tau)
        self._radians_per_sample = math.tau * radio.center_freq / rate
        self._walk_step = math.radians(node.phase_noise_deg) * math.sqrt(_KNOT / (rate * 1e-3))
        self._walk, self._walk_start = np.zeros(1), _EARLIEST
        self._jumps = [(event.at_s * rate, math.radians(event.phase_deg)) for event in jumps]

    def _gained(self, true: Any) -> Any:
        """Samples by which this clock has run ahead."""
        swing = math.sin(self._drift_phase) - np.sin(self._drift_turn * true + self._drift_phase)
        return self._error * true + self._drift_size * swing

    def local(self, true: Any) -> Any:
        """This node's sample count at a true time, or at an array of them."""
        return self._origin + true + self._gained(true)

    def true(self, local: Any) -> Any:
        elapsed = local - self._origin
        guess = elapsed / (1 + self._error)
        for _ in range(2 if self._drift_size else 0):
            guess = elapsed - self._gained(guess)
        return guess

    def phase(self, true: Array) -> Array:
        """The carrier's phase, against a perfect one, at rising true times."""
        phase = self._radians_per_sample * self._gained(true) + self._wander(true)
        for time, size in self._jumps:
            if time <= true[-1]:
                phase += size * (true >= time)
        return np.asarray(phase)

    def _wander(self, true: Array) -> Array | float:
        if not self._walk_step:
            return 0.0
        self._walk_past(true[-1])
        where = (true - self._walk_start) / _KNOT
        knot = np.maximum(where.astype(np.intp), 0)
        before = self._walk[knot]
        return np.asarray(before + (where - knot) * (self._walk[knot + 1] - before))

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
