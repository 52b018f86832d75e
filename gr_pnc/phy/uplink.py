"""The ends' bursts: shared payload rows with pilots, then each end's own control rows.

The control rows close the uplink in this order: the robot's header, the robot's training, the
controller's training, the controller's header. The two trainings lie side by side, so that
the relay compares the channels at nearly one instant.
"""

import cmath
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gr_pnc.arrays import Array, Samples, kernel
from gr_pnc.phy import ofdm
from gr_pnc.phy.channel_estimation import Response, fit, follow, inner, pilot_gains, smooth, whole
from gr_pnc.phy.header_code import HeaderCode
from gr_pnc.phy.ofdm import CELLS, DATA, PILOTS, ROW, USED, Timing
from gr_pnc.phy.sequences import known_cells
from gr_pnc.phy.sync import strongest_match
from gr_pnc.roles import ENDS, End

HEADER = HeaderCode(size=4, crc_size=2, length=128, rows=2)
CONTROL_ROWS = 8
TRAINING = {end: known_cells(f"{end} training", 2, USED) for end in ENDS}
TRAINING_ROWS: dict[End, slice] = {"robot": slice(2, 4), "controller": slice(4, 6)}
CONTROL_CENTRE: dict[End, int] = {"robot": 2, "controller": 6}
"""The time, in rows from the first control row, that an end's estimate holds for."""

_HEADER_ROWS: dict[End, slice] = {"robot": slice(0, 2), "controller": slice(6, 8)}
_OWN_ROWS: dict[End, slice] = {"robot": slice(0, 4), "controller": slice(4, 8)}
_TEMPLATES = {end: ofdm.modulate(TRAINING[end], Timing(0), 0.1)[1] for end in ENDS}
_PILOT_REACH = 10
_WITHIN_PREFIX = 4
# Noise alone seldom gives two training rows this alike, so a CRC of 16 bits is enough.
_LEAST_SNR = 0.5


class Control(NamedTuple):
    """What the relay reads from one end's control rows."""

    header: bytes
    response: Response
    """To a cell of unit power. Its delay is how late the end is."""
    noise: float


@lru_cache(maxsize=256)
def _pilots(end: End, rows: int) -> Samples:
    """Each end has two of the four pilots, and they swap in every row."""
    own = (np.arange(rows)[:, None] + np.arange(len(PILOTS))) % 2 == ENDS.index(end)
    return np.asarray(known_cells(f"{end} pilots", rows, len(PILOTS)) * own)


def _salt(end: End, cycle: int) -> int:
    return 2 * cycle + ENDS.index(end)


@lru_cache(maxsize=256)
def _known_cells(end: End, rows: int) -> Samples:
    """A burst with no header, and `rows` rows with no payload."""
    grid = np.zeros((rows + CONTROL_ROWS, USED), np.complex64)
    grid[:rows, PILOTS], control = _pilots(end, rows), grid[rows:]
    control[TRAINING_ROWS[end]] = TRAINING[end]
    control[_HEADER_ROWS[end], PILOTS] = known_cells(f"{end} pilots", HEADER.rows, len(PILOTS))
    return grid


def build(end: End, header: bytes, cycle: int, rows: int) -> Samples:
    """The grid of a burst: `rows` rows for the payload, still empty, and the control rows."""
    grid = _known_cells(end, rows).copy()
    ofdm.fill(grid[rows:][_HEADER_ROWS[end]], 0, HEADER.encode(header, _salt(end, cycle)), 1.0)
    return grid


def read_control(end: End, cycle: int, samples: Samples, start: int, reach: int) -> Control | None:
    """Read the control rows due at `start`, or up to `reach` samples away from it."""
    found = _read_at(end, cycle, samples, start, 0)
    if found and (abs(found.response.delay) < _WITHIN_PREFIX or not reach):
        return found
    due = start + TRAINING_ROWS[end].start * ROW
    near = samples[due - reach : due + len(_TEMPLATES[end]) + reach]
    late = strongest_match(near, _TEMPLATES[end])[0] - reach
    return (_read_at(end, cycle, samples, start, late) if late else None) or found


def _read_at(end: End, cycle: int, samples: Samples, start: int, late: int) -> Control | None:
    grid = ofdm.demodulate(samples, Timing(start + late), CONTROL_ROWS)
    snr, matched = _match_header(grid[TRAINING_ROWS[end]], TRAINING[end], grid[_HEADER_ROWS[end]])
    if not snr >= _LEAST_SNR or (header := HEADER.decode(matched, _salt(end, cycle))) is None:
        return None
    own = _OWN_ROWS[end]
    raw, noise = fit(grid[own], build(end, header, cycle, 0)[own])
    shape, phase, delay = smooth(raw, noise / 4)
    return Control(header, Response(shape, phase, delay + late), noise)


def cell_gains(end: End, payload_rows: Samples, response: Array, scale: float) -> Samples:
    """An end's channel at every data cell: its trained response, moved as its pilots move."""
    return _follow(payload_rows, _pilots(end, len(payload_rows)), response, scale)


@kernel
def _match_header(trained: Samples, training: Samples, header: Samples) -> tuple[float, Samples]:
    """The SNR by the training, and the header's cells times their channel's conjugate."""
    raw, noise = fit(trained, training)
    rough = whole(*smooth(raw, noise / 2))
    matched = np.empty((len(header), CELLS), np.complex64)
    for row in range(len(header)):
        for cell, k in enumerate(DATA):
            matched[row, cell] = header[row, k] * rough[k].conjugate()
    return inner(rough, rough).real / (USED * noise), matched.ravel()


@kernel
def _follow(grid: Samples, pilots: Samples, response: Array, scale: float) -> Samples:
    sizes, phases = follow(pilot_gains(grid, pilots, response), _PILOT_REACH)
    # Two pilots a row tell the size too coarsely to follow, so it gets a straight line to 1.
    age = np.arange(len(sizes), 0, -1) / len(sizes)
    slope = ((sizes - 1) * age).sum() / ((age * age).sum() + 2)
    trained = response[DATA].astype(np.complex64)
    gains = np.empty((len(grid), CELLS), np.complex64)
    for row in range(len(grid)):
        moved = np.complex64(scale * (1 + age[row] * slope) * cmath.exp(1j * phases[row]))
        for cell in range(CELLS):
            gains[row, cell] = moved * trained[cell]
    return gains.ravel()
