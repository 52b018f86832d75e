"""Computes statistics over the seeds of each sweep point, and finds the best scheme at each."""

import json
import math
import statistics
from collections import Counter
from collections.abc import Sequence
from typing import Any

from scipy.special import stdtrit

from gr_pnc.roles import ENDS
from gr_pnc.sim.tally import CONFIDENCE, clopper_pearson_interval

Report = dict[str, Any]
"""A JSON object: the report of one run, or a summary of several."""
SCHEME_KEY = "link.scheme"
"""The config key that selects the relaying scheme."""

_IDENTIFIER_KEYS = ("version", "seed")
"""These numbers in a report are not measurements, so they are not averaged."""
_FRACTION_KEYS = ("uplink_fer", "on_time")
"""These measurements cannot exceed 1, so their confidence intervals are clipped there."""
_TIE_FRACTION = 0.005
"""Schemes within this fraction of the best goodput win together. A larger value gives more ties,
and a smaller value lets negligible differences decide."""


def mean_interval(values: Sequence[float]) -> tuple[float, float] | None:
    """Return Student's 95% confidence interval for the mean, or None for fewer than two values.

    >>> [round(edge, 2) for edge in mean_interval([9, 10, 11])]
    [7.52, 12.48]
    """
    if len(values) < 2:
        return None
    t_quantile = float(stdtrit(len(values) - 1, (1 + CONFIDENCE) / 2))
    half_width = t_quantile * statistics.stdev(values) / math.sqrt(len(values))
    mean = statistics.fmean(values)
    return mean - half_width, mean + half_width


def summarise(settings: dict[str, Any], runs: Sequence[Report]) -> Report:
    """Combine the reports of all seeds at one point of a link sweep.

    Args:
        settings: The value of each swept config key at this point.
        runs: The report of each seed.

    Returns:
        One element of `points` in the JSON of `pnc sweep`. Each number in the reports becomes its
        mean, with further keys that end in `_ci` (the 95% confidence interval), `_median`, `_min`
        and `_max`. `scheme` is the scheme that was used for the most cycles.
    """
    figures = _statistics_over_runs(
        [{key: value for key, value in run.items() if key not in _IDENTIFIER_KEYS} for run in runs]
    )
    # If no seed loses a block, Student's interval has zero width, although the runs show only that
    # losses are rare. So it is widened to cover the binomial interval of all blocks together.
    blocks = sum(run["uplink_blocks"] for run in runs)
    if blocks and figures["uplink_fer_ci"]:
        low, high = clopper_pearson_interval(round(figures["uplink_fer"] * blocks), blocks)
        student_low, student_high = figures["uplink_fer_ci"]
        figures["uplink_fer_ci"] = [min(low, student_low), max(high, student_high)]
    cycles_by_scheme = Counter[str]()
    for run in runs:
        for mode in run["modes"]:
            cycles_by_scheme[mode["scheme"]] += mode["cycles"]
    return {
        "settings": settings,
        "failed_runs": sum(not run["ok"] for run in runs),
        "scheme": max(cycles_by_scheme, key=cycles_by_scheme.__getitem__, default=None),
        **figures,
        "runs": list(runs),
    }


def _statistics_over_runs(runs: Sequence[Report]) -> Report:
    """Return the mean, confidence interval, median, minimum and maximum of each number in reports.

    The mean keeps the number's key, and the others add `_ci`, `_median`, `_min` and `_max` to it.
    An interval is clipped at 0. Nested objects are summarised in the same way. None values, flags,
    texts and lists are left out.
    """
    figures: Report = {}
    for key in dict.fromkeys(key for run in runs for key in run if key != "error"):
        values = [run[key] for run in runs if run.get(key) is not None]
        if values and isinstance(values[0], dict):
            figures[key] = _statistics_over_runs(values)
        elif not any(isinstance(value, bool | str | list) for value in values):
            edges = mean_interval(values)
            ceiling = 1.0 if key in _FRACTION_KEYS else math.inf
            figures[key] = statistics.fmean(values) if values else None
            figures[f"{key}_ci"] = edges and [min(max(edge, 0.0), ceiling) for edge in edges]
            for name, function in (("median", statistics.median), ("min", min), ("max", max)):
                figures[f"{key}_{name}"] = function(values) if values else None
    return figures


def winners(points: Sequence[Report]) -> list[Report]:
    """Find the relaying scheme with the highest goodput, for each setting of the other swept keys.

    Args:
        points: The summaries of a sweep in which `link.scheme` is one of the swept keys.

    Returns:
        For each setting of the other keys, those `settings`, and the comparison of the schemes in
        each direction, under `to_robot` and `to_controller`.
    """
    groups: dict[str, list[Report]] = {}
    for point in points:
        others = {key: value for key, value in point["settings"].items() if key != SCHEME_KEY}
        groups.setdefault(json.dumps(others), []).append(point)
    return [
        {"settings": json.loads(others)}
        | {f"to_{end}": _compare_schemes(candidates, f"to_{end}") for end in ENDS}
        for others, candidates in groups.items()
    ]


def _compare_schemes(candidates: Sequence[Report], direction: str) -> Report:
    """Rank relaying schemes by mean goodput, and test the best against the runner-up.

    Args:
        candidates: The summaries of sweep points that differ only in their scheme.
        direction: "to_robot" or "to_controller".

    Returns:
        The `schemes` that tie for the best, the best `goodput_bps`, and the `runner_up` among the
        others. `margin` is the best one's relative gain over the runner-up, and `significant` is
        the result of a paired t-test over the seeds. A value that does not exist is None.
    """

    def goodput(report: Report) -> float:
        """Return a run's or a summary's goodput in the chosen direction, in bits per second."""
        return float(report[direction]["goodput_bps"])

    best = max(candidates, key=goodput)
    tied = [each for each in candidates if goodput(each) > (1 - _TIE_FRACTION) * goodput(best)]
    runner_up = max((each for each in candidates if each not in tied), key=goodput, default=None)
    margin = None
    significant = None
    if tied and runner_up:
        margin = goodput(best) / goodput(runner_up) - 1 if goodput(runner_up) else None
        # A seed gives both schemes the same channels, so their runs are compared in pairs.
        pairs = zip(best["runs"], runner_up["runs"], strict=True)
        edges = mean_interval([goodput(first) - goodput(second) for first, second in pairs])
        significant = edges[0] > 0 if edges else None
    return {
        "schemes": [each["settings"][SCHEME_KEY] for each in tied],
        "goodput_bps": goodput(best),
        "runner_up": runner_up["settings"][SCHEME_KEY] if tied and runner_up else None,
        "margin": margin,
        "significant": significant,
    }
