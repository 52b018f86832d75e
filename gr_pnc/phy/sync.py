"""Finding the relay's burst with no knowledge of its time or its carrier."""

import math

import numpy as np

from gr_pnc.arrays import Array, Samples, kernel
from gr_pnc.phy import downlink, ofdm
from gr_pnc.phy.downlink import HEAD_CENTRE, HEAD_ROWS, SHORT_PERIOD, Head
from gr_pnc.phy.ofdm import FFT, ROW, Timing

_SLACK = 48
SPAN = HEAD_ROWS * ROW + 2 * _SLACK
"""Searches that overlap by this many samples miss no burst."""

_THRESHOLD = 0.2
_MAX_TRIES = 4
# The short training gives the carrier only modulo four subcarriers.
_ALIASES = (0, -1, 1)
_TRAINING = ofdm.modulate(downlink.TRAINING, Timing(0), 0.1)[1]


def find_relay(samples: Samples) -> tuple[Timing, Head] | None:
    """The timing and the head of a burst whose header decodes, if there is one."""
    likeness, turns = _repetition(samples)
    likeness[max(0, len(samples) - HEAD_ROWS * ROW - _SLACK) :] = 0
    for _ in range(_MAX_TRIES):
        if not len(likeness) or likeness[at := int(likeness.argmax())] < _THRESHOLD:
            break
        if found := _confirm(samples, at, float(np.angle(turns[at]))):
            return found
        likeness[max(0, at - ROW) : at + ROW] = 0
    return None


def strongest_match(samples: Samples, template: Samples) -> tuple[int, float]:
    """Where `template` fits `samples` best, and how strongly."""
    match = np.abs(np.correlate(samples, template))
    return int(match.argmax()), float(match.max())


def _confirm(samples: Samples, at: int, turn: float) -> tuple[Timing, Head] | None:
    begin = max(0, at + ROW - _SLACK)
    near = samples[begin : begin + len(_TRAINING) + 2 * _SLACK]
    guesses = []
    for alias in _ALIASES:
        frequency = (turn + alias * math.tau) / SHORT_PERIOD
        carrier = np.exp(1j * frequency * np.arange(len(_TRAINING)))
        lag, strength = strongest_match(near, _TRAINING * carrier)
        guesses.append((strength, begin + lag - ROW, frequency))
    _, start, frequency = max(guesses)

    if start < 0:
        return None
    rows = samples[start : start + HEAD_ROWS * ROW].reshape(HEAD_ROWS, ROW)
    prefixes = np.vdot(rows[:, : ROW - FFT], rows[:, FFT:]) * np.exp(-1j * frequency * FFT)
    timing = Timing(start, frequency=frequency + float(np.angle(prefixes)) / FFT)
    head = downlink.read_head(ofdm.demodulate(samples, timing, HEAD_ROWS))
    if head is None:
        return None
    phase = head.response.phase - head.turn * HEAD_CENTRE
    return Timing(start + head.response.delay, 0, timing.frequency + head.turn / ROW, phase), head


@kernel
def _repetition(samples: Samples) -> tuple[Array, Array]:
    """How nearly the row that begins at each sample repeats, from 0 to 1, and its turn."""
    count = max(0, len(samples) - ROW)
    likeness, turns = np.zeros(count), np.zeros(count, np.complex128)
    pairs, energy = 0j, 0.0
    for n in range(len(samples) - SHORT_PERIOD - 1):
        for at, sign in ((n, 1.0), (n - FFT, -1.0)):
            if at >= 0:
                early, late = complex(samples[at]), complex(samples[at + SHORT_PERIOD])
                pairs += sign * late * early.conjugate()
                energy += sign * (early.real**2 + early.imag**2 + late.real**2 + late.imag**2) / 2
        if n >= FFT - 1 and energy > 1e-10:
            likeness[n - FFT + 1] = (pairs.real**2 + pairs.imag**2) / energy**2
            turns[n - FFT + 1] = pairs
    return likeness, turns
