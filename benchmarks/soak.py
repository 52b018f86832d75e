"""Transfers of random files, under random faults, until enough air time has passed.

PYTHONPATH=tests/support python benchmarks/soak.py [CONFIG] [--minutes 10] [--journal FILE]

Each transfer has a seed of its own. With --journal, a run goes on where the last one stopped.
It exits 1 at the first wrong or missing file, failed node or hang, and shows the nodes' logs.
A leak shows in the memory that it prints, given long transfers: --seconds 600 600.
"""

import argparse
import json
import mmap
import random
import signal
import sys
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path

from separate_nodes import SeparateNodes

from gr_pnc.roles import ROLES

FLAGS = {
    "air": (),
    "relay": (),
    "controller": ("--send", "a", "--receive", "b.out"),
    "robot": ("--send", "b", "--receive", "a.out"),
}
BYTES_A_SECOND = 80_000
STILL_S = 600
"""A hang: so long, by the wall clock, with no output growing and no node ending."""


class Fault(Exception):
    """What the soak looks for."""


def air_events(rng: random.Random, seconds: float) -> list[dict[str, object]]:
    """About one every two seconds. A fade is undone, so that fades do not add up."""
    events: list[dict[str, object]] = []
    for _ in range(round(seconds / 2)):
        at_s, node, fade_db = rng.uniform(0, seconds), rng.choice(ROLES), rng.uniform(3, 12)
        choices: list[list[dict[str, object]]] = [
            [{"kind": "outage", "duration_ms": rng.uniform(1, 800)}],
            [{"kind": "phase_jump", "phase_deg": rng.uniform(-180, 180)}],
            [{"kind": "lost_samples", "samples": rng.randrange(1, 100_000)}],
            [
                {"kind": "gain_step", "gain_db": -fade_db},
                {"kind": "gain_step", "gain_db": fade_db, "at_s": at_s + rng.uniform(0.1, 1)},
            ],
        ]
        events += [{"at_s": at_s, "node": node} | event for event in rng.choice(choices)]
    return events


def wait(bed: SeparateNodes, condition: Callable[[], bool]) -> None:
    """Until `condition` holds or every node has ended. A slow host is not a hang."""
    last, since = None, time.monotonic()
    while not condition():
        codes = [node.poll() for node in bed.nodes.values()]
        if any(codes):
            raise Fault(f"a node failed: {dict(zip(bed.nodes, codes, strict=True))}")
        if None not in codes:
            return
        if (state := (bed.partial_size("a"), bed.partial_size("b"), codes)) != last:
            last, since = state, time.monotonic()
        if time.monotonic() - since > STILL_S:
            raise Fault(f"a hang: {dict(zip(bed.nodes, codes, strict=True))}")
        time.sleep(0.05)


def disturb(bed: SeparateNodes, rng: random.Random, size: int, counts: Counter[str]) -> None:
    """Kills or freezes random nodes, each once the transfer has come a random way."""
    done = (bed.folder / "a.out").exists
    for _ in range(rng.randrange(4) + size // (60 * BYTES_A_SECOND)):
        goal, role = rng.uniform(0.05, 0.5) * size, rng.choice(ROLES)
        wait(bed, lambda goal=goal: done() or bed.partial_size("a") > goal)  # type: ignore[misc]
        if done():
            return
        if rng.random() < 0.3:
            bed.nodes[role].send_signal(signal.SIGSTOP)
            time.sleep(rng.uniform(0.1, 2))
            bed.nodes[role].send_signal(signal.SIGCONT)
            counts["freezes"] += 1
        else:
            bed.kill(role)
            bed.start(role, *FLAGS[role])
            counts["kills"] += 1


def watch_memory(bed: SeparateNodes, size: int) -> None:
    """Prints each process's resident MB as the rest of the transfer passes each fifth of it."""
    seen: dict[str, list[float]] = {role: [] for role in FLAGS}
    done, first = (bed.folder / "a.out").exists, bed.partial_size("a")
    for fifth in range(1, 6):
        goal = first + (0.98 * size - first) * fifth / 5
        wait(bed, lambda goal=goal: done() or bed.partial_size("a") > goal)  # type: ignore[misc]
        for role, node in bed.nodes.items():
            if not done() and node.poll() is None:
                pages = int(Path(f"/proc/{node.pid}/statm").read_text().split()[1])
                seen[role].append(round(pages * mmap.PAGESIZE / 1e6, 1))
    print(f"resident MB: {seen}", flush=True)


def transfer(rng: random.Random, config: str, overrides: list[str], seconds: float) -> Counter[str]:
    """One file each way. Returns what was done, and the air time in milliseconds."""
    size, events = round(seconds * BYTES_A_SECOND), air_events(rng, seconds)
    files = {"a": rng.randbytes(size), "b": rng.randbytes(rng.randrange(size // 2))}
    counts = Counter(transfers=1, events=len(events), bytes=sum(map(len, files.values())))
    air = f"air.seed={rng.randrange(10**6)}", f"air.events={json.dumps(events)}"
    with SeparateNodes(*overrides, *air, config=config) as bed:
        for name, data in files.items():
            (bed.folder / name).write_bytes(data)
        for role in rng.sample(list(FLAGS), len(FLAGS)):
            bed.start(role, *FLAGS[role])
        try:
            disturb(bed, rng, size, counts)
            watch_memory(bed, size)
            wait(bed, lambda: False)
            for name, data in files.items():
                output = bed.folder / f"{name}.out"
                if not output.exists() or output.read_bytes() != data:
                    raise Fault(f"file {name} is {'wrong' if output.exists() else 'missing'}")
        except Fault as fault:
            sys.exit("\n".join([str(fault), *(f"{role}: {bed.log(role)}" for role in FLAGS)]))
        counts["air_ms"] = round(1e3 * bed.result("air")["air_seconds"])
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description="Transfer files under random faults.")
    parser.add_argument("config", nargs="?", default="loopback")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--minutes", type=float, default=10, help="of air")
    parser.add_argument(
        "--seconds", type=float, nargs=2, default=(10, 60), help="a transfer's least and most"
    )
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--journal", type=Path, help="one line for each transfer that passed")
    asked = parser.parse_args()
    config = str(Path(asked.config).resolve()) if Path(asked.config).is_file() else asked.config
    total = Counter[str]()
    if asked.journal and asked.journal.exists():
        for line in asked.journal.read_text().splitlines():
            total.update(json.loads(line))
    while total["air_ms"] < 60_000 * asked.minutes:
        rng = random.Random(f"{asked.seed}/{total['transfers']}")
        counts = transfer(rng, config, asked.set, rng.uniform(*asked.seconds))
        if asked.journal:
            with asked.journal.open("a") as journal:
                print(json.dumps(counts), file=journal)
        total.update(counts)
        print(dict(total), flush=True)
    print(f"{total['air_ms'] / 1e3:.0f} s of air, with no wrong byte and no hang")


if __name__ == "__main__":
    main()
