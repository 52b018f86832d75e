"""The receiver's steps for the end nodes' burst in air format 1.

Both end nodes send the payload at the same time. The control symbols that follow belong to the
robot (R) or the controller (C) alone:

    | payload | R header | 2 R training | 2 C training | C header |

The trainings lie side by side, so that the relay compares the two channels at nearly the same
instant.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gr_pnc.arrays import Array, Samples
from gr_pnc.legacy.format1.common_phase import pilot_gains, track_common_phase
from gr_pnc.phy import ofdm
from gr_pnc.phy.estimation.channel import Response, frequency_response, ls_estimate, power
from gr_pnc.phy.estimation.lmmse import delay_prior, lmmse_smooth
from gr_pnc.phy.header_code import HeaderCode
from gr_pnc.phy.numerology import Numerology
from gr_pnc.phy.ofdm import Timing
from gr_pnc.phy.sequences import qpsk_sequence
from gr_pnc.phy.sync import TEMPLATE_AMPLITUDE, correlation_peak
from gr_pnc.roles import ENDS, End

# The air format fixes these sizes.
HEADER_BYTES = 4
"""The length of an end node's header, without its CRC."""
_CRC_BYTES = 2
_HEADER_CODE_BITS = 128
_MIN_HEADER_ELEMENTS = 96
"""A header takes this many data resource elements, rounded up to whole OFDM symbols."""
_TRAINING_SYMBOLS = 2

_PILOT_HALF_WIDTH = 10
"""The pilots' gain is smoothed over this many OFDM symbols on each side.

A wider window removes more noise. A narrower one follows the phase faster.
"""
_MAX_TIMING_ERROR = 4
"""A burst that is early or late by less than this, in samples, is not searched for again.

A larger limit accepts more intersymbol interference. A smaller one costs more searches.
"""
_MIN_SNR = 0.5
"""The linear SNR of the training below which no header is decoded.

Noise alone seldom reaches it, so a CRC of 16 bits is enough. A lower limit would find weaker
headers, and accept more false ones.
"""
_SLOPE_REGULARISATION = 2
"""The ridge term in the fit of the gain's slope, in OFDM symbols at full weight.

A larger term keeps noise out of short payloads. A smaller one follows their fading more closely.
"""


class Format1Control(NamedTuple):
    """What the relay reads from one end node's control symbols."""

    header: bytes
    """The decoded header."""
    response: Response
    """The channel for a resource element of unit power. Its delay is how late the burst came."""
    noise: float
    """The noise power per resource element."""


def _header_salt(end: End, cycle: int) -> int:
    """Return the starting value of an uplink header's CRC, which ties it to a sender and cycle."""
    return 2 * cycle + ENDS.index(end)


class Format1Uplink:
    """The reader of the end nodes' bursts in air format 1, for one numerology.

    Attributes:
        numerology: The FFT size and the cyclic prefix.
        control_symbols: The number of OFDM symbols of both end nodes' headers and trainings.
        overhead: The number of OFDM symbols that carry no payload, which is the same.
        training: Each end node's training, complex64, of shape (2, used subcarriers).
    """

    def __init__(self, numerology: Numerology) -> None:
        """Lay out the uplink of air format 1: a shared payload, then headers and trainings."""
        self.numerology = numerology
        self._prior = delay_prior(numerology)
        header_symbols = numerology.symbols_for(_MIN_HEADER_ELEMENTS)
        self._header_code = HeaderCode(
            HEADER_BYTES, _CRC_BYTES, _HEADER_CODE_BITS, header_symbols * numerology.cells
        )
        middle = header_symbols + _TRAINING_SYMBOLS
        self.control_symbols = 2 * middle
        self.overhead = self.control_symbols
        self.training = {
            end: qpsk_sequence(f"{end} training", _TRAINING_SYMBOLS, numerology.used)
            for end in ENDS
        }
        self._training_rows = {
            "robot": slice(header_symbols, middle),
            "controller": slice(middle, middle + _TRAINING_SYMBOLS),
        }
        self._header_rows = {
            "robot": slice(0, header_symbols),
            "controller": slice(middle + _TRAINING_SYMBOLS, 2 * middle),
        }
        self._control_rows = {"robot": slice(0, middle), "controller": slice(middle, 2 * middle)}
        self._templates = {
            end: ofdm.modulate(numerology, self.training[end], Timing(0), TEMPLATE_AMPLITUDE)[1]
            for end in ENDS
        }
        self._pilots = lru_cache(maxsize=256)(self._make_pilots)

    def _make_pilots(self, end: End, symbols: int) -> Samples:
        """Return one end node's payload pilots: complex64, of shape (symbols, pilot subcarriers).

        It sends QPSK on every second pilot and zero on the others, which the other end node uses.
        The two swap pilots from symbol to symbol.
        """
        count = len(self.numerology.pilots)
        is_own = (np.arange(symbols)[:, None] + np.arange(count)) % 2 == ENDS.index(end)
        return np.asarray(qpsk_sequence(f"{end} pilots", symbols, count) * is_own)

    def build(self, end: End, header: bytes, cycle: int, payload_symbols: int) -> Samples:
        """Build one end node's uplink grid with its training, pilots and header, but no data.

        Args:
            end: The end node that sends the burst.
            header: The 4 bytes of its header.
            cycle: The cycle number, which the header's CRC covers.
            payload_symbols: The payload's length in OFDM symbols. It may be 0.

        Returns:
            The grid, complex64, of shape (payload symbols + control symbols, used subcarriers).
        """
        numerology = self.numerology
        pilots = numerology.pilots
        grid = np.zeros((payload_symbols + self.control_symbols, numerology.used), np.complex64)
        grid[:payload_symbols, pilots] = self._pilots(end, payload_symbols)
        control = grid[payload_symbols:]
        control[self._training_rows[end]] = self.training[end]
        header_grid = control[self._header_rows[end]]
        header_grid[:, pilots] = qpsk_sequence(f"{end} pilots", len(header_grid), len(pilots))
        encoded = self._header_code.encode(header, _header_salt(end, cycle))
        ofdm.map_symbols(header_grid, numerology.data, 0, encoded, 1.0)
        return grid

    def read_control(
        self, end: End, cycle: int, samples: Samples, start: int, max_offset: int
    ) -> Format1Control | None:
        """Decode an end node's header and estimate its channel, searching in time if necessary.

        It first reads at the expected time. If that fails, or shows a large timing error, it reads
        again at the peak of the cross-correlation with the end node's training.

        Args:
            end: The end node to read.
            cycle: The cycle number, which the header's CRC covers.
            samples: The relay's received samples, complex64, 1-D.
            start: The index in `samples` at which the control symbols (the headers and trainings
                of both end nodes) are due.
            max_offset: The largest timing error to search for, in samples.

        Returns:
            The header, the channel and the noise power; or None if no header decodes.
        """
        found = self._read_at(end, cycle, samples, start, 0)
        if found and (abs(found.response.delay) < _MAX_TIMING_ERROR or not max_offset):
            return found
        due = start + self._training_rows[end].start * self.numerology.symbol_samples
        template = self._templates[end]
        around_training = samples[due - max_offset : due + len(template) + max_offset]
        offset = correlation_peak(around_training, template)[0] - max_offset
        if not offset:
            return found
        return self._read_at(end, cycle, samples, start, offset) or found

    def _read_at(
        self, end: End, cycle: int, samples: Samples, start: int, offset: int
    ) -> Format1Control | None:
        """Decode an end node's header at one timing, then use it as training for the channel.

        Args:
            end: The end node to read.
            cycle: The cycle number, which the header's CRC covers.
            samples: The relay's received samples, complex64, 1-D.
            start: The index in `samples` at which the control symbols (the headers and trainings
                of both end nodes) are due.
            offset: How late the burst is assumed to be, in samples.

        Returns:
            The header, the channel (whose delay includes `offset`) and the noise power. None if the
            training's SNR is too low, or if the CRC fails.
        """
        timing = Timing(start + offset)
        grid = ofdm.demodulate(self.numerology, samples, timing, self.control_symbols)
        estimate, noise = ls_estimate(grid[self._training_rows[end]], self.training[end])
        variance = noise / _TRAINING_SYMBOLS
        coarse = frequency_response(*lmmse_smooth(estimate, variance, *self._prior))
        if not power(coarse) / noise >= _MIN_SNR:  # Written so that it also rejects NaN.
            return None
        matched = (grid[self._header_rows[end]] * coarse.conj()).astype(np.complex64)
        elements = ofdm.data_elements(matched, self.numerology.data)
        header = self._header_code.decode(elements, _header_salt(end, cycle))
        if header is None:
            return None
        rows = self._control_rows[end]
        estimate, noise = ls_estimate(grid[rows], self.build(end, header, cycle, 0)[rows])
        derotated, phase, delay = lmmse_smooth(estimate, noise / len(grid[rows]), *self._prior)
        return Format1Control(header, Response(derotated, phase, delay + offset), noise)

    def element_gains(self, end: End, payload: Samples, response: Array, scale: float) -> Samples:
        """Estimate an end node's channel at every data resource element of an uplink payload.

        It is the response from the training, times a common gain for each OFDM symbol. That gain's
        phase follows the pilots. So few pilots measure its magnitude poorly, so the magnitude is a
        fitted straight line that reaches 1 at the end of the payload.

        Args:
            end: The end node whose channel is wanted.
            payload: The received payload, complex64, of shape (symbols, used subcarriers).
            response: The frequency response from the training that follows the payload, complex128,
                of shape (used subcarriers,).
            scale: The amplitude factor that the transmitter applied to the payload.

        Returns:
            The channel times `scale`, complex64, of shape (symbols · data subcarriers,).
        """
        sent = self._pilots(end, len(payload))
        measured = pilot_gains(payload, sent, response, self.numerology.pilots)
        magnitudes, phases = track_common_phase(measured, _PILOT_HALF_WIDTH)
        distance = np.arange(len(magnitudes), 0, -1) / len(magnitudes)  # From the training, 1 to 0.
        normaliser = (distance * distance).sum() + _SLOPE_REGULARISATION
        slope = ((magnitudes - 1) * distance).sum() / normaliser
        common = (scale * (1 + distance * slope) * np.exp(1j * phases)).astype(np.complex64)
        return np.outer(common, response[self.numerology.data].astype(np.complex64)).ravel()
