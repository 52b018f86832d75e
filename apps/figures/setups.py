"""The paper's set-ups, and the plots that several of its figures share."""

import math
from collections.abc import Sequence
from typing import Any

from gr_pnc.apps import plots
from gr_pnc.apps.figures.base import Curve, Row, by_curve, snr_at
from gr_pnc.config.schema import Scheme
from gr_pnc.lattice import Coding
from gr_pnc.sim.exchange import Experiment

RATES = {
    385: (0.003, 0.40, 0.55, 0.56),
    472: (0.003, 0.40, 0.55, 0.90),
    537: (0.003, 0.45, 0.65, 1),
    588: (0.003, 0.45, 0.85, 1),
    614: (0.003, 0.45, 0.95, 1),
    639: (0.003, 0.55, 0.95, 1),
    768: (0, 1, 1, 1),
    1024: (1, 1, 1, 1),
}
"""By the controller's bits. The last two are uncoded."""
TARGET_FER = 1e-3


def paper_setup(bits: int, scheme: Scheme = "alem", **others: Any) -> Experiment:
    """With the paper's own correction and demapper."""
    coding = Coding(rates=RATES[bits], correction="polar", demapper="modulo")
    return Experiment(coding=coding, scheme=scheme, **others)


def scheme_curves(
    sizes: Sequence[int], schemes: Sequence[Scheme], snrs: Sequence[float]
) -> list[Curve]:
    return [
        Curve(f"{scheme.upper()} {bits}", paper_setup(bits, scheme), snrs)
        for scheme in schemes
        for bits in sizes
    ]


def volume_to_noise(points: list[Row], y: str = "fer") -> float | None:
    """At the target FER, in dB: the volume of a lattice cell, per symbol, over the noise.

    Unlike the paper's SNR, it does not favour the lattice with fewer bits in a symbol.
    """
    coding = Coding(**points[0]["experiment"]["coding"])
    volume = 2 ** (len(coding.rates) - sum(coding.level_bits) / coding.block_length)
    ratios = [{**row, "ratio": 10 * math.log10(volume / (2 * row["noise_var"]))} for row in points]
    return snr_at(ratios, TARGET_FER, y, "ratio")


def draw_fers(title: str, rows: list[Row]) -> Any:
    return _draw(title, rows, plots.plot_fer)


def draw_throughputs(title: str, rows: list[Row]) -> Any:
    return _draw(title, rows, plots.plot_throughput)


def _draw(title: str, rows: list[Row], plot: Any) -> Any:
    """A label's last word picks its colour, and the words before it the dash."""
    figure, (axes,) = plots.new_plot(title, panel=(7.6, 4.6))
    colours: dict[str, int] = {}
    dashes: dict[str, int] = {}
    for label, points in by_curve(rows).items():
        kind, _, size = label.rpartition(" ")
        style = plots.line_style(
            colours.setdefault(size, len(colours)), dashes.setdefault(kind, len(dashes))
        )
        plot(axes, points, label=label, **style)
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return figure
