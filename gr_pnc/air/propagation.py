"""One direction of a link: a burst in the sender's clock, as samples in the receiver's."""

import cmath
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gr_pnc.air.crystal import Clock, Crystal, gained, to_local, to_true
from gr_pnc.air.multipath import Multipath
from gr_pnc.air.walk import Walk
from gr_pnc.arrays import Array, Samples, kernel
from gr_pnc.config.air import Event

CHUNK = 128
"""The filter is worked out afresh for each run of this many received samples."""
REACH = 12
"""A received sample depends on sent ones at most this far ahead of it."""

_MOST_SKEW = 2.5e-4
"""Between two crystals."""
_FRACTIONS = 512
_KAISER_BETA = 5.5


class Burst(NamedTuple):
    start: int
    stop: int
    samples: Samples


def _interpolator(offsets: Array) -> Array:
    half_width = REACH - 2  # the front ends' taps take the other two
    inside = np.clip(1 - (offsets / half_width) ** 2, 0, None)
    window = np.i0(_KAISER_BETA * np.sqrt(inside)) / np.i0(_KAISER_BETA) * (inside > 0)
    return np.asarray(np.sinc(offsets) * window)


class Propagation:
    """`chain` is both front ends' taps, from −2 to 2 samples, with the link's mean gain.

    `shadowing` is in nepers.
    """

    def __init__(
        self,
        sender: Crystal,
        receiver: Crystal,
        multipath: Multipath,
        shadowing: Walk | None,
        chain: Array,
        delay: float,
        events: Sequence[Event],
        sample_rate: float,
    ) -> None:
        self._sender, self._receiver, self._multipath = sender, receiver, multipath
        self._delay, self._events, self._sample_rate = delay, events, sample_rate
        self._shadowing = shadowing
        taps = 2 * REACH + math.ceil(multipath.delays.max()) + 1
        # Tap t of fraction f weighs the sent sample that lies t − REACH + f behind.
        fine = np.arange(taps * _FRACTIONS + 1) / _FRACTIONS - REACH
        pulse = sum(gain * _interpolator(fine - lag) for lag, gain in enumerate(chain, -2))
        behind = np.arange(_FRACTIONS + 1)[:, None] / _FRACTIONS + np.arange(taps) - REACH
        table = np.array([np.interp(behind - late, fine, pulse, 0) for late in multipath.delays])
        if not multipath.moves:
            table = np.tensordot(multipath.gains(np.zeros(1)), table, 1)
        self._table = table.astype(np.complex64)
        self.memory = math.ceil(delay) + taps + CHUNK
        """A received sample depends on no sent one further behind it than this."""

    def add(self, bursts: Sequence[Burst], start: int, received: Samples, slip: float = 0) -> None:
        """Add the bursts to `received`, which is whole chunks from the receiver's time `start`.

        The receiver samples `slip` of a sample later than its times say.
        """
        sender, receiver, delay = self._sender, self._receiver, self._delay - slip
        earliest = sender.local(receiver.true(start) - delay)
        margin = self._table.shape[2] + _MOST_SKEW * len(received)
        for burst in bursts:
            first = max(0, math.floor((burst.start - margin - earliest) / CHUNK))
            stop = min(len(received) // CHUNK, math.ceil((burst.stop + margin - earliest) / CHUNK))
            if first >= stop:
                continue
            true, times, phases = edges = np.empty((3, stop - first + 1))
            clocks = sender.clock, receiver.clock, sender.radians_per_sample
            _place_edges(*clocks, start + first * CHUNK, delay, burst.start, edges)
            sender.add_wander(phases, true, sending=True)
            receiver.add_wander(phases, true, sending=False)
            into = received[first * CHUNK :]
            _propagate(burst.samples, times, phases, self._gains(true), self._table, into)

    def _gains(self, true: Array) -> Samples:
        moves = self._multipath.moves
        gains = self._multipath.gains(true) if moves else np.full((len(true), 1), 1, np.complex64)
        if self._shadowing:
            nepers = np.zeros(len(true))
            self._shadowing.add_to(nepers, true)
            gains *= np.exp(nepers)[:, None]
        for event in self._events:
            if event.at_s * self._sample_rate > true[-1]:
                continue
            seconds = true / self._sample_rate
            if event.kind == "gain_step":
                gains[seconds >= event.at_s] *= 10 ** (event.gain_db / 20)
            elif (stop := event.at_s + event.duration_ms / 1e3) > seconds[0]:
                gains[(seconds >= event.at_s) & (seconds < stop)] = 0
        return gains.astype(np.complex64, copy=False)


@kernel
def _place_edges(
    sender: Clock,
    receiver: Clock,
    radians: float,
    start: int,
    delay: float,
    origin: int,
    out: Array,
) -> None:
    """At each edge of the receiver's chunks: the true time, the sender's time since `origin`,
    and the phase between their crystals."""
    for n in range(out.shape[1]):
        true = out[0, n] = to_true(receiver, float(start + n * CHUNK))
        out[1, n] = to_local(sender, true - delay)
        out[2, n] = radians * (gained(sender, true) - gained(receiver, true))
    out[1] -= origin


@kernel
def _propagate(
    sent: Samples, times: Array, phases: Array, gains: Samples, table: Samples, received: Samples
) -> None:
    """`times` and `phases` are the sender's, at the edges of the receiver's chunks."""
    paths, _, taps = table.shape
    # Real and imaginary parts lie apart, so that the filter's inner loop vectorises.
    sent_i, sent_q = np.empty(CHUNK + taps, np.float32), np.empty(CHUNK + taps, np.float32)
    sum_i, sum_q = np.empty(CHUNK, np.float32), np.empty(CHUNK, np.float32)
    cosines, sines = np.empty(CHUNK), np.empty(CHUNK)
    for chunk in range(len(times) - 1):
        time = (times[chunk] + times[chunk + 1] - CHUNK) / 2
        whole = math.floor(time)
        fraction = int((time - whole) * _FRACTIONS + 0.5)
        oldest = whole + REACH - (taps - 1)
        sent_i[:], sent_q[:], sum_i[:], sum_q[:] = 0, 0, 0, 0
        skipped = max(0, -oldest)
        parts = sent[oldest + skipped : max(0, oldest + CHUNK + taps)].view(np.float32)
        to_i, to_q = sent_i[skipped:], sent_q[skipped:]
        for n in range(len(parts) // 2):
            to_i[n], to_q[n] = parts[2 * n], parts[2 * n + 1]
        for tap in range(taps):
            weight = np.complex64(0)
            for path in range(paths):
                weight += gains[chunk, path] * table[path, fraction, tap]
            from_i, from_q = sent_i[taps - 1 - tap :], sent_q[taps - 1 - tap :]
            for n in range(CHUNK):
                sum_i[n] += weight.real * from_i[n] - weight.imag * from_q[n]
                sum_q[n] += weight.real * from_q[n] + weight.imag * from_i[n]
        _fill_carrier(phases[chunk], (phases[chunk + 1] - phases[chunk]) / CHUNK, cosines, sines)
        into = received[chunk * CHUNK :].view(np.float32)
        for n in range(CHUNK):
            into[2 * n] += sum_i[n] * cosines[n] - sum_q[n] * sines[n]
            into[2 * n + 1] += sum_i[n] * sines[n] + sum_q[n] * cosines[n]


@kernel
def _fill_carrier(phase: float, turn: float, cosines: Array, sines: Array) -> None:
    """By doubling what is known, so that no sample waits for the one before it."""
    cosines[0], sines[0] = math.cos(phase), math.sin(phase)
    step, known = cmath.exp(1j * turn), 1
    while known < len(cosines):
        next_cosines, next_sines = cosines[known:], sines[known:]
        for n in range(known):
            next_cosines[n] = cosines[n] * step.real - sines[n] * step.imag
            next_sines[n] = cosines[n] * step.imag + sines[n] * step.real
        step, known = step * step, 2 * known
