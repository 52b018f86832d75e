"""The plot of `pnc replay`: one constellation, and the receiver's measurements against time."""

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
from gr_pnc.observe.replay import ReplayedCycle
from gr_pnc.roles import ENDS

_MAX_POINTS = 2000
"""Points on each curve. More points show finer detail, but need more memory and drawing time."""

_MAX_STRETCHES = 500
"""Only the gaps between so many gapless stretches of samples are shaded. More take longer to
draw."""

_PANELS: dict[str, dict[str, str]] = {
    "Alignment error": {"phase_error_pi": "phase (π rad)", "gain_error": "gain (ratio − 1)"},
    "Carrier frequency offset (Hz)": {f"{end}_cfo_hz": end for end in ENDS},
    "SNR (dB)": {f"{end}_snr_db": end for end in ENDS},
    "Blocks per cycle": {"blocks": "decoded", "forwarded_blocks": "forwarded"},
    "FER reported by the end nodes": {f"{end}_fer": f"to the {end}" for end in ENDS},
}
"""By the title of each panel: the measurements that it shows, with their labels in its legend."""


class ReplayPlot:
    """Collects the cycles of a replay, and then draws them.

    The cycles of a long recording are averaged in groups, so that the memory stays bounded. The
    constellation is that of the burst nearest to the middle of the recording.
    """

    def __init__(self, recording: Recording, schedule: Schedule) -> None:
        """Start an empty plot for `recording`, whose sample rate and cycle `schedule` gives."""
        self._recording = recording
        self._sample_rate = schedule.sample_rate
        self._cycles_per_point = math.ceil(recording.samples / schedule.cycle / _MAX_POINTS)
        self._averages = defaultdict[int, Average](Average)
        self._cycle_count = 0
        self._symbols = np.zeros(0, np.complex64)
        # These three times are in samples, on the clock of the recorded node.
        self._start_time = recording.stretches[0].time
        self._middle_time = self._start_time + recording.samples // 2
        self._symbols_time = math.inf

    def add(self, cycle: ReplayedCycle) -> None:
        """Add one cycle's measurements, and keep its symbols if it is the nearest to the middle."""
        counts = {"blocks": cycle.blocks, "forwarded_blocks": cycle.forwarded_blocks}
        average = self._averages[self._cycle_count // self._cycles_per_point]
        average.add({"seconds": self._seconds(cycle.time), **counts, **cycle.readings})
        self._cycle_count += 1
        nearer = abs(cycle.time - self._middle_time) < abs(self._symbols_time - self._middle_time)
        if nearer and len(cycle.symbols):
            self._symbols = cycle.symbols
            self._symbols_time = cycle.time

    def _seconds(self, time: float) -> float:
        """Convert a time in samples, on the node's clock, to seconds since the recording began."""
        return (time - self._start_time) / self._sample_rate

    def save(self, path: Path) -> None:
        """Draw the constellation and the measurements of all added cycles, and save the plot."""
        title = f"Replay of the {self._recording.role}'s recording"
        if not self._recording.complete:
            title += " (incomplete)"
        figure, (constellation, *panels) = new_plot(title, 3, 2, (4.2, 3.3))
        constellation.plot(self._symbols.real, self._symbols.imag, ".", markersize=2)
        constellation.set_aspect("equal", "datalim")
        constellation.set(xlabel="In-phase", ylabel="Quadrature")
        if len(self._symbols):
            seconds = self._seconds(self._symbols_time)
            constellation.set_title(f"Equalised symbols at {seconds:.2f} s")
        points = [average.means() for average in self._averages.values()]
        for axes, (panel_title, labels) in zip(panels, _PANELS.items(), strict=True):
            axes.set(title=panel_title, xlabel="Time (s)")
            self._draw_panel(axes, points, labels)
        save_plot(figure, path)

    def _draw_panel(
        self, axes: Any, points: list[dict[str, float]], labels: dict[str, str]
    ) -> None:
        """Plot measurements against time, and shade the recording's gaps in grey.

        Args:
            axes: The Matplotlib panel. It is hidden if none of its measurements exists.
            points: For each group of cycles, its mean time (`seconds`) and measurements, by name.
            labels: The measurements to plot, each with its label for the legend.
        """
        times_s = [point["seconds"] for point in points]
        for name, label in labels.items():
            if any(name in point for point in points):
                values = [point.get(name, math.nan) for point in points]
                axes.plot(times_s, values, ".-", markersize=3, linewidth=0.7, label=label)
        if not axes.lines:
            axes.set_visible(False)
            return
        axes.legend(fontsize="small")
        for (start, length), following in pairwise(self._recording.stretches[:_MAX_STRETCHES]):
            axes.axvspan(self._seconds(start + length), self._seconds(following.time), color="0.6")
