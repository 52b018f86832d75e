"""One direction of a link: a burst in the sender's clock, as samples in the receiver's."""

import cmath
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gr_pnc.air.channel.gauss_markov import STILL, Knots, Walk, value_at
from gr_pnc.air.channel.multipath import Multipath
from gr_pnc.air.radio.crystal import Clock, Crystal, gained, to_local, to_true
from gr_pnc.arrays import Array, Samples
from gr_pnc.config.air import Event
from gr_pnc.kernels.decorators import kernel

CHUNK = 128
"""The filter is worked out afresh for each run of this many received samples."""
REACH = 12
"""A received sample depends on sent ones at most this far ahead of it."""

_MOST_SKEW = 2.5e-4
"""Between two crystals."""
_FRACTIONS = 512
_TAPS_AT_A_TIME = 4
_KAISER_BETA = 5.5
_UNITY = np.zeros((0, 1), complex)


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
    """`chain` is the front ends' and the link's own taps, from −2 samples on, with its mean gain.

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
        reach = 2 * REACH + math.ceil(multipath.delays.max()) + len(chain) - 4
        taps = math.ceil(reach / _TAPS_AT_A_TIME) * _TAPS_AT_A_TIME
        # Tap t of fraction f weighs the sent sample that lies t − REACH + f behind.
        fine = np.arange(taps * _FRACTIONS + 1) / _FRACTIONS - REACH
        pulse = sum(gain * _interpolator(fine - lag) for lag, gain in enumerate(chain, -2))
        behind = np.arange(_FRACTIONS + 1)[:, None] / _FRACTIONS + np.arange(taps) - REACH
        table = np.array([np.interp(behind - late, fine, pulse, 0) for late in multipath.delays])
        if not multipath.moves:
            table = np.tensordot(multipath.gains(np.zeros(1)), table, 1)
        parts = np.stack((table.real, table.imag), axis=2).swapaxes(0, 1)
        self._table = np.ascontiguousarray(parts, np.float32)
        """By fraction, path, real or imaginary part, and tap."""
        self._clocks = sender.clock, receiver.clock, sender.radians_per_sample
        self._jumps = [*sender.jumps, *((time, -size) for time, size in receiver.jumps)]
        self.memory = math.ceil(delay) + taps + CHUNK
        """A received sample depends on no sent one further behind it than this."""

    def add(self, bursts: Sequence[Burst], start: int, received: Samples, slip: float = 0) -> None:
        """Add the bursts to `received`, which is whole chunks from the receiver's time `start`.

        The receiver samples `slip` of a sample later than its times say.
        """
        if not bursts:
            return
        sender, receiver, delay = self._sender, self._receiver, self._delay - slip
        began = receiver.true(start)
        earliest = sender.local(began - delay)
        margin = self._table.shape[3] + _MOST_SKEW * len(received)
        for origin, end, sent in bursts:
            if end + margin <= earliest:
                continue
            first = max(0, math.floor((origin - margin - earliest) / CHUNK))
            stop = min(len(received) // CHUNK, math.ceil((end + margin - earliest) / CHUNK))
            if first >= stop:
                continue
            last = began + stop * CHUNK * (1 + _MOST_SKEW)
            sending = sender.sending.knots(last) if sender.sending else STILL
            hearing = receiver.hearing.knots(last) if receiver.hearing else STILL
            edges, time = np.empty((3, stop - first + 1)), start + first * CHUNK
            _place_edges(*self._clocks, sending, hearing, time, delay, origin, edges)
            for when, size in self._jumps:
                if when <= last:
                    edges[2] += size * (edges[0] >= when)
            into = received[first * CHUNK :]
            _propagate(sent, edges, self._gains(edges[0], last), self._table, into)

    def _gains(self, true: Array, last: float) -> Array:
        """Each path's, at true times up to `last`. With no rows if they are all 1."""
        gains = self._multipath.gains(true) if self._multipath.moves else _UNITY
        if not (self._shadowing or self._events):
            return gains
        if gains is _UNITY:
            gains = np.ones((len(true), 1), complex)
        if self._shadowing:
            _shade(gains, self._shadowing.knots(last), true)
        for event in self._events:
            if event.at_s * self._sample_rate > last:
                continue
            seconds = true / self._sample_rate
            if event.kind == "gain_step":
                gains[seconds >= event.at_s] *= 10 ** (event.gain_db / 20)
            elif (stop := event.at_s + event.duration_ms / 1e3) > seconds[0]:
                gains[(seconds >= event.at_s) & (seconds < stop)] = 0
        return gains


@kernel
def _shade(gains: Array, nepers: Knots, true: Array) -> None:
    for n in range(len(true)):
        factor = math.exp(value_at(nepers, true[n]))
        for path in range(gains.shape[1]):
            gains[n, path] *= factor


@kernel
def _place_edges(
    sender: Clock,
    receiver: Clock,
    radians: float,
    sending: Knots,
    hearing: Knots,
    start: int,
    delay: float,
    origin: int,
    out: Array,
) -> None:
    """At each edge of the receiver's chunks: the true time, the sender's time since `origin`,
    and the phase between their carriers."""
    true, times, phases = out[0], out[1], out[2]
    for n in range(len(true)):
        now = true[n] = to_true(receiver, float(start + n * CHUNK))
        times[n] = to_local(sender, now - delay)
        phases[n] = radians * (gained(sender, now) - gained(receiver, now))
        phases[n] += value_at(sending, now) - value_at(hearing, now)
    for n in range(len(true)):
        times[n] -= origin


@kernel
def _propagate(sent: Samples, edges: Array, gains: Array, table: Array, received: Samples) -> None:
    """`edges` are from `_place_edges`, and `gains` hold there."""
    times, phases = edges[1], edges[2]
    _, paths, _, taps = table.shape
    weights_i, weights_q = np.empty(taps, np.float32), np.empty(taps, np.float32)
    # Real and imaginary parts lie apart, so that the filter's inner loop vectorises.
    sent_i, sent_q = np.empty(CHUNK + taps, np.float32), np.empty(CHUNK + taps, np.float32)
    sum_i, sum_q = np.empty(CHUNK, np.float32), np.empty(CHUNK, np.float32)
    cosines, sines = np.empty(CHUNK, np.float32), np.empty(CHUNK, np.float32)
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
        weights_i[:], weights_q[:] = 0, 0
        for path in range(paths):
            gain = np.complex64(gains[chunk, path] if len(gains) else 1)
            for tap in range(taps):
                i, q = table[fraction, path, 0, tap], table[fraction, path, 1, tap]
                weights_i[tap] += gain.real * i - gain.imag * q
                weights_q[tap] += gain.real * q + gain.imag * i
        for tap in range(0, taps, _TAPS_AT_A_TIME):
            skip = taps - _TAPS_AT_A_TIME - tap
            _filter(sent_i[skip:], sent_q[skip:], weights_i[tap:], weights_q[tap:], sum_i, sum_q)
        _fill_carrier(phases[chunk], (phases[chunk + 1] - phases[chunk]) / CHUNK, cosines, sines)
        into = received[chunk * CHUNK :].view(np.float32)
        for n in range(CHUNK):
            into[2 * n] += sum_i[n] * cosines[n] - sum_q[n] * sines[n]
            into[2 * n + 1] += sum_i[n] * sines[n] + sum_q[n] * cosines[n]


@kernel
def _filter(i: Array, q: Array, by_i: Array, by_q: Array, sum_i: Array, sum_q: Array) -> None:
    """Four taps in one pass, so that the sums are loaded and stored a quarter as often."""
    a, b, c, d = by_i[3], by_i[2], by_i[1], by_i[0]
    e, f, g, h = by_q[3], by_q[2], by_q[1], by_q[0]
    for n in range(CHUNK):
        i0, i1, i2, i3 = i[n], i[n + 1], i[n + 2], i[n + 3]
        q0, q1, q2, q3 = q[n], q[n + 1], q[n + 2], q[n + 3]
        sum_i[n] += a * i0 + b * i1 + c * i2 + d * i3 - e * q0 - f * q1 - g * q2 - h * q3
        sum_q[n] += a * q0 + b * q1 + c * q2 + d * q3 + e * i0 + f * i1 + g * i2 + h * i3


@kernel
def _fill_carrier(phase: float, turn: float, cosines: Array, sines: Array) -> None:
    """By doubling what is known, so that no sample waits for the one before it."""
    cosines[0], sines[0] = math.cos(phase), math.sin(phase)
    step, known = cmath.exp(1j * turn), 1
    while known < len(cosines):
        next_cosines, next_sines = cosines[known:], sines[known:]
        along, across = np.float32(step.real), np.float32(step.imag)
        for n in range(known):
            next_cosines[n] = cosines[n] * along - sines[n] * across
            next_sines[n] = cosines[n] * across + sines[n] * along
        step, known = step * step, 2 * known
