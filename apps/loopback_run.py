"""Run the three nodes and the channel emulator as four processes, and report on the run.

`pnc loopback` and `pnc bench` use this. Each process is a `pnc run`. The nodes send their events to
this parent process, which compares what was sent with what was decoded.
"""

import hashlib
import json
import os
import tempfile
from pathlib import Path
from typing import Any

from gr_pnc import __version__
from gr_pnc.air.scoring.audit import Audit
from gr_pnc.apps.runner.loopback_view import Progress
from gr_pnc.apps.runner.processes import Event, Processes
from gr_pnc.config import Config
from gr_pnc.errors import BadInput
from gr_pnc.host import files
from gr_pnc.link.format.schedule import schedule_for
from gr_pnc.node import conditions
from gr_pnc.node.compile_lock import compile_lock
from gr_pnc.node.warm_up import warm_up_codecs
from gr_pnc.roles import ENDS, ROLES, End, peer_of
from gr_pnc.traffic.files import as_input, as_output
from gr_pnc.traffic.request import Request

REPORT_VERSION = 1

_FREEZE_MARGIN_S = 5
"""Seconds beyond `radio.wait_s` after which a silent process counts as frozen. A larger margin lets
the processes report their own, more exact timeouts first. A smaller one ends a hung run sooner."""

_POLL_INTERVAL_S = 0.05
"""Seconds between two readings of the processes' events. A longer time needs less CPU, but delays
the progress display and the end of the run."""

_MAX_TEMP_DIR_LENGTH = 79
"""In characters. A Unix socket's path may have only about 100 bytes, and ours adds about 20."""

_READ_BYTES = 1 << 20

_EMULATOR_WORDS = "the air"
"""Every message about waiting for, or at, the channel emulator contains these words."""


def run_loopback(
    config: Config,
    requests: dict[End, Request],
    arguments: dict[str, list[str]],
    show_progress: bool,
) -> tuple[dict[str, Any], list[list[float]]]:
    """Run the three nodes and the channel emulator until they finish, or until one fails.

    Args:
        config: The config of the whole run.
        requests: The traffic that each end node sends and receives.
        arguments: Each node's flags for `pnc run`, by role. They include those of `requests`.
        show_progress: Whether to show the progress on stderr.

    Returns:
        The report of `pnc loopback --json`, whose `error` says why the run failed, if it did. Then
        the alignment error between the two uplinks over time, as rows of [time in seconds, phase
        error in units of π, relative gain error, timing error in samples].

    Raises:
        BadInput: One of the processes refused its input.
    """
    # The inputs are hashed first, because an output file may replace its own source.
    expected_digests = {peer_of(end): _sha256(request.send) for end, request in requests.items()}
    schedule = schedule_for(config)
    audit = Audit(schedule)
    progress = Progress(requests, audit, show_progress)
    processes = Processes(
        config.radio.wait_s + _FREEZE_MARGIN_S, _EventHandler(audit, progress).handle
    )
    with (
        tempfile.TemporaryDirectory(prefix="pnc-", dir=socket_temp_dir()) as folder,
        progress,
        processes.suspended_together(),
    ):
        try:
            _start_processes(processes, config, Path(folder), requests, arguments)
            with compile_lock(progress.say):
                warm_up_codecs(schedule)
            processes.follow(_POLL_INTERVAL_S)
        finally:
            processes.end()
    if processes.bad_input:
        raise BadInput(processes.error)
    report = _build_report(config, audit, processes, requests, expected_digests)
    return report, processes.reports["air"].get("trace", [])


class _EventHandler:
    """Passes the processes' messages to the user, and their measurements to the run's audit."""

    def __init__(self, audit: Audit, progress: Progress) -> None:
        """Take the audit, which scores the run, and the display for progress and messages."""
        self._audit = audit
        self._progress = progress
        self._hidden_recoveries: set[tuple[str, str]] = set()

    def handle(self, name: str, event: Event) -> None:
        """Show a text message from the process `name`, or pass its cycle's record to the audit."""
        if "say" in event:
            self._show_message(name, event["say"])
        elif name == "relay":
            self._audit.take_from_relay(event)
            self._progress.update()
        else:
            self._audit.take_from_end("robot" if name == "robot" else "controller", event)

    def _show_message(self, name: str, text: str) -> None:
        """Print a message from the process `name`, unless it is about the wait at start-up.

        Before the first cycle, it is normal that the processes wait for each other. Such a warning
        is hidden, and so is the later message that it has ended.
        """
        if (name, text) in self._hidden_recoveries:
            self._hidden_recoveries.remove((name, text))
        elif not self._audit.air_seconds and _EMULATOR_WORDS in text:
            self._hidden_recoveries.add((name, conditions.recovery_message(text)))
        else:
            self._progress.say(f"{name}: {text}")


def _start_processes(
    processes: Processes,
    config: Config,
    folder: Path,
    requests: dict[End, Request],
    arguments: dict[str, list[str]],
) -> None:
    """Start `pnc run` for each node and for the channel emulator.

    Args:
        processes: Receives the four new processes.
        config: The config of the whole run. The nodes get it without its `air` section, so they
            can learn the channel only from samples.
        folder: A temporary folder for the config files and the emulator's socket.
        requests: The traffic that each end node sends and receives.
        arguments: Each node's flags for `pnc run`, by role.
    """
    emulator_config = folder / "air.yaml"
    node_config = folder / "node.yaml"
    tree = config.model_dump(mode="json")
    tree["radio"]["address"] = f"ipc://{folder}/air"
    emulator_config.write_text(json.dumps(tree))
    del tree["air"]
    node_config.write_text(json.dumps(tree))
    for role in ROLES:
        descriptors = [] if role == "relay" else _inherited_descriptors(requests[role])
        processes.start(role, [*arguments[role], str(node_config)], descriptors)
    processes.start("air", [str(emulator_config)])


def _inherited_descriptors(request: Request) -> list[int]:
    """Return the open file descriptors that an end node's files name, such as 1 for /dev/stdout."""
    names = as_input(request.send), as_output(request.receive)
    return [number for number in map(files.descriptor_of, names) if number is not None]


def _build_report(
    config: Config,
    audit: Audit,
    processes: Processes,
    requests: dict[End, Request],
    expected_digests: dict[End, bytes | None],
) -> dict[str, Any]:
    """Return the report of `pnc loopback --json` for a run that has ended.

    Args:
        config: The config of the run.
        audit: Holds the run's goodput, latency and error rates.
        processes: Holds the four processes' own reports, and the first error.
        requests: The traffic that each end node sent and received.
        expected_digests: The SHA-256 of the file that each end node should have received, or None
            if that is unknown. A received file that differs makes the run a failure.
    """
    error = processes.error
    scores = audit.report()
    for end, expected in expected_digests.items():
        output = requests[end].receive
        received = None if error else _sha256(output)
        identical = expected == received if expected and received else None
        scores[f"to_{end}"]["identical"] = identical
        if identical is False:
            error = f"{output} differs from its source; was either file changed during the run?"
    return {
        "version": REPORT_VERSION,
        "gr_pnc": __version__,
        "ok": error is None,
        "error": error,
        "seed": config.air.seed,
        **scores,
        **_process_totals(processes.reports),
    }


def _process_totals(reports: dict[str, Event]) -> dict[str, Any]:
    """Merge the four processes' own reports, by name, into run times, memory and event counts."""
    emulator = reports["air"]
    return {
        "wall_seconds": emulator.get("wall_seconds", 0.0),
        "cpu_seconds": {name: report.get("cpu_seconds", 0.0) for name, report in reports.items()},
        "memory_bytes": {name: report.get("memory_bytes") for name, report in reports.items()},
        "retransmissions": sum(reports[end].get("retransmissions", 0) for end in ENDS),
        "overflows": sum(reports[role].get("overflows", 0) for role in ROLES),
        **{key: emulator.get(key) for key in ("late_bursts", "bursts", "alignment")},
    }


def socket_temp_dir() -> str:
    """Return a directory for temporary files whose path is short enough to hold a Unix socket."""
    default = tempfile.gettempdir()
    return default if len(default) <= _MAX_TEMP_DIR_LENGTH and default.isascii() else "/tmp"


def _sha256(name: str) -> bytes | None:
    """Return a file's SHA-256 digest, or None if it is unreadable or can be read only once.

    Pipes, devices and inherited file descriptors such as stdin count as readable only once.
    """
    if (
        files.descriptor_of(as_input(name)) is not None
        or not os.path.isfile(name)
        or not os.access(name, os.R_OK)
    ):
        return None
    digest = hashlib.sha256()
    with open(name, "rb") as file:
        while block := file.read(_READ_BYTES):
            digest.update(block)
    return digest.digest()
