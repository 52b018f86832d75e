"""Selective repeat for one lane: an ordered stream of records, numbered by the byte.

Numbering bytes, not frames, lets a repeat be cut to fit whatever mode is then in use. The
schedule fixes the round trip exactly, so the first acknowledgement that could have covered a
piece and does not is proof of its loss: no timer has to be guessed.
"""

from dataclasses import dataclass

from gr_pnc.link.frames import OFFSETS, Ack, Data

MAX_RECORD = 65535
WINDOW = 1 << 20
"""The most bytes of a lane that are sent and unacknowledged."""


def _ahead(offset: int, of: int) -> int:
    """How far a wrapped offset is ahead of a whole one; negative if it is behind."""
    return (offset - of + OFFSETS // 2) % OFFSETS - OFFSETS // 2


@dataclass
class _Piece:
    start: int
    stop: int
    sent: int | None
    """The tick at which it last left, or None if it is known lost."""


class Outbox:
    """`round_trip` is in ticks, which are cycles."""

    def __init__(self, lane: int, round_trip: int) -> None:
        self._lane, self._round_trip = lane, round_trip
        self._bytes = bytearray()
        self._pieces: list[_Piece] = []
        self._next = 0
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
        return self.unsent + sum(p.stop - p.start for p in self._pieces if p.sent is None)

    def put(self, record: bytes) -> None:
        self._bytes += len(record).to_bytes(2, "big") + record

    def take(self, most: int, tick: int, fresh: bool = True) -> Data | None:
        """The next piece to send: the oldest loss, or else new bytes if `fresh` allows."""
        index = next((i for i, piece in enumerate(self._pieces) if piece.sent is None), None)
        if index is not None:
            piece = self._pieces[index]
            if piece.stop - piece.start > most:
                self._pieces.insert(index + 1, _Piece(piece.start + most, piece.stop, None))
                piece.stop = piece.start + most
            piece.sent = tick
            self.repeats += 1
        else:
            size = min(most, self.unsent, self.acknowledged + WINDOW - self._next)
            if size <= 0 or not fresh:
                return None
            piece = _Piece(self._next, self._next + size, tick)
            self._pieces.append(piece)
            self._next = piece.stop
        span = slice(piece.start - self.acknowledged, piece.stop - self.acknowledged)
        return Data(self._lane, piece.start, bytes(self._bytes[span]))

    def acknowledge(self, ack: Ack, tick: int) -> None:
        gained = _ahead(ack.offset, self.acknowledged)
        if not 0 <= gained <= self._next - self.acknowledged:
            return
        del self._bytes[:gained]
        base = self.acknowledged = self.acknowledged + gained
        judged = self._next if ack.complete else base + max((b for _, b in ack.ranges), default=1)
        kept = []
        for piece in self._pieces:
            piece.start = max(piece.start, base)
            if piece.stop <= base or any(
                base + start <= piece.start and piece.stop <= base + stop
                for start, stop in ack.ranges
            ):
                continue
            if piece.sent is not None and tick - piece.sent >= self._round_trip:
                # Beyond what the acknowledgement had room to list, it proves nothing yet.
                piece.sent = None if piece.start < judged else tick - self._round_trip
            kept.append(piece)
        self._pieces = kept

    def expire(self, tick: int) -> None:
        """Give up on pieces of which no acknowledgement has spoken at all."""
        for piece in self._pieces:
            if piece.sent is not None and tick - piece.sent > 2 * self._round_trip:
                piece.sent = None


class Inbox:
    def __init__(self, lane: int) -> None:
        self._lane = lane
        self._islands: list[tuple[int, bytearray]] = []
        self._partial = bytearray()
        self.received = 0
        self.in_use = False

    def put(self, data: Data) -> list[bytes]:
        """Return the records that this piece completes."""
        self.in_use = True
        start = self.received + _ahead(data.offset, self.received)
        stop = start + len(data.payload)
        if stop <= self.received or stop > self.received + WINDOW or not data.payload:
            return []
        self._join(start, bytearray(data.payload))
        start, island = self._islands[0]
        if start > self.received:
            return []
        del self._islands[0]
        self._partial += island[self.received - start :]
        self.received = start + len(island)
        records = []
        while len(self._partial) >= (size := 2 + int.from_bytes(self._partial[:2], "big")):
            records.append(bytes(self._partial[2:size]))
            del self._partial[:size]
        return records

    def _join(self, start: int, piece: bytearray) -> None:
        joined: list[tuple[int, bytearray]] = []
        for begin, island in sorted([*self._islands, (start, piece)], key=lambda pair: pair[0]):
            overlap = joined[-1][0] + len(joined[-1][1]) - begin if joined else -1
            if overlap < 0:
                joined.append((begin, island))
            else:
                joined[-1][1].extend(island[overlap:])
        self._islands = joined

    def ack(self, most_ranges: int) -> Ack:
        ranges = tuple(
            (start - self.received, start + len(island) - self.received)
            for start, island in self._islands[:most_ranges]
        )
        return Ack(self._lane, self.received, ranges, len(ranges) == len(self._islands))
