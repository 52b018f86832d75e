"""The paper's figure on imperfect precoding: throughput with a gain or phase offset."""

from typing import Any

from gr_pnc.apps import plots
from gr_pnc.apps.figures.base import (
    Curve,
    Figure,
    FigureRun,
    Findings,
    Row,
    by_curve,
    difference,
    snr_at_fer,
    snr_grid,
)
from gr_pnc.apps.figures.setups import WIDE_PANEL_INCHES, paper_experiment

_ALIGNED = "Aligned"
_GAIN_KNOWN = ", mean gain known"
"""The end of the label of a curve whose demapper scales by the mean of the two end nodes' gains.
In the other curves, as in the paper, it scales by the robot's gain alone."""

_SETTINGS: dict[str, dict[str, Any]] = {
    _ALIGNED: {},
    "Gain 1.05": {"gain_offset": 1.05},
    "Gain 1.1": {"gain_offset": 1.1},
    "Gain 1.15": {"gain_offset": 1.15},
    "Phase 0.025π": {"phase_offset": 0.025},
    "Phase 0.05π": {"phase_offset": 0.05},
    "Gain 1.15" + _GAIN_KNOWN: {"gain_offset": 1.15, "modulo_knows_offsets": True},
    "Phase 0.05π" + _GAIN_KNOWN: {"phase_offset": 0.05, "modulo_knows_offsets": True},
}
"""The fields of each curve's experiment, by its label."""

_OPERATING_POINTS = {
    "50% throughput": (0.5, "fer"),
    "90% throughput": (0.1, "fer"),
    "uplink FER 0.5": (0.5, "uplink_fer"),
}
"""Where the SNR penalty is measured: an error rate, and its key in a row."""


def _measure(run: FigureRun) -> list[Row]:
    """Simulate 614 bits per block at each gain or phase offset, with no early stop on errors."""
    snrs_db = snr_grid(5.5, 9, 0.5 if run.quick else 0.25)
    frames = 1_000 if run.quick else 10_000
    curves = [
        Curve(label, paper_experiment(614, **settings), snrs_db)
        for label, settings in _SETTINGS.items()
    ]
    return run.simulate(curves, frames, errors=frames)


def _draw(title: str, rows: list[Row]) -> Any:
    """Return a Matplotlib figure of throughput against SNR, with one colour for each offset."""
    figure, (axes,) = plots.new_plot(title, panel_inches=WIDE_PANEL_INCHES)
    for label, points in by_curve(rows).items():
        colour = list(_SETTINGS).index(label.removesuffix(_GAIN_KNOWN))
        style = plots.line_style(colour, label.endswith(_GAIN_KNOWN))
        plots.plot_throughput(axes, points, label=label, **style)
    axes.legend(title="Offset between the end nodes")
    return figure


def _penalties(rows: list[Row]) -> Findings:
    """Return what each offset costs: extra SNR in dB, and throughput at 8 dB in per cent."""
    curves = by_curve(rows)
    aligned = curves.pop(_ALIGNED)
    findings: Findings = {}
    for label, points in curves.items():
        for what, (fer, fer_key) in _OPERATING_POINTS.items():
            findings[f"{label}: penalty at {what}, dB"] = difference(
                snr_at_fer(points, fer, fer_key), snr_at_fer(aligned, fer, fer_key)
            )
        ratio = _throughput_at_8_db(points) / _throughput_at_8_db(aligned)
        findings[f"{label}: throughput lost at 8 dB, %"] = 100 * (1 - ratio)
    return findings


def _throughput_at_8_db(points: list[Row]) -> float:
    """Return the throughput in bit/s of a curve's point at an SNR of 8 dB."""
    return float(next(point["throughput_bps"] for point in points if point["snr_db"] == 8))


FIGURES = (
    Figure(
        "offsets",
        "ALEM with imperfect precoding, at 614 bits per block",
        _measure,
        _draw,
        _penalties,
    ),
)
