"""The ends' bursts: a shared payload with pilots, then each end's own control symbols.

The control symbols close the uplink in this order: the robot's header, the robot's training, the
controller's training, the controller's header. The two trainings lie side by side, so that
the relay compares the channels at nearly one instant.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gr_pnc.arrays import Array, Samples
from gr_pnc.legacy.format1.common_phase import pilot_gains, track_common_phase
from gr_pnc.phy import ofdm
from gr_pnc.phy.estimation.channel import (
    Response,
    delay_prior,
    frequency_response,
    lmmse_smooth,
    ls_estimate,
    power,
)
from gr_pnc.phy.header_code import HeaderCode
from gr_pnc.phy.numerology import Numerology
from gr_pnc.phy.ofdm import Timing
from gr_pnc.phy.sequences import known_cells
from gr_pnc.phy.sync import strongest_match
from gr_pnc.roles import ENDS, End

HEADER_BYTES = 4
_PILOT_REACH = 10
_WITHIN_PREFIX = 4
# Noise alone seldom gives two training symbols this alike, so a CRC of 16 bits is enough.
_LEAST_SNR = 0.5


class Format1Control(NamedTuple):
    """What the relay reads from one end's control symbols."""

    header: bytes
    response: Response
    """To a cell of unit power. Its delay is how late the end is."""
    noise: float


def _salt(end: End, cycle: int) -> int:
    return 2 * cycle + ENDS.index(end)


class Format1Uplink:
    def __init__(self, numerology: Numerology) -> None:
        self.numerology, self._prior = numerology, delay_prior(numerology)
        count = numerology.symbols_for(96)
        self._header = HeaderCode(HEADER_BYTES, 2, 128, count * numerology.cells)
        own = count + 2
        self.control_symbols = self.overhead = 2 * own
        self.training = {end: known_cells(f"{end} training", 2, numerology.used) for end in ENDS}
        self.training_at = {"robot": slice(count, own), "controller": slice(own, own + 2)}
        self._header_at = {"robot": slice(0, count), "controller": slice(own + 2, 2 * own)}
        self._own = {"robot": slice(0, own), "controller": slice(own, 2 * own)}
        self._templates = {
            end: ofdm.modulate(numerology, self.training[end], Timing(0), 0.1)[1] for end in ENDS
        }
        self._pilots = lru_cache(maxsize=256)(self._make_pilots)

    def _make_pilots(self, end: End, symbols: int) -> Samples:
        """Each end has every other pilot, and they swap in every OFDM symbol."""
        count = len(self.numerology.pilots)
        own = (np.arange(symbols)[:, None] + np.arange(count)) % 2 == ENDS.index(end)
        return np.asarray(known_cells(f"{end} pilots", symbols, count) * own)

    def build(self, end: End, header: bytes, cycle: int, symbols: int) -> Samples:
        """The grid of a burst: `symbols` for the payload, still empty, and the control symbols."""
        numerology, pilots = self.numerology, self.numerology.pilots
        grid = np.zeros((symbols + self.control_symbols, numerology.used), np.complex64)
        grid[:symbols, pilots], control = self._pilots(end, symbols), grid[symbols:]
        control[self.training_at[end]], heading = self.training[end], control[self._header_at[end]]
        heading[:, pilots] = known_cells(f"{end} pilots", len(heading), len(pilots))
        ofdm.fill(heading, numerology.data, 0, self._header.encode(header, _salt(end, cycle)), 1.0)
        return grid

    def read_control(
        self, end: End, cycle: int, samples: Samples, start: int, reach: int
    ) -> Format1Control | None:
        """Read the control symbols due at `start`, or up to `reach` samples away from it."""
        found = self._read_at(end, cycle, samples, start, 0)
        if found and (abs(found.response.delay) < _WITHIN_PREFIX or not reach):
            return found
        due = start + self.training_at[end].start * self.numerology.symbol_samples
        near = samples[due - reach : due + len(self._templates[end]) + reach]
        late = strongest_match(near, self._templates[end])[0] - reach
        return (self._read_at(end, cycle, samples, start, late) if late else None) or found

    def _read_at(
        self, end: End, cycle: int, samples: Samples, start: int, late: int
    ) -> Format1Control | None:
        grid = ofdm.demodulate(self.numerology, samples, Timing(start + late), self.control_symbols)
        raw, noise = ls_estimate(grid[self.training_at[end]], self.training[end])
        rough = frequency_response(*lmmse_smooth(raw, noise / 2, *self._prior))
        if not power(rough) / noise >= _LEAST_SNR:
            return None
        matched = (grid[self._header_at[end]] * rough.conj()).astype(np.complex64)
        cells = ofdm.data_cells(matched, self.numerology.data)
        if (header := self._header.decode(cells, _salt(end, cycle))) is None:
            return None
        own = self._own[end]
        raw, noise = ls_estimate(grid[own], self.build(end, header, cycle, 0)[own])
        shape, phase, delay = lmmse_smooth(raw, noise / len(grid[own]), *self._prior)
        return Format1Control(header, Response(shape, phase, delay + late), noise)

    def cell_gains(self, end: End, payload: Samples, response: Array, scale: float) -> Samples:
        """An end's channel at every data cell: its trained response, moved as its pilots move."""
        sent = self._pilots(end, len(payload))
        measured = pilot_gains(payload, sent, response, self.numerology.pilots)
        sizes, phases = track_common_phase(measured, _PILOT_REACH)
        # So few pilots tell the size too coarsely to follow, so it gets a straight line to 1.
        age = np.arange(len(sizes), 0, -1) / len(sizes)
        slope = ((sizes - 1) * age).sum() / ((age * age).sum() + 2)
        moved = (scale * (1 + age * slope) * np.exp(1j * phases)).astype(np.complex64)
        return np.outer(moved, response[self.numerology.data].astype(np.complex64)).ravel()
