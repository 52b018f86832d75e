"""Real-time scheduling, for a process that must keep up with the wall clock."""

import os
import struct
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache

NODE, AIR = 10, 11
"""The air stands in for hardware, so it goes first."""


def raise_priority(level: int) -> None:
    """Of all this process's threads, if the system allows it. Later threads inherit it."""
    _keep_cores_awake()
    with suppress(OSError, AttributeError):
        _schedule_threads(os.SCHED_RR, os.sched_param(level))


@contextmanager
def raised_priority(level: int) -> Iterator[None]:
    """The same, for a while."""
    with ExitStack() as stack:
        with suppress(OSError, AttributeError):
            stack.callback(_schedule_threads, os.sched_getscheduler(0), os.sched_getparam(0))
        raise_priority(level)
        yield


def _schedule_threads(policy: int, parameters: "os.sched_param") -> None:
    with suppress(OSError):
        for thread in os.listdir("/proc/self/task"):
            with suppress(ProcessLookupError):
                os.sched_setscheduler(int(thread), policy, parameters)


@cache
def _keep_cores_awake() -> None:
    """A core that sleeps wakes late, above all in a virtual machine.

    Linux honours the request while the file is open, so until this process ends.
    """
    with suppress(OSError):
        os.write(os.open("/dev/cpu_dma_latency", os.O_WRONLY), struct.pack("i", 0))
