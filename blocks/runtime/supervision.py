"""How blocks report failures, warnings, counters and the end of their work.

GNU Radio ends only the thread of a block that raises an exception, and the program later exits
with code 0. So each block reports to a `Supervisor` instead. The `pnc` command makes one supervisor
for a node, and watches it. In a user's own script nobody watches, so a `ScriptSupervisor` itself
stops the flowgraph and makes the program exit with code 1.
"""

import sys
import threading
import time
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from gr_pnc.blocks.runtime import shutdown
from gr_pnc.errors import BadInput, RunFailed, describe_exception
from gr_pnc.node import conditions

WORK_DONE = -1
"""What a block's `work` returns to tell GNU Radio that it has finished."""

_WARNING_DELAY_S = 1.0
"""How long a fault must last before it is reported, in seconds.

A longer delay hides more brief faults. A shorter one warns sooner, and more often without need.
"""


def _print_to_stderr(text: str) -> None:
    """Print a line on stderr. Errors are ignored, because a node may outlive its terminal."""
    with suppress(OSError, ValueError):
        print(text, file=sys.stderr, flush=True)


@dataclass
class _Warning:
    """The present fault of one part of a node.

    Attributes:
        heading: The warning's text up to its first colon. The rest may vary from cycle to cycle.
        since: When a warning with this heading first came, in seconds on the monotonic clock.
        reported_heading: The heading that the user was last shown, if any.
        recovery: The sentence to show when the reported fault is over.
    """

    heading: str
    since: float
    reported_heading: str | None = None
    recovery: str = ""


class Supervisor:
    """Collects what the blocks of one node report, for the code that runs the flowgraph.

    Attributes:
        say: Shows one line to the user.
        listener: If set, it is called in each cycle with a record of what the link did.
        ended: Set when the node has finished its work or has failed.
        error: The first failure, if any.
        counters: The node's counts so far, by their names in its report.
        began: The monotonic clock and the process's CPU clock, in seconds, at the first samples.
        cleanups: The functions to call after the flowgraph has stopped for good.
    """

    def __init__(
        self,
        say: Callable[[str], None] = _print_to_stderr,
        listener: Callable[[dict[str, Any]], None] | None = None,
    ) -> None:
        """Start with no failure, no warnings and no counts."""
        self.say = say
        self.listener = listener
        self.ended = threading.Event()
        self.error: RunFailed | None = None
        self.counters: dict[str, Any] = {}
        self.began: tuple[float, float] | None = None
        self.cleanups: list[Callable[[], Any]] = []
        self._warnings: dict[str, _Warning] = {}

    def begin(self) -> None:
        """Record that samples are arriving. The first call starts the node's timing."""
        self.began = self.began or (time.monotonic(), time.process_time())

    def finish(self) -> None:
        """Record that the node has finished its work."""
        self.ended.set()

    def fail(self, error: RunFailed) -> None:
        """Record a failure, unless the node has already finished or failed."""
        if not self.ended.is_set():
            self.error = error
            self.ended.set()

    @property
    def warnings(self) -> list[str]:
        """The headings of the warnings that have been shown, and whose faults still last."""
        warnings = list(self._warnings.values())
        return [each.reported_heading for each in warnings if each.reported_heading]

    def set_warning(self, source: str, text: str | None, recovery: str | None = None) -> None:
        """Show a warning once its fault has lasted a second, and say when the fault is over.

        Args:
            source: The part of the node that is reporting. Each has at most one warning at a time.
            text: The warning, as "heading: cure", or None if that part has no fault now. A warning
                is shown again only if its heading changes.
            recovery: The sentence that says that this fault is over. By default it comes from
                `conditions.recovery_message`.
        """
        if text is None:
            ended = self._warnings.pop(source, None)
            if ended and ended.reported_heading:
                self.say(ended.recovery)
            return
        now = time.monotonic()
        heading = text.partition(": ")[0]
        warning = self._warnings.setdefault(source, _Warning(heading, now))
        if warning.heading != heading:
            warning.heading = heading
            warning.since = now
        if now - warning.since >= _WARNING_DELAY_S and warning.reported_heading != heading:
            warning.reported_heading = heading
            warning.recovery = recovery or conditions.recovery_message(text)
            self.say(text)


class ScriptStatus:
    """What the supervisors of the blocks in one flowgraph of a user's script share.

    Attributes:
        top_block: Returns the flowgraph's top block, or None if that is not known.
        lock: Held while a supervisor joins or fails.
        supervisors: The supervisors that share this status.
        counters: The flowgraph's counts so far.
        warnings: The flowgraph's present faults, by the part that reported each.
    """

    def __init__(self, top_block: Callable[[], Any]) -> None:
        """Start with no supervisors, no warnings and no counts."""
        self.top_block = top_block
        self.lock = threading.Lock()
        self.supervisors = weakref.WeakSet["ScriptSupervisor"]()
        self.counters: dict[str, Any] = {}
        self.warnings: dict[str, _Warning] = {}


class ScriptSupervisor(Supervisor):
    """The supervisor of one block in a script that a user wrote or that Companion generated.

    When a block is made, its flowgraph is not known yet. So each block gets a supervisor of its
    own, and those of one flowgraph begin to share their state when it starts.
    """

    def __init__(self) -> None:
        """Start with a status that no other block shares."""
        super().__init__()
        shutdown.install_exit_signal()
        self._status = ScriptStatus(lambda: None)
        self._status.supervisors.add(self)

    def share(self, status: ScriptStatus) -> None:
        """Share counters, warnings and failures with the other blocks of a starting flowgraph."""
        with self._status.lock:
            self._status.supervisors.discard(self)
        with status.lock:
            if self._status.top_block() is None:  # Keep what the block counted when it was made.
                status.counters.update(self.counters)
            status.supervisors.add(self)
            self._status = status
            self.counters = status.counters
            self._warnings = status.warnings

    def fail(self, error: RunFailed) -> None:
        """Print the flowgraph's first failure, stop the flowgraph, and exit with code 1."""
        status = self._status
        with status.lock:
            if self.error:
                return
            for supervisor in status.supervisors:
                supervisor.error = error
                supervisor.ended.set()
            self.say(f"pnc: {error}")
            # The failing block cannot end before this returns, so `wait()` cannot return first.
            shutdown.request_failure_exit(status.top_block())


_chosen_supervisor = ContextVar[Supervisor | None]("supervisor", default=None)


def current() -> Supervisor:
    """Return the supervisor for a new block: the one given to `supervised`, or else a new one."""
    return _chosen_supervisor.get() or ScriptSupervisor()


@contextmanager
def supervised(supervisor: Supervisor | None = None) -> Iterator[Supervisor]:
    """Make the blocks that this thread builds inside the `with` report to one supervisor.

    Their failure does not end the program, so the caller must watch the supervisor.
    """
    supervisor = supervisor or Supervisor()
    token = _chosen_supervisor.set(supervisor)
    try:
        yield supervisor
    finally:
        _chosen_supervisor.reset(token)


def _as_failure(block_name: str, error: Exception) -> RunFailed:
    """Return an exception from the named block as a failure with a one-line message."""
    if isinstance(error, RunFailed):
        return error
    return RunFailed(
        f"{block_name}: {error if isinstance(error, BadInput) else describe_exception(error)}"
    )


def catching(
    function: Callable[..., Any],
    block_name: str,
    report: Callable[[RunFailed], None],
    otherwise: Any = None,
) -> Callable[..., Any]:
    """Wrap a block's function, so that an exception goes to `report` and `otherwise` returns."""

    def call(*arguments: Any) -> Any:
        """Call the function, and report an exception instead of raising it."""
        try:
            return function(*arguments)
        except Exception as error:
            report(_as_failure(block_name, error))
            return otherwise

    return call


def guarded(
    function: Callable[..., Any], block_name: str, supervisor: Supervisor, otherwise: Any = None
) -> Callable[..., Any]:
    """Wrap a function of one of our blocks, so that an exception fails the whole flowgraph.

    After any failure of the flowgraph, the wrapper returns `otherwise` without calling the
    function. A failed node therefore sends and writes nothing more.
    """

    def call(*arguments: Any) -> Any:
        """Call the function unless the flowgraph has failed, and report an exception."""
        if supervisor.error:
            return otherwise
        try:
            return function(*arguments)
        except Exception as error:
            supervisor.fail(_as_failure(block_name, error))
            return otherwise

    return call


def guard(block: Any, supervisor: Supervisor) -> None:
    """Apply `guarded` to the start, the work and the message handlers of one of our blocks."""
    name = block.name()
    # GNU Radio looks each of these up by name, on every call.
    block.handle_general_work = guarded(block.handle_general_work, name, supervisor, WORK_DONE)
    block.start = guarded(block.start, name, supervisor, True)
    for handler in block.msg_handlers.values():
        setattr(block, handler.__name__, guarded(handler, name, supervisor))
