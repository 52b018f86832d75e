"""A ZMQ ROUTER on plain sockets, for messages of one frame. No call waits for any one peer."""

import os
import select
import socket
import time
from collections import deque
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from gr_pnc.air.network import zmtp
from gr_pnc.host import sockets

_MOST_PEERS = 64
_QUEUED_MESSAGES = 256
_LEAST_ROOM = 1 << 16


class Peer:
    """One connection."""

    def __init__(self, connection: socket.socket, longest: int) -> None:
        connection.setblocking(False)
        if connection.family == socket.AF_UNIX:
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, zmtp.SEND_BUFFER)
        else:
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.socket, self._longest = connection, longest
        self.known = False
        """Set this for a peer that is to outlast strangers, when there are too many."""
        self.unsent = deque[memoryview]()
        self._room, self._filled = np.empty(_LEAST_ROOM, np.uint8).data, 0
        self._greeted = self._continues = False
        self._write(zmtp.GREETING + zmtp.ready(b"ROUTER"))

    def send(self, head: bytes, body: bytes | memoryview = b"") -> None:
        """One frame of both parts. A peer that has gone, or has stopped reading, loses it."""
        self._write(zmtp.LONG_HEAD.pack(zmtp.LONG, len(head) + len(body)) + head, body)

    def _write(self, head: bytes, body: bytes | memoryview = b"") -> None:
        if len(self.unsent) >= _QUEUED_MESSAGES:
            return
        sent = 0 if self.unsent else self._offer(head, body)
        if sent < len(head) + len(body):
            rest = head[sent:], body[max(sent - len(head), 0) :]
            self.unsent.append(memoryview(b"".join(rest)))

    def flush(self) -> None:
        while self.unsent:
            if (sent := self._offer(self.unsent[0])) < len(self.unsent[0]):
                self.unsent[0] = self.unsent[0][sent:]
                return
            self.unsent.popleft()

    def _offer(self, *parts: bytes | memoryview) -> int:
        try:
            return self.socket.sendmsg(parts, (), zmtp.NO_SIGNAL)
        except BlockingIOError:
            return 0
        except OSError:  # it has gone, but what it sent may still be read
            return sum(map(len, parts))

    def read(self) -> Iterator[memoryview]:
        """The messages that one read completes. OSError says that the connection is over."""
        room, done = self._room, 0
        if not (count := self.socket.recv_into(room[self._filled :])):
            raise ConnectionError
        filled, needed = self._filled + count, 0
        if not self._greeted and filled >= len(zmtp.GREETING):
            if not zmtp.is_greeting(room):
                raise ConnectionError
            self._greeted, done = True, len(zmtp.GREETING)
        while self._greeted and done + 2 <= filled:
            flags, size, start = room[done], room[done + 1], done + 2
            if flags & zmtp.LONG:
                if (start := done + zmtp.LONG_HEAD.size) > filled:
                    break
                size = zmtp.LONG_HEAD.unpack_from(room, done)[1]
            if size > self._longest:
                raise ConnectionError
            if start + size > filled:
                needed = start + size - done
                break
            done = start + size
            if flags & zmtp.COMMAND:
                if pong := zmtp.pong(room[start:done]):
                    self._write(pong)
                continue
            if not flags & zmtp.MORE:
                yield room[start : start if self._continues else done]
            self._continues = bool(flags & zmtp.MORE)
        if needed > len(room):
            self._room = np.empty(needed + _LEAST_ROOM, np.uint8).data
        self._filled = filled - done
        if self._filled and (done or self._room is not room):
            self._room[: self._filled] = room[done:filled]


class Router:
    """`setting` is the key that the user would change, if `address` cannot be used."""

    def __init__(self, address: str, longest: int, setting: str) -> None:
        self._listener = sockets.when_free(lambda: _listening(address), address, setting)
        self._listener.setblocking(False)
        self._longest = longest
        self._peers: dict[socket.socket, Peer] = {}
        self._file: tuple[str, int] | None = None
        if address.startswith("ipc://") and not address.startswith("ipc://@"):
            path = os.path.abspath(zmtp.ipc_path(address))
            self._file = path, os.stat(path).st_ino

    def receive(self, wait_s: float) -> Iterator[tuple[Peer, memoryview]]:
        """Wait up to this long for anything to happen, and give the messages that have come.

        Each is valid until the next. One of several frames is given as empty.
        """
        peers = self._peers
        behind = [each for each, peer in peers.items() if peer.unsent]
        readable, writable, _ = select.select([*peers, self._listener], behind, (), wait_s)
        for each in writable:
            peers[each].flush()
        for each in readable:
            if each is self._listener:
                self._accept()
                continue
            try:
                peer = peers[each]
                for message in peer.read():
                    yield peer, message
            except BlockingIOError:
                pass
            except OSError:
                self._drop(each)

    def _accept(self) -> None:
        with suppress(OSError):
            connection = self._listener.accept()[0]
            if len(self._peers) >= _MOST_PEERS:
                self._drop(min(self._peers.values(), key=lambda peer: peer.known).socket)
            self._peers[connection] = Peer(connection, self._longest)

    def _drop(self, connection: socket.socket) -> None:
        self._peers.pop(connection).unsent.clear()
        connection.close()

    def close(self, linger_s: float = 0) -> None:
        """Peers have this long to take what they are owed."""
        if self._listener.fileno() < 0:
            return
        deadline = time.monotonic() + linger_s
        while any(peer.unsent for peer in self._peers.values()):
            if (left := deadline - time.monotonic()) <= 0:
                break
            deque(self.receive(left), maxlen=0)
        deque(self.receive(0), maxlen=0)  # TCP would answer unread bytes with a reset
        for each in list(self._peers):
            self._drop(each)
        with suppress(OSError):
            if self._file and os.stat(self._file[0]).st_ino == self._file[1]:
                os.unlink(self._file[0])
        self._listener.close()


def _listening(address: str) -> socket.socket:
    if address.startswith("tcp://"):
        host, port = zmtp.host_and_port(address)
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        where: tuple[bytes, int] | str = b"" if host == "*" else host.encode(), port
    else:
        family, where = socket.AF_UNIX, zmtp.ipc_path(address)
        with suppress(OSError, ValueError):
            os.unlink(where)  # a dead air's socket: `when_free` has refused all else
    listener = socket.socket(family)
    try:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        if family == socket.AF_INET6:
            listener.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
        listener.bind(where)
        listener.listen()
    except OSError:
        listener.close()
        raise
    return listener
