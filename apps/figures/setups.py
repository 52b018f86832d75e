"""The paper's code parameters, and the measures and plots that several of its figures share."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from gr_pnc.apps import plots
from gr_pnc.apps.figures.base import Curve, Row, by_curve, snr_at_fer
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
"""The code rates of the four lattice levels, by the controller's bits per block of 256 symbols.
The last two lattices are uncoded."""

TARGET_FER = 1e-3
"""The frame error rate at which the figures compare SNRs."""

WIDE_PANEL_INCHES = (7.6, 4.6)
"""The size of a plot that has room for a long legend."""


def paper_experiment(bits: int, scheme: Scheme = "alem", **settings: Any) -> Experiment:
    """Return an experiment with the paper's rates, polar-coded correction and modulo demapper.

    Args:
        bits: The controller's bits per block, which must be a key of RATES.
        scheme: The relaying scheme.
        settings: Further fields of the experiment, such as `gain_offset`.
    """
    coding = Coding(rates=RATES[bits], correction="polar", demapper="modulo")
    return Experiment(coding=coding, scheme=scheme, **settings)


def scheme_curves(
    sizes: Sequence[int], schemes: Sequence[Scheme], snrs_db: Sequence[float]
) -> list[Curve]:
    """Return a curve such as "ALEM 537" for each scheme and size (the controller's block bits)."""
    return [
        Curve(f"{scheme.upper()} {bits}", paper_experiment(bits, scheme), snrs_db)
        for scheme in schemes
        for bits in sizes
    ]


def required_volume_to_noise_db(points: list[Row], fer_key: str = "fer") -> float | None:
    """Return the volume-to-noise ratio (VNR) in dB at which a lattice reaches the target FER.

    VNR = 2^(L − K/N) / N_0 for a lattice with L levels and K bits in N complex symbols. The
    numerator is the lattice's fundamental volume per symbol, and N_0 is twice `noise_var`. Unlike
    the paper's SNR, this measure does not favour a lattice with fewer bits per symbol.

    Args:
        points: The rows of one curve, in order of rising SNR.
        fer_key: The frame error rate (FER) to use: "fer" or "uplink_fer".

    Returns:
        The ratio, or None if the curve does not cross TARGET_FER.
    """
    coding = Coding(**points[0]["experiment"]["coding"])
    volume = 2 ** (len(coding.rates) - sum(coding.level_bits) / coding.block_length)
    rows = [{**row, "vnr_db": 10 * math.log10(volume / (2 * row["noise_var"]))} for row in points]
    return snr_at_fer(rows, TARGET_FER, fer_key, "vnr_db")


def draw_fers(title: str, rows: list[Row]) -> Any:
    """Return a Matplotlib figure of each curve's frame error rate against the SNR."""
    return _draw_scheme_curves(title, rows, plots.plot_fer)


def draw_throughputs(title: str, rows: list[Row]) -> Any:
    """Return a Matplotlib figure of each curve's throughput against the SNR."""
    return _draw_scheme_curves(title, rows, plots.plot_throughput)


def _draw_scheme_curves(title: str, rows: list[Row], plot_curve: Callable[..., None]) -> Any:
    """Return a Matplotlib figure of curves whose labels are a scheme and a size, as "ALEM 537".

    The size selects the colour, and the scheme selects the dashes and the marker.

    Args:
        title: The figure's title.
        rows: The points of all curves.
        plot_curve: Draws one curve: `plots.plot_fer` or `plots.plot_throughput`.
    """
    figure, (axes,) = plots.new_plot(title, panel_inches=WIDE_PANEL_INCHES)
    colours: dict[str, int] = {}
    variants: dict[str, int] = {}
    for label, points in by_curve(rows).items():
        scheme, _, size = label.rpartition(" ")
        colour = colours.setdefault(size, len(colours))
        variant = variants.setdefault(scheme, len(variants))
        plot_curve(axes, points, label=label, **plots.line_style(colour, variant))
    plots.legend_on_right(axes, "Scheme and bits\nper block")
    return figure
