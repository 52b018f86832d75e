"""Datagrams with a deadline: repeated while there is room, delivered once, and dropped if late."""

from collections import deque
from dataclasses import dataclass
from operator import attrgetter

from gr_pnc.link.format.frames import (
    EXPRESS_HEADER,
    EXPRESS_NUMBERS,
    FRAGMENT_HEADER,
    Express,
    ExpressAck,
)

_MOST_WAITING = 1024
_MOST_IN_PIECES = 64
_LEAST_FRAGMENT = 16
_MOST_ACKNOWLEDGED = 120


@dataclass
class _Waiting:
    number: int
    payload: bytes
    last_chance: float
    sent: int = 0
    """How often it has gone out whole."""
    cursor: int = 0
    sent_at: int = -1


class ExpressOutbox:
    """Times are in seconds, and ticks are cycles."""

    def __init__(self) -> None:
        self._waiting: dict[int, _Waiting] = {}
        self._next = 0
        self.expired = 0
        """Datagrams that were dropped before they had gone out even once."""

    def __len__(self) -> int:
        return len(self._waiting)

    def put(self, payload: bytes, last_chance: float) -> int:
        """Returns its number. A full outbox gives up its oldest."""
        number, self._next = self._next, (self._next + 1) % EXPRESS_NUMBERS
        self._waiting[number] = _Waiting(number, payload, last_chance)
        if len(self._waiting) > _MOST_WAITING:
            self.expired += not self._waiting.pop(next(iter(self._waiting))).sent
        return number

    def expire(self, now: float) -> None:
        for late in [each for each in self._waiting.values() if each.last_chance < now]:
            self.expired += not self._waiting.pop(late.number).sent

    def acknowledge(self, ack: ExpressAck) -> None:
        for number in ack.numbers:
            self._waiting.pop(number, None)

    def take(self, room: int, frame_room: int, tick: int, repeats: bool) -> bytes:
        """Chunks of at most `room` bytes, each datagram once in a tick.

        New ones go first, and then those that have rested longest: a fade that spoilt one try
        would spoil the next, if that came at once.
        """
        body = b""
        for each in sorted(self._waiting.values(), key=attrgetter("sent_at")):
            size, left = len(each.payload), room - len(body)
            if each.sent_at == tick or (each.sent and not repeats):
                continue
            if size + EXPRESS_HEADER <= left:
                start, stop = 0, size
            elif left >= FRAGMENT_HEADER + _LEAST_FRAGMENT and (
                not each.sent or size + EXPRESS_HEADER > frame_room
            ):
                start, stop = each.cursor, min(size, each.cursor + left - FRAGMENT_HEADER)
            else:
                continue
            body += Express(each.number, start, size, each.payload[start:stop]).pack()
            each.cursor = stop
            if stop == size:
                each.sent, each.cursor, each.sent_at = each.sent + 1, 0, tick
        return body


class ExpressInbox:
    def __init__(self) -> None:
        self._newest = EXPRESS_NUMBERS - 1
        self._delivered = bytearray(EXPRESS_NUMBERS)
        """A flag for each number. Those just ahead of the newest are from before the wrap."""
        self._pieces: dict[int, tuple[bytearray, bytearray]] = {}
        self._unacknowledged = deque[int](maxlen=_MOST_ACKNOWLEDGED)

    def put(self, chunk: Express) -> bytes | None:
        """The datagram, if this chunk completes it for the first time."""
        number = chunk.number
        # Chunks come in the order of sending, and only an outbox's worth can be repeats.
        if (self._newest - number) % EXPRESS_NUMBERS > _MOST_WAITING:
            while self._newest != number:
                self._newest = (self._newest + 1) % EXPRESS_NUMBERS
                self._delivered[self._newest] = False
                self._pieces.pop(self._newest, None)
        payload = None if self._delivered[number] else self._assembled(chunk)
        if payload is not None:
            self._delivered[number] = True
        if self._delivered[number]:
            self._unacknowledged.append(number)
        return payload

    def _assembled(self, chunk: Express) -> bytes | None:
        number, start, size, part = chunk
        if len(part) == size:
            self._pieces.pop(number, None)
            return part
        payload, known = self._pieces.setdefault(number, (bytearray(size), bytearray(size)))
        if len(payload) == size:
            payload[start : start + len(part)], known[start : start + len(part)] = (
                part,
                b"\1" * len(part),
            )
        if len(self._pieces) > _MOST_IN_PIECES:
            del self._pieces[next(iter(self._pieces))]
        return bytes(self._pieces.pop(number, (payload,))[0]) if all(known) else None

    def ack(self) -> ExpressAck | None:
        """Of what has come since the last one. If it is lost, the next repeat calls up another."""
        behind = {(self._newest - each) % EXPRESS_NUMBERS for each in self._unacknowledged}
        self._unacknowledged.clear()
        bitmap = sum(1 << each for each in behind if each < _MOST_ACKNOWLEDGED)
        return ExpressAck(self._newest, bitmap) if bitmap else None


class ExpressDemand:
    """The bytes that a cycle should hold: the largest datagram of late, or twice the mean."""

    def __init__(self, cycle_s: float, first_guess: int) -> None:
        self._kept = max(0.0, 1 - cycle_s)  # so it forgets in about a second
        self._mean, self._largest = 0.0, first_guess
        self._idle_cycles, self._patience = 0, round(1 / cycle_s) + 1
        self._largest_next = 0

    def add(self, size: int) -> None:
        self._mean += (1 - self._kept) * (size + EXPRESS_HEADER)
        self._largest_next = max(self._largest_next, size + EXPRESS_HEADER)
        self._largest = max(self._largest, self._largest_next)

    def tick(self) -> None:
        self._mean *= self._kept
        self._idle_cycles += 1
        if self._idle_cycles >= self._patience:
            self._idle_cycles, self._largest, self._largest_next = 0, self._largest_next, 0

    @property
    def bytes_a_cycle(self) -> int:
        return max(self._largest, round(2 * self._mean)) if self._largest else 0
