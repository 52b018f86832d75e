"""Where a node's words and its report go: to the user, or to `pnc loopback`."""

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

_PROGRESS_S = 5.0
_ORPHAN_S = 5.0
_MOST_EVENTS = 1000


class ToUser:
    listener: Callable[[dict[str, Any]], None] | None = None

    def __init__(self, name: str, as_json: bool) -> None:
        self._name = name
        self._json = reserve_stdout() if as_json else None
        self._shown, self._shown_at = "", time.monotonic()

    def say(self, text: str) -> None:
        stderr.print(f"{self._name}: {text}")

    def progress(self, counters: dict[str, Any]) -> None:
        if time.monotonic() - self._shown_at >= _PROGRESS_S:
            self._shown_at = time.monotonic()
            if (line := _summary(counters)) != self._shown:
                self._shown = line
                self.say(line)

    def report(self, counters: dict[str, Any], error: str | None) -> None:
        if self._json is not None:
            report = {"role": self._name, "ok": error is None, "error": error, **counters}
            with writing("stdout"):
                write_all(self._json, json.dumps(report, allow_nan=False).encode() + b"\n")
        elif line := _summary(counters):
            self.say(f"{'stopped' if error else 'done'}: {line}")


def _summary(counters: dict[str, Any]) -> str:
    phrases = {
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
    return ", ".join(
        text.format(counters[key]) for key, text in phrases.items() if counters.get(key)
    )


class ToParent:
    """Over a private socket pair. If the parent dies, so does this process.

    A message is the time before which all events have been sent, and the events with their times.
    """

    def __init__(self, descriptor: int) -> None:
        self._connection, self._lock = Connection(descriptor), threading.Lock()
        self._events = deque[tuple[float, bytes]]()
        threading.Thread(target=self._follow_parent, daemon=True).start()

    def _follow_parent(self) -> None:
        self._connection.poll(None)  # it never writes, so this is its end
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(_ORPHAN_S)
        os._exit(1)

    def listener(self, event: dict[str, Any]) -> None:
        """Keeps the event for `progress`, so that a cycle costs no system call."""
        self._events.append((time.monotonic(), pickle.dumps(event)))
        if len(self._events) > _MOST_EVENTS:
            self._flush()

    def say(self, text: str) -> None:
        self.listener({"say": text})
        self._flush()

    def progress(self, counters: dict[str, Any]) -> None:
        self._flush()

    def report(self, counters: dict[str, Any], error: str | None) -> None:
        self.listener({"report": counters, "error": error})
        self._flush()

    def _flush(self) -> None:
        with self._lock, suppress(OSError):
            now = time.monotonic()
            self._connection.send((now, [self._events.popleft() for _ in range(len(self._events))]))
