"""Compare the estimates of `pnc survey` with the true values, on five simulated rigs.

    python benchmarks/survey_rigs.py [SEED ...]

Each rig is recorded and surveyed. Then the adaptive link runs on the rig, and on its imitation,
which is the config that the survey wrote. Each entry of the table reads `truth → survey`. The exit
code is 1 if an estimate is out of tolerance.
"""

import math
import sys
import tempfile
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np

from gr_pnc.air.channel.medium import crystal_of, multipath_of
from gr_pnc.air.radio.crystal import clock_advance
from gr_pnc.air.radio.front_end import OCCUPIED_FREQUENCIES
from gr_pnc.config import Config, load
from gr_pnc.observe.recording import find_recordings
from gr_pnc.roles import ENDS, End
from gr_pnc.survey.imitation import imitate
from gr_pnc.survey.report import report_on
from gr_pnc.survey.rig import Survey
from gr_pnc.testbed import Testbed

SECONDS = 6.0
"""The simulated time of each recording and each run. A longer one averages over more fades."""
IMITATION_SEEDS = (1, 2, 3)
"""The imitation fades independently of the rig, and one seed's goodput scatters by 5%."""
ADAPTIVE = ["link.adaptive=true", "link.scheme=auto", "link.precoding=true"]


class Rig(NamedTuple):
    """A simulated set of three radios and their channels.

    Attributes:
        config: The name of a packaged config.
        settings: Its KEY=VALUE overrides, separated by spaces.
        recorded_with: Further overrides, which apply only while the rig is recorded.
    """

    config: str
    settings: str
    recorded_with: list[str]


RIGS = {
    "B200s on a bench": Rig("b200", "air.robot.snr_db=30 air.controller.snr_db=36", ADAPTIVE),
    "Poor crystals": Rig(
        "loopback",
        "radio.center_freq=915MHz air.robot.ppm=8 air.controller.ppm=-5 air.relay.ppm=1 "
        "air.robot.phase_noise_deg=3.2 air.controller.phase_noise_deg=2 "
        "air.robot.phase_noise_separate=0.3",
        ["link.precoding=false"],
    ),
    "Factory": Rig("factory", "", ADAPTIVE),
    "Busy band": Rig("busy_band", "", ADAPTIVE),
    "Weak and fast": Rig(
        "loopback",
        "ofdm.fft_size=128 link.lead_ms=4 air.robot.snr_db=13 air.robot.doppler_hz=30 "
        "air.robot.rician_k_db=6 air.robot.delay_spread_ns=800 air.controller.snr_db=17 "
        "air.controller.doppler_hz=4",
        [],
    ),
}
TOLERANCES = {"snr_db": 1, "ppm": 0.05, "link_wander_deg": 0.3, "doppler_hz": 0.3, "goodput": 0.15}
"""The largest error that passes, as a fraction of the true value unless it is in `ABSOLUTE`."""
ABSOLUTE = ("snr_db", "ppm")
"""The quantities whose tolerance is in their own unit."""


def true_parameters(config: Config, end: End) -> dict[str, float]:
    """Return the true parameters of an end node's link, for this seed and the recorded time.

    They are the mean SNR in dB, the clock offset from the relay in ppm, the phase noise of both
    nodes together in degrees, and the Doppler frequency in Hz, under the survey's keys.
    """
    link = config.air.link(end)
    paths = multipath_of(config, end)
    samples = SECONDS * config.radio.sample_rate
    response = paths.gains(np.linspace(0, samples, 2000)) @ np.exp(
        -1j * np.outer(paths.delays, OCCUPIED_FREQUENCIES)
    )
    end_drift = clock_advance(crystal_of(config, end).clock, samples)
    relay_drift = clock_advance(crystal_of(config, "relay").clock, samples)
    return {
        "snr_db": link.snr_db + 10 * math.log10(np.mean(np.abs(response) ** 2)),
        "ppm": 1e6 * (end_drift - relay_drift) / samples,
        "link_wander_deg": math.hypot(link.phase_noise_deg, config.air.relay.phase_noise_deg),
        "doppler_hz": link.doppler_hz,
    }


def goodputs_kbps(report: dict[str, Any]) -> dict[End, float]:
    """Return the goodput to each end node, from a testbed's report."""
    return {end: report[f"to_{end}"]["goodput_bps"] / 1e3 for end in ENDS}


def compare(rig: Rig, seed: int, folder: Path) -> dict[End, dict[str, tuple[float, float | None]]]:
    """Record, survey and imitate one rig, with its files in `folder`.

    Returns:
        For each end node and each key of `TOLERANCES`, the true value and the survey's estimate.
            The estimate is None if the survey gives none.
    """
    config = load(rig.config, [*rig.settings.split(), f"air.seed={seed}"])
    run = Testbed(config, rig.recorded_with, SECONDS, record=folder).run()
    if rig.recorded_with != ADAPTIVE:
        run = Testbed(config, ADAPTIVE, SECONDS).run()
    survey = Survey(find_recordings(folder))
    report = report_on(survey)
    (folder / "rig.yaml").write_text(imitate(survey, report), "utf-8")
    imitated = [
        goodputs_kbps(
            Testbed(folder / "rig.yaml", [*ADAPTIVE, f"air.seed={imitation_seed}"], SECONDS).run()
        )
        for imitation_seed in IMITATION_SEEDS
    ]
    return {
        end: {key: (true, report[end][key]) for key, true in true_parameters(config, end).items()}
        | {"goodput": (goodputs_kbps(run)[end], fmean(each[end] for each in imitated))}
        for end in ENDS
    }


def out_of_tolerance(key: str, true: float, found: float | None, fading: bool) -> bool:
    """Return whether the survey's estimate `found` of the quantity `key` is too far from `true`.

    A missing estimate passes in two cases: fading may hide the phase wander, and a static link must
    show no Doppler frequency.
    """
    if found is None:
        return not ((key == "link_wander_deg" and fading) or (key == "doppler_hz" and not fading))
    return abs(found - true) > TOLERANCES[key] * (1 if key in ABSOLUTE else true)


def main() -> int:
    """Print a row for each seed, rig and end node, and return the exit code."""
    print("| Rig | Seed | End node | SNR, dB | ppm | Wander, ° | Doppler, Hz | kbit/s to it |")
    missed = 0
    for seed in map(int, sys.argv[1:] or ["1"]):
        for name, rig in RIGS.items():
            with tempfile.TemporaryDirectory() as folder:
                found = compare(rig, seed, Path(folder))
            for end, pairs in found.items():
                entries = []
                for key, (true, value) in pairs.items():
                    miss = out_of_tolerance(key, true, value, fading=pairs["doppler_hz"][0] > 0)
                    missed += miss
                    shown = "unknown" if value is None else f"{value:.4g}"
                    entries.append(f"{true:.4g} → {shown}" + " MISS" * miss)
                print(f"| {name} | {seed} | {end} |", " | ".join(entries), "|", flush=True)
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main())
