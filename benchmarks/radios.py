"""The figures of docs/hardware.md: how the link bears what real radios do.

    python benchmarks/radios.py starts --seeds 101 110
    python benchmarks/radios.py steps|gains --seeds 101 102
    python benchmarks/radios.py delays|clocks|habits

The first three run on virtual USRPs, `delays` over ZMQ in real time, and the last two in lock-step.
Each prints a line a case, and exits 1 if a run failed.
"""

import argparse
import itertools
import random
import statistics
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from bench_rig import Outcome, run_rig

from gr_pnc.apps.runner.virtual_usrp import on_virtual_usrps
from gr_pnc.config import Config, load
from gr_pnc.errors import RunFailed
from gr_pnc.link.format.schedule import schedule_for
from gr_pnc.roles import ENDS, ROLES, Role, peer_of
from gr_pnc.testbed import Testbed

OUTAGE_S = 0.2
OUTAGES_AT_S = {"robot": 0.4, "controller": 1.3}
_FILE_S = 1.35
"""Of air with no outage: enough to outlast both."""
RATED_GAINS_DB = {"b200": (50, 35), "n210": (16, 16), "x310": (16, 16)}
"""Transmit and receive, with room for 15 dB either way."""
WRONG_GAINS_DB = {
    "all low": [(-15, -15)] * 3,
    "all high": [(15, 15)] * 3,
    "tx low, rx high": [(-15, 15)] * 3,
    "tx high, rx low": [(15, -15)] * 3,
    "robot low, others high": [(-15, -15), (15, 15), (15, 15)],
    "robot high, others low": [(15, 15), (-15, -15), (-15, -15)],
}
"""Of the transmit and the receive gain, for the robot, the controller and the relay."""


def for_all(*settings: str) -> list[str]:
    return [f"air.{role}.{setting}" for role in ROLES for setting in settings]


def outages(*spans: tuple[str, float, float]) -> str:
    events = (
        f"{{kind: outage, node: {node}, at_s: {at_s}, duration_ms: {1e3 * seconds}}}"
        for node, at_s, seconds in spans
    )
    return f"air.events=[{', '.join(events)}]"


def checked(outcomes: dict[Role, Outcome]) -> dict[Role, Outcome]:
    for role, outcome in outcomes.items():
        if outcome.error:
            raise RunFailed(f"{role}: {outcome.error}")
    return outcomes


def transfer(config: Config, size: int, order: Sequence[Role] | None) -> dict[Role, Outcome]:
    """A file of `size` bytes from the controller, and one of half that from the robot."""
    with tempfile.TemporaryDirectory() as folder:
        traffic: dict[Role, dict[str, Any]] = {
            end: {"send": f"{folder}/from-{end}", "receive": f"{folder}/at-{end}"} for end in ENDS
        }
        sent = {"robot": random.randbytes(size // 2), "controller": random.randbytes(size)}
        for end in ENDS:
            Path(traffic[end]["send"]).write_bytes(sent[end])
        outcomes = checked(run_rig(config, traffic, order))
        for end in ENDS:
            if Path(traffic[end]["receive"]).read_bytes() != sent[peer_of(end)]:
                raise RunFailed(f"the file at the {end} differs")
    return outcomes


def pause_after(outcome: Outcome, seconds: float) -> float:
    """From that time until the next bytes come. Some must have come before it."""
    before = max(count for time, count in outcome.received if time <= seconds)
    later = [time for time, count in outcome.received if count > before]
    if not before or not later:
        raise RunFailed(f"the transfer did not span the outage that ended at {seconds:g} s")
    return later[0] - seconds


def started_and_broken(config: Config) -> str:
    """Files cross in every start order, and then through an outage of each end."""
    breaks = outages(*((end, at_s, OUTAGE_S) for end, at_s in OUTAGES_AT_S.items()))
    runs = [transfer(config, 8000, order) for order in itertools.permutations(ROLES)]
    schedule = schedule_for(config)
    size = schedule.goodput_bps(schedule.modes[schedule.first_mode], "controller") * _FILE_S / 8
    runs.append(transfer(load(config, [breaks]), round(size), None))
    pauses = [
        max(pause_after(runs[-1][end], at_s + OUTAGE_S) for end in ENDS)
        for at_s in OUTAGES_AT_S.values()
    ]
    late = sum(each.counters["late_bursts"] for run in runs for each in run.values())
    return (
        f"identical in 6 orders; data again {1e3 * pauses[0]:.0f} ms after the robot's outage "
        f"and {1e3 * pauses[1]:.0f} ms after the controller's; {late} late bursts"
    )


def starts(models: list[str], seeds: range, more: list[str]) -> Iterator[str]:
    for seed, model in itertools.product(seeds, models):
        config = on_virtual_usrps(load(model, [f"air.seed={seed}", *more]))
        yield f"{model}, seed {seed}: {started_and_broken(config)}"


def steps(models: list[str], seeds: range, more: list[str]) -> Iterator[str]:
    """One radio's clock steps by 100 s in the middle of a transfer."""
    cases = itertools.product(seeds, ROLES, (-100, 100))
    for (seed, role, step_s), model in zip(cases, itertools.cycle(models)):
        event = f"air.events=[{{kind: clock_step, node: {role}, at_s: 0.4, step_s: {step_s}}}]"
        keys = [f"air.seed={seed}", f"air.{role}.clock_origin_s=1.8e9", event, *more]
        outcomes = transfer(on_virtual_usrps(load(model, keys)), 70_000, None)
        gap = max(longest_gap(outcomes[end]) for end in ENDS)
        yield f"{model}, seed {seed}: the {role}'s clock by {step_s:+} s: {1e3 * gap:.0f} ms"


def longest_gap(outcome: Outcome) -> float:
    """Between deliveries, in cycles' worth of time, since the clock's readings step."""
    pairs = list(itertools.pairwise(outcome.received))
    cycle_s = statistics.median(after[0] - before[0] for before, after in pairs)
    moves = [n for n, (before, after) in enumerate(pairs) if after[1] > before[1]]
    return cycle_s * max(later - earlier for earlier, later in itertools.pairwise(moves))


def finished(bed: Testbed, until: float = float("inf")) -> dict[str, Any]:
    if not (report := bed.run(until))["ok"]:
        raise RunFailed(report["error"])
    return report


def delays(_: list[str], seeds: range, more: list[str]) -> Iterator[str]:
    """Each whole delay with one of the seeds in turn, and then the longest with them all."""
    for delay, seed in (*zip(range(64), itertools.cycle(seeds)), *((64, seed) for seed in seeds)):
        keys = ["radio.guard_us=200", f"air.seed={seed}", *for_all(f"filter_delay_samples={delay}")]
        # In lock-step, a node that is alone would race through its patience.
        config = load(None, [*keys, "air.realtime=true", *more])
        yield f"delay {delay}, seed {seed}: {started_and_broken(config)}"


def goodput(config: str, keys: Sequence[str], start: float = 0.0, stop: float = 3.0) -> float:
    """In lock-step, of both ways together, in kbit/s."""
    bed = Testbed(config, keys, duration=1000)
    before, after = finished(bed, start), finished(bed, stop)
    moved = sum(after[f"to_{end}"]["bytes"] - before[f"to_{end}"]["bytes"] for end in ENDS)
    return float(8e-3 * moved / (after["air_seconds"] - before["air_seconds"]))


def compared(config: str, seeds: range, plain: list[str], changed: list[str]) -> str:
    pairs = [
        [goodput(config, [f"air.seed={seed}", *keys]) for keys in (plain, changed)]
        for seed in seeds
    ]
    without, with_them = map(statistics.fmean, zip(*pairs, strict=True))
    worst = max(1 - after / before for before, after in pairs)
    return (
        f"{without:,.0f} kbit/s without and {with_them:,.0f} with: they cost "
        f"{1 - with_them / without:.2%}, and {worst:.2%} on the worst seed"
    )


def clocks(_: list[str], seeds: range, more: list[str]) -> Iterator[str]:
    plain = ["radio.guard_us=200", *more]
    unix = [f"air.{role}.clock_origin_s={1.8e9 + 1234.567 * n}" for n, role in enumerate(ROLES)]
    yield f"clocks at Unix time: {compared('loopback', seeds, plain, [*plain, *unix])}"


def habits(models: list[str], seeds: range, more: list[str]) -> Iterator[str]:
    keys = ["link.adaptive=true", *more]
    kind = for_all("model=ideal", "phase_noise_separate=0", "clock_origin_s=0")
    for model in models:
        yield f"{model}'s habits: {compared(model, seeds, [*keys, *kind], keys)}"


def gains_off(model: str, errors: Sequence[tuple[float, float]]) -> list[str]:
    tx, rx = RATED_GAINS_DB[model]
    keys = for_all(f"rated_tx_gain_db={tx}", f"rated_rx_gain_db={rx}")
    for role, (tx_error, rx_error) in zip(ROLES, errors, strict=True):
        settings = f"tx_gain_db={tx + tx_error}", f"rx_gain_db={rx + rx_error}"
        keys += [f"radio.{role}.{each}" for each in (*settings, f"max_tx_gain_db={tx + 15}")]
    return keys


def rate_between(outcome: Outcome, start: float, stop: float) -> float:
    (first, before), (last, after) = (
        max(each for each in outcome.received if each[0] <= time) for time in (start, stop)
    )
    return 8e-3 * (after - before) / (last - first)


def gains(models: list[str], seeds: range, more: list[str]) -> Iterator[str]:
    """Each second with automatic gain, against the best of some fixed gains in lock-step."""
    for seed, model in itertools.product(seeds, models):
        keys = ["link.adaptive=true", f"air.seed={seed}", *more]
        best, best_db = max(
            (goodput(model, [*keys, *gains_off(model, [(db, -db / 2)] * 3)], 2, 4), db)
            for db in (3, 6, 9, 12)
        )
        yield f"{model}, seed {seed}: the best is {best:,.0f} kbit/s, {best_db} dB over the rated"
        for name, errors in WRONG_GAINS_DB.items():
            config = load(model, [*keys, *gains_off(model, errors), "radio.usrp.auto_gain=true"])
            load_for: dict[Role, dict[str, Any]] = {end: {"duration": 5.0} for end in ENDS}
            outcomes = checked(run_rig(on_virtual_usrps(config), load_for))
            if max(each.most_tx_gain_db for each in outcomes.values()) > (
                RATED_GAINS_DB[model][0] + 15
            ):
                raise RunFailed("a transmit gain passed its ceiling")
            shares = [
                sum(rate_between(outcomes[end], second, second + 1) for end in ENDS) / best
                for second in range(1, 5)
            ]
            final = ", ".join(
                "{tx_gain_db:g}/{rx_gain_db:g}".format(**each.counters)
                for each in outcomes.values()
            )
            late = sum(each.counters["late_bursts"] for each in outcomes.values())
            seconds = " ".join(f"{share:.0%}" for share in shares)
            yield f"  {name}: seconds 2 to 5: {seconds}; gains {final}; {late} late bursts"


def main() -> None:
    checks = {check.__name__: check for check in (starts, steps, delays, clocks, habits, gains)}
    parser = argparse.ArgumentParser(description="The link on radios with habits.")
    parser.add_argument("check", choices=checks)
    parser.add_argument("--models", nargs="+", choices=RATED_GAINS_DB, default=[*RATED_GAINS_DB])
    parser.add_argument("--seeds", nargs=2, type=int, default=[101, 110], metavar=("FIRST", "LAST"))
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    asked = parser.parse_args()
    seeds = range(asked.seeds[0], asked.seeds[1] + 1)
    try:
        for line in checks[asked.check](asked.models, seeds, asked.set):
            print(line, flush=True)
    except RunFailed as failure:
        sys.exit(f"failed: {failure}")


if __name__ == "__main__":
    main()
