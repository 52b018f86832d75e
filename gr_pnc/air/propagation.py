"""One direction of a link: a burst in the sender's clock, as samples in the receiver's."""

import cmath
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gr_pnc.air.crystal import Crystal
from gr_pnc.air.multipath import Multipath
from gr_pnc.air.walk import Walk
from gr_pnc.arrays import Array, Samples, kernel
from gr_pnc.config.air import Event

CHUNK = 128
"""The filter is worked out afresh for each run of this many received samples."""
REACH = 12
"""A received sample depends on sent ones at most this far ahead of it."""

_FRACTIONS = 512
_KAISER_BETA = 5.5


class Burst(NamedTuple):
    start: int
    samples: Samples

    @property
    def stop(self) -> int:
        return self.start + len(self.samples)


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

    def add(self, bursts: Sequence[Burst], start: int, received: Samples) -> None:
        """Add the bursts to `received`, which is whole chunks from the receiver's time `start`."""
        edges = self._receiver.true(start + np.arange(0.0, len(received) + 1, CHUNK))
        sent_times = self._sender.local(edges - self._delay)
        earliest, latest = float(sent_times[0]), float(sent_times[-1])
        for burst in bursts:
            felt = burst.start - REACH, burst.stop + self.memory
            if felt[1] < earliest or felt[0] > latest:
                continue
            first, last = sent_times.searchsorted(felt).tolist()
            span = slice(max(first - 1, 0), last + 1)
            true = edges[span]
            phases = self._sender.phase(true, True) - self._receiver.phase(true, False)
            into = received[span.start * CHUNK :]
            times = sent_times[span] - burst.start
            _propagate(burst.samples, times, phases, self._gains(true), self._table, into)

    def _gains(self, true: Array) -> Samples:
        moves = self._multipath.moves
        gains = self._multipath.gains(true) if moves else np.ones((len(true), 1), np.complex64)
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
def _propagate(
    sent: Samples, times: Array, phases: Array, gains: Samples, table: Samples, received: Samples
) -> None:
    """`times` and `phases` are the sender's, at the edges of the receiver's chunks."""
    paths, _, taps = table.shape
    # Real and imaginary parts lie apart, so that the filter's inner loop vectorises.
    sent_i, sent_q = np.empty(CHUNK + taps, np.float32), np.empty(CHUNK + taps, np.float32)
    sum_i, sum_q = np.empty(CHUNK, np.float32), np.empty(CHUNK, np.float32)
    for chunk in range(len(times) - 1):
        time = (times[chunk] + times[chunk + 1] - CHUNK) / 2
        whole = math.floor(time)
        fraction = int((time - whole) * _FRACTIONS + 0.5)
        oldest = whole + REACH - (taps - 1)
        sent_i[:], sent_q[:], sum_i[:], sum_q[:] = 0, 0, 0, 0
        for n in range(max(0, -oldest), min(CHUNK + taps, len(sent) - oldest)):
            sent_i[n], sent_q[n] = sent[oldest + n].real, sent[oldest + n].imag
        for tap in range(taps):
            weight = np.complex64(0)
            for path in range(paths):
                weight += gains[chunk, path] * table[path, fraction, tap]
            from_i, from_q = sent_i[taps - 1 - tap :], sent_q[taps - 1 - tap :]
            for n in range(CHUNK):
                sum_i[n] += weight.real * from_i[n] - weight.imag * from_q[n]
                sum_q[n] += weight.real * from_q[n] + weight.imag * from_i[n]
        carrier = cmath.exp(1j * phases[chunk])
        step = cmath.exp(1j * (phases[chunk + 1] - phases[chunk]) / CHUNK)
        into = received[chunk * CHUNK :]
        for n in range(CHUNK):
            into[n] += complex(sum_i[n], sum_q[n]) * carrier
            carrier *= step
