"""One direction of a link: a burst on the sender's clock becomes samples on the receiver's clock.

The receiver takes its sample n at the true time t. The model for that sample is

    s = sender's local time at (t − delay)                           the position in the burst
    φ = ω_c · (Δ_tx(t) − Δ_rx(t)) + θ_tx(t) − θ_rx(t) + phase jumps  the carrier phase
    g_p = (fading gain of path p at t) · exp(shadowing(t)) · (gain steps and outages)

Times are in samples, φ in radians, and the shadowing in nepers. ω_c is the carrier frequency in
radians per sample. Δ is how far a node's clock has run ahead of true time, and θ is its phase
noise. So one crystal error gives both a sampling frequency offset and a carrier frequency offset.

This module computes s, φ and g_p at the boundaries of each chunk of received samples.
`resampling.py` then filters the burst with them.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gr_pnc.air.channel.gauss_markov import ZERO_KNOTS, GaussMarkovProcess, Knots, value_at
from gr_pnc.air.channel.multipath import Multipath
from gr_pnc.air.channel.resampling import CHUNK_SAMPLES, add_resampled, polyphase_table
from gr_pnc.air.radio.crystal import Clock, Crystal, clock_advance, to_local, to_true
from gr_pnc.arrays import Array, Samples
from gr_pnc.config.air import Event
from gr_pnc.kernels.decorators import kernel

_MAX_CLOCK_SKEW = 2.5e-4
"""A bound on the relative frequency error between two crystals. A config allows 2 × 110 ppm."""
_UNIT_GAINS = np.zeros((0, 1), complex)
"""An array of path gains with no rows, which means that all gains are 1."""


class Burst(NamedTuple):
    """A burst as it leaves an antenna."""

    start: int
    """The sender's local time of the first sample, in samples."""
    stop: int
    """The sender's local time just after the last sample."""
    samples: Samples
    """Complex64, of shape (stop − start,)."""


class Propagation:
    """The channel from one node to another: delay, multipath, shadowing and both oscillators.

    Attributes:
        memory_samples: A received sample depends on no sent sample further in the past than this.
    """

    def __init__(
        self,
        sender: Crystal,
        receiver: Crystal,
        multipath: Multipath,
        shadowing: GaussMarkovProcess | None,
        fixed_taps: Array,
        delay: float,
        events: Sequence[Event],
        sample_rate: float,
    ) -> None:
        """Set up the channel from one node to another, and tabulate its FIR filters.

        The table has the paths' taps for each fractional delay, in steps of 1/512 of a sample.

        Args:
            sender: The oscillator of the node that transmits.
            receiver: The oscillator of the node that receives.
            multipath: The paths' delays and fading gains.
            shadowing: The random process of ln(the shadowing's amplitude gain), or None.
            fixed_taps: The response of both front ends and of the link's own filter, including the
                link's mean gain. It is complex, with taps at delays of −2, −1, 0... samples.
            delay: The delay of the first path, in samples.
            events: The scripted outages and gain steps of this link.
            sample_rate: In samples per second.
        """
        self._sender = sender
        self._receiver = receiver
        self._multipath = multipath
        self._shadowing = shadowing
        self._delay = delay
        self._events = events
        self._sample_rate = sample_rate
        static_gains = None if multipath.is_time_varying else multipath.gains(np.zeros(1))
        self._table = polyphase_table(fixed_taps, multipath.delays, static_gains)
        self._phase_jumps = [
            *sender.phase_jumps,
            *((time, -radians) for time, radians in receiver.phase_jumps),
        ]
        self._taps = self._table.shape[3]
        self.memory_samples = math.ceil(delay) + self._taps + CHUNK_SAMPLES

    def add_bursts(
        self, bursts: Sequence[Burst], start: int, received: Samples, sampling_offset: float = 0
    ) -> None:
        """Pass the sender's bursts through the channel, and add them to the received samples.

        The channel applies the delay, multipath, shadowing, scripted outages and gain steps, and
        both nodes' clock and carrier errors. It works in chunks of 128 received samples. Local time
        is the sample count of a node's own crystal, and true time is that of a perfect clock.

        Args:
            bursts: The sender's bursts. Each is (local time of its first sample, local time after
                its last, complex64 samples). Those that arrive outside `received` are skipped.
            start: The receiver's local time of `received[0]`, in samples.
            received: Complex64, with a length that is a multiple of 128. It receives the sum.
            sampling_offset: How much later than its clock says the receiver samples, in samples.
        """
        if not bursts:
            return
        delay = self._delay - sampling_offset
        true_start = self._receiver.true(start)
        sender_start = self._sender.local(true_start - delay)
        # In samples: how far the filter and the clocks' skew can spread a burst beyond its ends.
        margin = self._taps + _MAX_CLOCK_SKEW * len(received)
        chunks = len(received) // CHUNK_SAMPLES
        for burst_start, burst_stop, sent in bursts:
            if burst_stop + margin <= sender_start:
                continue
            # The burst reaches the chunks from `first` to `stop` − 1.
            first = max(0, math.floor((burst_start - margin - sender_start) / CHUNK_SAMPLES))
            stop = min(chunks, math.ceil((burst_stop + margin - sender_start) / CHUNK_SAMPLES))
            if first >= stop:
                continue
            true_stop = true_start + stop * CHUNK_SAMPLES * (1 + _MAX_CLOCK_SKEW)
            offset = first * CHUNK_SAMPLES
            edges = self._chunk_edges(start + offset, stop - first, delay, burst_start, true_stop)
            gains = self._path_gains(edges[0], true_stop)
            add_resampled(sent, edges, gains, self._table, received[offset:])

    def _chunk_edges(
        self, start: int, chunks: int, delay: float, burst_start: int, true_stop: float
    ) -> Array:
        """Return the timing and the carrier phase at the boundaries of chunks of received samples.

        The phase includes the carrier frequency offset, both nodes' phase noise, and scripted phase
        jumps. Local time is the sample count of a node's own crystal, and true time is that of a
        perfect clock.

        Args:
            start: The receiver's local time of the first boundary, in samples.
            chunks: The number of chunks, of 128 samples each.
            delay: The propagation delay, in samples.
            burst_start: The sender's local time of the burst's first sample.
            true_stop: A true time, in samples, that is at or after the last boundary.

        Returns:
            Float64, of shape (3, chunks + 1). Column k is for the receiver's sample start + 128 ·
            k.

            - Row 0: the true time t of that sample, in samples.
            - Row 1: the sender's local time at (t − delay), minus `burst_start`, in samples.
            - Row 2: the sender's carrier phase minus the receiver's at t, in radians.
        """
        tx_noise = self._sender.tx_phase_noise
        rx_noise = self._receiver.rx_phase_noise
        edges = np.empty((3, chunks + 1))
        _fill_chunk_edges(
            self._sender.clock,
            self._receiver.clock,
            self._sender.carrier_radians_per_sample,
            tx_noise.knots(true_stop) if tx_noise else ZERO_KNOTS,
            rx_noise.knots(true_stop) if rx_noise else ZERO_KNOTS,
            start,
            delay,
            burst_start,
            edges,
        )
        for jump_time, radians in self._phase_jumps:
            if jump_time <= true_stop:
                edges[2] += radians * (edges[0] >= jump_time)
        return edges

    def _path_gains(self, true_times: Array, true_stop: float) -> Array:
        """Return each path's gain from fading, shadowing, scripted gain steps and outages.

        Args:
            true_times: Increasing times in samples since the emulator started, float64, of shape
                (times,).
            true_stop: A time that is at or after the last of them.

        Returns:
            Linear amplitude gains, complex128, of shape (times, paths). A channel without Doppler
            counts as one path of gain 1, because its multipath is already in the filter table. If
            it also has no shadowing and no events, the array has no rows, which means a gain of 1.
        """
        multipath = self._multipath
        gains = multipath.gains(true_times) if multipath.is_time_varying else _UNIT_GAINS
        if not (self._shadowing or self._events):
            return gains
        if gains is _UNIT_GAINS:
            gains = np.ones((len(true_times), 1), complex)
        if self._shadowing:
            _apply_shadowing(gains, self._shadowing.knots(true_stop), true_times)
        for event in self._events:
            if event.at_s * self._sample_rate > true_stop:
                continue
            seconds = true_times / self._sample_rate
            outage_stop_s = event.at_s + event.duration_ms / 1e3
            if event.kind == "gain_step":
                gains[seconds >= event.at_s] *= 10 ** (event.gain_db / 20)
            elif outage_stop_s > seconds[0]:
                gains[(seconds >= event.at_s) & (seconds < outage_stop_s)] = 0
        return gains


@kernel
def _apply_shadowing(gains: Array, log_gain: Knots, true_times: Array) -> None:
    """Multiply every path's gain by the log-normal shadowing exp(log_gain(t)), in place.

    Args:
        gains: The paths' gains, complex128, of shape (times, paths).
        log_gain: The natural logarithm of the amplitude gain, as (values, time of the first,
            spacing), with both times in samples. It is interpolated linearly.
        true_times: The time t of each row, in samples, of shape (times,).
    """
    for n in range(len(true_times)):
        factor = math.exp(value_at(log_gain, true_times[n]))
        for path in range(gains.shape[1]):
            gains[n, path] *= factor


@kernel
def _fill_chunk_edges(
    sender: Clock,
    receiver: Clock,
    carrier: float,
    tx_phase_noise: Knots,
    rx_phase_noise: Knots,
    start: int,
    delay: float,
    burst_start: int,
    edges: Array,
) -> None:
    """Compute the timing and the carrier phase of a link at every 128th received sample.

    The phase is carrier · (Δ_tx − Δ_rx) + θ_tx − θ_rx, where Δ is how far a node's clock has run
    ahead of true time, in samples, and θ is its phase noise.

    Local time is the sample count of a node's own crystal, and true time is that of a perfect
    clock.

    Args:
        sender: The sender's clock: (origin, ε, A, Ω, ψ). At true time t it reads origin + t + Δ(t)
            samples, with Δ(t) = ε · t + A · (sin ψ − sin(Ω · t + ψ)).
        receiver: The receiver's clock, likewise.
        carrier: The carrier frequency, in radians per sample.
        tx_phase_noise: The sender's phase noise in radians, as
            (values, time of the first, spacing), with both times in samples.
        rx_phase_noise: The receiver's phase noise, likewise.
        start: The receiver's local time of the first point, in samples.
        delay: The propagation delay, in samples.
        burst_start: The sender's local time of the burst's first sample.
        edges: Float64, of shape (3, points). Column k is for the receiver's sample start + 128 · k.
            Row 0 receives its true time t. Row 1 receives the sender's local time at (t − delay),
            minus `burst_start`. Row 2 receives the phase at t, in radians.
    """
    true_times = edges[0]
    positions = edges[1]
    phases = edges[2]
    for n in range(len(true_times)):
        now = to_true(receiver, float(start + n * CHUNK_SAMPLES))
        true_times[n] = now
        positions[n] = to_local(sender, now - delay)
        phases[n] = carrier * (clock_advance(sender, now) - clock_advance(receiver, now))
        phases[n] += value_at(tx_phase_noise, now) - value_at(rx_phase_noise, now)
    for n in range(len(true_times)):
        positions[n] -= burst_start
