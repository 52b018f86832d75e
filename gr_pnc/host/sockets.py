"""ZMQ sockets with bounded queues, and binding that explains why an address cannot be used."""

import errno
import os
import socket
import stat
import time
from contextlib import suppress
from typing import Any, cast

import zmq

# This frees the frames that are sent without a copy, until its exit handler stops it. Importing it
# early makes that handler run after those that close our sockets.
import zmq.utils.garbage

from gr_pnc.errors import RunFailed

_BIND_TIMEOUT_S = 0.3
"""How long an address in use is tried again, since ZMQ closes a socket in the background.

A longer time covers a slower host, but delays the error when the address really is taken.
"""
_BIND_RETRY_S = 0.02
"""The pause between those tries."""
_PROBE_TIMEOUT_S = 1.0
"""The maximum wait to learn whether a process listens on an IPC path."""
_MIN_ZERO_COPY_BYTES = 1 << 19
"""A shorter frame is copied, which costs less than waking the thread that frees a shared one."""
_IPC_SEND_BUFFER_BYTES = 4 << 20
"""It holds the longest usual frame. Less would cost wake-ups, and more would hold a backlog."""
# Plain integers, because arithmetic on pyzmq's enumerations is slow, and these run in every cycle.
_EVENTS = int(zmq.EVENTS)
_POLLIN = int(zmq.POLLIN)
_DONTWAIT = int(zmq.DONTWAIT)


def open_socket(
    kind: int, max_queued: int, max_bytes: int, context: "zmq.Context[Any] | None" = None
) -> "zmq.Socket[Any]":
    """Return a new ZMQ socket with bounded queues, which drops unsent messages when it is closed.

    Args:
        kind: The socket type, such as `zmq.PUB`.
        max_queued: The maximum number of messages that wait for each peer, in each direction.
        max_bytes: The maximum size of a received frame. A peer that sends more is disconnected.
        context: The ZMQ context of the socket. By default it is the one that the process shares.
    """
    opened: zmq.Socket[Any] = (context or zmq.Context.instance()).socket(kind)
    opened.sndhwm = max_queued
    opened.rcvhwm = max_queued
    opened.maxmsgsize = max_bytes
    opened.linger = 0
    return opened


def descriptor(zmq_socket: "zmq.Socket[Any]") -> int:
    """Return a file descriptor that becomes readable when the ZMQ socket's state may have changed.

    It signals only changes, so wait on it only after `is_readable` has returned False.
    """
    return cast(int, zmq_socket.getsockopt(zmq.FD))


def is_readable(zmq_socket: "zmq.Socket[Any]") -> bool:
    """Return whether a message can be received from the ZMQ socket without waiting."""
    return bool(cast(int, zmq_socket.getsockopt(_EVENTS)) & _POLLIN)


def send_frame(zmq_socket: "zmq.Socket[Any]", frame: bytes) -> None:
    """Queue a frame without waiting, or raise `zmq.Again`. A long frame is not copied."""
    zmq_socket.send(frame, _DONTWAIT, copy=len(frame) < _MIN_ZERO_COPY_BYTES)


def enlarge_ipc_send_buffer(received: zmq.Frame) -> None:
    """Enlarge the system's send buffer of the IPC connection on which a ZMQ frame was received.

    With the default buffer, a long frame wakes both processes many times. ZMQ's own option for this
    acts only on TCP, which does not need it. If the system refuses, the buffer stays as it is.
    """
    with suppress(OSError, zmq.ZMQError):
        source = cast(int, received.get(zmq.SRCFD))
        with socket.fromfd(source, socket.AF_UNIX, socket.SOCK_STREAM) as connection:
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _IPC_SEND_BUFFER_BYTES)


def connect(zmq_socket: "zmq.Socket[Any]", address: str) -> None:
    """Start to connect a ZMQ socket to an IPv4, IPv6 or IPC address, in the background."""
    zmq_socket.ipv6 = address.startswith("tcp://[")
    zmq_socket.connect(address)


def bind(zmq_socket: "zmq.Socket[Any]", address: str, setting: str) -> None:
    """Make a ZMQ socket listen on an IPv4, IPv6 or IPC address.

    Args:
        zmq_socket: The socket. It is closed if this fails.
        address: A ZMQ address, such as tcp://127.0.0.1:5610.
        setting: The config key or the flag that gave the address, for the error message.

    Raises:
        RunFailed: If the address is in use, or cannot be used for another reason.
    """
    zmq_socket.ipv6 = address.startswith("tcp://[")
    deadline = time.monotonic() + _BIND_TIMEOUT_S
    while True:
        try:
            _bind_once(zmq_socket, address)
            return
        except (zmq.ZMQError, OSError) as error:
            if error.errno != errno.EADDRINUSE or time.monotonic() > deadline:
                zmq_socket.close()
                is_os_error = isinstance(error, OSError)
                cause = str(error.strerror) if is_os_error else zmq.strerror(error.errno or 0)
                raise RunFailed(
                    f"cannot listen on {address}: {cause.lower()}; change {setting}"
                ) from None
        time.sleep(_BIND_RETRY_S)


def _bind_once(zmq_socket: "zmq.Socket[Any]", address: str) -> None:
    """Try once to bind a ZMQ socket, and raise `zmq.ZMQError` or `OSError` if that fails."""
    if address.startswith("ipc://"):
        _check_ipc_path_is_free(address.removeprefix("ipc://"))
    try:
        zmq_socket.bind(address)
    except zmq.ZMQError as error:
        if error.errno != errno.ENODEV or not address.startswith("tcp://") or zmq_socket.ipv6:
            raise
        # ZMQ takes a name for that of a network interface. Try it as a host name too.
        host, _, port = address.removeprefix("tcp://").rpartition(":")
        found = socket.getaddrinfo(host.encode(), None, socket.AF_INET)
        zmq_socket.bind(f"tcp://{found[0][4][0]}:{port}")


def _check_ipc_path_is_free(path: str) -> None:
    """Raise `zmq.ZMQError` if the path is an ordinary file, or if a process listens on it.

    ZMQ itself would delete the file, or take the path from its owner, without any error.
    """
    with suppress(OSError):
        if not stat.S_ISSOCK(os.lstat(path).st_mode):
            raise zmq.ZMQError(errno.EEXIST)
    with socket.socket(socket.AF_UNIX) as probe, suppress(OSError):
        probe.settimeout(_PROBE_TIMEOUT_S)
        probe.connect(path)
        raise zmq.ZMQError(zmq.EADDRINUSE)
