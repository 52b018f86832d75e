"""Measure the CPU time of each step of the lattice codec, in microseconds per call.

    python benchmarks/codec_cost.py [OTHER_PYTHON]

The table has a row for each coding and batch size. If the Python of another installation is given,
the two are measured alternately, and each entry reads `other → this`.
"""

import json
import subprocess
import sys
import time
from collections.abc import Callable

import numpy as np

from gr_pnc.arrays import Samples
from gr_pnc.lattice import Coding, pnc_codec, point_to_point

# Each case has the information bits at each lattice level, the number of levels that the robot
# uses, and the number of blocks in one call.
CASES = (
    ((0, 115, 166, 256), 3, 1),
    ((0, 115, 166, 256), 3, 15),
    ((62, 179, 239, 256, 256), 3, 3),
    ((94, 194, 251, 256, 256, 256), 4, 150),
    ((121, 229, 255, 256, 256, 256, 256, 256), 6, 150),
    ((203, 251, 256, 256, 256, 256, 256, 256), 8, 150),
)
STEPS = ("modulate", "decode", "decode single user", "recover")
BLOCK_LENGTH = 256
"""The complex symbols in one block, which is the default of `Coding`."""
NOISE_VAR = 0.04
"""The variance of the noise in each real dimension."""
REPEATS = 3
"""The processes that measure each installation. More reject load better, and take longer."""
INTERVALS = 10
"""The timed intervals for each step. More reject load better, and take longer."""
INTERVAL_S = 0.003
"""The CPU time of one interval. A longer one averages more calls, but is disturbed more often."""
CALLS_PER_READING = 4
"""The calls between readings of the clock. More hide its cost, and overrun the interval further."""


def min_cpu_us(call: Callable[[], object]) -> float:
    """Return the CPU microseconds of one warm call, from the fastest of several intervals."""
    call()
    times = []
    for _ in range(INTERVALS):
        start = time.thread_time()
        count = 0
        while time.thread_time() < start + INTERVAL_S:
            for _ in range(CALLS_PER_READING):
                call()
            count += CALLS_PER_READING
        times.append((time.thread_time() - start) / count)
    return 1e6 * min(times)


def codec_costs_us(level_bits: tuple[int, ...], robot_order: int, blocks: int) -> list[float]:
    """Return the CPU time of each codec step in `STEPS`, in microseconds per call.

    Args:
        level_bits: The information bits per block at each lattice level.
        robot_order: The number of levels that the robot uses.
        blocks: The number of blocks in one call.
    """
    rng = np.random.default_rng(1)

    def noise(variance: float) -> Samples:
        """Return white Gaussian noise, complex64, of shape (blocks, BLOCK_LENGTH).

        `variance` is that of each real dimension.
        """
        parts = rng.normal(0, variance**0.5, (blocks, 2 * BLOCK_LENGTH))
        values: Samples = parts.astype(np.float32).view(np.complex64)
        return values

    coding = Coding(
        rates=tuple(bits / BLOCK_LENGTH for bits in level_bits), robot_order=robot_order
    )
    codec = pnc_codec(coding)
    single_user = point_to_point(coding, "robot")
    bits = {end: rng.integers(0, 2, (blocks, n), np.uint8) for end, n in codec.bits.items()}
    robot, controller = (codec.modulate(end, bits[end]) for end in ("robot", "controller"))
    robot_gain = 1 + noise(1e-5)
    controller_gain = 1 + noise(1e-5)
    robot_only = robot_gain * robot + noise(NOISE_VAR)
    superposed = robot_only + controller_gain * controller
    correction = codec.correction(robot)
    calls: list[Callable[[], object]] = [
        lambda: codec.modulate("controller", bits["controller"]),
        lambda: codec.decode(
            superposed,
            NOISE_VAR,
            robot_gain=robot_gain,
            controller_gain=controller_gain,
            correction=correction,
        ),
        lambda: single_user.decode(robot_only, NOISE_VAR, gain=robot_gain, fast=True),
        lambda: codec.recover("robot", bits["controller"], robot, rotation=1),
    ]
    return [min_cpu_us(call) for call in calls]


def main() -> None:
    """Print the table. With --once, measure this installation only, and print JSON."""
    if sys.argv[1:] == ["--once"]:
        print(json.dumps([codec_costs_us(*case) for case in CASES]))
        return
    pythons = [*sys.argv[1:2], sys.executable]
    runs = [
        [json.loads(subprocess.check_output([python, __file__, "--once"])) for python in pythons]
        for _ in range(REPEATS)
    ]
    print("| Levels (robot's, controller's) | Blocks |", " | ".join(STEPS), "|")
    fastest = np.min(runs, 0).transpose(1, 2, 0)  # The axes are case, step and installation.
    for (bits, order, blocks), row in zip(CASES, fastest, strict=True):
        entries = (" → ".join(f"{each:,.0f}" for each in entry) for entry in row)
        print(f"| {order}, {len(bits)} | {blocks} |", " | ".join(entries), "|")


if __name__ == "__main__":
    main()
