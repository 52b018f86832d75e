"""What a node can tell of its link from one cycle, as named numbers.

A name that begins with an end is about that end: its carrier, or the data on its way there.
"""

import cmath
import math
from collections import Counter, defaultdict

import numpy as np

from gr_pnc.arrays import Samples
from gr_pnc.link.format.schedule import CycleLayout
from gr_pnc.node.coding import uplink_in
from gr_pnc.node.packet import Received, mode_of
from gr_pnc.node.relay_link import arrivals_in
from gr_pnc.roles import ENDS, End, peer_of

Readings = dict[str, float]

_SYMBOLS_SHOWN = 2048


def at_relay(schedule: CycleLayout, heard: Received) -> Readings:
    """The relay cannot read the data, so loss is what the ends' headers report."""
    readings: Readings = {}
    mode, arrivals, uplink = mode_of(schedule, heard), arrivals_in(heard), uplink_in(heard)
    cells = schedule.numerology.cells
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
        if half := gain.size // cells // 2:
            drift = np.vdot(gain[: half * cells], gain[half * cells : 2 * half * cells])
            seconds = half * schedule.numerology.symbol_samples / schedule.sample_rate
            readings[f"{end}_cfo_hz"] = cmath.phase(drift) / math.tau / seconds
    if len(gains) == len(ENDS) and mode.codec.sums:
        robot, controller = gains["robot"], gains["controller"]
        readings |= _alignment(np.vdot(controller, robot), np.vdot(controller, controller).real)
    return readings


def at_end(schedule: CycleLayout, end: End, heard: Received) -> Readings:
    if heard.get("snr_db") is None:
        return {}
    readings = {f"{end}_snr_db": heard["snr_db"], f"{end}_cfo_hz": heard["cfo_hz"]}
    # The relay's feedback: the robot's gain and phase, then the controller's.
    mode, arrived = mode_of(schedule, heard), heard["arrived"].tolist()
    if len(arrived) == 2 * len(ENDS) and mode.codec.sums:
        robot, controller = (
            cmath.rect(gain / mode.codec.power[each] ** 0.5, phase)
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


def uplink_symbols(schedule: CycleLayout, heard: Received) -> Samples:
    """Some of the cells that the ends share, if the scheme has any, at lattice spacing 1."""
    mode, uplink = mode_of(schedule, heard), uplink_in(heard)
    assert uplink
    slots = mode.codec.slots(mode.blocks)
    end: End = "controller" if "controller" in uplink.gains else "robot"
    start = slots.correction + (slots.robot if end == "controller" else 0)
    where = slice(start, start + (slots.shared or slots.of(end)))
    gain = np.broadcast_to(uplink.gains[end], uplink.cells.shape)
    return _equalised(uplink.cells[where], gain[where])


def downlink_symbols(schedule: CycleLayout, heard: Received) -> Samples:
    count = mode_of(schedule, heard).codec.downlink_cells(int(heard["kept"].sum()))
    return _equalised(heard.samples[:count], heard["gain"][:count])


def _equalised(cells: Samples, gains: Samples) -> Samples:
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
