"""The figure that improves the paper's design step by step, towards the finite-length limit.

Every design carries 537 bits from the controller in a block of 256 symbols.
"""

from typing import Any

import numpy as np

from gr_pnc.apps import plots
from gr_pnc.apps.figures.base import Curve, Figure, FigureRun, Findings, Row, by_curve, snr_at_fer
from gr_pnc.apps.figures.setups import RATES, TARGET_FER, paper_experiment
from gr_pnc.lattice import Coding
from gr_pnc.sim.exchange import Experiment
from gr_pnc.sim.rate_design.fer_model import Prediction
from gr_pnc.sim.rate_design.limits import limit_snr_db
from gr_pnc.sim.rate_design.rates import design_for_bits

_BITS = 537
_BLOCK_LENGTH = 256
_ROBOT_ORDER = 3
_LEVELS = 4

_LIMIT_ORDERS = {"Limit, four levels": (3, 4), "Limit, level 1 empty": (2, 3)}
"""For each limit's curve, the numbers of levels that the robot and the controller use."""

_LIMIT_FERS = (0.2, 0.1, 0.03, 0.01, 3e-3, 1e-3, 3e-4)

# Each simulated curve spans these frame error rates, so that it ends just below the target.
_MAX_FER = 0.2
_MIN_FER = TARGET_FER * 0.6

_MAX_FRAMES = 2_000_000
"""Exchanges per point without `--quick`. More resolve a lower error rate, but take longer."""


def _codings() -> dict[str, Coding]:
    """Return the lattice codes to compare, by label, starting with the paper's design."""

    def designed(**decoder_settings: Any) -> Coding:
        """Return the 537-bit lattice code whose rates are best for a decoder's settings."""
        return design_for_bits(Coding(**decoder_settings), _BITS, _ROBOT_ORDER, _LEVELS, TARGET_FER)

    return {
        "The paper's design": paper_experiment(_BITS).coding,
        "Joint demapper": Coding(rates=RATES[_BITS]),
        "Designed rates": designed(),
        "List of 8": designed(list_size=8),
        "List of 8, shaping": designed(list_size=8, correction="shaping"),
        "List of 32": designed(list_size=32),
    }


def _total_snrs_db(coding: Coding, quick: bool) -> list[float]:
    """Return 7 total SNRs in dB (4 if `quick`) over which the predicted uplink FER falls to 6e-4.

    They are evenly spaced, and the first has a predicted frame error rate (FER) of 0.2.
    """
    model = Prediction(coding)
    first_db = model.total_snr_db(_MAX_FER)
    last_db = model.total_snr_db(_MIN_FER)
    return [round(snr, 2) for snr in np.linspace(first_db, last_db, 4 if quick else 7).tolist()]


def _measure(run: FigureRun) -> list[Row]:
    """Simulate each design's error rate against the total SNR, and add the two limits' curves."""
    curves = [
        Curve(label, Experiment(coding=coding), _total_snrs_db(coding, run.quick), total_snr=True)
        for label, coding in _codings().items()
    ]
    limits = [
        {
            "curve": label,
            "total_snr_db": limit_snr_db(_BITS, _BLOCK_LENGTH, *orders, fer),
            "uplink_fer": fer,
        }
        for label, orders in _LIMIT_ORDERS.items()
        for fer in _LIMIT_FERS
    ]
    return [*run.simulate(curves, frames=None if run.quick else _MAX_FRAMES), *limits]


def _draw(title: str, rows: list[Row]) -> Any:
    """Return a Matplotlib figure of the uplink FER against the total SNR, with limits in grey."""
    figure, (axes,) = plots.new_plot(title, panel_inches=(8.2, 4.6))
    curves = by_curve(rows)
    limits = {label: curves.pop(label) for label in _LIMIT_ORDERS}
    for index, (label, points) in enumerate(curves.items()):
        style = plots.line_style(index, index)
        plots.plot_fer(axes, points, "uplink_fer", "total_snr_db", label=label, **style)
    for (label, points), dash in zip(limits.items(), ("--", "-"), strict=True):
        snrs_db = [point["total_snr_db"] for point in points]
        fers = [point["uplink_fer"] for point in points]
        axes.semilogy(snrs_db, fers, dash, color="0.3", linewidth=1, label=label)
    axes.set_ylim(2e-4, 0.5)
    plots.legend_on_right(axes)
    return figure


def _required_snrs(rows: list[Row]) -> Findings:
    """Return the total SNR in dB at which each curve reaches the target uplink error rate."""
    return {
        f"{label}: total SNR at uplink FER {TARGET_FER:g}, dB": snr_at_fer(
            points, TARGET_FER, "uplink_fer", "total_snr_db"
        )
        for label, points in by_curve(rows).items()
    }


FIGURES = (
    Figure(
        "beyond",
        "Improvements on the paper's design, at 537 bits per block",
        _measure,
        _draw,
        _required_snrs,
    ),
)
