"""The feed from a node to its monitors, over ZMQ. What a monitor is too slow for is dropped."""

import math
from contextlib import suppress
from typing import Annotated, NamedTuple

import numpy as np
import zmq
from pydantic import BaseModel, Field, FiniteFloat

from gr_pnc.arrays import Samples
from gr_pnc.errors import BadInput
from gr_pnc.host import sockets
from gr_pnc.host.addresses import checked_address
from gr_pnc.roles import Role

DEFAULT_ADDRESS = "tcp://127.0.0.1:5620"

_MAGIC = b"PNCM\x01"  # The last byte is the format's version.
_MAX_QUEUED = 4
"""The updates that may wait for a monitor. More would show a slow monitor older data."""
_MAX_MESSAGE_BYTES = 1 << 16


class News(BaseModel):
    """The figures of one update.

    Attributes:
        role: The node that sends it.
        seconds: The air time since the node started.
        troubles: The node's present warnings. The name is part of the feed's format.
        readings: The mean of each reading since the last update.
    """

    role: Role
    seconds: FiniteFloat
    troubles: list[Annotated[str, Field(max_length=500)]] = Field(max_length=16)
    readings: dict[Annotated[str, Field(pattern=r"^\w+_\w+$")], FiniteFloat] = Field(max_length=64)


class Update(NamedTuple):
    """One message of the feed: figures, and some equalised symbols for a constellation plot."""

    news: News
    symbols: Samples

    def pack(self) -> bytes:
        """Return the magic bytes, one line of JSON, and the symbols as little-endian complex64."""
        line = self.news.model_dump_json().encode()
        return _MAGIC + line + b"\n" + self.symbols.astype("<c8").tobytes()

    @classmethod
    def parse(cls, message: bytes) -> "Update | None":
        """Read a message of the feed. Return None if it is not one."""
        if not message.startswith(_MAGIC):
            return None
        line, _, rest = message.removeprefix(_MAGIC).partition(b"\n")
        try:
            news = News.model_validate_json(line)
            symbols = np.frombuffer(rest, "<c8")
        except ValueError:
            return None
        return cls(news, symbols[np.isfinite(symbols)].astype(np.complex64))


def monitor_address(text: str) -> str:
    """Return the ZMQ address for PORT, HOST:PORT or a whole ZMQ address.

    Examples:
        >>> monitor_address("5620")
        'tcp://127.0.0.1:5620'
    """
    if "://" not in text:
        text = f"tcp://{text}" if ":" in text else f"tcp://127.0.0.1:{text}"
    try:
        return checked_address(text)
    except ValueError as error:
        raise BadInput(f"the monitor's address: {error}") from None


class Publisher:
    """A node's end of the feed."""

    def __init__(self, address: str) -> None:
        """Bind to the address that the user gave."""
        self._address = monitor_address(address)
        self.open()

    def open(self) -> None:
        """Bind the socket, also after `close`."""
        self._socket = sockets.open_socket(zmq.PUB, _MAX_QUEUED, _MAX_MESSAGE_BYTES)
        # Otherwise the kernel would keep minutes of stale updates.
        self._socket.sndbuf = _MAX_MESSAGE_BYTES
        sockets.bind(self._socket, self._address, "--monitor")

    def send(self, update: Update) -> None:
        """Send an update without waiting. A subscriber that has no room for it misses it."""
        if not self._socket.closed:
            self._socket.send(update.pack(), zmq.NOBLOCK)

    def close(self) -> None:
        """Close the socket, which frees the address."""
        self._socket.close()


class Subscriber:
    """A monitor's end of the feed. It may start before the node, and survives the node's restart.

    Attributes:
        address: The ZMQ address of the node.
        unreadable: The number of messages in a row that were not of this feed.
    """

    def __init__(self, address: str) -> None:
        """Connect to the address that the user gave."""
        self.address = monitor_address(address)
        self._socket = sockets.open_socket(zmq.SUB, _MAX_QUEUED, _MAX_MESSAGE_BYTES)
        self._socket.subscribe(b"")
        try:
            sockets.connect(self._socket, self.address)
        except zmq.ZMQError:
            self._socket.close()
            raise BadInput(f"cannot connect to {self.address}; name the node's host") from None
        self.unreadable = 0

    def receive(self, timeout_s: float) -> Update | None:
        """Return the next update, or None if no readable one arrives within the timeout."""
        if self._socket.poll(math.ceil(1e3 * timeout_s)):
            with suppress(zmq.Again):
                update = Update.parse(self._socket.recv(zmq.NOBLOCK))
                self.unreadable = 0 if update else self.unreadable + 1
                return update
        return None

    def close(self) -> None:
        """Close the socket."""
        self._socket.close()
