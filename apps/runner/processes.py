"""Starts, follows and ends the four processes of `pnc loopback`: three nodes and the emulator."""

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

from gr_pnc.apps.runner.python import python_command

Event = dict[str, Any]
"""What a child sends: a line to "say", its final "report", or a record of one cycle."""

_START_TIMEOUT_S = 900.0
"""The extra time allowed before any child's first cycle, in seconds. It covers the compilation."""
_STOP_TIMEOUT_S = 15.0
"""How long a child may take to exit before it is killed, in seconds.

It must cover a stuck block's timeouts and the interpreter's shutdown. More delays only the end of a
run in which a child is frozen.
"""
_POLL_S = 0.25
"""The maximum wait for messages before the children are checked for silence, in seconds."""
_MAX_STEP_S = 2.0
"""The most that one poll adds to the children's silence, in seconds.

A poll that took longer was one during which this process was suspended.
"""


class Child:
    """One `pnc run` process, and the parent's connection to it.

    Attributes:
        connection: Carries the child's events. It is closed when the child's end of it closes.
        process: The child process.
        last_cycle_s: When its last record of a cycle came, in seconds for which the parent has
            been running. None before the first.
        complete_until: The time, in seconds on the host's monotonic clock, before which all the
            child's records of cycles have arrived.
        report: Its final report, once that has come.
    """

    def __init__(self, name: str, arguments: list[str], descriptors: Sequence[int]) -> None:
        """Start `pnc run NAME ARGUMENTS`, and let it inherit these file descriptors."""
        self.connection, child_end = Pipe()
        with child_end:
            run = ["run", name, f"--parent={child_end.fileno()}", *arguments]
            # In a session of its own the child gets no Ctrl-C, so the parent can end it in order.
            self.process = subprocess.Popen(
                [*python_command("gr_pnc.apps.cli"), *run],
                pass_fds=[child_end.fileno(), *(each for each in descriptors if each > 2)],
                stdout=None if 1 in descriptors else 2,
                start_new_session=True,
            )
        self.last_cycle_s: float | None = None
        self.complete_until = math.inf if name == "air" else 0.0  # The emulator has no cycles.
        self.report: Event | None = None

    def describe_exit(self) -> str:
        """Wait a limited time for the process to end, and return how it did, as "exit code 1"."""
        try:
            code = self.process.wait(_STOP_TIMEOUT_S)
        except subprocess.TimeoutExpired:
            return "it is still running"
        return f"signal {-code}" if code < 0 else f"exit code {code}"


class Processes:
    """The children of a loopback run.

    Attributes:
        error: The first failure of any child, after that child's name, or None.
        bad_input: Whether that failure was caused by a config, flag or file of the user's.
    """

    def __init__(self, silence_timeout_s: float, on_event: Callable[[str, Event], None]) -> None:
        """Prepare to start children.

        Args:
            silence_timeout_s: How long a child may report no cycle before it counts as frozen.
            on_event: Called with a child's name and each of its events, except its report. The
                records of cycles come in the order in which they happened, across all children.
        """
        self._silence_timeout_s = silence_timeout_s
        self._on_event = on_event
        self._children: dict[str, Child] = {}
        self._cycle_events: list[tuple[float, str, Event]] = []
        self._running_s = 0.0  # This clock stops while the process is suspended.
        self._last_poll_s = time.monotonic()
        self.error: str | None = None
        self.bad_input = False

    def start(self, name: str, arguments: list[str], descriptors: Sequence[int] = ()) -> None:
        """Start `pnc run NAME ARGUMENTS`, and let it inherit these file descriptors.

        Unless stdout is one of them, what the child prints on stdout goes to our stderr.
        """
        self._children[name] = Child(name, arguments, descriptors)

    @property
    def reports(self) -> dict[str, Event]:
        """Each child's final report, by its name. It is empty if the child gave none."""
        return {name: child.report or {} for name, child in self._children.items()}

    @property
    def _connected(self) -> dict[str, Child]:
        """The children whose connections are still open, by name."""
        return {name: each for name, each in self._children.items() if not each.connection.closed}

    @contextmanager
    def suspended_together(self) -> Iterator[None]:
        """Make Ctrl-Z suspend the children too, and `fg` or `bg` resume them."""

        def signal_children(number: int) -> None:
            """Send a signal to every child."""
            for child in self._children.values():
                child.process.send_signal(number)

        def suspend(number: int, _: object) -> None:
            """Suspend the children and then this process. Resume them when it is resumed."""
            signal_children(signal.SIGSTOP)
            try:
                signal.signal(number, signal.SIG_DFL)
                os.kill(os.getpid(), number)
                signal.signal(number, suspend)
            finally:
                signal_children(signal.SIGCONT)

        numbers = (signal.SIGTSTP, signal.SIGTTOU)
        handled = [number for number in numbers if signal.getsignal(number) is signal.SIG_DFL]
        for number in handled:
            signal.signal(number, suspend)
        try:
            yield
        finally:
            for number in handled:
                signal.signal(number, signal.SIG_DFL)

    def follow(self, rest_s: float) -> None:
        """Pass on events until all children have ended or one has failed.

        Args:
            rest_s: The pause between polls, in seconds, which leaves the CPU to the children.
        """
        while self._connected and not self.error:
            self._poll()
            self._check_for_frozen_children()
            time.sleep(rest_s)

    def _poll(self) -> None:
        """Wait briefly for messages, read them, and pass on the events whose order is certain."""
        wait([child.connection for child in self._connected.values()], _POLL_S)
        now = time.monotonic()
        self._running_s += min(now - self._last_poll_s, _MAX_STEP_S)
        self._last_poll_s = now
        for name in self._connected:
            self._read(name)
        # An event can be passed on once no child can still send an earlier one.
        until = min((child.complete_until for child in self._connected.values()), default=math.inf)
        events = sorted(self._cycle_events, key=lambda each: each[0])
        self._cycle_events = [each for each in events if each[0] > until]
        for _, name, event in events[: len(events) - len(self._cycle_events)]:
            self._on_event(name, event)

    def _read(self, name: str) -> None:
        """Read all that the named child has sent. It has failed if it closes with no report."""
        child = self._children[name]
        batches = []
        closed = False
        try:
            while child.connection.poll():
                batches.append(child.connection.recv())
        except (EOFError, OSError):
            closed = True
        for complete_until, events in batches:
            child.complete_until = max(child.complete_until, complete_until)
            for when, pickled in events:
                self._take_event(name, when, pickle.loads(pickled))
        if closed:
            child.connection.close()
            if child.report is None:
                self._fail(name, f"it ended without a report ({child.describe_exit()})")

    def _take_event(self, name: str, when: float, event: Event) -> None:
        """Store a child's report, pass on its message, or queue its record of a cycle.

        `when` is the event's time, in seconds on the host's monotonic clock.
        """
        if "report" in event:
            self._children[name].report = event["report"]
            self._fail(name, event["error"])
        elif "say" in event:
            self._on_event(name, event)
        else:
            self._children[name].last_cycle_s = self._running_s
            self._cycle_events.append((when, name, event))

    def _fail(self, name: str, error: str | None) -> None:
        """Record the named child's error, if it has one and it is the first of the run."""
        if error and not self.error:
            self.error = f"{name}: {error}"
            self.bad_input = self._children[name].describe_exit() == "exit code 2"

    def _check_for_frozen_children(self) -> None:
        """Fail the run if a child has reported no cycle for too long.

        A child that has never reported one is timed from the latest cycle of any other child.
        """
        times = [child.last_cycle_s for child in self._children.values() if child.last_cycle_s]
        for name, child in self._connected.items():
            last_s = child.last_cycle_s or max(times, default=_START_TIMEOUT_S)
            silent_s = self._running_s - last_s
            if silent_s > self._silence_timeout_s:
                self.error = self.error or f"{name}: it has been frozen for {silent_s:.0f} s"

    def end(self) -> None:
        """End all children: in order if they respond, and by force if they do not.

        The nodes go first, because they would fail if the channel emulator ended before them.
        """
        error = self.error
        self.error = error or "ending"  # What the children report from now on is not a failure.
        try:
            self._terminate({"robot", "controller", "relay"})
            self._terminate({"air"})
        finally:
            self.error = error
            for child in self._children.values():
                child.process.kill()
                child.process.wait()
                child.connection.close()

    def _terminate(self, names: set[str]) -> None:
        """Send SIGTERM to the named children, and wait up to `_STOP_TIMEOUT_S` until they exit."""
        for name in names & self._connected.keys():
            self._children[name].process.terminate()
        deadline = time.monotonic() + _STOP_TIMEOUT_S
        while names & self._connected.keys() and time.monotonic() < deadline:
            self._poll()
        # A child may close its connection before it has closed its files.
        for name in names & self._children.keys():
            with suppress(subprocess.TimeoutExpired):
                self._children[name].process.wait(max(deadline - time.monotonic(), 0))
