"""ZMQ's wire protocol, ZMTP 3.0 with no security (https://rfc.zeromq.org/spec/23).

libzmq passes every message through a thread of its own, which costs a process two more wake-ups
and two more copies in each cycle. With `Dealer` and `Router`, the thread that works on the samples
reads and writes them. Either also talks to libzmq.
"""

import socket
import struct

GREETING = (b"\xff" + bytes(8) + b"\x7f\x03\x00NULL").ljust(64, b"\x00")
READY = b"\x05READY"
MORE, LONG, COMMAND = 1, 2, 4
"""A frame's flags."""
LONG_HEAD = struct.Struct(">BQ")
NO_SIGNAL = int(getattr(socket, "MSG_NOSIGNAL", 0))
SEND_BUFFER = 4 << 20


def is_greeting(head: memoryview) -> bool:
    return head[0] == 0xFF and head[10] >= 3 and head[12:32] == GREETING[12:32]


def command(body: bytes) -> bytes:
    return bytes((COMMAND, len(body))) + body


def ready(socket_type: bytes) -> bytes:
    """The frame that ends the handshake."""
    return command(READY + b"\x0bSocket-Type" + len(socket_type).to_bytes(4, "big") + socket_type)


def pong(body: memoryview) -> bytes | None:
    """The frame that answers a command, if that is a heartbeat."""
    return command(b"\x04PONG" + body[7:23]) if bytes(body[:5]) == b"\x04PING" else None


def host_and_port(address: str) -> tuple[str, int]:
    host, _, port = address.removeprefix("tcp://").rpartition(":")
    return host.strip("[]"), int(port)


def ipc_path(address: str) -> str:
    """A leading @ names one of Linux's abstract sockets."""
    path = address.removeprefix("ipc://")
    return "\0" + path[1:] if path.startswith("@") else path
