"""From a node to its monitors, over ZMQ. What a monitor is too slow for is dropped."""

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

USUAL_ADDRESS = "tcp://127.0.0.1:5620"

_MAGIC = b"PNCM\x01"  # the last byte is the format's version
_QUEUED = 4
_LONGEST = 1 << 16


class News(BaseModel):
    role: Role
    seconds: FiniteFloat
    """Of air time since the node began."""
    troubles: list[Annotated[str, Field(max_length=500)]] = Field(max_length=16)
    readings: dict[Annotated[str, Field(pattern=r"^\w+_\w+$")], FiniteFloat] = Field(max_length=64)


class Update(NamedTuple):
    news: News
    symbols: Samples

    def pack(self) -> bytes:
        """The magic, one line of JSON, and the symbols as little-endian float32 pairs."""
        line = self.news.model_dump_json().encode()
        return _MAGIC + line + b"\n" + self.symbols.astype("<c8").tobytes()

    @classmethod
    def parse(cls, message: bytes) -> "Update | None":
        if not message.startswith(_MAGIC):
            return None
        line, _, rest = message.removeprefix(_MAGIC).partition(b"\n")
        try:
            news, symbols = News.model_validate_json(line), np.frombuffer(rest, "<c8")
        except ValueError:
            return None
        return cls(news, symbols[np.isfinite(symbols)].astype(np.complex64))


def monitor_address(text: str) -> str:
    """A ZMQ address from one, or from PORT or HOST:PORT.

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
    def __init__(self, address: str) -> None:
        self._address = monitor_address(address)
        self.open()

    def open(self) -> None:
        self._socket = sockets.open_socket(zmq.PUB, _QUEUED, _LONGEST)
        self._socket.sndbuf = _LONGEST  # or the kernel would keep minutes of stale news
        sockets.bind(self._socket, self._address, "--monitor")

    def send(self, update: Update) -> None:
        """It never waits: a PUB socket drops what a subscriber has no room for."""
        if not self._socket.closed:
            self._socket.send(update.pack(), zmq.NOBLOCK)

    def close(self) -> None:
        self._socket.close()


class Subscriber:
    """It may start before the node, and outlives a restart."""

    def __init__(self, address: str) -> None:
        self.address = monitor_address(address)
        self._socket = sockets.open_socket(zmq.SUB, _QUEUED, _LONGEST)
        self._socket.subscribe(b"")
        try:
            sockets.connect(self._socket, self.address)
        except zmq.ZMQError:
            self._socket.close()
            raise BadInput(f"cannot connect to {self.address}; name the node's host") from None
        self.unreadable = 0

    def receive(self, timeout_s: float) -> Update | None:
        if self._socket.poll(math.ceil(1e3 * timeout_s)):
            with suppress(zmq.Again):
                update = Update.parse(self._socket.recv(zmq.NOBLOCK))
                self.unreadable = 0 if update else self.unreadable + 1
                return update
        return None

    def close(self) -> None:
        self._socket.close()
