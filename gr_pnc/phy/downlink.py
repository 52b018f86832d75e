"""The relay's burst: short training, two training rows, header, payload, a last training."""

from typing import NamedTuple

import numpy as np

from gr_pnc.arrays import Array, Samples
from gr_pnc.phy import estimation
from gr_pnc.phy.estimation import Response
from gr_pnc.phy.header_code import HeaderCode
from gr_pnc.phy.ofdm import CELLS, DATA, PILOTS, SUBCARRIERS, USED
from gr_pnc.phy.sequences import known_cells

HEADER = HeaderCode(size=21, crc_size=3, length=512, rows=6)
HEAD_ROWS = 3 + HEADER.rows
"""Rows before the payload."""
HEAD_CENTRE = (1 + HEAD_ROWS) / 2
"""The time, in rows, that the head's estimate holds for."""
EXTRA_ROWS = HEAD_ROWS + 1

SHORT_PERIOD = 16
TRAINING = known_cells("relay training", 2, USED)
_SHORT = known_cells("relay short", 1, USED)[0] * (SUBCARRIERS % 4 == 0) * np.sqrt(USED / 12)
_PILOT_REACH = 8


class Head(NamedTuple):
    header: bytes
    response: Response
    noise: float
    """Power in a cell."""
    turn: float
    """Radians by which the carrier still turns in a row."""

    @property
    def snr(self) -> float:
        return estimation.power(self.response.shape) / self.noise


class Body(NamedTuple):
    cells: Samples
    gains: Samples
    """The channel at each cell."""
    response: Response
    """At the last row. Its phase is unwrapped from the head's."""


def _pilots(rows: int) -> Samples:
    return known_cells("relay pilots", rows, len(PILOTS))


def _head(header: bytes) -> Samples:
    grid = np.empty((HEAD_ROWS, USED), np.complex64)
    grid[0], grid[1:3] = _SHORT, TRAINING
    grid[3:, DATA] = HEADER.encode(header)
    grid[3:, PILOTS] = _pilots(HEAD_ROWS)[3:]
    return grid


def build(header: bytes, payload: Samples, rows: int) -> Samples:
    """The grid of a burst. Cells beyond the payload stay empty, but pilots run to the end."""
    cells = np.zeros((rows - EXTRA_ROWS) * CELLS, np.complex64)
    cells[: len(payload)] = payload
    grid = np.empty((rows, USED), np.complex64)
    grid[:, PILOTS] = _pilots(rows)
    grid[:HEAD_ROWS] = _head(header)
    grid[HEAD_ROWS:-1, DATA] = cells.reshape(-1, CELLS)
    grid[-1] = TRAINING[0]
    return grid


def read_head(grid: Samples) -> Head | None:
    """Decode the header, then use it as further training. None if its CRC fails."""
    rough = estimation.smooth(*estimation.fit(grid[1:3], TRAINING)).whole()
    rows = grid[3:HEAD_ROWS]
    gains = estimation.pilot_gains(rows[:, PILOTS], _pilots(HEAD_ROWS)[3:] * rough[PILOTS])
    # The training rows anchor the start: by definition their gain is one.
    phases = estimation.follow(np.concatenate(([1, 1], gains)), 3)[1][2:]
    header = HEADER.decode(rows[:, DATA] * np.outer(np.exp(-1j * phases), rough[DATA].conj()))
    if header is None:
        return None
    known = _head(header)[1:]
    each = (grid[1:HEAD_ROWS] * known.conj()) @ rough.conj()
    half = len(each) // 2
    turn = float(np.angle(np.vdot(each[:half], each[half:]))) / half
    steady = np.exp(1j * turn * (np.arange(1.5, HEAD_ROWS) - HEAD_CENTRE))
    raw, noise = estimation.fit(grid[1:HEAD_ROWS], known * steady[:, None])
    return Head(header, estimation.smooth(raw, noise / len(known)), noise, turn)


def read_body(grid: Samples, head: Head) -> Body:
    """Follow the channel from the head to the last row."""
    rows = len(grid)
    first = head.response.whole()
    gains = estimation.pilot_gains(grid[:, PILOTS], _pilots(rows) * first[PILOTS])
    measured_last = grid[-1] * TRAINING[0].conj()
    gains[:3] = 1
    gains[-1] = np.vdot(first, measured_last) / (np.vdot(first, first) + estimation.TINY)
    phases = estimation.follow(gains, _PILOT_REACH)[1]
    change = _real_change(first, measured_last * np.exp(-1j * phases[-1]), head.noise)

    progress = (np.arange(HEAD_ROWS + 0.5, rows - 1) - HEAD_CENTRE) / (rows - 0.5 - HEAD_CENTRE)
    turned = np.exp(1j * phases[HEAD_ROWS:-1])
    weights = np.stack((turned, turned * progress), axis=1).astype(np.complex64)
    channel = weights @ np.stack((first[DATA], change[DATA])).astype(np.complex64)

    last = estimation.split(first + change)
    phase = head.response.phase + estimation.wrap(last.phase - head.response.phase) + phases[-1]
    cells = grid[HEAD_ROWS:-1].take(DATA, axis=1).ravel()
    return Body(cells, channel.ravel(), last._replace(phase=phase))


def _real_change(first: Array, measured_last: Array, noise: float) -> Array:
    """How the response moved over the burst, shrunk by the share that noise explains."""
    change = estimation.smooth(measured_last, noise).whole() - first
    from_noise = 0.35 * noise  # what smoothing leaves of one row's noise, with a margin
    return np.asarray(change * max(0.0, 1 - from_noise / (estimation.power(change) + 1e-30)))
