"""`pnc survey` against the truth, on five simulated rigs.

    python benchmarks/survey_rigs.py [SEED ...]

Each rig is recorded and surveyed. Then the adaptive link runs on the rig, and on the air of the
config that the survey wrote. Each cell is `truth → survey`, and the exit code is 1 on a miss.
"""

import math
import sys
import tempfile
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np

from gr_pnc.air.channel.medium import crystal_of, multipath_of
from gr_pnc.air.radio.crystal import gained
from gr_pnc.air.radio.front_end import BAND
from gr_pnc.config import Config, load
from gr_pnc.observe.recording import find_recordings
from gr_pnc.roles import ENDS, End
from gr_pnc.survey.imitation import imitate
from gr_pnc.survey.report import report_on
from gr_pnc.survey.rig import Survey
from gr_pnc.testbed import Testbed

SECONDS = 6.0
DRAWS = (1, 2, 3)
"""The imitation's seeds. Its fades are not the rig's, and one draw of them scatters by 5%."""
ADAPTIVE = ["link.adaptive=true", "link.scheme=auto", "link.precoding=true"]


class Rig(NamedTuple):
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
LIMITS = {"snr_db": 1, "ppm": 0.05, "link_wander_deg": 0.3, "doppler_hz": 0.3, "goodput": 0.15}
ABSOLUTE = ("snr_db", "ppm")


def truth_of(config: Config, end: End) -> dict[str, float]:
    """As this seed drew it, over the time of the recording."""
    link, paths = config.air.link(end), multipath_of(config, end)
    samples = SECONDS * config.radio.sample_rate
    response = paths.gains(np.linspace(0, samples, 2000)) @ np.exp(
        -1j * np.outer(paths.delays, BAND)
    )
    own, relay = (gained(crystal_of(config, role).clock, samples) for role in (end, "relay"))
    return {
        "snr_db": link.snr_db + 10 * math.log10(np.mean(np.abs(response) ** 2)),
        "ppm": 1e6 * (own - relay) / samples,
        "link_wander_deg": math.hypot(link.phase_noise_deg, config.air.relay.phase_noise_deg),
        "doppler_hz": link.doppler_hz,
    }


def goodputs(report: dict[str, Any]) -> dict[End, float]:
    return {end: report[f"to_{end}"]["goodput_bps"] / 1e3 for end in ENDS}


def compare(rig: Rig, seed: int, folder: Path) -> dict[End, dict[str, tuple[float, float | None]]]:
    config = load(rig.config, [*rig.settings.split(), f"air.seed={seed}"])
    run = Testbed(config, rig.recorded_with, SECONDS, record=folder).run()
    if rig.recorded_with != ADAPTIVE:
        run = Testbed(config, ADAPTIVE, SECONDS).run()
    survey = Survey(find_recordings(folder))
    report = report_on(survey)
    (folder / "rig.yaml").write_text(imitate(survey, report), "utf-8")
    again = [
        goodputs(Testbed(folder / "rig.yaml", [*ADAPTIVE, f"air.seed={draw}"], SECONDS).run())
        for draw in DRAWS
    ]
    return {
        end: {key: (true, report[end][key]) for key, true in truth_of(config, end).items()}
        | {"goodput": (goodputs(run)[end], fmean(each[end] for each in again))}
        for end in ENDS
    }


def misses(key: str, true: float, found: float | None, moves: bool) -> bool:
    """Fading may hide the wander, and a still link must show no Doppler."""
    if found is None:
        return not ((key == "link_wander_deg" and moves) or (key == "doppler_hz" and not moves))
    return abs(found - true) > LIMITS[key] * (1 if key in ABSOLUTE else true)


def main() -> int:
    print("| Rig | Seed | End | SNR, dB | ppm | Wander, ° | Doppler, Hz | kbit/s to it |")
    missed = 0
    for seed in map(int, sys.argv[1:] or ["1"]):
        for name, rig in RIGS.items():
            with tempfile.TemporaryDirectory() as folder:
                found = compare(rig, seed, Path(folder))
            for end, pairs in found.items():
                cells = []
                for key, (true, value) in pairs.items():
                    missed += (miss := misses(key, true, value, pairs["doppler_hz"][0] > 0))
                    shown = "unknown" if value is None else f"{value:.4g}"
                    cells.append(f"{true:.4g} → {shown}" + " MISS" * miss)
                print(f"| {name} | {seed} | {end} |", " | ".join(cells), "|", flush=True)
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main())
