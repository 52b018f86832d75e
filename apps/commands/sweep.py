"""pnc sweep: the whole link over any config keys, with several seeds."""

import json
from collections import Counter
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import Console
from rich.table import Table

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
    is_plot,
    shown_setting,
    write_csv,
    write_json,
)
from gr_pnc.apps.typed_numbers import read_count
from gr_pnc.config import load
from gr_pnc.errors import BadInput
from gr_pnc.host.files import cache_dir
from gr_pnc.sim.journal import Checkpoints
from gr_pnc.sweep.grid import Axis, describe_size, grid, parse_axis
from gr_pnc.sweep.runs import LinkPoint, LinkSweeper, Report
from gr_pnc.sweep.summary import SCHEME_KEY, summarise, winners
from gr_pnc.traffic.request import Request

_USUAL_SEEDS = 3
_MOST_ERRORS_SHOWN = 5


def command(
    config_path: ConfigArgument = None,
    over: Annotated[
        list[str] | None,
        flag("KEY=VALUES", "A config key and its values, A,B,C or FIRST:LAST:STEP; repeatable."),
    ] = None,
    overrides: SetOption = None,
    seeds: Annotated[str | None, flag("N", f"Runs at each point ({_USUAL_SEEDS}).")] = None,
    first_seed: Annotated[
        int | None,
        typer.Option(min=0, max=2**62, metavar="N", help="Default: the config's air.seed."),
    ] = None,
    duration: Annotated[float, flag("AIR_SECONDS", "The length of a run (3).")] = 3.0,
    message_bytes: Annotated[
        int, flag("N", "Time 100 messages a second of this size, in place of the full load.")
    ] = 0,
    bulk: Annotated[
        bool, typer.Option("--bulk", help="Keep the full load beside the messages.")
    ] = False,
    jobs: JobsOption = None,
    scheduler: SchedulerOption = None,
    out: OutOption = None,
    as_json: JsonOption = False,
) -> None:
    """Run the whole link at every combination of some config values, with no GNU Radio.

    An interrupted sweep carries on when the same command is run again.
    """
    axes = [parse_axis(text) for text in over or ()]
    count = read_count("--seeds", seeds) or _USUAL_SEEDS
    size = describe_size(axes, count)
    if not duration > 0:
        raise BadInput(f"--duration {duration:g}: give a time above zero")
    Request(duration=duration, message_bytes=message_bytes)
    check_outputs(out or (), config_path)
    if any(map(is_plot, out or ())) and len(axes) > 2 + _compares_schemes(axes):
        raise BadInput(
            f"a plot shows one key or two, or two beside {SCHEME_KEY}; "
            "write these as .csv or .json, or sweep fewer keys"
        )
    config = load(config_path, overrides or ())
    places = grid(config, axes)
    first = config.air.seed if first_seed is None else first_seed
    points = [LinkPoint(config, each.overrides, duration, message_bytes, bulk) for each in places]
    journal = Checkpoints(cache_dir() / "sweeps")
    # One run is not worth starting workers for.
    with open_pool(jobs, scheduler, in_process=int(len(points) * count == 1)) as pool:
        stderr.print(f"{size} of {duration:g} s of air.")
        sweeper = LinkSweeper(pool, journal)
        with progress_bars() as bars:
            bar = bars.add_task("sweep", total=len(points) * count, counts="")
            runs = sweeper.measure(points, range(first, first + count), lambda: bars.advance(bar))
        results = [summarise(at.settings, each) for at, each in zip(places, runs, strict=True)]
        report = {
            "format": RESULTS_FORMAT,
            "version": __version__,
            "over": [axis._asdict() for axis in axes],
            "seeds": count,
            "first_seed": first,
            "duration_s": duration,
            "message_bytes": message_bytes,
            "bulk": bulk,
            "config": config.model_dump(mode="json"),
            "points": results,
            "winners": winners(results) if _compares_schemes(axes) else None,
        }
        for path in out or ():
            _write(path, report)
    if as_json:
        print_json(report)
    else:
        _print_table(report)
    sweeper.forget()
    _print_failures(report)
    if sweeper.resumed_runs:
        stderr.print(f"Resumed {sweeper.resumed_runs:,} runs from an interrupted sweep.")


def _compares_schemes(axes: list[Axis]) -> bool:
    return any(axis.keys == (SCHEME_KEY,) for axis in axes)


def _write(path: Path, report: Report) -> None:
    provenance = {key: value for key, value in report.items() if key not in ("points", "winners")}
    if is_plot(path):
        from gr_pnc.apps import plots  # Matplotlib takes half a second to load
        from gr_pnc.apps.plots.sweep import plot_sweep

        plots.save_plot(plot_sweep(report), path, json.dumps(provenance))
    elif path.suffix.lower() == ".json":
        write_json(path, report)
    else:
        rows = [point["settings"] | _dotted(point) for point in report["points"]]
        write_csv(path, rows, **provenance)


def _dotted(figures: Report, prefix: str = "") -> Report:
    cells: Report = {}
    for key, value in figures.items():
        if key in ("settings", "runs"):
            continue
        if isinstance(value, dict):
            cells |= _dotted(value, f"{prefix}{key}.")
        else:
            cells[prefix + key] = (None, None) if key.endswith("_ci") and not value else value
    return cells


def _cell(value: float | None, style: str, scale: float = 1) -> str:
    return "-" if value is None else format(value * scale, style)


def _goodput(direction: Report) -> str:
    mean, edges = direction["goodput_bps"], direction["goodput_bps_ci"]
    return f"{mean / 1e3:.0f}" + (f" ± {(edges[1] - mean) / 1e3:.0f}" if edges else "")


def _row(point: Report, keys: list[str]) -> dict[str, str]:
    robot = point["to_robot"]
    cells = {key: shown_setting(point["settings"][key]) for key in keys} | {
        "to robot\nkbit/s": _goodput(robot),
        "median": _cell(robot["goodput_bps_median"], ".0f", 1e-3),
        "least": _cell(robot["goodput_bps_min"], ".0f", 1e-3),
        "to controller\nkbit/s": _goodput(point["to_controller"]),
        "uplink\nFER": _cell(point["uplink_fer"], ".2%"),
        "p99\nms": _cell(robot["latency_ms"]["p99"], ".1f"),
        "phase\nπ rms": _cell((point["alignment"] or {}).get("phase_rms_pi"), ".3f"),
        "failed\nruns": str(point["failed_runs"]),
    }
    return cells | {"on time": _cell(robot.get("on_time"), ".2%")}


def _print_table(report: Report) -> None:
    rows = [_row(point, [axis["keys"][0] for axis in report["over"]]) for point in report["points"]]
    headings = [key for key in rows[0] if any(row[key] != "-" for row in rows)]
    table = Table(box=None, pad_edge=False)
    for heading in headings:
        table.add_column(heading, justify="right")
    for row in rows:
        table.add_row(*(row[heading] for heading in headings))
    # A narrow terminal may wrap a line, but must not cut a number short.
    Console(width=1000, highlight=False, markup=False, emoji=False).print(table)
    first, count = report["first_seed"], report["seeds"]
    several = f"Means of seeds {first} to {first + count - 1}, ± their 95% interval"
    stdout.print(f"{several if count > 1 else f'Seed {first}'}; latency is to the robot.")


def _print_failures(report: Report) -> None:
    runs: list[dict[str, Any]] = [run for point in report["points"] for run in point["runs"]]
    errors = Counter(run["error"] for run in runs if not run["ok"])
    for error, count in errors.most_common(_MOST_ERRORS_SHOWN):
        stderr.print(f"{count:,} of {len(runs):,} runs failed: {error}")
