"""What a node can tell of its link from one cycle, as named numbers.

A name that begins with an end is about that end: its carrier, or the data on its way there.
"""

import cmath
import math
from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np

from gr_pnc.arrays import Samples
from gr_pnc.link.headers import Arrival
from gr_pnc.link.schedule import Mode, Schedule
from gr_pnc.phy.ofdm import CELLS, ROW
from gr_pnc.roles import ENDS, End, peer_of
from gr_pnc.schemes.base import Uplink

Readings = dict[str, float]

_SYMBOLS_SHOWN = 2048


def at_relay(
    schedule: Schedule, mode: Mode, arrivals: dict[End, Arrival], uplink: Uplink | None
) -> Readings:
    """The relay cannot read the data, so loss is what the ends' headers report."""
    readings: Readings = {}
    for end, (header, feedback, noise) in arrivals.items():
        if feedback.gain > 0 and noise > 0:
            readings[f"{end}_snr_db"] = 10 * math.log10(feedback.gain**2 / noise)
        if header.lost is not None:
            readings[f"{end}_fer"] = header.lost
        peer = arrivals.get(peer_of(end))
        busy = peer and peer.header.backlog and header.lost is not None
        rate = schedule.goodput_bps(mode, peer_of(end)) * (1 - (header.lost or 0))
        readings[f"{end}_goodput_bps"] = rate if busy else 0.0
    gains = {end: np.asarray(gain) for end, gain in uplink.gains.items()} if uplink else {}
    for end, gain in gains.items():
        if rows := gain.size // CELLS // 2:
            turn = np.vdot(gain[: rows * CELLS], gain[rows * CELLS : 2 * rows * CELLS])
            seconds = rows * ROW / schedule.sample_rate
            readings[f"{end}_cfo_hz"] = cmath.phase(turn) / math.tau / seconds
    if len(gains) == len(ENDS):
        robot, controller = gains["robot"], gains["controller"]
        readings |= _alignment(np.vdot(controller, robot), np.vdot(controller, controller).real)
    return readings


def at_end(
    end: End, mode: Mode, snr_db: float, cfo_hz: float, arrived: Sequence[float]
) -> Readings:
    """`arrived` is the relay's feedback: the robot's gain and phase, then the controller's."""
    readings = {f"{end}_snr_db": snr_db, f"{end}_cfo_hz": cfo_hz}
    if len(arrived) == 2 * len(ENDS):
        robot, controller = (
            cmath.rect(gain / mode.exchange.power[each] ** 0.5, phase)
            for each, gain, phase in zip(ENDS, arrived[::2], arrived[1::2], strict=True)
        )
        readings |= _alignment(robot * controller.conjugate(), abs(controller) ** 2)
    return readings


def _alignment(product: complex, controller_power: float) -> Readings:
    """The robot's lattice step against the controller's."""
    if not controller_power > 0:
        return {}
    ratio = complex(product) / float(controller_power)
    return {"phase_error_pi": cmath.phase(ratio) / math.pi, "gain_error": abs(ratio) - 1}


def uplink_symbols(mode: Mode, uplink: Uplink) -> Samples:
    """Some of the cells that the ends share, if the scheme has any, at lattice spacing 1."""
    slots = mode.exchange.slots(mode.blocks)
    end: End = "controller" if "controller" in uplink.gains else "robot"
    start = slots.correction + (slots.robot if end == "controller" else 0)
    where = slice(start, start + (slots.shared or slots.of(end)))
    gain = np.broadcast_to(uplink.gains[end], uplink.cells.shape)
    return equalised(uplink.cells[where], gain[where])


def equalised(cells: Samples, gains: Samples) -> Samples:
    cells, gains = cells[:_SYMBOLS_SHOWN], gains[:_SYMBOLS_SHOWN]
    return np.asarray(cells[gains != 0] / gains[gains != 0], np.complex64)


class Average:
    """Of each reading, over the cycles that had it."""

    def __init__(self) -> None:
        self._sums, self._counts = defaultdict[str, float](float), Counter[str]()

    def add(self, readings: Readings) -> None:
        for name, value in readings.items():
            if math.isfinite(value):
                self._sums[name] += value
                self._counts[name] += 1

    def means(self) -> Readings:
        return {name: total / self._counts[name] for name, total in self._sums.items()}
