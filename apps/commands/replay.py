"""pnc replay: decode a recording offline, and plot it."""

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
    RoleOption,
    SetOption,
    flag,
    node_named,
    print_json,
    stderr,
    stdout,
)
from gr_pnc.apps.plots import check_plot_path
from gr_pnc.apps.plots.replay import ReplayPlot
from gr_pnc.config import load
from gr_pnc.errors import BadInput, RunFailed
from gr_pnc.host import files
from gr_pnc.link.format.schedule import schedule_for
from gr_pnc.node.warm_up import one_at_a_time, warm_up_codecs
from gr_pnc.observe.readings import Average
from gr_pnc.observe.recording import Recording, find_recording
from gr_pnc.observe.replay import Cycle, replay
from gr_pnc.traffic.files import as_output

REPORT_VERSION = 1


def command(
    path: Annotated[
        Path,
        typer.Argument(
            metavar="RECORDING", help="A SigMF file or archive, or the folder of --record."
        ),
    ],
    role: RoleOption = "",
    out: Annotated[Path | None, flag("FILE", "Write the decoded bytes here; - is stdout.")] = None,
    plot: Annotated[
        Path | None, flag("FILE.png", "Where to plot. Default: beside the recording.")
    ] = None,
    overrides: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Decode a recording as its node did, or with --set as it might have, and plot it."""
    recording = find_recording(path, node_named(role) if role else None, overrides or ())
    config = load(recording.config, overrides or ())
    if config.radio.sample_rate != recording.config.radio.sample_rate:
        raise BadInput("radio.sample_rate is the recording's own, and --set cannot change it")
    schedule = schedule_for(config)
    out = out and Path(as_output(str(out)))
    plot = _checked_outputs(recording, out, plot)
    if out and files.is_stdout(out):
        if as_json:
            raise BadInput(f"--json and --out {out} both need stdout; leave one out")
        files.reserve_stdout()
    with one_at_a_time(stderr.print):
        warm_up_codecs(schedule)

    drawing = ReplayPlot(recording, schedule)
    with ExitStack() as stack:
        name = stack.enter_context(files.replacing(out)) if out else os.devnull
        decoded = stack.enter_context(open(name, "wb"))
        figures = _decode(replay(recording, schedule), decoded, drawing)
    drawing.save(plot)
    report = _describe(recording) | figures | {"plot": str(plot)}
    if as_json:
        print_json(report)
    else:
        stdout.print(_summary(report))
    if not report["heard_cycles"]:
        raise RunFailed(f"nothing decodes; {report['trouble'] or 'the recording is too short'}")


def _checked_outputs(recording: Recording, out: Path | None, plot: Path | None) -> Path:
    if plot is None:
        handed_over = files.descriptor_of(recording.path) is not None
        beside = os.access(recording.path.parent, os.W_OK) and not handed_over
        plot = (recording.path if beside else Path(recording.path.name)).with_suffix(".png")
    check_plot_path(plot)
    if any(files.same_file(plot, each) for each in recording.files):
        raise BadInput(f"--plot {plot} is the recording; name another file")
    if out:
        files.check_writable(out)
        if any(files.same_file(out, each) for each in (*recording.files, plot)):
            raise BadInput(f"--out {out} is the recording or its plot; name another file")
    return plot


def _decode(cycles: Iterator[Cycle], decoded: IO[bytes], drawing: ReplayPlot) -> dict[str, Any]:
    counts = Counter(cycles=0, heard_cycles=0, blocks=0, forwarded_blocks=0, decoded_bytes=0)
    average, troubles = Average(), Counter[str | None]()
    for cycle in cycles:
        decoded.write(cycle.decoded)
        drawing.add(cycle)
        average.add(cycle.readings)
        troubles[cycle.warning] += 1
        counts.update(
            cycles=1,
            heard_cycles=bool(cycle.readings),
            blocks=cycle.blocks,
            forwarded_blocks=cycle.forwarded_blocks,
            decoded_bytes=len(cycle.decoded),
        )
    usual = max(troubles, key=troubles.__getitem__, default=None)
    return {**counts, "means": average.means(), "trouble": usual}


def _describe(recording: Recording) -> dict[str, Any]:
    gaps = [after.time - time - length for (time, length), after in pairwise(recording.stretches)]
    return {
        "version": REPORT_VERSION,
        "recording": str(recording.path),
        "role": recording.role,
        "complete": recording.complete,
        "samples": recording.samples,
        "air_seconds": (recording.samples + sum(gaps)) / recording.config.radio.sample_rate,
        "gaps": len(gaps),
        "missing_samples": sum(gaps),
    }


def _summary(report: dict[str, Any]) -> str:
    lines = {
        "Recording": "{recording}, {air_seconds:.2f} s of what the {role} heard",
        "Cut short": not report["complete"] and "it ends after {samples:,} samples",
        "Gaps": report["gaps"] and "{gaps:,}, of {missing_samples:,} samples in all",
        "Heard": "{heard_cycles:,} of {cycles:,} cycles",
        "Decoded": "{blocks:,} blocks, {forwarded_blocks:,} of them forwarded",
        "Mostly": report["trouble"] and "{trouble}",
        "Plot": "{plot}",
    }
    return "\n".join(f"{name:11}{line.format(**report)}" for name, line in lines.items() if line)
