"""The picture that `pnc replay` draws."""

import math
from collections import defaultdict
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from gr_pnc.apps.plots import new_plot, save_plot
from gr_pnc.link.format.schedule import Schedule
from gr_pnc.observe.readings import Average
from gr_pnc.observe.recording import Recording
from gr_pnc.observe.replay import Cycle
from gr_pnc.roles import ENDS

_MOST_POINTS = 2000
_MOST_GAPS = 500
_PANELS: dict[str, dict[str, str]] = {
    "Alignment error": {"phase_error_pi": "phase (× π)", "gain_error": "gain (ratio − 1)"},
    "CFO (Hz)": {f"{end}_cfo_hz": end for end in ENDS},
    "SNR (dB)": {f"{end}_snr_db": end for end in ENDS},
    "Blocks a cycle": {"blocks": "decoded", "forwarded_blocks": "forwarded"},
    "FER, as the ends report it": {f"{end}_fer": f"to the {end}" for end in ENDS},
}


class ReplayPlot:
    """A long recording's cycles are averaged in groups, so that memory stays bounded."""

    def __init__(self, recording: Recording, schedule: Schedule) -> None:
        self._recording, self._rate = recording, schedule.sample_rate
        self._origin = recording.stretches[0].time
        self._group = math.ceil(recording.samples / schedule.cycle / _MOST_POINTS)
        self._points = defaultdict[int, Average](Average)
        self._cycles = 0
        self._symbols = np.zeros(0, np.complex64)
        self._symbols_time = math.inf
        self._middle = self._origin + recording.samples // 2

    def add(self, cycle: Cycle) -> None:
        counts = {"blocks": cycle.blocks, "forwarded_blocks": cycle.forwarded_blocks}
        point = self._points[self._cycles // self._group]
        point.add({"seconds": self._seconds(cycle.time), **counts, **cycle.readings})
        self._cycles += 1
        nearer = abs(cycle.time - self._middle) < abs(self._symbols_time - self._middle)
        if nearer and len(cycle.symbols):
            self._symbols, self._symbols_time = cycle.symbols, cycle.time

    def _seconds(self, time: float) -> float:
        return (time - self._origin) / self._rate

    def save(self, path: Path) -> None:
        recording = self._recording
        title = f"What the {recording.role} heard" + ("" if recording.complete else " (cut short)")
        figure, (constellation, *panels) = new_plot(title, 3, 2, (4.2, 3.3))
        constellation.plot(self._symbols.real, self._symbols.imag, ".", markersize=2)
        constellation.set_aspect("equal", "datalim")
        if len(self._symbols):
            constellation.set_title(f"Symbols at {self._seconds(self._symbols_time):.2f} s")
        points = [average.means() for average in self._points.values()]
        for axes, (name, traces) in zip(panels, _PANELS.items(), strict=True):
            axes.set(title=name, xlabel="Time (s)")
            self._draw(axes, points, traces)
        save_plot(figure, path)

    def _draw(self, axes: Any, points: list[dict[str, float]], traces: dict[str, str]) -> None:
        times = [point["seconds"] for point in points]
        for name, label in traces.items():
            if any(name in point for point in points):
                values = [point.get(name, math.nan) for point in points]
                axes.plot(times, values, ".-", markersize=3, linewidth=0.7, label=label)
        if not axes.lines:
            axes.set_visible(False)
            return
        axes.legend(fontsize="small")
        for (time, length), after in pairwise(self._recording.stretches[:_MOST_GAPS]):
            axes.axvspan(self._seconds(time + length), self._seconds(after.time), color="0.6")
