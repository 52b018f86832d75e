"""The definition of a figure, and the tools that compute its data and read numbers from them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

from gr_pnc.apps.sweeps import MonteCarloRunner
from gr_pnc.sim.exchange import Experiment, exchange
from gr_pnc.sim.point import Point
from gr_pnc.sim.snr import parse_snrs

Row = dict[str, Any]
"""One point of a figure, and one line of its CSV file. The key `curve` holds its curve's label."""

Findings = dict[str, float | None]
"""Numbers that are read from a figure, each under a description with its unit. A number is None if
the curves do not reach it. The descriptions are keys in the figure's JSON file."""

# By default a point ends after so many exchanges or errors, without and with `--quick`. Larger
# numbers resolve lower error rates and narrow the confidence intervals, but take longer.
_MAX_FRAMES = 100_000
_MAX_FRAMES_QUICK = 6_000
_STOP_ERRORS = 100
_STOP_ERRORS_QUICK = 30


class Curve(NamedTuple):
    """One curve to simulate.

    Attributes:
        label: Its name in the legend and in the data files.
        experiment: The scheme, code and offsets that all its points share.
        snrs_db: The SNR of each point, in rising order.
        total_snr: Whether these are total received SNRs, (P_A + P_B) / N_0. Otherwise they follow
            the paper's definition, which is per information bit of the robot.
    """

    label: str
    experiment: Experiment
    snrs_db: Sequence[float]
    total_snr: bool = False


@dataclass(frozen=True)
class FigureRun:
    """The simulator and the settings with which one figure is computed.

    Attributes:
        runner: Runs the Monte Carlo simulations.
        name: The figure's name, which labels the progress bar.
        quick: Whether to simulate fewer points and exchanges, as `--quick` asks.
        seed: The random seed.
    """

    runner: MonteCarloRunner
    name: str
    quick: bool
    seed: int

    def simulate(
        self, curves: Sequence[Curve], frames: int | None = None, errors: int | None = None
    ) -> list[Row]:
        """Simulate every point of some curves. A point that two figures share is simulated once.

        Args:
            curves: The curves.
            frames: The maximum number of exchanges per point. The default depends on `quick`.
            errors: The number of errors after which a point stops early. So does its default.

        Returns:
            A row for each point: the label as `curve`, the keys of a point of `pnc simulate
            --json`, and the settings as `experiment`.
        """
        frames = frames or (_MAX_FRAMES_QUICK if self.quick else _MAX_FRAMES)
        errors = errors or (_STOP_ERRORS_QUICK if self.quick else _STOP_ERRORS)
        labels = []
        points = []
        for curve in curves:
            for snr_db in curve.snrs_db:
                noise_var = exchange(curve.experiment).noise_var(snr_db, total=curve.total_snr)
                labels.append(curve.label)
                points.append(Point(curve.experiment, noise_var, frames, errors, self.seed))
        results = self.runner.measure(self.name, points)
        return [
            {"curve": label, **result, "experiment": point.experiment.model_dump(mode="json")}
            for label, point, result in zip(labels, points, results, strict=True)
        ]


@dataclass(frozen=True)
class Figure:
    """The definition of one figure of `pnc reproduce`.

    Attributes:
        name: The name of its files, without suffix, and its name for `--only`.
        title: The title of its plot.
        measure: Computes its data, as one row per point.
        draw: Returns a Matplotlib figure, given the title and the rows. It should start with
            `plots.new_plot`.
        findings: Reads the numbers of interest from the rows, if there are any.
    """

    name: str
    title: str
    measure: Callable[[FigureRun], list[Row]]
    draw: Callable[[str, list[Row]], Any]
    findings: Callable[[list[Row]], Findings] | None = None


def by_curve(rows: Sequence[Row]) -> dict[str, list[Row]]:
    """Group a figure's rows by their `curve` label, and keep their order."""
    curves: dict[str, list[Row]] = {}
    for row in rows:
        curves.setdefault(row["curve"], []).append(row)
    return curves


def snr_at_fer(
    rows: Sequence[Row], fer: float, fer_key: str = "fer", snr_key: str = "snr_db"
) -> float | None:
    """Return the SNR in dB at which a curve first falls below the frame error rate `fer`.

    The logarithm of the error rate is interpolated linearly between two neighbouring points.

    Args:
        rows: The curve's points, in order of rising SNR.
        fer: The error rate to look for.
        fer_key: The key of the error rate in a row.
        snr_key: The key of the SNR in a row.

    Returns:
        The SNR, or None if the curve does not cross `fer` between two points that both have errors.
    """
    for before, after in pairwise(rows):
        if before[fer_key] >= fer > after[fer_key] > 0:
            fraction = math.log(before[fer_key] / fer) / math.log(before[fer_key] / after[fer_key])
            return float(before[snr_key] + fraction * (after[snr_key] - before[snr_key]))
    return None


def difference(first: float | None, second: float | None) -> float | None:
    """Return `first` − `second`, or None if either is None."""
    return None if first is None or second is None else first - second


def snr_grid(first_db: float, last_db: float, step_db: float = 0.5) -> list[float]:
    """Return evenly spaced SNRs in dB, from `first_db` up to and including `last_db`."""
    return parse_snrs(f"{first_db}:{last_db}:{step_db}")
