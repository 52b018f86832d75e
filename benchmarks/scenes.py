"""Goodput in the scenes of docs/goodput.md, for each way of running the link.

    python benchmarks/scenes.py --seeds 101 110
    python benchmarks/scenes.py --scenes wifi --links default auto --trace readings.txt

A cell is the median over the seeds in kbit/s, to the robot / to the controller, and then the worst
seed's to the robot. Runs are in lock-step, so the host does not matter.
"""

import argparse
import statistics
from contextlib import closing

from gr_pnc.config import load
from gr_pnc.sim.pools import LocalPool
from gr_pnc.sweep.runs import LinkPoint

STILL = ["air.robot.channel=tdl-d", "air.robot.doppler_hz=0"]
POOR = [
    f"air.{node}.{setting}"
    for node in ("relay", "robot", "controller")
    for setting in ("phase_noise_deg=3", "phase_noise_separate=0.5")
]
SCENES = {
    "T": ("loopback", []),
    "still": ("factory", STILL),
    "2hz": ("factory", ["air.robot.doppler_hz=2"]),
    "4hz": ("factory", ["air.robot.doppler_hz=4"]),
    "walk": ("factory", []),
    "16hz": ("factory", ["air.robot.doppler_hz=16"]),
    "cart": ("factory", ["air.robot.doppler_hz=40"]),
    "fast": ("factory", ["air.robot.channel=tdl-d", "air.robot.doppler_hz=113"]),
    "wifi": ("busy_band", []),
    "poor": ("factory", STILL + POOR),
}
LINKS = {
    "default": ["link.adaptive=false", "link.scheme=dlem"],
    **{
        scheme: ["link.adaptive=true", f"link.scheme={scheme}"]
        for scheme in ("auto", "dlem", "xor", "routing")
    },
}
LINKS |= {f"{name}-unprecoded": [*LINKS[name], "link.precoding=false"] for name in LINKS}


def cell(pool: LocalPool, point: LinkPoint, seeds: range) -> str:
    reports = list(pool.run([(point, seed) for seed in seeds]))
    robot, controller = (
        [report[way]["goodput_bps"] / 1e3 for report in reports]
        for way in ("to_robot", "to_controller")
    )
    failed = sum(not report["ok"] for report in reports)
    medians = f"{statistics.median(robot):,.0f} / {statistics.median(controller):,.0f}"
    return f"{medians} ({min(robot):,.0f})" + (f", {failed} failed" if failed else "")


def changes_for(scene: str, trace: str | None) -> list[str]:
    return [f"air.interference.file={trace}"] if scene == "wifi" and trace else SCENES[scene][1]


def parser_for(description: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--scenes", nargs="+", choices=SCENES, default=list(SCENES))
    parser.add_argument("--seeds", nargs=2, type=int, default=[101, 110], metavar=("FIRST", "LAST"))
    parser.add_argument("--trace", help="dBm readings for `wifi`, in place of the model")
    return parser


def main() -> None:
    parser = parser_for("Goodput in each scene.")
    parser.add_argument("--links", nargs="+", choices=LINKS, default=["default", "auto"])
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--jobs", type=int)
    asked = parser.parse_args()
    seeds = range(asked.seeds[0], asked.seeds[1] + 1)
    print("| Scene |", " | ".join(asked.links), "|\n|---|" + "---|" * len(asked.links))
    with closing(LocalPool(asked.jobs)) as pool:
        for scene in asked.scenes:
            profile, changes = SCENES[scene][0], changes_for(scene, asked.trace)
            points = (
                LinkPoint(load(profile), (*changes, *LINKS[link], *asked.set), 3.0)
                for link in asked.links
            )
            cells = " | ".join(cell(pool, point, seeds) for point in points)
            print(f"| {scene} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
