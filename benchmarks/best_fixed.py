"""Compare the adaptive link with the best fixed mode, which is chosen with hindsight.

    python benchmarks/best_fixed.py --scenes T walk --seeds 101 103

A mode is a scheme with an MCS for each hop. The search starts from the mode that `auto` used most.
It raises the MCS of all hops together, and then lowers it, until two consecutive steps bring no
gain. The figures are the median goodput to the robot, in kbit/s.
"""

import statistics
from collections import Counter
from collections.abc import Callable
from typing import ClassVar

from scenes import LINKS, SCENES, scene_overrides, scene_parser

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
"""The fields of `ModeSpec` that hold a scheme's MCS indices."""

MAX_FAILED_STEPS = 2
"""The search stops after so many consecutive steps without a gain.

More steps would pass over a wider dip in the goodput, and take longer.
"""


class CountingRateControl(LearningRateControl):
    """The built-in rate control, which also counts the cycles of each mode in `used`."""

    used: ClassVar = Counter[ModeSpec]()

    def choose(self, seen: Observation) -> ModeSpec | None:
        """Count the current mode, and return the built-in rate control's next choice."""
        self.used.update([seen.mode] if seen.mode else [])
        return super().choose(seen)


class FixedRateControl:
    """A rate control that always chooses the class attribute `mode`."""

    mode: ClassVar[ModeSpec]

    def __init__(self, space: ModeSpace) -> None:
        """Accept the MCS tables that every rate control is given, and ignore them."""
        pass

    def choose(self, seen: Observation) -> ModeSpec | None:
        """Return the fixed mode, whatever the relay has observed."""
        return self.mode


def shift_mcs(mode: ModeSpec, steps: int, space: ModeSpace) -> ModeSpec | None:
    """Return `mode` with the MCS of every hop moved by `steps`, or None if there is no such mode.

    In the PNC table, the steps skip rows that have another difference between the two end nodes'
    modulation orders.
    """

    def order_difference(row: int) -> int:
        """Return how many more lattice levels the controller uses than the robot, in a PNC MCS."""
        return len(space.pnc[row].coding.rates) - space.pnc[row].coding.robot_order

    rows = {hop: getattr(mode, hop) + steps for hop in HOPS[mode.scheme]}
    if "summed" in rows:
        similar_rows = [
            row
            for row in range(len(space.pnc))
            if order_difference(row) == order_difference(mode.summed)
        ]
        index = similar_rows.index(mode.summed) + steps
        rows["summed"] = similar_rows[index] if 0 <= index < len(similar_rows) else -1
    shifted = mode._replace(**rows)
    return shifted if space.build(shifted) else None


def best_fixed_goodput(
    first: ModeSpec, space: ModeSpace, measure: Callable[[type], float]
) -> float:
    """Return the highest goodput that a hill-climbing search over fixed modes finds.

    Args:
        first: The mode at which the search starts.
        space: The MCS tables.
        measure: Runs the link with a given rate control class, and returns its goodput.
    """
    FixedRateControl.mode = first
    best = measure(FixedRateControl)
    for direction in (1, -1):
        steps = direction
        failed_steps = 0
        while failed_steps < MAX_FAILED_STEPS:
            mode = shift_mcs(first, steps, space)
            if mode is None:
                break
            FixedRateControl.mode = mode
            goodput = measure(FixedRateControl)
            failed_steps = 0 if goodput > best else failed_steps + 1
            best = max(best, goodput)
            steps += direction
    return best


def table_row(scene: str, trace: str | None, seeds: range) -> str:
    """Return a scene's Markdown row: the adaptive goodput, the best fixed one and their ratio."""
    config = load(SCENES[scene][0], [*scene_overrides(scene, trace), *LINKS["auto"]])

    def measure(control: type) -> float:
        """Return the median goodput to the robot in kbit/s, with the rate control `control`."""
        plugin = f"link.rate_control=__main__:{control.__name__}"
        reports = (Testbed(config, [plugin, f"air.seed={seed}"]).run() for seed in seeds)
        return statistics.median(float(each["to_robot"]["goodput_bps"]) / 1e3 for each in reports)

    CountingRateControl.used.clear()
    adaptive = measure(CountingRateControl)
    first = CountingRateControl.used.most_common(1)[0][0]
    fixed = best_fixed_goodput(first, schedule_for(config).space, measure)
    return f"| {scene} | {adaptive:,.0f} | {fixed:,.0f} ({first.scheme}) | {adaptive / fixed:.0%} |"


def main() -> None:
    """Print a Markdown table with a row for each scene."""
    arguments = scene_parser("Compare the adaptive link with the best fixed mode.").parse_args()
    print("| Scene | auto | Best fixed mode | Ratio |\n|---|---|---|---|")
    seeds = range(arguments.seeds[0], arguments.seeds[1] + 1)
    for scene in arguments.scenes:
        print(table_row(scene, arguments.trace, seeds), flush=True)


if __name__ == "__main__":
    main()
