"""Real-time scheduling, for a process that must keep up with the wall clock."""

import os
from contextlib import suppress

NODE, AIR = 10, 11
"""The air stands in for hardware, so it goes first."""


def raise_priority(level: int) -> None:
    """Of all this process's threads, if the system allows it. Later threads inherit it."""
    with suppress(OSError, AttributeError):
        for thread in os.listdir("/proc/self/task"):
            with suppress(ProcessLookupError):
                os.sched_setscheduler(int(thread), os.SCHED_RR, os.sched_param(level))
