"""The speed of the relay's chain, from the samples that it hears to the burst that it sends."""

import time

from gr_pnc.link.format.schedule import Schedule
from gr_pnc.node.benchmark import aligned_uplinks, relay_cycles

_CYCLES = 32


def measure(schedule: Schedule, seconds: float) -> dict[str, float]:
    """In one thread, with no GNU Radio, for about `seconds` of CPU time."""
    samples = aligned_uplinks(schedule, _CYCLES)
    list(relay_cycles(schedule, samples))  # loads the kernels
    blocks: list[int] = []
    start = time.process_time()
    while (spent := time.process_time() - start) < seconds or not blocks:
        blocks += relay_cycles(schedule, samples)
    return {
        "samples_per_second": len(blocks) * schedule.cycle / spent,
        "us_per_block": 1e6 * spent / sum(blocks),
    }
