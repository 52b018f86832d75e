"""The ends' bursts: shared payload rows with pilots, then each end's own control rows.

The control rows close the uplink in this order: the robot's header, the robot's training, the
controller's training, the controller's header. The two trainings lie side by side, so that
the relay compares the channels at nearly one instant.
"""

from typing import NamedTuple

import numpy as np

from gr_pnc.arrays import Array, Samples
from gr_pnc.phy import estimation, ofdm
from gr_pnc.phy.acquisition import strongest_match
from gr_pnc.phy.estimation import Response
from gr_pnc.phy.header_code import HeaderCode
from gr_pnc.phy.ofdm import CELLS, DATA, PILOTS, ROW, USED, Timing
from gr_pnc.phy.sequences import known_cells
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


def _pilots(end: End, rows: int) -> Samples:
    """Each end has two of the four pilots, and they swap in every row."""
    own = (np.arange(rows)[:, None] + np.arange(len(PILOTS))) % 2 == ENDS.index(end)
    return np.asarray(known_cells(f"{end} pilots", rows, len(PILOTS)) * own)


def _salt(end: End, cycle: int) -> int:
    return 2 * cycle + ENDS.index(end)


def _control(end: End, header: bytes, cycle: int) -> Samples:
    grid = np.zeros((CONTROL_ROWS, USED), np.complex64)
    grid[TRAINING_ROWS[end]] = TRAINING[end]
    grid[_HEADER_ROWS[end], DATA] = HEADER.encode(header, _salt(end, cycle))
    grid[_HEADER_ROWS[end], PILOTS] = known_cells(f"{end} pilots", HEADER.rows, len(PILOTS))
    return grid


def build(end: End, header: bytes, cycle: int, payload: Samples, rows: int) -> Samples:
    """The grid of a burst, with `rows` rows of unit-power payload cells before the control rows."""
    grid = np.empty((rows + CONTROL_ROWS, USED), np.complex64)
    grid[:rows, DATA] = payload.reshape(rows, CELLS)
    grid[:rows, PILOTS] = _pilots(end, rows)
    grid[rows:] = _control(end, header, cycle)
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
    raw, noise = estimation.fit(grid[TRAINING_ROWS[end]], TRAINING[end])
    rough = estimation.smooth(raw, noise / 2)
    if estimation.power(rough.shape) < _LEAST_SNR * noise:
        return None
    matched = grid[_HEADER_ROWS[end], DATA] * rough.whole()[DATA].conj()
    header = HEADER.decode(matched, _salt(end, cycle))
    if header is None:
        return None
    own = _OWN_ROWS[end]
    raw, noise = estimation.fit(grid[own], _control(end, header, cycle)[own])
    response = estimation.smooth(raw, noise / 4)
    return Control(header, response._replace(delay=response.delay + late), noise)


def cell_gains(end: End, payload_rows: Samples, response: Array) -> Samples:
    """An end's channel at every data cell: its trained response, moved as its pilots move."""
    expected = _pilots(end, len(payload_rows)) * response[PILOTS]
    measured = estimation.pilot_gains(payload_rows[:, PILOTS], expected)
    sizes, phases = estimation.follow(measured, _PILOT_REACH)
    # Two pilots a row tell the size too coarsely to follow, so it gets a straight line to 1.
    age = np.arange(len(sizes), 0, -1) / len(sizes)
    line = 1 + age * ((sizes - 1) @ age) / (age @ age + 2)
    moved = (line * np.exp(1j * phases)).astype(np.complex64)
    return np.outer(moved, response[DATA].astype(np.complex64)).ravel()
