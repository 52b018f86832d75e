"""The figure that compares SLEM with five variants of STEM.

Both schemes are symmetric PNC. SLEM uses a lattice code, and STEM a polar code with QAM. The gap
between them depends on STEM's constellation, labelling and demapper, which the paper leaves open.
"""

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
from gr_pnc.apps.figures.setups import RATES, TARGET_FER, WIDE_PANEL_INCHES, paper_experiment
from gr_pnc.lattice import Coding
from gr_pnc.sim.exchange import Experiment

_BITS = 537


def _measure(run: FigureRun) -> list[Row]:
    """Simulate the lattice scheme SLEM and five variants of the QAM scheme STEM, against total SNR.

    Besides the default, the variants use QPSK, Gray labels, hard XOR decisions, or the last two.
    """
    # Level 1 is empty, so the robot's lattice has only four points. Removing that level gives the
    # same lattice, but gives STEM constellations of matching size: QPSK and 8QAM.
    three_levels = Coding(rates=RATES[_BITS][1:], robot_order=2, demapper="modulo")
    variants = {
        "SLEM": (paper_experiment(_BITS, "slem"), snr_grid(7, 11)),
        "STEM": (paper_experiment(_BITS, "stem"), snr_grid(8, 12.5)),
        "STEM, QPSK": (Experiment(coding=three_levels, scheme="stem"), snr_grid(6.5, 10)),
        "STEM, Gray": (paper_experiment(_BITS, "stem", stem_handicap="gray"), snr_grid(8.5, 13)),
        "STEM, hard": (paper_experiment(_BITS, "stem", stem_handicap="hard"), snr_grid(10, 15)),
        "STEM, hard, Gray": (
            paper_experiment(_BITS, "stem", stem_handicap="hard_gray"),
            snr_grid(10, 19, 1),
        ),
    }
    curves = [
        Curve(label, experiment, snrs_db, total_snr=True)
        for label, (experiment, snrs_db) in variants.items()
    ]
    return run.simulate(curves)


def _draw(title: str, rows: list[Row]) -> Any:
    """Return a Matplotlib figure of each curve's frame error rate against the total SNR."""
    figure, (axes,) = plots.new_plot(title, panel_inches=WIDE_PANEL_INCHES)
    for index, (label, points) in enumerate(by_curve(rows).items()):
        style = plots.line_style(index, index)
        plots.plot_fer(axes, points, snr_key="total_snr_db", label=label, **style)
    axes.legend(loc="lower right")
    return figure


def _snr_gaps(rows: list[Row]) -> Findings:
    """Return how many dB more total SNR each variant needs than SLEM, at FERs of 0.1 and 0.001."""
    curves = by_curve(rows)
    slem = curves.pop("SLEM")
    return {
        f"{label}: behind SLEM at FER {fer:g}, dB": difference(
            snr_at_fer(points, fer, snr_key="total_snr_db"),
            snr_at_fer(slem, fer, snr_key="total_snr_db"),
        )
        for label, points in curves.items()
        for fer in (0.1, TARGET_FER)
    }


FIGURES = (
    Figure(
        "stem_variants",
        "SLEM and five variants of STEM, at 537 bits per block",
        _measure,
        _draw,
        _snr_gaps,
    ),
)
