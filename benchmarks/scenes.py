"""Measure the goodput in the scenes of docs/goodput.md, for several link settings.

    python benchmarks/scenes.py --seeds 101 110
    python benchmarks/scenes.py --scenes wifi --links default auto --trace readings.txt

Each entry of the table reads `to the robot / to the controller (worst seed, to the robot)`, in
kbit/s. The first two figures are medians over the seeds. The runs are in lock-step, so the results
do not depend on the host's speed.
"""

import argparse
import statistics
from contextlib import closing

from gr_pnc.config import load
from gr_pnc.sim.pools import LocalPool
from gr_pnc.sweep.runs import LinkPoint

DURATION_S = 3.0
"""The simulated time of each run. A longer run averages over more fades, and takes longer."""

STATIC_ROBOT = ["air.robot.channel=tdl-d", "air.robot.doppler_hz=0"]
POOR_OSCILLATORS = [
    f"air.{node}.{setting}"
    for node in ("relay", "robot", "controller")
    for setting in ("phase_noise_deg=3", "phase_noise_separate=0.5")
]
SCENES = {
    "T": ("loopback", []),
    "still": ("factory", STATIC_ROBOT),
    "2hz": ("factory", ["air.robot.doppler_hz=2"]),
    "4hz": ("factory", ["air.robot.doppler_hz=4"]),
    "walk": ("factory", []),
    "16hz": ("factory", ["air.robot.doppler_hz=16"]),
    "cart": ("factory", ["air.robot.doppler_hz=40"]),
    "fast": ("factory", ["air.robot.channel=tdl-d", "air.robot.doppler_hz=113"]),
    "wifi": ("busy_band", []),
    "poor": ("factory", STATIC_ROBOT + POOR_OSCILLATORS),
}
"""The packaged config of each scene, and the overrides that apply to it."""

LINKS = {
    "default": ["link.adaptive=false", "link.scheme=dlem"],
    **{
        scheme: ["link.adaptive=true", f"link.scheme={scheme}"]
        for scheme in ("auto", "dlem", "xor", "routing")
    },
}
"""The overrides of each link setting. Each also has a variant without precoding."""
LINKS |= {f"{name}-unprecoded": [*LINKS[name], "link.precoding=false"] for name in LINKS}


def table_entry(pool: LocalPool, point: LinkPoint, seeds: range) -> str:
    """Run one link setting with each seed, and format its median and worst goodput in kbit/s."""
    reports = list(pool.run([(point, seed) for seed in seeds]))
    robot = [report["to_robot"]["goodput_bps"] / 1e3 for report in reports]
    controller = [report["to_controller"]["goodput_bps"] / 1e3 for report in reports]
    failed = sum(not report["ok"] for report in reports)
    medians = f"{statistics.median(robot):,.0f} / {statistics.median(controller):,.0f}"
    return f"{medians} ({min(robot):,.0f})" + (f", {failed} failed" if failed else "")


def scene_overrides(scene: str, trace: str | None) -> list[str]:
    """Return a scene's KEY=VALUE overrides. `trace` is a file of interference levels for `wifi`."""
    if scene == "wifi" and trace:
        return [f"air.interference.file={trace}"]
    return SCENES[scene][1]


def scene_parser(description: str) -> argparse.ArgumentParser:
    """Return an argument parser with the flags --scenes, --seeds and --trace."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--scenes", nargs="+", choices=SCENES, default=list(SCENES))
    parser.add_argument("--seeds", nargs=2, type=int, default=[101, 110], metavar=("FIRST", "LAST"))
    parser.add_argument(
        "--trace", help="a file of interference levels in dBm, which replaces the model in `wifi`"
    )
    return parser


def main() -> None:
    """Print a Markdown table with a row for each scene and a column for each link setting."""
    parser = scene_parser("Measure the goodput in each scene.")
    parser.add_argument("--links", nargs="+", choices=LINKS, default=["default", "auto"])
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--jobs", type=int, help="the number of parallel runs")
    arguments = parser.parse_args()
    seeds = range(arguments.seeds[0], arguments.seeds[1] + 1)
    print("| Scene |", " | ".join(arguments.links), "|\n|---|" + "---|" * len(arguments.links))
    with closing(LocalPool(arguments.jobs)) as pool:
        for scene in arguments.scenes:
            config_name = SCENES[scene][0]
            overrides = scene_overrides(scene, arguments.trace)
            points = (
                LinkPoint(load(config_name), (*overrides, *LINKS[link], *arguments.set), DURATION_S)
                for link in arguments.links
            )
            entries = " | ".join(table_entry(pool, point, seeds) for point in points)
            print(f"| {scene} | {entries} |", flush=True)


if __name__ == "__main__":
    main()
