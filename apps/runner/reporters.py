"""Where a node's messages and its final report go: to the user, or to `pnc loopback`."""

import faulthandler
import json
import os
import pickle
import signal
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any

from gr_pnc.apps.options import stderr
from gr_pnc.host.files import reserve_stdout, write_all, writing

_PROGRESS_INTERVAL_S = 5.0
"""The minimum time between progress lines, in seconds. A shorter one fills a log faster."""
_MAX_BUFFERED_EVENTS = 1000
"""How many events may wait to be sent to the parent. More use memory, and fewer cost more sends."""
_EXIT_TIMEOUT_S = 30.0
"""How long a process may take to exit, in seconds.

A longer time allows slower `atexit` functions in a user's blocks. A shorter one ends a hang sooner.
"""

_COUNTER_PHRASES = {
    "sent_bytes": "{:,} bytes sent",
    "received_bytes": "{:,} bytes received",
    "forwarded_blocks": "{:,} blocks forwarded",
    "bursts": "{:,} bursts",
    "retransmissions": "{:,} retransmissions",
    "queue_drops": "{:,} datagrams dropped at the link's queue",
    "host_drops": "{:,} dropped at the host",
    "deadline_drops": "{:,} dropped at their deadline",
    "late_bursts": "{:,} late bursts",
    "overflows": "{:,} overflows",
}


def start_exit_watchdog() -> None:
    """Guard against a hang while the process exits.

    If the process still runs after `_EXIT_TIMEOUT_S`, Python's fault handler prints where each
    thread is stuck, and ends the process with code 1.
    """
    faulthandler.dump_traceback_later(_EXIT_TIMEOUT_S, exit=True, file=2)


def _summarise(counters: dict[str, Any]) -> str:
    """Return a node's non-zero counters as one line, such as "512 bytes sent, 3 bursts"."""
    return ", ".join(
        phrase.format(counters[key])
        for key, phrase in _COUNTER_PHRASES.items()
        if counters.get(key)
    )


class ToUser:
    """Reports to the user who started `pnc run`: on stderr, and with --json also on stdout."""

    listener: Callable[[dict[str, Any]], None] | None = None
    """There is none, because the user is not told about each cycle."""

    def __init__(self, name: str, as_json: bool) -> None:
        """Report for the node of this name. With `as_json`, reserve stdout for its final report."""
        self._name = name
        self._json_descriptor = reserve_stdout() if as_json else None
        self._last_line = ""
        self._last_progress_s = time.monotonic()

    def say(self, text: str) -> None:
        """Print one line on stderr, after the node's name."""
        stderr.print(f"{self._name}: {text}")

    def progress(self, counters: dict[str, Any]) -> None:
        """Print the counters if they have changed, at most every `_PROGRESS_INTERVAL_S`."""
        if time.monotonic() - self._last_progress_s < _PROGRESS_INTERVAL_S:
            return
        self._last_progress_s = time.monotonic()
        line = _summarise(counters)
        if line != self._last_line:
            self._last_line = line
            self.say(line)

    def report(self, counters: dict[str, Any], error: str | None) -> None:
        """Give the final counters as JSON or as one line. `error` is None after a good run."""
        if self._json_descriptor is not None:
            report = {"role": self._name, "ok": error is None, "error": error, **counters}
            text = json.dumps(report, allow_nan=False)
            with writing("stdout"):
                write_all(self._json_descriptor, text.encode() + b"\n")
        elif line := _summarise(counters):
            self.say(f"{'stopped' if error else 'done'}: {line}")


class ToParent:
    """Reports to `pnc loopback` over a private socket pair, and ends this process if that dies.

    Each message is a pair: a time before which all events have now been sent, and a list of the
    new events. Each of those is a time and a pickled dictionary. Times are in seconds on the host's
    monotonic clock.
    """

    def __init__(self, descriptor: int) -> None:
        """Use the inherited socket with this file descriptor, and begin to watch the parent."""
        self._connection = Connection(descriptor)
        self._lock = threading.Lock()
        self._events = deque[tuple[float, bytes]]()
        threading.Thread(target=self._end_with_parent, daemon=True).start()

    def _end_with_parent(self) -> None:
        """Wait until the parent has ended, and then end this process in order with SIGTERM."""
        self._connection.poll(None)  # The parent never writes, so this returns only at its end.
        start_exit_watchdog()
        os.kill(os.getpid(), signal.SIGTERM)

    def listener(self, event: dict[str, Any]) -> None:
        """Buffer an event until the next `progress`, so that a cycle costs no system call."""
        self._events.append((time.monotonic(), pickle.dumps(event)))
        if len(self._events) > _MAX_BUFFERED_EVENTS:
            self._flush()

    def say(self, text: str) -> None:
        """Send one line at once, for the parent to show."""
        self.listener({"say": text})
        self._flush()

    def progress(self, counters: dict[str, Any]) -> None:
        """Send the buffered events. The parent needs no counters before the final report."""
        self._flush()

    def report(self, counters: dict[str, Any], error: str | None) -> None:
        """Send the final counters. `error` is None after a good run."""
        self.listener({"report": counters, "error": error})
        self._flush()

    def _flush(self) -> None:
        """Send the buffered events to the parent, unless it has ended."""
        with self._lock, suppress(OSError):
            now = time.monotonic()
            events = [self._events.popleft() for _ in range(len(self._events))]
            self._connection.send((now, events))
