"""The ends' bursts: a leading training each, a payload with pilots, and the control symbols.

The control symbols are the robot's header and training, then the controller's training and
header. The two trainings lie side by side, so that the relay compares the channels at nearly
one instant.

An end that does not know its round trip sends only a *ranging probe*: one OFDM symbol at the
start of its own control symbols. It may come three symbols late and still harm nobody.
"""

import math
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from gr_pnc.arrays import Array, Samples
from gr_pnc.phy import equaliser, ofdm
from gr_pnc.phy.equaliser import Equalised
from gr_pnc.phy.estimation.channel import Response, delay_prior
from gr_pnc.phy.header_code import HeaderCode
from gr_pnc.phy.numerology import Numerology
from gr_pnc.phy.ofdm import Timing
from gr_pnc.phy.sequences import known_cells
from gr_pnc.phy.sync import best_match
from gr_pnc.roles import ENDS, End

HEADER_BYTES = 9
_HEADER_CELLS = 144
_ON_TIME = 4
# Noise alone puts n / used of its power into one path about once in e^n tries.
_WORTH_DECODING, _SURELY_THERE = 5, 16


class Control(NamedTuple):
    """What the relay reads from one end's control symbols."""

    header: bytes | None
    """None for a ranging probe."""
    response: Response
    """To a cell of unit power. Its delay is how late the end is."""
    noise: float
    known: Samples
    """The cells as they were sent."""


def _salt(end: End, cycle: int) -> int:
    return 2 * cycle + ENDS.index(end)


class UplinkBurst:
    """Builds and reads the bursts of one numerology. Lengths are in OFDM symbols."""

    def __init__(self, numerology: Numerology, with_lead: bool) -> None:
        self.numerology, self._prior = numerology, delay_prior(numerology)
        count, used = numerology.symbols_for(_HEADER_CELLS), numerology.used
        self._header = HeaderCode(HEADER_BYTES, 3, 256, count * numerology.cells)
        self.own_symbols = own = count + 1
        self.control_symbols, self.lead_symbols = 2 * own, len(ENDS) * with_lead
        self.overhead = self.control_symbols + self.lead_symbols
        self.own = {"robot": slice(0, own), "controller": slice(own, 2 * own)}
        """Each end's part of the control symbols."""
        self._training_at = {"robot": slice(count, own), "controller": slice(own, own + 1)}
        self._header_at = {"robot": slice(0, count), "controller": slice(own + 1, 2 * own)}
        self._training = {end: known_cells(f"{end} training", 1, used).copy() for end in ENDS}
        self._probes = {end: known_cells(f"{end} probe", 1, used).copy() for end in ENDS}
        self._known_cells = lru_cache(maxsize=8)(self._make_known_cells)
        self._empty = {end: self._make_known_cells(end, 0) for end in ENDS}

    @cached_property
    def _templates(self) -> dict[tuple[End, bool], Samples]:
        return {
            (end, probe): ofdm.modulate(self.numerology, cells[end], Timing(0), 0.1)[1]
            for end in ENDS
            for probe, cells in ((False, self._training), (True, self._probes))
        }

    def _make_known_cells(self, end: End, payload: int) -> Samples:
        pilots, lead = self.numerology.pilots, self.lead_symbols if payload else 0
        grid = np.zeros((lead + payload + self.control_symbols, self.numerology.used), np.complex64)
        if lead:
            grid[ENDS.index(end)] = self._training[end][0]
        # Each end has every other pilot, at twice the power, and they swap in every symbol.
        own = (np.arange(payload)[:, None] + np.arange(len(pilots))) % 2 == ENDS.index(end)
        sequence = known_cells(f"{end} pilots", payload + self.own_symbols, len(pilots))
        grid[lead : lead + payload, pilots] = sequence[self.own_symbols :] * own * math.sqrt(2)
        control = grid[lead + payload :]
        control[self._training_at[end]] = self._training[end]
        control[self._header_at[end], pilots] = sequence[: self.own_symbols - 1]
        return grid

    def build(self, end: End, header: bytes, cycle: int, payload: int) -> Samples:
        """The grid of a burst with `payload` symbols, which are still empty, or with none."""
        grid = (self._known_cells(end, payload) if payload else self._empty[end]).copy()
        cells = self._header.encode(header, _salt(end, cycle))
        heading = grid[-self.control_symbols :][self._header_at[end]]
        ofdm.fill(heading, self.numerology.data, 0, cells, 1.0)
        return grid

    def probe(self, end: End) -> Samples:
        """The grid of a ranging probe."""
        return self._probes[end].copy()

    def demodulate_control(self, samples: Samples, start: int) -> tuple[Samples, Array]:
        timing = Timing(start)
        return ofdm.demodulate_with_noise(self.numerology, samples, timing, self.control_symbols)

    def read_control(self, end: End, cycle: int, grid: Samples, noise: Array) -> Control | None:
        """Decode an end's header, then use it as further training."""
        training, at, own = self._training_at[end], self._header_at[end], self.own[end]
        trained = grid[training], self._training[end], noise[training]
        heard = grid[at], noise[at], self.numerology.data
        matched, coherence = equaliser.match_header(*trained, *heard, *self._prior)
        if coherence * self.numerology.used < _WORTH_DECODING:
            return None
        if (header := self._header.decode(matched, _salt(end, cycle))) is None:
            return None
        known = self.build(end, header, cycle, 0)[own]
        response, variance, _ = equaliser.train(grid[own], known, noise[own], *self._prior)
        return Control(header, Response(*response), variance * len(known), known)

    def is_on_time(self, control: Control | None) -> bool:
        return control is not None and abs(control.response.delay) < _ON_TIME

    def search(
        self, end: End, cycle: int, samples: Samples, start: int, reach: int
    ) -> Control | None:
        """An end's ranging probe, or its control symbols up to `reach` samples from `start`."""
        length = self.numerology.symbol_samples
        due = start + self.own[end].start * length
        latest = max(reach, (self.own_symbols - 1) * length)
        late = (
            best_match(samples, self._templates[end, True], due - 2 * _ON_TIME, due + latest) - due
        )
        grid, noise = ofdm.demodulate_with_noise(self.numerology, samples, Timing(due + late), 1)
        response, variance, coherence = equaliser.train(
            grid, self._probes[end], noise, *self._prior
        )
        found: Control | None = Control(None, Response(*response), variance, self._probes[end])
        if coherence * self.numerology.used < _SURELY_THERE:
            due = start + self._training_at[end].start * length
            late = best_match(samples, self._templates[end, False], due - reach, due + reach) - due
            found = self.read_control(end, cycle, *self.demodulate_control(samples, start + late))
        if found is None:
            return None
        return found._replace(response=found.response._replace(delay=found.response.delay + late))

    def has_lead(self, end: End, grid: Samples, noise: Array) -> bool:
        """Whether an end's leading training is there, which shows that it sent a payload."""
        at = slice(ENDS.index(end), ENDS.index(end) + 1)
        coherence = equaliser.train(grid[at], self._training[end], noise[at], *self._prior)[2]
        return bool(self.lead_symbols) and coherence * self.numerology.used >= _SURELY_THERE

    def equalise(self, end: End, grid: Samples, noise: Array, control: Control | None) -> Equalised:
        """One end's channel over a whole burst. Without its control, the lead has to serve."""
        lead, stop = self.lead_symbols, len(grid) - self.control_symbols
        known, shape, early = self._known_cells(end, stop - lead), self.numerology, ENDS.index(end)
        sent = known[early : early + bool(lead)], known, control.known if control else known[:0]
        spans = early if lead else 0, lead, stop, stop + self.own[end].start
        return Equalised(
            *equaliser.equalise(grid, *sent, noise, spans, shape.pilots, shape.data, *self._prior)
        )
