"""A ZMQ DEALER on a plain socket."""

import socket
import struct
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from gr_pnc.air.network import zmtp
from gr_pnc.air.network.zmtp import COMMAND, GREETING, LONG, LONG_HEAD

_CONNECT_S = 1.0


class Dealer:
    """One connection to a ROUTER. Any call raises OSError once it is lost, and it is not remade.

    One thread may receive while another sends.
    """

    def __init__(self, address: str, longest: int, receive_s: float, send_s: float) -> None:
        """A call to `receive` waits for `receive_s`, and one to `send` for `send_s`."""
        self._socket, self._longest = _connected(address), longest
        # The kernel's own timeouts: Python's would add a poll to every call.
        self._socket.settimeout(None)
        for option, seconds in ((socket.SO_RCVTIMEO, receive_s), (socket.SO_SNDTIMEO, send_s)):
            timeval = struct.pack("ll", int(seconds), int(seconds % 1 * 1e6))
            self._socket.setsockopt(socket.SOL_SOCKET, option, timeval)
        self.ready = False
        """Whether `receive` has finished the handshake, so that messages may be sent."""
        self.pong: bytes | None = None
        """The answer that a heartbeat is owed, for `send_pong`."""
        self._frames = self._read_frames()

    def receive(self) -> memoryview | None:
        """The next frame, which is valid until the next call, or None if there is none yet."""
        for frame in self._frames:
            return frame
        raise ConnectionError

    def send(self, head: bytes, body: bytes | memoryview = b"") -> None:
        """One frame of both parts. BlockingIOError says that the peer has stopped reading."""
        head = LONG_HEAD.pack(LONG, len(head) + len(body)) + head
        sent = self._socket.sendmsg((head, body), (), zmtp.NO_SIGNAL)
        if sent < len(head) + len(body):
            self._socket.sendall(head[sent:])
            self._socket.sendall(body[max(sent - len(head), 0) :])

    def send_pong(self) -> None:
        if pong := self.pong:
            self.pong = None
            self._socket.sendall(pong)

    def close(self, last: bytes = b"") -> None:
        """`last` is a frame to send first, if that needs no wait. A thread that waits is woken."""
        with suppress(OSError):
            if last and self.ready:
                self._socket.send(LONG_HEAD.pack(LONG, len(last)) + last, socket.MSG_DONTWAIT)
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)
        self._socket.close()

    def _read_frames(self) -> Iterator[memoryview | None]:
        head = memoryview(bytearray(len(GREETING)))
        self._socket.sendall(GREETING)
        yield from self._fill(head)
        if not zmtp.is_greeting(head):
            raise ConnectionError
        self._socket.sendall(zmtp.ready(b"DEALER"))
        start, rest, room = head[:2], head[2 : LONG_HEAD.size], head[:0]
        while True:
            yield from self._fill(start)
            flags, size = start
            if flags & LONG:
                yield from self._fill(rest)
                size = LONG_HEAD.unpack_from(head)[1]
            if size > self._longest:
                raise ConnectionError
            if size > len(room):
                room = np.empty(2 * size, np.uint8).data
            yield from self._fill(frame := room[:size])
            if flags & COMMAND:
                self.ready |= frame[:6] == zmtp.READY
                self.pong = zmtp.pong(frame) or self.pong
            yield None if flags & COMMAND else frame

    def _fill(self, room: memoryview) -> Iterator[None]:
        """Yields whenever a wait runs out."""
        while room:
            try:
                count = self._socket.recv_into(room, 0, socket.MSG_WAITALL)
            except BlockingIOError:
                yield None
                continue
            if not count:
                raise ConnectionError
            room = room[count:]


def _connected(address: str) -> socket.socket:
    if address.startswith("tcp://"):
        host, port = zmtp.host_and_port(address)
        host = "127.0.0.1" if host == "*" else host
        opened = socket.create_connection((host.encode(), port), _CONNECT_S)  # type: ignore[arg-type]
        opened.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if opened.getsockname() == opened.getpeername():  # TCP can meet itself on a free port
            opened.close()
            raise ConnectionError
        return opened
    opened = socket.socket(socket.AF_UNIX)
    try:
        opened.settimeout(_CONNECT_S)
        opened.connect(zmtp.ipc_path(address))
        opened.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, zmtp.SEND_BUFFER)
    except OSError:
        opened.close()
        raise
    return opened
