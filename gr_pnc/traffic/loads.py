"""Test traffic that the other end node can check, byte for byte."""

import random
from collections import deque

from gr_pnc.errors import RunFailed
from gr_pnc.phy.sequences import sequence_bytes

MIN_MESSAGE_BYTES = 8
MESSAGES_PER_SECOND = 100

_REMEMBERED_MESSAGES = 256
"""A duplicate is noticed among so many recent messages. More would make each check slower."""

_PERIOD = 65521
"""The pattern's length in bytes. It is a prime, so that a lost or repeated frame always shows."""


class Pattern:
    """An endless stream of pseudo-random bytes, which the sender and the receiver both know."""

    def __init__(self, sender: str) -> None:
        """Start the stream of the node named `sender`."""
        self._twice = 2 * sequence_bytes(f"load {sender}", _PERIOD)
        self._position = 0

    def read(self, max_bytes: int) -> bytes:
        """Return the next bytes of the stream, at most `max_bytes`."""
        start = self._position % _PERIOD
        size = min(max_bytes, _PERIOD)
        self._position += size
        return self._twice[start : start + size]

    def check(self, data: bytes) -> None:
        """Raise `RunFailed` unless `data` is the next part of the stream."""
        for start in range(0, len(data), _PERIOD):
            part = data[start : start + _PERIOD]
            if part != self.read(len(part)):
                raise RunFailed(f"the test load arrived changed before byte {self._position}")

    def rewind(self) -> None:
        """Go back to the start of the stream."""
        self._position = 0


class Messages:
    """Numbered test messages of one size, created at random times that do not follow the cycle."""

    def __init__(self, size: int, sender: str, ordered: bool = True) -> None:
        """Prepare messages of `size` bytes. With `ordered`, none may overtake another."""
        self._size = size
        self._ordered = ordered
        self._rng = random.Random(sender)
        self._due: float | None = None
        self._made = 0
        self._received = deque[int](maxlen=_REMEMBERED_MESSAGES)

    def _message(self, number: int) -> bytes:
        """Return the message of this number: the number in 4 bytes, and pseudo-random bytes."""
        return number.to_bytes(4, "big") + sequence_bytes(f"message {number}", self._size - 4)

    def take(self, now: float) -> list[tuple[bytes, float]]:
        """Return the messages due by `now`, each with its creation time in seconds."""
        made = []
        self._due = now if self._due is None else max(self._due, now - 1)
        while self._due <= now:
            made.append((self._message(self._made), self._due))
            self._made += 1
            self._due += self._rng.uniform(0.5, 1.5) / MESSAGES_PER_SECOND
        return made

    def check(self, message: bytes) -> None:
        """Raise `RunFailed` if a received message is corrupted, repeated or out of order."""
        number = int.from_bytes(message[:4], "big")
        overtaken = self._ordered and self._received and number < self._received[-1]
        if overtaken or number in self._received or message != self._message(number):
            raise RunFailed(
                f"test message {number} arrived changed, twice or out of order; "
                "check that both end nodes have the same --message-bytes"
            )
        self._received.append(number)

    def rewind(self) -> None:
        """Forget the received messages, for a peer that has restarted."""
        self._received.clear()
