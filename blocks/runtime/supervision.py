"""How blocks reach whoever runs the flowgraph: with a failure, the end, a trouble or a counter.

Left to itself, GNU Radio ends only the thread of a block that raises, and later exits with 0.
"""

import ctypes
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from gr_pnc.blocks.runtime import post
from gr_pnc.errors import BadInput, RunFailed, described

WORK_DONE = -1

_PATIENCE_S = 1.0


def _print(text: str) -> None:
    with suppress(OSError, ValueError):  # a node outlives its terminal
        print(text, file=sys.stderr, flush=True)


class Supervisor:
    def __init__(
        self,
        say: Callable[[str], None] = _print,
        listener: Callable[[dict[str, Any]], None] | None = None,
    ) -> None:
        self.say = say
        self.listener = listener
        """If set, it is told what the link does in each cycle."""
        self.ended = threading.Event()
        self.error: RunFailed | None = None
        self.counters: dict[str, Any] = {}
        """The node's counts so far, for its report."""
        self.began: tuple[float, float] | None = None
        """The wall clock and the CPU clock when the first samples came."""
        self.cleanups: list[Callable[[], Any]] = []
        self._troubles: dict[str, tuple[str, float]] = {}
        self._said: dict[str, str] = {}

    def begin(self) -> None:
        self.began = self.began or (time.monotonic(), time.process_time())

    def finish(self) -> None:
        self.ended.set()

    def fail(self, error: RunFailed) -> None:
        if not self.ended.is_set():
            self.error = error
            self.ended.set()

    @property
    def troubles(self) -> list[str]:
        """What has been said to hold the node back, and still does."""
        return list(self._said.values())

    def trouble(self, source: str, text: str | None) -> None:
        """Say what holds the node back, once it has lasted a second, and say when it is over."""
        if text is None:
            if self._troubles.pop(source, None) and (said := self._said.pop(source, None)):
                self.say(f"no longer: {said}")
            return
        now, gist = time.monotonic(), text.partition(": ")[0]
        if self._troubles.get(source, ("",))[0] != gist:
            self._troubles[source] = gist, now
        if now - self._troubles[source][1] >= _PATIENCE_S and self._said.get(source) != gist:
            self._said[source] = gist
            self.say(text)


class _Unattended(Supervisor):
    """For a flowgraph that Companion or the user's own script runs."""

    def fail(self, error: RunFailed) -> None:
        self.say(f"pnc: {error}")
        for cleanup in self.cleanups:
            with suppress(Exception):
                cleanup()
        with suppress(Exception):
            sys.stdout.flush()
        os._exit(1)


_current: Supervisor = _Unattended()


def current() -> Supervisor:
    return _current


@contextmanager
def supervised(supervisor: Supervisor | None = None) -> Iterator[Supervisor]:
    """Blocks made inside report to this supervisor, and a failure no longer ends the process."""
    global _current
    before, _current = _current, supervisor or Supervisor()
    try:
        yield _current
    finally:
        _current = before


class _Thread(threading.local):
    kept = False


_thread = _Thread()


def _keep_thread_state() -> None:
    """Or Python would map, fault in and unmap a stack for every call from a block's thread."""
    ctypes.pythonapi.PyGILState_Ensure()
    _thread.kept = True


def guarded(
    function: Callable[..., Any], name: str, supervisor: Supervisor, otherwise: Any = None
) -> Callable[..., Any]:
    """The function, with any exception turned into the failure of the whole flowgraph."""

    def call(*arguments: Any) -> Any:
        if not _thread.kept:
            _keep_thread_state()
        try:
            return otherwise if supervisor.error else function(*arguments)
        except RunFailed as error:
            supervisor.fail(error)
        except BadInput as error:
            supervisor.fail(RunFailed(f"{name}: {error}"))
        except Exception as error:
            supervisor.fail(RunFailed(f"{name}: {described(error)}"))
        return otherwise

    return call


def guard(block: Any, supervisor: Supervisor) -> None:
    """Guard the start, the work function and the message handlers of any Python block."""
    name, start = block.name(), block.start

    def restart() -> Any:
        post.rewired()
        return start()

    # GNU Radio looks each of these up by name, on every call.
    block.handle_general_work = guarded(block.handle_general_work, name, supervisor, WORK_DONE)
    block.start = guarded(restart, name, supervisor, True)
    for handler in block.msg_handlers.values():
        setattr(block, handler.__name__, guarded(handler, name, supervisor))
