"""The channel emulator's ZMQ ROUTER socket. No call on it waits for any one peer."""

import os
import select
from collections import deque
from collections.abc import Iterator
from contextlib import suppress

import zmq

from gr_pnc.air.network import wire
from gr_pnc.errors import RunFailed
from gr_pnc.host import sockets

_MAX_QUEUED_MESSAGES = 128
"""For each peer and direction. A longer queue bridges a longer stall, and holds more memory."""
_MAX_MESSAGES_PER_CALL = 32
"""How many messages `receive` reads before it returns, so that a flood cannot stop the emulator.

More would empty a backlog with less overhead, and fewer would keep deliveries more punctual.
"""
_REMEMBERED_PEERS = 64
"""The peers whose send buffers are known to be enlarged. For any other, that is done again."""
_CLOSE_TIMEOUT_MS = 300
"""The time that the last messages have to leave. More helps a slow node, but delays the exit."""


class Listener:
    """A socket to which the nodes connect. Only one thread may use it at a time.

    A peer is named by its ZMQ routing id. ZMQ disconnects a peer that breaks ZMQ's own protocol or
    sends a frame of more than `wire.MAX_BYTES`.
    """

    def __init__(self, address: str) -> None:
        """Open the channel emulator's server socket, to which the nodes connect.

        `address` is a ZeroMQ address, which starts with `tcp://` or `ipc://`, for example.

        Raises:
            RunFailed: If the address is in use, or cannot be used for another reason.
        """
        # Only ending a context waits for its last messages, so the socket has one to itself.
        self._context = zmq.Context()
        self._socket = sockets.open_socket(
            zmq.ROUTER, _MAX_QUEUED_MESSAGES, wire.MAX_BYTES, self._context
        )
        try:
            sockets.bind(self._socket, address, "radio.address")
        except RunFailed:
            self._context.term()
            raise
        self._descriptor = sockets.descriptor(self._socket)
        self._is_ipc = address.startswith("ipc://")
        self._known_peers = deque[bytes](maxlen=_REMEMBERED_PEERS)
        self._ipc_file: tuple[str, int] | None = None
        """The path and the inode number of the socket's file, if it has one."""
        if self._is_ipc:
            path = os.path.abspath(address.removeprefix("ipc://"))
            with suppress(OSError):  # An abstract socket, ipc://@name, has no file.
                self._ipc_file = path, os.stat(path).st_ino

    def receive(self, timeout_s: float) -> Iterator[tuple[bytes, bytes | memoryview]]:
        """Wait up to `timeout_s` seconds for messages, and yield up to 32 that have arrived.

        Yields:
            The bytes that identify the sender's connection (its ZeroMQ routing id), and the
            message's bytes. A message of several parts (ZeroMQ frames) is invalid, and gives empty
            bytes.
        """
        if timeout_s > 0 and not sockets.is_readable(self._socket):
            # ZMQ's own poll counts whole milliseconds, which is too coarse for real time.
            select.select([self._descriptor], (), (), timeout_s)
        for _ in range(_MAX_MESSAGES_PER_CALL):
            if not sockets.is_readable(self._socket):
                return
            peer = self._socket.recv()
            frame = self._socket.recv(copy=False)
            is_single_frame = not frame.more
            while frame.more:
                frame = self._socket.recv(copy=False)
            if self._is_ipc and peer not in self._known_peers:
                self._known_peers.append(peer)
                sockets.enlarge_ipc_send_buffer(frame)
            yield peer, frame.buffer if is_single_frame else b""

    def send(self, peer: bytes, frame: bytes) -> None:
        """Queue the message `frame` for the connected node whose ZeroMQ routing id is `peer`.

        The message is dropped if that node has disconnected, or if its queue is full.
        """
        self._socket.send(peer, zmq.SNDMORE)
        sockets.send_frame(self._socket, frame)

    def close(self) -> None:
        """Close the server socket and free its address. Queued messages get 0.3 s to leave."""
        if self._ipc_file:
            path, inode = self._ipc_file
            with suppress(OSError):
                if os.stat(path).st_ino == inode:  # Another emulator may have replaced the file.
                    os.unlink(path)
        self._socket.close(linger=_CLOSE_TIMEOUT_MS)
        self._context.term()
