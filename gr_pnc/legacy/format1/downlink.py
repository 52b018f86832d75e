"""The receiver's steps for the relay's burst in air format 1.

    | short training | 2 long training | header | payload | training |
    |<---------------- head ------------------->|

The channel is interpolated linearly from the head's estimate to that of the final training, and the
pilots give its common phase in each OFDM symbol.
"""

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
    frequency_response,
    inner,
    ls_estimate,
    power,
    split,
    wrap,
)
from gr_pnc.phy.estimation.lmmse import delay_prior, lmmse_smooth
from gr_pnc.phy.header_code import HeaderCode
from gr_pnc.phy.numerology import Numerology
from gr_pnc.phy.ofdm import Timing
from gr_pnc.phy.sequences import qpsk_sequence
from gr_pnc.phy.sync import PacketDetector, short_training

# The air format fixes these sizes.
HEADER_BYTES = 21
"""The length of the relay's header, without its CRC."""
_CRC_BYTES = 3
_HEADER_CODE_BITS = 512
_MIN_HEADER_ELEMENTS = 288
"""The header takes this many data resource elements, rounded up to whole OFDM symbols."""
_TRAINING_SYMBOLS = 2
_HEADER_START = 1 + _TRAINING_SYMBOLS

# A wider window removes more noise from the pilots' phase. A narrower one follows it faster.
_HEADER_HALF_WIDTH = 3
"""The phase in the header is smoothed over this many OFDM symbols on each side."""
_PAYLOAD_HALF_WIDTH = 8
"""The same for the payload."""
_SMOOTHED_NOISE_FRACTION = 0.35
"""The fraction of one symbol's noise power that is left after LMMSE smoothing, with a margin.

A larger value adds less noise on a static channel. A smaller one follows weaker changes.
"""


class Format1Head(NamedTuple):
    """What an end node reads from the head of a downlink burst: its preamble and header."""

    header: bytes
    """The decoded header."""
    response: Response
    """The channel, estimated from the long training and the header."""
    noise: float
    """The noise power per resource element."""
    residual_cfo: float
    """The carrier frequency offset left after demodulation, in radians per OFDM symbol."""

    @property
    def snr(self) -> float:
        """The mean SNR per resource element at the start of the burst, as a linear power ratio."""
        return power(self.response.derotated) / self.noise


class Format1Body(NamedTuple):
    """A received downlink payload, with elements ≈ gains · transmitted symbols + noise."""

    elements: Samples
    """The received data resource elements: complex64, (payload symbols · data subcarriers,)."""
    gains: Samples
    """The channel at each of them, times the transmitter's scale: of the same type and shape."""
    response: Response
    """The channel at the burst's last OFDM symbol. Its phase is unwrapped from the head's."""


class Format1Downlink:
    """The reader of the relay's bursts in air format 1, for one numerology.

    Attributes:
        numerology: The FFT size and the cyclic prefix.
        head_symbols: The number of OFDM symbols before the payload.
        head_centre: The time that the head's channel estimate holds for, in OFDM symbols from the
            start of the burst.
        overhead: The number of OFDM symbols that carry no payload.
        training: The long training, complex64, of shape (2, used subcarriers).
        detector: The packet detector for this preamble.
    """

    def __init__(self, numerology: Numerology) -> None:
        """Lay out the downlink burst of air format 1: preamble, header, payload, final training."""
        self.numerology = numerology
        self._prior = delay_prior(numerology)
        header_symbols = numerology.symbols_for(_MIN_HEADER_ELEMENTS)
        self._header_code = HeaderCode(
            HEADER_BYTES, _CRC_BYTES, _HEADER_CODE_BITS, header_symbols * numerology.cells
        )
        self.head_symbols = _HEADER_START + header_symbols
        self.head_centre = (1 + self.head_symbols) / 2
        self.overhead = self.head_symbols + 1
        self.training = qpsk_sequence("relay training", _TRAINING_SYMBOLS, numerology.used)
        self.detector = PacketDetector(numerology, self.training, self.head_symbols)
        self._pilot_grid = lru_cache(maxsize=128)(self._make_pilot_grid)

    def _pilots(self, symbols: int) -> Samples:
        """Return the relay's QPSK pilots: read-only complex64, (symbols, pilot subcarriers)."""
        return qpsk_sequence("relay pilots", symbols, len(self.numerology.pilots))

    def _make_pilot_grid(self, symbols: int) -> Samples:
        """Return the grid of a downlink burst with only its training symbols and pilots filled in.

        The result is complex64, of shape (symbols, used subcarriers).
        """
        grid = np.zeros((symbols, self.numerology.used), np.complex64)
        grid[:, self.numerology.pilots] = self._pilots(symbols)
        grid[0] = short_training(self.numerology)
        grid[1:_HEADER_START] = self.training
        grid[-1] = self.training[0]
        return grid

    def find(self, samples: Samples) -> tuple[Timing, Format1Head] | None:
        """Search received samples (complex64, 1-D) for a downlink burst whose header decodes.

        Returns:
            The burst's timing, with its start in fractional samples from `samples[0]`, its carrier
            frequency offset and its phase; and its header with the channel estimate. None if no
            candidate passes the header's CRC.
        """
        for timing in self.detector.candidates(samples):
            grid = ofdm.demodulate(self.numerology, samples, timing, self.head_symbols)
            head = self.read_head(grid)
            if head is not None:
                cfo = timing.cfo + head.residual_cfo / self.numerology.symbol_samples
                phase = head.response.phase - head.residual_cfo * self.head_centre
                return Timing(timing.start + head.response.delay, 0, cfo, phase), head
        return None

    def read_head(self, grid: Samples) -> Format1Head | None:
        """Decode a downlink's header, then estimate the channel again with it as further training.

        Args:
            grid: The received burst, at least up to the end of its header: complex64, of shape
                (symbols, used subcarriers).

        Returns:
            The header, the channel estimate, the noise power and the residual carrier frequency
            offset; or None if the CRC fails.
        """
        numerology = self.numerology
        stop = self.head_symbols
        estimate, noise = ls_estimate(grid[1:_HEADER_START], self.training)
        coarse = frequency_response(*lmmse_smooth(estimate, noise, *self._prior))

        # Correct the common phase of each header symbol, apply the matched filter, and decode.
        gains = pilot_gains(grid[1:stop], self._pilots(stop)[1:], coarse, numerology.pilots)
        gains[:_TRAINING_SYMBOLS] = 1  # The training is the reference.
        phases = track_common_phase(gains, _HEADER_HALF_WIDTH)[1][_TRAINING_SYMBOLS:, None]
        received = grid[_HEADER_START:stop]
        matched = (received * np.exp(-1j * phases) * coarse.conj()).astype(np.complex64)
        header = self._header_code.decode(ofdm.data_elements(matched, numerology.data))
        if header is None:
            return None

        sent = self._pilot_grid(self.overhead)[1:stop].copy()
        encoded = self._header_code.encode(header)
        ofdm.map_symbols(sent[_TRAINING_SYMBOLS:], numerology.data, 0, encoded, 1.0)
        estimate, noise, cfo = _estimate_channel_and_cfo(grid[1:stop], sent, coarse)
        response = Response(*lmmse_smooth(estimate, noise / len(sent), *self._prior))
        return Format1Head(header, response, noise, cfo)

    def read_body(self, grid: Samples, head: Format1Head, scale: float) -> Format1Body:
        """Extract a downlink's payload, and estimate its channel by linear interpolation in time.

        The channel is (initial response + progress · change) · exp(j · common phase). The progress
        runs from 0 in the middle of the head (preamble and header) to 1 at the final training.

        Args:
            grid: The whole received burst, complex64, of shape (symbols, used subcarriers).
            head: The channel estimate and the noise power from the start of the burst.
            scale: The amplitude factor that the transmitter applied to the payload.

        Returns:
            The data resource elements and their channel gains, both 1-D, and the channel at the
            burst's end.
        """
        data = self.numerology.data
        initial = head.response.frequency_response()
        phases, change = self._track_channel(grid, initial, head.noise)

        payload = slice(self.head_symbols, len(grid) - 1)
        elapsed = np.arange(len(grid)) + 0.5 - self.head_centre
        progress = (elapsed[payload, None] / elapsed[-1]).astype(np.float32)
        start = initial[data].astype(np.complex64)
        slope = change[data].astype(np.complex64)
        phasors = (scale * np.exp(1j * phases[payload, None])).astype(np.complex64)
        gains = ((start + progress * slope) * phasors).ravel()

        derotated, phase, delay = split(initial + change)
        phase = head.response.phase + wrap(phase - head.response.phase) + phases[-1]
        elements = ofdm.data_elements(grid[payload], data)
        return Format1Body(elements, gains, Response(derotated, phase, delay))

    def _track_channel(self, grid: Samples, initial: Array, noise: float) -> tuple[Array, Array]:
        """Estimate how the channel moves during a downlink burst, from pilots and final training.

        Args:
            grid: The whole received burst, complex64, of shape (symbols, used subcarriers).
            initial: The frequency response at the burst's start, complex128, (used subcarriers,).
            noise: The noise power per resource element.

        Returns:
            The common phase relative to `initial`, in radians, of shape (symbols,); and the further
            change of the response by the last symbol, of shape (used subcarriers,). That change is
            shrunk by the fraction of its power that noise explains.
        """
        gains = pilot_gains(grid, self._pilots(len(grid)), initial, self.numerology.pilots)
        final_estimate = grid[-1].astype(np.complex128) * np.conj(self.training[0])
        gains[:_HEADER_START] = 1
        gains[-1] = inner(initial, final_estimate) / (inner(initial, initial) + TINY)
        phases = track_common_phase(gains, _PAYLOAD_HALF_WIDTH)[1]

        final = lmmse_smooth(final_estimate * cmath.exp(-1j * phases[-1]), noise, *self._prior)
        change = frequency_response(*final) - initial
        change *= max(0.0, 1 - _SMOOTHED_NOISE_FRACTION * noise / (power(change) + TINY))
        return phases, change


@kernel
def _estimate_channel_and_cfo(
    grid: Samples, sent: Samples, coarse: Array
) -> tuple[Array, float, float]:
    """Estimate the residual carrier frequency offset (CFO), and then the channel by least squares.

    The CFO follows from the phase advance between the two halves of the given symbols. The NumPy
    version is `phy.reference.format1.estimate_channel_and_cfo`.

    Args:
        grid: The received resource elements, complex64, of shape (symbols, subcarriers).
        sent: The transmitted ones, of the same type and shape. The CFO is applied in place.
        coarse: A first estimate of the frequency response, complex128, of shape (subcarriers,).

    Returns:
        The frequency response in the middle of the symbols, complex128, of shape (subcarriers,);
        the noise power per resource element; and the CFO, in radians per OFDM symbol.
    """
    gains = np.zeros(len(sent), np.complex128)
    half = len(sent) // 2
    for symbol in range(len(sent)):
        for k in range(len(coarse)):
            gains[symbol] += grid[symbol, k] * (sent[symbol, k] * coarse[k]).conjugate()
    cfo = cmath.phase(inner(gains[:half], gains[half:])) / half
    for symbol in range(len(sent)):
        rotation = cmath.exp(1j * cfo * (symbol - (len(sent) - 1) / 2))
        for k in range(len(coarse)):
            sent[symbol, k] *= rotation
    estimate, noise = ls_estimate(grid, sent)
    return estimate, noise, cfo
