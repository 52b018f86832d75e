"""The plots of `pnc loopback`: alignment over time, and the latency's tail."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from gr_pnc.apps.plots import line_style, new_plot
from gr_pnc.host.files import replacing
from gr_pnc.roles import ENDS


def plot_alignment(trace: list[list[float]], path: Path) -> None:
    title = "Error between the two uplinks at the relay, rms over subcarriers"
    figure, panels = new_plot(title, rows=3, panel=(8, 1.8))
    labels = ("Phase (× π)", "Gain (ratio − 1)", "Timing (samples)")
    times = [row[0] for row in trace]
    for column, (panel, label) in enumerate(zip(panels, labels, strict=True), 1):
        panel.plot(times, [row[column] for row in trace], ".-", ms=3, lw=0.6)
        panel.set(ylabel=label, ylim=(0, None), xlim=(0, max(times, default=0) or None))
    panels[-1].set_xlabel("Air time (s)")
    _save(figure, path)


def plot_latency(report: dict[str, Any], deadline_ms: float | None, path: Path) -> None:
    figure, (panel,) = new_plot("Latency of the messages; one that never came counts as slowest")
    for colour, end in enumerate(ENDS):
        if tail := report[f"to_{end}"].get("latency_tail"):
            style = line_style(colour, colour) | {"marker": None, "label": f"To the {end}"}
            panel.step(*zip(*tail, strict=True), where="pre", **style)
    if deadline_ms:
        panel.axvline(deadline_ms, color="0.3", linestyle=":", label="Deadline")
    panel.set(xlabel="One way (ms)", ylabel="Share that took so long or longer", yscale="log")
    panel.set_xlim(0, None)
    if panel.lines:
        panel.legend(loc="lower left")
    _save(figure, path)


def _save(figure: Figure, path: Path) -> None:
    """In any format that Matplotlib knows."""
    with replacing(path) as partial:
        figure.savefig(partial, dpi=100, format=path.suffix[1:].lower() or "png")
