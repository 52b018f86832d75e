"""ZMQ sockets with bounded queues, and binding that says what went wrong."""

import socket
from contextlib import suppress
from typing import Any

import zmq

from gr_pnc.errors import RunFailed


def open_socket(kind: int, queued: int, longest: int) -> "zmq.Socket[Any]":
    """At most `queued` messages wait each way, and none longer than `longest` bytes is read."""
    opened: zmq.Socket[Any] = zmq.Context.instance().socket(kind)
    opened.sndhwm = opened.rcvhwm = queued
    opened.maxmsgsize = longest
    opened.linger = 0
    return opened


def bind(opened: "zmq.Socket[Any]", address: str, setting: str) -> None:
    """`setting` is the key or flag that the user would change."""
    try:
        _refuse_live_path(address)
        opened.bind(address)
    except zmq.ZMQError as error:
        opened.close()
        cause = zmq.strerror(error.errno or 0).lower()
        raise RunFailed(f"cannot listen on {address}: {cause}; change {setting}") from None


def _refuse_live_path(address: str) -> None:
    """ZMQ would take an IPC path from its living owner without a word."""
    if address.startswith("ipc://"):
        with socket.socket(socket.AF_UNIX) as probe, suppress(OSError):
            probe.settimeout(1)
            probe.connect(address.removeprefix("ipc://"))
            raise zmq.ZMQError(zmq.EADDRINUSE)
