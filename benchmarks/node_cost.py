"""What a node costs and how late it is: this installation beside another, in turns in one run.

    python benchmarks/node_cost.py [OTHER] [--turns 3] [--seconds 10] [--only WORD] [--hour]

OTHER is the folder of another clone, with its .venv, or the path of another `pnc`. Each cell is
the median of the turns, and their range. Turn n has the seed n. Keep the machine quiet meanwhile.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from gr_pnc.roles import ENDS, ROLES

Report = dict[str, Any]
Figure = tuple[str, str, Callable[[Report], float]]
"""A name, its target, and how to read it from a report."""


def busiest(report: Report) -> float:
    return float(max(report["cpu_seconds"][role] for role in ROLES) / report["air_seconds"])


def p99_ms(report: Report) -> float:
    return max(float(report[f"to_{end}"]["latency_ms"]["p99"] or "inf") for end in ENDS)


def on_time(report: Report) -> float:
    return 100 * min(float(report[f"to_{end}"].get("on_time", 0)) for end in ENDS)


def late(report: Report) -> float:
    return float(100 * report["late_bursts"] / report["bursts"])


def megabytes(report: Report) -> float:
    return float(max(report["memory_bytes"][role] for role in ROLES) / 1e6)


def goodput(report: Report) -> float:
    return float(sum(report[f"to_{end}"]["goodput_bps"] for end in ENDS) / 1e6)


class Case(NamedTuple):
    name: str
    command: str
    length: float
    """Of a run, in units of --seconds."""
    figures: list[Figure]


CPU, MEMORY = "busiest node, CPU s a second of air", "largest node, MB"
FAST = "loopback --set radio.sample_rate=20M"
CONTROL = "control --message-bytes 56"
CASES = [
    Case(
        "low_latency, 64 bytes",
        "loopback low_latency --message-bytes 64",
        1,
        [(CPU, "0.45", busiest), ("one way, p99, ms", "9.7", p99_ms), (MEMORY, "250", megabytes)],
    ),
    Case(
        "20 MS/s, default rates",
        FAST,
        0.5,
        [(CPU, "0.5", busiest), ("Mbit/s", "", goodput), (MEMORY, "250", megabytes)],
    ),
    Case(
        "20 MS/s, adaptive",
        f"{FAST} --set link.adaptive=true",
        0.5,
        [(CPU, "0.9", busiest), ("Mbit/s", "", goodput), (MEMORY, "250", megabytes)],
    ),
    Case(
        "real time, lead 10 ms, cycle 3.4 ms, 64 bytes",
        "loopback low_latency --realtime --message-bytes 64"
        " --set link.lead_ms=10 --set link.cycle_ms=3.34",
        2,
        [("one way, p99, ms", "35", p99_ms), ("bursts late, %", "", late)],
    ),
    Case("control, lock-step", f"loopback {CONTROL}", 6, [("on time, %", "99.9", on_time)]),
    Case(
        "control, lock-step, beside bulk",
        f"sweep {CONTROL} --bulk --seeds 1",
        6,
        [("on time, %", "99.9", lambda report: on_time(report["points"][0]["runs"][0]))],
    ),
    Case(
        "control, real time",
        f"loopback {CONTROL} --realtime",
        6,
        [("on time, %", "99", on_time), ("bursts late, %", "", late), (CPU, "", busiest)],
    ),
    Case(
        "real time, 2 MS/s, no priority",
        "loopback --realtime --set radio.realtime_priority=false",
        2,
        [("bursts late, %", "1", late), (MEMORY, "250", megabytes)],
    ),
]


def run(pnc: Path, command: str, seconds: float, seed: int) -> Report | None:
    """None if this installation cannot run the case. A link that fails still has a report."""
    flags = ["--duration", f"{seconds:g}", "--set", f"air.seed={seed}", "--json"]
    done = subprocess.run([pnc, *command.split(), *flags], capture_output=True, text=True)
    if done.returncode:
        print(f"{pnc} {command}: {done.stderr.strip()[-300:]}", file=sys.stderr)
    return dict(json.loads(done.stdout)) if done.stdout else None


def cell(reports: list[Report | None], read: Callable[[Report], float]) -> str:
    values = [read(each) for each in reports if each and each.get("air_seconds", 1)]
    if not values:
        return "–"
    digits = 4 if read is on_time or 99 < min(values) <= 100 else 3
    text = f"{statistics.median(values):.{digits}g}"
    if len(values) > 1:
        text += f" ({min(values):.{digits}g} to {max(values):.{digits}g})"
    failed = sum(not each or each.get("ok") is False for each in reports)
    return text + (f", {failed} failed" if failed else "")


def show(*cells: str) -> None:
    print("|", " | ".join(cells), "|", flush=True)


def compare(case: Case, programs: list[Path], seconds: float, turns: int) -> None:
    reports: list[list[Report | None]] = [[] for _ in programs]
    for turn in range(turns):
        for index in range(len(programs))[:: -1 if turn % 2 else 1]:
            reports[index].append(run(programs[index], case.command, seconds, turn + 1))
    for name, target, read in case.figures:
        show(f"{case.name}, {seconds:g} s", name, *(cell(each, read) for each in reports), target)


def stolen_seconds() -> float:
    """For so long, over all cores, a hypervisor has held this machine back."""
    return int(Path("/proc/stat").read_text().split()[8]) / os.sysconf("SC_CLK_TCK")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("other", nargs="?", type=Path)
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--seconds", type=float, default=10, help="of air, in the first case")
    parser.add_argument("--only", action="append", help="cases with this in their name")
    parser.add_argument("--hour", action="store_true", help="only memory, over an hour of air")
    given = parser.parse_args()
    programs = [Path(sys.executable).with_name("pnc")]
    if other := given.other:
        programs.insert(0, other / ".venv/bin/pnc" if other.is_dir() else other)
    cases = [each for each in CASES if any(word in each.name for word in given.only or [""])]
    if missing := [str(each) for each in programs if not each.is_file()]:
        parser.error(f"there is no {missing[0]}")
    if not cases or given.turns < 1 or not given.seconds > 0:
        parser.error("that leaves nothing to run")
    if given.hour:
        memory: list[Figure] = [(MEMORY, "flat", megabytes)]
        cases = [Case("control", f"loopback {CONTROL}", length, memory) for length in (6, 360)]
        given.turns = 1
    for pnc in programs:  # compiling takes time and memory
        run(pnc, "loopback --set link.adaptive=true", 0.5, 1)
    began, stolen, load = time.monotonic(), stolen_seconds(), os.getloadavg()[0]
    heads = ["Case", "Measure", *["Other", "This"][-len(programs) :], "Target"]
    show(*heads)
    show(*["---"] * len(heads))
    for case in cases:
        compare(case, programs, case.length * given.seconds, given.turns)
    share = (stolen_seconds() - stolen) / (time.monotonic() - began) / (os.cpu_count() or 1)
    print(f"\n{os.cpu_count()} cores; load {load:.1f} at the start; {share:.1%} stolen.")


if __name__ == "__main__":
    main()
