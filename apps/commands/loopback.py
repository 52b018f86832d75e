"""`pnc loopback`: run the three nodes and the channel emulator on this machine.

This module checks the arguments and presents the results. `loopback_run` runs the processes.
"""

import itertools
import os
import shutil
from pathlib import Path
from typing import Annotated, Any

import typer

from gr_pnc.apps import failures
from gr_pnc.apps.flowgraph import compiled, packaged_flowgraph
from gr_pnc.apps.loopback_run import run_loopback
from gr_pnc.apps.options import (
    ConfigArgument,
    JsonOption,
    SetOption,
    flag,
    print_json,
    stderr,
    stdout,
)
from gr_pnc.apps.runner.loopback_view import summary
from gr_pnc.apps.typed_numbers import check_positive_seconds
from gr_pnc.config import Config, load
from gr_pnc.errors import BadInput, RunFailed
from gr_pnc.host import files
from gr_pnc.link.format.schedule import schedule_for
from gr_pnc.roles import ENDS, ROLES, End, peer_of
from gr_pnc.traffic.files import as_input, as_output, check_apart
from gr_pnc.traffic.request import Request

_DEFAULT_DURATION_S = 3.0
"""Seconds of air time in a run with no files. A longer run gives steadier figures."""


def command(
    config: ConfigArgument = None,
    controller_in: Annotated[
        str, flag("FILE", "The file that the controller sends, or - for stdin.")
    ] = "",
    robot_out: Annotated[
        str, flag("FILE", "Where the robot writes what it receives, or - for stdout.")
    ] = "",
    robot_in: Annotated[str, flag("FILE", "The file that the robot sends, or - for stdin.")] = "",
    controller_out: Annotated[
        str, flag("FILE", "Where the controller writes what it receives, or - for stdout.")
    ] = "",
    duration: Annotated[
        float | None,
        flag("SECONDS", "The simulated air time of a run with no files. Default: 3."),
    ] = None,
    message_bytes: Annotated[
        int,
        flag(
            "N",
            "Send test messages of N bytes, 100 per second each way, and measure their latency. "
            "They replace the full load, or accompany the files.",
        ),
    ] = 0,
    realtime: Annotated[
        bool,
        typer.Option(
            "--realtime",
            help="Follow the wall clock and drop late bursts, as a radio does. "
            "By default the emulator waits for the nodes.",
        ),
    ] = False,
    radio: Annotated[
        str,
        flag(
            "zmq|virtual-usrp",
            "Connect the nodes to the emulator directly (zmq), or through UHD (virtual-usrp). "
            "Default: zmq.",
        ),
    ] = "zmq",
    flowgraph: Annotated[
        list[str] | None,
        flag("ROLE=MY.grc", "Run your own flowgraph for a node. May be repeated."),
    ] = None,
    record: Annotated[
        str, flag("DIR", "Record each node's received samples in this folder, as SigMF.")
    ] = "",
    monitor: Annotated[
        list[str] | None,
        flag("ROLE=ADDRESS", "Publish a node's measurements for `pnc monitor`. May be repeated."),
    ] = None,
    plot: Annotated[
        Path | None,
        flag("FILE.png", "Plot the phase, gain and timing error between the two uplinks."),
    ] = None,
    plot_latency: Annotated[
        Path | None, flag("FILE.png", "Plot the distribution of the test messages' latency.")
    ] = None,
    overrides: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Run the robot, the controller, the relay and the channel emulator on this machine.

    The two end nodes exchange the files that you name. With no files, they send test data as fast
    as the link allows (full load). No real radio is opened, whatever the config says.

    Example: pnc loopback --controller-in photo.jpg --robot-out copy.jpg
    """
    settings = load(config, [*(overrides or ()), *(["air.realtime=true"] if realtime else [])])
    schedule_for(settings)  # This raises BadInput if the config has no valid cycle.
    requests = _traffic_requests(
        {"controller": controller_in, "robot": robot_in},
        {"controller": controller_out, "robot": robot_out},
        duration,
        message_bytes,
    )
    _check_plots(plot, plot_latency, requests)
    outputs = [str(name) for name in (robot_out, controller_out, plot, plot_latency) if name]
    stdout_carries_file = any(files.is_stdout(as_output(name)) for name in outputs)
    if as_json and stdout_carries_file:
        raise BadInput("--json and an output file both need stdout; remove one of them")
    arguments = _node_arguments(requests, flowgraph, monitor, record)

    report, alignment = run_loopback(_with_radio(settings, radio), requests, arguments, not as_json)
    _draw_plots(plot, alignment, plot_latency, report, settings.link.deadline_ms)
    if as_json:
        print_json(report)
    elif report["air_seconds"]:
        (stderr if stdout_carries_file else stdout).print(summary(report, requests))
    if report["error"]:
        raise RunFailed(report["error"])


def _traffic_requests(
    inputs: dict[End, str], outputs: dict[End, str], duration: float | None, message_bytes: int
) -> dict[End, Request]:
    """Check the traffic flags, and return what each end node is to send and receive.

    Args:
        inputs: The file that each end node sends, or "" for none.
        outputs: The file that each end node writes, or "" for none.
        duration: Seconds of air time. For None, a transfer runs until its files have arrived, and
            a run with no files has the default duration.
        message_bytes: The size of each test message, or 0 for no messages.
    """
    input_names = [name for name in inputs.values() if name]
    output_names = [name for name in outputs.values() if name]
    if duration is None:
        duration = 0 if input_names or output_names else _DEFAULT_DURATION_S
    else:
        check_positive_seconds("--duration", duration)
    requests = {
        end: Request(inputs[end], outputs[end], duration=duration, message_bytes=message_bytes)
        for end in ENDS
    }
    for end in ENDS:
        if bool(inputs[end]) != bool(outputs[peer_of(end)]):
            raise BadInput(f"--{end}-in and --{peer_of(end)}-out go together; give both or neither")
    _check_files_are_distinct(input_names, output_names)
    return requests


def _check_files_are_distinct(input_names: list[str], output_names: list[str]) -> None:
    """Raise BadInput if the end nodes' files, up to two each way, would disturb each other."""
    inputs = [as_input(name) for name in input_names]
    outputs = [as_output(name) for name in output_names]
    if len(inputs) == 2 and _is_same_stream(*inputs):
        source = "stdin" if files.descriptor_of(inputs[0]) == 0 else input_names[0]
        raise BadInput(f"only one end node can read {source}; give the other one a file")
    if len(outputs) == 2 and files.same_file(*outputs):
        raise BadInput(f"both end nodes would write {output_names[0]}; give each its own output")
    for source, output in itertools.product(inputs, outputs):
        check_apart(source, output)


def _is_same_stream(first: str, second: str) -> bool:
    """Return whether two file names lead to one stream, whose data only one reader would get."""
    both_are_descriptors = None not in map(files.descriptor_of, (first, second))
    return files.same_file(first, second) and (both_are_descriptors or Path(first).is_fifo())


def _node_arguments(
    requests: dict[End, Request],
    flowgraph_flags: list[str] | None,
    monitor_flags: list[str] | None,
    record: str,
) -> dict[str, list[str]]:
    """Return each node's flags for `pnc run`, by role, after checking that its flowgraph compiles.

    Args:
        requests: The traffic that each end node sends and receives.
        flowgraph_flags: The values of `--flowgraph`, as ROLE=FILE.
        monitor_flags: The values of `--monitor`, as ROLE=ADDRESS.
        record: The folder for recordings, or "" for none.
    """
    arguments: dict[str, list[str]] = {role: [] for role in ROLES}
    for end, request in requests.items():
        arguments[end] += request.as_flags()
    flowgraphs = _values_by_role("--flowgraph", flowgraph_flags)
    for role in ROLES:
        compiled(Path(flowgraphs[role]) if role in flowgraphs else packaged_flowgraph(role))
        if record:
            arguments[role].append(f"--record={record}")
    for name, file in flowgraphs.items():
        # A node does not inherit a descriptor such as /dev/fd/3, so it needs the file behind it.
        path = file if files.descriptor_of(file) is None else os.path.realpath(file)
        arguments[name].append(f"--flowgraph={path}")
    for name, address in _values_by_role("--monitor", monitor_flags).items():
        arguments[name].append(f"--monitor={address}")
    return arguments


def _values_by_role(option: str, texts: list[str] | None) -> dict[str, str]:
    """Parse the ROLE=VALUE texts of a repeatable option into a dict from role to value.

    ROLE= may be left out if the value's file name contains just one role, as in my_relay.grc.

    Raises:
        BadInput: A text has no role or no value, or a role is given twice.
    """
    values: dict[str, str] = {}
    for text in texts or ():
        role, _, value = text.partition("=")
        if role not in ROLES:
            roles_in_name = [name for name in ROLES if name in Path(text).name]
            role = roles_in_name[0] if len(roles_in_name) == 1 else ""
            value = text
        if not role or not value or role in values:
            raise BadInput(
                f"{option} {text}: give a node and a value, and name each node once, "
                f"as in {option} relay={value or '…'}"
            )
        values[role] = value
    return values


def _with_radio(config: Config, radio: str) -> Config:
    """Return the config with the simulated radio that `--radio` names, in place of any real one."""
    if radio.lower() == "zmq":
        return load(config, ["radio.backend=zmq"])
    if radio.lower() == "virtual-usrp":
        from gr_pnc.apps.runner.virtual_usrp import on_virtual_usrps

        return on_virtual_usrps(config)
    raise BadInput(f"--radio {radio} is not known; choose zmq or virtual-usrp")


def _check_plots(
    alignment_path: Path | None, latency_path: Path | None, requests: dict[End, Request]
) -> None:
    """Raise BadInput, before the run starts, if `--plot` or `--plot-latency` could not be drawn."""
    if latency_path and not requests["robot"].message_bytes:
        raise BadInput("--plot-latency needs test messages; add --message-bytes 56")
    if alignment_path and latency_path and files.same_file(alignment_path, latency_path):
        raise BadInput(f"both plots would write {latency_path}; give each its own file")
    for option, path in (("--plot", alignment_path), ("--plot-latency", latency_path)):
        if path:
            _check_plot_file(option, path, requests)


def _check_plot_file(option: str, path: Path, requests: dict[End, Request]) -> None:
    """Raise BadInput unless Matplotlib can write `path`, and no end node sends or receives it."""
    with failures.explaining_import_errors():
        from matplotlib.backend_bases import FigureCanvasBase

    file_format = path.suffix[1:].lower() or "png"
    lacks_tex = file_format == "pgf" and not shutil.which("xelatex")
    if file_format not in FigureCanvasBase.get_supported_filetypes() or lacks_tex:
        raise BadInput(f"{option} {path}: this format cannot be drawn; use .png, .svg or .pdf")
    files.check_writable(path)
    for request in requests.values():
        for name in filter(None, (as_input(request.send), as_output(request.receive))):
            if files.same_file(path, name):
                raise BadInput(f"{option} {path} is a file of the transfer; choose another name")


def _draw_plots(
    alignment_path: Path | None,
    alignment: list[list[float]],
    latency_path: Path | None,
    report: dict[str, Any],
    deadline_ms: float | None,
) -> None:
    """Draw each plot of `pnc loopback` whose path is not None.

    Args:
        alignment_path: The file for the plot of the alignment error.
        alignment: That error over time, as `run_loopback` returns it.
        latency_path: The file for the plot of the test messages' latency.
        report: The run's report, which holds the latencies.
        deadline_ms: The messages' deadline, or None if they have none.
    """
    if not alignment_path and not latency_path:
        return
    from gr_pnc.apps.plots import loopback as plots  # Matplotlib is slow to import.

    if alignment_path:
        plots.plot_alignment(alignment, alignment_path)
    if latency_path:
        plots.plot_latency(report, deadline_ms, latency_path)
