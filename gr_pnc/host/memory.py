"""This process's memory: measuring its peak, and tidying it before the link starts."""

import ctypes
import gc
import re
import resource
import sys
from contextlib import suppress
from pathlib import Path


def peak_bytes() -> int:
    """Return the peak resident memory of this process since the program started, in bytes."""
    # On Linux, `ru_maxrss` would also count what the parent held when it started this process.
    with suppress(OSError):
        if found := re.search(rb"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_bytes()):
            return 1024 * int(found[1])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak


def freeze_and_trim_heap() -> None:
    """Exempt all existing objects from garbage collection, and return free heap to the system.

    Call this once before the link starts, when everything is built and the kernels are loaded.
    """
    # A full collection of Numba's objects would take longer than the lead time.
    gc.freeze()
    # Each GNU Radio block's thread has a heap of its own, so it could not reuse this memory.
    with suppress(OSError, AttributeError):  # Only the GNU C library has this function.
        ctypes.CDLL(None).malloc_trim(0)
