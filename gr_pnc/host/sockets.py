"""ZMQ sockets with bounded queues, and binding that says what went wrong."""

import errno
import os
import socket
import stat
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import zmq

from gr_pnc.errors import RunFailed

_CLOSING_S = 0.3
"""ZMQ closes a socket in the background, so its address is not free at once."""
_Bound = TypeVar("_Bound")


def open_socket(kind: int, queued: int, longest: int) -> "zmq.Socket[Any]":
    """At most `queued` messages wait each way, and none longer than `longest` bytes is read."""
    opened: zmq.Socket[Any] = zmq.Context.instance().socket(kind)
    opened.sndhwm = opened.rcvhwm = queued
    opened.maxmsgsize = longest
    opened.linger = 0
    return opened


def connect(opened: "zmq.Socket[Any]", address: str) -> None:
    opened.ipv6 = address.startswith("tcp://[")
    opened.connect(address)


def bind(opened: "zmq.Socket[Any]", address: str, setting: str) -> None:
    """`setting` is the key or flag that the user would change."""
    opened.ipv6 = address.startswith("tcp://[")
    try:
        when_free(lambda: opened.bind(address), address, setting)
    except RunFailed:
        opened.close()
        raise


def when_free(listen: Callable[[], _Bound], address: str, setting: str) -> _Bound:
    """Call `listen`, once nobody else has the address."""
    deadline = time.monotonic() + _CLOSING_S
    while True:
        try:
            _refuse_live_path(address)
            return listen()
        except (zmq.ZMQError, OSError) as error:
            if error.errno != errno.EADDRINUSE or time.monotonic() > deadline:
                ours = isinstance(error, OSError)
                cause = (str(error.strerror) if ours else zmq.strerror(error.errno or 0)).lower()
                raise RunFailed(f"cannot listen on {address}: {cause}; change {setting}") from None
        time.sleep(0.02)


def _refuse_live_path(address: str) -> None:
    """ZMQ would take an IPC path from its living owner, or delete a file there, without a word."""
    if address.startswith("ipc://"):
        with suppress(OSError):
            if not stat.S_ISSOCK(os.lstat(address.removeprefix("ipc://")).st_mode):
                raise zmq.ZMQError(errno.EEXIST)
        with socket.socket(socket.AF_UNIX) as probe, suppress(OSError):
            probe.settimeout(1)
            probe.connect(address.removeprefix("ipc://"))
            raise zmq.ZMQError(zmq.EADDRINUSE)
