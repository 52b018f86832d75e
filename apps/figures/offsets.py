"""The paper's figure on imperfect precoding."""

from typing import Any

from gr_pnc.apps import plots
from gr_pnc.apps.figures.base import (
    Curve,
    Figure,
    Findings,
    Lab,
    Row,
    by_curve,
    gap,
    snr_at,
    snr_grid,
)
from gr_pnc.apps.figures.setups import paper_setup

_ALIGNED = "Aligned"
_OFFSETS: dict[str, dict[str, Any]] = {
    _ALIGNED: {},
    "Gain 1.05": {"gain_offset": 1.05},
    "Gain 1.1": {"gain_offset": 1.1},
    "Gain 1.15": {"gain_offset": 1.15},
    "Phase 0.025π": {"phase_offset": 0.025},
    "Phase 0.05π": {"phase_offset": 0.05},
}
_KNOWN = ", mean gain known"
_OFFSETS |= {
    label + _KNOWN: _OFFSETS[label] | {"modulo_knows_offsets": True}
    for label in ("Gain 1.15", "Phase 0.05π")
}
_READINGS = {
    "50% throughput": (0.5, "fer"),
    "90% throughput": (0.1, "fer"),
    "uplink FER 0.5": (0.5, "uplink_fer"),
}


def _measure(lab: Lab) -> list[Row]:
    snrs, frames = snr_grid(5.5, 9, 0.5 if lab.quick else 0.25), 1_000 if lab.quick else 10_000
    curves = [Curve(label, paper_setup(614, **keys), snrs) for label, keys in _OFFSETS.items()]
    return lab.sweep(curves, frames, errors=frames)


def _draw(title: str, rows: list[Row]) -> Any:
    figure, (axes,) = plots.new_plot(title, panel=(7.6, 4.6))
    for label, points in by_curve(rows).items():
        colour = list(_OFFSETS).index(label.removesuffix(_KNOWN))
        style = plots.line_style(colour, label.endswith(_KNOWN))
        plots.plot_throughput(axes, points, label=label, **style)
    axes.legend()
    return figure


def _penalties(rows: list[Row]) -> Findings:
    curves = by_curve(rows)
    aligned = curves.pop(_ALIGNED)
    findings: Findings = {}
    for label, points in curves.items():
        for what, (fer, y) in _READINGS.items():
            findings[f"{label}: penalty at {what}, dB"] = gap(
                snr_at(points, fer, y), snr_at(aligned, fer, y)
            )
        own, best = (
            next(row["throughput_bps"] for row in each if row["snr_db"] == 8)
            for each in (points, aligned)
        )
        findings[f"{label}: throughput lost at 8 dB, %"] = 100 * (1 - own / best)
    return findings


FIGURES = (Figure("offsets", "ALEM 614 with imperfect precoding", _measure, _draw, _penalties),)
