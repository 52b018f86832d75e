"""A node's CPU time, memory and latency, beside those of another installation in the same run.

    python benchmarks/node_cost.py [OTHER] [--only WORD] [--scale 1] [--turns N] [--hour]

OTHER is the folder of another clone, with its .venv, or the path of another `pnc`. The two run
alternately. Each figure is the median of the runs, with their range. Run n has the seed n. Keep the
machine quiet meanwhile. Allow 15 minutes on 2 cores, or about 40 with `--hour`.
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
Figure = tuple[str, Callable[[Report], float]]
"""The name of a figure, and how to read it from a report."""


def busiest(report: Report) -> float:
    """Return the busiest node's CPU seconds per second of air time."""
    return float(max(report["cpu_seconds"][role] for role in ROLES) / report["air_seconds"])


def p99_ms(report: Report) -> float:
    """Return the 99th percentile of the latency in the worse direction."""
    return max(float(report[f"to_{end}"]["latency_ms"]["p99"] or "inf") for end in ENDS)


def on_time(report: Report) -> float:
    """Return the percentage of messages that met their deadline, in the worse direction."""
    return 100 * min(float(report[f"to_{end}"].get("on_time", 0)) for end in ENDS)


def late(report: Report) -> float:
    """Return the percentage of bursts that reached the radio too late."""
    return float(100 * report["late_bursts"] / report["bursts"])


def megabytes(report: Report) -> float:
    """Return the largest node's peak resident memory."""
    return float(max(report["memory_bytes"][role] for role in ROLES) / 1e6)


def goodput(report: Report) -> float:
    """Return the sum of both directions' goodputs, in Mbit/s."""
    return float(sum(report[f"to_{end}"]["goodput_bps"] for end in ENDS) / 1e6)


class Case(NamedTuple):
    """One `pnc` command, its seconds of air time, its number of runs, and the figures to read."""

    name: str
    command: str
    seconds: float
    turns: int
    figures: list[Figure]


CPU = "busiest node, CPU s per second of air"
MEMORY: Figure = "largest node, MB", megabytes
RATE: Figure = "Mbit/s, both ways", goodput
FAST = "loopback --set radio.sample_rate=20M"
CONTROL = "control --message-bytes 56"
CASES = [
    Case(
        "low_latency, 64 bytes",
        "loopback low_latency --message-bytes 64",
        4,
        3,
        [(CPU, busiest), ("one way, p99, ms", p99_ms), MEMORY],
    ),
    Case("2 MS/s, default rates", "loopback", 6, 3, [(CPU, busiest), RATE, MEMORY]),
    Case(
        "2 MS/s, adaptive",
        "loopback --set link.adaptive=true",
        6,
        3,
        [(CPU, busiest), RATE, MEMORY],
    ),
    Case("20 MS/s, default rates", FAST, 2, 3, [(CPU, busiest), RATE, MEMORY]),
    Case(
        "20 MS/s, adaptive",
        f"{FAST} --set link.adaptive=true",
        3,
        3,
        [(CPU, busiest), RATE, MEMORY],
    ),
    Case(
        "real time, lead 10 ms, cycle 3.4 ms, 64 bytes",
        "loopback low_latency --realtime --message-bytes 64"
        " --set link.lead_ms=10 --set link.cycle_ms=3.34",
        10,
        2,
        [("one way, p99, ms", p99_ms), ("bursts late, %", late)],
    ),
    Case(
        "real time, 2 MS/s, no priority",
        "loopback --realtime --set radio.realtime_priority=false",
        10,
        2,
        [("bursts late, %", late), MEMORY],
    ),
    Case(
        "control, real time",
        f"loopback {CONTROL} --realtime",
        60,
        1,
        [("on time, %", on_time), ("bursts late, %", late), (CPU, busiest), MEMORY],
    ),
    *(
        Case(
            f"control, lock-step{name}, 3 seeds",
            f"sweep {CONTROL} --seeds 3 --jobs 3{flag}",
            60,
            1,
            [("on time, %", on_time)],
        )
        for name, flag in (("", ""), (", beside bulk", " --bulk"))
    ),
]
HOUR = [Case("factory", "loopback factory", seconds, 1, [MEMORY]) for seconds in (60, 3600)]


def run(pnc: Path, command: str, seconds: float, seed: int) -> list[Report]:
    """Run a command, and return its report, or a sweep's reports. A failed link has one too."""
    flags = ["--duration", f"{seconds:g}", "--set", f"air.seed={seed}", "--json"]
    done = subprocess.run([pnc, *command.split(), *flags], capture_output=True, text=True)
    if done.returncode:
        print(f"{pnc} {command}: {done.stderr.strip()[-300:]}", file=sys.stderr)
    if not done.stdout:
        return [{"ok": False, "air_seconds": 0}]
    report = json.loads(done.stdout)
    return list(report["points"][0]["runs"]) if "points" in report else [report]


def cell(reports: list[Report], read: Callable[[Report], float]) -> str:
    """Return one figure's median and range over the reports, as text for the table."""
    values = [read(each) for each in reports if each["air_seconds"]]
    text = "–"
    digits = 4 if read is on_time else 3
    if values:
        text = f"{statistics.median(values):.{digits}g}"
    if len(values) > 1:
        text += f" ({min(values):.{digits}g} to {max(values):.{digits}g})"
    failed = sum(not each["ok"] for each in reports)
    return text + (f", {failed} failed" if failed else "")


def show(*cells: str) -> None:
    """Print a row of a Markdown table."""
    print("|", " | ".join(cells), "|", flush=True)


def compare(case: Case, programs: list[Path], seconds: float, turns: int) -> None:
    """Run one case with each program alternately, and print a row for each of its figures."""
    reports: list[list[Report]] = [[] for _ in programs]
    for turn in range(turns):
        for index in range(len(programs))[:: -1 if turn % 2 else 1]:
            reports[index] += run(programs[index], case.command, seconds, turn + 1)
    for name, read in case.figures:
        show(f"{case.name}, {seconds:g} s", name, *(cell(each, read) for each in reports))


def stolen_seconds() -> float:
    """Return the time, summed over all cores, for which a hypervisor has paused this machine."""
    return int(Path("/proc/stat").read_text().split()[8]) / os.sysconf("SC_CLK_TCK")


def main() -> None:
    """Parse the arguments, and print the table."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("other", nargs="?", type=Path)
    parser.add_argument("--turns", type=int, help="the number of runs, in place of each case's own")
    parser.add_argument(
        "--scale", type=float, default=1, help="a factor on the length of every run"
    )
    parser.add_argument("--only", action="append", help="cases with this in their name")
    parser.add_argument("--hour", action="store_true", help="only memory, over an hour of air")
    given = parser.parse_args()
    programs = [Path(sys.executable).with_name("pnc")]
    if other := given.other:
        programs.insert(0, other / ".venv/bin/pnc" if other.is_dir() else other)
    cases = [each for each in CASES if any(word in each.name for word in given.only or [""])]
    if missing := [str(each) for each in programs if not each.is_file()]:
        parser.error(f"there is no {missing[0]}")
    if not cases or (given.turns or 1) < 1 or not given.scale > 0:
        parser.error("that leaves nothing to run")
    for pnc in programs:  # This compiles the kernels, which must not be timed.
        run(pnc, "loopback --set link.adaptive=true", 0.2, 1)
    began = time.monotonic()
    stolen = stolen_seconds()
    load = os.getloadavg()[0]
    heads = ["Case", "Measure", *["Other", "This"][-len(programs) :]]
    show(*heads)
    show(*["---"] * len(heads))
    for case in HOUR if given.hour else cases:
        compare(case, programs, case.seconds * given.scale, given.turns or case.turns)
    share = (stolen_seconds() - stolen) / (time.monotonic() - began) / (os.cpu_count() or 1)
    print(f"\n{os.cpu_count()} cores; load {load:.1f} at the start; {share:.1%} stolen.")


if __name__ == "__main__":
    main()
