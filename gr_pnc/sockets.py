"""ZMQ sockets with bounded queues, and binding that says what went wrong."""

import errno
import os
import socket
import stat
import time
from contextlib import suppress
from typing import Any

import zmq

from gr_pnc.errors import RunFailed

_CLOSING_S = 0.3
"""ZMQ closes a socket in the background, so its address is not free at once."""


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
    deadline = time.monotonic() + _CLOSING_S
    while True:
        try:
            _refuse_live_path(address)
            opened.bind(address)
            return
        except zmq.ZMQError as error:
            if error.errno != zmq.EADDRINUSE or time.monotonic() > deadline:
                opened.close()
                cause = zmq.strerror(error.errno or 0).lower()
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
