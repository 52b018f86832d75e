"""pnc simulate: FER and throughput by Monte Carlo."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import Console
from rich.table import Table

from gr_pnc import __version__
from gr_pnc.apps.options import ConfigArgument, JsonOption, SetOption, print_json, stdout
from gr_pnc.apps.sweeps import JobsOption, SchedulerOption, SeedOption, open_sweeps
from gr_pnc.apps.tables import RESULTS_FORMAT, OutOption, check_outputs, write_csv, write_json
from gr_pnc.apps.typed_numbers import check_within, read_count
from gr_pnc.config import load
from gr_pnc.errors import BadInput
from gr_pnc.sim.exchange import Experiment, exchange
from gr_pnc.sim.point import Point
from gr_pnc.sim.snr import parse_snrs

_USUAL_SNRS = "4:9:0.5"
_USUAL_FRAMES = 10_000
_FRAMES_WITH_A_STOP = 1_000_000


def _option(metavar: str, text: str, *flag: str) -> Any:
    return typer.Option(*flag, metavar=metavar, help=text, show_default=False)


def command(
    config_path: ConfigArgument = None,
    overrides: SetOption = None,
    snr: Annotated[
        str | None,
        _option("RANGE", f"The paper's SNR in dB: 8, 6,7,8 or FIRST:LAST:STEP ({_USUAL_SNRS})."),
    ] = None,
    total_snr: Annotated[
        str | None, _option("RANGE", "Or the total received SNR, (P_A + P_B) / (2 noise_var).")
    ] = None,
    noise_var: Annotated[
        float | None, _option("V", "Or the noise variance per real dimension, at spacing 1.")
    ] = None,
    frame_limit: Annotated[
        str | None,
        _option(
            "N",
            f"Exchanges a point ({_USUAL_FRAMES:,}); with --errors, the most "
            f"({_FRAMES_WITH_A_STOP:,}).",
            "--frames",
        ),
    ] = None,
    error_limit: Annotated[
        str | None, _option("N", "Stop a point once both its FERs rest on N errors.", "--errors")
    ] = None,
    gain_offset: Annotated[
        float, _option("RATIO", "The controller's amplitude over the robot's (1).")
    ] = 1.0,
    phase_offset: Annotated[
        float, _option("X", "The controller's phase less the robot's, times π (0).")
    ] = 0.0,
    seed: SeedOption = 1,
    jobs: JobsOption = None,
    scheduler: SchedulerOption = None,
    out: OutOption = None,
    as_json: JsonOption = False,
) -> None:
    """Measure a scheme's FER and throughput on the paper's Gaussian channel.

    An interrupted sweep carries on when the same command is run again.
    """
    if [snr, total_snr, noise_var].count(None) < 2:
        raise BadInput("--snr, --total-snr and --noise-var each set the noise; give only one")
    snrs = parse_snrs(next(text for text in (snr, total_snr, _USUAL_SNRS) if text is not None))
    errors = read_count("--errors", error_limit)
    frames = read_count("--frames", frame_limit) or (
        _FRAMES_WITH_A_STOP if errors else _USUAL_FRAMES
    )
    check_within("--noise-var", noise_var, 1e-12, 1e12)
    check_within("--gain-offset", gain_offset, 0.01, 100)
    check_within("--phase-offset", phase_offset, -2, 2)
    check_outputs(out or (), config_path)
    config = load(config_path, overrides or ())
    experiment = Experiment(
        coding=config.coding,
        scheme=config.link.scheme,
        gain_offset=gain_offset,
        phase_offset=phase_offset,
        rotation=config.link.rotation,
    )
    link = exchange(experiment)
    total = total_snr is not None
    noise_vars = [noise_var] if noise_var else [link.noise_var(db, total=total) for db in snrs]
    points = [Point(experiment, noise, frames, errors, seed) for noise in noise_vars]
    with open_sweeps(jobs, scheduler) as sweeps:
        report = {
            "format": RESULTS_FORMAT,
            "version": __version__,
            "seed": seed,
            "scheme": link.scheme,
            "gain_offset": gain_offset,
            "phase_offset": phase_offset,
            "max_frames": frames,
            "stop_errors": errors,
            "bits": link.bits,
            "config": config.model_dump(mode="json"),
            "points": sweeps.measure(link.scheme, points),
        }
        for path in out or ():
            _write(path, report, "total_snr_db" if total else "snr_db")
    if as_json:
        print_json(report)
    else:
        _print_table(report)


def _title(report: dict[str, Any]) -> str:
    asked, coding = report["config"]["link"]["scheme"], report["config"]["coding"]
    scheme = asked if asked == report["scheme"] else f"{asked} (chose {report['scheme']})"
    code = "polar with QAM" if asked == "stem" else coding["code"]
    return (
        f"{scheme}, {code}, N = {coding['block_length']}: {report['bits']['controller']} bits from "
        f"the controller, {report['bits']['robot']} from the robot"
    )


def _print_table(report: dict[str, Any]) -> None:
    table = Table(box=None, pad_edge=False)
    for heading in ("SNR\ndB", "total\ndB", "frames", "uplink\nFER", "FER", "95% interval"):
        table.add_column(heading, justify="right")
    table.add_column("Mbit/s", justify="right")
    for point in report["points"]:
        table.add_row(
            f"{point['snr_db']:.2f}",
            f"{point['total_snr_db']:.2f}",
            f"{point['frames']:,}",
            f"{point['uplink_fer']:.2e}",
            f"{point['fer']:.2e}",
            "{:.1e} to {:.1e}".format(*point["fer_ci"]),
            f"{point['throughput_bps'] / 1e6:.4f}",
        )
    stdout.print(_title(report))
    # A narrow terminal may wrap a line, but must not cut a number short.
    Console(width=200, highlight=False).print(table)
    last = report["points"][-1]
    stdout.print(
        f"Power {last['power']['robot']:.3g} (robot) and {last['power']['controller']:.3g} "
        f"(controller); {last['correction_bits']:.1f} correction bits a block; "
        f"seed {report['seed']}."
    )


def _write(path: Path, report: dict[str, Any], axis: str) -> None:
    provenance = {key: value for key, value in report.items() if key != "points"}
    if path.suffix.lower() == ".json":
        write_json(path, report)
    elif path.suffix.lower() == ".csv":
        write_csv(path, report["points"], **provenance)
    else:
        from gr_pnc.apps import plots  # Matplotlib takes half a second to load

        points = sorted(report["points"], key=lambda point: point[axis])
        figure, (left, right) = plots.new_plot(_title(report), columns=2, panel=(5, 4))
        plots.plot_fer(left, points, x=axis, label="Exchange", **plots.line_style(0))
        plots.plot_fer(left, points, "uplink_fer", axis, label="Uplink", **plots.line_style(1, 1))
        plots.plot_throughput(right, points, axis, **plots.line_style(0))
        left.legend()
        left.set_xlim(right.get_xlim())
        plots.save_plot(figure, path, json.dumps(provenance))
