"""`pnc survey`: measure a radio setup from its recordings, and write a config that imitates it."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from gr_pnc.apps.options import (
    JsonOption,
    flag,
    print_json,
    reserve_stdout_for_output,
    stderr,
    stdout,
)
from gr_pnc.apps.plots import check_plot_path
from gr_pnc.apps.plots.survey import save_survey_plot
from gr_pnc.apps.sweeps import progress_bars
from gr_pnc.apps.typed_numbers import check_positive_seconds
from gr_pnc.errors import BadInput
from gr_pnc.host import files
from gr_pnc.node.compile_lock import compile_lock
from gr_pnc.observe.recording import Recording, find_recordings
from gr_pnc.plugins import PLUGIN_KEYS
from gr_pnc.roles import ROLES
from gr_pnc.survey.imitation import imitate
from gr_pnc.survey.readers import samples_in
from gr_pnc.survey.report import report_on
from gr_pnc.survey.rig import Survey, schedule_of

_TABLE_ROWS = {
    "snr_db": ("SNR, downlink (dB)", ".1f"),
    "uplink_snr_db": ("SNR, uplink at full power (dB)", ".1f"),
    "evm_db": ("Distortion (EVM), downlink (dB)", ".0f"),
    "ppm": ("Carrier frequency offset (ppm)", "+.3f"),
    "clock_ppm": ("Sample clock offset (ppm)", "+.3f"),
    "ppm_per_s": ("Carrier frequency drift (ppm/s)", "+.4f"),
    "link_wander_deg": ("Link's phase noise in 1 ms (deg)", ".2f"),
    "phase_noise_deg": ("Node's phase noise in 1 ms (deg)", ".2f"),
    "phase_noise_separate": ("Fraction not common to TX and RX", ".2f"),
    "delay_spread_ns": ("RMS delay spread (ns)", ".0f"),
    "doppler_hz": ("Doppler frequency (Hz)", ".1f"),
    "rician_k_db": ("Rician K factor (dB)", ".1f"),
    "shadowing_db": ("Shadowing (dB)", ".1f"),
    "round_trip_samples": ("Round-trip delay (samples)", ".1f"),
    "leakage_dbfs": ("Carrier leakage (dBFS)", ".0f"),
    "noise_dbfs": ("Thermal noise (dBFS)", ".1f"),
    "interference_duty": ("Interference duty cycle", ".1%"),
    "interference_db": ("Median interference to noise (dB)", ".0f"),
}
"""The heading and the number format of each line of the table, by its key in the report."""

_HEADING_WIDTH = 34
_COLUMN_WIDTH = 13


def command(
    paths: Annotated[
        list[Path],
        typer.Argument(
            metavar="RECORDINGS",
            help="The folder that was given to --record, or one recording for each node.",
        ),
    ],
    out: Annotated[
        Path | None,
        flag("FILE", "Write a config with which the channel emulator imitates the setup."),
    ] = None,
    plot: Annotated[
        Path | None,
        flag("FILE.png", "The file for the plot. Default: survey.png, next to the recordings."),
    ] = None,
    seconds: Annotated[
        float, flag("SECONDS", "How much air time to read from each recording. Default: 60.")
    ] = 60,
    skip: Annotated[
        float | None,
        flag(
            "SECONDS",
            "How much air time to skip after the first burst. "
            "Default: 0, or 5 if the run used radio.usrp.auto_gain.",
        ),
    ] = None,
    overrides: Annotated[
        list[str] | None,
        flag(
            "KEY=VALUE",
            "Allow a class of your own that the recordings name, as KEY=module:Class. "
            "May be repeated.",
            "--set",
        ),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Measure a radio setup from the recordings of one run.

    The survey estimates the SNR, the oscillators' offsets and phase noise, the fading and the
    interference. It also advises a lead time (link.lead_ms).

    Example: pnc survey recordings --out rig.yaml
    """
    _check_arguments(seconds, skip, overrides or ())
    recordings = [found for path in paths for found in find_recordings(path, overrides or ())]
    max_samples = samples_in(schedule_of(recordings), seconds)
    plot = plot or _default_plot_path(recordings[0])
    _check_outputs(recordings, out, plot)
    reserve_stdout_for_output(out, as_json)
    with compile_lock(stderr.print), progress_bars() as bars:
        total = sum(min(recording.samples, max_samples) for recording in recordings)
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
        sections = _recording_lines(report), _table_lines(report), _closing_lines(report)
        stdout.print("\n\n".join("\n".join(lines) for lines in sections))


def _check_arguments(seconds: float, skip: float | None, overrides: Sequence[str]) -> None:
    """Raise BadInput for an invalid `--seconds` or `--skip`, or a `--set` that names no plug-in."""
    check_positive_seconds("--seconds", seconds)
    if skip is not None and not skip >= 0:
        raise BadInput(f"--skip {skip:g} is out of range; give a time of zero or more")
    for override in overrides:
        if override.partition("=")[0].strip() not in PLUGIN_KEYS:
            raise BadInput(f"--set {override}: a survey can set only {', '.join(PLUGIN_KEYS)}")


def _default_plot_path(recording: Recording) -> Path:
    """Return survey.png in the recording's folder if possible, or else in the current one."""
    path = recording.path
    folder_is_usable = os.access(path.parent, os.W_OK) and files.descriptor_of(path) is None
    return (path.parent if folder_is_usable else Path()) / "survey.png"


def _check_outputs(recordings: Sequence[Recording], out: Path | None, plot: Path) -> None:
    """Raise BadInput unless both outputs are writable, distinct, and not part of a recording."""
    check_plot_path(plot)
    inputs = [file for recording in recordings for file in recording.files]
    if any(files.same_file(plot, file) for file in inputs):
        raise BadInput(f"--plot {plot} is a recording; choose another name")
    if out:
        files.check_writable(out)
        if any(files.same_file(out, file) for file in (*inputs, plot)):
            raise BadInput(f"--out {out} is a recording or the plot; choose another name")


def _recording_lines(report: dict[str, Any]) -> list[str]:
    """Return the lines of text that say which recordings a survey read, and how much of each."""
    lines = []
    for role, recording in report["recordings"].items():
        line = f"{recording['path']}: {recording['air_seconds']:.2f} s received by the {role}"
        if recording["trouble"]:
            line += f"; most frequent warning: {recording['trouble']}"
        lines.append(line)
    if report["skipped_seconds"]:
        lines.append(f"The first {report['skipped_seconds']:g} s of the link were skipped.")
    return lines


def _table_lines(report: dict[str, Any]) -> list[str]:
    """Return a survey's measurements as the lines of a table, with a column for each node.

    A value that could not be measured is shown as "unknown" with the letter of a footnote, which
    gives the reason.
    """
    lines = [_table_line("", ROLES)]
    letters: dict[str, str] = {}
    for key, (heading, number_format) in _TABLE_ROWS.items():
        entries = []
        for role in ROLES:
            reason = report["unknown"].get(f"{role}.{key}")
            if reason:
                letter = letters.setdefault(reason, chr(ord("a") + len(letters)))
                entries.append(f"unknown ({letter})")
            elif key in report[role]:
                entries.append(format(report[role][key], number_format))
            else:
                entries.append("")
        lines.append(_table_line(heading, entries))
    return [*lines, "", *(f"({letter}) {reason}" for reason, letter in letters.items())]


def _table_line(heading: str, entries: Sequence[str]) -> str:
    """Return one line of the survey's table: a heading, then right-aligned entries."""
    columns = "".join(entry.rjust(_COLUMN_WIDTH) for entry in entries)
    return (heading.ljust(_HEADING_WIDTH) + columns).rstrip()


def _closing_lines(report: dict[str, Any]) -> list[str]:
    """Return the lines of text that give a survey's advised lead time, and the files written."""
    lead = report["lead"]
    if lead:
        advice = (
            f"{lead['advised_ms']} ms is advised for an adaptive link; "
            f"the run used {lead['used_ms']:g} ms"
        )
    else:
        advice = f"no advice: {report['unknown']['lead']}"
    lines = [f"Lead time  {advice}", f"Plot       {report['plot']}"]
    if report["config"]:
        lines.append(f"Config     {report['config']}")
    return lines
