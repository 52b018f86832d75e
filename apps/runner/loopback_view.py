"""What `pnc loopback` shows: its progress and its report."""

import os
import time
from typing import Any

from rich import progress as bars

from gr_pnc.air.scoring.audit import Audit
from gr_pnc.apps.options import stderr
from gr_pnc.roles import ENDS, End, peer_of
from gr_pnc.schemes.catalogue import PNC_SCHEMES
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
            if "on_time" in way:
                line += f"\n{'':19}{way['on_time']:.2%} of the messages on time"
                if misses := way["longest_miss_run"]:
                    line += f", at most {misses:,} missed in a row"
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
    if len(report["schemes"]) > 1:
        shares = (f"{name.upper()} {share:.0%}" for name, share in report["schemes"].items())
        lines.append(("Schemes", ", ".join(shares)))
    summed = sum(report["schemes"].get(name, 0) for name in PNC_SCHEMES) > 0.5  # only PNC aligns
    if summed and (alignment := report["alignment"]) and alignment["phase_rms_pi"] is not None:
        errors = "{phase_rms_pi:.3f}π in phase, {gain_rms:.1%} in gain, "
        errors += "{timing_rms_samples:.3f} sample in timing"
        lines.append(("Alignment (rms)", errors.format(**alignment)))
    if report["late_bursts"] or report["overflows"]:
        late = f"{report['late_bursts']:,} of {report['bursts']:,} bursts late"
        lines.append(("Radio", f"{late}, {report['overflows']:,} overflows"))
    return "\n".join(f"{name:19}{line}" for name, line in lines)
