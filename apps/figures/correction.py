"""The paper's figures on the correction: how well it compresses, and how long it takes to send.

The correction is side information from the robot, which lets the relay decode the sum when a level
above the robot's own is coded. The paper compresses it with a lossless polar source code. ALEM pays
for the correction, whereas SLEM sends the controller's extra bits in a slot of their own, slot 3.
"""

from typing import Any

import numpy as np

from gr_pnc.apps import plots
from gr_pnc.apps.figures.base import Figure, FigureRun, Findings, Row, by_curve
from gr_pnc.apps.figures.setups import WIDE_PANEL_INCHES, paper_experiment
from gr_pnc.codes.source_coding import PolarSourceCode, binary_entropy
from gr_pnc.lattice import pnc_codec
from gr_pnc.sim.results import SYMBOL_RATE

_PROBABILITIES = (
    *(0.005, 0.01, 0.02, 0.035, 0.05, 0.075),
    *(0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.45, 0.5),
)
"""The probabilities of a 1 in the source, at which its compression is measured."""

_TRIALS = 50
"""The number of random blocks whose correction is timed. Each is one point of the plot."""


def _measure_compression(run: FigureRun) -> list[Row]:
    """Compress independent random bits with polar source codes of length 256 and 1024.

    Returns:
        A row for each length and probability of a 1. Its `compression_rate` is the compressed bits
        per source bit, and its `entropy` is the lower limit of that rate.
    """
    random = np.random.default_rng(run.seed)
    blocks = 200 if run.quick else 2_000
    rows = []
    for length in (256, 1024):
        for probability in _PROBABILITIES:
            source = (random.random((blocks, length)) < probability).astype(np.uint8)
            compressed = PolarSourceCode(length, probability).compress(source)
            rows.append(
                {
                    "curve": f"N = {length}",
                    "flip_probability": probability,
                    "compression_rate": len(compressed) / source.size,
                    "entropy": binary_entropy(probability),
                    "blocks": blocks,
                }
            )
    return rows


def _draw_compression(title: str, rows: list[Row]) -> Any:
    """Return a Matplotlib figure of the compression rate and the binary entropy H(p) against p."""
    figure, (axes,) = plots.new_plot(title)
    for index, (label, points) in enumerate(by_curve(rows).items()):
        probabilities = [point["flip_probability"] for point in points]
        rates = [point["compression_rate"] for point in points]
        axes.plot(probabilities, rates, label=label, **plots.line_style(index, index))
    fine_grid = np.linspace(0, 0.5, 201)
    entropies = [binary_entropy(probability) for probability in fine_grid]
    axes.plot(fine_grid, entropies, "k", linewidth=1, label="Entropy limit H(p)")
    axes.set(xlabel="Flip probability p", ylabel="Compressed bits per source bit")
    axes.legend()
    return figure


def _excess_rates(rows: list[Row]) -> Findings:
    """Return each source code's largest excess of its rate over the entropy, in bits per bit."""
    return {
        f"{label}: largest rate above H(p)": max(
            point["compression_rate"] - point["entropy"] for point in points
        )
        for label, points in by_curve(rows).items()
    }


def _measure_correction_time(run: FigureRun) -> list[Row]:
    """Compare the air time of the robot's correction in ALEM with that of the extra slot of SLEM.

    Let a block last T at 1 Msymbol/s, and carry K_A bits from the robot and K_B from the
    controller. A correction of n bits is sent at the robot's rate, and lasts T · n / K_A. SLEM's
    slot 3 carries the controller's extra bits, and lasts T · (K_B − K_A) / K_B.

    Returns:
        A row for each random block, for K_B = 385 and 472, with both times in microseconds.
    """
    random = np.random.default_rng(run.seed)
    rows = []
    for size in (385, 472):
        codec = pnc_codec(paper_experiment(size).coding)
        robot_bits = codec.bits["robot"]
        controller_bits = codec.bits["controller"]
        block_us = 1e6 * codec.block_length / SYMBOL_RATE
        data = random.integers(2, size=(_TRIALS, robot_bits), dtype=np.uint8)
        for trial, block in enumerate(codec.modulate("robot", data), 1):
            correction_bits = len(codec.correction(block[None]))
            rows.append(
                {
                    "curve": str(size),
                    "trial": trial,
                    "correction_bits": correction_bits,
                    "correction_us": correction_bits / robot_bits * block_us,
                    "slot_3_us": (controller_bits - robot_bits) / controller_bits * block_us,
                }
            )
    return rows


def _draw_correction_time(title: str, rows: list[Row]) -> Any:
    """Return a Matplotlib figure of each trial's correction time in µs, beside SLEM's slot 3."""
    figure, (axes,) = plots.new_plot(title, panel_inches=WIDE_PANEL_INCHES)
    for index, (size, points) in enumerate(by_curve(rows).items()):
        trials = [point["trial"] for point in points]
        times_us = [point["correction_us"] for point in points]
        style = plots.line_style(index)
        axes.plot(trials, times_us, label=f"ALEM's correction, {size}-bit block", **style)
        label = f"SLEM's slot 3, {size}-bit block"
        axes.axhline(points[0]["slot_3_us"], color=style["color"], linestyle="--", label=label)
    axes.set(xlabel="Trial (one random block)", ylabel="Air time (µs)", ylim=(0, None))
    plots.legend_on_right(axes)
    return figure


def _mean_times(rows: list[Row]) -> Findings:
    """Return the mean air time in µs of ALEM's correction and of SLEM's slot 3, for each size."""
    return {
        f"{size}: {what}, µs": float(np.mean([point[key] for point in points]))
        for size, points in by_curve(rows).items()
        for what, key in (("mean correction", "correction_us"), ("slot 3", "slot_3_us"))
    }


FIGURES = (
    Figure(
        "compression",
        "Lossless polar source coding",
        _measure_compression,
        _draw_compression,
        _excess_rates,
    ),
    Figure(
        "correction_time",
        "Air time of ALEM's correction and of SLEM's slot 3",
        _measure_correction_time,
        _draw_correction_time,
        _mean_times,
    ),
)
