"""The lead time that a host needs: its processing of a cycle, and a burst's way to the USRP."""

import math
import time

import numpy as np

from gr_pnc.link.format.schedule import Schedule
from gr_pnc.node.benchmark import aligned_uplinks, relay_cycles

_CYCLES = 9
"""The cycles that are timed. More would give a steadier median, and take longer."""

_MARGIN = 1.5
"""The factor for the host's jitter. A larger one means fewer late bursts, and more latency."""

_MESSAGES_MS = 1.0
"""The time allowed for passing a cycle's PDUs from block to block."""


def advised_lead_ms(latency_ms: float, work_ms: float) -> int:
    """Return the lead time to advise, in whole milliseconds, with a margin for jitter.

    Args:
        latency_ms: The time that a burst needs from the host to the radio's antenna.
        work_ms: The time that the host needs to process one cycle.

    Examples:
        >>> advised_lead_ms(3, 1.5)
        9
    """
    return math.ceil(_MARGIN * (latency_ms + work_ms + _MESSAGES_MS))


def cycle_work_ms(schedule: Schedule) -> float:
    """Return the median time that this host takes, as the relay, from an uplink to its downlink."""
    steps = relay_cycles(schedule, aligned_uplinks(schedule, _CYCLES))
    return 1e3 * float(np.median(np.diff([time.perf_counter() for _ in steps])))
