"""Resources, such as network ports, that a block keeps across GNU Radio's `stop()` and `start()`.

A top block's `unlock()` stops and starts every block, and a block cannot tell that from its final
stop. So a stopped block releases its resource only after a delay, and a later start acquires the
resource again.
"""

import atexit
import threading
from collections.abc import Callable

from gr_pnc.blocks.runtime import supervision

RELEASE_DELAY_S = 2.0
"""How long a stopped block keeps its resource, in seconds.

A longer delay carries a port through a slower rewiring. A shorter one frees it sooner for other
programs.
"""

_stopped_leases: set["Lease"] = set()
"""The leases that stopped blocks still hold. Ports belong to the process, and so does this set."""


def release_stopped() -> None:
    """Release the resources of all stopped blocks now. Call it before a new block opens a port."""
    for lease in _stopped_leases.copy():
        lease.release()


class Lease:
    """One block's hold on a resource. The block calls `start` and `stop` from its own."""

    def __init__(
        self,
        name: str,
        acquire: Callable[[], None],
        release: Callable[[], None],
        close: Callable[[], None],
    ) -> None:
        """Take charge of a resource that the block has already acquired.

        Args:
            name: The block's name.
            acquire: Acquires the resource again, when the block starts after a release.
            release: Releases the resource, some time after the block has stopped.
            close: Closes it for good, when the node or the program ends. It may be called twice.
        """
        self._name = name
        self._acquire = acquire
        self._release = release
        self._close = close
        self._lock = threading.RLock()
        self._held = True
        self._timer: threading.Timer | None = None
        supervision.current().cleanups.append(self._close_for_good)
        atexit.register(self._close_for_good)

    def start(self) -> bool:
        """Keep the resource, or acquire it again. Return True, as a block's `start` must."""
        with self._lock:
            self._cancel_release()
            if not self._held:
                self._held = True
                self._acquire()
        return True

    def stop(self) -> bool:
        """Release the resource after `RELEASE_DELAY_S`. Return True, as a block's `stop` must."""
        with self._lock:
            self._cancel_release()
            _stopped_leases.add(self)
            self._timer = threading.Timer(RELEASE_DELAY_S, self.release)
            self._timer.name = f"{self._name} lease"
            self._timer.daemon = True
            self._timer.start()
        return True

    def release(self) -> None:
        """Release the resource now, if the block is stopped."""
        with self._lock:
            if self in _stopped_leases and self._held:
                self._cancel_release()
                self._held = False
                self._release()

    def _close_for_good(self) -> None:
        """Cancel any delayed release, and close the resource."""
        with self._lock:
            self._cancel_release()
            self._close()

    def _cancel_release(self) -> None:
        """Cancel the delayed release that `stop` arranged, if there is one."""
        _stopped_leases.discard(self)
        if self._timer:
            self._timer.cancel()
