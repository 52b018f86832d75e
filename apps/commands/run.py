"""The `pnc run` command, which runs one node or the channel emulator (`air`)."""

import atexit
import signal
import sys
import threading
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer
import zmq

from gr_pnc.apps.failures import error_message
from gr_pnc.apps.options import ConfigArgument, JsonOption, SetOption, flag
from gr_pnc.apps.runner.reporters import ToParent, ToUser, start_exit_watchdog
from gr_pnc.config import Config, load
from gr_pnc.errors import BadInput, RunFailed
from gr_pnc.host import files, memory
from gr_pnc.link.format.schedule import schedule_for
from gr_pnc.roles import ENDS, ROLES
from gr_pnc.traffic.files import as_output
from gr_pnc.traffic.request import Request

INTERRUPTED = "interrupted"
"""The report's `error` if a signal ended a file transfer or a run with a duration."""

_ZMQ_CLOSE_TIMEOUT_S = 0.5
"""How long ZMQ may take to send its last messages, in seconds. More can delay the exit."""


def command(
    role: Annotated[str, typer.Argument(metavar="controller|robot|relay|air")],
    config: ConfigArgument = None,
    send: Annotated[str, flag("FILE", "Send this file; - is stdin.")] = "",
    receive: Annotated[str, flag("FILE", "Save the other end node's file here; - is stdout.")] = "",
    udp: Annotated[str, flag("[HOST:]PORT", "Carry the datagrams that arrive at this port.")] = "",
    udp_to: Annotated[
        str, flag("[HOST:]PORT", "Deliver datagrams here. Default: to the last sender.")
    ] = "",
    tun: Annotated[str, flag("NAME", "Create this TUN interface, and carry its IP packets.")] = "",
    tun_address: Annotated[str, flag("ADDRESS/PREFIX", "Give the interface this address.")] = "",
    duration: Annotated[
        float, flag("SECONDS", "Stop after this air time. With no other traffic, send a full load.")
    ] = 0,
    message_bytes: Annotated[int, flag("N", "Send test messages of this many bytes.")] = 0,
    flowgraph: Annotated[Path | None, flag("MY.grc", "Run your own flowgraph.")] = None,
    record: Annotated[str, flag("DIR", "Record the received samples in this folder (SigMF).")] = "",
    monitor: Annotated[
        str, flag("ADDRESS", "Publish measurements for `pnc monitor` at this ZMQ address.")
    ] = "",
    realtime: Annotated[
        bool, typer.Option("--realtime", help="For the air: follow the wall clock.")
    ] = False,
    overrides: SetOption = None,
    as_json: JsonOption = False,
    parent: Annotated[int | None, typer.Option(hidden=True)] = None,
) -> None:
    """Run one node, or the channel emulator (air).

    They may be started in any order, on one host or on several.
    """
    role = role.lower()
    request = Request(send, receive, udp, udp_to, tun, tun_address, duration, message_bytes)
    traffic_flags = asdict(request)
    node_flags = {"record": record, "monitor": monitor}
    _check_flags(role, traffic_flags, node_flags | {"flowgraph": flowgraph}, realtime)
    parameters = {key: value for key, value in (traffic_flags | node_flags).items() if value}
    receives_on_stdout = bool(receive) and files.is_stdout(as_output(receive))
    if as_json and receives_on_stdout:
        raise BadInput(f"--json and `--receive {receive}` both need stdout; leave one out")
    settings = load(config, [*(overrides or ()), *(["air.realtime=true"] if realtime else [])])
    schedule_for(settings)
    if receives_on_stdout:
        files.reserve_stdout()

    reporter = ToUser(role, as_json) if parent is None else ToParent(parent)
    counters: dict[str, Any] = {}
    error = None
    exit_code = 0
    try:
        if role == "air":
            _run_air(settings, reporter, counters)
        else:
            _run_node(role, settings, flowgraph, parameters, reporter, counters)
    except KeyboardInterrupt:
        if request.has_files or request.duration:
            error = INTERRUPTED
            exit_code = 128 + signal.SIGINT
    except Exception as failure:
        if isinstance(failure, BadInput) and parent is None:
            raise
        error = error_message(failure)
        exit_code = 2 if isinstance(failure, BadInput) else 1
    _prepare_exit()
    if receive and not error and counters.get("received_file") is False:
        reporter.say(f"no file came from the other end node, so {receive} is unchanged")
    raise typer.Exit(_report(reporter, counters, error, exit_code))


def _check_flags(
    role: str, traffic_flags: dict[str, Any], node_flags: dict[str, Any], realtime: bool
) -> None:
    """Raise BadInput if the role is unknown, or if a flag is given that the role does not take.

    Args:
        role: A node's role, or "air".
        traffic_flags: The values of the flags that only end nodes take, by name.
        node_flags: The values of the flags that all nodes take, by name.
        realtime: The value of --realtime, which only the channel emulator takes.
    """
    if role not in (*ROLES, "air"):
        raise BadInput(f"there is no {role}; run controller, robot, relay or air")
    if role not in ENDS:
        _refuse_flags(role, traffic_flags, "only the controller and the robot carry traffic")
    if role == "air":
        _refuse_flags(role, node_flags, "it is not a node")
    else:
        _refuse_flags(role, {"realtime": realtime}, "give it to the air, which sets the pace")


def _refuse_flags(role: str, flags: dict[str, Any], reason: str) -> None:
    """Raise BadInput, with this reason, if any of these flags has been given a value."""
    for name, value in flags.items():
        if value:
            raise BadInput(f"the {role} takes no --{name.replace('_', '-')}: {reason}")


def _run_air(config: Config, reporter: ToUser | ToParent, counters: dict[str, Any]) -> None:
    """Run the channel emulator, and add its counts to `counters`, however it ends."""
    from gr_pnc.air.network.server import AirServer
    from gr_pnc.air.scheduler import warm_up_air
    from gr_pnc.node.compile_lock import compile_lock

    if not config.radio.is_virtual:
        raise BadInput("this config is for real radios, which need no `pnc run air`")
    schedule = schedule_for(config)
    with compile_lock(reporter.say):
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
    """Run one node's flowgraph.

    Args:
        role: "robot", "controller" or "relay".
        config: The config. The node is given all of it except the `air` section.
        file: The user's own .grc file, or None for the packaged one.
        parameters: The values of the flowgraph's other Parameter blocks, by name.
        reporter: Receives the node's messages and its progress.
        counters: Receives the node's final counts, however it ends.
    """
    from gr_pnc.apps.flowgraph import packaged_flowgraph
    from gr_pnc.apps.runner.node import counters_of, run_flowgraph
    from gr_pnc.blocks.runtime import shutdown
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
        shutdown.limit_wait_for_threads()


def _prepare_exit() -> None:
    """Let the exit finish undisturbed by signals but within a time limit, and close ZMQ."""
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    atexit.register(start_exit_watchdog)
    # Closing waits for all sockets, and a block that is stuck may never close its own.
    closing = threading.Thread(target=zmq.Context.instance().term, daemon=True)
    closing.start()
    closing.join(_ZMQ_CLOSE_TIMEOUT_S)


def _report(
    reporter: ToUser | ToParent, counters: dict[str, Any], error: str | None, exit_code: int
) -> int:
    """Give the final report and show the error, if there is one.

    Returns:
        `exit_code`, or 1 if that was 0 and the report cannot be written.
    """
    try:
        reporter.report(counters | {"memory_bytes": memory.peak_bytes()}, error)
    except RunFailed as failure:
        error = error or str(failure)
        exit_code = exit_code or 1
    if error and isinstance(reporter, ToUser):
        print(f"pnc: {error}", file=sys.stderr)
    return exit_code
