"""The adaptive link against the best mode that is held for a whole run, chosen with hindsight.

    python benchmarks/best_fixed.py --scenes T walk --seeds 101 103

The search starts from the mode that `auto` used most, and steps all hops up the MCS tables, and
then down, until two steps in a row bring nothing. Figures are medians in kbit/s to the robot.
"""

import statistics
from collections import Counter
from collections.abc import Callable
from typing import ClassVar

from scenes import LINKS, SCENES, changes_for, parser_for

from gr_pnc.config import load
from gr_pnc.link.adaptation.learning import LearningRateControl
from gr_pnc.link.format.mode_space import ModeSpace
from gr_pnc.link.format.modes import ModeSpec
from gr_pnc.link.format.schedule import schedule_for
from gr_pnc.link.rate_control import Observation
from gr_pnc.testbed import Testbed

HOPS = {
    "alem": ("summed", "to_robot"),
    "slem": ("summed", "to_robot"),
    "xor": ("from_robot", "from_controller", "to_robot"),
    "routing": ("from_robot", "from_controller", "to_robot", "to_controller"),
}


class Watched(LearningRateControl):
    used: ClassVar = Counter[ModeSpec]()

    def choose(self, seen: Observation) -> ModeSpec | None:
        self.used.update([seen.mode] if seen.mode else [])
        return super().choose(seen)


class Held:
    mode: ClassVar[ModeSpec]

    def __init__(self, space: ModeSpace) -> None: ...

    def choose(self, seen: Observation) -> ModeSpec | None:
        return self.mode


def stepped(mode: ModeSpec, steps: int, space: ModeSpace) -> ModeSpec | None:
    """A step of the PNC table skips rows with another gap between the two ends' orders."""

    def gap(row: int) -> int:
        return len(space.pnc[row].coding.rates) - space.pnc[row].coding.robot_order

    rows = {hop: getattr(mode, hop) + steps for hop in HOPS[mode.scheme]}
    if "summed" in rows:
        alike = [row for row in range(len(space.pnc)) if gap(row) == gap(mode.summed)]
        place = alike.index(mode.summed) + steps
        rows["summed"] = alike[place] if 0 <= place < len(alike) else -1
    moved = mode._replace(**rows)
    return moved if space.build(moved) else None


def best_held(first: ModeSpec, space: ModeSpace, measure: Callable[[type], float]) -> float:
    Held.mode = first
    best = measure(Held)
    for direction in (1, -1):
        steps, in_vain = direction, 0
        while in_vain < 2 and (mode := stepped(first, steps, space)):
            Held.mode, steps = mode, steps + direction
            goodput = measure(Held)
            best, in_vain = max(best, goodput), 0 if goodput > best else in_vain + 1
    return best


def row(scene: str, trace: str | None, seeds: range) -> str:
    config = load(SCENES[scene][0], [*changes_for(scene, trace), *LINKS["auto"]])

    def measure(control: type) -> float:
        named = f"link.rate_control=__main__:{control.__name__}"
        reports = (Testbed(config, [named, f"air.seed={seed}"]).run() for seed in seeds)
        return statistics.median(float(each["to_robot"]["goodput_bps"]) / 1e3 for each in reports)

    Watched.used.clear()
    adaptive = measure(Watched)
    first = Watched.used.most_common(1)[0][0]
    held = best_held(first, schedule_for(config).space, measure)
    return f"| {scene} | {adaptive:,.0f} | {held:,.0f} ({first.scheme}) | {adaptive / held:.0%} |"


def main() -> None:
    asked = parser_for("The adaptive link against the best fixed mode.").parse_args()
    print("| Scene | auto | Best held | Of the best |\n|---|---|---|---|")
    for scene in asked.scenes:
        print(row(scene, asked.trace, range(asked.seeds[0], asked.seeds[1] + 1)), flush=True)


if __name__ == "__main__":
    main()
