"""pnc bench: how fast each part runs, in CPU time."""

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
from gr_pnc.apps.commands.loopback import run_loopback, short_temp
from gr_pnc.apps.flowgraph import compiled, packaged_flowgraph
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
from gr_pnc.apps.runner.python import python_running
from gr_pnc.config import Config, load
from gr_pnc.errors import BadInput, RunFailed
from gr_pnc.host import sockets
from gr_pnc.link.format.schedule import schedule_for
from gr_pnc.roles import ENDS, ROLES
from gr_pnc.sim.speed import exchanges_per_second
from gr_pnc.traffic.request import Request

REPORT_VERSION = 1
_LONGEST_S = 600
_START_S = 120
_MOST_CYCLES = 20_000


def command(
    config: ConfigArgument = None,
    seconds: Annotated[float, flag("S", "About how long each measurement lasts. Default: 3.")] = 3,
    overrides: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Time the decoders and the OFDM chain beside GNU Radio's, the simulator and each node.

    The relay and the nodes run CONFIG on the ZMQ air; with none, profile T at 5 MS/s.
    """
    if not 0.5 <= seconds <= _LONGEST_S:
        raise BadInput(f"--seconds {seconds:g}: give 0.5 to {_LONGEST_S}")
    usual = [] if config else ["radio.sample_rate=5M"]
    settings = load(config, [*usual, *(overrides or ()), "radio.backend=zmq"])
    schedule = schedule_for(settings)
    for role in ROLES:
        compiled(packaged_flowgraph(role))
    from gr_pnc.apps.measure import decoders, ofdm_chains  # a missing GNU Radio is explained above

    parts: dict[str, Callable[[], object]] = {
        "nodes": lambda: _nodes(settings, seconds),
        "fixed_cost": lambda: _fixed_cost(settings, seconds / 3),
        "start_seconds": lambda: _start_seconds(settings),
        "relay_chain": lambda: relay_chain.measure(schedule, seconds),
        "decoders": lambda: decoders.measure(2 * seconds),
        "ofdm": lambda: ofdm_chains.measure(seconds),
        "exchanges_per_second": lambda: exchanges_per_second(frames=int(20_000 * seconds)),
    }
    report: dict[str, Any] = {"version": REPORT_VERSION, "gr_pnc": __version__}
    report["sample_rate"] = settings.radio.sample_rate
    for name, measure in parts.items():
        stderr.print(f"measuring: {name.replace('_', ' ')}")
        report[name] = measure()
    if as_json:
        print_json(report)
    else:
        stdout.print("\n".join(f"{name:26}{text}" for name, text in _lines(report)))
        stdout.print("\n" + textwrap.fill(f"OFDM: {report['ofdm']['work']}", 80))


def _nodes(config: Config, seconds: float) -> dict[str, dict[str, float]]:
    requests = dict.fromkeys(ENDS, Request(duration=seconds))
    arguments: dict[str, list[str]] = {"relay": []}
    for end in ENDS:
        arguments[end] = requests[end].as_flags()
    report = run_loopback(config, requests, arguments, shown=False)[0]
    if report["error"]:
        raise RunFailed(report["error"])
    return {
        name: {
            "cpu_seconds_per_air_second": used / report["air_seconds"],
            "memory_bytes": report["memory_bytes"][name],
        }
        for name, used in report["cpu_seconds"].items()
    }


def _fixed_cost(config: Config, seconds: float) -> dict[str, Any]:
    """What the shortest cycle costs each process: headers, and room for one frame of the robot's.

    Adaptation is off: it works by the second, so its share would fall with the cycle's length.
    """
    shortest = ["link.cycle_ms=0.2", "link.lead_ms=1", "link.adaptive=false"]
    schedule = schedule_for(config := load(config, [*shortest, "link.deadline_ms=null"]))
    nodes = _nodes(config, min(seconds, _MOST_CYCLES * schedule.cycle_seconds))
    return {
        "cycle_samples": schedule.cycle,
        "blocks": schedule.modes[schedule.first_mode].code_blocks,
        "us_per_cycle": {
            name: 1e6 * node["cpu_seconds_per_air_second"] * schedule.cycle_seconds
            for name, node in nodes.items()
        },
    }


def _start_seconds(config: Config) -> float:
    """By the wall clock, from the command to the robot's first word to the air."""
    with (
        tempfile.TemporaryDirectory(prefix="pnc-", dir=short_temp()) as folder,
        sockets.open_socket(zmq.ROUTER, 8, 1024) as air,
    ):
        tree, file = config.model_dump(mode="json"), Path(folder, "node.yaml")
        tree["radio"]["address"] = f"ipc://{folder}/air"
        file.write_text(json.dumps(tree))
        air.bind(tree["radio"]["address"])
        began = time.monotonic()
        node = subprocess.Popen([*python_running("gr_pnc.apps.cli"), "run", "robot", str(file)])
        try:
            if not air.poll(1000 * _START_S):
                raise RunFailed(f"the robot did not start within {_START_S} s")
            return time.monotonic() - began
        finally:
            node.kill()
            node.wait()


def _lines(report: dict[str, Any]) -> list[tuple[str, str]]:
    decoder = (
        "{ours_us:.2f} µs a block, {speedup:.0f} times GNU Radio's speed ({gnuradio_us:.0f} µs)"
    )
    chain, rate = report["relay_chain"], report["sample_rate"] / 1e6
    lines = [
        ("Polar SC (256, 115)", decoder.format(**report["decoders"]["sc"])),
        ("Polar list of 8", decoder.format(**report["decoders"]["list_8"])),
        ("OFDM transmitter", _beside_stock(report["ofdm"], "transmitter")),
        ("OFDM receiver", _beside_stock(report["ofdm"], "receiver")),
        (
            "Relay's whole chain",
            f"{chain['samples_per_second'] / 1e6:.0f} MS/s on a core, "
            f"{chain['us_per_block']:.0f} µs a lattice block",
        ),
        ("Simulator", f"{report['exchanges_per_second']:,.0f} exchanges a second on a core"),
    ]
    for name, node in report["nodes"].items():
        used = f"{node['cpu_seconds_per_air_second']:.2f} CPU seconds a second of air"
        size = f"{node['memory_bytes'] / 1e6:.0f} MB"
        lines.append((f"{name.capitalize()} at {rate:g} MS/s", f"{used}, {size}"))
    fixed = report["fixed_cost"]
    each = ", ".join(f"{name} {us:.0f} µs" for name, us in fixed["us_per_cycle"].items())
    lines.append(("Fixed cost of a cycle", f"{each} ({fixed['cycle_samples']:,} samples)"))
    return [*lines, ("Start of a node", f"{report['start_seconds']:.1f} s")]


def _beside_stock(ofdm: dict[str, Any], way: str) -> str:
    ours, stock = (
        f"{chain[f'{way}_samples_per_second'] / 1e6:.1f} MS/s "
        f"at {chain['bits_per_sample']:.2f} bits a sample"
        for chain in (ofdm["ours"], ofdm["gnuradio"])
    )
    return f"{ours}, on a core; GNU Radio's {stock}"
