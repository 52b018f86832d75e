"""The figure that compares polar, LDPC and convolutional lattices with an uncoded lattice."""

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
from gr_pnc.apps.figures.setups import (
    RATES,
    TARGET_FER,
    paper_experiment,
    required_volume_to_noise_db,
)
from gr_pnc.lattice import Coding
from gr_pnc.sim.exchange import Experiment

_CODES = {"Polar": "polar", "LDPC": "ldpc", "Convolutional": "convolutional"}
"""The value of `coding.code` for each label."""

_PANEL_TITLES = {385: "385 bits: every level is coded", 537: "537 bits: level 4 is uncoded"}
"""The title of each panel, by the controller's bits per block."""


def _experiment(bits: int, code: str) -> Experiment:
    """Return an experiment with the paper's rates for `bits` per block, and the family `code`."""
    coding = Coding(code=code, rates=RATES[bits], correction="syndrome", demapper="modulo")
    return Experiment(coding=coding)


def _measure(run: FigureRun) -> list[Row]:
    """Simulate each code family at 385 and at 537 bits per block, and the uncoded lattice."""
    snrs_db = {385: [*snr_grid(6, 7.5), *snr_grid(7.75, 8.75, 0.25)], 537: snr_grid(6, 9)}
    curves = [
        Curve(f"{label} {bits}", _experiment(bits, code), snrs_db[bits])
        for bits in _PANEL_TITLES
        for label, code in _CODES.items()
    ]
    return run.simulate([*curves, Curve("Uncoded", paper_experiment(1024), snr_grid(10, 14.5))])


def _draw(title: str, rows: list[Row]) -> Any:
    """Return a Matplotlib figure of each code's uplink FER against SNR, with a panel per size."""
    figure, panels = plots.new_plot(title, columns=2, panel_inches=(4.6, 4.2))
    curves = by_curve(rows)
    for axes, (bits, panel_title) in zip(panels, _PANEL_TITLES.items(), strict=True):
        for index, label in enumerate([*_CODES, "Uncoded"]):
            points = curves[f"{label} {bits}" if label in _CODES else label]
            style = plots.line_style(index, index)
            plots.plot_fer(axes, points, "uplink_fer", label=label, **style)
        axes.set(title=panel_title, ylim=(1e-4, 1.3))
    panels[0].legend(loc="lower center", bbox_to_anchor=(0.57, 0), fontsize="small")
    return figure


def _coding_gains(rows: list[Row]) -> Findings:
    """Return each curve's SNR at the target uplink error rate, and its gain over no coding, in dB.

    The gain is given both in the paper's SNR and in volume-to-noise ratio.
    """
    curves = by_curve(rows)
    snrs_db = {
        label: snr_at_fer(points, TARGET_FER, "uplink_fer") for label, points in curves.items()
    }
    findings = {
        f"{label}: SNR at uplink FER {TARGET_FER:g}, dB": db for label, db in snrs_db.items()
    }
    uncoded_ratio_db = required_volume_to_noise_db(curves.pop("Uncoded"), "uplink_fer")
    for label, points in curves.items():
        findings[f"{label}: gain in SNR, dB"] = difference(snrs_db["Uncoded"], snrs_db[label])
        findings[f"{label}: gain in volume-to-noise ratio, dB"] = difference(
            uncoded_ratio_db, required_volume_to_noise_db(points, "uplink_fer")
        )
    return findings


FIGURES = (
    Figure("codes", "ALEM with each channel code, and uncoded", _measure, _draw, _coding_gains),
)
