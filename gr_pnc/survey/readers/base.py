"""What the readers share: the replay of a recording, and the readings of its noise."""

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator

import numpy as np

from gr_pnc.arrays import Array, Samples
from gr_pnc.errors import BadInput
from gr_pnc.link.format.schedule import CYCLE_NUMBERS, Schedule
from gr_pnc.node.records.symbols import NO_SAMPLES
from gr_pnc.observe.recording import Recording
from gr_pnc.phy import ofdm
from gr_pnc.phy.buffer import SampleBuffer
from gr_pnc.phy.estimation.channel import TINY, power
from gr_pnc.phy.ofdm import Timing
from gr_pnc.survey.readers.table import CycleTable

GROUP_SYMBOLS = 6
"""The OFDM symbols that make one reading of the pilots, and of the noise.

More would give less noisy readings, and blur fast fading and short interference bursts.
"""

MAX_CYCLES = CYCLE_NUMBERS // 4
"""The cycles that are read at most, so that a cycle's number is unique in all three recordings."""


class RecordingReader(ABC):
    """A reader of one node's recording. Powers are per sample, relative to full scale.

    Attributes:
        noise_by_burst: A row for each burst that was due. `empty_median_power` and
            `empty_mean_power` are the median and the mean power of the empty subcarriers in each
            group of `GROUP_SYMBOLS` OFDM symbols. `guard_power` is the power in the band during the
            guard after the burst. `dc` is each symbol's DC bin.
        warnings: How many cycles had each warning of the receiver, or None.
        seconds: The length of the recording that has been read.
    """

    def __init__(self, schedule: Schedule) -> None:
        """Start with empty tables."""
        self.schedule = schedule
        self.noise_by_burst = CycleTable()
        self.warnings = Counter[str | None]()
        self.seconds = 0.0
        self._stretches = 0
        """The runs of samples without a gap that have been read."""
        self._history = 3 * schedule.cycle
        self._buffer = SampleBuffer(self._history)
        self._held_back = NO_SAMPLES
        """The newest samples, which the receiver has not yet been given."""

    def read(
        self, recording: Recording, skip: float, seconds: float, advance: Callable[[int], None]
    ) -> None:
        """Read a recording, and fill the tables.

        Args:
            recording: The node's samples.
            skip: The seconds to leave out after the first burst that decodes.
            seconds: The seconds to read after those.
            advance: A function that is told of each number of samples read, for a progress bar.
        """
        to_read = samples_in(self.schedule, seconds)
        to_skip = skip * self.schedule.sample_rate
        for time, samples in _pieces(recording, self.schedule.cycle):
            self._take_samples(time, samples)
            if not self.has_link:
                continue
            if to_skip > 0:
                to_skip -= len(samples)
                if to_skip <= 0:
                    self._forget()
                continue
            advance(len(samples))
            to_read -= len(samples)
            if to_read <= 0:
                break
        if self.has_link and to_skip > 0:
            raise BadInput(
                f"{recording.path} has under {skip:g} s of the link, which are skipped; "
                "record for longer, or lower --skip"
            )

    def _take_samples(self, time: int, samples: Samples) -> None:
        """Buffer samples whose first is at `time`, and run the receiver one guard behind them.

        With that delay, the guard after a burst is in the buffer when the receiver reports it.
        """
        guard = self.schedule.guard_samples
        if time != self._buffer.end or not self.seconds:
            self._stretches += 1
            self._held_back = NO_SAMPLES
            self._buffer.restart(time)
        self._buffer.push(time, samples)
        start = time - len(self._held_back)
        waiting = np.concatenate((self._held_back, samples))
        self._held_back = waiting[-guard:]
        if len(waiting) > guard:
            self._receive(start, waiting[:-guard])
        self._buffer.keep(self._buffer.end - self._history)
        self.seconds += len(samples) / self.schedule.sample_rate

    def _forget(self) -> None:
        """Drop the readings of the time that is skipped."""
        self.noise_by_burst = CycleTable()

    @property
    @abstractmethod
    def has_link(self) -> bool:
        """Whether any burst has been decoded so far."""

    @abstractmethod
    def _receive(self, time: int, samples: Samples) -> None:
        """Feed the receiver with samples that begin at `time`, and take each cycle's readings."""

    def _read_burst(self, cycle: int, origin: int, timing: Timing, symbols: int) -> Samples:
        """Measure the noise in and after a burst, and add it to `noise_by_burst`.

        Args:
            cycle: The number of the burst's cycle.
            origin: The time, in samples, from which `timing` counts.
            timing: The burst's start, clock offset and carrier.
            symbols: The burst's length in OFDM symbols.

        Returns:
            The burst's resource grid, complex64, of shape (symbols, used subcarriers).
        """
        numerology = self.schedule.numerology
        size = numerology.fft_size
        edge = numerology.used // 2
        first = math.floor(timing.start)
        timing = timing._replace(start=timing.start - first)
        starts = np.rint(
            timing.start + np.arange(symbols + 1) * numerology.symbol_samples * (1 + timing.sfo)
        )
        stop = int(starts[-1])
        samples = self._buffer.window(
            origin + first, origin + first + stop + self.schedule.guard_samples
        )[0]
        at = (
            starts[:-1, None].astype(int) + np.arange(size) + (numerology.prefix - numerology.early)
        )
        bins = np.fft.fft(samples[at] * np.exp(-1j * timing.cfo * at)) / size
        null = in_groups(size * np.mean(np.abs(bins[:, edge + 1 : size - edge]) ** 2, axis=1))
        # The median keeps the edges of an interference burst from reading as a weaker one. For the
        # mean power of n empty subcarriers, it is about 1 − 1/(3n) times the mean.
        median = np.median(null, axis=1) / (1 - 1 / (3 * (size - numerology.used - 1)))
        self.noise_by_burst.add(
            cycle=cycle,
            empty_median_power=median + TINY,
            empty_mean_power=null.mean(axis=1) + TINY,
            guard_power=self._power_in_guard(samples[stop:]) + TINY,
            dc=bins[:, 0].astype(np.complex64),
        )
        return ofdm.demodulate(numerology, samples, timing, symbols)

    def _power_in_guard(self, guard: Samples) -> float:
        """Return the noise power per sample in the middle half of a guard, in the signal's band.

        Echoes and the transmitter's tail come before that half, and the next burst's padding after
        it. The bins at DC are left out.
        """
        numerology = self.schedule.numerology
        length = self.schedule.guard_samples
        spectrum = np.fft.fft(guard[length // 4 : 3 * length // 4], norm="ortho")
        frequencies = np.abs(np.fft.fftfreq(len(spectrum), 1.0))
        band_edge = numerology.used // 2 / numerology.fft_size
        return power(spectrum[(frequencies > 1.5 / len(spectrum)) & (frequencies <= band_edge)])


def samples_in(schedule: Schedule, seconds: float) -> int:
    """Return the number of samples that a survey of so many seconds reads at most."""
    return math.ceil(min(seconds * schedule.sample_rate, MAX_CYCLES * schedule.cycle))


def in_groups(symbols: Array) -> Array:
    """Reshape (OFDM symbols, ...) to (groups, GROUP_SYMBOLS, ...), and drop what is left over.

    The first symbol is left out, because that of a downlink has no pilots.
    """
    count = (len(symbols) - 1) // GROUP_SYMBOLS
    return symbols[1 : 1 + count * GROUP_SYMBOLS].reshape(count, GROUP_SYMBOLS, *symbols.shape[1:])


def _pieces(recording: Recording, size: int) -> Iterator[tuple[int, Samples]]:
    """Yield a recording in pieces of at most `size` samples, each with its first sample's time."""
    for time, samples in recording.pieces():
        for start in range(0, len(samples), size):
            yield time + start, samples[start : start + size]
