"""The paper's figures on the correction: how well it compresses, and how long it takes."""

from typing import Any

import numpy as np

from gr_pnc.apps import plots
from gr_pnc.apps.figures.base import Figure, Findings, Lab, Row, by_curve
from gr_pnc.apps.figures.setups import paper_setup
from gr_pnc.codes.source_coding import PolarSourceCode, binary_entropy
from gr_pnc.lattice import pnc_codec
from gr_pnc.sim.results import SYMBOL_RATE

_FLIPS = (0.005, 0.01, 0.02, 0.035, 0.05, 0.075, 0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.45, 0.5)
_TRIALS = 50


def _compression(lab: Lab) -> list[Row]:
    random = np.random.default_rng(lab.seed)
    blocks = 200 if lab.quick else 2_000
    rows = []
    for length in (256, 1024):
        for flips in _FLIPS:
            source = (random.random((blocks, length)) < flips).astype(np.uint8)
            stream = PolarSourceCode(length, flips).compress(source)
            rows.append(
                {
                    "curve": f"N = {length}",
                    "flip_probability": flips,
                    "compression_rate": len(stream) / source.size,
                    "entropy": binary_entropy(flips),
                    "blocks": blocks,
                }
            )
    return rows


def _draw_compression(title: str, rows: list[Row]) -> Any:
    figure, (axes,) = plots.new_plot(title)
    for index, (label, points) in enumerate(by_curve(rows).items()):
        flips, rates = (
            [p[key] for p in points] for key in ("flip_probability", "compression_rate")
        )
        axes.plot(flips, rates, label=label, **plots.line_style(index, index))
    smooth = np.linspace(0, 0.5, 201)
    axes.plot(smooth, [binary_entropy(p) for p in smooth], "k", linewidth=1, label="Limit, H(p)")
    axes.set(xlabel="Flip probability p", ylabel="Compression rate")
    axes.legend()
    return figure


def _excess_rates(rows: list[Row]) -> Findings:
    return {
        f"{label}: largest rate above H(p)": max(
            p["compression_rate"] - p["entropy"] for p in points
        )
        for label, points in by_curve(rows).items()
    }


def _correction_time(lab: Lab) -> list[Row]:
    random = np.random.default_rng(lab.seed)
    rows = []
    for size in (385, 472):
        codec = pnc_codec(paper_setup(size).coding)
        robot, controller = codec.bits["robot"], codec.bits["controller"]
        block_us = 1e6 * codec.block_length / SYMBOL_RATE
        blocks = codec.modulate("robot", random.integers(2, size=(_TRIALS, robot), dtype=np.uint8))
        for trial, block in enumerate(blocks, 1):
            bits = len(codec.correction(block[None]))
            rows.append(
                {
                    "curve": str(size),
                    "trial": trial,
                    "correction_bits": bits,
                    "correction_us": bits / robot * block_us,
                    "slot_3_us": (controller - robot) / controller * block_us,
                }
            )
    return rows


def _draw_correction_time(title: str, rows: list[Row]) -> Any:
    figure, (axes,) = plots.new_plot(title, panel=(7.6, 4.6))
    for index, (size, points) in enumerate(by_curve(rows).items()):
        trials, times = ([point[key] for point in points] for key in ("trial", "correction_us"))
        style = plots.line_style(index)
        axes.plot(trials, times, label=f"ALEM's correction, {size}", **style)
        slot_3 = points[0]["slot_3_us"]
        axes.axhline(slot_3, color=style["color"], linestyle="--", label=f"SLEM's slot 3, {size}")
    axes.set(xlabel="Trial", ylabel="Time (µs)", ylim=(0, None))
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return figure


def _mean_times(rows: list[Row]) -> Findings:
    return {
        f"{size}: {what}, µs": float(np.mean([point[key] for point in points]))
        for size, points in by_curve(rows).items()
        for what, key in (("mean correction", "correction_us"), ("slot 3", "slot_3_us"))
    }


FIGURES = (
    Figure(
        "compression",
        "Lossless polar source coding",
        _compression,
        _draw_compression,
        _excess_rates,
    ),
    Figure(
        "correction_time",
        "The correction's time against slot 3's",
        _correction_time,
        _draw_correction_time,
        _mean_times,
    ),
)
