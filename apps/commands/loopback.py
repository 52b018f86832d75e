"""pnc loopback: the air and three nodes, as four processes on this machine."""

import hashlib
import itertools
import json
import os
import shutil
import tempfile
from pathlib import Path
from typing import Annotated, Any

import typer

from gr_pnc import __version__
from gr_pnc.air.scoring.audit import Audit
from gr_pnc.apps import failures
from gr_pnc.apps.flowgraph import compiled, packaged_flowgraph
from gr_pnc.apps.options import (
    ConfigArgument,
    JsonOption,
    SetOption,
    flag,
    print_json,
    stderr,
    stdout,
)
from gr_pnc.apps.runner.loopback_view import Progress, summary
from gr_pnc.apps.runner.processes import Event, Processes
from gr_pnc.config import Config, load
from gr_pnc.errors import BadInput, RunFailed
from gr_pnc.host import files
from gr_pnc.link.format.schedule import schedule_for
from gr_pnc.node.warm_up import one_at_a_time, warm_up_codecs
from gr_pnc.roles import ENDS, ROLES, End, peer_of
from gr_pnc.traffic.files import as_input, as_output, check_apart
from gr_pnc.traffic.request import Request

REPORT_VERSION = 1
_USUAL_DURATION_S = 3.0


def command(
    config: ConfigArgument = None,
    controller_in: Annotated[str, flag("FILE", "What the controller sends; - is stdin.")] = "",
    robot_out: Annotated[str, flag("FILE", "Where the robot puts it; - is stdout.")] = "",
    robot_in: Annotated[str, flag("FILE", "What the robot sends.")] = "",
    controller_out: Annotated[str, flag("FILE", "Where the controller puts it.")] = "",
    duration: Annotated[
        float | None, flag("AIR_SECONDS", "With no files: this long at full load. Default: 3.")
    ] = None,
    message_bytes: Annotated[
        int, flag("N", "Time messages of this size, beside files or in place of the load.")
    ] = 0,
    realtime: Annotated[
        bool, typer.Option("--realtime", help="Follow the wall clock, and drop late bursts.")
    ] = False,
    radio: Annotated[str, flag("zmq|virtual-usrp", "What joins the nodes to the air.")] = "zmq",
    flowgraph: Annotated[
        list[str] | None, flag("ROLE=MY.grc", "Run your own flowgraph for a node; repeatable.")
    ] = None,
    record: Annotated[str, flag("DIR", "Record what each node hears, as SigMF.")] = "",
    monitor: Annotated[
        list[str] | None, flag("ROLE=ADDRESS", "Feed `pnc monitor` from a node; repeatable.")
    ] = None,
    plot: Annotated[Path | None, flag("FILE.png", "Plot the alignment error over time.")] = None,
    plot_latency: Annotated[
        Path | None, flag("FILE.png", "Plot the tail of the messages' latency.")
    ] = None,
    overrides: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Run the air and all three nodes on this machine, with files or with a test load."""
    settings = load(config, [*(overrides or ()), *(["air.realtime=true"] if realtime else [])])
    schedule_for(settings)
    paths: dict[End, tuple[str, str]] = {
        "controller": (controller_in, controller_out),
        "robot": (robot_in, robot_out),
    }
    requests = _requests(paths, duration, message_bytes)
    _check_plots(plot, plot_latency, requests)
    outputs = map(str, filter(None, (robot_out, controller_out, plot, plot_latency)))
    piped = any(files.is_stdout(as_output(name)) for name in outputs)
    if as_json and piped:
        raise BadInput("--json and an output file both need stdout; leave one out")
    arguments: dict[str, list[str]] = {role: [] for role in ROLES}
    for end, request in requests.items():
        arguments[end] += request.as_flags()
    own = _by_role("--flowgraph", flowgraph)
    for role in ROLES:
        compiled(Path(own[role]) if role in own else packaged_flowgraph(role))
        if role in own and files.descriptor_of(own[role]) is not None:
            own[role] = os.path.realpath(own[role])
        arguments[role] += [f"--record={record}"] if record else []
    for name, values in (("--flowgraph", own), ("--monitor", _by_role("--monitor", monitor))):
        for role_name, value in values.items():
            arguments[role_name].append(f"{name}={value}")

    report, trace = run_loopback(_for_radio(settings, radio), requests, arguments, not as_json)
    if plot or plot_latency:
        from gr_pnc.apps.plots import loopback as plots

        if plot:
            plots.plot_alignment(trace, plot)
        if plot_latency:
            plots.plot_latency(report, settings.link.deadline_ms, plot_latency)
    if as_json:
        print_json(report)
    elif report["air_seconds"]:
        (stderr if piped else stdout).print(summary(report, requests))
    if report["error"]:
        raise RunFailed(report["error"])


def _requests(
    paths: dict[End, tuple[str, str]], duration: float | None, message_bytes: int
) -> dict[End, Request]:
    (first_in, first_out), (second_in, second_out) = paths.values()
    if duration is None:
        duration = 0 if any(map(any, paths.values())) else _USUAL_DURATION_S
    elif not duration > 0:
        raise BadInput(f"--duration {duration:g}: give a time above zero")
    requests = {
        end: Request(*paths[end], duration=duration, message_bytes=message_bytes) for end in ENDS
    }
    for end in ENDS:
        if bool(paths[end][0]) != bool(paths[peer_of(end)][1]):
            raise BadInput(f"--{end}-in and --{peer_of(end)}-out go together; give both or neither")
    inputs = [as_input(name) for name in (first_in, second_in) if name]
    outputs = [as_output(name) for name in (first_out, second_out) if name]
    if len(inputs) == 2 and _is_one_stream(*inputs):
        source = "stdin" if files.descriptor_of(inputs[0]) == 0 else first_in
        raise BadInput(f"only one end can read {source}; give the other a file")
    if len(outputs) == 2 and files.same_file(*outputs):
        raise BadInput(f"both ends would write {first_out}; give each its own output")
    for source, output in itertools.product(inputs, outputs):
        check_apart(source, output)
    return requests


def _is_one_stream(first: str, second: str) -> bool:
    """Whether what is read by one name can no longer be read by the other."""
    handed_over = None not in map(files.descriptor_of, (first, second))
    return files.same_file(first, second) and (handed_over or Path(first).is_fifo())


def _check_plots(
    alignment: Path | None, latency: Path | None, requests: dict[End, Request]
) -> None:
    """Before the run, which would otherwise be in vain."""
    if latency and not requests["robot"].message_bytes:
        raise BadInput("--plot-latency times messages; add --message-bytes 56")
    if alignment and latency and files.same_file(alignment, latency):
        raise BadInput(f"both plots would write {latency}; give each its own file")
    for option, plot in (("--plot", alignment), ("--plot-latency", latency)):
        if plot:
            _check_plot(option, plot, requests)


def _check_plot(option: str, plot: Path, requests: dict[End, Request]) -> None:
    with failures.importing():
        from matplotlib.backend_bases import FigureCanvasBase

    kind = plot.suffix[1:].lower() or "png"
    lacks_tex = kind == "pgf" and not shutil.which("xelatex")
    if kind not in FigureCanvasBase.get_supported_filetypes() or lacks_tex:
        raise BadInput(f"{option} {plot}: name a .png, .svg or .pdf file")
    files.check_writable(plot)
    for request in requests.values():
        for name in filter(None, (as_input(request.send), as_output(request.receive))):
            if files.same_file(plot, name):
                raise BadInput(f"{option} {plot} is a file of the transfer; name another")


def _by_role(name: str, values: list[str] | None) -> dict[str, str]:
    found: dict[str, str] = {}
    for text in values or ():
        role, _, value = text.partition("=")
        if role not in ROLES:
            named = [each for each in ROLES if each in Path(text).name]
            role, value = named[0] if len(named) == 1 else "", text
        if not role or not value or role in found:
            raise BadInput(f"{name} {text}: name each node once, as in {name} relay={value or '…'}")
        found[role] = value
    return found


def _for_radio(config: Config, radio: str) -> Config:
    """A loopback run never opens a real radio, whatever the config says."""
    if radio.lower() == "zmq":
        return load(config, ["radio.backend=zmq"])
    if radio.lower() == "virtual-usrp":
        from gr_pnc.apps.runner.virtual_usrp import on_virtual_usrps

        return on_virtual_usrps(config)
    raise BadInput(f"--radio {radio}: choose zmq or virtual-usrp")


def run_loopback(
    config: Config, requests: dict[End, Request], arguments: dict[str, list[str]], shown: bool
) -> tuple[dict[str, Any], list[list[float]]]:
    """The report, and the alignment over time."""
    digests = {peer_of(end): _digest(request.send) for end, request in requests.items()}
    schedule = schedule_for(config)
    audit = Audit(schedule)
    progress = Progress(requests, audit, shown)
    unsaid: set[tuple[str, str]] = set()

    def take(name: str, event: Event) -> None:
        if "say" in event:
            if not audit.air_seconds and "the air" in event["say"]:  # at first, all wait for all
                unsaid.add((name, f"no longer: {event['say']}"))
            elif (name, event["say"]) in unsaid:
                unsaid.remove((name, event["say"]))
            else:
                progress.say(f"{name}: {event['say']}")
        elif name == "relay":
            audit.take_from_relay(event)
            progress.update()
        else:
            audit.take_from_end("robot" if name == "robot" else "controller", event)

    processes = Processes(config.radio.wait_s + 5, take)
    with (
        tempfile.TemporaryDirectory(prefix="pnc-", dir=short_temp()) as folder,
        progress,
        processes.suspended_together(),
    ):
        try:
            _start(processes, config, Path(folder), requests, arguments)
            with one_at_a_time(progress.say):
                warm_up_codecs(schedule)
            processes.follow(rest_s=0.05)
        finally:
            processes.end()
    if processes.bad_input:
        raise BadInput(processes.error)

    reports, error = processes.reports, processes.error
    report = audit.report()
    for end, digest in digests.items():
        arrived = None if error else _digest(requests[end].receive)
        report[f"to_{end}"]["identical"] = digest == arrived if digest and arrived else None
        if report[f"to_{end}"]["identical"] is False:
            error = (
                f"{requests[end].receive} differs from its source; was either changed meanwhile?"
            )
    air = reports["air"]
    report |= {
        "wall_seconds": air.get("wall_seconds", 0.0),
        "cpu_seconds": {name: each.get("cpu_seconds", 0.0) for name, each in reports.items()},
        "memory_bytes": {name: each.get("memory_bytes") for name, each in reports.items()},
        "retransmissions": sum(reports[end].get("retransmissions", 0) for end in ENDS),
        "overflows": sum(reports[role].get("overflows", 0) for role in ROLES),
        **{key: air.get(key) for key in ("late_bursts", "bursts", "alignment")},
    }
    head = {"version": REPORT_VERSION, "gr_pnc": __version__, "ok": error is None, "error": error}
    return head | {"seed": config.air.seed} | report, air.get("trace", [])


def _start(
    processes: Processes,
    config: Config,
    folder: Path,
    requests: dict[End, Request],
    arguments: dict[str, list[str]],
) -> None:
    tree = config.model_dump(mode="json")
    tree["radio"]["address"] = f"ipc://{folder}/air"
    (folder / "air.yaml").write_text(json.dumps(tree))
    del tree["air"]  # the nodes are not even shown it
    (folder / "node.yaml").write_text(json.dumps(tree))
    for role in ROLES:
        descriptors = [] if role == "relay" else _descriptors(requests[role])
        processes.start(role, [*arguments[role], str(folder / "node.yaml")], descriptors)
    processes.start("air", [str(folder / "air.yaml")])


def _descriptors(request: Request) -> list[int]:
    """Those that the shell handed to us for this end."""
    names = as_input(request.send), as_output(request.receive)
    return [number for number in map(files.descriptor_of, names) if number is not None]


def short_temp() -> str:
    """A socket's path may have only about 100 bytes."""
    usual = tempfile.gettempdir()
    return usual if len(usual) < 80 and usual.isascii() else "/tmp"


def _digest(name: str) -> bytes | None:
    """None for what cannot be read twice."""
    if (
        files.descriptor_of(as_input(name)) is not None
        or not os.path.isfile(name)
        or not os.access(name, os.R_OK)
    ):
        return None
    digest = hashlib.sha256()
    with open(name, "rb") as file:
        while block := file.read(1 << 20):
            digest.update(block)
    return digest.digest()
