"""A node's one crystal, which drives both its sample clock and its carrier.

*True time* is counted in samples of a perfect clock, from when the air starts.
"""

import copy
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gr_pnc.air.channel.gauss_markov import Walk
from gr_pnc.config.air import Event, Node
from gr_pnc.config.radio import Radio
from gr_pnc.kernels.decorators import kernel

DRIFT_PERIOD_S = 60.0

_KNOT = 64

Clock = tuple[float, float, float, float, float]
"""The count at true time zero, the error, and the drift's size, rate of turn and phase."""


class Crystal:
    """The error is `ppm`, plus a sine of amplitude `drift_ppm`; the phase also walks at random.

    `rngs` are for the crystal, the transmit synthesiser and the receive synthesiser.
    """

    def __init__(
        self,
        node: Node,
        radio: Radio,
        rngs: Sequence[np.random.Generator],
        jumps: Sequence[Event] = (),
    ) -> None:
        rate, rng = radio.sample_rate, rngs[0]
        origin, turn = rng.uniform(0.1, 1.0) * rate, math.tau / (DRIFT_PERIOD_S * rate)
        drift = node.drift_ppm * 1e-6 / turn, turn, rng.uniform(0, math.tau)
        self.clock: Clock = origin, node.ppm * 1e-6, *drift
        self.radians_per_sample = math.tau * radio.center_freq / rate
        step = math.radians(node.phase_noise_deg) * math.sqrt(_KNOT / (rate * 1e-3))
        apart = node.phase_noise_separate
        parts = [
            [(step * math.sqrt(1 - apart), copy.deepcopy(rng)), (step * math.sqrt(apart), own)]
            for own in rngs[1:]
        ]
        self.sending, self.hearing = (
            Walk([part for part in each if part[0]], _KNOT) if step else None for each in parts
        )
        """The wander of each carrier's phase. The crystal adds `radians_per_sample` × `gained`."""
        if not apart:
            self.hearing = self.sending
        self.jumps = [(event.at_s * rate, math.radians(event.phase_deg)) for event in jumps]
        """The true time and the size of each jump of both carriers' phase."""

    def local(self, true: Any) -> Any:
        """This node's sample count at a true time, or at an array of them."""
        return to_local(self.clock, true * 1.0)

    def true(self, local: Any) -> Any:
        return to_true(self.clock, local * 1.0)

    def forget(self, before: float) -> None:
        for walk in filter(None, (self.sending, self.hearing)):
            walk.forget(before)


@kernel
def gained(clock: Clock, true: Any) -> Any:
    """Samples by which the clock has run ahead."""
    _, error, size, turn, phase = clock
    return error * true + size * (math.sin(phase) - np.sin(turn * true + phase))


@kernel
def to_local(clock: Clock, true: Any) -> Any:
    return clock[0] + true + gained(clock, true)


@kernel
def to_true(clock: Clock, local: Any) -> Any:
    elapsed = local - clock[0]
    return elapsed - gained(clock, elapsed - gained(clock, elapsed / (1 + clock[1])))
