"""pnc run: one node, or the air."""

import os
import sys
import threading
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any, NoReturn

import typer
import zmq

from gr_pnc.apps.failures import explained
from gr_pnc.apps.options import ConfigArgument, JsonOption, SetOption, flag
from gr_pnc.apps.runner.reporters import ToParent, ToUser
from gr_pnc.config import Config, load
from gr_pnc.errors import BadInput, RunFailed
from gr_pnc.host import files, memory
from gr_pnc.link.format.schedule import schedule_for
from gr_pnc.roles import ENDS, ROLES
from gr_pnc.traffic.files import as_output
from gr_pnc.traffic.request import Request

INTERRUPTED = "interrupted"


def command(
    role: Annotated[str, typer.Argument(metavar="controller|robot|relay|air")],
    config: ConfigArgument = None,
    send: Annotated[str, flag("FILE", "Send this file; - is stdin.")] = "",
    receive: Annotated[str, flag("FILE", "Put the other end's file here; - is stdout.")] = "",
    udp: Annotated[str, flag("[HOST:]PORT", "Carry the datagrams that come to this port.")] = "",
    udp_to: Annotated[
        str, flag("[HOST:]PORT", "Deliver datagrams here. Default: to the last sender.")
    ] = "",
    tun: Annotated[str, flag("NAME", "Carry the IP packets of a new interface.")] = "",
    tun_address: Annotated[str, flag("ADDRESS/PREFIX", "Give the interface this address.")] = "",
    duration: Annotated[
        float, flag("SECONDS", "Stop after this air time; alone, send a full test load.")
    ] = 0,
    message_bytes: Annotated[int, flag("N", "Send test messages of this size.")] = 0,
    flowgraph: Annotated[Path | None, flag("MY.grc", "Run your own flowgraph.")] = None,
    record: Annotated[str, flag("DIR", "Record what the node hears, as SigMF.")] = "",
    monitor: Annotated[str, flag("ADDRESS", "Feed `pnc monitor` from this ZMQ address.")] = "",
    realtime: Annotated[bool, typer.Option("--realtime", help="Air: follow the clock.")] = False,
    overrides: SetOption = None,
    as_json: JsonOption = False,
    parent: Annotated[int | None, typer.Option(hidden=True)] = None,
) -> None:
    """Run one node, or the air. They may start in any order, on one host or several."""
    role = role.lower()
    if role not in (*ROLES, "air"):
        raise BadInput(f"there is no {role}; run controller, robot, relay or air")
    request = Request(send, receive, udp, udp_to, tun, tun_address, duration, message_bytes)
    parameters = {key: value for key, value in asdict(request).items() if value}
    _refuse(role not in ENDS, role, "only the controller and the robot carry traffic", parameters)
    parameters |= {key: value for key, value in (("record", record), ("monitor", monitor)) if value}
    _refuse(role == "air", role, "it is not a node", parameters | {"flowgraph": flowgraph})
    _refuse(role != "air", role, "the air keeps the time", {"realtime": realtime})
    piped = bool(receive) and files.is_stdout(as_output(receive))
    if as_json and piped:
        raise BadInput(f"--json and `--receive {receive}` both need stdout; leave one out")
    settings = load(config, [*(overrides or ()), *(["air.realtime=true"] if realtime else [])])
    schedule_for(settings)
    if piped:
        files.reserve_stdout()

    reporter = ToUser(role, as_json) if parent is None else ToParent(parent)
    counters: dict[str, Any] = {}
    error, code = None, 0
    try:
        if role == "air":
            _run_air(settings, reporter, counters)
        else:
            _run_node(role, settings, flowgraph, parameters, reporter, counters)
    except KeyboardInterrupt:
        if request.has_files or request.duration:
            error, code = INTERRUPTED, 130
    except Exception as failure:
        if isinstance(failure, BadInput) and parent is None:
            raise
        error, code = explained(failure), 2 if isinstance(failure, BadInput) else 1
    if receive and not error and counters.get("received_file") is False:
        reporter.say(f"no file came from the other end, so {receive} is as it was")
    try:
        reporter.report(counters | {"memory_bytes": memory.peak_bytes()}, error)
    except RunFailed as failure:
        error, code = error or str(failure), code or 1
    if error and parent is None:
        print(f"pnc: {error}", file=sys.stderr)
    _exit(code)


def _refuse(applies: bool, role: str, reason: str, flags: dict[str, Any]) -> None:
    for name, value in flags.items():
        if applies and value:
            raise BadInput(f"the {role} takes no --{name.replace('_', '-')}: {reason}")


def _run_air(config: Config, reporter: ToUser | ToParent, counters: dict[str, Any]) -> None:
    from gr_pnc.air.network.server import AirServer
    from gr_pnc.air.scheduler import warm_up_air
    from gr_pnc.node.warm_up import one_at_a_time

    if not config.radio.is_virtual:
        raise BadInput("this config is for real radios, which need no `pnc run air`")
    schedule = schedule_for(config)
    with one_at_a_time(reporter.say):
        warm_up_air(schedule)
    server = AirServer(schedule, reporter.say if isinstance(reporter, ToUser) else lambda _: None)
    try:
        server.run()
    finally:
        counters |= server.report(with_trace=isinstance(reporter, ToParent))


def _run_node(
    role: str,
    config: Config,
    file: Path | None,
    parameters: dict[str, Any],
    reporter: ToUser | ToParent,
    counters: dict[str, Any],
) -> None:
    from gr_pnc.apps.flowgraph import packaged_flowgraph
    from gr_pnc.apps.runner.node import counters_of, run_flowgraph
    from gr_pnc.blocks.runtime.supervision import Supervisor

    supervisor = Supervisor(reporter.say, reporter.listener)
    try:
        run_flowgraph(
            file or packaged_flowgraph(role),
            {"config": config.without_air(), **parameters},
            supervisor,
            lambda: reporter.progress(supervisor.counters),
        )
    finally:
        counters |= counters_of(supervisor)


def _exit(code: int) -> NoReturn:
    """A block's thread may be stuck, and would hang or crash the interpreter's own shutdown."""
    closing = threading.Thread(target=zmq.Context.instance().term, daemon=True)
    closing.start()
    closing.join(0.5)  # lets a last goodbye leave
    try:
        sys.stderr.flush()
        sys.stdout.flush()
    except RunFailed as failure:
        print(f"pnc: {failure}", file=sys.stderr, flush=True)
        code = code or 1
    os._exit(code)
