"""Which flowgraph a block runs in, and the state that the blocks of one flowgraph share.

GNU Radio does not tell a block which top block it belongs to. But it calls each block's `start`
while some thread waits inside that top block's `start()` or `unlock()`, so the block can find the
top block on that thread's stack. No handler of the flowgraph runs at that moment, which makes it
safe to join. If no top block is found, the block stays on its own. It then gets all its PDUs
through GNU Radio's queues, which is slower but gives the same results.
"""

import re
import sys
import weakref
from collections.abc import Callable, Iterable
from typing import Any

from gnuradio import gr

from gr_pnc.blocks.runtime import shutdown
from gr_pnc.blocks.runtime.dispatch import Dispatcher, Input, Output
from gr_pnc.blocks.runtime.supervision import ScriptStatus, ScriptSupervisor, Supervisor

_STARTING_CODE = (gr.top_block.start.__code__, gr.top_block.unlock.__code__)


class _SharedState:
    """What our blocks in one flowgraph have in common. It does not keep the top block alive.

    Attributes:
        dispatcher: Runs their PDU handlers.
        status: Their counters and warnings, if they run in a user's own script.
        blocks: The blocks that have been started in this flowgraph.
    """

    def __init__(self, top: Any) -> None:
        """Make the state for a top block that has no members yet."""
        self.dispatcher = Dispatcher()
        self.status = ScriptStatus(weakref.ref(top))
        self.blocks = weakref.WeakSet[Any]()


_shared_states = weakref.WeakKeyDictionary[Any, _SharedState]()
"""By top block."""


def join_flowgraph_on_start(
    block: Any, supervisor: Supervisor, ports: Callable[[], Iterable[Input | Output]] = tuple
) -> None:
    """Make one of our blocks join its flowgraph whenever GNU Radio starts it.

    Args:
        block: The block. Its `start` method is wrapped.
        supervisor: The supervisor to which the block reports.
        ports: Returns the block's ports that take part in direct calls.
    """
    start = block.start

    def join_and_start() -> Any:
        """Join the flowgraph that is starting, and then run the block's own `start`."""
        top = _find_top_block(block)
        if top is not None:
            shutdown.stop_at_exit(top)
            shared = _shared_states.setdefault(top, _SharedState(top))
            shared.blocks.add(block)
            for port in ports():
                shared.dispatcher.adopt(port)
            if isinstance(supervisor, ScriptSupervisor):
                supervisor.share(shared.status)
        return start()

    block.start = join_and_start


def _find_top_block(block: Any) -> Any:
    """Return the top block that is now starting this block, or None if there is none."""
    frames = sys._current_frames().values()
    starting = [frame.f_locals["self"] for frame in frames if frame.f_code in _STARTING_CODE]
    if len(starting) == 1:
        return starting[0]
    # Several threads are starting flowgraphs at once. Another flowgraph's list of edges may be
    # changing, so it is read only if the block is new to all of them.
    for top in starting:
        if top in _shared_states and block in _shared_states[top].blocks:
            return top
    return next((top for top in starting if _is_wired_into(top, block)), None)


def _is_wired_into(top: Any, block: Any) -> bool:
    """Return whether a block is at either end of a stream or message edge of a top block."""
    edges = top.edge_list() + top.msg_edge_list()  # Each line is "alias:port->alias:port".
    return bool(re.search(f"(^|->){re.escape(block.alias())}:", edges, re.MULTILINE))
