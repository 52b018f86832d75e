"""The style and the helpers that all plots share.

Figures are drawn without pyplot, so they need no display.
"""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from gr_pnc.errors import BadInput
from gr_pnc.host.files import check_writable, replacing

with warnings.catch_warnings():
    # If pip's Matplotlib hides the system's, it warns about its 3D axes, which we never use.
    warnings.filterwarnings("ignore", "Unable to import Axes3D")
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

PLOT_SUFFIXES = (".png", ".pdf", ".svg")

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
"""The palette of Okabe and Ito, whose colours readers with colour blindness can tell apart."""

_MARKERS = (("o", 5), ("s", 5), ("x", 9), ("D", 5), ("v", 5), ("^", 5), ("+", 9))
"""Each marker with its size in points. The crosses are larger, so that they stay visible where
curves coincide."""

_DASHES = ("-", "--", ":", "-.")
_DOTS_PER_INCH = 100
_SNR_LABELS = {"snr_db": "SNR (dB)", "total_snr_db": "Total received SNR (dB)"}


def new_plot(
    title: str, columns: int = 1, rows: int = 1, panel_inches: tuple[float, float] = (6.4, 4.4)
) -> tuple[Figure, list[Any]]:
    """Create a Matplotlib figure with a grid of panels in the shared style.

    Args:
        title: The title of the whole figure, as plain text.
        columns: The number of panels from left to right.
        rows: The number of panels from top to bottom.
        panel_inches: The width and height of each panel.

    Returns:
        The figure, and its panels (Matplotlib axes) row by row.
    """
    width, height = panel_inches
    figure = Figure(figsize=(width * columns, height * rows), constrained_layout=True)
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
    """Return the keyword arguments of Matplotlib's `plot` for one curve.

    Args:
        colour: An index into the palette. Related curves should share it.
        variant: An index that selects the dash pattern and the marker. Both indices wrap around.
    """
    marker, size = _MARKERS[variant % len(_MARKERS)]
    return {
        "color": COLOURS[colour % len(COLOURS)],
        "linestyle": _DASHES[variant % len(_DASHES)],
        "marker": marker,
        "markersize": size,
        "markerfacecolor": "none",
        "linewidth": 1.3,
    }


def legend_on_right(axes: Any, title: str | None = None) -> None:
    """Put a panel's legend to the right of it, where it hides no curve."""
    axes.legend(title=title, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)


def plot_fer(
    axes: Any,
    points: Sequence[dict[str, Any]],
    fer_key: str = "fer",
    snr_key: str = "snr_db",
    **style: Any,
) -> None:
    """Plot a frame error rate (FER) against the SNR on a log scale, with its 95% confidence band.

    Args:
        axes: The Matplotlib panel to draw in.
        points: Points of `pnc simulate --json`, in order of SNR. Those with no error are left out,
            because a log scale cannot show them.
        fer_key: "fer" for the whole exchange, or "uplink_fer" for the relay's decoder alone.
        snr_key: "snr_db" for the paper's SNR, or "total_snr_db" for the total received SNR.
        style: Keyword arguments for Matplotlib's `plot`.
    """
    shown = [point for point in points if point[fer_key] > 0]
    _plot_with_band(axes, shown, snr_key, fer_key, 1, style)
    label = "Uplink frame error rate (FER)" if fer_key == "uplink_fer" else "Frame error rate (FER)"
    axes.set_ylabel(axes.get_ylabel() or label)
    if shown:
        axes.set_yscale("log")
        # The band of a point with a single error reaches far down, so only curves set the range.
        min_fer = min(min(line.get_ydata(), default=1) for line in axes.lines)
        axes.set_ylim(min_fer / 2, 1.3)


def plot_throughput(
    axes: Any, points: Sequence[dict[str, Any]], snr_key: str = "snr_db", **style: Any
) -> None:
    """Plot the throughput in Mbit/s against the SNR, with its 95% confidence band.

    Args:
        axes: The Matplotlib panel to draw in.
        points: Points of `pnc simulate --json`, in order of SNR.
        snr_key: "snr_db" for the paper's SNR, or "total_snr_db" for the total received SNR.
        style: Keyword arguments for Matplotlib's `plot`.
    """
    _plot_with_band(axes, points, snr_key, "throughput_bps", 1e-6, style)
    axes.set_ylabel("Throughput (Mbit/s)")


def _plot_with_band(
    axes: Any,
    points: Sequence[dict[str, Any]],
    snr_key: str,
    value_key: str,
    scale: float,
    style: dict[str, Any],
) -> None:
    """Plot one value of each simulated point against the SNR, and shade its confidence interval.

    Args:
        axes: The Matplotlib panel to draw in.
        points: Points of `pnc simulate --json`, in order of SNR.
        snr_key: The key of the SNR in dB: "snr_db" or "total_snr_db".
        value_key: The key of the value. With the suffix `_ci`, it gives the interval [low, high].
        scale: A factor that converts the value to the unit of the vertical axis.
        style: Keyword arguments for Matplotlib's `plot`.
    """
    snrs_db = [point[snr_key] for point in points]
    (line,) = axes.plot(snrs_db, [scale * point[value_key] for point in points], **style)
    low = [scale * point[f"{value_key}_ci"][0] for point in points]
    high = [scale * point[f"{value_key}_ci"][1] for point in points]
    axes.fill_between(snrs_db, low, high, color=line.get_color(), alpha=0.15, linewidth=0)
    axes.set_xlabel(_SNR_LABELS[snr_key])


def check_plot_path(path: Path) -> None:
    """Raise BadInput unless `path` is a writable .png, .pdf or .svg file."""
    if path.suffix.lower() not in PLOT_SUFFIXES:
        raise BadInput(
            f"cannot draw {path}: its name must end in one of {', '.join(PLOT_SUFFIXES)}"
        )
    check_writable(path)


def save_plot(figure: Figure, path: Path, provenance: str = "") -> None:
    """Save a figure. An existing file is replaced only by a complete one.

    Args:
        figure: The Matplotlib figure.
        path: The file. Its suffix selects any format that Matplotlib knows, and no suffix is PNG.
        provenance: A text on how the figure was made, to store in a PNG, PDF or SVG file.
    """
    file_format = path.suffix[1:].lower() or "png"
    options: dict[str, Any] = {}
    if provenance:  # Some formats, such as JPEG, refuse even an empty `metadata` argument.
        options["metadata"] = {"Subject" if file_format == "pdf" else "Description": provenance}
    with replacing(path) as partial:
        figure.savefig(partial, format=file_format, dpi=_DOTS_PER_INCH, **options)
