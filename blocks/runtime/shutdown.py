"""Ending a program that has flowgraphs through Python's normal exit.

Python's exit needs help in four ways:

1. A block's thread crashes the process if it runs Python code while the interpreter shuts down.
   And freeing a top block that is running deadlocks, because its destructor waits for the blocks'
   threads while it holds the global interpreter lock. So flowgraphs are stopped first.
2. A Python block is part of a reference cycle. The garbage collector may close one of its files
   before it flushes that file's buffer. So open files are flushed first.
3. Only the main thread can end the program. A failing block therefore sends it a signal, whose
   handler raises `SystemExit(1)`. That also interrupts `wait()`, `time.sleep()` and `input()`.
4. Python waits without limit for threads that are not daemons. Here that wait has a limit.

The state in this module belongs to the process, because the exit does.
"""

import _thread
import atexit
import ctypes
import gc
import io
import os
import signal
import stat
import sys
import threading
import time
import traceback
import weakref
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from types import FrameType
from typing import Any

from gnuradio import gr

STOP_TIMEOUT_S = 3.0
"""How long blocks and threads may take to end by themselves, in seconds.

A longer time lets a slow block work through more of its queue. A shorter one ends sooner when a
block is stuck.
"""
_INTERRUPT_TIMEOUT_S = 1.0
"""How long blocks may take to end after they have been interrupted, in seconds."""
_FAILED_STOP_TIMEOUT_S = 10.0
"""How long a script waits for its failed flowgraph to stop before `SystemExit`, in seconds.

It should exceed the time that any stock block takes to stop, such as a Message Strobe's period. A
longer time delays the exit if a block is stuck.
"""
_POLL_S = 0.05
"""The interval between checks while the program ends, in seconds. It adds to the time to exit."""
_EXIT_SIGNAL = signal.SIGURG
"""Programs seldom use this signal, and it is ignored where no handler is installed."""

_started = weakref.WeakSet[Any]()
"""The top blocks to stop at exit."""
_stuck = weakref.WeakSet[Any]()
"""The top blocks that did not stop in time. They are not waited for a second time."""
_stop_locks = weakref.WeakKeyDictionary[Any, threading.Lock]()
"""For each top block, the lock that keeps two of our threads from both stopping it."""
_failed_stops: list[threading.Event] = []
"""For each flowgraph that has failed, an event that is set when it has stopped."""
_kept_alive: list[Any] = []
_flush_at_exit = threading.Event()
_failure_pending = threading.Event()
"""Set from a block's failure until `SystemExit` has been raised for it."""
_threads_overdue = threading.Event()
"""Set when the interpreter has waited long enough for threads that are not daemons."""


class _FailureExit(SystemExit):
    """Raised in the main thread, with code 1, after a block has failed."""


def keep_alive(*objects: Any) -> None:
    """Keep objects, such as a running top block, from being freed before the program's exit."""
    _kept_alive.extend(objects)


def stop_at_exit(top: Any) -> None:
    """Stop a flowgraph at exit, before the `atexit` functions that are registered so far."""
    if top not in _started:
        _started.add(top)
        _flush_at_exit.set()
        atexit.unregister(_stop_started_flowgraphs)
        atexit.register(_stop_started_flowgraphs)


def stop_flowgraphs(tops: Iterable[Any]) -> bool:
    """Stop flowgraphs, and return whether all their threads ended. It takes 4 s at most.

    Blocks that are still running Python code after `STOP_TIMEOUT_S` are interrupted. That applies
    to all flowgraphs in the process, so call this only when the program is about to end.
    """
    stoppers = {top: _in_background(_stop_and_wait, top) for top in tops if top not in _stuck}
    # The threads behind earlier calls of `wait()` must also leave GNU Radio's C++ code.
    waiters = [
        each for each in threading.enumerate() if type(each).__module__ == gr.top_block.__module__
    ]
    stopped = _join_all(stoppers.values(), STOP_TIMEOUT_S)
    deadline = time.monotonic() + _INTERRUPT_TIMEOUT_S
    while not stopped and time.monotonic() < deadline:
        _interrupt_block_threads()
        stopped = _join_all(stoppers.values(), 4 * _POLL_S)
    _stuck.update(top for top, stopper in stoppers.items() if stopper.is_alive())
    if stoppers and stopped:
        _join_all(waiters, _INTERRUPT_TIMEOUT_S)
    return stopped


def _stop_started_flowgraphs() -> None:
    """Stop every flowgraph that was given to `stop_at_exit`."""
    stop_flowgraphs(list(_started))


def _stop_once(top: Any) -> None:
    """Tell a flowgraph's threads to end, unless they have already been told.

    A second `stop()` aborts the process if it finds a stock block, such as Message Strobe, inside
    its own `stop`. A top block that has been stopped is recognised by its empty lists of edges.
    """
    with _stop_locks.setdefault(top, threading.Lock()):
        if top.edge_list() or top.msg_edge_list():
            gr.top_block.stop(top)


def _stop_and_wait(top: Any) -> None:
    """Stop a flowgraph and wait for its threads, ignoring methods that a subclass overrides."""
    _stop_once(top)
    gr.top_block.wait(top)


def _in_background(function: Any, *arguments: Any) -> threading.Thread:
    """Call a function in a new daemon thread, and return that thread."""
    thread = threading.Thread(target=function, args=arguments, daemon=True)
    thread.start()
    return thread


def _join_all(threads: Iterable[threading.Thread], timeout_s: float) -> bool:
    """Wait up to `timeout_s` seconds in total for threads, and return whether all have ended."""
    threads = list(threads)
    deadline = time.monotonic() + timeout_s
    for thread in threads:
        thread.join(max(deadline - time.monotonic(), 0))
    return not any(thread.is_alive() for thread in threads)


def _outermost_function(frame: FrameType) -> str:
    """Return the name of the first Python function on the stack that `frame` is part of."""
    *_, (outermost, _) = traceback.walk_stack(frame)
    return outermost.f_code.co_name


def _interrupt_block_threads() -> None:
    """Raise `SystemExit` in each of GNU Radio's threads that is running a Python block's code.

    This ends a block that loops for ever or has a long queue, and which would otherwise crash the
    interpreter's shutdown. Python offers it only through its C interface. A thread that is blocked
    in a system call is not affected, and is harmless for as long as it stays blocked.
    """
    for thread_id, frame in sys._current_frames().items():
        is_main = thread_id == threading.main_thread().ident
        # "_bootstrap" starts Python's own threads. An exception in `stop` would abort the process,
        # because GNU Radio calls it from a destructor.
        if not is_main and _outermost_function(frame) not in ("_bootstrap", "stop"):
            with suppress(AttributeError):
                raise_in_thread = ctypes.pythonapi.PyThreadState_SetAsyncExc
                raise_in_thread(ctypes.c_ulong(thread_id), ctypes.py_object(SystemExit))


def _instances_of(base: type) -> list[Any]:
    """Return all the objects in the process that are instances of a class."""
    return [each for each in gc.get_objects() if issubclass(type(each), base)]


def _flush_open_files() -> None:
    """Flush every regular file that the program has open. Pipes could block, and are skipped."""
    gc.unfreeze()  # Frozen objects would be neither listed here nor finalised later.
    for file in _instances_of(io.IOBase):
        with suppress(Exception):
            if file.writable() and stat.S_ISREG(os.fstat(file.fileno()).st_mode):
                file.flush()


def install_exit_signal() -> None:
    """Let `request_failure_exit` interrupt the main thread. In other threads this does nothing."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    if in_main_thread and signal.getsignal(_EXIT_SIGNAL) is signal.SIG_DFL:
        signal.signal(_EXIT_SIGNAL, _on_exit_signal)


def request_failure_exit(failed_top: Any) -> None:
    """Stop a flowgraph that has failed, and make the program exit with code 1.

    It may be called from any thread, and does not wait. Other flowgraphs run on until the exit.

    Args:
        failed_top: The flowgraph's top block, or None if that is not known.
    """
    # The exception will unwind the functions whose local variables hold these objects.
    for top in (*_started, *_instances_of(gr.top_block)):
        if "_impl" in vars(top):  # Otherwise it is still being built.
            keep_alive(top)
            stop_at_exit(top)
    keep_alive(_qt_application())
    _flush_at_exit.set()
    stopped = threading.Event()
    _failed_stops.append(stopped)
    _failure_pending.set()
    _in_background(_stop_failed_flowgraph, failed_top, stopped)
    _in_background(_drive_failure_exit)
    _signal_main_thread()


def _stop_failed_flowgraph(top: Any, stopped: threading.Event) -> None:
    """Stop a failed flowgraph, if its top block is known, and then set the event `stopped`."""
    _signal_main_thread()  # This comes first, so that the script does not go on after `wait()`.
    if top is not None:
        _stop_and_wait(top)
    stopped.set()


def _drive_failure_exit() -> None:
    """Keep signalling the main thread until it has reacted, and then limit the time to exit."""
    application = _qt_application()
    if application is not None:
        # Python runs a signal's handler only when Qt calls Python code or leaves its event loop.
        qt_core = sys.modules["PyQt5.QtCore"]
        qt_core.QMetaObject.invokeMethod(application, "quit", qt_core.Qt.QueuedConnection)
    while _failure_pending.is_set() and not _main_script_has_ended():
        # A signal that arrives just before a blocking system call does not interrupt that call.
        _signal_main_thread()
        time.sleep(_POLL_S)
    _limit_wait_for_threads()


def limit_wait_for_threads() -> None:
    """Keep threads that are not daemons from delaying the exit by more than `STOP_TIMEOUT_S`."""
    _in_background(_limit_wait_for_threads)


def _limit_wait_for_threads() -> None:
    """Wait for the main script to end, and then cut short Python's wait for the other threads."""
    while not _main_script_has_ended():
        time.sleep(_POLL_S)
    main = threading.main_thread()
    threads = [each for each in threading.enumerate() if not each.daemon and each is not main]
    if threads:
        for top in list(_started):  # A thread may be waiting for one of them.
            _stop_once(top)
        if not _join_all(threads, STOP_TIMEOUT_S):
            _threads_overdue.set()
            _signal_main_thread()


def _signal_main_thread() -> None:
    """Send the exit signal to the main thread, if our handler is the one that would get it."""
    if signal.getsignal(_EXIT_SIGNAL) is _on_exit_signal:
        signal.pthread_kill(threading.main_thread().ident or 0, _EXIT_SIGNAL)


def _is_waiting_for_threads() -> bool:
    """Return whether the main thread has left the script, and is waiting for the other threads."""
    frame = sys._current_frames().get(threading.main_thread().ident or 0)
    return frame is not None and _outermost_function(frame) == "_shutdown"


def _main_script_has_ended() -> bool:
    """Return whether the interpreter has begun to exit, so that `SystemExit` has no effect."""
    return _is_waiting_for_threads() or not threading.main_thread().is_alive()


def _qt_application() -> Any:
    """Return the program's Qt application, or None if it has none. Qt is not imported for this."""
    qt_core = sys.modules.get("PyQt5.QtCore")
    return qt_core.QCoreApplication.instance() if qt_core else None


def _on_exit_signal(number: int, frame: FrameType | None) -> None:
    """Handle the exit signal in the main thread: raise `SystemExit(1)` if a block has failed."""
    if _threads_overdue.is_set() and _is_waiting_for_threads():
        _abandon_threads()
    if not _failure_pending.is_set() or _main_script_has_ended():
        return
    application = _qt_application()
    if application is not None and application.thread().loopLevel():
        # An exception cannot pass through Qt's event loop. So leave the loop, and have this handler
        # called again at the first Python instruction after it.
        application.aboutToQuit.connect(partial(_thread.interrupt_main, _EXIT_SIGNAL))
        application.exit(1)
        return
    _failure_pending.clear()
    # A second failure must not interrupt the `finally` clauses that run for the first.
    if not isinstance(sys.exc_info()[1], _FailureExit):
        # The script's own `stop()`, in a `finally` clause, must not overlap with ours.
        deadline = time.monotonic() + _FAILED_STOP_TIMEOUT_S
        for stopped in _failed_stops:
            stopped.wait(max(deadline - time.monotonic(), 0))
        raise _FailureExit(1)


def _abandon_threads() -> None:
    """Interrupt Python's wait for threads that are not daemons. The exit code does not change."""
    usual_hook = sys.unraisablehook

    def explain(_: object) -> None:
        """Print one line in place of the traceback of the interruption."""
        sys.unraisablehook = usual_hook
        print("pnc: a thread has not ended, so the program exits without it", file=sys.stderr)

    _threads_overdue.clear()
    sys.unraisablehook = explain
    raise SystemExit


def _finish_exit() -> None:
    """Flush open files, and set exit code 1 for a failure that came too late for `SystemExit`.

    A failure is too late if the main script has already ended, for example while the flowgraph
    runs in another thread. Python has chosen its exit code by then. So the C library is asked to
    replace that code, which it does after the interpreter has completely shut down.
    """
    if _flush_at_exit.is_set():
        _flush_open_files()
    if _failure_pending.is_set():
        with suppress(OSError, AttributeError):
            libc = ctypes.CDLL(None)
            libc["__cxa_atexit"](libc.exit, ctypes.c_void_p(1), None)


# These must happen in the main thread and early, so they are done on import. The `atexit`
# functions that the program registers later run before this one.
install_exit_signal()
atexit.register(_finish_exit)
