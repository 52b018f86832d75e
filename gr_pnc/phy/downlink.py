"""The relay's burst: short training, two training rows, header, payload, a last training."""

import cmath
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gr_pnc.arrays import Array, Samples, kernel
from gr_pnc.phy import channel_estimation, ofdm
from gr_pnc.phy.channel_estimation import (
    TINY,
    Response,
    fit,
    follow,
    inner,
    pilot_gains,
    smooth,
    whole,
)
from gr_pnc.phy.header_code import HeaderCode
from gr_pnc.phy.ofdm import CELLS, DATA, PILOTS, SUBCARRIERS, USED, fill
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
        return channel_estimation.power(self.response.shape) / self.noise


class Body(NamedTuple):
    cells: Samples
    gains: Samples
    """The channel at each cell."""
    response: Response
    """At the last row. Its phase is unwrapped from the head's."""


def _pilots(rows: int) -> Samples:
    return known_cells("relay pilots", rows, len(PILOTS))


@lru_cache(maxsize=128)
def _known_cells(rows: int) -> Samples:
    """A burst with no header and no payload."""
    grid = np.zeros((rows, USED), np.complex64)
    grid[:, PILOTS] = _pilots(rows)
    grid[0], grid[1:3], grid[-1] = _SHORT, TRAINING, TRAINING[0]
    return grid


def build(header: bytes, payload: Samples, rows: int, scale: float = 1.0) -> Samples:
    """The grid of a burst. Cells beyond the payload stay empty, but pilots run to the end."""
    grid = _known_cells(rows).copy()
    fill(grid[3:], 0, HEADER.encode(header), 1.0)
    fill(grid[HEAD_ROWS:-1], 0, payload, scale)
    return grid


def read_head(grid: Samples) -> Head | None:
    """Decode the header, then use it as further training. None if its CRC fails."""
    rough, matched = _match_header(grid, _pilots(HEAD_ROWS))
    if (header := HEADER.decode(matched)) is None:
        return None
    known = _known_cells(EXTRA_ROWS).copy()
    response, noise, turn = _retrain(grid, known, HEADER.encode(header), rough)
    return Head(header, Response(*response), noise, turn)


def read_body(grid: Samples, head: Head, scale: float) -> Body:
    """Follow the channel from the head to the last row. `scale` is the one given to `build`."""
    first = head.response.whole()
    channel, last, turned = _follow(grid, _pilots(len(grid)), first, head.noise, scale)
    shape, phase, delay = channel_estimation.split(last)
    phase = head.response.phase + channel_estimation.wrap(phase - head.response.phase) + turned
    return Body(ofdm.data_cells(grid[HEAD_ROWS:-1]), channel, Response(shape, phase, delay))


@kernel
def _match_header(grid: Samples, pilots: Samples) -> tuple[Array, Samples]:
    """The response by the training alone, and the header's cells times its conjugate."""
    rough = whole(*smooth(*fit(grid[1:3], TRAINING)))
    gains = pilot_gains(grid[1:HEAD_ROWS], pilots[1:], rough)
    gains[:2] = 1  # the training rows anchor the start
    phases = follow(gains, 3)[1]
    matched = np.empty((HEAD_ROWS - 3, CELLS), np.complex64)
    for row in range(len(matched)):
        back = cmath.exp(-1j * phases[row + 2])
        for cell, k in enumerate(DATA):
            matched[row, cell] = grid[row + 3, k] * back * rough[k].conjugate()
    return rough, matched.ravel()


@kernel
def _retrain(
    grid: Samples, known: Samples, header: Samples, rough: Array
) -> tuple[tuple[Array, float, float], float, float]:
    """The response, the noise and the carrier's turn in a row, from the whole head."""
    fill(known[3:], 0, header, 1.0)
    known, grid = known[1:HEAD_ROWS], grid[1:HEAD_ROWS]
    each, half = np.zeros(len(known), np.complex128), len(known) // 2
    for row in range(len(known)):
        for k in range(USED):
            each[row] += grid[row, k] * (known[row, k] * rough[k]).conjugate()
    turn = cmath.phase(inner(each[:half], each[half:])) / half
    for row in range(len(known)):
        steady = cmath.exp(1j * turn * (row + 1.5 - HEAD_CENTRE))
        for k in range(USED):
            known[row, k] *= steady
    raw, noise = fit(grid, known)
    return smooth(raw, noise / len(known)), noise, turn


@kernel
def _follow(
    grid: Samples, pilots: Samples, first: Array, noise: float, scale: float
) -> tuple[Samples, Array, float]:
    """The channel at each payload cell; the last response, and the carrier's turn until then."""
    gains = pilot_gains(grid, pilots, first)
    measured_last = grid[-1].astype(np.complex128) * np.conj(TRAINING[0])
    gains[:3] = 1
    gains[-1] = inner(first, measured_last) / (inner(first, first) + TINY)
    phases = follow(gains, _PILOT_REACH)[1]

    # How the response moved over the burst, shrunk by the share that noise explains.
    change = whole(*smooth(measured_last * cmath.exp(-1j * phases[-1]), noise)) - first
    from_noise = 0.35 * noise  # what smoothing leaves of one row's noise, with a margin
    change *= max(0.0, 1 - from_noise / (inner(change, change).real / USED + TINY))

    start, slope = first[DATA].astype(np.complex64), change[DATA].astype(np.complex64)
    channel = np.empty((len(grid) - EXTRA_ROWS, CELLS), np.complex64)
    for row in range(len(channel)):
        progress = np.float32(
            (HEAD_ROWS + row + 0.5 - HEAD_CENTRE) / (len(grid) - 0.5 - HEAD_CENTRE)
        )
        turned = np.complex64(scale * cmath.exp(1j * phases[HEAD_ROWS + row]))
        for cell in range(CELLS):
            channel[row, cell] = (start[cell] + progress * slope[cell]) * turned
    return channel.ravel(), first + change, phases[-1]
