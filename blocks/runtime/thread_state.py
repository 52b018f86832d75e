"""Keeps the Python thread state of a GNU Radio thread from one call to the next.

Python does not know GNU Radio's threads. So it creates a thread state for each call into a Python
block, maps a stack for it, and frees both afterwards. A USRP's stream makes thousands of such calls
per second, which adds about 10% to a node's CPU time at 2 MS/s.

One call of `PyGILState_Ensure` that is never released keeps the state, at the cost of a few
kilobytes for each thread. Python offers this only through its C interface. If the function is
missing, the blocks work in the same way, only more slowly.
"""

import ctypes
import threading
from contextlib import suppress


class _ThisThread(threading.local):
    """Records for each thread whether `keep_thread_state` has run in it."""

    state_is_kept = False


_this_thread = _ThisThread()


def keep_thread_state() -> None:
    """Keep the calling thread's Python state until the process ends. Later calls do nothing."""
    if not _this_thread.state_is_kept:
        _this_thread.state_is_kept = True
        with suppress(AttributeError):
            ctypes.pythonapi.PyGILState_Ensure()
