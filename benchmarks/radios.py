"""Test the link on radios with hardware impairments, for the figures of docs/hardware.md.

    python benchmarks/radios.py starts --seeds 101 110
    python benchmarks/radios.py steps|gains --seeds 101 102
    python benchmarks/radios.py delays|clocks|impairments

`starts`, `steps` and `gains` run on virtual USRPs, `delays` runs over ZMQ in real time, and
`clocks` and `impairments` run in lock-step. Each check prints one line per case. The exit code is 1
if a run failed.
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
"""The duration of each outage."""
OUTAGES_AT_S = {"robot": 0.4, "controller": 1.3}
"""The time at which each end node's outage begins."""
_TRANSFER_S = 1.35
"""The time that the long transfer would take without outages. It must outlast both of them."""
RATED_GAINS_DB = {"b200": (50, 35), "n210": (16, 16), "x310": (16, 16)}
"""Each model's rated transmit and receive gain. Both can move by 15 dB in either direction."""
CEILING_ABOVE_RATED_DB = 15
"""How far the automatic gain control may raise a transmit gain above the rated one."""
WRONG_GAINS_DB = {
    "all low": [(-15, -15)] * 3,
    "all high": [(15, 15)] * 3,
    "tx low, rx high": [(-15, 15)] * 3,
    "tx high, rx low": [(15, -15)] * 3,
    "robot low, others high": [(-15, -15), (15, 15), (15, 15)],
    "robot high, others low": [(15, 15), (-15, -15), (-15, -15)],
}
"""The errors of the (transmit, receive) gain at the robot, the controller and the relay."""


def for_all_nodes(*settings: str) -> list[str]:
    """Return overrides that apply each KEY=VALUE setting to all three nodes' emulated radios."""
    return [f"air.{role}.{setting}" for role in ROLES for setting in settings]


def outage_override(*spans: tuple[str, float, float]) -> str:
    """Return the `air.events` override for outages given as (node, start, duration) in seconds."""
    events = (
        f"{{kind: outage, node: {node}, at_s: {at_s}, duration_ms: {1e3 * seconds}}}"
        for node, at_s, seconds in spans
    )
    return f"air.events=[{', '.join(events)}]"


def require_success(outcomes: dict[Role, Outcome]) -> dict[Role, Outcome]:
    """Return the nodes' outcomes unchanged, or raise `RunFailed` if a node reported an error."""
    for role, outcome in outcomes.items():
        if outcome.error:
            raise RunFailed(f"{role}: {outcome.error}")
    return outcomes


def transfer(config: Config, size: int, order: Sequence[Role] | None) -> dict[Role, Outcome]:
    """Send a random file in each direction, check both, and return each node's outcome.

    Args:
        config: The config of all nodes and of the channel emulator.
        size: The bytes that the controller sends. The robot sends half as many.
        order: The order in which the nodes start, or None to start them together.
    """
    with tempfile.TemporaryDirectory() as folder:
        traffic: dict[Role, dict[str, Any]] = {
            end: {"send": f"{folder}/from-{end}", "receive": f"{folder}/at-{end}"} for end in ENDS
        }
        sent = {"robot": random.randbytes(size // 2), "controller": random.randbytes(size)}
        for end in ENDS:
            Path(traffic[end]["send"]).write_bytes(sent[end])
        outcomes = require_success(run_rig(config, traffic, order))
        for end in ENDS:
            if Path(traffic[end]["receive"]).read_bytes() != sent[peer_of(end)]:
                raise RunFailed(f"the file that the {end} received differs from the one sent")
    return outcomes


def recovery_time_s(outcome: Outcome, seconds: float) -> float:
    """Return the time from an outage's end, at `seconds`, until the next bytes are delivered.

    Raises:
        RunFailed: No bytes were delivered before that time, or none after it.
    """
    before = max(count for time, count in outcome.received if time <= seconds)
    later = [time for time, count in outcome.received if count > before]
    if not before or not later:
        raise RunFailed(f"the transfer did not span the outage that ended at {seconds:g} s")
    return later[0] - seconds


def check_starts_and_outages(config: Config) -> str:
    """Transfer files in every start order, and then through an outage of each end node.

    Returns:
        A line with the recovery time after each outage and the number of late bursts.
    """
    outage_events = outage_override(*((end, at_s, OUTAGE_S) for end, at_s in OUTAGES_AT_S.items()))
    runs = [transfer(config, 8000, order) for order in itertools.permutations(ROLES)]
    schedule = schedule_for(config)
    size = schedule.goodput_bps(schedule.modes[schedule.first_mode], "controller") * _TRANSFER_S / 8
    runs.append(transfer(load(config, [outage_events]), round(size), None))
    pauses = [
        max(recovery_time_s(runs[-1][end], at_s + OUTAGE_S) for end in ENDS)
        for at_s in OUTAGES_AT_S.values()
    ]
    late = sum(each.counters["late_bursts"] for run in runs for each in run.values())
    return (
        f"files identical in 6 start orders; "
        f"data flows again {1e3 * pauses[0]:.0f} ms after the robot's outage "
        f"and {1e3 * pauses[1]:.0f} ms after the controller's; {late} late bursts"
    )


def starts(models: list[str], seeds: range, overrides: list[str]) -> Iterator[str]:
    """Yield a line for each seed and USRP model, on all start orders and on outages."""
    for seed, model in itertools.product(seeds, models):
        config = on_virtual_usrps(load(model, [f"air.seed={seed}", *overrides]))
        yield f"{model}, seed {seed}: {check_starts_and_outages(config)}"


def steps(models: list[str], seeds: range, overrides: list[str]) -> Iterator[str]:
    """Step one radio's clock by ±100 s during a transfer, and yield each case's longest gap."""
    cases = itertools.product(seeds, ROLES, (-100, 100))
    for (seed, role, step_s), model in zip(cases, itertools.cycle(models)):
        event = f"air.events=[{{kind: clock_step, node: {role}, at_s: 0.4, step_s: {step_s}}}]"
        keys = [f"air.seed={seed}", f"air.{role}.clock_origin_s=1.8e9", event, *overrides]
        outcomes = transfer(on_virtual_usrps(load(model, keys)), 70_000, None)
        gap = max(longest_gap_s(outcomes[end]) for end in ENDS)
        yield (
            f"{model}, seed {seed}: the {role}'s clock steps by {step_s:+} s; "
            f"the longest gap is {1e3 * gap:.0f} ms"
        )


def longest_gap_s(outcome: Outcome) -> float:
    """Return the longest time between two deliveries of data at a node.

    The time is counted in cycles and then converted to seconds, because the clock's readings step.
    """
    pairs = list(itertools.pairwise(outcome.received))
    cycle_s = statistics.median(after[0] - before[0] for before, after in pairs)
    deliveries = [n for n, (before, after) in enumerate(pairs) if after[1] > before[1]]
    return cycle_s * max(later - earlier for earlier, later in itertools.pairwise(deliveries))


def run_until(bed: Testbed, until: float = float("inf")) -> dict[str, Any]:
    """Run the testbed to `until` simulated seconds. Return its report, or raise `RunFailed`."""
    report = bed.run(until)
    if not report["ok"]:
        raise RunFailed(report["error"])
    return report


def delays(_: list[str], seeds: range, overrides: list[str]) -> Iterator[str]:
    """Yield a line for each filter delay of the radios, on all start orders and on outages.

    The delays of 0 to 63 samples each use one of the seeds. The delay of 64 samples uses them all.
    """
    cases = [*zip(range(64), itertools.cycle(seeds)), *((64, seed) for seed in seeds)]
    for delay, seed in cases:
        keys = [
            "radio.guard_us=200",
            f"air.seed={seed}",
            *for_all_nodes(f"filter_delay_samples={delay}"),
        ]
        # In lock-step, a node that is alone would reach its timeout at once.
        config = load(None, [*keys, "air.realtime=true", *overrides])
        yield f"delay {delay}, seed {seed}: {check_starts_and_outages(config)}"


def goodput_kbps(config: str, keys: Sequence[str], start: float = 0.0, stop: float = 3.0) -> float:
    """Return the total goodput of both directions, from `start` to `stop` s, in lock-step."""
    bed = Testbed(config, keys, duration=1000)
    before = run_until(bed, start)
    after = run_until(bed, stop)
    delivered = sum(after[f"to_{end}"]["bytes"] - before[f"to_{end}"]["bytes"] for end in ENDS)
    return float(8e-3 * delivered / (after["air_seconds"] - before["air_seconds"]))


def compare_goodput(config: str, seeds: range, baseline: list[str], changed: list[str]) -> str:
    """Describe how much goodput the overrides `changed` lose against `baseline`, over the seeds."""
    pairs = [
        [goodput_kbps(config, [f"air.seed={seed}", *keys]) for keys in (baseline, changed)]
        for seed in seeds
    ]
    without, with_them = map(statistics.fmean, zip(*pairs, strict=True))
    worst = max(1 - after / before for before, after in pairs)
    return (
        f"{without:,.0f} kbit/s without and {with_them:,.0f} with: they cost "
        f"{1 - with_them / without:.2%}, and {worst:.2%} on the worst seed"
    )


def clocks(_: list[str], seeds: range, overrides: list[str]) -> Iterator[str]:
    """Yield a line with the goodput that is lost if the clocks start at Unix time, not zero."""
    baseline = ["radio.guard_us=200", *overrides]
    unix = [f"air.{role}.clock_origin_s={1.8e9 + 1234.567 * n}" for n, role in enumerate(ROLES)]
    yield f"clocks at Unix time: {compare_goodput('loopback', seeds, baseline, [*baseline, *unix])}"


def impairments(models: list[str], seeds: range, overrides: list[str]) -> Iterator[str]:
    """Yield a line for each USRP model, with the goodput that its hardware impairments cost."""
    keys = ["link.adaptive=true", *overrides]
    ideal = for_all_nodes("model=ideal", "phase_noise_separate=0", "clock_origin_s=0")
    for model in models:
        yield f"{model}'s impairments: {compare_goodput(model, seeds, [*keys, *ideal], keys)}"


def wrong_gain_overrides(model: str, errors: Sequence[tuple[float, float]]) -> list[str]:
    """Return overrides that start each node's gains away from the model's rated ones.

    Args:
        model: A key of `RATED_GAINS_DB`.
        errors: The (transmit, receive) errors in dB, for the robot, the controller and the relay.
    """
    tx, rx = RATED_GAINS_DB[model]
    keys = for_all_nodes(f"rated_tx_gain_db={tx}", f"rated_rx_gain_db={rx}")
    for role, (tx_error, rx_error) in zip(ROLES, errors, strict=True):
        settings = f"tx_gain_db={tx + tx_error}", f"rx_gain_db={rx + rx_error}"
        keys += [
            f"radio.{role}.{each}"
            for each in (*settings, f"max_tx_gain_db={tx + CEILING_ABOVE_RATED_DB}")
        ]
    return keys


def delivery_rate_kbps(outcome: Outcome, start: float, stop: float) -> float:
    """Return the rate at which a node received data between the times `start` and `stop`, in s."""
    first, before = max(each for each in outcome.received if each[0] <= start)
    last, after = max(each for each in outcome.received if each[0] <= stop)
    return 8e-3 * (after - before) / (last - first)


def check_automatic_gain(model: str, keys: list[str], best_kbps: float) -> str:
    """Run a full load for 5 s on virtual USRPs with automatic gain control, and summarise it.

    Args:
        model: The name of the radio's packaged config.
        keys: KEY=VALUE overrides, which include the initial gains.
        best_kbps: The goodput with the best fixed gains, of both directions together.

    Returns:
        A line with the goodput of seconds 2 to 5 as a fraction of `best_kbps`, each node's final
        transmit and receive gain in dB, and the number of late bursts.
    """
    config = load(model, [*keys, "radio.usrp.auto_gain=true"])
    traffic: dict[Role, dict[str, Any]] = {end: {"duration": 5.0} for end in ENDS}
    outcomes = require_success(run_rig(on_virtual_usrps(config), traffic))
    ceiling_db = RATED_GAINS_DB[model][0] + CEILING_ABOVE_RATED_DB
    if max(each.max_tx_gain_db for each in outcomes.values()) > ceiling_db:
        raise RunFailed("a transmit gain exceeded its ceiling")
    ratios = [
        sum(delivery_rate_kbps(outcomes[end], second, second + 1) for end in ENDS) / best_kbps
        for second in range(1, 5)
    ]
    final_gains = ", ".join(
        "{tx_gain_db:g}/{rx_gain_db:g}".format(**each.counters) for each in outcomes.values()
    )
    late = sum(each.counters["late_bursts"] for each in outcomes.values())
    percentages = " ".join(f"{ratio:.0%}" for ratio in ratios)
    return f"seconds 2 to 5: {percentages}; gains {final_gains}; {late} late bursts"


def gains(models: list[str], seeds: range, overrides: list[str]) -> Iterator[str]:
    """Yield lines that compare automatic gain control with the best of four fixed gains.

    The fixed gains run in lock-step. The automatic control starts from each of `WRONG_GAINS_DB`.
    """
    for seed, model in itertools.product(seeds, models):
        keys = ["link.adaptive=true", f"air.seed={seed}", *overrides]
        best, best_db = max(
            (
                goodput_kbps(
                    model, [*keys, *wrong_gain_overrides(model, [(db, -db / 2)] * 3)], 2, 4
                ),
                db,
            )
            for db in (3, 6, 9, 12)
        )
        yield f"{model}, seed {seed}: the best is {best:,.0f} kbit/s, {best_db} dB over the rated"
        for name, errors in WRONG_GAINS_DB.items():
            wrong_keys = [*keys, *wrong_gain_overrides(model, errors)]
            yield f"  {name}: {check_automatic_gain(model, wrong_keys, best)}"


def main() -> None:
    """Run the check that the command line names, and print its lines."""
    checks = {
        check.__name__: check for check in (starts, steps, delays, clocks, impairments, gains)
    }
    parser = argparse.ArgumentParser(
        description="Test the link on radios with hardware impairments."
    )
    parser.add_argument("check", choices=checks)
    parser.add_argument("--models", nargs="+", choices=RATED_GAINS_DB, default=[*RATED_GAINS_DB])
    parser.add_argument("--seeds", nargs=2, type=int, default=[101, 110], metavar=("FIRST", "LAST"))
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    arguments = parser.parse_args()
    seeds = range(arguments.seeds[0], arguments.seeds[1] + 1)
    try:
        for line in checks[arguments.check](arguments.models, seeds, arguments.set):
            print(line, flush=True)
    except RunFailed as failure:
        sys.exit(f"failed: {failure}")


if __name__ == "__main__":
    main()
