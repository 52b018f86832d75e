"""How much lead time a host needs: its own work on a cycle, and a burst's way to the USRP."""

import math
import time

import numpy as np

from gr_pnc.link.format.schedule import Schedule
from gr_pnc.node.benchmark import aligned_uplinks, relay_cycles

_CYCLES = 9
_MARGIN = 1.5
_MESSAGES_MS = 1.0
"""Allowed for passing a cycle's PDUs from block to block."""


def advised_lead_ms(latency_ms: float, work_ms: float) -> int:
    """
    >>> advised_lead_ms(3, 1.5)
    9
    """
    return math.ceil(_MARGIN * (latency_ms + work_ms + _MESSAGES_MS))


def cycle_work_ms(schedule: Schedule) -> float:
    """The median time that this host takes, as the relay, from an uplink to its broadcast."""
    steps = relay_cycles(schedule, aligned_uplinks(schedule, _CYCLES))
    return 1e3 * float(np.median(np.diff([time.perf_counter() for _ in steps])))
