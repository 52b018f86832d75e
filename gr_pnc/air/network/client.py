"""A node's side of the channel emulator's protocol. It carries only samples and their times.

A node sends HELLO, and the emulator answers WELCOME once all nodes have joined. From then on the
emulator sends SAMPLES and the node sends BURSTs, until the node says BYE or the emulator says
CLOSED or FAILED.

A node may start before the emulator. It sends HELLO on each new connection until an emulator
answers. After that it joins no other emulator by itself, because that one would have another clock.
"""

import secrets
import threading
import time

from gr_pnc.air.network import wire
from gr_pnc.air.network.connection import Connection
from gr_pnc.air.network.wire import Kind, Message
from gr_pnc.arrays import Samples
from gr_pnc.config.radio import Radio
from gr_pnc.errors import RunFailed
from gr_pnc.host import priority
from gr_pnc.node.compile_lock import another_compiles
from gr_pnc.roles import Role

_RECEIVE_TIMEOUT_S = 0.1
"""The maximum wait in one call. A shorter one lets a flowgraph stop sooner, and costs more CPU."""
_MAX_COUNTED_WAIT_S = 1.5
"""One call counts for at most this much silence, since a longer one means that we were suspended.

A larger value would blame the emulator for Ctrl-Z. A smaller one would undercount on a busy host.
"""
_WARN_AFTER_S = 2.0
"""The silence after which the user is warned. It exceeds the period of the emulator's WAITING."""


class AirClient:
    """A node's client of the channel emulator. One thread may receive while others send or leave.

    Attributes:
        waiting_for: A sentence for the user that says what the node is waiting for, or None.
        closed: Whether the emulator has ended the run normally.
        late_bursts: How many of this node's bursts the emulator has dropped as late.
    """

    def __init__(self, radio: Radio, role: Role) -> None:
        """Prepare to join the emulator at `radio.address`. The first `receive` connects."""
        self.waiting_for: str | None = None
        self.closed = False
        self.late_bursts = 0
        self._radio = radio
        self._role = role
        self._created_at = time.monotonic()
        self._horizon = 0
        self._connection: Connection | None = None
        self._lock = threading.Lock()
        """Held while the connection is opened or closed, and while the token changes."""
        self.rejoin()

    def rejoin(self) -> None:
        """Make the next `receive` join as a new node, so that the emulator sends samples again."""
        with self._lock:
            self._token: int | None = None
            """The token of the latest HELLO, or None if none has been sent."""
            self._hello_handshake = 0
            """The value of `Connection.handshakes` when that HELLO was sent."""
            self._answered = False
            self._has_left = False
            self._silent_s = 0.0

    def receive(self) -> tuple[int, Samples] | None:
        """Wait briefly for the next received samples from the channel emulator.

        Returns:
            The time of the first sample on the node's clock, in samples, and the complex64
            samples. None if none came, in which case the caller should call again.

        Raises:
            RunFailed: If the emulator reports a failure, or is silent for `radio.wait_s` seconds.
        """
        began = time.monotonic()
        message = self._next_message()
        if message is None:
            self._count_silence(min(time.monotonic() - began, _MAX_COUNTED_WAIT_S))
            return None
        self._silent_s = 0.0
        self._answered = True
        self.waiting_for = None
        if message.kind is not Kind.SAMPLES:
            self._handle_status(message)
            return None
        samples = message.samples
        # ZMQ packs short messages at any byte offset, and compiled kernels need aligned arrays.
        return message.time, samples if samples.flags.aligned else samples.copy()

    def send(self, start: int, samples: Samples, horizon: int) -> None:
        """Transmit a burst, or silence. Nothing is sent before the node joins or after it leaves.

        Args:
            start: The time of the burst's first sample on the node's clock, in samples.
            samples: The burst, complex64, of shape (n,). It is empty for silence.
            horizon: The time, in samples, before which the node promises to start no other burst.

        Raises:
            RunFailed: If the emulator reads nothing for `radio.wait_s` seconds.
        """
        self._horizon = horizon
        self._send(Kind.BURST, start, horizon, wire.body_of(samples))

    def leave(self) -> None:
        """Send BYE if the emulator is connected, and disconnect. It is safe to call this twice."""
        with self._lock:
            self._has_left = True
            token = self._token
            self._disconnect(b"" if token is None else Message(Kind.BYE, self._role, token).pack())

    def _next_message(self) -> Message | None:
        """Join if necessary, and wait briefly for a valid message that carries our token."""
        if not self._answered:
            self._join()
        connection = self._connection
        if connection is None:  # The node has left.
            time.sleep(_RECEIVE_TIMEOUT_S / 2)
            return None
        frame = connection.receive(_RECEIVE_TIMEOUT_S)
        message = None if frame is None else wire.parse(frame)
        if message is None or message.token != self._token:
            return None
        if message.kind is Kind.HELLO:
            # TCP can connect a socket to itself on a free local port. This HELLO is our own.
            with self._lock:
                self._disconnect()
            return None
        return message

    def _join(self) -> None:
        """Open the connection if there is none, and send HELLO once each time that it is made."""
        with self._lock:
            if self._has_left:
                return
            if self._connection is None:
                self._connection = Connection(self._radio.address)
            if self._connection.handshakes == self._hello_handshake:
                return
            self._hello_handshake = self._connection.handshakes
            # With a new token, it does no harm if an earlier HELLO is still in the queue.
            self._token = secrets.randbits(64)
        tuning = wire.HELLO_BODY.pack(self._radio.sample_rate, self._radio.center_freq)
        self._send(Kind.HELLO, body=tuning)

    def _disconnect(self, farewell: bytes = b"") -> None:
        """Close the connection, after the frame `farewell` if given. Hold the lock to call."""
        connection = self._connection
        self._connection = None
        self._token = None
        self._hello_handshake = 0
        if connection:
            connection.close(farewell)

    def _handle_status(self, message: Message) -> None:
        """Act on a message from the channel emulator that carries no samples."""
        if message.kind is Kind.FAILED:
            raise RunFailed(message.text)
        if message.kind is Kind.WAITING:
            self.waiting_for = message.text
        elif message.kind is Kind.CLOSED:
            self.closed = True
        elif message.kind is Kind.LATE:
            self.late_bursts += 1
        elif message.kind is Kind.WELCOME:
            is_real_time = wire.WELCOME_BODY.unpack(message.body)[0] != 0
            if is_real_time and self._radio.realtime_priority:
                # This raises every thread of the process, and ZMQ's I/O thread exists by now.
                priority.raise_priority(priority.NODE)
            if self._horizon:  # The emulator may have missed it while we were disconnected.
                self._send(Kind.BURST, 0, self._horizon)

    def _count_silence(self, seconds: float) -> None:
        """Add to the time without a message from the emulator; warn, and fail at the timeout.

        Before the first answer, the time does not count while another process compiles kernels.
        """
        if self._answered or not another_compiles(self._created_at):
            self._silent_s += seconds
        if self._silent_s > self._radio.wait_s:
            raise RunFailed(
                f"no word from the air (the channel emulator) at {self._radio.address} for "
                f"{self._radio.wait_s:g} s; check that `pnc run air` is running"
            )
        if self._silent_s > _WARN_AFTER_S:
            self.waiting_for = (
                f"waiting for the air (the channel emulator) at {self._radio.address}"
            )

    def _send(
        self, kind: Kind, time: int = 0, horizon: int = 0, body: bytes | memoryview = b""
    ) -> None:
        """Send one message to the emulator, if the node has joined. Times are in samples."""
        connection = self._connection
        token = self._token
        if connection is None or token is None:
            return
        frame = Message(kind, self._role, token, time, horizon, body).pack()
        if not connection.send(frame, self._radio.wait_s):
            raise RunFailed(
                f"the air (the channel emulator) at {self._radio.address} has taken no bursts for "
                f"{self._radio.wait_s:g} s; check that `pnc run air` is not suspended"
            )
