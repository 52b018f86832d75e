"""`pnc simulate`: Monte Carlo simulation of error rate and throughput on a Gaussian channel.

An exchange carries one block from each end node, through the relay. As in the paper, it fails
unless the robot decodes all of the controller's bits. The frame error rate (FER) is the fraction of
exchanges that fail, and the uplink FER is the fraction of blocks that the relay decodes wrongly.
"""

import json
from pathlib import Path
from typing import Annotated, Any

from gr_pnc import __version__
from gr_pnc.apps.options import ConfigArgument, JsonOption, SetOption, flag, print_json, stdout
from gr_pnc.apps.sweeps import JobsOption, SchedulerOption, SeedOption, open_monte_carlo
from gr_pnc.apps.tables import (
    RESULTS_FORMAT,
    OutOption,
    check_outputs,
    is_plot,
    print_table,
    write_csv,
    write_json,
)
from gr_pnc.apps.typed_numbers import check_range, parse_count
from gr_pnc.config import load
from gr_pnc.errors import BadInput
from gr_pnc.sim.exchange import Experiment, exchange
from gr_pnc.sim.point import Point
from gr_pnc.sim.snr import parse_snrs

_DEFAULT_SNRS = "4:9:0.5"

_DEFAULT_FRAMES = 10_000
"""Exchanges per point. More exchanges resolve a lower error rate, but take longer."""

_DEFAULT_MAX_FRAMES = 1_000_000
"""The same with `--errors`. It can be larger, because most points then stop early."""

_HEADINGS = (
    "SNR\n(dB)",
    "total SNR\n(dB)",
    "frames",
    "uplink\nFER",
    "FER",
    "95% interval\nof the FER",
    "throughput\n(Mbit/s)",
)


def command(
    config_path: ConfigArgument = None,
    overrides: SetOption = None,
    snr: Annotated[
        str | None,
        flag(
            "RANGE",
            "The SNR in dB as the paper defines it, per information bit of the robot. "
            f"Give 8, or 6,7,8, or FIRST:LAST:STEP. Default: {_DEFAULT_SNRS}.",
        ),
    ] = None,
    total_snr: Annotated[
        str | None,
        flag(
            "RANGE",
            "Set the total received SNR in dB instead: the power of both end nodes, "
            "divided by the noise power.",
        ),
    ] = None,
    noise_var: Annotated[
        float | None,
        flag(
            "V", "Set the noise variance instead, per real dimension, for a lattice spacing of 1."
        ),
    ] = None,
    frame_limit: Annotated[
        str | None,
        flag(
            "N",
            f"The number of exchanges at each SNR. Default: {_DEFAULT_FRAMES:,}, "
            f"or up to {_DEFAULT_MAX_FRAMES:,} with --errors.",
            "--frames",
        ),
    ] = None,
    error_limit: Annotated[
        str | None,
        flag("N", "Stop at each SNR after N failed exchanges and N uplink errors.", "--errors"),
    ] = None,
    gain_offset: Annotated[
        float,
        flag("RATIO", "The controller's gain divided by the robot's, at the relay. Default: 1."),
    ] = 1.0,
    phase_offset: Annotated[
        float, flag("X", "The controller's phase minus the robot's, in units of π. Default: 0.")
    ] = 0.0,
    seed: SeedOption = 1,
    jobs: JobsOption = None,
    scheduler: SchedulerOption = None,
    out: OutOption = None,
    as_json: JsonOption = False,
) -> None:
    """Simulate the frame error rate (FER) and the throughput on a Gaussian channel.

    A frame is one exchange: each end node sends one block through the relay. It fails unless the
    robot decodes all of the controller's bits. There is no OFDM and no retransmission; for those,
    use `pnc sweep`.

    If the run is interrupted, the same command continues where it stopped.

    Example: pnc simulate --snr 6:9:1 --errors 100 --out fer.png
    """
    if [snr, total_snr, noise_var].count(None) < 2:
        raise BadInput("--snr, --total-snr and --noise-var each set the noise; give only one")
    snrs_db = parse_snrs(next(text for text in (snr, total_snr, _DEFAULT_SNRS) if text is not None))
    frames, errors = _stopping_rule(frame_limit, error_limit)
    check_range("--noise-var", noise_var, 1e-12, 1e12)
    check_range("--gain-offset", gain_offset, 0.01, 100)
    check_range("--phase-offset", phase_offset, -2, 2)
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
    noise_vars = [noise_var] if noise_var else [link.noise_var(db, total=total) for db in snrs_db]
    points = [Point(experiment, variance, frames, errors, seed) for variance in noise_vars]
    with open_monte_carlo(jobs, scheduler) as runner:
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
            "points": runner.measure(link.scheme, points),
        }
        for path in out or ():
            _write_results(path, report, "total_snr_db" if total else "snr_db")
    if as_json:
        print_json(report)
    else:
        _print_results(report)


def _stopping_rule(frames_text: str | None, errors_text: str | None) -> tuple[int, int | None]:
    """Parse `--frames` and `--errors`.

    Returns:
        The maximum number of exchanges at each SNR, and the number of errors after which to stop
        early, or None never to stop early.
    """
    errors = parse_count("--errors", errors_text)
    default_frames = _DEFAULT_MAX_FRAMES if errors else _DEFAULT_FRAMES
    return parse_count("--frames", frames_text) or default_frames, errors


def _title(report: dict[str, Any]) -> str:
    """Return a line that names a simulation's scheme, code, block length and bits per block."""
    requested = report["config"]["link"]["scheme"]
    coding = report["config"]["coding"]
    scheme = requested.upper()
    if requested != report["scheme"]:
        scheme += f" (chose {report['scheme'].upper()})"
    code = "polar code with QAM" if requested == "stem" else f"{coding['code']} code"
    return (
        f"{scheme}, {code}, N = {coding['block_length']}: {report['bits']['controller']} bits from "
        f"the controller and {report['bits']['robot']} from the robot"
    )


def _print_results(report: dict[str, Any]) -> None:
    """Print a `pnc simulate` report as a table with one line for each SNR."""
    rows = [
        (
            f"{point['snr_db']:.2f}",
            f"{point['total_snr_db']:.2f}",
            f"{point['frames']:,}",
            f"{point['uplink_fer']:.2e}",
            f"{point['fer']:.2e}",
            "{:.1e} to {:.1e}".format(*point["fer_ci"]),
            f"{point['throughput_bps'] / 1e6:.4f}",
        )
        for point in report["points"]
    ]
    stdout.print(_title(report))
    print_table(_HEADINGS, rows)
    last = report["points"][-1]
    stdout.print(
        f"Symbol power: robot {last['power']['robot']:.3g}, "
        f"controller {last['power']['controller']:.3g}. "
        f"Correction: {last['correction_bits']:.1f} bits per block. Seed: {report['seed']}."
    )


def _write_results(path: Path, report: dict[str, Any], snr_key: str) -> None:
    """Save a `pnc simulate` report as JSON, as CSV or as a plot, according to the file's suffix.

    Args:
        path: The file to write.
        report: The simulation's settings and its `points`.
        snr_key: The SNR on a plot's horizontal axis: "snr_db" or "total_snr_db".
    """
    provenance = {key: value for key, value in report.items() if key != "points"}
    if is_plot(path):
        from gr_pnc.apps import plots  # Matplotlib takes half a second to import.
        from gr_pnc.apps.plots.simulate import plot_simulation

        figure = plot_simulation(_title(report), report["points"], snr_key)
        plots.save_plot(figure, path, json.dumps(provenance))
    elif path.suffix.lower() == ".json":
        write_json(path, report)
    else:
        write_csv(path, report["points"], **provenance)
