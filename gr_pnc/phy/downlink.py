"""The relay's downlink burst: its layout, and the steps that build and receive it.

    | short training | long training | header | payload | trailer | training |
    |<--------------- head ----------------->|

The trailer is optional. It repeats the few header fields without which the payload is useless. It
lies far from the header, so that one interference burst cannot corrupt both.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gr_pnc.arrays import Array, Samples
from gr_pnc.phy import equaliser, ofdm
from gr_pnc.phy.equaliser import Equalised
from gr_pnc.phy.estimation.channel import Response, power, split_response, wrap
from gr_pnc.phy.estimation.lmmse import delay_prior, estimate_channel
from gr_pnc.phy.header_code import HeaderCode, matched_filter
from gr_pnc.phy.numerology import Numerology
from gr_pnc.phy.ofdm import Timing
from gr_pnc.phy.sequences import qpsk_sequence
from gr_pnc.phy.sync import PacketDetector, short_training

# The air format fixes all of these sizes.
HEADER_BYTES = 27
"""The length of the relay's header, without its CRC."""
_HEADER_CODE_BITS = 512
_MIN_HEADER_ELEMENTS = 288
"""The header takes this many data resource elements, rounded up to whole OFDM symbols."""
_TRAILER_BYTES = 1
_TRAILER_CODE_BITS = 64
_CRC_BYTES = 3
_MIN_TRAINING_ELEMENTS = 100
"""The long training has two OFDM symbols if one would have fewer resource elements than this."""


class Head(NamedTuple):
    """What an end node reads from the head of a downlink burst: its preamble and header."""

    header: bytes
    """The decoded header."""
    training: Samples
    """The long training and the header as they were sent: complex64, (symbols, subcarriers)."""
    response: Response
    """The channel, estimated from those symbols."""
    noise: float
    """The noise power per resource element."""

    @property
    def snr(self) -> float:
        """The mean SNR per resource element at the start of the burst, as a linear power ratio.

        It is the mean |H|² of the channel estimate, divided by the noise power per resource
        element.
        """
        return power(self.response.derotated) / self.noise


class Body(NamedTuple):
    """A received downlink payload, with elements ≈ gains · transmitted symbols + noise.

    The resource elements and their gains are whitened, so that all have the same noise power.
    """

    elements: Samples
    """The received data resource elements: complex64, (payload symbols · data subcarriers,)."""
    gains: Samples
    """The channel at each of them, times the transmitter's scale: of the same type and shape."""
    noise: float
    """The power of noise and distortion per resource element."""
    snr: Array
    """The linear effective SNR in each segment (quarter) of the payload: of shape (4,)."""
    response: Response
    """The channel at the burst's last OFDM symbol. Its phase is unwrapped from the head's."""


class DownlinkBurst:
    """The builder and reader of the relay's bursts, for one numerology.

    Attributes:
        numerology: The FFT size and the cyclic prefix.
        head_symbols: The number of OFDM symbols before the payload.
        head_centre: The time that the head's channel estimate holds for, in OFDM symbols from the
            start of the burst.
        overhead: The number of OFDM symbols that carry no payload.
        detector: The packet detector for this preamble.
    """

    def __init__(self, numerology: Numerology, with_trailer: bool) -> None:
        """Lay out the downlink burst: preamble, header, payload, trailer and final training.

        It sets the lengths in OFDM symbols: `head_symbols` (preamble and header) and `overhead`
        (all except the payload). It also builds the header's and the trailer's codes and the packet
        detector.

        Args:
            numerology: The FFT size and the cyclic prefix.
            with_trailer: Whether to send a trailer: one OFDM symbol after the payload that repeats
                the header fields without which the payload is useless.
        """
        self.numerology = numerology
        self._prior = delay_prior(numerology)
        header_symbols = numerology.symbols_for(_MIN_HEADER_ELEMENTS)
        self._header_code = HeaderCode(
            HEADER_BYTES, _CRC_BYTES, _HEADER_CODE_BITS, header_symbols * numerology.cells
        )
        self._trailer_code = (
            HeaderCode(_TRAILER_BYTES, _CRC_BYTES, _TRAILER_CODE_BITS, numerology.cells)
            if with_trailer
            else None
        )
        training_symbols = 2 if numerology.used < _MIN_TRAINING_ELEMENTS else 1
        self._training = qpsk_sequence("relay training", training_symbols, numerology.used)
        self._header_start = 1 + training_symbols  # OFDM symbol 0 is the short training.
        self.head_symbols = self._header_start + header_symbols
        # The middle of the long training and the header, in OFDM symbols from the start.
        self.head_centre = (1 + self.head_symbols) / 2
        self._tail_symbols = 1 + with_trailer  # The final training, and the trailer if any.
        self.overhead = self.head_symbols + self._tail_symbols
        self.detector = PacketDetector(numerology, self._training, self.head_symbols)
        self._pilot_grid = lru_cache(maxsize=4)(self._make_pilot_grid)
        self._pilot_grid_without_payload = self._make_pilot_grid(self.overhead)

    def _make_pilot_grid(self, symbols: int) -> Samples:
        """Return the grid of a downlink burst with only its training symbols and pilots filled in.

        `symbols` is the length of the burst, in OFDM symbols. The short and the long training come
        first, and one more training symbol comes last. The result is complex64, of shape
        (symbols, used subcarriers). Its data resource elements are zero.
        """
        pilots = self.numerology.pilots
        grid = np.zeros((symbols, self.numerology.used), np.complex64)
        grid[:, pilots] = qpsk_sequence("relay pilots", symbols, len(pilots))
        grid[0] = short_training(self.numerology)
        grid[1 : self._header_start] = self._training
        grid[-1] = self._training[0]
        return grid

    def build(
        self, header: bytes, trailer: bytes, salt: int, payload: Samples, symbols: int, scale: float
    ) -> Samples:
        """Build the resource grid of a downlink burst.

        In time order it holds the preamble, the header, the payload, the optional trailer and a
        final training symbol. The trailer is one OFDM symbol that repeats key header fields.

        Args:
            header: The 27 bytes of the header.
            trailer: The 1 byte of the trailer. It is ignored if the layout has no trailer.
            salt: The starting value of the trailer's CRC.
            payload: The modulation symbols, complex64, 1-D. Those that do not fit are dropped. If
                there are too few, the remaining data resource elements are zero, but the pilots
                continue.
            symbols: The length of the whole burst, in OFDM symbols.
            scale: The linear amplitude factor for the payload.

        Returns:
            The grid, complex64, of shape (symbols, used subcarriers).
        """
        grid = self._pilot_grid(symbols).copy()
        data = self.numerology.data
        ofdm.map_symbols(grid[self._header_start :], data, 0, self._header_code.encode(header), 1.0)
        capacity = (symbols - self.overhead) * len(data)
        ofdm.map_symbols(grid[self.head_symbols :], data, 0, payload[:capacity], scale)
        if self._trailer_code:
            # The trailer is the OFDM symbol before the final training.
            ofdm.map_symbols(grid[-2:], data, 0, self._trailer_code.encode(trailer, salt), 1.0)
        return grid

    def find(self, samples: Samples) -> tuple[Timing, Head] | None:
        """Search received samples (complex64, 1-D) for a downlink burst whose header decodes.

        Returns:
            None if no detected preamble is followed by a header with a valid CRC. Otherwise a pair
            (timing, head) for the first such burst that the detector offers:

            - `timing.start`: the burst's start, in fractional samples from `samples[0]`.
            - `timing.cfo`: its carrier frequency offset, in radians per sample.
            - `timing.phase`: its carrier's phase, in radians. `timing.sfo` is 0.
            - `head`: the result of `read_head`, unchanged. It holds the 27 `header` bytes and the
              channel estimate `response`, whose delay and phase are already included in `timing`.
        """
        for timing in self.detector.candidates(samples):
            grid, noise = ofdm.demodulate_with_noise(
                self.numerology, samples, timing, self.head_symbols
            )
            head = self.read_head(grid, noise)
            if head is not None:
                start = timing.start + head.response.delay
                return Timing(start, 0, timing.cfo, head.response.phase), head
        return None

    def _decode_field(
        self, code: HeaderCode, salt: int, grid: Samples, noise: Array, training: slice, rows: slice
    ) -> bytes | None:
        """Decode a burst's header or trailer, with the channel from the training beside it.

        The trailer is one OFDM symbol after the payload that repeats key header fields.
        `self._prior` holds the eigenvectors and eigenvalues of the channel's prior covariance, for
        the linear MMSE estimate.

        Args:
            code: The channel code of the header or trailer.
            salt: The starting value of its CRC.
            grid: The received burst, complex64, of shape (symbols, used subcarriers).
            noise: The linear noise power per resource element in each OFDM symbol, (symbols,).
            training: The rows of `grid` that hold the training. They must also select it in a burst
                without payload, so the final training needs a negative index.
            rows: The rows of `grid` to decode.

        Returns:
            The decoded bytes, or None if the CRC fails.
        """
        matched, _ = matched_filter(
            grid[training],
            self._pilot_grid_without_payload[training],
            noise[training],
            grid[rows],
            noise[rows],
            self.numerology.data,
            *self._prior,
        )
        return code.decode(matched, salt)

    def read_head(self, grid: Samples, noise: Array) -> Head | None:
        """Decode a downlink's header, then use it as further training to estimate the channel.

        `self._prior` is the channel's prior covariance, for the LMMSE estimate.

        Args:
            grid: The received burst, at least up to the end of its header: complex64, of shape
                (symbols, used subcarriers).
            noise: The linear noise power per resource element in each OFDM symbol, (symbols,).

        Returns:
            None if the CRC fails. Otherwise these fields:

            - `header`: the 27 decoded bytes.
            - `training`: the long training and the header as they were sent, complex64, of shape
              (their OFDM symbols, subcarriers).
            - `response`: `derotated` (complex, (subcarriers,)), `phase` (radians) and `delay`
              (samples). On the signed subcarrier k, the channel is
              derotated[k] · exp(j · (phase − 2πk · delay / FFT size)).
            - `noise`: the linear noise power per resource element.
        """
        first = self._header_start
        stop = self.head_symbols
        code = self._header_code
        # Row 0 is the short training, and the long training follows. The CRC starts from 0.
        header = self._decode_field(code, 0, grid, noise, slice(1, first), slice(first, stop))
        if header is None:
            return None
        sent = self._pilot_grid_without_payload[1:stop].copy()
        ofdm.map_symbols(sent[first - 1 :], self.numerology.data, 0, code.encode(header), 1.0)
        response, variance, _ = estimate_channel(grid[1:stop], sent, noise[1:stop], *self._prior)
        # `variance` is that of a mean over len(sent) OFDM symbols.
        return Head(header, sent, Response(*response), variance * len(sent))

    def read_trailer(self, grid: Samples, noise: Array, salt: int) -> bytes | None:
        """Decode a downlink's trailer, the one byte that repeats the key fields of its header.

        Args:
            grid: The whole received burst, complex64, of shape (symbols, used subcarriers).
            noise: The linear noise power per resource element in each OFDM symbol, (symbols,).
            salt: The starting value of the CRC, which must be the one that the relay used.

        Returns:
            The byte; or None if its CRC fails, or if the layout has no trailer.
        """
        if not self._trailer_code:
            return None
        # The last OFDM symbol is a training, and the one before it is the trailer.
        last_symbol = slice(-1, None)
        return self._decode_field(self._trailer_code, salt, grid, noise, last_symbol, slice(-2, -1))

    def read_body(self, grid: Samples, noise: Array, head: Head | None, scale: float) -> Body:
        """Extract a downlink's payload, estimate its channel H, and whiten its noise.

        Payload OFDM symbol m gets the weight w[m] = √(min(N) / N[m]). Here N[m] is `noise[m]` plus
        the distortion (the pilots' error power in excess of the noise). Afterwards,
        elements ≈ gains · (the modulation symbols before `scale`) + noise of power min(N).

        Args:
            grid: The whole received burst, complex64, of shape (symbols, used subcarriers).
            noise: The linear noise power per resource element in each OFDM symbol, (symbols,).
            head: The decoded start of the burst. Its `training` (the long training and the header
                as they were sent) and its channel's phase are used. If it is None, only the final
                training and the pilots are used.
            scale: The linear amplitude factor that the transmitter applied to the payload.

        Returns:
            These fields, where k runs over the data subcarriers:

            - `elements`: w[m] · grid[m, k], complex64, flattened one OFDM symbol after the other.
            - `gains`: w[m] · scale · H[m, k], of the same type and shape.
            - `noise`: min(N), a linear power.
            - `snr`: the linear SNR in each quarter of the payload, of shape (4,).
            - `response`: H at the last OFDM symbol, as `derotated` (complex, (subcarriers,)),
              `phase` (radians) and `delay` (samples). On the signed subcarrier k, the channel is
              derotated[k] · exp(j · (phase − 2πk · delay / FFT size)). The phase is unwrapped from
              that of `head`, or from 0 without it.
        """
        symbols = len(grid)
        first = self.head_symbols
        stop = symbols - self._tail_symbols
        pilots = self.numerology.pilots
        data = self.numerology.data
        pilot_grid = self._pilot_grid(symbols)
        early_training = head.training if head else pilot_grid[:0]
        sent = early_training, pilot_grid, pilot_grid[-1:]
        # The rows of the early training, the payload's start, its stop, and the late training.
        layout = 1, first, stop, symbols - 1
        channel = Equalised(
            *equaliser.equalise(grid, *sent, noise, layout, pilots, data, *self._prior)
        )

        # The tracked drift resolves the 2π ambiguity of the final phase.
        derotated, phase, delay = split_response(channel.final_response)
        expected_phase = (head.response.phase if head else 0.0) + channel.drift
        final = Response(derotated, expected_phase + wrap(phase - expected_phase), delay)

        elements = ofdm.data_elements(grid[first:stop], data)
        by_symbol = elements.reshape(channel.gains.shape)
        payload_noise = noise[first:stop]
        common_noise = equaliser.whiten(by_symbol, payload_noise, channel.distortion, 1.0)
        equaliser.whiten(channel.gains, payload_noise, channel.distortion, scale)
        return Body(elements, channel.gains.ravel(), common_noise, channel.snr, final)
