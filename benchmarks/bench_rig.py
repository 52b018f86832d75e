"""Runs the packaged flowgraphs and the channel emulator as four processes, in a chosen order.

They are forked from this process, which has loaded the compiled kernels, so a run starts quickly.
"""

import multiprocessing
import tempfile
import time
from collections.abc import Callable, Sequence
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

from gr_pnc.air.network.server import AirServer
from gr_pnc.air.radio.clock import RadioClock
from gr_pnc.air.scheduler import warm_up_air
from gr_pnc.apps.flowgraph import compiled, packaged_flowgraph
from gr_pnc.apps.runner.node import run_flowgraph
from gr_pnc.blocks.runtime.supervision import Supervisor
from gr_pnc.config import Config, load
from gr_pnc.errors import RunFailed
from gr_pnc.link.format.schedule import schedule_for
from gr_pnc.node.warm_up import warm_up
from gr_pnc.roles import ENDS, ROLES, Role
from gr_pnc.usrp.gain_control import warm_up_gain_control

_START_INTERVAL_S = 0.1
"""The minimum air time from one node's joining to the next node's start, in seconds.

A longer interval lets the earlier nodes settle further, but lengthens the run.
"""
_TIMEOUT_S = 600
"""How long to wait for a message from a process, in seconds. It must exceed the longest run."""
_NO_GAIN_DB = -100.0
"""The transmit gain that is reported for a node whose radio has none."""


class Outcome(NamedTuple):
    """The result of one node's run.

    Attributes:
        error: Why the node failed, or None.
        counters: The node's final counts, by their names in its report.
        received: For each cycle of an end node, the true time in seconds and the bytes that it had
            received by then. It is empty for the relay.
        max_tx_gain_db: The highest transmit gain that the node used.
    """

    error: str | None
    counters: dict[str, Any]
    received: list[tuple[float, int]]
    max_tx_gain_db: float


def run_rig(
    config: Config, traffic: dict[Role, dict[str, Any]], order: Sequence[Role] | None = None
) -> dict[Role, Outcome]:
    """Run the three nodes and the channel emulator to their end, and return each node's outcome.

    Args:
        config: The config of all four processes.
        traffic: For each end node, its flags of `pnc run`, by name.
        order: The order in which the nodes start. With None, the emulator waits for all three.
    """
    with tempfile.TemporaryDirectory(prefix="pnc-", dir="/tmp") as folder:
        config = load(config, [f"radio.address=ipc://{folder}/air"])
        warm_up(schedule_for(config.without_air()), print)
        warm_up_air(schedule_for(config))
        warm_up_gain_control()
        for role in ROLES:
            compiled(packaged_flowgraph(role))
        children = {"air": _fork(_run_emulator, config, 1 if order else len(ROLES))}
        try:
            for role in order or ROLES:
                children[role] = _fork(_run_node, config, role, traffic.get(role, {}))
                if order:
                    _next_message(children["air"][1])  # It says that the node has joined.
                    time.sleep(_START_INTERVAL_S / config.air.speed)
            return {role: _next_message(children[role][1]) for role in ROLES}
        finally:
            for process, pipe in children.values():
                process.kill()
                process.join()
                pipe.close()


def _fork(function: Callable[..., None], *arguments: object) -> tuple[Any, Connection]:
    """Call `function(pipe, *arguments)` in a new process. Return it, and the pipe's other end."""
    reader, writer = multiprocessing.Pipe(duplex=False)
    context = multiprocessing.get_context("fork")
    process = context.Process(target=function, args=(writer, *arguments))
    process.start()
    writer.close()
    return process, reader


def _next_message(pipe: Connection) -> Any:
    """Return the next message from a child process, or raise RunFailed after `_TIMEOUT_S`."""
    if not pipe.poll(_TIMEOUT_S):
        raise RunFailed(f"a process sent no message for {_TIMEOUT_S} s")
    return pipe.recv()


def _run_emulator(pipe: Connection, config: Config, quorum: int) -> None:
    """Run the channel emulator once `quorum` nodes have joined, and send its messages to `pipe`."""
    AirServer(schedule_for(config), pipe.send, quorum).run()


def _run_node(pipe: Connection, config: Config, role: Role, traffic: dict[str, Any]) -> None:
    """Run one node with these flags of `pnc run`, and send its `Outcome` to `pipe`."""
    clock = RadioClock(config, role)
    received: list[tuple[int, int]] = []
    tx_gains_db = [_NO_GAIN_DB]

    def record_cycle(event: dict[str, Any]) -> None:
        """Record the transmit gain, and an end node's time in samples and its bytes received."""
        tx_gains_db.append(supervisor.counters.get("tx_gain_db", _NO_GAIN_DB))
        if role in ENDS:
            received.append((event["time"], event["received"]))

    supervisor = Supervisor(lambda _: None, record_cycle)
    error = None
    parameters = {"config": config.without_air(), **traffic}
    try:
        run_flowgraph(packaged_flowgraph(role), parameters, supervisor, lambda: None)
    except RunFailed as failure:
        error = str(failure)
    timed = [(clock.seconds(node_time), count) for node_time, count in received]
    pipe.send(Outcome(error, supervisor.counters, timed, max(tx_gains_db)))
