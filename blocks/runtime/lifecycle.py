"""What a block holds of the outside world, across GNU Radio's `stop()` and `start()`.

`unlock()` stops and starts every block, and a block cannot tell that from the end. So a stop gives
a port back only after a pause, and a start that comes later takes it again.
"""

import atexit
import threading
from collections.abc import Callable

from gr_pnc.blocks.runtime import supervision

PAUSE_S = 2.0

_lock = threading.RLock()
_stopped: set["Lease"] = set()


def release_stopped() -> None:
    """Call before a new block takes a port, which a stopped one may still hold."""
    with _lock:
        for lease in list(_stopped):
            lease.release()


class Lease:
    """It is held when made. `close` is called at the very end, and may be called twice."""

    def __init__(
        self,
        name: str,
        acquire: Callable[[], None],
        release: Callable[[], None],
        close: Callable[[], None],
    ) -> None:
        supervisor = supervision.current()
        self._acquire = supervision.guarded(acquire, name, supervisor)
        self._release, self._held = release, True
        self._timer: threading.Timer | None = None

        def end() -> None:
            with _lock:
                self._cancel()
                close()

        supervisor.cleanups.append(end)
        atexit.register(end)

    def start(self) -> bool:
        with _lock:
            self._cancel()
            if not self._held:
                self._held = True
                self._acquire()
        return True

    def stop(self) -> bool:
        with _lock:
            self._cancel()
            _stopped.add(self)
            self._timer = threading.Timer(PAUSE_S, self.release)
            self._timer.daemon = True
            self._timer.start()
        return True

    def release(self) -> None:
        """Now, if the block is stopped."""
        with _lock:
            if self in _stopped and self._held:
                self._cancel()
                self._held = False
                self._release()

    def _cancel(self) -> None:
        _stopped.discard(self)
        if self._timer:
            self._timer.cancel()
