"""How far SLEM is ahead of STEM depends on how STEM is built, which the paper leaves open."""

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
from gr_pnc.apps.figures.setups import RATES, TARGET_FER, paper_setup
from gr_pnc.lattice import Coding
from gr_pnc.sim.exchange import Experiment

_BITS = 537


def _measure(lab: Lab) -> list[Row]:
    # Level 1 is empty, so the robot's lattice has only four points. Without that level it is the
    # same lattice, and STEM gets constellations of its size: QPSK and 8QAM.
    smaller = Coding(rates=RATES[_BITS][1:], robot_order=2, demapper="modulo")
    variants = {
        "SLEM": (paper_setup(_BITS, "slem"), snr_grid(7, 11)),
        "STEM": (paper_setup(_BITS, "stem"), snr_grid(8, 12.5)),
        "STEM, QPSK": (Experiment(coding=smaller, scheme="stem"), snr_grid(6.5, 10)),
        "STEM, Gray": (paper_setup(_BITS, "stem", stem_handicap="gray"), snr_grid(8.5, 13)),
        "STEM, hard": (paper_setup(_BITS, "stem", stem_handicap="hard"), snr_grid(10, 15)),
        "STEM, hard, Gray": (
            paper_setup(_BITS, "stem", stem_handicap="hard_gray"),
            snr_grid(10, 19, 1),
        ),
    }
    return lab.sweep([Curve(label, *variant, total=True) for label, variant in variants.items()])


def _draw(title: str, rows: list[Row]) -> Any:
    figure, (axes,) = plots.new_plot(title, panel=(7.6, 4.6))
    for index, (label, points) in enumerate(by_curve(rows).items()):
        style = plots.line_style(index, index)
        plots.plot_fer(axes, points, x="total_snr_db", label=label, **style)
    axes.legend(loc="lower right")
    return figure


def _lags(rows: list[Row]) -> Findings:
    curves = by_curve(rows)
    slem = curves.pop("SLEM")
    return {
        f"{label}: behind SLEM at FER {fer:g}, dB": gap(
            snr_at(points, fer, x="total_snr_db"), snr_at(slem, fer, x="total_snr_db")
        )
        for label, points in curves.items()
        for fer in (0.1, TARGET_FER)
    }


FIGURES = (Figure("stem_variants", "Five ways to build STEM, at 537 bits", _measure, _draw, _lags),)
