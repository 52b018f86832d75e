"""The relay's burst: a preamble of short and long training, header, payload, a last training."""

import cmath
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gr_pnc.arrays import Array, Samples
from gr_pnc.kernels.decorators import kernel
from gr_pnc.legacy.format1.common_phase import pilot_gains, track_common_phase
from gr_pnc.phy import ofdm
from gr_pnc.phy.estimation.channel import (
    TINY,
    Response,
    delay_prior,
    frequency_response,
    inner,
    lmmse_smooth,
    ls_estimate,
    power,
    split,
    wrap,
)
from gr_pnc.phy.header_code import HeaderCode
from gr_pnc.phy.numerology import Numerology
from gr_pnc.phy.ofdm import Timing
from gr_pnc.phy.sequences import known_cells
from gr_pnc.phy.sync import PacketDetector, short_training

HEADER_BYTES = 21
_PILOT_REACH = 8


class Format1Head(NamedTuple):
    header: bytes
    response: Response
    noise: float
    """Power in a cell."""
    residual_cfo: float
    """In radians an OFDM symbol."""

    @property
    def snr(self) -> float:
        return power(self.response.shape) / self.noise


class Format1Body(NamedTuple):
    cells: Samples
    gains: Samples
    """The channel at each cell."""
    response: Response
    """At the last OFDM symbol. Its phase is unwrapped from the head's."""


class Format1Downlink:
    def __init__(self, numerology: Numerology) -> None:
        self.numerology, self._prior = numerology, delay_prior(numerology)
        header_symbols = numerology.symbols_for(288)
        self._header = HeaderCode(HEADER_BYTES, 3, 512, header_symbols * numerology.cells)
        self.head_symbols = 3 + header_symbols
        """OFDM symbols before the payload."""
        self.head_centre = (1 + self.head_symbols) / 2
        """The time, in OFDM symbols, that the head's estimate holds for."""
        self.overhead = self.head_symbols + 1
        self.training = known_cells("relay training", 2, numerology.used)
        self.detector = PacketDetector(numerology, self.training, self.head_symbols)
        self._known_cells = lru_cache(maxsize=128)(self._make_known_cells)

    def _pilots(self, symbols: int) -> Samples:
        return known_cells("relay pilots", symbols, len(self.numerology.pilots))

    def _make_known_cells(self, symbols: int) -> Samples:
        grid = np.zeros((symbols, self.numerology.used), np.complex64)
        grid[:, self.numerology.pilots] = self._pilots(symbols)
        grid[0], grid[1:3] = short_training(self.numerology), self.training
        grid[-1] = self.training[0]
        return grid

    def find(self, samples: Samples) -> tuple[Timing, Format1Head] | None:
        """The timing and the head of a burst whose header decodes, if there is one."""
        for timing in self.detector.candidates(samples):
            grid = ofdm.demodulate(self.numerology, samples, timing, self.head_symbols)
            if head := self.read_head(grid):
                cfo = timing.cfo + head.residual_cfo / self.numerology.symbol_samples
                phase = head.response.phase - head.residual_cfo * self.head_centre
                return Timing(timing.start + head.response.delay, 0, cfo, phase), head
        return None

    def read_head(self, grid: Samples) -> Format1Head | None:
        """Decode the header, then use it as further training. None if its CRC fails."""
        numerology, count = self.numerology, self.head_symbols
        raw, noise = ls_estimate(grid[1:3], self.training)
        rough = frequency_response(*lmmse_smooth(raw, noise, *self._prior))
        gains = pilot_gains(grid[1:count], self._pilots(count)[1:], rough, numerology.pilots)
        gains[:2] = 1  # the training anchors the start
        phases = track_common_phase(gains, 3)[1][2:, None]
        matched = (grid[3:count] * np.exp(-1j * phases) * rough.conj()).astype(np.complex64)
        if (header := self._header.decode(ofdm.data_cells(matched, numerology.data))) is None:
            return None
        known = self._known_cells(self.overhead)[1:count].copy()
        ofdm.fill(known[2:], numerology.data, 0, self._header.encode(header), 1.0)
        raw, noise, cfo = _retrain(grid[1:count], known, rough)
        return Format1Head(
            header, Response(*lmmse_smooth(raw, noise / len(known), *self._prior)), noise, cfo
        )

    def read_body(self, grid: Samples, head: Format1Head, scale: float) -> Format1Body:
        """Track the channel from the head to the end. `scale` is the payload's."""
        numerology, first = self.numerology, head.response.frequency_response()
        gains = pilot_gains(grid, self._pilots(len(grid)), first, numerology.pilots)
        measured = grid[-1].astype(np.complex128) * np.conj(self.training[0])
        gains[:3], gains[-1] = 1, inner(first, measured) / (inner(first, first) + TINY)
        phases = track_common_phase(gains, _PILOT_REACH)[1]

        # How the response moved over the burst, shrunk by the share that noise explains.
        last = lmmse_smooth(measured * cmath.exp(-1j * phases[-1]), head.noise, *self._prior)
        change = frequency_response(*last) - first
        from_noise = 0.35 * head.noise  # what smoothing leaves of one symbol's, with a margin
        change *= max(0.0, 1 - from_noise / (power(change) + TINY))

        payload = slice(self.head_symbols, len(grid) - 1)
        elapsed = np.arange(len(grid)) + 0.5 - self.head_centre
        progress = (elapsed[payload, None] / elapsed[-1]).astype(np.float32)
        start, slope = (each[numerology.data].astype(np.complex64) for each in (first, change))
        phasors = (scale * np.exp(1j * phases[payload, None])).astype(np.complex64)
        shape, phase, delay = split(first + change)
        phase = head.response.phase + wrap(phase - head.response.phase) + phases[-1]
        cells = ofdm.data_cells(grid[payload], numerology.data)
        return Format1Body(
            cells, ((start + progress * slope) * phasors).ravel(), Response(shape, phase, delay)
        )


@kernel
def _retrain(grid: Samples, known: Samples, rough: Array) -> tuple[Array, float, float]:
    """The raw response, the noise and the residual CFO, from the whole head."""
    each, half = np.zeros(len(known), np.complex128), len(known) // 2
    for symbol in range(len(known)):
        for k in range(len(rough)):
            each[symbol] += grid[symbol, k] * (known[symbol, k] * rough[k]).conjugate()
    cfo = cmath.phase(inner(each[:half], each[half:])) / half
    for symbol in range(len(known)):
        steady = cmath.exp(1j * cfo * (symbol - (len(known) - 1) / 2))
        for k in range(len(rough)):
            known[symbol, k] *= steady
    raw, noise = ls_estimate(grid, known)
    return raw, noise, cfo
