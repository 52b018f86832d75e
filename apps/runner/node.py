"""Running one flowgraph to its end."""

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
from gr_pnc.blocks.runtime import supervision
from gr_pnc.blocks.runtime.base import Ports
from gr_pnc.blocks.runtime.sample_sink import SampleSink
from gr_pnc.errors import RunFailed
from gr_pnc.host import memory

_STOP_S = 3.0
_TICK_S, _QT_TICK_S = 0.1, 0.05


def run_flowgraph(
    file: Path, parameters: dict[str, Any], supervisor: Any, tick: Callable[[], None]
) -> None:
    """Returns when the node's work is done, and raises RunFailed if a block failed."""
    flowgraph = Flowgraph(file)
    application = qt_application() if hasattr(flowgraph.top_block_class, "show") else None
    with supervision.supervised(supervisor):
        top = flowgraph.build(**parameters)
    blocks = list(_python_blocks(top, set()))
    for block in blocks:
        if not isinstance(block, Ports):
            supervision.guard(block, supervisor)
    memory.settle()
    waiter = threading.Thread(target=top.wait, daemon=True)
    try:
        top.start()
    except Exception as error:
        raise RunFailed(f"{file} does not start: {error}") from None
    try:
        waiter.start()
        _shorten_streams(blocks, top.edge_list())
        flowgraph.run_snippets("after_start", top)
        if application:
            top.show()
        while not supervisor.ended.wait(_QT_TICK_S if application else _TICK_S):
            tick()
            if application:
                application.processEvents()
            if not waiter.is_alive():
                supervisor.fail(RunFailed("the flowgraph ended before the node's work was done"))
        if supervisor.error:
            raise supervisor.error
    finally:
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            signal.signal(number, signal.SIG_IGN)
        supervisor.ended.set()
        _stop(top, waiter, supervisor)
    flowgraph.run_snippets("after_stop", top)


def _shorten_streams(blocks: list[Any], edges: str) -> None:
    """Where only our own receivers read the air's samples, its source calls them itself."""
    ours = {
        f"{block.alias()}:0": block
        for block in blocks
        if isinstance(block, SampleSink) and type(block).work is SampleSink.work
    }
    wires = [line.partition("->")[::2] for line in edges.splitlines()]
    for source in blocks:
        if isinstance(source, AirSource):
            readers = [end for start, end in wires if start == f"{source.alias()}:0"]
            if all(reader in ours for reader in readers):
                source.feed_directly([ours[reader] for reader in readers])


def _stop(top: Any, waiter: threading.Thread, supervisor: Any) -> None:
    threading.Thread(target=top.stop, daemon=True).start()
    waiter.join(_STOP_S)
    with ExitStack() as cleanups:  # one that fails keeps no other from running
        for cleanup in supervisor.cleanups:
            cleanups.callback(cleanup)


def qt_application() -> Any:
    if sys.platform == "linux" and not {"DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"} & {
        name for name, value in os.environ.items() if value
    }:
        raise RunFailed("this flowgraph has a Qt GUI, and there is no display")
    from PyQt5 import Qt

    return Qt.QApplication([])


def _python_blocks(parent: Any, seen: set[int]) -> Iterator[Any]:
    from gnuradio import gr

    for child in vars(parent).values():
        if id(child) not in seen:
            seen.add(id(child))
            if isinstance(child, gr.gateway.gateway_block):
                yield child
            elif isinstance(child, gr.hier_block2):
                yield from _python_blocks(child, seen)


def counters_of(supervisor: Any) -> dict[str, Any]:
    """The node's counts, with the time that it has used since its first samples."""
    now = time.monotonic(), time.process_time()
    wall, cpu = (end - start for start, end in zip(supervisor.began or now, now, strict=True))
    return {**supervisor.counters, "wall_seconds": wall, "cpu_seconds": cpu}
