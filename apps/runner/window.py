"""Runs a flowgraph that has a Qt window, until the window is closed."""

import signal
from pathlib import Path
from typing import Any

from gr_pnc.apps.flowgraph import Flowgraph
from gr_pnc.apps.options import stderr
from gr_pnc.apps.runner.node import qt_application
from gr_pnc.blocks.runtime import shutdown, supervision

_TICK_MS = 100
"""The interval between checks for a failure or a signal, in ms. A longer one delays the exit."""


def run_window(file: Path, **parameters: Any) -> None:
    """Show a flowgraph's window until it is closed, a block fails, or SIGINT or SIGTERM arrives.

    Args:
        file: The .grc file.
        **parameters: The values of its Parameter blocks, by name.

    Raises:
        RunFailed: A block failed, or there is no display.
    """
    application = qt_application()
    from PyQt5.QtCore import QTimer

    with supervision.supervised(supervision.Supervisor(stderr.print)) as supervisor:
        flowgraph = Flowgraph(file)
        top = flowgraph.build(**parameters)
    shutdown.keep_alive(top)
    shutdown.stop_at_exit(top)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: supervisor.finish())

    def close_if_ended() -> None:
        """Close the window after a failure or a signal."""
        if supervisor.ended.is_set():
            # The window's own `closeEvent` would wait for ever for a block that is stuck.
            if shutdown.stop_flowgraphs([top]):
                top.close()
            application.quit()

    # The timer also lets signal handlers run, which they do only when Qt calls Python code.
    timer = QTimer()
    timer.timeout.connect(close_if_ended)
    timer.start(_TICK_MS)
    try:
        top.start()
        flowgraph.run_snippets("after_start", top)
        top.show()
        application.exec_()
    finally:
        timer.stop()
        shutdown.limit_wait_for_threads()
    if supervisor.error:
        raise supervisor.error
