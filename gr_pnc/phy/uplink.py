"""The end nodes' uplink burst: its layout, and the steps that build and receive it.

Both end nodes send the payload at the same time. The other parts belong to the robot (R) or the
controller (C) alone:

    | R training | C training | payload | R header | R training | C training | C header |
    |<-- leading trainings -->|         |<-------------- control symbols -------------->|

The leading trainings are optional. The two final trainings lie side by side, so that the relay
compares the two channels at nearly the same instant.

An end node that does not know its round-trip time sends only a *ranging probe*: one known OFDM
symbol at the start of its own control symbols. It may arrive late by the length of a header (three
symbols, with an FFT size of 64) without disturbing the other end node.
"""

import math
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from gr_pnc.arrays import Array, Samples
from gr_pnc.phy import equaliser, ofdm
from gr_pnc.phy.equaliser import Equalised
from gr_pnc.phy.estimation.channel import Response
from gr_pnc.phy.estimation.lmmse import delay_prior, estimate_channel
from gr_pnc.phy.header_code import HeaderCode, matched_filter
from gr_pnc.phy.numerology import Numerology
from gr_pnc.phy.ofdm import Timing
from gr_pnc.phy.sequences import qpsk_sequence
from gr_pnc.phy.sync import TEMPLATE_AMPLITUDE, normalised_correlation_peak
from gr_pnc.roles import ENDS, End

# The air format fixes these sizes.
HEADER_BYTES = 9
"""The length of an end node's header, without its CRC."""
_CRC_BYTES = 3
_HEADER_CODE_BITS = 256
_MIN_HEADER_ELEMENTS = 144
"""A header takes this many data resource elements, rounded up to whole OFDM symbols."""

_MAX_TIMING_ERROR = 4
"""A burst is on time if it is early or late by less than this, in samples.

A larger limit accepts more intersymbol interference. A smaller one rejects more usable payloads.
"""

# Both thresholds apply to n = subcarriers × the fraction of a channel estimate's power that is in
# its strongest path. Noise alone reaches a given n about once in eⁿ trials.
_DECODING_THRESHOLD = 5
"""Below this, no header is decoded. A lower value finds weaker headers, and wastes more time."""
_DETECTION_THRESHOLD = 16
"""From this on, a symbol that has no CRC counts as present.

A lower value finds weaker symbols. A higher one gives fewer false alarms.
"""


class Control(NamedTuple):
    """What the relay reads from one end node's control symbols, or from its ranging probe."""

    header: bytes | None
    """The decoded header, or None for a ranging probe."""
    response: Response
    """The channel for a resource element of unit power. Its delay is how late the burst came."""
    noise: float
    """The noise power per resource element."""
    training: Samples
    """These OFDM symbols as they were sent: complex64, of shape (symbols, used subcarriers)."""


def _header_salt(end: End, cycle: int) -> int:
    """Return the starting value of an uplink header's CRC, which ties it to a sender and cycle.

    `cycle` is the cycle number, which counts the uplink-downlink exchanges. The value is 2 · cycle
    for the robot, and 2 · cycle + 1 for the controller. It is not sent, so a header from another
    sender or cycle fails its CRC.
    """
    return 2 * cycle + ENDS.index(end)


class UplinkBurst:
    """The builder and reader of the end nodes' bursts, for one numerology.

    Attributes:
        numerology: The FFT size and the cyclic prefix.
        symbols_per_end: The number of control symbols of one end node: its header and training.
        control_symbols: The number of control symbols of both end nodes together.
        leading_symbols: The number of leading training symbols before a payload: 2 or 0.
        overhead: The number of OFDM symbols that carry no payload.
        control_rows: For each end node, its rows among the control symbols.
    """

    def __init__(self, numerology: Numerology, with_leading_training: bool) -> None:
        """Lay out the uplink burst: a shared payload, then each end node's header and training.

        The two end nodes (the robot and the controller) send the payload at the same time. The
        *control symbols* follow: the robot's header, its training, the controller's training, and
        its header. Each training is one OFDM symbol. All lengths set here are in OFDM symbols, and
        the `rows` slices count from the first control symbol.

        Args:
            numerology: The FFT size and the cyclic prefix.
            with_leading_training: Whether each end node also sends a training before the payload.
        """
        self.numerology = numerology
        self._prior = delay_prior(numerology)
        used = numerology.used
        header_symbols = numerology.symbols_for(_MIN_HEADER_ELEMENTS)
        self._header_code = HeaderCode(
            HEADER_BYTES, _CRC_BYTES, _HEADER_CODE_BITS, header_symbols * numerology.cells
        )
        middle = header_symbols + 1  # One header and one training: the controller starts here.
        self.symbols_per_end = middle
        self.control_symbols = 2 * middle
        self.leading_symbols = len(ENDS) * with_leading_training
        self.overhead = self.control_symbols + self.leading_symbols
        self.control_rows = {"robot": slice(0, middle), "controller": slice(middle, 2 * middle)}
        self._training_rows = {
            "robot": slice(middle - 1, middle),
            "controller": slice(middle, middle + 1),
        }
        self._header_rows = {
            "robot": slice(0, middle - 1),
            "controller": slice(middle + 1, 2 * middle),
        }
        self._training = {end: qpsk_sequence(f"{end} training", 1, used).copy() for end in ENDS}
        self._probes = {end: qpsk_sequence(f"{end} probe", 1, used).copy() for end in ENDS}
        self._pilot_grid = lru_cache(maxsize=8)(self._make_pilot_grid)
        self._pilot_grid_without_payload = {end: self._make_pilot_grid(end, 0) for end in ENDS}

    @cached_property
    def _templates(self) -> dict[tuple[End, str], Samples]:
        """The samples of each end node's two known OFDM symbols, for cross-correlation.

        The keys are (end node, "training") and (end node, "probe"). An end node sends the probe so
        that the relay can measure its delay. Each value is complex64, of shape (fft_size +
        prefix,), with an rms of `TEMPLATE_AMPLITUDE`.
        """
        templates = {}
        for end in ENDS:
            for kind, grid in (("training", self._training[end]), ("probe", self._probes[end])):
                _, samples = ofdm.modulate(self.numerology, grid, Timing(0), TEMPLATE_AMPLITUDE)
                templates[end, kind] = samples
        return templates

    def _make_pilot_grid(self, end: End, payload_symbols: int) -> Samples:
        """Return one end node's uplink grid with only its training symbols and pilots filled in.

        The burst holds an optional training for each of the two end nodes, the shared payload, and
        then both nodes' headers and trainings. The other node's parts stay zero. In payload symbol
        m, the robot sends pilot number i if m + i is even, and the controller sends it if m + i is
        odd. These pilots have the amplitude √2. The pilots in a header have the amplitude 1.

        Args:
            end: The end node that sends the burst.
            payload_symbols: The payload's length in OFDM symbols. With 0, the grid holds only the
                control symbols (headers and final trainings).

        Returns:
            The grid, complex64, of shape (symbols of the whole burst, used subcarriers).
        """
        pilots = self.numerology.pilots
        first = self.leading_symbols if payload_symbols else 0
        stop = first + payload_symbols
        grid = np.zeros((stop + self.control_symbols, self.numerology.used), np.complex64)
        if first:
            grid[ENDS.index(end)] = self._training[end][0]
        parity = (np.arange(payload_symbols)[:, None] + np.arange(len(pilots))) % 2
        is_own = parity == ENDS.index(end)
        # The first rows of the sequence are for the header, and the later ones for the payload.
        sequence = qpsk_sequence(
            f"{end} pilots", payload_symbols + self.symbols_per_end, len(pilots)
        )
        grid[first:stop, pilots] = sequence[self.symbols_per_end :] * is_own * math.sqrt(2)
        control = grid[stop:]
        control[self._training_rows[end]] = self._training[end]
        control[self._header_rows[end], pilots] = sequence[: self.symbols_per_end - 1]
        return grid

    def build(self, end: End, header: bytes, cycle: int, payload_symbols: int) -> Samples:
        """Build one end node's uplink grid with its training, pilots and header, but no data yet.

        The payload's data resource elements stay zero, and so do the other end node's header and
        training.

        Args:
            end: The end node that sends the burst.
            header: The 9 bytes of its header.
            cycle: The number of this uplink-downlink exchange (the cycle number). It is not sent,
                but sets the starting value of the header's CRC.
            payload_symbols: The payload's length in OFDM symbols. With 0, the grid holds only the
                control symbols (headers and final trainings).

        Returns:
            The grid, complex64, of shape (symbols of the whole burst, used subcarriers).
        """
        if payload_symbols:
            grid = self._pilot_grid(end, payload_symbols).copy()
        else:
            grid = self._pilot_grid_without_payload[end].copy()
        encoded = self._header_code.encode(header, _header_salt(end, cycle))
        header_grid = grid[-self.control_symbols :][self._header_rows[end]]
        ofdm.map_symbols(header_grid, self.numerology.data, 0, encoded, 1.0)
        return grid

    def probe(self, end: End) -> Samples:
        """Return an end node's ranging probe, a known OFDM symbol: complex64, (1, subcarriers).

        An end node sends it in place of a burst, so that the relay can measure its delay. The
        result is a new array of unit-power QPSK values.
        """
        return self._probes[end].copy()

    def demodulate_control(self, samples: Samples, start: int) -> tuple[Samples, Array]:
        """Demodulate an uplink's control symbols: the headers and trainings of both end nodes.

        No carrier or sample clock offset is corrected. There are `self.control_symbols` such OFDM
        symbols: 8 for an FFT size of 64.

        Args:
            samples: The relay's received samples, complex64, 1-D.
            start: The index in `samples` at which the control symbols begin.

        Returns:
            The grid, complex64, of shape (control symbols, used subcarriers); and the linear noise
            power per resource element, of shape (control symbols,).
        """
        timing = Timing(start)
        return ofdm.demodulate_with_noise(self.numerology, samples, timing, self.control_symbols)

    def read_control(self, end: End, cycle: int, grid: Samples, noise: Array) -> Control | None:
        """Decode an end node's header, then use it as further training to estimate the channel.

        `self._prior` is the channel's prior covariance, for the LMMSE estimate.

        Args:
            end: The end node to read.
            cycle: The number of this uplink-downlink exchange (the cycle number). It sets the
                starting value of the header's CRC.
            grid: The received headers and trainings of both end nodes, complex64, of shape
                (control symbols, used subcarriers).
            noise: The linear noise power per resource element, of shape (control symbols,).

        Returns:
            None if the training looks like noise, or if the CRC fails. Otherwise these fields:

            - `header`: the 9 decoded bytes.
            - `response`: `derotated` (complex, (subcarriers,)), `phase` (radians) and `delay`
              (samples). On the signed subcarrier k, the channel is
              derotated[k] · exp(j · (phase − 2πk · delay / FFT size)).
            - `noise`: the linear noise power per resource element.
            - `training`: this end node's header and training as they were sent, complex64, of shape
              (their OFDM symbols, subcarriers).
        """
        training = self._training_rows[end]
        rows = self._header_rows[end]
        matched, coherence = matched_filter(
            grid[training],
            self._training[end],
            noise[training],
            grid[rows],
            noise[rows],
            self.numerology.data,
            *self._prior,
        )
        # `coherence` is the strongest path's share of the power: about 1 / used for noise alone.
        if coherence * self.numerology.used < _DECODING_THRESHOLD:
            return None
        header = self._header_code.decode(matched, _header_salt(end, cycle))
        if header is None:
            return None
        own = self.control_rows[end]
        sent = self.build(end, header, cycle, 0)[own]
        response, variance, _ = estimate_channel(grid[own], sent, noise[own], *self._prior)
        # `variance` is that of a mean over len(sent) OFDM symbols.
        return Control(header, Response(*response), variance * len(sent), sent)

    def is_on_time(self, control: Control | None) -> bool:
        """Return whether an end node's burst was received, with a timing error under 4 samples.

        `control` is the relay's measurement of that burst, or None if it was not received. Its
        `response.delay` is how late the burst came, in samples, and is negative if it came early.
        """
        return control is not None and abs(control.response.delay) < _MAX_TIMING_ERROR

    def search(
        self, end: End, cycle: int, samples: Samples, start: int, max_offset: int
    ) -> Control | None:
        """Search for an end node that is not on time: first its ranging probe, then its header.

        A ranging probe is one known OFDM symbol, which an end node sends so that the relay can
        measure its delay. If there is none, cross-correlation locates the node's training symbol,
        and the header is decoded at that timing.

        Args:
            end: The end node to look for.
            cycle: The number of this uplink-downlink exchange (the cycle number). It sets the
                starting value of a header's CRC.
            samples: The relay's received samples, complex64, 1-D.
            start: The index in `samples` at which the control symbols (the headers and trainings of
                both end nodes) are due.
            max_offset: The largest timing error to search for, in samples. A probe is sought from 8
                samples early, and up to at least one header's length late.

        Returns:
            None if neither a probe nor a header is found. Otherwise these fields:

            - `header`: the 9 decoded bytes, or None for a probe.
            - `response`: the channel, as `derotated` (the frequency response without phase and
              delay, (subcarriers,)), `phase` (radians) and `delay`. The delay is the arrival time
              minus the due time, in samples.
            - `noise`: the linear noise power per resource element.
            - `training`: the probe, or the header and training, as they were sent, of shape
              (their OFDM symbols, subcarriers).
        """
        found, offset = self._find_probe(end, samples, start, max_offset)
        if found is None:
            due = start + self._training_rows[end].start * self.numerology.symbol_samples
            template = self._templates[end, "training"]
            peak = normalised_correlation_peak(
                samples, template, due - max_offset, due + max_offset
            )
            offset = peak - due
            found = self.read_control(end, cycle, *self.demodulate_control(samples, start + offset))
        if found is None:
            return None
        response = found.response._replace(delay=found.response.delay + offset)
        return found._replace(response=response)

    def _find_probe(
        self, end: End, samples: Samples, start: int, max_offset: int
    ) -> tuple[Control | None, int]:
        """Detect an end node's ranging probe (one known OFDM symbol) by cross-correlation.

        Args:
            end: The end node to look for.
            samples: The relay's received samples, complex64, 1-D.
            start: The index in `samples` at which the control symbols (the headers and trainings
                of both end nodes) are due.
            max_offset: The largest delay to search for, in samples. The search always covers at
                least the length of a header, and starts 8 samples early.

        Returns:
            A pair (measurement, offset). The offset is the correlation peak's time minus the
            probe's due time, in whole samples. The measurement is None if the strongest path holds
            less than `_DETECTION_THRESHOLD` / subcarriers of the channel estimate's power.
            Otherwise it has these fields:

            - `header`: None.
            - `response`: the channel, as `derotated` (the frequency response without phase and
              delay, (subcarriers,)), `phase` (radians) and `delay` (samples after the peak).
            - `noise`: the linear noise power per resource element.
            - `training`: the probe as it was sent, of shape (1, subcarriers).
        """
        length = self.numerology.symbol_samples
        due = start + self.control_rows[end].start * length
        earliest = due - 2 * _MAX_TIMING_ERROR
        latest = due + max(max_offset, (self.symbols_per_end - 1) * length)
        peak = normalised_correlation_peak(samples, self._templates[end, "probe"], earliest, latest)
        grid, noise = ofdm.demodulate_with_noise(self.numerology, samples, Timing(peak), 1)
        probe = self._probes[end]
        response, variance, coherence = estimate_channel(grid, probe, noise, *self._prior)
        # `coherence` is the strongest path's share of the power: about 1 / used for noise alone.
        if coherence * self.numerology.used < _DETECTION_THRESHOLD:
            return None, peak - due
        return Control(None, Response(*response), variance, probe), peak - due

    def has_leading_training(self, end: End, grid: Samples, noise: Array) -> bool:
        """Detect an end node's training symbol before the payload, which shows that it sent data.

        Args:
            end: The end node to look for, "robot" or "controller".
            grid: The whole received uplink, complex64, of shape (symbols, used subcarriers).
            noise: The linear noise power per resource element in each OFDM symbol, (symbols,).

        Returns:
            Whether the strongest path holds at least 16 / subcarriers of the channel estimate's
            power. Noise alone gives about 1 / subcarriers. It is always False if this burst format
            has no training before the payload.
        """
        # The robot's training is OFDM symbol 0, and the controller's is OFDM symbol 1.
        rows = slice(ENDS.index(end), ENDS.index(end) + 1)
        # `_prior` is the channel's prior covariance, for the LMMSE estimate.
        # The third result is the strongest path's share of the power.
        coherence = estimate_channel(grid[rows], self._training[end], noise[rows], *self._prior)[2]
        return (
            bool(self.leading_symbols) and coherence * self.numerology.used >= _DETECTION_THRESHOLD
        )

    def equalise(self, end: End, grid: Samples, noise: Array, control: Control | None) -> Equalised:
        """Estimate one end node's channel H over an uplink payload, from its training and pilots.

        Args:
            end: The end node whose channel is wanted.
            grid: The whole received uplink, complex64, of shape (symbols, used subcarriers).
            noise: The linear noise power per resource element in each OFDM symbol, (symbols,).
            control: The result of decoding the end node's header. Only its `training` is used: the
                node's header and training after the payload, as they were sent, of shape (their
                OFDM symbols, used subcarriers). If it is None, only the training before the payload
                is used; without one, the channel is zero.

        Returns:
            These fields:

            - `gains`: H, complex, of shape (payload OFDM symbols, data subcarriers).
            - `snr`: the linear SNR after an MMSE equaliser in each quarter of the payload, (4,).
            - `final_response`: H at the last OFDM symbol, of shape (subcarriers,).
            - `drift`: the change of the common phase over the burst, in radians.
            - `distortion`: the pilots' linear error power per element in excess of the noise.
        """
        first = self.leading_symbols
        stop = len(grid) - self.control_symbols
        pilot_grid = self._pilot_grid(end, stop - first)
        early_start = ENDS.index(end) if first else 0
        early_training = pilot_grid[early_start : early_start + 1] if first else pilot_grid[:0]
        late_training = control.training if control else pilot_grid[:0]
        sent = early_training, pilot_grid, late_training
        # The rows of the early training, the payload's start, its stop, and the late training.
        layout = early_start, first, stop, stop + self.control_rows[end].start
        pilots = self.numerology.pilots
        data = self.numerology.data
        return Equalised(
            *equaliser.equalise(grid, *sent, noise, layout, pilots, data, *self._prior)
        )
