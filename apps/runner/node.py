"""Runs one node's flowgraph until the node has finished, has failed, or is interrupted."""

import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from gr_pnc.apps.flowgraph import Flowgraph
from gr_pnc.blocks.radio.air_radio import AirSource
from gr_pnc.blocks.runtime import shutdown, supervision
from gr_pnc.blocks.runtime.base import Ports
from gr_pnc.blocks.runtime.sample_sink import SampleSink
from gr_pnc.blocks.runtime.supervision import Supervisor
from gr_pnc.errors import RunFailed
from gr_pnc.host import memory

_TICK_S = 0.1
"""The interval between progress reports, in seconds. A shorter one takes time from the blocks."""
_QT_TICK_S = 0.05
"""The same interval for a flowgraph with a window, where it also limits the response to input."""


def run_flowgraph(
    file: Path, parameters: dict[str, Any], supervisor: Supervisor, tick: Callable[[], None]
) -> None:
    """Build and run a node's flowgraph, and return when the node's work is done.

    The process is expected to end afterwards, so it ignores SIGINT, SIGTERM and SIGHUP from then
    on. That keeps a second Ctrl-C from interrupting the clean-up.

    Args:
        file: The .grc file.
        parameters: The values of its Parameter blocks, by name.
        supervisor: Receives the blocks' failures, warnings and counters.
        tick: Called several times per second while the flowgraph runs.

    Raises:
        RunFailed: A block failed, or the flowgraph did not start or ended early.
    """
    flowgraph = Flowgraph(file)
    application = qt_application() if hasattr(flowgraph.top_block_class, "show") else None
    with supervision.supervised(supervisor):
        top = flowgraph.build(**parameters)
    shutdown.keep_alive(top)
    shutdown.stop_at_exit(top)
    blocks = list(python_blocks(top))
    stop_errors: list[RunFailed] = []
    for block in blocks:
        if not isinstance(block, Ports):
            _report_exceptions(block, supervisor, stop_errors)
    memory.freeze_and_trim_heap()
    try:
        _start(top, file)
        feed_receivers_directly(blocks, top.edge_list())
        flowgraph.run_snippets("after_start", top)
        if application:
            top.show()
        _wait_for_end(top, supervisor, tick, application)
    finally:
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            signal.signal(number, signal.SIG_IGN)
        _stop(top, supervisor)
        if stop_errors and not supervisor.error:
            raise stop_errors[0]
    flowgraph.run_snippets("after_stop", top)


def _start(top: Any, file: Path) -> None:
    """Start the top block that was built from `file`, or raise RunFailed."""
    try:
        top.start()
    except Exception as error:
        raise RunFailed(f"{file} does not start: {error}") from None


def _wait_for_end(
    top: Any, supervisor: Supervisor, tick: Callable[[], None], application: Any
) -> None:
    """Call `tick` regularly until the node has finished, and raise the failure if it has failed.

    If `application` is not None, it is the Qt application, and its events are processed too.
    """
    waiter = threading.Thread(target=top.wait, daemon=True)
    waiter.start()
    while not supervisor.ended.wait(_QT_TICK_S if application else _TICK_S):
        tick()
        if application:
            application.processEvents()
        if not waiter.is_alive():
            supervisor.fail(RunFailed("the flowgraph ended before the node's work was done"))
    if supervisor.error:
        raise supervisor.error


def _stop(top: Any, supervisor: Supervisor) -> None:
    """Stop the flowgraph within a few seconds, and then run the blocks' clean-up functions."""
    supervisor.finish()
    if not shutdown.stop_flowgraphs([top]):
        supervisor.say("a block has not stopped, so the node ends without it")
    with ExitStack() as cleanups:  # If one fails, the others still run.
        for cleanup in supervisor.cleanups:
            cleanups.callback(cleanup)


def _report_exceptions(block: Any, supervisor: Supervisor, stop_errors: list[RunFailed]) -> None:
    """Make an exception in a user's Python block fail the node. Nothing else about it changes.

    GNU Radio would only end that block's thread, and it offers no other way to learn of the error.
    An exception in the block's `stop` comes after the node has ended, so it goes to `stop_errors`.
    """
    # GNU Radio looks each of these up by name, on every call.
    name = block.name()
    work = block.handle_general_work
    block.handle_general_work = supervision.catching(
        work, name, supervisor.fail, supervision.WORK_DONE
    )
    block.start = supervision.catching(block.start, name, supervisor.fail, True)
    block.stop = supervision.catching(block.stop, name, stop_errors.append, True)
    for handler in block.msg_handlers.values():
        setattr(block, handler.__name__, supervision.catching(handler, name, supervisor.fail))


def feed_receivers_directly(blocks: list[Any], edges: str) -> None:
    """Extend the direct calls between our blocks to the stream from the channel emulator.

    If only our own receivers read that stream, its source calls them itself.

    Args:
        blocks: The Python blocks of a running flowgraph.
        edges: Its `edge_list()`, which has a line "alias:port->alias:port" for each stream edge.
    """
    our_sinks = {
        f"{block.alias()}:0": block
        for block in blocks
        if isinstance(block, SampleSink) and type(block).work is SampleSink.work
    }
    connections = [line.partition("->")[::2] for line in edges.splitlines()]
    for source in blocks:
        if isinstance(source, AirSource):
            output = f"{source.alias()}:0"
            readers = [target for origin, target in connections if origin == output]
            if all(reader in our_sinks for reader in readers):
                source.feed_directly([our_sinks[reader] for reader in readers])


def qt_application() -> Any:
    """Create and return the process's Qt application, or raise RunFailed if there is no display."""
    display_variables = ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM")
    if sys.platform == "linux" and not any(os.environ.get(name) for name in display_variables):
        raise RunFailed("this flowgraph has a Qt GUI, and there is no display")
    from PyQt5 import Qt

    application = Qt.QApplication([])
    shutdown.keep_alive(application)
    return application


def python_blocks(parent: Any, seen: set[int] | None = None) -> Iterator[Any]:
    """Yield each Python block among the attributes of a top block and its hierarchical blocks.

    `seen` holds the ids of the objects that the recursion has already visited.
    """
    from gnuradio import gr

    seen = set() if seen is None else seen
    for child in vars(parent).values():
        if id(child) not in seen:
            seen.add(id(child))
            if isinstance(child, gr.gateway.gateway_block):
                yield child
            elif isinstance(child, gr.hier_block2):
                yield from python_blocks(child, seen)


def counters_of(supervisor: Supervisor) -> dict[str, Any]:
    """Return the node's counts, with the wall and CPU seconds since its first samples."""
    wall_now = time.monotonic()
    cpu_now = time.process_time()
    wall_began, cpu_began = supervisor.began or (wall_now, cpu_now)
    times = {"wall_seconds": wall_now - wall_began, "cpu_seconds": cpu_now - cpu_began}
    return supervisor.counters | times
