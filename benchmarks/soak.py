"""Transfers of random files, under random faults, until enough air time has passed.

PYTHONPATH=tests/support python benchmarks/soak.py [--minutes 10] [--seed 1]
"""

import argparse
import json
import random
import signal
import sys
import time
from collections import Counter

from separate_nodes import SeparateNodes

from gr_pnc.roles import ROLES

FLAGS = {
    "air": (),
    "relay": (),
    "controller": ("--send", "a", "--receive", "b.out"),
    "robot": ("--send", "b", "--receive", "a.out"),
}
BYTES_A_SECOND = 80_000
LONGEST_S = 120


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


def disturb(bed: SeparateNodes, rng: random.Random, size: int, counts: Counter[str]) -> None:
    """Kills or freezes random nodes, each once the transfer has come a random way."""
    for _ in range(rng.randrange(4)):
        goal, role = rng.uniform(0.05, 0.5) * size, rng.choice(ROLES)
        bed.wait_for(lambda goal=goal: bed.partial_size("a") > goal)
        if rng.random() < 0.3:
            bed.nodes[role].send_signal(signal.SIGSTOP)
            time.sleep(rng.uniform(0.1, 2))
            bed.nodes[role].send_signal(signal.SIGCONT)
            counts["freezes"] += 1
        else:
            bed.kill(role)
            bed.start(role, *FLAGS[role])
            counts["kills"] += 1


def transfer(rng: random.Random, counts: Counter[str]) -> float:
    """Returns the air time. A hang raises TimeoutExpired, and a wrong file ends the program."""
    seconds = rng.uniform(10, 60)
    size, events = round(seconds * BYTES_A_SECOND), air_events(rng, seconds)
    files = {"a": rng.randbytes(size), "b": rng.randbytes(rng.randrange(size // 2))}
    with SeparateNodes(
        f"air.seed={rng.randrange(10**6)}", f"air.events={json.dumps(events)}"
    ) as bed:
        for name, data in files.items():
            (bed.folder / name).write_bytes(data)
        for role in rng.sample(list(FLAGS), len(FLAGS)):
            bed.start(role, *FLAGS[role])
        disturb(bed, rng, size, counts)
        reports = {
            role: json.loads(node.communicate(timeout=LONGEST_S)[0])
            for role, node in bed.nodes.items()
        }
        errors = [report["error"] for report in reports.values() if report["error"]]
        for name, data in files.items():
            output = bed.folder / f"{name}.out"
            if output.read_bytes() != data if output.exists() else not errors:
                sys.exit(f"file {name} is wrong or missing: {reports}")
    counts.update({"failed" if errors else "completed": 1, "air events": len(events)})
    counts["bytes"] += 0 if errors else sum(map(len, files.values()))
    print(dict(counts), *errors, flush=True)
    return float(reports["air"]["air_seconds"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Transfer files under random faults.")
    parser.add_argument("--minutes", type=float, default=10, help="of air")
    parser.add_argument("--seed", type=int, default=1)
    asked = parser.parse_args()
    chance, tally, air_seconds = random.Random(asked.seed), Counter[str](), 0.0
    while air_seconds < 60 * asked.minutes:
        air_seconds += transfer(chance, tally)
    print(f"{air_seconds:.0f} s of air, with no wrong byte and no hang")
