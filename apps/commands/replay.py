"""`pnc replay`: decode one node's recording offline, and plot it."""

import os
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import pairwise
from pathlib import Path
from typing import IO, Annotated, Any

import typer

from gr_pnc.apps.options import (
    JsonOption,
    SetOption,
    flag,
    parse_role,
    print_json,
    reserve_stdout_for_output,
    role_flag,
    stderr,
    stdout,
)
from gr_pnc.apps.plots import check_plot_path
from gr_pnc.apps.plots.replay import ReplayPlot
from gr_pnc.config import load
from gr_pnc.errors import BadInput, RunFailed
from gr_pnc.host import files
from gr_pnc.link.format.schedule import schedule_for
from gr_pnc.node.compile_lock import compile_lock
from gr_pnc.node.warm_up import warm_up_codecs
from gr_pnc.observe.readings import Average
from gr_pnc.observe.recording import Recording, find_recording
from gr_pnc.observe.replay import ReplayedCycle, replay
from gr_pnc.traffic.files import as_output

REPORT_VERSION = 1


def command(
    path: Annotated[
        Path,
        typer.Argument(
            metavar="RECORDING",
            help="A SigMF file or archive, or the folder that was given to --record.",
        ),
    ],
    role: Annotated[
        str, role_flag("Take this node's recording from a folder. Default: the relay's, if any.")
    ] = "",
    out: Annotated[
        Path | None, flag("FILE", "Write the decoded bytes to this file, or - for stdout.")
    ] = None,
    plot: Annotated[
        Path | None, flag("FILE.png", "The file for the plot. Default: next to the recording.")
    ] = None,
    overrides: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Decode a recording with the same receiver that the node used, and plot the results.

    With --set, you can try other receiver settings on the same samples.

    Example: pnc replay recordings --set coding.demapper=modulo
    """
    recording = find_recording(path, parse_role(role) if role else None, overrides or ())
    config = load(recording.config, overrides or ())
    if config.radio.sample_rate != recording.config.radio.sample_rate:
        raise BadInput("radio.sample_rate is fixed by the recording, so --set cannot change it")
    schedule = schedule_for(config)
    out = out and Path(as_output(str(out)))
    plot = plot or _default_plot_path(recording)
    _check_outputs(recording, out, plot)
    reserve_stdout_for_output(out, as_json)
    with compile_lock(stderr.print):
        warm_up_codecs(schedule)

    drawing = ReplayPlot(recording, schedule)
    with ExitStack() as stack:
        name = stack.enter_context(files.replacing(out)) if out else os.devnull
        output = stack.enter_context(open(name, "wb"))
        totals = _consume_cycles(replay(recording, schedule), output, drawing)
    drawing.save(plot)
    report = _recording_report(recording) | totals | {"plot": str(plot)}
    if as_json:
        print_json(report)
    else:
        stdout.print(_summary(report))
    if not report["heard_cycles"]:
        reason = report["trouble"] or "the recording is too short"
        raise RunFailed(f"no burst could be decoded; {reason}")


def _default_plot_path(recording: Recording) -> Path:
    """Return the recording's name with .png: in its folder if possible, else in the current one."""
    path = recording.path
    folder_is_usable = os.access(path.parent, os.W_OK) and files.descriptor_of(path) is None
    return (path if folder_is_usable else Path(path.name)).with_suffix(".png")


def _check_outputs(recording: Recording, out: Path | None, plot: Path) -> None:
    """Raise BadInput unless both outputs are writable, distinct, and not part of the recording."""
    check_plot_path(plot)
    if any(files.same_file(plot, file) for file in recording.files):
        raise BadInput(f"--plot {plot} is the recording; choose another name")
    if out:
        files.check_writable(out)
        if any(files.same_file(out, file) for file in (*recording.files, plot)):
            raise BadInput(f"--out {out} is the recording or its plot; choose another name")


def _consume_cycles(
    cycles: Iterator[ReplayedCycle], output: IO[bytes], drawing: ReplayPlot
) -> dict[str, Any]:
    """Write each replayed cycle's decoded bytes to `output`, add it to the plot, and count it.

    Returns:
        These keys of the JSON report: the counts `cycles`, `heard_cycles` (those in which a burst
        was received), `blocks`, `forwarded_blocks` and `decoded_bytes`; `means`, the mean of each
        measurement; and `trouble`, the most frequent warning, or None if having no warning was
        more frequent.
    """
    counts = Counter(cycles=0, heard_cycles=0, blocks=0, forwarded_blocks=0, decoded_bytes=0)
    average = Average()
    warning_counts = Counter[str | None]()
    for cycle in cycles:
        output.write(cycle.decoded)
        drawing.add(cycle)
        average.add(cycle.readings)
        warning_counts[cycle.warning] += 1
        counts.update(
            cycles=1,
            heard_cycles=bool(cycle.readings),
            blocks=cycle.blocks,
            forwarded_blocks=cycle.forwarded_blocks,
            decoded_bytes=len(cycle.decoded),
        )
    main_warning = max(warning_counts, key=warning_counts.__getitem__, default=None)
    return {**counts, "means": average.means(), "trouble": main_warning}


def _recording_report(recording: Recording) -> dict[str, Any]:
    """Return the keys of the JSON report that give a recording's node, length and sample gaps."""
    gap_samples = [
        following.time - start - length
        for (start, length), following in pairwise(recording.stretches)
    ]
    missing_samples = sum(gap_samples)
    return {
        "version": REPORT_VERSION,
        "recording": str(recording.path),
        "role": recording.role,
        "complete": recording.complete,
        "samples": recording.samples,
        "air_seconds": (recording.samples + missing_samples) / recording.config.radio.sample_rate,
        "gaps": len(gap_samples),
        "missing_samples": missing_samples,
    }


def _summary(report: dict[str, Any]) -> str:
    """Return a `pnc replay` report as lines of text, without those that do not apply."""
    templates = {
        "Recording": "{recording}, {air_seconds:.2f} s received by the {role}",
        "Incomplete": not report["complete"] and "the recording ends after {samples:,} samples",
        "Gaps": report["gaps"] and "{gaps:,}, with {missing_samples:,} samples missing in total",
        "Received": "a burst in {heard_cycles:,} of {cycles:,} cycles",
        "Decoded": "{blocks:,} blocks, of which {forwarded_blocks:,} were forwarded",
        "Warning": report["trouble"] and "{trouble}",
        "Plot": "{plot}",
    }
    return "\n".join(
        f"{heading:12}{template.format(**report)}"
        for heading, template in templates.items()
        if template
    )
