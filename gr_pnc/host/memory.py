"""This process's memory: how much it has used, and how it is paged."""

import ctypes
import gc
import re
import resource
import sys
from contextlib import suppress
from pathlib import Path

_HUGE_PAGE, _PAGE = 2 << 20, 4096
_MADV_COLLAPSE = 25
_DENSE = 0.75
"""A stretch with less than this share in use is left alone, as filling it would waste memory."""


def peak_bytes() -> int:
    """Resident, since this program began."""
    # Linux's `ru_maxrss` would also count what the parent held when it started us.
    with suppress(OSError):
        if found := re.search(rb"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_bytes()):
            return 1024 * int(found[1])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak


def settle() -> None:
    """Call when all is built and warm, before the first cycle."""
    gc.freeze()  # a full collection of Numba's objects would take longer than the lead time
    with suppress(OSError, AttributeError):
        ctypes.CDLL(None).malloc_trim(0)  # a block's thread has its own heap, and cannot reuse this
        _use_huge_pages()


def _use_huge_pages() -> None:
    """A cycle touches objects all over the heap, and each page is a TLB miss after a sleep.

    It takes Linux 6.1; an older one refuses, which does no harm.
    """
    allowed = "[never]" not in Path("/sys/kernel/mm/transparent_hugepage/enabled").read_text()
    if not allowed or resource.getpagesize() != _PAGE:
        return
    libc, resident = ctypes.CDLL(None), (ctypes.c_ubyte * (_HUGE_PAGE // _PAGE))()
    maps = Path("/proc/self/maps").read_bytes()
    for first, end in re.findall(rb"(?m)^(\w+)-(\w+) rw-p \w+ \S+ 0 ", maps):  # of no file
        for index in range(-(-int(first, 16) // _HUGE_PAGE), int(end, 16) // _HUGE_PAGE):
            stretch = ctypes.c_void_p(index * _HUGE_PAGE), ctypes.c_size_t(_HUGE_PAGE)
            known = libc.mincore(*stretch, resident) == 0
            if known and bytes(resident).count(1) >= _DENSE * len(resident):
                libc.madvise(*stretch, _MADV_COLLAPSE)
