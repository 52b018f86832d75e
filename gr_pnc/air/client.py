"""A node's connection to the air. It carries samples and their times, and nothing else."""

import secrets
import threading
import time

import zmq

from gr_pnc import priority, sockets
from gr_pnc.air import wire
from gr_pnc.air.wire import Kind, Message
from gr_pnc.arrays import Samples
from gr_pnc.config.radio import Radio
from gr_pnc.errors import RunFailed
from gr_pnc.roles import Role

_QUEUED_MESSAGES = 64
_POLL_MS = 50


class AirClient:
    """One thread may receive while another sends: each direction has a socket of its own."""

    def __init__(self, radio: Radio, role: Role) -> None:
        self._radio, self._role = radio, role
        self._token = secrets.randbits(64)
        self._inward, self._outward = (
            sockets.open_socket(zmq.DEALER, _QUEUED_MESSAGES, wire.MAX_BYTES) for _ in range(2)
        )
        self._outward.sndtimeo = int(1e3 * radio.wait_s)
        self._inward.rcvtimeo = _POLL_MS
        self._sending = threading.Lock()
        try:
            for each in (self._inward, self._outward):
                sockets.connect(each, radio.address)
        except zmq.ZMQError as error:
            raise RunFailed(f"cannot connect to {radio.address}: {error.strerror}") from None
        self._last_word: float | None = None
        self.waiting_for: str | None = None
        self.closed = False
        """Set when the air has ended in good order."""
        self.late_bursts = 0

    def receive(self) -> tuple[int, Samples] | None:
        """The next samples and the time of the first, or soon None. The first call joins."""
        if self._last_word is None:
            tuning = wire.TUNING.pack(self._radio.sample_rate, self._radio.center_freq)
            self._inward.send(self._message(Kind.HELLO, body=tuning))
            self._last_word = time.monotonic()
        try:
            message = wire.parse(self._inward.recv(copy=False).buffer)
        except zmq.Again:
            message = None
        if message is None or message.token != self._token:
            self._mind_the_silence(time.monotonic() - self._last_word)
            return None
        self._last_word = time.monotonic()
        self.waiting_for = message.text if message.kind is Kind.WAITING else None
        self.closed |= message.kind is Kind.CLOSED
        self.late_bursts += message.kind is Kind.LATE
        paced = message.kind is Kind.WELCOME and wire.PACE.unpack(message.body)[0]
        if paced and self._radio.realtime_priority:
            priority.raise_priority(priority.NODE)
        if message.kind is Kind.FAILED:
            raise RunFailed(message.text)
        return (message.time, message.samples) if message.kind is Kind.SAMPLES else None

    def _mind_the_silence(self, seconds: float) -> None:
        silent = f"no word from the air at {self._radio.address}"
        if seconds > self._radio.wait_s:
            raise RunFailed(f"{silent} for {self._radio.wait_s:g} s; is `pnc run air` running?")
        if seconds > 2:
            self.waiting_for = f"{silent} yet"

    def send(self, start: int, samples: Samples, horizon: int) -> None:
        """Hand in a burst, or no samples for silence, and promise no other before `horizon`."""
        frame = self._message(Kind.BURST, start, horizon, wire.body_of(samples))
        with self._sending:
            try:
                if not self._outward.closed:
                    self._outward.send(frame)
            except zmq.Again:
                raise RunFailed(f"the air at {self._radio.address} takes no more bursts") from None

    def leave(self) -> None:
        """Say goodbye, if the air can be reached at once. Sending ends; receiving may go on."""
        if self._sending.acquire(timeout=1):
            if not self._outward.closed:
                if self._outward.poll(0, zmq.POLLOUT):
                    self._outward.send(self._message(Kind.BYE))
                self._outward.close(linger=300)
            self._sending.release()

    def close(self) -> None:
        self.leave()
        self._inward.close()

    def _message(
        self, kind: Kind, time: int = 0, horizon: int = 0, body: bytes | memoryview = b""
    ) -> bytes:
        return Message(kind, self._role, self._token, time, horizon, body).pack()
