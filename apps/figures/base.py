"""What a figure is, and what it may use to get its data."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

from gr_pnc.apps.sweeps import Sweeps
from gr_pnc.sim.exchange import Experiment, exchange
from gr_pnc.sim.point import Point
from gr_pnc.sim.snr import parse_snrs

Row = dict[str, Any]
"""One line of a figure's CSV file."""
Findings = dict[str, float | None]
"""Numbers read off a figure, by what they are; None where the data are too few."""


class Curve(NamedTuple):
    label: str
    experiment: Experiment
    snrs: Sequence[float]
    """Rising, in dB."""
    total: bool = False
    """Whether `snrs` are total received SNRs, and not the paper's."""


@dataclass(frozen=True)
class Lab:
    sweeps: Sweeps
    title: str
    quick: bool
    seed: int

    def sweep(
        self, curves: Sequence[Curve], frames: int | None = None, errors: int | None = None
    ) -> list[Row]:
        """A row for each point: `curve`, the keys of `pnc simulate`'s points, and `experiment`.

        A point ends at `errors` errors or at `frames` exchanges; the defaults suit the mode. Points
        that two figures share are measured once.
        """
        frames = frames or (6_000 if self.quick else 100_000)
        errors = errors or (30 if self.quick else 100)
        labels, points = [], []
        for label, experiment, snrs, total in curves:
            for snr in snrs:
                noise_var = exchange(experiment).noise_var(snr, total=total)
                labels.append(label)
                points.append(Point(experiment, noise_var, frames, errors, self.seed))
        results = self.sweeps.measure(self.title, points)
        return [
            {"curve": label, **result, "experiment": point.experiment.model_dump(mode="json")}
            for label, point, result in zip(labels, points, results, strict=True)
        ]


@dataclass(frozen=True)
class Figure:
    name: str
    """The stem of its files, and its name for `--only`."""
    title: str
    measure: Callable[[Lab], list[Row]]
    draw: Callable[[str, list[Row]], Any]
    """A Matplotlib figure from the title and the rows; start it with `plots.new_plot`."""
    findings: Callable[[list[Row]], Findings] | None = None


def by_curve(rows: Sequence[Row]) -> dict[str, list[Row]]:
    curves: dict[str, list[Row]] = {}
    for row in rows:
        curves.setdefault(row["curve"], []).append(row)
    return curves


def snr_at(rows: Sequence[Row], fer: float, y: str = "fer", x: str = "snr_db") -> float | None:
    """Where a curve first falls through `fer`, on a straight line in the log; None if nowhere."""
    for before, after in pairwise(rows):
        if before[y] >= fer > after[y] > 0:
            share = math.log(before[y] / fer) / math.log(before[y] / after[y])
            return float(before[x] + share * (after[x] - before[x]))
    return None


def gap(later: float | None, earlier: float | None) -> float | None:
    return None if later is None or earlier is None else later - earlier


def snr_grid(first: float, last: float, step: float = 0.5) -> list[float]:
    return parse_snrs(f"{first}:{last}:{step}")
