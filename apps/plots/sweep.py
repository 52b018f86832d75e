"""A link sweep as curves, as maps, or as a map of the winning scheme."""

import functools
import math
import textwrap
from typing import Any, NamedTuple

import numpy as np

from gr_pnc.apps.plots import COLOURS, line_style, new_plot
from gr_pnc.apps.tables import shown_setting
from gr_pnc.sweep.summary import SCHEME_KEY

Report = dict[str, Any]
_MOST_LABELLED_CELLS = 120
_MOST_TICKS = 12
_DIRECTIONS = {"to_robot": "To the robot", "to_controller": "To the controller"}


class _Quantity(NamedTuple):
    label: str
    path: str
    """Its keys in a point; * stands for a direction."""
    scale: float
    style: str

    def of(self, point: Report, direction: str, suffix: str = "") -> Any:
        keys = (self.path.replace("*", direction) + suffix).split(".")
        value = functools.reduce(lambda tree, key: (tree or {}).get(key, {}), keys, point)
        missing = np.full(2, np.nan) if suffix else np.nan
        return missing if value in (None, {}) else self.scale * np.array(value)


_GOODPUT = _Quantity("Goodput (kbit/s)", "*.goodput_bps", 1e-3, ".0f")
_ON_TIME = _Quantity("On time (%)", "*.on_time", 100, ".1f")
_OTHERS = (
    _Quantity("Uplink FER (%)", "uplink_fer", 100, ".1f"),
    _Quantity("Latency, p99 (ms)", "*.latency_ms.p99", 1, ".0f"),
    _Quantity("Phase error (π rms)", "alignment.phase_rms_pi", 1, ".2f"),
)


class _Axis(NamedTuple):
    label: str
    values: list[Any]


def plot_sweep(report: Report) -> Any:
    """From the JSON of `pnc sweep`, with at most two keys, or two beside the scheme."""
    points, over = report["points"], report["over"]
    places = np.arange(len(points)).reshape([len(axis["values"]) for axis in over])
    axes = []
    for index, axis in enumerate(over):
        along = np.moveaxis(places, index, 0).reshape(len(axis["values"]), -1)[:, 0]
        values = [points[at]["settings"][axis["keys"][0]] for at in along]
        axes.append(_Axis(textwrap.fill(_label(axis["keys"], axis["offsets"]), 50), values))
    seeds = f"{report['seeds']} seed{'s' * (report['seeds'] > 1)}"
    runs = f"{seeds} of {report['duration_s']:g} s"
    if len(axes) == 3:
        schemes = next(axis for axis in axes if axis.label == SCHEME_KEY)
        return _winners(report["winners"], schemes, [a for a in axes if a is not schemes], runs)
    timed = any(point["to_robot"].get("on_time") is not None for point in points)
    quantities = [_ON_TIME if timed else _GOODPUT, *_OTHERS]
    if len(axes) == 2:
        return _maps(points, axes, quantities, runs)
    return _curves(points, axes[0] if axes else _Axis("", [""]), quantities, runs)


def _label(keys: list[str], offsets: list[str]) -> str:
    """The ticks are the first key's values, so the others are given against it."""
    apart = [float(offset or 0) - float(offsets[0] or 0) for offset in offsets]
    return ", ".join(f"{key} ({by:+g})" if by else key for key, by in zip(keys, apart, strict=True))


def _text(value: Any) -> str:
    return textwrap.fill(shown_setting(value), 24, max_lines=4).replace("$", r"\$")


def _name_ticks(side: Any, axis: _Axis) -> None:
    places = range(0, len(axis.values), math.ceil(len(axis.values) / _MOST_TICKS))
    names = [_text(axis.values[at]) for at in places]
    crowded = side.axis_name == "x" and max(map(len, names)) * len(names) > 50
    side.set_ticks(places, names, **({"rotation": 30, "ha": "right"} if crowded else {}))
    side.set_label_text(axis.label)


def _curves(points: list[Report], axis: _Axis, quantities: list[_Quantity], runs: str) -> Any:
    figure, panels = new_plot(f"Means of {runs}, with 95% intervals", 2, 2, (5, 3.4))
    numeric = all(type(value) in (int, float) for value in axis.values)
    x = np.array(axis.values if numeric else range(len(points)))
    order = np.argsort(x)
    for panel, quantity in zip(panels, quantities, strict=True):
        both = "*" in quantity.path
        for index, direction in enumerate(list(_DIRECTIONS)[: 1 + both]):
            means = np.array([quantity.of(points[at], direction) for at in order])
            edges = np.array([quantity.of(points[at], direction, "_ci") for at in order])
            style = line_style(index, index) | ({} if numeric else {"linestyle": "none"})
            style["label"] = _DIRECTIONS[direction]
            bars = np.nan_to_num(abs(edges.T - means))
            if not np.isnan(means).all():
                panel.errorbar(x[order], means, bars, capsize=3, **style)
        panel.set(xlabel=axis.label, ylabel=quantity.label)
        if quantity is not _ON_TIME:
            panel.set_ylim(0, 1.05 * panel.get_ylim()[1])
        if not numeric:
            _name_ticks(panel.xaxis, axis)
            panel.set_xlim(-0.5, len(x) - 0.5)
        elif x.min() > 0 and x.max() >= 100 * x.min():
            panel.set_xscale("log")
        if both and panel.containers:
            panel.legend()
    return figure


def _show_cells(panel: Any, image: Any, axes: list[_Axis], title: str, **keywords: Any) -> Any:
    """`image` has a row for each value of the first axis, which runs to the right."""
    shown = panel.imshow(image.swapaxes(0, 1), origin="lower", aspect="auto", **keywords)
    panel.grid(False, which="both")
    panel.set_title(title, fontsize="medium")
    _name_ticks(panel.xaxis, axes[0])
    _name_ticks(panel.yaxis, axes[1])
    return shown


def _maps(points: list[Report], axes: list[_Axis], quantities: list[_Quantity], runs: str) -> Any:
    figure, panels = new_plot(f"Means of {runs}, to the robot", 2, 2, (5.4, 3.8))
    shape = [len(axis.values) for axis in axes]
    for panel, quantity in zip(panels, quantities, strict=True):
        values = np.reshape([quantity.of(point, "to_robot") for point in points], shape)
        most = np.nan_to_num(values).max() or 1
        shown = _show_cells(panel, values, axes, quantity.label, vmin=0, vmax=most)
        figure.colorbar(shown, ax=panel)
        if values.size <= _MOST_LABELLED_CELLS:
            for place, value in np.ndenumerate(values):
                text = "-" if np.isnan(value) else format(value, quantity.style)
                colour = "white" if value < 0.6 * most else "black"
                panel.text(*place, text, ha="center", va="center", color=colour, fontsize=8)
    return figure


def _winners(cells: list[Report], schemes: _Axis, axes: list[_Axis], runs: str) -> Any:
    from matplotlib.colors import to_rgba
    from matplotlib.patches import Patch

    title = f"The scheme with the most goodput, and its lead over the next; {runs}"
    figure, panels = new_plot(title, 2, 1, (6, 4.6))
    colours = dict(zip(dict.fromkeys(schemes.values), COLOURS, strict=False))
    shape = [len(axis.values) for axis in axes]
    for panel, (direction, name) in zip(panels, _DIRECTIONS.items(), strict=True):
        image = np.ones((*shape, 4))
        for place, cell in zip(np.ndindex(*shape), cells, strict=True):
            won = cell[direction]
            if won["schemes"]:
                lead = won["margin"] if won["margin"] is not None else float(bool(won["runner_up"]))
                image[place] = to_rgba(colours[won["schemes"][0]], 0.25 + min(lead, 0.5))
            if len(cells) <= _MOST_LABELLED_CELLS:
                panel.text(*place, _verdict(won), ha="center", va="center", fontsize=8)
        _show_cells(panel, image, axes, name)
    patches = [Patch(color=colour, alpha=0.6, label=name) for name, colour in colours.items()]
    note = "Darker: a\nlarger lead.\n?: within the\n95% interval"
    panels[-1].legend(handles=patches, title=note, loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def _verdict(won: Report) -> str:
    if not won["schemes"]:
        return "none"
    alone = "alone" if won["runner_up"] else "tie"
    lead = alone if won["margin"] is None else f"{won['margin']:+.0%}"
    return "\n".join([*won["schemes"], lead + "?" * (won["significant"] is False)])
