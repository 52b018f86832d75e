"""What a node receives besides the link: thermal noise, and interference from a model or a file.

Let N be the thermal noise power, G the node's `interference_db` as a linear ratio, and w[n] complex
white Gaussian noise of unit power. Interference is given relative to N, in one of two forms:

    powers I[k]:     z[n] = √(N · (1 + G · I[k])) · w[n]
    samples x[n]:    z[n] = √(N · max(0, 1 − G · F)) · w[n] + √(N · G) · x[n]

Each power lasts for one *reading*, of `reading_ms`. The powers come from a model of on-off sources
or from a file of readings in dBm. The samples come from a SigMF recording, whose own noise floor F
takes the place of that much thermal noise. Either form plays in a loop.
"""

import math
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gr_pnc.air.channel import traces
from gr_pnc.air.channel.noise import PowerEnvelope, add_noise
from gr_pnc.arrays import Array, Samples
from gr_pnc.config.air import Interference, Interferer
from gr_pnc.errors import BadInput

MODEL_READINGS = 1 << 18
"""The model's trace repeats after this many readings. More repeat later, and take more memory."""

_SPARE_BURSTS = 64
"""Bursts drawn beyond twice the expected number, so that they almost surely fill the trace."""
_FLOOR_PERCENTILE = 10
"""The percentile of the power that is taken as a file's noise floor.

A lower one suits a busier band, but is pulled further down by the scatter of the noise itself.
"""
_FLOOR_BLOCK_SAMPLES = 256
"""A recording's power is measured in blocks. Longer ones scatter less, but miss short pauses."""
_QUIET_BLOCK_RATIO = 1.3
"""Blocks up to this linear ratio above that percentile count as noise alone.

A larger ratio covers more of the noise's scatter, but lets in weak interference.
"""
_SILENCE_RATIO = 1e-12
"""A floor at or below this fraction of the peak power is digital silence, and not noise."""
_MAX_DECIMATION = 1000
"""The bound on the resampling ratio's denominator. More is more exact, with a longer filter."""


class Trace(NamedTuple):
    """Interference relative to the thermal noise, which is played in a loop."""

    values: Array
    """Either a linear power for each reading (float64), or samples at our rate (complex64)."""
    noise_floor: float = 0.0
    """The linear power of the noise that the samples contain, relative to the thermal noise."""


def draw_on_off_trace(
    sources: tuple[Interferer, ...], reading_ms: float, rng: np.random.Generator
) -> Trace:
    """Draw the total power of interferers that switch on and off as two-state Markov chains.

    The on and off times are geometric. Each burst's level is uniform in dB, within `range_db` of
    the source's `level_db`.

    Args:
        sources: The interferers. Each has a power `level_db` above the thermal noise, a fraction
            `duty` of the time for which it is on, and a mean on time `burst_ms`.
        reading_ms: The time step (one reading) of the trace, in milliseconds.
        rng: The random generator.

    Returns:
        A trace whose `values` are linear powers relative to the thermal noise, one for each time
        step: float64, of shape (2¹⁸,).
    """
    powers = np.zeros(MODEL_READINGS)
    for source in sources:
        # Both mean times are in readings. Each is at least one, and their ratio keeps the duty.
        mean_on = max(source.burst_ms / reading_ms, 1, source.duty / max(1 - source.duty, 1e-9))
        mean_off = max(mean_on * (1 - source.duty) / source.duty, 1)
        bursts = math.ceil(2 * MODEL_READINGS / (mean_on + mean_off)) + _SPARE_BURSTS
        # `lengths` (in readings) and the flattened `levels` alternate: on, off, on, off...
        lengths = rng.geometric([1 / mean_on, 1 / mean_off], (bursts, 2)).ravel()
        levels = np.zeros((bursts, 2))
        levels[:, 0] = 10 ** ((source.level_db + source.range_db * rng.uniform(-1, 1, bursts)) / 10)
        edges = np.minimum(lengths.cumsum(), MODEL_READINGS)
        powers += np.resize(np.repeat(levels.ravel(), np.diff(edges, prepend=0)), MODEL_READINGS)
    return Trace(powers)


def load_interference_trace(settings: Interference, sample_rate: float) -> Trace | None:
    """Load the user's interference file, and scale it so that its floor is the thermal noise.

    Args:
        settings: Gives the `file`, and `floor_db`, the thermal noise power in it (dBm, or dB
            against full scale). If that is None, it is estimated from the file's quiet parts.
        sample_rate: The link's rate in S/s, to which a SigMF recording is resampled.

    Returns:
        None if no file is set. Otherwise a trace whose `values` have the shape (n,):

        - For a text file of readings P in dBm: the float64 interference powers max(10^((P −
          floor_db) / 10) − 1, 0), relative to the thermal noise.
        - For a SigMF recording: its complex64 samples, scaled so that the thermal noise has power
          1. `noise_floor` is the share of that noise which the samples replace.

    Raises:
        BadInput: If the file cannot be read or used.
    """
    if not settings.file:
        return None
    path = Path(settings.file).expanduser()
    if traces.is_sigmf(path):
        return _load_recording(path, settings.floor_db, sample_rate)
    readings_dbm = traces.read_dbm(path)
    floor_dbm = settings.floor_db
    if floor_dbm is None:
        floor_dbm = float(np.percentile(readings_dbm, _FLOOR_PERCENTILE))
    # A reading includes the thermal noise, which is 1 on this scale, so subtract that.
    return Trace(np.maximum(10 ** ((readings_dbm - floor_dbm) / 10) - 1, 0))


def _load_recording(path: Path, floor_db: float | None, sample_rate: float) -> Trace:
    """Read a SigMF recording, resample it, and scale it so that the thermal noise has unit power.

    The resampled values are divided by √N, where N is the thermal noise power in our band. Let r =
    `sample_rate` / the recording's rate, and let F be the power of the quiet parts after
    resampling. N = r · 10^(floor_db / 10), or N = max(r, 1) · F if `floor_db` is None.

    Args:
        path: The recording.
        floor_db: The thermal noise in the recording's own bandwidth, in dB against its full scale.
            If None, it is estimated from the recording's quiet parts.
        sample_rate: The rate to resample to, in S/s.

    Returns:
        - `values`: the scaled samples, complex64, of shape (n,).
        - `noise_floor`: the share of the thermal noise that the samples replace, F / N. It is 0 if
          r > 1. Such a recording does contain noise, but only in a part of our band, so the
          emulator must still add all of the thermal noise.

    Raises:
        BadInput: If it is unreadable, too short or too long, or its noise floor cannot be found.
    """
    from scipy import signal  # It is slow to import, and seldom needed.

    samples, recorded_rate = traces.read_recording(path)
    ratio = Fraction(sample_rate / recorded_rate).limit_denominator(_MAX_DECIMATION)
    if not _FLOOR_BLOCK_SAMPLES <= len(samples) * ratio <= traces.MAX_SAMPLES:
        raise BadInput(
            f"{path}: at {sample_rate:g} S/s it makes "
            f"{len(samples) * sample_rate / recorded_rate:.0f} samples; "
            f"give a recording that makes {_FLOOR_BLOCK_SAMPLES} to {traces.MAX_SAMPLES}"
        )
    if ratio != 1:
        samples = signal.resample_poly(samples, ratio.numerator, ratio.denominator)
    floor, peak = _floor_and_peak_power(samples)
    # `thermal_power` is the noise in our bandwidth, which is `ratio` times the recording's.
    if floor_db is not None:
        thermal_power = 10 ** (floor_db / 10) * float(ratio)
    elif floor > _SILENCE_RATIO * peak:
        thermal_power = floor * max(float(ratio), 1)
    else:
        raise BadInput(
            f"{path} is silent between its bursts, so it has no noise floor; set "
            "air.interference.floor_db to the thermal noise, in dB against its full scale"
        )
    # A recording that is narrower than our band cannot replace the noise of the whole band.
    noise_floor = floor / thermal_power if ratio <= 1 else 0.0
    return Trace((samples / math.sqrt(thermal_power)).astype(np.complex64), noise_floor)


def _floor_and_peak_power(samples: Samples) -> tuple[float, float]:
    """Estimate a recording's noise floor and its peak, as linear powers of blocks of 256 samples.

    Both are mean values of |sample|², and the peak is that of the strongest block. The power of a
    block of noise scatters about the floor, so a low percentile alone would be too low. The floor
    is the median of all the blocks that are at most 1.3 times the 10th percentile.
    """
    whole_blocks = len(samples) - len(samples) % _FLOOR_BLOCK_SAMPLES
    blocks = samples[:whole_blocks].reshape(-1, _FLOOR_BLOCK_SAMPLES)
    powers = np.mean(np.abs(blocks) ** 2, axis=1, dtype=float)
    quiet = powers <= _QUIET_BLOCK_RATIO * np.percentile(powers, _FLOOR_PERCENTILE)
    return float(np.median(powers[quiet])), float(powers.max())


class NoiseAndInterference:
    """The noise and interference at one node. What a sample gets depends only on its time."""

    def __init__(
        self,
        key: int,
        trace: Trace | None,
        gain_db: float,
        reading_samples: float,
        start_fraction: float,
    ) -> None:
        """Prepare one node's source of thermal noise and interference.

        Args:
            key: The seed of the node's thermal noise.
            trace: The interference, which plays in a loop, or None for none. Its `values`, of shape
                (n,), are relative to a thermal noise power of 1. Real values are linear powers of
                white interference. Complex values are recorded samples, which already contain noise
                of the power `noise_floor`, so that much less thermal noise is added.
            gain_db: A power gain on the interference at this node, in dB.
            reading_samples: How long each power of the trace lasts, in samples.
            start_fraction: The position in the trace at the node's time zero, from 0 to 1.
        """
        gain = 10 ** (gain_db / 10)
        self._key = key
        self._thermal_fraction = 1.0
        """The fraction of the thermal noise that the recording does not already contain."""
        self._envelope: PowerEnvelope | None = None
        self._recording: Samples | None = None
        if trace and np.iscomplexobj(trace.values):
            self._recording = trace.values
            self._recording_amplitude = math.sqrt(gain)
            self._recording_offset = int(start_fraction * len(trace.values))
            self._thermal_fraction = max(0.0, 1 - gain * trace.noise_floor)
        elif trace:
            factors = (1 + gain * trace.values).astype(np.float32)
            offset = int(start_fraction * len(factors) * reading_samples)
            self._envelope = PowerEnvelope(factors, reading_samples, offset)

    def add_to(self, received: Samples, time: int, noise_power: float) -> None:
        """Add thermal noise and interference to received samples, in place.

        Let N be `noise_power`, w complex white Gaussian noise of power 1, and t a sample's time.
        The sample gets √(N · `_thermal_fraction` · E[t]) · w[t] + √N · `_recording_amplitude` ·
        x[t]. E is the looped power factor `_envelope`, or 1 without one. x is the looped
        `_recording`, or 0 without one. `_thermal_fraction` is the share of N that x does not
        already contain.

        Args:
            received: Complex64, of shape (n,).
            time: The time of the first sample, as a sample count of the node's crystal.
            noise_power: The thermal noise power per sample, linear, against full scale.
        """
        add_noise(received, noise_power * self._thermal_fraction, self._key, time, self._envelope)
        if self._recording is None:
            return
        amplitude = np.float32(self._recording_amplitude * math.sqrt(noise_power))
        done = 0
        while done < len(received):
            first = (self._recording_offset + time + done) % len(self._recording)
            piece = self._recording[first : first + len(received) - done]
            received[done : done + len(piece)] += amplitude * piece
            done += len(piece)
