"""CPU microseconds for one call of each step of the lattice codec, by coding and batch.

    python benchmarks/codec_cost.py [OTHER_PYTHON]

With the Python of another installation, the two take turns, and each cell is `other → this`.
"""

import inspect
import json
import subprocess
import sys
import time
from collections.abc import Callable

import numpy as np

from gr_pnc.arrays import Samples
from gr_pnc.lattice import Coding, PointToPoint, pnc_codec, point_to_point

# Bits at each level, the robot's order, and blocks in a call.
CASES = (
    ((0, 115, 166, 256), 3, 1),
    ((0, 115, 166, 256), 3, 15),
    ((62, 179, 239, 256, 256), 3, 3),
    ((94, 194, 251, 256, 256, 256), 4, 150),
    ((121, 229, 255, 256, 256, 256, 256, 256), 6, 150),
    ((203, 251, 256, 256, 256, 256, 256, 256), 8, 150),
)
STEPS = ("modulate", "decode", "decode alone", "recover")
NOISE_VAR = 0.04
TURNS = 3
FAST = {"fast": True} if "fast" in inspect.signature(PointToPoint.decode).parameters else {}


def least_us(call: Callable[[], object]) -> float:
    call()
    times = []
    for _ in range(10):
        start, count = time.thread_time(), 0
        while time.thread_time() < start + 0.003:
            for _ in range(4):
                call()
            count += 4
        times.append((time.thread_time() - start) / count)
    return 1e6 * min(times)


def costs(level_bits: tuple[int, ...], robot_order: int, blocks: int) -> list[float]:
    rng = np.random.default_rng(1)

    def noise(variance: float) -> Samples:
        values: Samples = rng.normal(0, variance**0.5, (blocks, 512)).astype("f4").view("c8")
        return values

    coding = Coding(rates=tuple(bits / 256 for bits in level_bits), robot_order=robot_order)
    codec, alone = pnc_codec(coding), point_to_point(coding, "robot")
    bits = {end: rng.integers(0, 2, (blocks, n), np.uint8) for end, n in codec.bits.items()}
    robot, controller = (codec.modulate(end, bits[end]) for end in ("robot", "controller"))
    a, b = 1 + noise(1e-5), 1 + noise(1e-5)
    single = a * robot + noise(NOISE_VAR)
    both, correction = single + b * controller, codec.correction(robot)
    calls: list[Callable[[], object]] = [
        lambda: codec.modulate("controller", bits["controller"]),
        lambda: codec.decode(
            both, NOISE_VAR, robot_gain=a, controller_gain=b, correction=correction
        ),
        lambda: alone.decode(single, NOISE_VAR, gain=a, **FAST),
        lambda: codec.recover("robot", bits["controller"], robot, rotation=1),
    ]
    return [least_us(call) for call in calls]


def main() -> None:
    if sys.argv[1:] == ["--once"]:
        print(json.dumps([costs(*case) for case in CASES]))
        return
    pythons = [*sys.argv[1:2], sys.executable]
    runs = [
        [json.loads(subprocess.check_output([python, __file__, "--once"])) for python in pythons]
        for _ in range(TURNS)
    ]
    print("| Levels (robot's, controller's) | Blocks |", " | ".join(STEPS), "|")
    for (bits, order, blocks), row in zip(CASES, np.min(runs, 0).transpose(1, 2, 0), strict=True):
        cells = (" → ".join(f"{each:,.0f}" for each in cell) for cell in row)
        print(f"| {order}, {len(bits)} | {blocks} |", " | ".join(cells), "|")


if __name__ == "__main__":
    main()
