"""pnc survey: measure a rig from its recordings, and write a config that imitates it."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from gr_pnc.apps.options import JsonOption, SetOption, flag, print_json, stderr, stdout
from gr_pnc.apps.plots import check_plot_path
from gr_pnc.apps.plots.survey import save_survey_plot
from gr_pnc.apps.sweeps import progress_bars
from gr_pnc.errors import BadInput
from gr_pnc.host import files
from gr_pnc.node.warm_up import one_at_a_time
from gr_pnc.observe.recording import Recording, find_recordings
from gr_pnc.plugins import PLUGIN_KEYS
from gr_pnc.roles import ROLES
from gr_pnc.survey.imitation import imitate
from gr_pnc.survey.listening import samples_in
from gr_pnc.survey.report import report_on
from gr_pnc.survey.rig import Survey, schedule_of

_ROWS = {
    "snr_db": ("SNR, downlink (dB)", ".1f"),
    "uplink_snr_db": ("SNR, uplink at full power (dB)", ".1f"),
    "evm_db": ("Distortion, downlink (dB)", ".0f"),
    "ppm": ("Crystal, by the carrier (ppm)", "+.3f"),
    "clock_ppm": ("Crystal, by the clock (ppm)", "+.3f"),
    "ppm_per_s": ("Its drift (ppm/s)", "+.4f"),
    "link_wander_deg": ("Link's wander in 1 ms (deg)", ".2f"),
    "phase_noise_deg": ("Node's own wander (deg)", ".2f"),
    "phase_noise_separate": ("Its share apart in TX and RX", ".2f"),
    "delay_spread_ns": ("Delay spread (ns)", ".0f"),
    "doppler_hz": ("Doppler (Hz)", ".1f"),
    "rician_k_db": ("K factor (dB)", ".1f"),
    "shadowing_db": ("Shadowing (dB)", ".1f"),
    "round_trip_samples": ("Round trip (samples)", ".1f"),
    "leakage_dbfs": ("Carrier leakage (dBFS)", ".0f"),
    "noise_dbfs": ("Thermal noise (dBFS)", ".1f"),
    "interference_duty": ("Interference, share of time", ".1%"),
    "interference_db": ("Its median over the noise (dB)", ".0f"),
}


def command(
    paths: Annotated[
        list[Path],
        typer.Argument(
            metavar="RECORDINGS", help="The folder of --record, or one recording for each node."
        ),
    ],
    out: Annotated[
        Path | None, flag("CONFIG", "Write a config whose air imitates the rig.")
    ] = None,
    plot: Annotated[
        Path | None, flag("FILE.png", "Where to plot. Default: survey.png beside the recordings.")
    ] = None,
    seconds: Annotated[float, flag("AIR_SECONDS", "How much to read of each (60).")] = 60,
    skip: Annotated[
        float | None, flag("AIR_SECONDS", "Leave out the link's start (0; 5 with auto_gain).")
    ] = None,
    overrides: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Measure a rig from the recordings of one run: SNR, oscillators, fading and interference."""
    if not seconds > 0:
        raise BadInput(f"--seconds {seconds:g}: give a time above zero")
    if skip is not None and not skip >= 0:
        raise BadInput(f"--skip {skip:g}: give a time of zero or more")
    for override in overrides or ():
        if override.partition("=")[0].strip() not in PLUGIN_KEYS:
            raise BadInput(f"--set {override}: a survey takes only {', '.join(PLUGIN_KEYS)}")
    recordings = [each for path in paths for each in find_recordings(path, overrides or ())]
    most = samples_in(schedule_of(recordings), seconds)
    plot = _checked_outputs(recordings, out, plot)
    if out and files.is_stdout(out):
        if as_json:
            raise BadInput(f"--json and --out {out} both need stdout; leave one out")
        files.reserve_stdout()
    with one_at_a_time(stderr.print), progress_bars() as bars:
        total = sum(min(each.samples, most) for each in recordings)
        bar = bars.add_task("survey", total=total, counts="")
        survey = Survey(recordings, seconds, skip, lambda samples: bars.advance(bar, samples))
    report = report_on(survey) | {"plot": str(plot), "config": out and str(out)}
    if out:
        with files.replacing(out) as partial:
            partial.write_text(imitate(survey, report), "utf-8")
    save_survey_plot(survey, report, plot)
    if as_json:
        print_json(report)
    else:
        stdout.print("\n".join(_summary(report)))


def _checked_outputs(recordings: Sequence[Recording], out: Path | None, plot: Path | None) -> Path:
    if plot is None:
        first = recordings[0].path
        beside = os.access(first.parent, os.W_OK) and files.descriptor_of(first) is None
        plot = (first.parent if beside else Path()) / "survey.png"
    check_plot_path(plot)
    taken = [file for recording in recordings for file in recording.files]
    if any(files.same_file(plot, each) for each in taken):
        raise BadInput(f"--plot {plot} is a recording; name another file")
    if out:
        files.check_writable(out)
        if any(files.same_file(out, each) for each in (*taken, plot)):
            raise BadInput(f"--out {out} is a recording or the plot; name another file")
    return plot


def _summary(report: dict[str, Any]) -> list[str]:
    lines = [
        f"{each['path']}: {each['air_seconds']:.2f} s of what the {role} heard"
        + (f"; mostly, {each['trouble']}" if each["trouble"] else "")
        for role, each in report["recordings"].items()
    ]
    if report["skipped_seconds"]:
        lines.append(f"The link's first {report['skipped_seconds']:g} s are left out.")
    lines += ["", " " * 32 + "".join(f"{role:>12}" for role in ROLES)]
    reasons: dict[str, int] = {}
    for key, (title, style) in _ROWS.items():
        cells = []
        for role in ROLES:
            if why := report["unknown"].get(f"{role}.{key}"):
                cells.append(f"unknown {chr(ord('a') + reasons.setdefault(why, len(reasons)))}")
            else:
                cells.append(format(report[role][key], style) if key in report[role] else "")
        lines.append((f"{title:32}" + "".join(f"{cell:>12}" for cell in cells)).rstrip())
    lines += ["", *(f"{chr(ord('a') + number)}: {why}" for why, number in reasons.items())]
    if lead := report["lead"]:
        advice = f"{lead['advised_ms']} ms suits the adaptive link; the run had {lead['used_ms']:g}"
    else:
        advice = f"no advice: {report['unknown']['lead']}"
    lines += ["", f"Lead    {advice}", f"Plot    {report['plot']}"]
    return lines + ([f"Config  {report['config']}"] if report["config"] else [])
