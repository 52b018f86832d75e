"""The four processes of a loopback run: starting them, hearing from them, and ending them."""

import math
import os
import pickle
import signal
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from multiprocessing import Pipe
from multiprocessing.connection import wait
from typing import Any

from gr_pnc.apps.runner.python import python_running

Event = dict[str, Any]

_START_S = 900.0
_STOP_S = 6.0
_LONGEST_STEP_S = 2.0
"""A turn that took longer was one in which this process was suspended."""


class Child:
    def __init__(self, name: str, arguments: list[str], descriptors: Sequence[int]) -> None:
        self.connection, theirs = Pipe()
        with theirs:
            run = ["run", name, f"--parent={theirs.fileno()}", *arguments]
            # In a session of its own, so that Ctrl-C comes to us alone and we end it in order.
            self.process = subprocess.Popen(
                [*python_running("gr_pnc.apps.cli"), *run],
                pass_fds=[theirs.fileno(), *(each for each in descriptors if each > 2)],
                stdout=None if 1 in descriptors else 2,
                start_new_session=True,
            )
        self.heard_at: float | None = None
        self.told_until = math.inf if name == "air" else 0.0
        """On the host's clock: no earlier event of a cycle is still to come."""
        self.report: Event | None = None


class Processes:
    """`on_event` gets the cycles' events in the order in which they happened."""

    def __init__(self, patience_s: float, on_event: Callable[[str, Event], None]) -> None:
        self._patience_s, self._on_event = patience_s, on_event
        self._children: dict[str, Child] = {}
        self._events: list[tuple[float, str, Event]] = []
        self._awake_s, self._turned_at = 0.0, time.monotonic()
        self.error: str | None = None
        self.bad_input = False

    def start(self, name: str, arguments: list[str], descriptors: Sequence[int] = ()) -> None:
        """The child inherits `descriptors`. Unless stdout is one, it prints on our stderr."""
        self._children[name] = Child(name, arguments, descriptors)

    @property
    def reports(self) -> dict[str, Event]:
        return {name: child.report or {} for name, child in self._children.items()}

    @property
    def _open(self) -> dict[str, Child]:
        return {name: each for name, each in self._children.items() if not each.connection.closed}

    @contextmanager
    def suspended_together(self) -> Iterator[None]:
        """Ctrl-Z stops the children too, and `fg` or `bg` lets them go on."""

        def signal_all(number: int) -> None:
            for child in self._children.values():
                child.process.send_signal(number)

        def suspend(number: int, _: object) -> None:
            signal_all(signal.SIGSTOP)
            try:
                signal.signal(number, signal.SIG_DFL)
                os.kill(os.getpid(), number)
                signal.signal(number, suspend)
            finally:
                signal_all(signal.SIGCONT)

        numbers = signal.SIGTSTP, signal.SIGTTOU
        taken = [number for number in numbers if signal.getsignal(number) is signal.SIG_DFL]
        for number in taken:
            signal.signal(number, suspend)
        try:
            yield
        finally:
            for number in taken:
                signal.signal(number, signal.SIG_DFL)

    def follow(self, rest_s: float) -> None:
        """Until all have ended, or one has failed. `rest_s` passes between readings."""
        while self._open and not self.error:
            self._listen()
            self._mind_the_silent()
            time.sleep(rest_s)

    def _listen(self) -> None:
        wait([child.connection for child in self._open.values()], 0.25)
        before, self._turned_at = self._turned_at, time.monotonic()
        self._awake_s += min(self._turned_at - before, _LONGEST_STEP_S)
        for name in self._open:
            self._read(name)
        until = min((child.told_until for child in self._open.values()), default=math.inf)
        events = sorted(self._events, key=lambda each: each[0])
        self._events = [each for each in events if each[0] > until]
        for _, name, event in events[: len(events) - len(self._events)]:
            self._on_event(name, event)

    def _read(self, name: str) -> None:
        child, batches = self._children[name], []
        with suppress(EOFError, OSError):
            ended = True
            while child.connection.poll():
                batches.append(child.connection.recv())
            ended = False
        for until, events in batches:
            child.told_until = max(child.told_until, until)
            for when, pickled in events:
                self._take(name, when, pickle.loads(pickled))
        if ended:
            child.connection.close()
            if child.report is None:
                self._fail(name, f"it ended without a word ({self._exit_of(child)})")

    def _take(self, name: str, when: float, event: Event) -> None:
        if "report" in event:
            self._children[name].report = event["report"]
            self._fail(name, event["error"])
        elif "say" in event:
            self._on_event(name, event)
        else:
            self._children[name].heard_at = self._awake_s
            self._events.append((when, name, event))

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
        now = self._awake_s
        times = [child.heard_at for child in self._children.values() if child.heard_at]
        for name, child in self._open.items():
            last = child.heard_at or max(times, default=_START_S)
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
