"""The tables of docs/alignment.md and docs/goodput.md, from runs of `pnc loopback`.

python benchmarks/link_tables.py alignment|goodput|adaptive
"""

import argparse
import json
import subprocess
import sys
from statistics import median
from typing import Any

from gr_pnc.config import load
from gr_pnc.link.mcs_table import mcs_table
from gr_pnc.link.schedule import schedule_for
from gr_pnc.roles import ROLES

Report = dict[str, Any]

ROUGH = [f"air.{role}.phase_noise_deg=4" for role in ROLES]
CASES = {
    "T": [],
    "Crystals at ±10 ppm": ["air.robot.ppm=-10", "air.controller.ppm=10"],
    "4° of phase noise": ROUGH,
    "4°, modulo demapper": [*ROUGH, "coding.demapper=modulo"],
    "Doppler of 8 Hz": ["air.robot.doppler_hz=8"],
    "Outage of 200 ms": ["air.events=[{kind: outage, at_s: 1, duration_ms: 200}]"],
    "Phase jump of 90°": ["air.events=[{kind: phase_jump, at_s: 1, phase_deg: 90}]"],
    "1,000 samples lost": ["air.events=[{kind: lost_samples, at_s: 1, samples: 1000}]"],
    "No precoding, modulo": ["link.precoding=false", "coding.demapper=modulo"],
}
RATES_639 = "coding.rates=[0.003, 0.55, 0.95, 1]"
# A rung that needs this much more than the link has carries nothing.
HOPELESS_DB = 0.5
PATIENCE = 4


def loopback(seconds: float, *overrides: str) -> Report:
    command = [sys.executable, "-m", "gr_pnc.apps", "loopback", f"--duration={seconds}", "--json"]
    done = subprocess.run([*command, *(f"--set={each}" for each in overrides)], capture_output=True)
    report: Report = json.loads(done.stdout or sys.exit(done.stderr.decode()))
    if "arrived changed" in (report["error"] or ""):
        sys.exit(report["error"])
    return report


def kbps(report: Report, to: str = "robot") -> float:
    return float(report[f"to_{to}"]["goodput_bps"]) / 1e3


def row(*cells: str) -> None:
    print("| " + " | ".join(cells) + " |", flush=True)


def middle(values: list[float | None], style: str) -> str:
    known = [value for value in values if value is not None]
    return format(median(known), style) if known else "–"


def alignment() -> None:
    row("Case", "Lock (s)", "Phase (π)", "Gain", "Timing", "FER", "kbit/s", "Longest gap (ms)")
    for name, overrides in CASES.items():
        runs = [loopback(3, f"air.seed={seed}", *overrides) for seed in range(1, 11)]
        flowing = runs if median(map(kbps, runs)) >= 1 else []
        errors = zip(runs[0]["alignment"], (".3f", ".1%", ".3f"), strict=True)
        row(
            name,
            middle([run["lock_seconds"] for run in runs], ".2f"),
            *(middle([run["alignment"][key] for run in runs], style) for key, style in errors),
            middle([run["uplink_fer"] for run in runs], ".2%"),
            middle([kbps(run) for run in runs], ".0f"),
            middle([run["to_robot"]["longest_gap_ms"] for run in flowing], ".0f"),
        )


def goodput() -> None:
    codings = {code: [f"coding.code={code}"] for code in ("polar", "ldpc", "convolutional")}
    codings["polar, 639 bits"] = [RATES_639]
    row("Scheme", *codings)
    for scheme in ("alem", "slem", "dlem", "xor", "routing"):
        runs = [loopback(5, f"link.scheme={scheme}", *each) for each in codings.values()]
        row(scheme, *(f"{kbps(run):.0f} / {kbps(run, 'controller'):.0f}" for run in runs))


def best_fixed(snr_db: float, air: list[str], least_kbps: float) -> float:
    """Tries the rungs that could carry `least_kbps`, upward, until several in a row do worse."""
    rungs = []
    for rung in mcs_table(load().coding):
        if max(rung.robot_snr_db, rung.controller_snr_db - 6) <= snr_db + HOPELESS_DB:
            coding = rung.coding
            own = [f"coding.rates={list(coding.rates)}", f"coding.robot_order={coding.robot_order}"]
            schedule = schedule_for(load(None, own))
            most = schedule.goodput_bps(schedule.modes[schedule.first_mode], "controller")
            rungs.append((most / 1e3, own))
    tried = [0.0]
    for most, own in sorted(rungs):
        if most > least_kbps and max(tried) in tried[-PATIENCE:]:
            tried.append(kbps(loopback(3, *air, *own)))
    return max(tried)


def adaptive() -> None:
    row("Robot's SNR (dB)", "Default rates", "Best fixed", "Adaptive", "Of the best")
    for snr_db in range(10, 31, 4):
        air = [f"air.robot.snr_db={snr_db}", f"air.controller.snr_db={snr_db + 6}"]
        usual, adapted = (kbps(loopback(3, *air, f"link.adaptive={on}")) for on in (False, True))
        best = max(usual, best_fixed(snr_db, air, adapted))
        row(
            str(snr_db),
            *(f"{each:.0f}" for each in (usual, best, adapted)),
            f"{adapted / best:.0%}",
        )


if __name__ == "__main__":
    tables = {table.__name__: table for table in (alignment, goodput, adaptive)}
    parser = argparse.ArgumentParser(description="Print a table of the docs, in Markdown.")
    parser.add_argument("table", choices=tables)
    tables[parser.parse_args().table]()
