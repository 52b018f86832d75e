"""What `pnc loopback` shows: its progress, its report, and the plot of the alignment."""

import os
import time
from pathlib import Path
from typing import Any

from rich import progress as bars

from gr_pnc import files
from gr_pnc.air.audit import Audit
from gr_pnc.apps.options import stderr
from gr_pnc.errors import BadInput
from gr_pnc.roles import ENDS, End, peer_of
from gr_pnc.traffic.request import Request

_LINE_EVERY_S = 2.0


class Progress:
    """Bars on a terminal, and a line now and then in a log."""

    def __init__(self, requests: dict[End, Request], audit: Audit, shown: bool) -> None:
        self._audit, self._shown = audit, shown
        self._duration = requests["robot"].duration
        self._bars = bars.Progress(
            bars.TextColumn("{task.description}"),
            bars.BarColumn(),
            bars.TaskProgressColumn(),
            bars.TextColumn("{task.fields[amount]}"),
            console=stderr,
            transient=True,
            refresh_per_second=4,
            redirect_stdout=False,
            disable=not (shown and stderr.is_terminal),
        )
        self._tasks = {}
        for end in ENDS:
            source = requests[peer_of(end)].send
            if source or self._duration:
                size = os.path.getsize(source) if os.path.isfile(source) else None
                total = self._duration or size
                self._tasks[end] = self._bars.add_task(f"to the {end}", total=total, amount="")
        self._next_line = 0.0

    def __enter__(self) -> None:
        if not self._bars.disable:
            self._bars.start()

    def __exit__(self, *_: object) -> None:
        if not self._bars.disable:
            self._bars.stop()

    def say(self, text: str) -> None:
        stderr.print(text)

    def update(self) -> None:
        if not self._shown or (now := time.monotonic()) < self._next_line:
            return
        audit, first = self._audit, not self._next_line
        self._next_line = now + (_LINE_EVERY_S if self._bars.disable else 0.1)
        for end, task in self._tasks.items():
            done = audit.air_seconds if self._duration else audit.received[end]
            self._bars.update(task, completed=done, amount=f"{audit.received[end]:,} bytes")
        if self._bars.disable and not first:
            amounts = ", ".join(
                f"{audit.received[end]:,} bytes to the {end}" for end in self._tasks
            )
            self.say(f"{audit.air_seconds:6.1f} s of air: {amounts}")


def summary(report: dict[str, Any], requests: dict[End, Request]) -> str:
    lines = []
    for end in ENDS:
        way, request = report[f"to_{end}"], requests[end]
        if request.receive or way["bytes"] or request.duration:
            line = f"{way['bytes']:,} bytes, {way['goodput_bps'] / 1e3:.0f} kbit/s"
            if way["latency_ms"]["p50"] is not None:
                line += ", latency {p50:.1f} ms (p99 {p99:.1f})".format(**way["latency_ms"])
            if request.receive and report["ok"]:
                checked = ", identical to its source" if way["identical"] else ""
                line += f"\n{'':19}{request.receive} arrived whole{checked}"
            lines.append((f"To the {end}", line))
    lock = report["lock_seconds"]
    times = f"{report['air_seconds']:.2f} s of air in {report['wall_seconds']:.1f} s"
    lines.append(("Time", times + (f", locked after {lock:.2f} s" if lock else ", never locked")))
    if report["modes"]:
        blocks = f"{report['uplink_fer']:.2%} of {report['uplink_blocks']:,} blocks wrong"
        lines.append(("Uplink", f"{blocks}, {report['retransmissions']:,} retransmissions"))
        mode = "{scheme}, {bits[controller]} and {bits[robot]} bits a block"
        usual = report["modes"][0] | {"scheme": report["modes"][0]["scheme"].upper()}
        others = len(report["modes"]) - 1
        lines.append(("Mode", mode.format(**usual) + (f", and {others} more" if others else "")))
    if (alignment := report["alignment"]) and alignment["phase_rms_pi"] is not None:
        errors = "{phase_rms_pi:.3f}π in phase, {gain_rms:.1%} in gain, "
        errors += "{timing_rms_samples:.3f} sample in timing"
        lines.append(("Alignment (rms)", errors.format(**alignment)))
    if report["late_bursts"] or report["overflows"]:
        late = f"{report['late_bursts']:,} of {report['bursts']:,} bursts late"
        lines.append(("Radio", f"{late}, {report['overflows']:,} overflows"))
    return "\n".join(f"{name:19}{line}" for name, line in lines)


def plot_alignment(trace: list[list[float]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 5.5), layout="constrained")
    panels = figure.subplots(3, 1, sharex=True)
    labels = ("Phase (× π)", "Gain (ratio − 1)", "Timing (samples)")
    for column, (panel, label) in enumerate(zip(panels, labels, strict=True), 1):
        panel.plot([row[0] for row in trace], [row[column] for row in trace], ".-", ms=3, lw=0.6)
        panel.set(ylabel=label, ylim=(0, None))
        panel.grid(alpha=0.3)
    panels[0].set_title("Error between the two uplinks at the relay, rms over subcarriers")
    panels[-1].set(xlabel="Air time (s)", xlim=(0, None))
    with files.replacing(path) as partial:
        try:
            figure.savefig(partial, dpi=100, format=path.suffix[1:] or "png")
        except ValueError:
            raise BadInput(f"--plot {path}: name a .png, .svg or .pdf file") from None
