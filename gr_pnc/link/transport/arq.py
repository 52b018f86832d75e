"""Selective repeat for one lane: an ordered stream of records, numbered by the byte.

Numbering bytes, not frames, lets a repeat be cut to fit whatever mode is then in use. The
schedule fixes the round trip exactly, so the first acknowledgement that could have covered a
piece and does not is proof of its loss: no timer has to be guessed. Where there are more holes
than an acknowledgement can list, a receipt tells of the latest frames, one bit each.
"""

from bisect import insort
from dataclasses import dataclass, replace
from operator import attrgetter

from gr_pnc.link.format.frames import OFFSETS, Ack, Data, Receipt

MAX_RECORD = 65535
WINDOW = 1 << 20
"""The most bytes of a lane that are sent and unacknowledged."""

_LOSSY_ROUND_TRIPS = 16
"""For so long after a loss, spare room is filled with copies."""


def _ahead(offset: int, of: int) -> int:
    """How far a wrapped offset is ahead of a whole one; negative if it is behind."""
    return (offset - of + OFFSETS // 2) % OFFSETS - OFFSETS // 2


@dataclass(slots=True)
class _Piece:
    start: int
    stop: int
    sent: int = 0
    """The tick at which it last left."""
    frame: tuple[int, int] = (0, 0)
    """The cycle's number then, and the frame's place in it."""
    copied: int = 0
    """The tick at which it, or a copy, last left."""

    def split(self, most: int) -> "_Piece | None":
        """Keep the first `most` bytes, and return the rest if there is any."""
        if self.stop - self.start <= most:
            return None
        rest, self.stop = replace(self, start=self.start + most), self.start + most
        return rest


class Outbox:
    """`round_trip` is in ticks, which are cycles."""

    def __init__(self, lane: int, round_trip: int) -> None:
        self._lane, self._round_trip = lane, round_trip
        self._bytes = bytearray()
        self._in_flight: list[_Piece] = []
        self._lost: list[_Piece] = []
        """In the order of the stream."""
        self._next = self._lossy_until = 0
        self.acknowledged = 0
        self.repeats = 0

    @property
    def unacknowledged(self) -> int:
        return len(self._bytes)

    @property
    def unsent(self) -> int:
        return self.acknowledged + len(self._bytes) - self._next

    @property
    def waiting(self) -> int:
        """Bytes that want a place in a frame."""
        lost = sum([piece.stop - piece.start for piece in self._lost]) if self._lost else 0
        return self.unsent + lost

    def put(self, record: bytes) -> None:
        self._bytes += len(record).to_bytes(2, "big") + record

    def take(
        self, most: int, tick: int, fresh: bool = True, frame: tuple[int, int] = (0, 0)
    ) -> Data | None:
        """The next piece to send: the oldest loss, or else new bytes if `fresh` allows."""
        if self._lost:
            piece = self._lost.pop(0)
            if rest := piece.split(most):
                self._lost.insert(0, rest)
            self.repeats += 1
            self._lossy_until = tick + _LOSSY_ROUND_TRIPS * self._round_trip
        else:
            size = min(most, self.unsent, self.acknowledged + WINDOW - self._next)
            if size <= 0 or not fresh:
                return None
            piece = _Piece(self._next, self._next + size)
            self._next = piece.stop
        piece.sent, piece.copied, piece.frame = tick, tick, frame
        self._in_flight.append(piece)
        return self._data(piece)

    def take_copy(self, most: int, tick: int) -> Data | None:
        """On a lossy link, a piece whose fate is still unknown. It may save a round trip."""
        if tick >= self._lossy_until or not self._in_flight:
            return None
        piece = min(self._in_flight, key=attrgetter("copied"))
        if piece.copied == tick:
            return None
        if rest := piece.split(most):
            self._in_flight.append(rest)
        piece.copied = tick
        return self._data(piece)

    def _data(self, piece: _Piece) -> Data:
        span = slice(piece.start - self.acknowledged, piece.stop - self.acknowledged)
        return Data(self._lane, piece.start, bytes(self._bytes[span]))

    def acknowledge(self, ack: Ack, tick: int) -> None:
        gained = _ahead(ack.offset, self.acknowledged)
        if not self._bytes or not 0 <= gained <= self._next - self.acknowledged:
            return
        del self._bytes[:gained]
        base = self.acknowledged = self.acknowledged + gained
        ranges = [(base + start, base + stop) for start, stop in ack.ranges]
        judged = self._next if ack.complete else max((b for _, b in ranges), default=base + 1)
        self._lost = _outside(self._lost, base, ranges)
        pieces, self._in_flight = _outside(self._in_flight, base, ranges), []
        first = min((piece.start for piece in (*pieces, *self._lost[:1])), default=self._next)
        if first > base:  # a receipt was misread
            self._lost.insert(0, _Piece(base, min([first, *(start for start, _ in ranges)])))
        for piece in pieces:
            due = tick - piece.sent >= self._round_trip
            if due:
                piece.sent = tick - self._round_trip
            # Beyond what the acknowledgement had room to list, it proves nothing yet.
            self._sort(piece, lost=due and piece.start < judged)

    def take_receipt(self, receipt: Receipt) -> None:
        pieces, self._in_flight = self._in_flight, []
        for piece in pieces:
            if not (arrived := receipt.tells(*piece.frame)):
                self._sort(piece, lost=arrived is False)

    def expire(self, tick: int) -> None:
        """Give up on pieces of which no acknowledgement has spoken at all."""
        oldest = tick - 2 * self._round_trip
        if self._in_flight and min(map(attrgetter("sent"), self._in_flight)) < oldest:
            pieces, self._in_flight = self._in_flight, []
            for piece in pieces:
                self._sort(piece, lost=piece.sent < oldest)

    def _sort(self, piece: _Piece, lost: bool) -> None:
        if lost:
            insort(self._lost, piece, key=attrgetter("start"))
        else:
            self._in_flight.append(piece)


def _outside(pieces: list[_Piece], base: int, ranges: list[tuple[int, int]]) -> list[_Piece]:
    """The pieces, less what lies before `base` or within a range."""
    kept = [piece for piece in pieces if piece.stop > base]
    for piece in kept:
        piece.start = max(piece.start, base)
    for start, stop in ranges:
        kept = [piece for piece in kept if piece.start < start or stop < piece.stop]
    return kept


class Inbox:
    def __init__(self, lane: int) -> None:
        self._lane = lane
        self._islands: list[tuple[int, bytearray]] = []
        self._partial = bytearray()
        self.received = 0
        self.in_use = False

    @property
    def holes(self) -> int:
        return len(self._islands)

    def put(self, data: Data) -> list[bytes]:
        """Return the records that this piece completes."""
        self.in_use = True
        start = self.received + _ahead(data.offset, self.received)
        stop = start + len(data.payload)
        if stop <= self.received or stop > self.received + WINDOW or not data.payload:
            return []
        island: bytes | bytearray = data.payload
        if self._islands or start > self.received:
            self._join(start, bytearray(island))
            if self._islands[0][0] > self.received:
                return []
            start, island = self._islands.pop(0)
        self._partial += island[self.received - start :]
        self.received = start + len(island)
        records = []
        while len(self._partial) >= (size := 2 + int.from_bytes(self._partial[:2], "big")):
            records.append(bytes(self._partial[2:size]))
            del self._partial[:size]
        return records

    def _join(self, start: int, piece: bytearray) -> None:
        if self._islands and start == self._islands[-1][0] + len(self._islands[-1][1]):
            self._islands[-1][1].extend(piece)
            return
        joined: list[tuple[int, bytearray]] = []
        for begin, island in sorted([*self._islands, (start, piece)], key=lambda pair: pair[0]):
            overlap = joined[-1][0] + len(joined[-1][1]) - begin if joined else -1
            if overlap < 0:
                joined.append((begin, island))
            else:
                joined[-1][1].extend(island[overlap:])
        self._islands = joined

    def ack(self, most_ranges: int) -> Ack:
        if not self._islands:
            return Ack(self._lane, self.received)
        ranges = tuple(
            (start - self.received, start + len(island) - self.received)
            for start, island in self._islands[:most_ranges]
        )
        return Ack(self._lane, self.received, ranges, len(ranges) == len(self._islands))
