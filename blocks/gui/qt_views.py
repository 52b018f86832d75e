"""Strip Chart and Status Line. Qt is imported only when one is made, as nodes have no display.

A block's thread only keeps what it is sent; a timer in Qt's own thread draws it.
"""

import math
from abc import abstractmethod
from collections import deque
from collections.abc import Mapping
from typing import Any

import numpy as np
from gnuradio import gr

from gr_pnc.blocks.runtime import supervision
from gr_pnc.blocks.runtime.pdu import Pdu, symbol
from gr_pnc.errors import BadInput

_REDRAW_MS = 200
_MOST_POINTS = 4096
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7")


class _View(gr.basic_block):
    def __init__(self, name: str, widget: Any) -> None:
        from PyQt5.QtCore import QTimer

        gr.basic_block.__init__(self, name, in_sig=None, out_sig=None)
        self.widget = widget
        self.message_port_register_in(symbol("in"))
        self.set_msg_handler(symbol("in"), self._receive)
        supervision.guard(self, supervision.current())
        self._timer = QTimer(widget)
        self._timer.timeout.connect(lambda: self._draw())
        self._timer.start(_REDRAW_MS)

    def _receive(self, message: Any) -> None:
        self._keep(Pdu(message))

    @abstractmethod
    def _keep(self, received: Pdu) -> None:
        """Runs in GNU Radio's thread, so it must not touch the widget."""

    @abstractmethod
    def _draw(self) -> None:
        """Runs in Qt's thread."""


class StatusLine(_View):
    """Shows the `status` in the metadata of the PDUs on `in`."""

    def __init__(self) -> None:
        from PyQt5.QtCore import Qt
        from PyQt5.QtWidgets import QLabel

        super().__init__("Status Line", QLabel())
        self.widget.setTextFormat(Qt.PlainText)
        self.widget.setMinimumWidth(1)  # or a long line would widen the window
        self._text = ""

    def _keep(self, received: Pdu) -> None:
        self._text = str(received.get("status", self._text))

    def _draw(self) -> None:
        self.widget.setText(self._text)


class StripChart(_View):
    """Plots numbers from the metadata of the PDUs on `in` against their `seconds`.

    `traces` maps each key to its label. The axis covers `least_range`, and grows as needed.
    """

    def __init__(
        self,
        title: str,
        traces: Mapping[str, str],
        least_range: tuple[float, float] = (0, 1),
        span_s: float = 10,
    ) -> None:
        import PyQt5.QtWidgets  # noqa: F401  (first, so that pyqtgraph takes GNU Radio's Qt)
        import pyqtgraph

        if not isinstance(traces, Mapping) or not traces:
            raise BadInput("Strip Chart: write its traces like {'fer': 'FER'}")
        pyqtgraph.setConfigOptions(foreground="k", background="w", antialias=True)
        super().__init__("Strip Chart", pyqtgraph.PlotWidget(title=title))
        self._keys, self._least_range, self._span_s = list(traces), least_range, span_s
        self._rows = deque[list[float]](maxlen=_MOST_POINTS)
        self._drawn: list[float] | None = None
        self.widget.setMinimumSize(240, 150)
        self.widget.showGrid(x=True, y=True, alpha=0.2)
        self.widget.setLabel("bottom", "Time (s)")
        self.widget.setMouseEnabled(x=False, y=False)
        self.widget.hideButtons()
        self._legend = self.widget.addLegend(offset=(5, 5), colCount=len(traces), brush="#fffc")
        self._unlisted = dict(enumerate(traces.values()))
        self._curves = [
            self.widget.plot(pen=pyqtgraph.mkPen(_COLOURS[index % len(_COLOURS)], width=2))
            for index in range(len(traces))
        ]

    def _keep(self, received: Pdu) -> None:
        if (seconds := received.get("seconds")) is not None:
            if self._rows and seconds < self._rows[-1][0]:  # the node has restarted
                self._rows.clear()
            self._rows.append([seconds, *(float(received.get(k, math.nan)) for k in self._keys)])

    def _draw(self) -> None:
        rows = list(self._rows)
        if not rows or rows[-1] is self._drawn:
            return
        self._drawn, table = rows[-1], np.array(rows)
        start = max(rows[-1][0] - self._span_s, 0)
        times, *columns = table[table[:, 0] >= start].T
        low, high = self._least_range
        for index, (curve, values) in enumerate(zip(self._curves, columns, strict=True)):
            if len(known := values[np.isfinite(values)]):
                low, high = min(low, known.min()), max(high, known.max())
                curve.setData(times, values, connect="finite")
                if index in self._unlisted:  # an end has only its own traces
                    self._legend.addItem(curve, self._unlisted.pop(index))
            else:
                curve.clear()
        # The legend has the top fifth to itself.
        self.widget.setRange(
            xRange=(start, start + self._span_s), yRange=(low, high + (high - low) / 4)
        )
