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
        """Prepare the node `role` to join the channel emulator at the ZMQ address `radio.address`.

        Nothing is connected until the first call of `receive`.
        """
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
        """Make the next `receive` join the channel emulator as a new node.

        This forgets the earlier join, any call of `leave`, and the time waited so far.
        """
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

        It first joins the emulator if necessary, and waits for about 0.1 s at most. A status
        message from the emulator may update `waiting_for`, `closed` or `late_bursts`, and gives
        None.

        Returns:
            The time of the first sample on the node's clock, in samples, and the samples,
            complex64, of shape (n,), with full scale at 1. None if none came, in which case the
            caller should call again.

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
        """Join the channel emulator if necessary, and wait up to 0.1 s for its next message.

        Returns:
            The message, with its `kind`, a `time` in samples and a `body`. None if none came, if
            the node has left, or if the message is invalid, is our own, or has another token. The
            token is the random number that marks this node's messages in both directions.
        """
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
        """Connect to the channel emulator, and ask to join with a HELLO message.

        HELLO carries the sample rate, the centre frequency and a new token. The token is the random
        number that marks this node's messages in both directions. HELLO is sent once after each ZMQ
        handshake, so most calls send nothing. After `leave`, this does nothing.
        """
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
        """Close the connection to the channel emulator, if there is one, and forget that we joined.

        `farewell`, if not empty, is a packed message that is sent last. The caller must hold
        `_lock`.
        """
        connection = self._connection
        self._connection = None
        self._token = None
        self._hello_handshake = 0
        if connection:
            connection.close(farewell)

    def _handle_status(self, message: Message) -> None:
        """Act on a message from the channel emulator that carries no samples.

        WAITING stores its text in `waiting_for`. CLOSED sets `closed`. LATE counts a dropped burst.
        WELCOME raises the process's priority, if the run is in real time and the config asks for
        that. It also sends the node's latest horizon again: the time before which it will start no
        burst. Other kinds are ignored, except FAILED.

        Raises:
            RunFailed: For FAILED, with the emulator's text.
        """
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
        """Add `seconds` to the time without a message from the emulator, and check the total.

        After 2 s, `waiting_for` gets a warning for the user. Before the emulator's first message,
        the time does not count while another process compiles kernels.

        Raises:
            RunFailed: If the total exceeds `radio.wait_s` seconds.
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
        """Send one message to the channel emulator. Do nothing if the node has not asked to join.

        Args:
            kind: The type of the message.
            time: For a burst, its start on the node's clock, in samples.
            horizon: For a burst, the time on that clock before which the node will start no other.
            body: The bytes after the header, such as the burst's complex64 samples.

        Raises:
            RunFailed: If the send queue stays full for `radio.wait_s` seconds.
        """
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
