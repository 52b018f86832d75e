"""Real-time scheduling, for a process that must keep up with the wall clock."""

import os
import struct
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path

NODE = 10
"""The real-time priority of a node, on Linux's scale from 1 (lowest) to 99."""
AIR = 11
"""That of the channel emulator. It stands in for hardware, so it runs before the nodes."""
ZMQ_IO = 12
"""That of ZMQ's I/O threads, which do little work and carry every burst.

At a node's own priority, a finished burst would wait until another node had ended its cycle.
"""


def raise_priority(level: int) -> None:
    """Give all threads of this process real-time round-robin scheduling, if the system allows it.

    Threads that start later inherit it. ZMQ's I/O threads get at least the priority `ZMQ_IO`.
    Idle CPU cores are also kept awake from now on.

    Args:
        level: The real-time priority, from 1 (lowest) to 99.
    """
    _keep_cores_awake()
    with suppress(OSError, AttributeError):
        _schedule_threads(os.SCHED_RR, os.sched_param(level))
        for thread in _zmq_io_threads():
            os.sched_setscheduler(thread, os.SCHED_RR, os.sched_param(max(level, ZMQ_IO)))


def _zmq_io_threads() -> list[int]:
    """Return the Linux thread numbers of this process's ZMQ I/O threads, found by their names."""
    threads = []
    for folder in Path("/proc/self/task").iterdir():
        with suppress(OSError):  # The thread has just ended.
            if (folder / "comm").read_bytes().startswith(b"ZMQbg/IO"):
                threads.append(int(folder.name))
    return threads


@contextmanager
def raised_priority(level: int) -> Iterator[None]:
    """Run this process at real-time priority `level` (1 to 99) inside the context, if allowed.

    On exit, all threads get the scheduling policy and priority that the caller had before.
    """
    with ExitStack() as stack:
        with suppress(OSError, AttributeError):
            stack.callback(_schedule_threads, os.sched_getscheduler(0), os.sched_getparam(0))
        raise_priority(level)
        yield


def _schedule_threads(policy: int, parameters: "os.sched_param") -> None:
    """Set the Linux scheduling policy and priority of all threads of this process, if allowed."""
    with suppress(OSError):
        for thread in os.listdir("/proc/self/task"):
            with suppress(ProcessLookupError):  # The thread has just ended.
                os.sched_setscheduler(int(thread), policy, parameters)


@cache
def _keep_cores_awake() -> None:
    """Ask Linux to keep idle CPU cores out of their sleep states, if the system allows it.

    A core that sleeps wakes late, above all in a virtual machine. Linux honours the request for a
    latency of 0 µs while the file is open, which is until this process ends.
    """
    with suppress(OSError):
        os.write(os.open("/dev/cpu_dma_latency", os.O_WRONLY), struct.pack("i", 0))
