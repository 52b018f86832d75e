"""The three codes' lattices beside the uncoded one."""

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
from gr_pnc.apps.figures.setups import RATES, TARGET_FER, paper_setup, volume_to_noise
from gr_pnc.lattice import Coding
from gr_pnc.sim.exchange import Experiment

_CODES = {"Polar": "polar", "LDPC": "ldpc", "Convolutional": "convolutional"}
_PANELS = {385: "385 bits: every level is coded", 537: "537 bits: level 4 is uncoded"}


def _setup(bits: int, code: str) -> Experiment:
    coding = Coding(code=code, rates=RATES[bits], correction="syndrome", demapper="modulo")
    return Experiment(coding=coding)


def _measure(lab: Lab) -> list[Row]:
    snrs = {385: [*snr_grid(6, 7.5), *snr_grid(7.75, 8.75, 0.25)], 537: snr_grid(6, 9)}
    curves = [
        Curve(f"{label} {bits}", _setup(bits, code), snrs[bits])
        for bits in _PANELS
        for label, code in _CODES.items()
    ]
    return lab.sweep([*curves, Curve("Uncoded", paper_setup(1024), snr_grid(10, 14.5))])


def _draw(title: str, rows: list[Row]) -> Any:
    figure, panels = plots.new_plot(title, columns=2, panel=(4.6, 4.2))
    curves = by_curve(rows)
    for axes, (bits, caption) in zip(panels, _PANELS.items(), strict=True):
        for index, label in enumerate([*_CODES, "Uncoded"]):
            points = curves[f"{label} {bits}" if label in _CODES else label]
            plots.plot_fer(
                axes, points, "uplink_fer", label=label, **plots.line_style(index, index)
            )
        axes.set(title=caption, ylim=(1e-4, 1.3))
    panels[0].legend(loc="lower center", bbox_to_anchor=(0.57, 0), fontsize="small")
    return figure


def _gains(rows: list[Row]) -> Findings:
    curves = by_curve(rows)
    needed = {name: snr_at(each, TARGET_FER, "uplink_fer") for name, each in curves.items()}
    findings = {f"{name}: SNR at uplink FER {TARGET_FER:g}, dB": db for name, db in needed.items()}
    uncoded_ratio = volume_to_noise(curves.pop("Uncoded"), "uplink_fer")
    for name, points in curves.items():
        findings[f"{name}: gain in SNR, dB"] = gap(needed["Uncoded"], needed[name])
        findings[f"{name}: gain in volume-to-noise ratio, dB"] = gap(
            uncoded_ratio, volume_to_noise(points, "uplink_fer")
        )
    return findings


FIGURES = (Figure("codes", "ALEM with each code, and with none", _measure, _draw, _gains),)
