"""Soak test: transfer random files under random faults, until enough simulated time has passed.

    PYTHONPATH=tests/support python benchmarks/soak.py [CONFIG] [--minutes 10] [--journal FILE]

Each transfer has its own seed. With --journal, a run continues where the last one stopped. At the
first wrong or missing file, failed node or hang, the script prints the nodes' logs and exits with
code 1. It also prints each process's memory, which shows a leak if the transfers are long, as with
--seconds 600 600.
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
"""The flags of each process. The controller sends the file `a`, and the robot the file `b`."""
BYTES_PER_SECOND = 80_000
"""The link's approximate goodput to the robot, which turns a duration into a file size."""
HANG_TIMEOUT_S = 600
"""A run hangs if no output grows and no node exits for this wall-clock time.

A shorter timeout would find a hang sooner, but could mistake a slow host for one.
"""


class Fault(Exception):
    """A wrong or missing file, a failed node, or a hang."""


def random_events(rng: random.Random, seconds: float) -> list[dict[str, object]]:
    """Return random faults for `air.events`, about one for every two seconds of `seconds`.

    Each is an outage, a phase jump, a loss of samples or a fade. A second event undoes each fade,
    so that fades do not accumulate.
    """
    events: list[dict[str, object]] = []
    for _ in range(round(seconds / 2)):
        at_s = rng.uniform(0, seconds)
        node = rng.choice(ROLES)
        fade_db = rng.uniform(3, 12)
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
    """Wait until `condition` holds or every node has exited.

    Raises:
        Fault: A node failed, or the run made no progress for `HANG_TIMEOUT_S`. A slow host that
            still makes progress does not count as a hang.
    """
    last_state = None
    changed_at = time.monotonic()
    while not condition():
        codes = [node.poll() for node in bed.nodes.values()]
        if any(codes):
            raise Fault(
                f"a node failed, with exit codes {dict(zip(bed.nodes, codes, strict=True))}"
            )
        if None not in codes:
            return
        state = (bed.partial_size("a"), bed.partial_size("b"), codes)
        if state != last_state:
            last_state = state
            changed_at = time.monotonic()
        if time.monotonic() - changed_at > HANG_TIMEOUT_S:
            raise Fault(
                f"the run hangs, with exit codes {dict(zip(bed.nodes, codes, strict=True))}"
            )
        time.sleep(0.05)


def wait_for_bytes(bed: SeparateNodes, count: float) -> None:
    """Wait until the robot has received more than `count` bytes, or the whole file."""
    wait(bed, lambda: (bed.folder / "a.out").exists() or bed.partial_size("a") > count)


def disturb(bed: SeparateNodes, rng: random.Random, size: int, counts: Counter[str]) -> None:
    """Restart or freeze random nodes, at random points of a transfer of `size` bytes.

    `counts` receives the number of "kills" and "freezes".
    """
    done = (bed.folder / "a.out").exists
    for _ in range(rng.randrange(4) + size // (60 * BYTES_PER_SECOND)):
        goal = rng.uniform(0.05, 0.5) * size
        role = rng.choice(ROLES)
        wait_for_bytes(bed, goal)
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


def print_memory(bed: SeparateNodes, size: int) -> None:
    """Print each process's resident MB at five points in the rest of a transfer of `size` bytes."""
    resident_mb: dict[str, list[float]] = {role: [] for role in FLAGS}
    done = (bed.folder / "a.out").exists
    first = bed.partial_size("a")
    for fifth in range(1, 6):
        goal = first + (0.98 * size - first) * fifth / 5
        wait_for_bytes(bed, goal)
        for role, node in bed.nodes.items():
            if not done() and node.poll() is None:
                pages = int(Path(f"/proc/{node.pid}/statm").read_text().split()[1])
                resident_mb[role].append(round(pages * mmap.PAGESIZE / 1e6, 1))
    print(f"resident MB: {resident_mb}", flush=True)


def transfer(rng: random.Random, config: str, overrides: list[str], seconds: float) -> Counter[str]:
    """Send a random file in each direction under random faults, and exit if that fails.

    Args:
        rng: The source of the files, the faults and the channel emulator's seed.
        config: The name or path of the config.
        overrides: KEY=VALUE overrides of the config.
        seconds: The approximate simulated time that the transfer takes without faults.

    Returns:
        The numbers of transfers, events, bytes, kills and freezes, and under "air_ms" the simulated
            time in milliseconds.
    """
    size = round(seconds * BYTES_PER_SECOND)
    events = random_events(rng, seconds)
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
            print_memory(bed, size)
            wait(bed, lambda: False)  # This returns when every node has exited.
            for name, data in files.items():
                output = bed.folder / f"{name}.out"
                if not output.exists() or output.read_bytes() != data:
                    raise Fault(f"file {name} is {'wrong' if output.exists() else 'missing'}")
        except Fault as fault:
            sys.exit("\n".join([str(fault), *(f"{role}: {bed.log(role)}" for role in FLAGS)]))
        counts["air_ms"] = round(1e3 * bed.result("air")["air_seconds"])
    return counts


def main() -> None:
    """Run transfers until the simulated time is reached, and print the totals after each."""
    parser = argparse.ArgumentParser(description="Transfer files under random faults.")
    parser.add_argument("config", nargs="?", default="loopback")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--minutes", type=float, default=10, help="the total simulated time")
    parser.add_argument(
        "--seconds",
        type=float,
        nargs=2,
        default=(10, 60),
        help="the minimum and maximum duration of a transfer",
    )
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument(
        "--journal", type=Path, help="a file that gets a line for each transfer that passed"
    )
    arguments = parser.parse_args()
    config = (
        str(Path(arguments.config).resolve())
        if Path(arguments.config).is_file()
        else arguments.config
    )
    total = Counter[str]()
    if arguments.journal and arguments.journal.exists():
        for line in arguments.journal.read_text().splitlines():
            total.update(json.loads(line))
    while total["air_ms"] < 60_000 * arguments.minutes:
        rng = random.Random(f"{arguments.seed}/{total['transfers']}")
        counts = transfer(rng, config, arguments.set, rng.uniform(*arguments.seconds))
        if arguments.journal:
            with arguments.journal.open("a") as journal:
                print(json.dumps(counts), file=journal)
        total.update(counts)
        print(dict(total), flush=True)
    print(f"{total['air_ms'] / 1e3:.0f} s of simulated time, with no wrong byte and no hang")


if __name__ == "__main__":
    main()
