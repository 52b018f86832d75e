"""Test traffic that the other end can check, byte for byte."""

import random
from collections import deque

from gr_pnc.errors import RunFailed
from gr_pnc.phy.sequences import sequence_bytes

LEAST_MESSAGE_BYTES = 8
MESSAGES_A_SECOND = 100

_REMEMBERED = 256
_PERIOD = 65521
"""A prime, so that no lost or repeated frame leaves the pattern in step."""


class Pattern:
    """An endless stream of known bytes."""

    def __init__(self, sender: str) -> None:
        self._twice = 2 * sequence_bytes(f"load {sender}", _PERIOD)
        self._position = 0

    def read(self, most: int) -> bytes:
        start, size = self._position % _PERIOD, min(most, _PERIOD)
        self._position += size
        return self._twice[start : start + size]

    def check(self, data: bytes) -> None:
        for start in range(0, len(data), _PERIOD):
            part = data[start : start + _PERIOD]
            if part != self.read(len(part)):
                raise RunFailed(f"the test load arrived changed before byte {self._position}")

    def rewind(self) -> None:
        self._position = 0


class Messages:
    """Numbered messages of one size, made at times that bear no relation to the cycle."""

    def __init__(self, size: int, sender: str, ordered: bool = True) -> None:
        self._size, self._ordered = size, ordered
        self._rng = random.Random(sender)
        self._due: float | None = None
        self._made = 0
        self._heard = deque[int](maxlen=_REMEMBERED)

    def _message(self, number: int) -> bytes:
        return number.to_bytes(4, "big") + sequence_bytes(f"message {number}", self._size - 4)

    def take(self, now: float) -> list[tuple[bytes, float]]:
        """The messages that have come due, and the time in seconds at which each was made."""
        made = []
        self._due = now if self._due is None else max(self._due, now - 1)
        while self._due <= now:
            made.append((self._message(self._made), self._due))
            self._made += 1
            self._due += self._rng.uniform(0.5, 1.5) / MESSAGES_A_SECOND
        return made

    def check(self, message: bytes) -> None:
        number = int.from_bytes(message[:4], "big")
        overtaken = self._ordered and self._heard and number < self._heard[-1]
        if overtaken or number in self._heard or message != self._message(number):
            raise RunFailed(
                f"test message {number} arrived changed, twice or out of order; "
                "do both ends have the same --message-bytes?"
            )
        self._heard.append(number)

    def rewind(self) -> None:
        self._heard.clear()
