"""What a node hears besides the link: thermal noise, and interference from a model or a file."""

import math
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gr_pnc.air.channel import traces
from gr_pnc.air.channel.noise import Envelope, add_noise
from gr_pnc.arrays import Array, Samples
from gr_pnc.config.air import Interference, Interferer
from gr_pnc.errors import BadInput

MODEL_READINGS = 1 << 18
"""The model's trace repeats after this many."""
_FLOOR_PERCENTILE = 10
_FLOOR_BLOCK = 256


class Trace(NamedTuple):
    """Interference in units of the thermal noise: powers, one a reading, or else samples."""

    values: Array
    own_noise: float = 0.0
    """The power of the thermal noise that the samples bring with them."""


def modelled(sources: tuple[Interferer, ...], reading_ms: float, rng: np.random.Generator) -> Trace:
    """The sum of on-off sources with geometric times, and a level drawn for each burst."""
    powers = np.zeros(MODEL_READINGS)
    for source in sources:
        on = max(source.burst_ms / reading_ms, 1, source.duty / max(1 - source.duty, 1e-9))
        off = max(on * (1 - source.duty) / source.duty, 1)
        bursts = math.ceil(2 * MODEL_READINGS / (on + off)) + 64
        lengths = rng.geometric([1 / on, 1 / off], (bursts, 2)).ravel()
        levels = np.zeros((bursts, 2))
        levels[:, 0] = 10 ** ((source.level_db + source.range_db * rng.uniform(-1, 1, bursts)) / 10)
        edges = np.minimum(lengths.cumsum(), MODEL_READINGS)
        powers += np.resize(np.repeat(levels.ravel(), np.diff(edges, prepend=0)), MODEL_READINGS)
    return Trace(powers)


def from_file(settings: Interference, sample_rate: float) -> Trace | None:
    """The user's trace, if there is one, with its floor taken as the thermal noise."""
    if not settings.file:
        return None
    path = Path(settings.file).expanduser()
    if traces.is_sigmf(path):
        return _recorded(path, settings.floor_db, sample_rate)
    readings = traces.read_dbm(path)
    floor = settings.floor_db
    if floor is None:
        floor = float(np.percentile(readings, _FLOOR_PERCENTILE))
    return Trace(np.maximum(10 ** ((readings - floor) / 10) - 1, 0))


def _recorded(path: Path, floor_db: float | None, sample_rate: float) -> Trace:
    from scipy import signal  # slow to import, and seldom needed

    samples, rate = traces.read_sigmf(path)
    ratio = Fraction(sample_rate / rate).limit_denominator(1000)
    if not _FLOOR_BLOCK <= len(samples) * ratio <= traces.MAX_SAMPLES:
        raise BadInput(
            f"{path}: at {sample_rate:g} S/s it makes {len(samples) * sample_rate / rate:.0f} "
            f"samples; give a recording that makes {_FLOOR_BLOCK} to {traces.MAX_SAMPLES}"
        )
    if ratio != 1:
        samples = signal.resample_poly(samples, ratio.numerator, ratio.denominator)
    blocks = samples[: len(samples) - len(samples) % _FLOOR_BLOCK].reshape(-1, _FLOOR_BLOCK)
    powers = np.mean(np.abs(blocks) ** 2, axis=1, dtype=float)
    # A block's power scatters about the floor, so a low percentile alone would lie under it.
    own = float(np.median(powers[powers <= 1.3 * np.percentile(powers, _FLOOR_PERCENTILE)]))
    if floor_db is None and own <= 1e-12 * powers.max():
        raise BadInput(
            f"{path} is silent between its bursts, so it has no floor; set "
            "air.interference.floor_db to the thermal noise, in dB against its full scale"
        )
    floor = own * max(float(ratio), 1) if floor_db is None else 10 ** (floor_db / 10) * float(ratio)
    # A recording narrower than our band cannot stand in for the noise of all of it.
    return Trace((samples / math.sqrt(floor)).astype(np.complex64), own / floor * (ratio <= 1))


class Background:
    """One node's noise and interference. A sample's share depends on its time alone.

    `place`, from 0 to 1, is where in the trace the node's sample 0 lies.
    """

    def __init__(
        self, key: int, trace: Trace | None, gain_db: float, reading: float, place: float
    ) -> None:
        self._key, self._thermal, gain = key, 1.0, 10 ** (gain_db / 10)
        self._envelope: Envelope | None = None
        self._recording: Samples | None = None
        if trace and np.iscomplexobj(trace.values):
            self._recording, self._size = trace.values, math.sqrt(gain)
            self._first = int(place * len(trace.values))
            self._thermal = max(0.0, 1 - gain * trace.own_noise)
        elif trace:
            powers = (1 + gain * trace.values).astype(np.float32)
            self._envelope = Envelope(powers, reading, int(place * len(powers) * reading))

    def add(self, received: Samples, time: int, noise_power: float) -> None:
        add_noise(received, noise_power * self._thermal, self._key, time, self._envelope)
        if self._recording is None:
            return
        size, done = np.float32(self._size * math.sqrt(noise_power)), 0
        while done < len(received):
            first = (self._first + time + done) % len(self._recording)
            piece = self._recording[first : first + len(received) - done]
            received[done : done + len(piece)] += size * piece
            done += len(piece)
