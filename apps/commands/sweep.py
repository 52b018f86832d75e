"""`pnc sweep`: simulate the whole link over a grid of config values, with several seeds each."""

import json
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from gr_pnc import __version__
from gr_pnc.apps.options import (
    ConfigArgument,
    JsonOption,
    SetOption,
    flag,
    print_json,
    stderr,
    stdout,
)
from gr_pnc.apps.sweeps import JobsOption, SchedulerOption, open_pool, progress_bars
from gr_pnc.apps.tables import (
    RESULTS_FORMAT,
    OutOption,
    check_outputs,
    format_setting,
    is_plot,
    print_table,
    write_csv,
    write_json,
)
from gr_pnc.apps.typed_numbers import check_positive_seconds, parse_count
from gr_pnc.config import load
from gr_pnc.errors import BadInput
from gr_pnc.host.files import cache_dir
from gr_pnc.sim.journal import Checkpoints
from gr_pnc.sweep.grid import Axis, GridPoint, describe_size, grid, parse_axis
from gr_pnc.sweep.runs import LinkPoint, LinkSweeper, Report
from gr_pnc.sweep.summary import SCHEME_KEY, summarise, winners
from gr_pnc.traffic.request import Request

_DEFAULT_SEEDS = 3
"""Runs at each point. More runs narrow the confidence intervals, but take longer."""

_MAX_ERRORS_SHOWN = 5
"""How many different error messages of failed runs are printed. The JSON report has them all."""

_NO_VALUE = "-"


def command(
    config_path: ConfigArgument = None,
    over: Annotated[
        list[str] | None,
        flag(
            "KEY=VALUES",
            "A config key to sweep, and its values: A,B,C or FIRST:LAST:STEP. May be repeated.",
        ),
    ] = None,
    overrides: SetOption = None,
    seeds: Annotated[
        str | None,
        flag(
            "N", f"The number of runs, with different seeds, per point. Default: {_DEFAULT_SEEDS}."
        ),
    ] = None,
    first_seed: Annotated[
        int | None,
        typer.Option(
            min=0,
            max=2**62,
            metavar="N",
            help="The seed of each point's first run. Default: the config's air.seed.",
        ),
    ] = None,
    duration: Annotated[
        float, flag("SECONDS", "The simulated air time of each run. Default: 3.")
    ] = 3.0,
    message_bytes: Annotated[
        int,
        flag(
            "N",
            "Send test messages of N bytes, 100 per second each way, and measure their latency. "
            "They replace the full load.",
        ),
    ] = 0,
    bulk: Annotated[
        bool, typer.Option("--bulk", help="Send the full load as well as the test messages.")
    ] = False,
    jobs: JobsOption = None,
    scheduler: SchedulerOption = None,
    out: OutOption = None,
    as_json: JsonOption = False,
) -> None:
    """Simulate the whole link at every combination (point) of some config values.

    Each run includes OFDM, synchronisation and retransmissions, and needs no GNU Radio. By
    default, both end nodes send as fast as the link allows (full load).

    If the sweep is interrupted, the same command continues where it stopped.

    Example: pnc sweep --over air.robot.snr_db=6:18:2 --out snr.png
    """
    axes = [parse_axis(text) for text in over or ()]
    seed_count = parse_count("--seeds", seeds) or _DEFAULT_SEEDS
    size = describe_size(axes, seed_count)
    check_positive_seconds("--duration", duration)
    Request(duration=duration, message_bytes=message_bytes)  # This checks both values.
    check_outputs(out or (), config_path)
    _check_plottable(axes, out or ())
    config = load(config_path, overrides or ())
    grid_points = grid(config, axes)
    first_seed = config.air.seed if first_seed is None else first_seed
    points = [LinkPoint(config, at.overrides, duration, message_bytes, bulk) for at in grid_points]

    journal = Checkpoints(cache_dir() / "sweeps")
    # Starting workers would only slow down a sweep that has a single run.
    with open_pool(jobs, scheduler, in_process=int(len(points) * seed_count == 1)) as pool:
        stderr.print(f"{size}, with {duration:g} s of air time per run.")
        sweeper = LinkSweeper(pool, journal)
        results = _run_points(sweeper, points, grid_points, first_seed, seed_count)
        report = {
            "format": RESULTS_FORMAT,
            "version": __version__,
            "over": [axis._asdict() for axis in axes],
            "seeds": seed_count,
            "first_seed": first_seed,
            "duration_s": duration,
            "message_bytes": message_bytes,
            "bulk": bulk,
            "config": config.model_dump(mode="json"),
            "points": results,
            "winners": winners(results) if _compares_schemes(axes) else None,
        }
        for path in out or ():
            _write_results(path, report)
    if as_json:
        print_json(report)
    else:
        _print_results(report)
    sweeper.forget()
    _print_failures(report)
    if sweeper.resumed_runs:
        stderr.print(f"Resumed {sweeper.resumed_runs:,} runs from an interrupted sweep.")


def _compares_schemes(axes: list[Axis]) -> bool:
    """Return whether one of the swept axes is the config key `link.scheme` alone."""
    return any(axis.keys == (SCHEME_KEY,) for axis in axes)


def _check_plottable(axes: list[Axis], outputs: Sequence[Path]) -> None:
    """Raise BadInput if an output is a plot, and the sweep has more axes than a plot can show."""
    max_axes = 3 if _compares_schemes(axes) else 2
    if any(map(is_plot, outputs)) and len(axes) > max_axes:
        raise BadInput(
            f"a plot shows at most two keys, or two keys and {SCHEME_KEY}; "
            "save the results as .csv or .json, or sweep fewer keys"
        )


def _run_points(
    sweeper: LinkSweeper,
    points: list[LinkPoint],
    grid_points: list[GridPoint],
    first_seed: int,
    seed_count: int,
) -> list[Report]:
    """Run the link at every point with every seed, and show a progress bar.

    Args:
        sweeper: Hands the runs to the workers, and saves those that have finished.
        points: The config and the traffic of each point.
        grid_points: The values of the swept keys at each point, in the same order.
        first_seed: The seed of each point's first run. The others follow consecutively.
        seed_count: The number of runs at each point.

    Returns:
        Each point's statistics over its seeds: the `points` of `pnc sweep --json`.
    """
    seeds = range(first_seed, first_seed + seed_count)
    with progress_bars() as bars:
        bar = bars.add_task("sweep", total=len(points) * seed_count, counts="")
        runs_by_point = sweeper.measure(points, seeds, lambda: bars.advance(bar))
    return [
        summarise(grid_point.settings, runs)
        for grid_point, runs in zip(grid_points, runs_by_point, strict=True)
    ]


def _write_results(path: Path, report: Report) -> None:
    """Save a `pnc sweep` report as JSON, as CSV or as a plot, according to the file's suffix."""
    provenance = {key: value for key, value in report.items() if key not in ("points", "winners")}
    if is_plot(path):
        from gr_pnc.apps import plots  # Matplotlib takes half a second to import.
        from gr_pnc.apps.plots.sweep import plot_sweep

        plots.save_plot(plot_sweep(report), path, json.dumps(provenance))
    elif path.suffix.lower() == ".json":
        write_json(path, report)
    else:
        rows = [point["settings"] | _flatten(point) for point in report["points"]]
        write_csv(path, rows, **provenance)


def _flatten(statistics: Report, prefix: str = "") -> Report:
    """Flatten a point's nested statistics into CSV columns, such as `to_robot.goodput_bps`.

    The point's `settings` and single `runs` are left out. A missing confidence interval becomes
    (None, None), so that its two columns still exist. `prefix` is put before every name.
    """
    columns: Report = {}
    for key, value in statistics.items():
        if key in ("settings", "runs"):
            continue
        if isinstance(value, dict):
            columns |= _flatten(value, f"{prefix}{key}.")
        else:
            columns[prefix + key] = (None, None) if key.endswith("_ci") and not value else value
    return columns


def _format_number(value: float | None, number_format: str, scale: float = 1) -> str:
    """Return `value` times `scale` in a format such as ".1f", or a dash for None."""
    return _NO_VALUE if value is None else format(value * scale, number_format)


def _format_goodput(direction: Report) -> str:
    """Return one direction's mean goodput in kbit/s, with ± its 95% confidence interval if any."""
    mean_bps = direction["goodput_bps"]
    interval_bps = direction["goodput_bps_ci"]
    text = f"{mean_bps / 1e3:.0f}"
    if interval_bps:
        text += f" ± {(interval_bps[1] - mean_bps) / 1e3:.0f}"
    return text


def _table_row(point: Report, swept_keys: list[str]) -> dict[str, str]:
    """Return the printed table's entries for one point of a sweep, by column heading."""
    to_robot = point["to_robot"]
    phase_error_pi = (point["alignment"] or {}).get("phase_rms_pi")
    settings = {key: format_setting(point["settings"][key]) for key in swept_keys}
    return settings | {
        "to robot\n(kbit/s)": _format_goodput(to_robot),
        "median": _format_number(to_robot["goodput_bps_median"], ".0f", 1e-3),
        "min": _format_number(to_robot["goodput_bps_min"], ".0f", 1e-3),
        "to controller\n(kbit/s)": _format_goodput(point["to_controller"]),
        "uplink\nFER": _format_number(point["uplink_fer"], ".2%"),
        "latency\np99 (ms)": _format_number(to_robot["latency_ms"]["p99"], ".1f"),
        "phase error\n(π, rms)": _format_number(phase_error_pi, ".3f"),
        "failed\nruns": str(point["failed_runs"]),
        "on time": _format_number(to_robot.get("on_time"), ".2%"),
    }


def _print_results(report: Report) -> None:
    """Print a `pnc sweep` report as a table with one line per point, and no empty column."""
    swept_keys = [axis["keys"][0] for axis in report["over"]]
    rows = [_table_row(point, swept_keys) for point in report["points"]]
    headings = [key for key in rows[0] if any(row[key] != _NO_VALUE for row in rows)]
    print_table(headings, [[row[heading] for heading in headings] for row in rows])
    first_seed = report["first_seed"]
    last_seed = first_seed + report["seeds"] - 1
    if last_seed > first_seed:
        stdout.print(
            f"Means over seeds {first_seed} to {last_seed}, ± the 95% confidence interval."
        )
    else:
        stdout.print(f"Results of seed {first_seed}.")
    stdout.print("The median and minimum goodput, and the latency, are for data to the robot.")


def _print_failures(report: Report) -> None:
    """Print on stderr the most frequent errors of a sweep's failed runs, with their counts."""
    runs: list[dict[str, Any]] = [run for point in report["points"] for run in point["runs"]]
    errors = Counter(run["error"] for run in runs if not run["ok"])
    for error, count in errors.most_common(_MAX_ERRORS_SHOWN):
        stderr.print(f"{count:,} of {len(runs):,} runs failed: {error}")
