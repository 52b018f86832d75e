"""The Strip Chart and Status Line blocks, which show the metadata of PDUs in a Qt window.

A block's thread only stores what it receives, and a timer in Qt's own thread draws it. Qt is
imported only when one of these blocks is made, because nodes have no display.
"""

import math
from abc import abstractmethod
from collections import deque
from collections.abc import Mapping
from typing import Any

import numpy as np
from gnuradio import gr

from gr_pnc.blocks.runtime import supervision
from gr_pnc.blocks.runtime.membership import join_flowgraph_on_start
from gr_pnc.blocks.runtime.pdu import Pdu, symbol
from gr_pnc.blocks.runtime.stray_messages import StrayMessageLog
from gr_pnc.errors import BadInput

_REDRAW_INTERVAL_MS = 200
"""The time between redraws, in milliseconds. A shorter one looks smoother and costs more CPU."""
_MAX_POINTS = 4096
"""The points that a chart keeps per trace. More can fill a longer span, but are slower to draw."""
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7")


class _View(gr.basic_block):
    """A block that takes PDUs on `in`, and shows them in its Qt `widget`."""

    def __init__(self, name: str, widget: Any) -> None:
        """Register the input port, and start the timer that redraws the widget."""
        from PyQt5.QtCore import QTimer

        gr.basic_block.__init__(self, name, in_sig=None, out_sig=None)
        self.widget = widget
        self._stray_messages = StrayMessageLog(self.gateway, "in")
        self.message_port_register_in(symbol("in"))
        self.set_msg_handler(symbol("in"), self._receive)
        supervisor = supervision.current()
        supervision.guard(self, supervisor)
        join_flowgraph_on_start(self, supervisor)
        self._timer = QTimer(widget)
        self._timer.timeout.connect(lambda: self._draw())
        self._timer.start(_REDRAW_INTERVAL_MS)

    def _receive(self, message: Any) -> None:
        """Store a GNU Radio message if it is a PDU. Log and drop any other."""
        if self._stray_messages.accept_pdu(message):
            self._store(Pdu(message))

    @abstractmethod
    def _store(self, received: Pdu) -> None:
        """Store what a PDU has to show. This runs in GNU Radio's thread, and must not use Qt."""

    @abstractmethod
    def _draw(self) -> None:
        """Show what has been stored. This runs in Qt's thread."""


class StatusLine(_View):
    """Shows the `status` in the metadata of the PDUs on `in`."""

    def __init__(self) -> None:
        """Make an empty line of text."""
        from PyQt5.QtCore import Qt
        from PyQt5.QtWidgets import QLabel

        super().__init__("Status Line", QLabel())
        self.widget.setTextFormat(Qt.PlainText)
        self.widget.setMinimumWidth(1)  # Otherwise a long line would widen the window.
        self._text = ""

    def _store(self, received: Pdu) -> None:
        """Store the PDU's `status`, if it has one."""
        self._text = str(received.get("status", self._text))

    def _draw(self) -> None:
        """Show the latest status."""
        self.widget.setText(self._text)


class StripChart(_View):
    """Plots numbers from the metadata of the PDUs on `in` against their `seconds` key."""

    def __init__(
        self,
        title: str,
        traces: Mapping[str, str],
        least_range: tuple[float, float] = (0, 1),
        span_s: float = 10,
    ) -> None:
        """Make an empty chart.

        Args:
            title: The text above the chart.
            traces: For each metadata key to plot, its label in the legend.
            least_range: The minimum range of the vertical axis. It grows to fit the values.
            span_s: The length of the time axis, in seconds.
        """
        # PyQt5 is imported first, so that pyqtgraph uses the same Qt as GNU Radio.
        import PyQt5.QtWidgets  # noqa: F401
        import pyqtgraph

        if not isinstance(traces, Mapping) or not traces:
            raise BadInput("Strip Chart: write its traces like {'fer': 'FER'}")
        pyqtgraph.setConfigOptions(foreground="k", background="w", antialias=True)
        super().__init__("Strip Chart", pyqtgraph.PlotWidget(title=title))
        self._keys = list(traces)
        self._min_range = least_range
        self._span_s = span_s
        # Each row holds a time in seconds, and then one value for each trace.
        self._rows = deque[list[float]](maxlen=_MAX_POINTS)
        self._last_drawn_row: list[float] | None = None
        self.widget.setMinimumSize(240, 150)
        self.widget.showGrid(x=True, y=True, alpha=0.2)
        self.widget.setLabel("bottom", "Time (s)")
        self.widget.setMouseEnabled(x=False, y=False)
        self.widget.hideButtons()
        self._legend = self.widget.addLegend(offset=(5, 5), colCount=len(traces), brush="#fffc")
        self._labels_not_in_legend = dict(enumerate(traces.values()))
        self._curves = [
            self.widget.plot(pen=pyqtgraph.mkPen(_COLOURS[index % len(_COLOURS)], width=2))
            for index in range(len(traces))
        ]

    def _store(self, received: Pdu) -> None:
        """Store the PDU's time and its value for each trace, with NaN for a missing value."""
        seconds = received.get("seconds")
        if seconds is None:
            return
        if self._rows and seconds < self._rows[-1][0]:  # The node has restarted.
            self._rows.clear()
        self._rows.append([seconds, *(float(received.get(key, math.nan)) for key in self._keys)])

    def _draw(self) -> None:
        """Plot the latest `span_s` seconds of each trace, if new values have arrived."""
        rows = list(self._rows)
        if not rows or rows[-1] is self._last_drawn_row:
            return
        self._last_drawn_row = rows[-1]
        table = np.array(rows)
        start_s = max(rows[-1][0] - self._span_s, 0)
        times, *columns = table[table[:, 0] >= start_s].T
        low, high = self._min_range
        for index, (curve, values) in enumerate(zip(self._curves, columns, strict=True)):
            finite = values[np.isfinite(values)]
            if not len(finite):
                curve.clear()
                continue
            low = min(low, finite.min())
            high = max(high, finite.max())
            curve.setData(times, values, connect="finite")
            # Only traces with data enter the legend, because an end node reports only its own.
            if index in self._labels_not_in_legend:
                self._legend.addItem(curve, self._labels_not_in_legend.pop(index))
        legend_height = (high - low) / 4
        self.widget.setRange(
            xRange=(start_s, start_s + self._span_s), yRange=(low, high + legend_height)
        )
