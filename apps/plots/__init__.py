"""One look for every plot. Figures are drawn without pyplot, so they need no display."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from gr_pnc.errors import BadInput
from gr_pnc.host.files import check_writable, replacing

with warnings.catch_warnings():
    # A Matplotlib from pip, over the system's, complains of its 3D axes, which we never use.
    warnings.filterwarnings("ignore", "Unable to import Axes3D")
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

PLOT_SUFFIXES = (".png", ".pdf", ".svg")
# Okabe and Ito's colours, which readers with colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
# Each with its size. The cross reaches past the first two, so it shows where curves coincide.
_MARKERS = (("o", 5), ("s", 5), ("x", 9), ("D", 5), ("v", 5), ("^", 5), ("+", 9))
_DASHES = ("-", "--", ":", "-.")


def new_plot(
    title: str, columns: int = 1, rows: int = 1, panel: tuple[float, float] = (6.4, 4.4)
) -> tuple[Figure, list[Any]]:
    """A figure and its axes, row by row. `panel` is the size of each in inches."""
    figure = Figure(figsize=(panel[0] * columns, panel[1] * rows), constrained_layout=True)
    FigureCanvasAgg(figure)
    figure.suptitle(title.replace("$", r"\$"))
    panels = list(figure.subplots(rows, columns, squeeze=False).flat)
    for axes in panels:
        axes.set_prop_cycle(color=COLOURS)
        axes.grid(which="major", color="0.85")
        axes.grid(which="minor", color="0.95")
        axes.set_axisbelow(True)
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


def line_style(colour: int, variant: int = 0) -> dict[str, Any]:
    """Keywords for `plot`: related curves share a colour and differ in dash and marker."""
    marker, size = _MARKERS[variant % len(_MARKERS)]
    return {
        "color": COLOURS[colour % len(COLOURS)],
        "linestyle": _DASHES[variant % len(_DASHES)],
        "marker": marker,
        "markersize": size,
        "markerfacecolor": "none",
        "linewidth": 1.3,
    }


def plot_fer(
    axes: Any, points: Sequence[dict[str, Any]], y: str = "fer", x: str = "snr_db", **style: Any
) -> None:
    """A sweep's FER with its confidence band. A log scale has no place for points with no error."""
    shown = [point for point in points if point[y] > 0]
    _plot_with_band(axes, shown, x, y, 1, style)
    axes.set_ylabel(axes.get_ylabel() or ("Uplink FER" if y == "uplink_fer" else "FER"))
    if shown:
        axes.set_yscale("log")
        # The band round a single error reaches far down, and would squash the curves.
        least = min(min(line.get_ydata(), default=1) for line in axes.lines)
        axes.set_ylim(least / 2, 1.3)


def plot_throughput(
    axes: Any, points: Sequence[dict[str, Any]], x: str = "snr_db", **style: Any
) -> None:
    _plot_with_band(axes, points, x, "throughput_bps", 1e-6, style)
    axes.set_ylabel("Throughput (Mbit/s)")


def _plot_with_band(
    axes: Any, points: Sequence[dict[str, Any]], x: str, y: str, scale: float, style: dict[str, Any]
) -> None:
    at = [point[x] for point in points]
    (line,) = axes.plot(at, [scale * point[y] for point in points], **style)
    low, high = ([scale * point[f"{y}_ci"][side] for point in points] for side in (0, 1))
    axes.fill_between(at, low, high, color=line.get_color(), alpha=0.15, linewidth=0)
    axes.set_xlabel({"snr_db": "SNR (dB)", "total_snr_db": "Total received SNR (dB)"}[x])


def check_plot_path(path: Path) -> None:
    if path.suffix.lower() not in PLOT_SUFFIXES:
        raise BadInput(f"cannot draw {path}: its name must end in {', '.join(PLOT_SUFFIXES)}")
    check_writable(path)


def save_plot(figure: Figure, path: Path, provenance: str = "") -> None:
    """Write the figure whole or not at all, with `provenance` in the file's metadata."""
    kind = path.suffix.lower().lstrip(".")
    metadata = {"Subject" if kind == "pdf" else "Description": provenance} if provenance else {}
    with replacing(path) as partial:
        figure.savefig(partial, format=kind, dpi=100, metadata=metadata)
