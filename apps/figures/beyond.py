"""From the paper's design at 537 bits toward the limit, one improvement at a time."""

from typing import Any

import numpy as np

from gr_pnc.apps import plots
from gr_pnc.apps.figures.base import Curve, Figure, Findings, Lab, Row, by_curve, snr_at
from gr_pnc.apps.figures.setups import RATES, TARGET_FER, paper_setup
from gr_pnc.lattice import Coding
from gr_pnc.sim.exchange import Experiment
from gr_pnc.sim.rate_design.fer_model import Prediction
from gr_pnc.sim.rate_design.limits import limit_snr_db
from gr_pnc.sim.rate_design.rates import design_for_bits

_BITS, _LENGTH = 537, 256
_LIMITS = {"Limit, four levels": (3, 4), "Limit, level 1 empty": (2, 3)}


def _codings() -> dict[str, Coding]:
    def designed(**decoder: Any) -> Coding:
        return design_for_bits(Coding(**decoder), _BITS, 3, 4, TARGET_FER)

    return {
        "The paper's design": paper_setup(_BITS).coding,
        "Joint demapper": Coding(rates=RATES[_BITS]),
        "Designed rates": designed(),
        "List of 8": designed(list_size=8),
        "List of 8, shaping": designed(list_size=8, correction="shaping"),
        "List of 32": designed(list_size=32),
    }


def _snrs(coding: Coding, quick: bool) -> list[float]:
    """From where a block in five fails, to just past the target."""
    model = Prediction(coding)
    first, last = model.total_snr_db(0.2), model.total_snr_db(TARGET_FER * 0.6)
    return [round(snr, 2) for snr in np.linspace(first, last, 4 if quick else 7).tolist()]


def _measure(lab: Lab) -> list[Row]:
    curves = [
        Curve(label, Experiment(coding=coding), _snrs(coding, lab.quick), total=True)
        for label, coding in _codings().items()
    ]
    limits = [
        {
            "curve": label,
            "total_snr_db": limit_snr_db(_BITS, _LENGTH, *orders, fer),
            "uplink_fer": fer,
        }
        for label, orders in _LIMITS.items()
        for fer in (0.2, 0.1, 0.03, 0.01, 3e-3, 1e-3, 3e-4)
    ]
    return [*lab.sweep(curves, frames=None if lab.quick else 2_000_000), *limits]


def _draw(title: str, rows: list[Row]) -> Any:
    figure, (axes,) = plots.new_plot(title, panel=(8.2, 4.6))
    curves = by_curve(rows)
    limits = [curves.pop(label) for label in _LIMITS]
    for index, (label, points) in enumerate(curves.items()):
        style = plots.line_style(index, index)
        plots.plot_fer(axes, points, "uplink_fer", "total_snr_db", label=label, **style)
    for label, points, dash in zip(_LIMITS, limits, ("--", "-"), strict=True):
        snrs, fers = ([row[key] for row in points] for key in ("total_snr_db", "uplink_fer"))
        axes.semilogy(snrs, fers, dash, color="0.3", linewidth=1, label=label)
    axes.set_ylim(2e-4, 0.5)
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return figure


def _needs(rows: list[Row]) -> Findings:
    return {
        f"{label}: total SNR at uplink FER {TARGET_FER:g}, dB": snr_at(
            points, TARGET_FER, "uplink_fer", "total_snr_db"
        )
        for label, points in by_curve(rows).items()
    }


FIGURES = (Figure("beyond", "Beyond the paper, at 537 bits", _measure, _draw, _needs),)
