"""Statistics over a point's seeds, and which scheme wins where."""

import json
import math
import statistics
from collections import Counter
from collections.abc import Sequence
from typing import Any

from scipy.special import stdtrit

from gr_pnc.roles import ENDS
from gr_pnc.sim.tally import CONFIDENCE, interval

Report = dict[str, Any]
SCHEME_KEY = "link.scheme"
_NOT_FIGURES = ("version", "seed")
_SHARES = ("uplink_fer", "on_time")
_TIE = 0.005  # schemes within this share of the best goodput win together


def mean_interval(values: Sequence[float]) -> tuple[float, float] | None:
    """Student's 95% interval for the mean. One value has none.

    >>> [round(edge, 2) for edge in mean_interval([9, 10, 11])]
    [7.52, 12.48]
    """
    if len(values) < 2:
        return None
    deviations = float(stdtrit(len(values) - 1, (1 + CONFIDENCE) / 2))
    half = deviations * statistics.stdev(values) / math.sqrt(len(values))
    return statistics.fmean(values) - half, statistics.fmean(values) + half


def summarise(settings: dict[str, Any], runs: Sequence[Report]) -> Report:
    """One element of `points` in the JSON of `pnc sweep`.

    Each number of a run's report becomes its mean, beside `_ci`, `_median`, `_min` and `_max`.
    """
    figures = _over_runs([{k: v for k, v in run.items() if k not in _NOT_FIGURES} for run in runs])
    # Seeds that all lose no block agree exactly, yet show only that losses are rarer than this.
    blocks = sum(run["uplink_blocks"] for run in runs)
    if blocks and figures["uplink_fer_ci"]:
        low, high = interval(round(figures["uplink_fer"] * blocks), blocks)
        own = figures["uplink_fer_ci"]
        figures["uplink_fer_ci"] = [min(low, own[0]), max(high, own[1])]
    cycles = Counter[str]()
    for mode in (mode for run in runs for mode in run["modes"]):
        cycles[mode["scheme"]] += mode["cycles"]
    return {
        "settings": settings,
        "failed_runs": sum(not run["ok"] for run in runs),
        "scheme": max(cycles, key=cycles.__getitem__, default=None),
        **figures,
        "runs": list(runs),
    }


def _over_runs(runs: Sequence[Report]) -> Report:
    figures: Report = {}
    for key in dict.fromkeys(key for run in runs for key in run if key != "error"):
        values = [run[key] for run in runs if run.get(key) is not None]
        if values and isinstance(values[0], dict):
            figures[key] = _over_runs(values)
        elif not any(isinstance(value, bool | str | list) for value in values):
            edges = mean_interval(values)
            most = 1.0 if key in _SHARES else math.inf
            figures[key] = statistics.fmean(values) if values else None
            figures[f"{key}_ci"] = edges and [min(max(edge, 0.0), most) for edge in edges]
            for name, function in (("median", statistics.median), ("min", min), ("max", max)):
                figures[f"{key}_{name}"] = function(values) if values else None
    return figures


def winners(points: Sequence[Report]) -> list[Report]:
    """Where the scheme is swept: for each setting of the other keys, the best in each direction."""
    groups: dict[str, list[Report]] = {}
    for point in points:
        others = {key: value for key, value in point["settings"].items() if key != SCHEME_KEY}
        groups.setdefault(json.dumps(others), []).append(point)
    return [
        {"settings": json.loads(others)}
        | {f"to_{end}": _winner(rivals, f"to_{end}") for end in ENDS}
        for others, rivals in groups.items()
    ]


def _winner(rivals: Sequence[Report], direction: str) -> Report:
    def goodput(report: Report) -> float:
        return float(report[direction]["goodput_bps"])

    best = max(rivals, key=goodput)
    tied = [each for each in rivals if goodput(each) > (1 - _TIE) * goodput(best)]
    second = max((each for each in rivals if each not in tied), key=goodput, default=None)
    margin = significant = None
    if tied and second:
        margin = goodput(best) / goodput(second) - 1 if goodput(second) else None
        # Both met the same channels, so the seeds are compared in pairs.
        pairs = zip(best["runs"], second["runs"], strict=True)
        edges = mean_interval([goodput(first) - goodput(other) for first, other in pairs])
        significant = edges[0] > 0 if edges else None
    return {
        "schemes": [each["settings"][SCHEME_KEY] for each in tied],
        "goodput_bps": goodput(best),
        "runner_up": second["settings"][SCHEME_KEY] if tied and second else None,
        "margin": margin,
        "significant": significant,
    }
