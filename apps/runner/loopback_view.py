"""What `pnc loopback` shows: its progress while it runs, and a summary at the end."""

import os
import time
from typing import Any

from rich import progress as bars

from gr_pnc.air.scoring.audit import Audit
from gr_pnc.apps.options import stderr
from gr_pnc.roles import ENDS, End, peer_of
from gr_pnc.schemes.catalogue import PNC_SCHEMES
from gr_pnc.traffic.request import Request

_LOG_INTERVAL_S = 2.0
"""The time between progress lines in a log, in seconds. A shorter one fills the log faster."""
_BAR_INTERVAL_S = 0.1
"""The time between updates of the progress bars, in seconds. A shorter one costs more CPU."""
_LABEL_WIDTH = 19
"""The width of the summary's first column, in characters."""


class Progress:
    """Shows progress as bars on a terminal, or as an occasional line in a log."""

    def __init__(self, requests: dict[End, Request], audit: Audit, shown: bool) -> None:
        """Prepare a bar for each direction that carries traffic.

        Args:
            requests: The traffic that each end node was asked to carry.
            audit: Keeps the run's air time, and the bytes that each end node has received.
            shown: False hides the progress, but not the nodes' messages.
        """
        self._audit = audit
        self._shown = shown
        self._duration_s = requests["robot"].duration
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
            if source or self._duration_s:
                size = os.path.getsize(source) if os.path.isfile(source) else None
                total = self._duration_s or size
                self._tasks[end] = self._bars.add_task(f"to the {end}", total=total, amount="")
        self._next_update_s = 0.0

    def __enter__(self) -> None:
        """Show the bars, if there is a terminal for them."""
        if not self._bars.disable:
            self._bars.start()

    def __exit__(self, *_: object) -> None:
        """Remove the bars."""
        if not self._bars.disable:
            self._bars.stop()

    def say(self, text: str) -> None:
        """Print one line on stderr, above the bars."""
        stderr.print(text)

    def update(self) -> None:
        """Move the bars or print a progress line, if an update is due."""
        now = time.monotonic()
        if not self._shown or now < self._next_update_s:
            return
        audit = self._audit
        is_first = not self._next_update_s
        self._next_update_s = now + (_LOG_INTERVAL_S if self._bars.disable else _BAR_INTERVAL_S)
        for end, task in self._tasks.items():
            done = audit.air_seconds if self._duration_s else audit.received[end]
            self._bars.update(task, completed=done, amount=f"{audit.received[end]:,} bytes")
        if self._bars.disable and not is_first:
            amounts = ", ".join(
                f"{audit.received[end]:,} bytes to the {end}" for end in self._tasks
            )
            self.say(f"{audit.air_seconds:6.1f} s of air time: {amounts}")


def summary(report: dict[str, Any], requests: dict[End, Request]) -> str:
    """Return the table that `pnc loopback` prints at the end.

    Args:
        report: The run's report, as --json would print it.
        requests: The traffic that each end node was asked to carry.
    """
    rows = {f"To the {end}": _describe_traffic(report, end, requests[end]) for end in ENDS}
    rows["Time"] = _describe_times(report)
    if report["modes"]:
        errors = f"{report['uplink_fer']:.2%} of {report['uplink_blocks']:,} blocks wrong"
        rows["Uplink"] = f"{errors}, {report['retransmissions']:,} retransmissions"
        rows["Mode"] = _describe_modes(report["modes"])
    if len(report["schemes"]) > 1:
        shares = (f"{name.upper()} {share:.0%}" for name, share in report["schemes"].items())
        rows["Schemes"] = ", ".join(shares)
    rows["Alignment (rms)"] = _describe_alignment(report)
    if report["late_bursts"] or report["overflows"]:
        late = f"{report['late_bursts']:,} of {report['bursts']:,} bursts late"
        rows["Radio"] = f"{late}, {report['overflows']:,} overflows"
    line_break = "\n" + " " * _LABEL_WIDTH
    return "\n".join(
        label.ljust(_LABEL_WIDTH) + text.replace("\n", line_break)
        for label, text in rows.items()
        if text
    )


def _describe_traffic(report: dict[str, Any], end: End, request: Request) -> str:
    """Return lines on the bytes, goodput and latency to one end node, or "" if it had none."""
    traffic = report[f"to_{end}"]
    if not (request.receive or traffic["bytes"] or request.duration):
        return ""
    text = f"{traffic['bytes']:,} bytes, {traffic['goodput_bps'] / 1e3:.0f} kbit/s"
    if traffic["latency_ms"]["p50"] is not None:
        text += ", latency {p50:.1f} ms (p99 {p99:.1f})".format(**traffic["latency_ms"])
    if "on_time" in traffic:
        text += f"\n{traffic['on_time']:.2%} of the messages on time"
        if traffic["longest_miss_run"]:
            text += f", at most {traffic['longest_miss_run']:,} missed in a row"
    if request.receive and report["ok"]:
        text += f"\n{request.receive} arrived complete"
        if traffic["identical"]:
            text += ", identical to its source"
    return text


def _describe_times(report: dict[str, Any]) -> str:
    """Return a line with a run's air time, its wall-clock time, and its time to lock."""
    lock_s = report["lock_seconds"]
    times = f"{report['air_seconds']:.2f} s of air time in {report['wall_seconds']:.1f} s"
    return times + (f", locked after {lock_s:.2f} s" if lock_s else ", never locked")


def _describe_modes(modes: list[dict[str, Any]]) -> str:
    """Return a line on the first of a report's modes, which is the one that was used most."""
    bits = modes[0]["bits"]
    scheme = modes[0]["scheme"].upper()
    text = f"{scheme}, {bits['controller']:,} and {bits['robot']:,} bits per block"
    return text + (f" (most used of {len(modes)} modes)" if len(modes) > 1 else "")


def _describe_alignment(report: dict[str, Any]) -> str:
    """Return a line with the rms errors between the two end nodes' signals at the relay.

    Only PNC aligns the signals, so this is "" unless PNC was used in most cycles.
    """
    pnc_share = sum(report["schemes"].get(name, 0) for name in PNC_SCHEMES)
    alignment = report["alignment"]
    if pnc_share <= 0.5 or not alignment or alignment["phase_rms_pi"] is None:
        return ""
    return (
        f"{alignment['phase_rms_pi']:.3f}π in phase, {alignment['gain_rms']:.1%} in gain, "
        f"{alignment['timing_rms_samples']:.3f} sample in timing"
    )
