"""The Monitor Source block, which receives the updates of a node's Monitor Feed."""

import threading
import time

from gnuradio import gr

from gr_pnc.blocks.runtime import pdu, supervision
from gr_pnc.blocks.runtime.membership import join_flowgraph_on_start
from gr_pnc.blocks.runtime.pdu import symbol
from gr_pnc.observe.feed import DEFAULT_ADDRESS, Subscriber, Update

_POLL_S = 0.2
"""How long one receive call waits, in seconds. A longer wait delays the block's stop."""
_STOP_TIMEOUT_S = 10 * _POLL_S
"""How long `stop` waits for the receiving thread, in seconds."""
_SILENCE_TIMEOUT_S = 2.0
"""The time without an update after which the status says so, in seconds.

A shorter time shows a stopped node sooner, but mistakes a slow node for one.
"""


class MonitorSource(gr.basic_block):
    """Publishes the updates of a node's Monitor Feed as PDUs.

    The `symbols` port gives constellation points. The `readings` port gives empty PDUs, whose
    metadata holds the measurements, their time in `seconds`, and a `status` in words.
    """

    def __init__(self, address: str = DEFAULT_ADDRESS) -> None:
        """Subscribe to the ZMQ address that the node was given with --monitor."""
        gr.basic_block.__init__(self, "Monitor Source", in_sig=None, out_sig=None)
        self._subscriber = Subscriber(str(address))
        self._supervisor = supervision.current()
        self._stopped = threading.Event()
        self._thread: threading.Thread | None = None
        for port in ("symbols", "readings"):
            self.message_port_register_out(symbol(port))
        join_flowgraph_on_start(self, self._supervisor)

    def start(self) -> bool:
        """Start the thread that receives the updates."""
        self._stopped.clear()
        receive = supervision.guarded(self._receive_updates, self.name(), self._supervisor)
        self._thread = threading.Thread(target=receive, daemon=True)
        self._thread.start()
        return True

    def stop(self) -> bool:
        """End the thread that receives the updates."""
        self._stopped.set()
        if self._thread:
            self._thread.join(_STOP_TIMEOUT_S)
        return True

    def _receive_updates(self) -> None:
        """Publish each update until the block stops. If none comes, publish a status instead."""
        last_update_s = time.monotonic() - _SILENCE_TIMEOUT_S
        while not self._stopped.is_set():
            update = self._subscriber.receive(_POLL_S)
            if update:
                last_update_s = time.monotonic()
                self._publish(update)
            elif time.monotonic() - last_update_s > _SILENCE_TIMEOUT_S:
                status = self._explain_silence()
                self.message_port_pub(symbol("readings"), pdu.make(b"", status=status))

    def _explain_silence(self) -> str:
        """Return the status line for a time in which no valid update arrives."""
        address = self._subscriber.address
        if self._subscriber.unreadable:
            return f"The messages from {address} are not from a node of this release."
        return f"No updates arrive from {address}. Run a node with --monitor and this address."

    def _publish(self, update: Update) -> None:
        """Publish an update's measurements on `readings`, and its constellation on `symbols`."""
        news = update.news
        status = f"The {news.role} has no warnings."
        if news.troubles:
            status = f"The {news.role}: {'; '.join(news.troubles)}."
        message = pdu.make(b"", **{**news.readings, "seconds": news.seconds, "status": status})
        self.message_port_pub(symbol("readings"), message)
        if len(update.symbols):
            self.message_port_pub(symbol("symbols"), pdu.make(update.symbols))
