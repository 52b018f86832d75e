"""A file lock that lets only one process on a host compile kernels at a time.

Nodes that start together would otherwise each compile the same kernels. With the lock, one
compiles them, and the others load its work from the cache.
"""

import fcntl
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from numba.core import event

from gr_pnc.host.files import cache_dir

COMPILING = "compiling the kernels; this happens once, and takes about a minute"

COMPILE_TIMEOUT_S = 600
"""The longest wait for a compilation. A slower host needs more; a stuck process then costs more."""

_POLL_S = 0.02


class _FirstCompilation(event.Listener):  # type: ignore[misc]
    """A listener to Numba's events that tells the user once that kernels are being compiled."""

    def __init__(self, say: Callable[[str], None]) -> None:
        """Store `say`, which will show the user one line of text when Numba first compiles."""
        self._say = say
        self._said = False

    def on_start(self, _: object) -> None:
        """Tell the user that Numba is compiling kernels, but only at the first compilation."""
        if not self._said:
            self._said = True
            self._say(COMPILING)

    def on_end(self, _: object) -> None:
        """Do nothing when a compilation ends. Numba requires this method."""


@contextmanager
def compile_lock(say: Callable[[str], None]) -> Iterator[None]:
    """Hold a file lock, so that only one process on this host compiles Numba kernels at a time.

    `say` shows the user one line of text if anything is compiled. If the lock is not free within
    600 s, the work goes ahead without it.
    """
    with open(cache_dir() / "compile.lock", "w") as lock:
        deadline = time.monotonic() + COMPILE_TIMEOUT_S
        while time.monotonic() < deadline:
            with suppress(BlockingIOError):
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            time.sleep(_POLL_S)
        with event.install_listener("numba:compile", _FirstCompilation(say)):
            yield


def another_compiles(waiting_since: float) -> bool:
    """Return whether a process on this host holds the file lock for compiling Numba kernels.

    The node or channel emulator that the caller waits for may then start late.

    Args:
        waiting_since: The reading of `time.monotonic`, in seconds, when the wait began. From 600 s
            after it the result is always False, so that the wait is bounded.
    """
    if time.monotonic() - waiting_since < COMPILE_TIMEOUT_S:
        with suppress(OSError), open(cache_dir() / "compile.lock") as lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
            except BlockingIOError:
                return True
    return False
