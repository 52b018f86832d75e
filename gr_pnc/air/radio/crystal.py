"""A node's crystal oscillator, which drives both its sample clock and its carrier.

*True time* t is the count of a perfect clock that starts with the emulator, in samples. The node's
*local time*, also in samples, is

    local(t) = origin + t + Δ(t),    Δ(t) = ε · t + A · (sin ψ − sin(Ω · t + ψ))

ε is the constant frequency error, `ppm` · 1e-6. The second term is a slow drift: a sinusoidal
frequency error with the amplitude A · Ω = `drift_ppm` · 1e-6, and a period 2π / Ω of 60 seconds.

The carrier's phase error, in radians, is ω_c · Δ(t) + θ(t), where ω_c is the carrier frequency in
radians per sample. The phase noise θ is a Wiener process that moves by `phase_noise_deg` rms in one
millisecond. The fraction `phase_noise_separate` of its variance is independent between the
transmitter and the receiver, and the rest is common to both.
"""

import copy
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gr_pnc.air.channel.gauss_markov import GaussMarkovProcess
from gr_pnc.config.air import Event, Node
from gr_pnc.config.radio import Radio
from gr_pnc.kernels.decorators import kernel

DRIFT_PERIOD_S = 60.0
"""The period of the drift. At one amplitude, a shorter period changes the frequency faster."""

_PHASE_NOISE_SPACING = 64
"""The samples between drawn values. Fewer give the noise a wider band, and cost more CPU."""
_ORIGIN_RANGE_S = 0.1, 1.0
"""A crystal's count at true time zero is uniform in this range, so no two nodes share a time."""

Clock = tuple[float, float, float, float, float]
"""The parameters of local(t), for kernels: origin (samples), ε (a ratio), A (samples),
Ω (radians per sample) and ψ (radians)."""


class Crystal:
    """One node's oscillator: its frequency error, drift, phase noise and scripted phase jumps.

    Attributes:
        clock: The parameters that convert between true time and this node's local time.
        carrier_radians_per_sample: The nominal carrier frequency.
        tx_phase_noise: The transmit carrier's phase noise in radians, or None if there is none.
        rx_phase_noise: The same for the receive carrier.
        phase_jumps: The true time, in samples, and the size, in radians, of each jump of both
            carriers' phase.
    """

    def __init__(
        self,
        node: Node,
        radio: Radio,
        rngs: Sequence[np.random.Generator],
        phase_jumps: Sequence[Event] = (),
    ) -> None:
        """Model a node's crystal oscillator, which drives both its sample clock and its carrier.

        The clock's count at time zero (its origin) and the phase of its slow sinusoidal drift are
        random. Each carrier's phase noise is a Wiener process.

        Args:
            node: Gives the frequency error and the drift's amplitude in ppm, and the phase noise.
            radio: Gives the sample rate and the carrier frequency.
            rngs: Random generators for the crystal, the transmit synthesiser and the receive
                synthesiser.
            phase_jumps: Scripted jumps of the carrier's phase, by `phase_deg` at `at_s` seconds.
        """
        rate = radio.sample_rate
        crystal_rng, tx_rng, rx_rng = rngs
        origin = crystal_rng.uniform(*_ORIGIN_RANGE_S) * rate
        drift_frequency = math.tau / (DRIFT_PERIOD_S * rate)
        drift_amplitude = node.drift_ppm * 1e-6 / drift_frequency
        drift_phase = crystal_rng.uniform(0, math.tau)
        self.clock: Clock = origin, node.ppm * 1e-6, drift_amplitude, drift_frequency, drift_phase
        self.carrier_radians_per_sample = math.tau * radio.center_freq / rate
        self.tx_phase_noise = _phase_noise(node, rate, crystal_rng, tx_rng)
        self.rx_phase_noise = self.tx_phase_noise
        if node.phase_noise_separate:
            self.rx_phase_noise = _phase_noise(node, rate, crystal_rng, rx_rng)
        self.phase_jumps = [
            (event.at_s * rate, math.radians(event.phase_deg)) for event in phase_jumps
        ]

    def local(self, true_time: Any) -> Any:
        """Convert a perfect clock's sample count (true time) to this crystal's count (local time).

        The crystal has its own origin, frequency error and drift. It takes a scalar or an array,
        and returns floats of the same shape.
        """
        return to_local(self.clock, true_time * 1.0)

    def true(self, local_time: Any) -> Any:
        """Convert this crystal's sample count (local time) to a perfect clock's count (true time).

        This removes the crystal's origin, frequency error and drift. It takes a scalar or an array,
        and returns floats of the same shape.
        """
        return to_true(self.clock, local_time * 1.0)

    def discard_before(self, true_time: float) -> None:
        """Free the stored phase noise before `true_time`, in samples of a perfect clock."""
        for process in filter(None, (self.tx_phase_noise, self.rx_phase_noise)):
            process.discard_before(true_time)


def _phase_noise(
    node: Node, sample_rate: float, common_rng: np.random.Generator, own_rng: np.random.Generator
) -> GaussMarkovProcess | None:
    """Return one carrier's phase noise, a Wiener process in radians, or None if it has none.

    The carrier is a node's transmit or receive carrier. The returned object gives its phase as a
    function of time, in samples of a perfect clock.

    Args:
        node: Gives the rms phase change in 1 ms, in degrees, and the fraction of its variance that
            the transmitter and the receiver do not share.
        sample_rate: In samples per second.
        common_rng: Draws the part that the transmitter and the receiver share. It is copied, so
            that both get the same values.
        own_rng: Draws the part that this carrier's synthesiser has alone.
    """
    spacing_ms = _PHASE_NOISE_SPACING / (sample_rate * 1e-3)
    # The rms phase change, in radians, between two drawn values, which are `spacing_ms` apart.
    sigma = math.radians(node.phase_noise_deg) * math.sqrt(spacing_ms)
    if not sigma:
        return None
    common = sigma * math.sqrt(1 - node.phase_noise_separate), copy.deepcopy(common_rng)
    own = sigma * math.sqrt(node.phase_noise_separate), own_rng
    return GaussMarkovProcess([each for each in (common, own) if each[0]], _PHASE_NOISE_SPACING)


@kernel
def clock_advance(clock: Clock, true_time: Any) -> Any:
    """Return how many samples a clock has run ahead of true time since true time zero.

    This is the integral of its frequency error: Δ(t) = ε · t + A · (sin ψ − sin(Ω · t + ψ)).

    Args:
        clock: The origin (not used), the constant relative frequency error ε, and the drift's A
            (samples), Ω (radians per sample) and ψ (radians).
        true_time: The time t of a perfect clock, in samples: a float or a float64 array. The result
            has the same shape.
    """
    _, error, amplitude, frequency, phase = clock
    return error * true_time + amplitude * (math.sin(phase) - np.sin(frequency * true_time + phase))


@kernel
def to_local(clock: Clock, true_time: Any) -> Any:
    """Return a crystal's sample count at the time t of a perfect clock: origin + t + Δ(t).

    Δ(t) = ε · t + A · (sin ψ − sin(Ω · t + ψ)) is how many samples the crystal has run ahead.

    Args:
        clock: The count at t = 0 (origin, in samples), the relative frequency error ε, and the
            sinusoidal drift's A (samples), Ω (radians per sample) and ψ (radians).
        true_time: The time t in samples, a float or a float64 array. The result has the same shape.
    """
    return clock[0] + true_time + clock_advance(clock, true_time)


@kernel
def to_true(clock: Clock, local_time: Any) -> Any:
    """Return the time t of a perfect clock, in samples, at which a crystal counts `local_time`.

    It solves local_time = origin + t + Δ(t), where Δ(t) = ε · t + A · (sin ψ − sin(Ω · t + ψ)). The
    first guess ignores the drift, and two fixed-point iterations then correct it.

    Args:
        clock: The count at t = 0 (origin, in samples), the relative frequency error ε, and the
            sinusoidal drift's A (samples), Ω (radians per sample) and ψ (radians).
        local_time: The count in samples, a float or a float64 array. The result has the same shape.
    """
    elapsed = local_time - clock[0]
    return elapsed - clock_advance(clock, elapsed - clock_advance(clock, elapsed / (1 + clock[1])))
