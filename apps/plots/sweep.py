"""The plot of `pnc sweep`, whose kind depends on the number of swept axes.

Up to one axis gives curves, and two axes give heat maps. Two axes and `link.scheme` give a map of
the scheme with the highest goodput.
"""

import math
import textwrap
from typing import Any, NamedTuple

import numpy as np

from gr_pnc.apps.plots import COLOURS, line_style, new_plot
from gr_pnc.apps.tables import format_setting
from gr_pnc.sweep.summary import SCHEME_KEY

Report = dict[str, Any]

_MAX_LABELLED_POINTS = 120
"""A map with more points than this has no text in its tiles, because the texts would overlap."""

_MAX_TICKS = 12
"""Labelled values on an axis. More would overlap."""

_MAX_UPRIGHT_CHARACTERS = 50
"""The labels of a horizontal axis are slanted if they need more characters than this."""

_LOG_AXIS_RATIO = 100
"""An axis is logarithmic if its largest value is at least so many times its smallest."""

_DARK_BELOW = 0.6
"""Below this fraction of a heat map's range the colour is dark, and so needs white text."""

# In the map of the best scheme, a tile's opacity is the minimum plus the scheme's relative margin.
_MIN_OPACITY = 0.25
_MAX_SHADED_MARGIN = 0.5

_DIRECTIONS = {"to_robot": "To the robot", "to_controller": "To the controller"}


class _Quantity(NamedTuple):
    """One result of a sweep that a panel shows.

    Attributes:
        label: Its name and unit.
        path: Its nested keys in a point of the report, joined by dots. A * stands for the
            direction, "to_robot" or "to_controller".
        scale: The factor from the report's unit to the label's.
        number_format: Its format as text, such as ".1f".
    """

    label: str
    path: str
    scale: float
    number_format: str

    def mean(self, point: Report, direction: str) -> Any:
        """Return the mean over a point's seeds, in the label's unit, or NaN if it is missing."""
        value = _nested_value(point, self.path.replace("*", direction))
        return np.nan if value is None else self.scale * np.array(value)

    def interval(self, point: Report, direction: str) -> Any:
        """Return the mean's 95% confidence interval [low, high] in the label's unit, or NaNs."""
        edges = _nested_value(point, self.path.replace("*", direction) + "_ci")
        return np.full(2, np.nan) if edges is None else self.scale * np.array(edges)


_GOODPUT = _Quantity("Goodput (kbit/s)", "*.goodput_bps", 1e-3, ".0f")
_ON_TIME = _Quantity("Messages on time (%)", "*.on_time", 100, ".1f")
_OTHER_QUANTITIES = (
    _Quantity("Uplink FER (%)", "uplink_fer", 100, ".1f"),
    _Quantity("Latency, 99th percentile (ms)", "*.latency_ms.p99", 1, ".0f"),
    _Quantity("RMS phase error (π rad)", "alignment.phase_rms_pi", 1, ".2f"),
)


class _SweptAxis(NamedTuple):
    """One `--over` of a sweep.

    Attributes:
        label: The config keys that it sets.
        values: The values that the first of those keys takes, in the order of the sweep.
    """

    label: str
    values: list[Any]


def _nested_value(tree: Any, path: str) -> Any:
    """Return the value in nested dicts at a path such as "alignment.phase_rms_pi", or None."""
    for key in path.split("."):
        tree = (tree or {}).get(key)
    return tree


def plot_sweep(report: Report) -> Any:
    """Return a Matplotlib figure of a `pnc sweep --json` report.

    The sweep must have at most two axes, or two axes and `link.scheme`.
    """
    points = report["points"]
    axes = _swept_axes(report)
    seeds = f"{report['seeds']} seed{'s' * (report['seeds'] > 1)}"
    runs = f"{seeds}, {report['duration_s']:g} s per run"
    if len(axes) == 3:
        schemes = next(axis for axis in axes if axis.label == SCHEME_KEY)
        others = [axis for axis in axes if axis is not schemes]
        return _plot_best_schemes(report["winners"], schemes, others, runs)
    has_deadline = any(point["to_robot"].get("on_time") is not None for point in points)
    quantities = [_ON_TIME if has_deadline else _GOODPUT, *_OTHER_QUANTITIES]
    if len(axes) == 2:
        return _plot_heat_maps(points, axes, quantities, runs)
    return _plot_curves(points, axes[0] if axes else _SweptAxis("", [""]), quantities, runs)


def _swept_axes(report: Report) -> list[_SweptAxis]:
    """Return the label and the values of each `--over` in a sweep's report."""
    points = report["points"]
    # The report lists every combination of the values, with the last axis changing fastest.
    indices = np.arange(len(points)).reshape([len(axis["values"]) for axis in report["over"]])
    axes = []
    for dimension, axis in enumerate(report["over"]):
        along_axis = np.moveaxis(indices, dimension, 0).reshape(len(axis["values"]), -1)[:, 0]
        values = [points[index]["settings"][axis["keys"][0]] for index in along_axis]
        label = textwrap.fill(_axis_label(axis["keys"], axis["offsets"]), 50)
        axes.append(_SweptAxis(label, values))
    return axes


def _axis_label(keys: list[str], offsets: list[str]) -> str:
    """Return the label of an axis that sets several config keys together, such as "a, b (+6)".

    The ticks show the first key's values, so each other key is given with its offset from that.

    Args:
        keys: The config keys.
        offsets: What each key adds to the swept value, such as "+6", or "" for nothing.
    """
    relative = [float(offset or 0) - float(offsets[0] or 0) for offset in offsets]
    return ", ".join(
        f"{key} ({offset:+g})" if offset else key
        for key, offset in zip(keys, relative, strict=True)
    )


def _tick_label(value: Any) -> str:
    """Return a config value as plain text for Matplotlib, wrapped to at most four short lines."""
    return textwrap.fill(format_setting(value), 24, max_lines=4).replace("$", r"\$")


def _label_ticks(plot_axis: Any, swept: _SweptAxis) -> None:
    """Label the positions 0, 1, 2, … of a panel's `xaxis` or `yaxis` with the swept values."""
    positions = range(0, len(swept.values), math.ceil(len(swept.values) / _MAX_TICKS))
    labels = [_tick_label(swept.values[position]) for position in positions]
    characters = max(map(len, labels)) * len(labels)
    crowded = plot_axis.axis_name == "x" and characters > _MAX_UPRIGHT_CHARACTERS
    plot_axis.set_ticks(positions, labels, **({"rotation": 30, "ha": "right"} if crowded else {}))
    plot_axis.set_label_text(swept.label)


def _plot_curves(
    points: list[Report], axis: _SweptAxis, quantities: list[_Quantity], runs: str
) -> Any:
    """Return a Matplotlib figure of four results against one swept axis, with error bars.

    Args:
        points: The sweep's points, in the order of the axis's values.
        axis: The swept axis. Values that are not numbers are spaced evenly, and not joined.
        quantities: The result that each of the four panels shows.
        runs: A text on the number and length of the runs, for the title.
    """
    figure, panels = new_plot(f"Means with 95% confidence intervals ({runs})", 2, 2, (5, 3.4))
    numeric = all(type(value) in (int, float) for value in axis.values)
    x = np.array(axis.values if numeric else range(len(points)))
    order = np.argsort(x)
    sorted_points = [points[index] for index in order]
    for panel, quantity in zip(panels, quantities, strict=True):
        has_directions = "*" in quantity.path
        for index, direction in enumerate(_DIRECTIONS if has_directions else ["to_robot"]):
            means = np.array([quantity.mean(point, direction) for point in sorted_points])
            edges = np.array([quantity.interval(point, direction) for point in sorted_points])
            style = line_style(index, index) | ({} if numeric else {"linestyle": "none"})
            style["label"] = _DIRECTIONS[direction]
            error_bars = np.nan_to_num(abs(edges.T - means))
            if not np.isnan(means).all():
                panel.errorbar(x[order], means, error_bars, capsize=3, **style)
        panel.set(xlabel=axis.label, ylabel=quantity.label)
        if quantity is not _ON_TIME:
            panel.set_ylim(0, 1.05 * panel.get_ylim()[1])
        if not numeric:
            _label_ticks(panel.xaxis, axis)
            panel.set_xlim(-0.5, len(x) - 0.5)
        elif x.min() > 0 and x.max() >= _LOG_AXIS_RATIO * x.min():
            panel.set_xscale("log")
        if has_directions and panel.containers:
            panel.legend()
    return figure


def _draw_map(panel: Any, image: Any, axes: list[_SweptAxis], title: str, **options: Any) -> Any:
    """Draw a coloured tile for each point of two swept axes, and return Matplotlib's image.

    Args:
        panel: The Matplotlib panel to draw in.
        image: The tiles' values, of shape (first axis, second axis), or their RGBA colours, of
            shape (first axis, second axis, 4).
        axes: The two swept axes. The first is horizontal.
        title: The panel's title.
        options: Keyword arguments for Matplotlib's `imshow`.
    """
    drawn = panel.imshow(image.swapaxes(0, 1), origin="lower", aspect="auto", **options)
    panel.grid(False, which="both")
    panel.set_title(title, fontsize="medium")
    _label_ticks(panel.xaxis, axes[0])
    _label_ticks(panel.yaxis, axes[1])
    return drawn


def _plot_heat_maps(
    points: list[Report], axes: list[_SweptAxis], quantities: list[_Quantity], runs: str
) -> Any:
    """Return a Matplotlib figure with heat maps of four results over two swept axes.

    Args:
        points: The sweep's points, with the second axis changing fastest.
        axes: The two swept axes.
        quantities: The result that each of the four panels shows, for data to the robot.
        runs: A text on the number and length of the runs, for the title.
    """
    figure, panels = new_plot(f"Means for data to the robot ({runs})", 2, 2, (5.4, 3.8))
    shape = [len(axis.values) for axis in axes]
    for panel, quantity in zip(panels, quantities, strict=True):
        values = np.reshape([quantity.mean(point, "to_robot") for point in points], shape)
        maximum = np.nan_to_num(values).max() or 1
        image = _draw_map(panel, values, axes, quantity.label, vmin=0, vmax=maximum)
        figure.colorbar(image, ax=panel)
        if values.size <= _MAX_LABELLED_POINTS:
            for position, value in np.ndenumerate(values):
                text = "-" if np.isnan(value) else format(value, quantity.number_format)
                colour = "white" if value < _DARK_BELOW * maximum else "black"
                panel.text(*position, text, ha="center", va="center", color=colour, fontsize=8)
    return figure


def _plot_best_schemes(
    winners: list[Report], schemes: _SweptAxis, axes: list[_SweptAxis], runs: str
) -> Any:
    """Return a Matplotlib figure that maps the scheme with the highest goodput, in each direction.

    Args:
        winners: The report's `winners`: one for each point of `axes`, the second changing fastest.
        schemes: The swept relaying schemes. Each gets a colour.
        axes: The two other swept axes.
        runs: A text on the number and length of the runs, for the title.
    """
    from matplotlib.colors import to_rgba
    from matplotlib.patches import Patch

    title = f"The scheme with the highest goodput, and its margin over the next best ({runs})"
    figure, panels = new_plot(title, 2, 1, (6, 4.6))
    colours = dict(zip(dict.fromkeys(schemes.values), COLOURS, strict=False))
    shape = [len(axis.values) for axis in axes]
    for panel, (direction, panel_title) in zip(panels, _DIRECTIONS.items(), strict=True):
        image = np.ones((*shape, 4))
        for position, point in zip(np.ndindex(*shape), winners, strict=True):
            winner = point[direction]
            if winner["schemes"]:
                image[position] = to_rgba(colours[winner["schemes"][0]], _tile_opacity(winner))
            if len(winners) <= _MAX_LABELLED_POINTS:
                panel.text(*position, _tile_text(winner), ha="center", va="center", fontsize=8)
        _draw_map(panel, image, axes, panel_title)
    patches = [Patch(color=colour, alpha=0.6, label=name) for name, colour in colours.items()]
    note = "Darker: larger\nmargin\n?: not significant\nat 95% confidence"
    panels[-1].legend(handles=patches, title=note, loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def _tile_opacity(winner: Report) -> float:
    """Return an opacity from 0.25 to 0.75 that grows with the best scheme's margin in goodput.

    Args:
        winner: One direction of an element of a sweep's `winners`. Its relative `margin` is None
            if all schemes tie, or if the `runner_up` delivered nothing.
    """
    margin = winner["margin"]
    if margin is None:
        margin = _MAX_SHADED_MARGIN if winner["runner_up"] else 0.0
    return float(_MIN_OPACITY + min(margin, _MAX_SHADED_MARGIN))


def _tile_text(winner: Report) -> str:
    """Return the names of the best schemes and their margin in goodput, each on its own line.

    Args:
        winner: One direction of an element of a sweep's `winners`. A margin that is not
            statistically significant gets a question mark.
    """
    if not winner["schemes"]:
        return "all 0"
    if winner["margin"] is not None:
        margin = f"{winner['margin']:+.0%}"
    else:
        margin = "others 0" if winner["runner_up"] else "tie"
    if winner["significant"] is False:
        margin += "?"
    return "\n".join([*winner["schemes"], margin])
