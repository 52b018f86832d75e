"""The relay's burst: preamble (short and long training), header, payload, trailer, training.

The trailer repeats the few fields without which the payload is no use, far from the header, so
that one hit cannot take both.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gr_pnc.arrays import Array, Samples
from gr_pnc.phy import equaliser, ofdm
from gr_pnc.phy.equaliser import Equalised
from gr_pnc.phy.estimation.channel import Response, delay_prior, power, split_response, wrap
from gr_pnc.phy.header_code import HeaderCode
from gr_pnc.phy.numerology import Numerology
from gr_pnc.phy.ofdm import Timing
from gr_pnc.phy.sequences import known_cells
from gr_pnc.phy.sync import PacketDetector, short_training

HEADER_BYTES = 27
_HEADER_CELLS = 288


class Head(NamedTuple):
    header: bytes
    known: Samples
    """The cells of the long training and the header, as they were sent."""
    response: Response
    noise: float
    """Power in a cell."""

    @property
    def snr(self) -> float:
        return power(self.response.shape) / self.noise


class Body(NamedTuple):
    """A payload's cells and the channel at each, scaled so that all have one `noise` power."""

    cells: Samples
    gains: Samples
    noise: float
    snr: Array
    """In each segment."""
    response: Response
    """At the last OFDM symbol. Its phase is unwrapped from the head's."""


class DownlinkBurst:
    """Builds and reads the bursts of one numerology. Lengths are in OFDM symbols."""

    def __init__(self, numerology: Numerology, with_trailer: bool) -> None:
        self.numerology, self._prior = numerology, delay_prior(numerology)
        header_symbols = numerology.symbols_for(_HEADER_CELLS)
        self._header = HeaderCode(HEADER_BYTES, 3, 512, header_symbols * numerology.cells)
        self._trailer = HeaderCode(1, 3, 64, numerology.cells) if with_trailer else None
        self._training = known_cells("relay training", 1 + (numerology.used < 100), numerology.used)
        self._header_start = 1 + len(self._training)
        self.head_symbols = self._header_start + header_symbols
        """Before the payload."""
        self.head_centre = (1 + self.head_symbols) / 2
        """The time that the head's estimate holds for."""
        self._tail_symbols = 1 + with_trailer
        self.overhead = self.head_symbols + self._tail_symbols
        self.detector = PacketDetector(numerology, self._training, self.head_symbols)
        self._known_cells = lru_cache(maxsize=4)(self._make_known_cells)
        self._empty = self._make_known_cells(self.overhead)
        """The known cells of a burst with no payload."""

    def _make_known_cells(self, symbols: int) -> Samples:
        pilots = self.numerology.pilots
        grid = np.zeros((symbols, self.numerology.used), np.complex64)
        grid[:, pilots] = known_cells("relay pilots", symbols, len(pilots))
        grid[0], grid[1 : self._header_start] = short_training(self.numerology), self._training
        grid[-1] = self._training[0]
        return grid

    def build(
        self, header: bytes, trailer: bytes, salt: int, payload: Samples, symbols: int, scale: float
    ) -> Samples:
        """The grid of a burst. Cells beyond the payload stay empty, but pilots run to the end."""
        grid, data = self._known_cells(symbols).copy(), self.numerology.data
        ofdm.fill(grid[self._header_start :], data, 0, self._header.encode(header), 1.0)
        room = (symbols - self.overhead) * len(data)
        ofdm.fill(grid[self.head_symbols :], data, 0, payload[:room], scale)
        if self._trailer:
            ofdm.fill(grid[-2:], data, 0, self._trailer.encode(trailer, salt), 1.0)
        return grid

    def find(self, samples: Samples) -> tuple[Timing, Head] | None:
        """The timing and the head of a burst whose header decodes, if there is one."""
        for timing in self.detector.candidates(samples):
            heard = ofdm.demodulate_with_noise(self.numerology, samples, timing, self.head_symbols)
            if head := self.read_head(*heard):
                start = timing.start + head.response.delay
                return Timing(start, 0, timing.cfo, head.response.phase), head
        return None

    def _decode(
        self, code: HeaderCode, salt: int, grid: Samples, noise: Array, training: slice, at: slice
    ) -> bytes | None:
        known = self._empty[training]
        trained = grid[training], known, noise[training]
        heard = grid[at], noise[at], self.numerology.data
        return code.decode(equaliser.match_header(*trained, *heard, *self._prior)[0], salt)

    def read_head(self, grid: Samples, noise: Array) -> Head | None:
        """Decode the header, then use it as further training. None if its CRC fails."""
        first, stop = self._header_start, self.head_symbols
        header = self._decode(self._header, 0, grid, noise, slice(1, first), slice(first, stop))
        if header is None:
            return None
        known = self._empty[1:stop].copy()
        ofdm.fill(known[first - 1 :], self.numerology.data, 0, self._header.encode(header), 1.0)
        response, variance, _ = equaliser.train(grid[1:stop], known, noise[1:stop], *self._prior)
        return Head(header, known, Response(*response), variance * len(known))

    def read_trailer(self, grid: Samples, noise: Array, salt: int) -> bytes | None:
        if not self._trailer:
            return None
        return self._decode(self._trailer, salt, grid, noise, slice(-1, None), slice(-2, -1))

    def read_body(self, grid: Samples, noise: Array, head: Head | None, scale: float) -> Body:
        """Equalise a whole burst. `scale` is the one given to `build`."""
        symbols, first = len(grid), self.head_symbols
        known, stop = self._known_cells(symbols), symbols - self._tail_symbols
        sent = head.known if head else known[:0], known, known[-1:]
        spans = 1, first, stop, symbols - 1
        pilots, data = self.numerology.pilots, self.numerology.data
        found = Equalised(
            *equaliser.equalise(grid, *sent, noise, spans, pilots, data, *self._prior)
        )
        shape, phase, delay = split_response(found.last)
        expected = (head.response.phase if head else 0.0) + found.drift
        last = Response(shape, expected + wrap(phase - expected), delay)
        cells, by_symbol = (
            ofdm.data_cells(grid[first:stop], data),
            (noise[first:stop], found.distortion),
        )
        level = equaliser.whiten(cells.reshape(found.gains.shape), *by_symbol, 1.0)
        equaliser.whiten(found.gains, *by_symbol, scale)
        return Body(cells, found.gains.ravel(), level, found.snr, last)
