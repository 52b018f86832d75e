"""The speed of the relay's chain, from the samples that it receives to the burst that it sends."""

import time

from gr_pnc.link.format.schedule import Schedule
from gr_pnc.node.benchmark import aligned_uplinks, relay_cycles

_CYCLES = 32
"""The cycles in one pass. More would hide the start-up cost better, and take more memory."""


def measure(schedule: Schedule, seconds: float) -> dict[str, float]:
    """Time the relay's chain in one thread, without GNU Radio, for about `seconds` of CPU time.

    Returns:
        The samples processed per CPU second, and the microseconds of CPU time per code block.
    """
    samples = aligned_uplinks(schedule, _CYCLES)
    list(relay_cycles(schedule, samples))  # This loads the kernels.
    blocks: list[int] = []
    start = time.process_time()
    while (spent := time.process_time() - start) < seconds or not blocks:
        blocks += relay_cycles(schedule, samples)
    return {
        "samples_per_second": len(blocks) * schedule.cycle / spent,
        "us_per_block": 1e6 * spent / sum(blocks),
    }
