"""Running a flowgraph that has a Qt window, until the window is closed."""

import os
import signal
import sys
from pathlib import Path
from typing import Any

from gr_pnc.apps.flowgraph import Flowgraph
from gr_pnc.apps.options import stderr
from gr_pnc.apps.runner.node import qt_application
from gr_pnc.blocks.runtime import supervision

_TICK_MS = 100


def run_window(file: Path, **parameters: Any) -> None:
    application = qt_application()
    from PyQt5.QtCore import QTimer

    with supervision.supervised(supervision.Supervisor(stderr.print)) as supervisor:
        flowgraph = Flowgraph(file)
        top = flowgraph.build(**parameters)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: supervisor.finish())
    # Python runs a signal's handler only when Qt calls into it.
    timer = QTimer()
    timer.timeout.connect(lambda: top.close() if supervisor.ended.is_set() else None)
    timer.start(_TICK_MS)
    top.start()
    flowgraph.run_snippets("after_start", top)
    top.show()
    application.exec_()
    if supervisor.error:
        stderr.print(f"pnc: {supervisor.error}")
    # The interpreter's own shutdown would free Qt's widgets and their blocks in the wrong order.
    sys.stdout.flush()
    os._exit(1 if supervisor.error else 0)
