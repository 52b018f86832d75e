"""Delivery of PDUs along the flowgraph's message connections.

A hop through GNU Radio's queues costs a thread switch and two conversions, which together
doubled a node's CPU time. So between two of our blocks the publisher's thread calls the handler
itself, in the order of publishing. Any other subscriber gets a standard PDU in the usual way.
"""

import threading
import time
import weakref
from collections import deque
from collections.abc import Callable
from typing import Any

import pmt

from gr_pnc.blocks.runtime.pdu import Pdu, symbol

_turn = threading.RLock()
"""Held while handlers run, so that a block handles one PDU at a time, whichever way it came."""
_calls = deque[tuple[Callable[[Pdu], None], Pdu]]()
_inputs: "weakref.WeakSet[Input]" = weakref.WeakSet()
_outputs: "weakref.WeakSet[Output]" = weakref.WeakSet()
_calling = False
_KNOWN_S = 1.0
"""Asking GNU Radio for a port's subscribers costs more than delivering to them.

A change of wiring shows at once, as it restarts the blocks. This is for `message_port_sub`.
"""


def rewired() -> None:
    """Call when a block starts: its connections may have changed."""
    with _turn:
        for each in _outputs:
            each.known_until = 0.0


def _run_calls() -> None:
    """With `_turn` held, and no handler running. What a handler publishes waits for its return."""
    global _calling
    _calling = True
    try:
        while _calls:
            handler, received = _calls.popleft()
            handler(received)
    finally:
        _calling = False


class Input:
    def __init__(self, gateway: Any, port: str, handler: Callable[[Pdu], None]) -> None:
        self.gateway, self.port, self.handler = gateway, port, handler
        self.handled: dict[int, Any] = {}
        """Messages in GNU Radio's queue for this port that have already come directly, by id.

        Two threads take from that queue, so they are not always met in order.
        """
        gateway.message_port_register_in(symbol(port))
        with _turn:
            _inputs.add(self)

    def is_new(self, message: Any) -> bool:
        """While a PMT's Python object lives, GNU Radio hands over that same object."""
        return self.handled.pop(id(message), None) is None

    def take(self, received: Pdu) -> None:
        with _turn:
            _calls.append((self.handler, received))
            if not _calling:
                _run_calls()


class Output:
    def __init__(self, gateway: Any, port: str) -> None:
        self._gateway, self._port = gateway, symbol(port)
        self._subscribers = pmt.PMT_NIL
        self._ours: list[Input] = []
        self._others = False
        self.known_until = 0.0
        gateway.message_port_register_out(self._port)
        with _turn:
            _outputs.add(self)

    @property
    def connected(self) -> bool:
        if time.monotonic() > self.known_until:
            self._look_up()
        return self._others or bool(self._ours)

    def _look_up(self) -> None:
        self.known_until = time.monotonic() + _KNOWN_S
        if (subscribers := self._gateway.message_subscribers(self._port)) is self._subscribers:
            return
        pairs = (pmt.nth(index, subscribers) for index in range(pmt.length(subscribers)))
        names = [(str(pmt.car(pair)), str(pmt.cdr(pair))) for pair in pairs]
        with _turn:
            known = {(each.gateway.alias(), each.port): each for each in _inputs}
        self._ours = [known[name] for name in names if name in known]
        self._subscribers, self._others = subscribers, len(self._ours) < len(names)

    def publish(self, made: Pdu) -> None:
        with _turn:
            if time.monotonic() > self.known_until:
                self._look_up()
            if self._others:
                message = made.as_message()
                for each in self._ours:
                    each.handled[id(message)] = message
                self._gateway.message_port_pub(self._port, message)
            for each in self._ours:
                _calls.append((each.handler, made))
            if not _calling:
                _run_calls()
