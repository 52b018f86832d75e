"""The four processes of a loopback run: starting them, hearing from them, and ending them."""

import subprocess
import time
from collections.abc import Callable
from multiprocessing import Pipe
from multiprocessing.connection import wait
from typing import Any

from gr_pnc.apps.runner.python import python_running

Event = dict[str, Any]

_START_S = 900.0
_STOP_S = 6.0


class Child:
    def __init__(self, name: str, arguments: list[str], stdout: int | None) -> None:
        self.connection, theirs = Pipe()
        with theirs:
            run = ["run", name, f"--parent={theirs.fileno()}", *arguments]
            # In a session of its own, so that Ctrl-C comes to us alone and we end it in order.
            self.process = subprocess.Popen(
                [*python_running("gr_pnc.apps.cli"), *run],
                pass_fds=[theirs.fileno()],
                stdout=stdout,
                start_new_session=True,
            )
        self.heard_at: float | None = None
        self.report: Event | None = None


class Processes:
    """`on_event` gets the relay's events only after those of the uplinks that they answer."""

    def __init__(self, patience_s: float, on_event: Callable[[str, Event], None]) -> None:
        self._patience_s, self._on_event = patience_s, on_event
        self._children: dict[str, Child] = {}
        self._began = time.monotonic()
        self.error: str | None = None
        self.bad_input = False

    def start(self, name: str, arguments: list[str], stdout: int | None) -> None:
        self._children[name] = Child(name, arguments, stdout)

    @property
    def reports(self) -> dict[str, Event]:
        return {name: child.report or {} for name, child in self._children.items()}

    @property
    def _open(self) -> dict[str, Child]:
        return {name: each for name, each in self._children.items() if not each.connection.closed}

    def follow(self, rest_s: float) -> None:
        """Until all have ended, or one has failed. `rest_s` passes between readings."""
        while self._open and not self.error:
            self._listen()
            self._mind_the_silent()
            time.sleep(rest_s)

    def _listen(self) -> None:
        wait([child.connection for child in self._open.values()], 0.25)
        batches = {
            name: self._read(name) for name in sorted(self._open, key=lambda n: n != "relay")
        }
        for name, events in reversed(batches.items()):
            for event in events:
                self._on_event(name, event)

    def _read(self, name: str) -> list[Event]:
        child, events = self._children[name], []
        try:
            while child.connection.poll():
                event = child.connection.recv()
                if "report" in event:
                    child.report = event["report"]
                    self._fail(name, event["error"])
                else:
                    events.append(event)
                    if "say" not in event:
                        child.heard_at = time.monotonic()
        except (EOFError, OSError):
            child.connection.close()
            if child.report is None:
                self._fail(name, f"it ended without a word ({self._exit_of(child)})")
        return events

    def _exit_of(self, child: Child) -> str:
        try:
            code = child.process.wait(_STOP_S)
        except subprocess.TimeoutExpired:
            return "and still runs"
        return f"signal {-code}" if code < 0 else f"exit code {code}"

    def _fail(self, name: str, error: str | None) -> None:
        if error and not self.error:
            self.error = f"{name}: {error}"
            self.bad_input = self._exit_of(self._children[name]) == "exit code 2"

    def _mind_the_silent(self) -> None:
        now = time.monotonic()
        times = [child.heard_at for child in self._children.values() if child.heard_at]
        for name, child in self._open.items():
            last = child.heard_at or max(times, default=self._began + _START_S)
            if now - last > self._patience_s:
                self.error = self.error or f"{name}: it has been frozen for {now - last:.0f} s"

    def end(self) -> None:
        """Nodes first: they say goodbye to the air, which would otherwise fail them."""
        self.error, error = self.error or "ending", self.error
        try:
            for group in ({"robot", "controller", "relay"}, {"air"}):
                for name in group & self._open.keys():
                    self._children[name].process.terminate()
                deadline = time.monotonic() + _STOP_S
                while group & self._open.keys() and time.monotonic() < deadline:
                    self._listen()
        finally:
            self.error = error
            for child in self._children.values():
                child.process.kill()
                child.process.wait()
                child.connection.close()
