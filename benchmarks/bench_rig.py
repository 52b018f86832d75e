"""The packaged flowgraphs and the air as four processes, started in a chosen order.

They are forked from this process, which has loaded the kernels, so a run costs little to start.
"""

import multiprocessing
import os
import tempfile
import time
from collections.abc import Callable, Sequence
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

from gr_pnc.air.network.server import AirServer
from gr_pnc.air.radio.clock import ClockFace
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

_APART_S = 0.1
"""Of air, at the least, from one node's joining to the next one's start."""
_LONGEST_S = 600


class Outcome(NamedTuple):
    """One node's."""

    error: str | None
    counters: dict[str, Any]
    received: list[tuple[float, int]]
    """For each cycle, the true time in seconds and the bytes delivered so far."""
    most_tx_gain_db: float


def run_rig(
    config: Config, traffic: dict[Role, dict[str, Any]], order: Sequence[Role] | None = None
) -> dict[Role, Outcome]:
    """`traffic` has each end's flags. With no `order`, the air waits for all three."""
    with tempfile.TemporaryDirectory(prefix="pnc-", dir="/tmp") as folder:
        config = load(config, [f"radio.address=ipc://{folder}/air"])
        warm_up(schedule_for(config.without_air()), print)
        warm_up_air(schedule_for(config))
        warm_up_gain_control()
        for role in ROLES:
            compiled(packaged_flowgraph(role))
        children = {"air": _fork(_air, config, 1 if order else len(ROLES))}
        try:
            for role in order or ROLES:
                children[role] = _fork(_node, config, role, traffic.get(role, {}))
                if order:
                    _next_word(children["air"][1])
                    time.sleep(_APART_S / config.air.speed)
            return {role: _next_word(children[role][1]) for role in ROLES}
        finally:
            for process, pipe in children.values():
                process.kill()
                process.join()
                pipe.close()


def _fork(work: Callable[..., None], *arguments: object) -> tuple[Any, Connection]:
    ours, theirs = multiprocessing.Pipe(duplex=False)
    process = multiprocessing.get_context("fork").Process(target=work, args=(theirs, *arguments))
    process.start()
    theirs.close()
    return process, ours


def _next_word(pipe: Connection) -> Any:
    if not pipe.poll(_LONGEST_S):
        raise RunFailed(f"a process said nothing for {_LONGEST_S} s")
    return pipe.recv()


def _air(pipe: Connection, config: Config, quorum: int) -> None:
    AirServer(schedule_for(config), pipe.send, quorum).run()


def _node(pipe: Connection, config: Config, role: Role, traffic: dict[str, Any]) -> None:
    clock, received, gains = ClockFace(config, role), list[tuple[int, int]](), [-100.0]

    def listen(event: dict[str, Any]) -> None:
        gains.append(supervisor.counters.get("tx_gain_db", gains[0]))
        if role in ENDS:
            received.append((event["time"], event["received"]))

    supervisor, error = Supervisor(lambda _: None, listen), None
    parameters = {"config": config.without_air(), **traffic}
    try:
        run_flowgraph(packaged_flowgraph(role), parameters, supervisor, lambda: None)
    except RunFailed as failure:
        error = str(failure)
    timed = [(clock.seconds(reading), count) for reading, count in received]
    pipe.send(Outcome(error, supervisor.counters, timed, max(gains)))
    os._exit(0)
