"""Direct calls: the delivery of PDUs between our blocks within one flowgraph.

This is an optimisation. Passing a PDU through GNU Radio's queue costs a thread switch and two
conversions, and those doubled a node's CPU time. So when one of our blocks publishes to another in
the same flowgraph, the publisher's thread calls the subscriber's handler itself. Every other
subscriber gets a standard PDU through GNU Radio's queue. The wiring is GNU Radio's in both cases.

Each flowgraph has one `Dispatcher`, with one lock. A thread never holds the locks of two
dispatchers, and publishing to GNU Radio's queue never blocks, so flowgraphs can neither deadlock
nor delay each other.
"""

import threading
import time
import weakref
from collections import deque
from collections.abc import Callable
from typing import Any

import pmt

from gr_pnc.blocks.runtime.pdu import Pdu, symbol
from gr_pnc.blocks.runtime.stray_messages import StrayMessageLog

_SUBSCRIBER_CACHE_S = 1.0
"""How long an output port reuses its list of subscribers, in seconds.

Asking GNU Radio for the list costs more than delivering a PDU, so a shorter time costs CPU. A
longer time delays the effect of a bare `message_port_sub`. Rewiring between `lock()` and `unlock()`
restarts the blocks, and so takes effect at once.
"""


class Dispatcher:
    """Runs the PDU handlers of one flowgraph, one at a time and in the order of publishing.

    Attributes:
        lock: Held while handlers run, and while the other attributes change.
        pending: The calls that wait, each as a handler and its PDU.
        inputs: The input ports of the flowgraph's blocks.
        outputs: Their output ports.
    """

    def __init__(self) -> None:
        """Start with no ports and no pending calls."""
        self.lock = threading.RLock()
        self.pending = deque[tuple[Callable[[Pdu], None], Pdu]]()
        self.inputs = weakref.WeakSet["Input"]()
        self.outputs = weakref.WeakSet["Output"]()
        self._running = False

    def run_pending(self) -> None:
        """Run the pending calls until none is left. The caller must hold `lock`.

        Inside a handler this does nothing. What a handler publishes is therefore delivered after
        the handler has returned, and a loop in the flowgraph causes no recursion.
        """
        if self._running:
            return
        self._running = True
        try:
            while self.pending:
                handler, received = self.pending.popleft()
                handler(received)
        finally:
            self._running = False

    def adopt(self, port: "Input | Output") -> None:
        """Move a port to this dispatcher, while the port's block is not running."""
        previous = port.dispatcher
        with previous.lock:
            previous.inputs.discard(port)  # type: ignore[arg-type]
            previous.outputs.discard(port)  # type: ignore[arg-type]
            previous._forget_subscribers()
        with self.lock:
            port.dispatcher = self
            if isinstance(port, Input):
                self.inputs.add(port)
            else:
                self.outputs.add(port)
            self._forget_subscribers()

    def _forget_subscribers(self) -> None:
        """Make every output port look up its subscribers again before it next publishes."""
        for output in self.outputs:
            output.forget_subscribers()


class Input:
    """An input message port, which takes PDUs by direct call and from GNU Radio's queue.

    Attributes:
        already_handled: The messages in GNU Radio's queue that have also come by a direct call,
            by their `id`. GNU Radio queues such a copy when the publisher has other subscribers
            too. Two threads take from the queue, so the copies may be seen out of order.
    """

    def __init__(
        self, gateway: Any, port: str, handler: Callable[[Pdu], None], dispatcher: Dispatcher
    ) -> None:
        """Register the named port on a block's C++ `gateway`. `handler` gets each of its PDUs."""
        self.gateway = gateway
        self.port = port
        self.handler = handler
        self.dispatcher = dispatcher
        self.already_handled: dict[int, Any] = {}
        self._stray_messages = StrayMessageLog(gateway, port)
        gateway.message_port_register_in(symbol(port))
        dispatcher.adopt(self)

    def accept(self, message: Any) -> Pdu | None:
        """Return a message from GNU Radio's queue as a PDU, or None if it must be dropped.

        A message is dropped if it has already come by a direct call, or if it is not a PDU.
        """
        # While a PMT's Python object exists, GNU Radio delivers that same object.
        if self.already_handled.pop(id(message), None) is not None:
            return None
        return Pdu(message) if self._stray_messages.accept_pdu(message) else None

    def backlog(self) -> int:
        """Return how many messages wait in GNU Radio's queue and have not been handled yet."""
        return int(self.gateway.nmsgs(symbol(self.port))) - len(self.already_handled)

    def deliver(self, received: Pdu) -> None:
        """Run the port's handler on a PDU, once no other handler of the flowgraph is running."""
        dispatcher = self.dispatcher
        with dispatcher.lock:
            dispatcher.pending.append((self.handler, received))
            dispatcher.run_pending()


class Output:
    """An output message port, which calls our blocks in the same flowgraph directly."""

    def __init__(self, gateway: Any, port: str, dispatcher: Dispatcher) -> None:
        """Register the named port on a block's C++ `gateway`."""
        self.dispatcher = dispatcher
        self._gateway = gateway
        self._port = symbol(port)
        self._subscribers: Any = None
        self._cache_expires_at = 0.0
        self._direct_inputs: list[Input] = []
        self._has_queued_subscribers = False
        gateway.message_port_register_out(self._port)
        dispatcher.adopt(self)

    @property
    def connected(self) -> bool:
        """Whether any block subscribes to this port."""
        if time.monotonic() > self._cache_expires_at:
            with self.dispatcher.lock:
                self._look_up_subscribers()
        return self._has_queued_subscribers or bool(self._direct_inputs)

    def forget_subscribers(self) -> None:
        """Discard the cached list of subscribers, because the wiring may have changed."""
        self._subscribers = None
        self._cache_expires_at = 0.0

    def _look_up_subscribers(self) -> None:
        """Ask GNU Radio for the port's subscribers, and find those that can be called directly.

        The caller must hold the dispatcher's lock.
        """
        self._cache_expires_at = time.monotonic() + _SUBSCRIBER_CACHE_S
        subscribers = self._gateway.message_subscribers(self._port)
        if subscribers is self._subscribers:
            return
        self._subscribers = subscribers
        # Each subscriber is a pair of a block's alias and a port's name.
        pairs = (pmt.nth(index, subscribers) for index in range(pmt.length(subscribers)))
        names = [(str(pmt.car(pair)), str(pmt.cdr(pair))) for pair in pairs]
        inputs = {(each.gateway.alias(), each.port): each for each in self.dispatcher.inputs}
        self._direct_inputs = [inputs[name] for name in names if name in inputs]
        self._has_queued_subscribers = len(self._direct_inputs) < len(names)

    def publish(self, outgoing: Pdu) -> None:
        """Deliver a PDU exactly once to each subscriber, by direct call or by GNU Radio's queue."""
        dispatcher = self.dispatcher
        with dispatcher.lock:
            if time.monotonic() > self._cache_expires_at:
                self._look_up_subscribers()
            if self._has_queued_subscribers:
                # GNU Radio queues the message for all subscribers, so ours must skip their copy.
                message = outgoing.as_message()
                for subscriber in self._direct_inputs:
                    subscriber.already_handled[id(message)] = message
                self._gateway.message_port_pub(self._port, message)
            for subscriber in self._direct_inputs:
                dispatcher.pending.append((subscriber.handler, outgoing))
            dispatcher.run_pending()
