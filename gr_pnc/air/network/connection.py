"""A node's ZMQ DEALER socket, made safe for one thread that receives and others that send.

A ZMQ socket may be used by only one thread at a time, so every use of it here holds a lock. The
receiving thread waits outside that lock, on the socket's file descriptor, and so never delays a
sender.
"""

import select
import socket
import struct
import threading
import time
from contextlib import suppress
from typing import Any

import zmq

from gr_pnc.air.network import wire
from gr_pnc.errors import RunFailed
from gr_pnc.host import sockets

_MAX_QUEUED_MESSAGES = 128
"""In each direction. A longer queue bridges a longer stall, and holds more memory."""
_SEND_RETRY_S = 0.005
"""The pause before a full queue is tried again. A shorter one reacts sooner and costs more CPU."""
_FAREWELL_TIMEOUT_MS = 2000
"""The time that a last message has to leave. More helps a slow network, but can delay the exit."""
_MONITOR_EVENT = struct.Struct("=HI")
"""The first frame of a message from ZMQ's socket monitor: the event's number, and a value."""


class Connection:
    """A connection to the channel emulator. ZMQ makes it in the background, and remakes it if lost.

    Attributes:
        connected: Whether an emulator was connected when the socket's events were last read.
        handshakes: How many times the connection has been made. It grows if the emulator restarts.
    """

    def __init__(self, address: str) -> None:
        """Start to connect to a ZMQ address, at which nobody needs to listen yet.

        Raises:
            RunFailed: If ZMQ cannot use the address.
        """
        self.connected = False
        self.handshakes = 0
        self._lock = threading.Lock()
        self._closed = False
        self._receiver_waits = False
        self._is_ipc = address.startswith("ipc://")
        self._has_default_buffer = False
        # Only ending a context waits for its last messages, so the socket has one to itself.
        self._context = zmq.Context()
        self._socket = sockets.open_socket(
            zmq.DEALER, _MAX_QUEUED_MESSAGES, wire.MAX_BYTES, self._context
        )
        self._events = _open_monitor(self._socket)
        self._read_events()
        self._wake_reader, self._wake_writer = socket.socketpair()
        self._socket_descriptor = sockets.descriptor(self._socket)
        self._poller = select.poll()
        for each in (self._socket_descriptor, sockets.descriptor(self._events), self._wake_reader):
            self._poller.register(each, select.POLLIN)
        try:
            # An emulator that listens on all interfaces (*) is reached on this host.
            sockets.connect(self._socket, address.replace("tcp://*:", "tcp://127.0.0.1:"))
        except zmq.ZMQError as error:
            self.close()
            cause = zmq.strerror(error.errno or 0).lower()
            raise RunFailed(f"cannot connect to {address}: {cause}; change radio.address") from None

    def receive(self, timeout_s: float) -> memoryview | None:
        """Return the next ZMQ frame, waiting up to `timeout_s` seconds for it.

        Returns:
            The frame's bytes, without a copy. None if there is no frame yet, which may be before
            the timeout, as when the connection has just been made or closed.
        """
        with self._lock:
            if self._closed:
                return None
            if sockets.is_readable(self._socket):
                return self._read_frame()
            self._receiver_waits = True
        ready = self._poller.poll(1e3 * timeout_s)
        with self._lock:
            if self._closed:
                return None
            if not self._receiver_waits:  # Another thread has woken us, so take its byte.
                self._wake_reader.recv(1)
            self._receiver_waits = False
            # Read the connection's events, unless only the data socket ended the wait.
            if len(ready) != 1 or ready[0][0] != self._socket_descriptor:
                self._read_events()
            return self._read_frame()

    def send(self, frame: bytes, timeout_s: float) -> bool:
        """Queue one ZMQ frame, waiting up to `timeout_s` seconds if the queue is full.

        Returns:
            True if the frame was queued. Also True if it was dropped without a wait, because the
            connection is closed, or the queue is full and no channel emulator is connected. False
            if the emulator is connected and the queue is still full at the timeout.
        """
        deadline = time.monotonic() + timeout_s
        while not self._try_to_send(frame):
            if time.monotonic() > deadline:
                return False
            time.sleep(_SEND_RETRY_S)
        return True

    def close(self, farewell: bytes = b"") -> None:
        """Close the connection, and wake a thread that waits in `receive`.

        Args:
            farewell: A last frame. If the emulator is connected, this frame and those before it
                have a short time to leave. Otherwise, or without one, queued frames are dropped.
        """
        with self._lock:
            if self._closed:
                return
            self._closed = True
            self._read_events()
            if farewell and self.connected:
                with suppress(zmq.Again):
                    sockets.send_frame(self._socket, farewell)
                    self._socket.linger = _FAREWELL_TIMEOUT_MS
            self._wake_receiver()
            self._socket.disable_monitor()
            for each in (self._socket, self._events, self._wake_writer, self._wake_reader):
                each.close()
            self._context.term()

    def _read_frame(self) -> memoryview | None:
        """Return the bytes of a ZMQ frame that has arrived, or None, without waiting.

        The first frame on each new ipc:// connection is also used to enlarge the operating system's
        send buffer for that connection. The caller must hold `_lock`.
        """
        try:
            frame = self._socket.recv(zmq.DONTWAIT, copy=False)
        except zmq.Again:
            return None
        if self._has_default_buffer:
            self._has_default_buffer = False
            sockets.enlarge_ipc_send_buffer(frame)
        contents: memoryview = frame.buffer
        return contents

    def _try_to_send(self, frame: bytes) -> bool:
        """Try to queue a ZMQ frame without waiting, and return whether the caller is done with it.

        False means that the peer is connected and the queue is full, so try again. True means that
        the frame was queued, or that it was dropped: the connection is closed, or the queue is full
        and no peer is connected. This also wakes a thread in `receive` if a frame has arrived for
        it.
        """
        with self._lock:
            if self._closed:
                return True
            try:
                sockets.send_frame(self._socket, frame)
                finished = True
            except zmq.Again:
                self._read_events()
                finished = not self.connected
            # Any call on a ZMQ socket may use up the signal that the receiver is waiting for.
            if self._receiver_waits and sockets.is_readable(self._socket):
                self._wake_receiver()
            return finished

    def _wake_receiver(self) -> None:
        """End the wait of any thread that is in `receive`. The caller must hold `_lock`."""
        if self._receiver_waits:
            self._receiver_waits = False
            self._wake_writer.send(b"\0")

    def _read_events(self) -> None:
        """Read the pending connect and disconnect events of the ZMQ socket, and update the state.

        `connected` follows the latest event, and `handshakes` counts the connections made. A new
        ipc:// connection is marked as still having the default send buffer. The caller must hold
        `_lock`.
        """
        while sockets.is_readable(self._events):
            event, _ = _MONITOR_EVENT.unpack(self._events.recv_multipart()[0])
            self.connected = event == zmq.EVENT_HANDSHAKE_SUCCEEDED
            if self.connected:
                self.handshakes += 1
                self._has_default_buffer = self._is_ipc


def _open_monitor(watched: "zmq.Socket[Any]") -> "zmq.Socket[Any]":
    """Return a socket that gets a message each time that `watched` connects or is disconnected."""
    address = "inproc://connection-events"
    watched.monitor(address, zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED)
    monitor: zmq.Socket[Any] = watched.context.socket(zmq.PAIR)
    monitor.rcvhwm = 0  # No limit, because a full queue would block ZMQ's I/O thread.
    monitor.linger = 0
    monitor.connect(address)
    return monitor
