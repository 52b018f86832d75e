"""Monitor Source."""

import threading
import time

from gnuradio import gr

from gr_pnc.blocks.runtime import pdu, supervision
from gr_pnc.blocks.runtime.pdu import symbol
from gr_pnc.observe.feed import USUAL_ADDRESS, Subscriber, Update

_POLL_S = 0.2
_SILENT_S = 2.0


class MonitorSource(gr.basic_block):
    """A node's Monitor Feed, as PDUs: its `symbols`, and `readings` with a `status` in words."""

    def __init__(self, address: str = USUAL_ADDRESS) -> None:
        gr.basic_block.__init__(self, "Monitor Source", in_sig=None, out_sig=None)
        self._subscriber = Subscriber(str(address))
        self._follow_guarded = supervision.guarded(self._follow, self.name(), supervision.current())
        self._stopped = threading.Event()
        self._thread: threading.Thread | None = None
        for port in ("symbols", "readings"):
            self.message_port_register_out(symbol(port))

    def start(self) -> bool:
        self._stopped.clear()
        self._thread = threading.Thread(target=self._follow_guarded, daemon=True)
        self._thread.start()
        return True

    def stop(self) -> bool:
        self._stopped.set()
        if self._thread:
            self._thread.join(10 * _POLL_S)
        return True

    def _follow(self) -> None:
        heard_at = time.monotonic() - _SILENT_S
        while not self._stopped.is_set():
            if update := self._subscriber.receive(_POLL_S):
                heard_at = time.monotonic()
                self._publish(update)
            elif time.monotonic() - heard_at > _SILENT_S:
                self.message_port_pub(symbol("readings"), pdu.make(b"", status=self._silence()))

    def _silence(self) -> str:
        address = self._subscriber.address
        if self._subscriber.unreadable:
            return f"What comes from {address} is not from a node of this release."
        return f"Nothing comes from {address}: run a node with --monitor and this address."

    def _publish(self, update: Update) -> None:
        news = update.news
        status = f"The {news.role}: {'; '.join(news.troubles) or 'nothing holds it back'}."
        message = pdu.make(b"", **{**news.readings, "seconds": news.seconds, "status": status})
        self.message_port_pub(symbol("readings"), message)
        if len(update.symbols):
            self.message_port_pub(symbol("symbols"), pdu.make(update.symbols))
