"""`pnc bench`: measure the CPU time that each part of gr-pnc needs on this machine."""

import json
import subprocess
import tempfile
import textwrap
import time
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import zmq

from gr_pnc import __version__
from gr_pnc.apps.flowgraph import compiled, packaged_flowgraph
from gr_pnc.apps.loopback_run import run_loopback, socket_temp_dir
from gr_pnc.apps.measure import relay_chain
from gr_pnc.apps.options import (
    ConfigArgument,
    JsonOption,
    SetOption,
    flag,
    print_json,
    stderr,
    stdout,
)
from gr_pnc.apps.runner.python import python_command
from gr_pnc.apps.typed_numbers import check_range
from gr_pnc.config import Config, load
from gr_pnc.errors import RunFailed
from gr_pnc.host import sockets
from gr_pnc.link.format.schedule import schedule_for
from gr_pnc.roles import ENDS, ROLES
from gr_pnc.sim.speed import exchanges_per_second
from gr_pnc.traffic.request import Request

REPORT_VERSION = 1

_MIN_SECONDS = 0.5
_MAX_SECONDS = 600

_START_TIMEOUT_S = 120
"""Seconds to wait for a node to start. More suits a slow host, but reports a failure later."""

_MAX_SHORT_CYCLES = 20_000
"""The number of cycles after which the measurement of the fixed cost stops. More cycles give a
steadier mean, but take longer."""

_EXCHANGES_PER_SECOND = 20_000
"""Exchanges to simulate for each second of `--seconds`, which is roughly the simulator's speed."""

_PART_NAMES = {
    "nodes": "the nodes at full load",
    "fixed_cost": "the fixed cost per cycle",
    "start_seconds": "the start-up time",
    "relay_chain": "the relay's signal chain",
    "decoders": "the polar decoders",
    "ofdm": "the OFDM transmitters and receivers",
    "exchanges_per_second": "the simulator",
}
"""How the progress messages name each part of the report."""


def command(
    config: ConfigArgument = None,
    seconds: Annotated[
        float, flag("SECONDS", "The approximate length of each measurement. Default: 3.")
    ] = 3,
    overrides: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Measure the processing speed of gr-pnc on this machine.

    The polar decoders and the OFDM transmitter and receiver are compared with those of GNU Radio.
    The simulator and each node are timed too.

    The nodes run CONFIG over the channel emulator, and never open a radio. With no CONFIG, they
    run the default config at 5 MS/s.
    """
    check_range("--seconds", seconds, _MIN_SECONDS, _MAX_SECONDS)
    defaults = [] if config else ["radio.sample_rate=5M"]
    settings = load(config, [*defaults, *(overrides or ()), "radio.backend=zmq"])
    report = _measure_all(settings, seconds)
    if as_json:
        print_json(report)
    else:
        stdout.print("\n".join(f"{heading:26}{text}" for heading, text in _summary_rows(report)))
        stdout.print("\n" + textwrap.fill(f"OFDM: {report['ofdm']['work']}", 80))


def _measure_all(config: Config, seconds: float) -> dict[str, Any]:
    """Run each benchmark for about `seconds`, and return the report of `pnc bench --json`."""
    schedule = schedule_for(config)
    for role in ROLES:
        compiled(packaged_flowgraph(role))
    # These modules need GNU Radio. If it is missing, `compiled` has already said so clearly.
    from gr_pnc.apps.measure import decoders, ofdm_chains

    exchanges = int(_EXCHANGES_PER_SECOND * seconds)
    parts: dict[str, Callable[[], object]] = {
        "nodes": lambda: _measure_nodes(config, seconds),
        "fixed_cost": lambda: _measure_fixed_cost(config, seconds / 3),
        "start_seconds": lambda: _measure_start_seconds(config),
        "relay_chain": lambda: relay_chain.measure(schedule, seconds),
        "decoders": lambda: decoders.measure(2 * seconds),
        "ofdm": lambda: ofdm_chains.measure(seconds),
        "exchanges_per_second": lambda: exchanges_per_second(frames=exchanges),
    }
    report: dict[str, Any] = {
        "version": REPORT_VERSION,
        "gr_pnc": __version__,
        "sample_rate": config.radio.sample_rate,
    }
    for key, measure in parts.items():
        stderr.print(f"Measuring {_PART_NAMES[key]}.")
        report[key] = measure()
    return report


def _measure_nodes(config: Config, seconds: float) -> dict[str, dict[str, float]]:
    """Run the link at full load for `seconds` of air time, and return what each process uses.

    Returns:
        For each node, and for the channel emulator ("air"): `cpu_seconds_per_air_second`, and the
        peak memory as `memory_bytes`.
    """
    requests = dict.fromkeys(ENDS, Request(duration=seconds))
    arguments: dict[str, list[str]] = {"relay": []}
    for end in ENDS:
        arguments[end] = requests[end].as_flags()
    report, _ = run_loopback(config, requests, arguments, show_progress=False)
    if report["error"]:
        raise RunFailed(report["error"])
    return {
        name: {
            "cpu_seconds_per_air_second": cpu_seconds / report["air_seconds"],
            "memory_bytes": report["memory_bytes"][name],
        }
        for name, cpu_seconds in report["cpu_seconds"].items()
    }


def _measure_fixed_cost(config: Config, seconds: float) -> dict[str, Any]:
    """Measure the CPU time that a cycle (one downlink and one uplink) costs with almost no data.

    The link runs the shortest possible cycle, which holds the headers and one frame from the
    robot. Link adaptation is off: its work is done per second, and not per cycle.

    Args:
        config: The config to shorten.
        seconds: The maximum air time to run for.

    Returns:
        The cycle's length as `cycle_samples`, its number of code blocks as `blocks`, and each
        process's CPU time in microseconds as `us_per_cycle`.
    """
    shortest_cycle = [
        "link.cycle_ms=0.2",
        "link.lead_ms=1",
        "link.adaptive=false",
        "link.deadline_ms=null",
    ]
    config = load(config, shortest_cycle)
    schedule = schedule_for(config)
    nodes = _measure_nodes(config, min(seconds, _MAX_SHORT_CYCLES * schedule.cycle_seconds))
    return {
        "cycle_samples": schedule.cycle,
        "blocks": schedule.modes[schedule.first_mode].code_blocks,
        "us_per_cycle": {
            name: 1e6 * node["cpu_seconds_per_air_second"] * schedule.cycle_seconds
            for name, node in nodes.items()
        },
    }


def _measure_start_seconds(config: Config) -> float:
    """Return the wall-clock seconds from starting `pnc run robot` until its first ZMQ message.

    A bare socket takes the place of the channel emulator.
    """
    with (
        tempfile.TemporaryDirectory(prefix="pnc-", dir=socket_temp_dir()) as folder,
        sockets.open_socket(zmq.ROUTER, 8, 1024) as emulator,
    ):
        address = f"ipc://{folder}/air"
        tree = config.model_dump(mode="json")
        tree["radio"]["address"] = address
        file = Path(folder, "node.yaml")
        file.write_text(json.dumps(tree))
        emulator.bind(address)
        start = time.monotonic()
        node = subprocess.Popen([*python_command("gr_pnc.apps.cli"), "run", "robot", str(file)])
        try:
            if not emulator.poll(1000 * _START_TIMEOUT_S):
                raise RunFailed(f"the robot did not start within {_START_TIMEOUT_S} s")
            return time.monotonic() - start
        finally:
            node.kill()
            node.wait()


def _summary_rows(report: dict[str, Any]) -> list[tuple[str, str]]:
    """Return the heading and the text of each line that `pnc bench` prints for its report."""
    chain = report["relay_chain"]
    return [
        ("Polar SC (256, 115)", _describe_decoder(report["decoders"]["sc"])),
        ("Polar list of 8", _describe_decoder(report["decoders"]["list_8"])),
        ("OFDM transmitter", _describe_ofdm(report["ofdm"], "transmitter")),
        ("OFDM receiver", _describe_ofdm(report["ofdm"], "receiver")),
        (
            "Relay's signal chain",
            f"{chain['samples_per_second'] / 1e6:.0f} MS/s per core, "
            f"{chain['us_per_block']:.0f} µs per lattice block",
        ),
        ("Simulator", f"{report['exchanges_per_second']:,.0f} exchanges per second per core"),
        *_process_rows(report),
        ("Start-up time of a node", f"{report['start_seconds']:.1f} s"),
    ]


def _process_rows(report: dict[str, Any]) -> list[tuple[str, str]]:
    """Return the summary's (heading, text) lines on each process's CPU time and memory."""
    megasamples_per_second = report["sample_rate"] / 1e6
    rows = []
    for name, usage in report["nodes"].items():
        heading = f"{_process_label(name).capitalize()} at {megasamples_per_second:g} MS/s"
        cpu = f"{usage['cpu_seconds_per_air_second']:.2f} CPU seconds per second of air time"
        rows.append((heading, f"{cpu}, {usage['memory_bytes'] / 1e6:.0f} MB"))
    fixed = report["fixed_cost"]
    costs = ", ".join(
        f"{_process_label(name)} {us:.0f} µs" for name, us in fixed["us_per_cycle"].items()
    )
    rows.append(("Fixed cost per cycle", f"{costs} (cycle of {fixed['cycle_samples']:,} samples)"))
    return rows


def _process_label(name: str) -> str:
    """Return the printed name of a process: a node's role, or "emulator" for "air"."""
    return "emulator" if name == "air" else name


def _describe_decoder(timing: dict[str, float]) -> str:
    """Return a line that compares the CPU time of our polar decoder with that of GNU Radio's."""
    return (
        f"{timing['ours_us']:.2f} µs per block, {timing['speedup']:.0f} times as fast as "
        f"GNU Radio ({timing['gnuradio_us']:.0f} µs)"
    )


def _describe_ofdm(ofdm: dict[str, Any], side: str) -> str:
    """Return a line that compares the speed of our OFDM chain with that of GNU Radio's.

    Args:
        ofdm: The `ofdm` part of the benchmark's report.
        side: "transmitter" or "receiver".
    """
    ours, gnuradio = (
        f"{chain[f'{side}_samples_per_second'] / 1e6:.1f} MS/s per core "
        f"at {chain['bits_per_sample']:.2f} bits per sample"
        for chain in (ofdm["ours"], ofdm["gnuradio"])
    )
    return f"{ours}; GNU Radio: {gnuradio}"
