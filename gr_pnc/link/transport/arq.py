"""Selective-repeat ARQ for one logical channel, which is an ordered stream of records.

A record is one datagram, or one piece of the user's stream, after a length of two bytes.

The bytes are numbered, and not the frames. So a retransmission can be cut to fit whichever mode is
in use by then. The schedule fixes the round-trip time exactly, so no timer has to be estimated: a
piece is lost if the first acknowledgement that could have covered it does not. If there are more
holes than an acknowledgement can list, a block acknowledgement gives one bit for each recent frame.

Time is in *ticks*: a count of the cycles at this end node, which does not wrap.
"""

from bisect import insort
from dataclasses import dataclass, replace
from operator import attrgetter

from gr_pnc.link.format.chunks import OFFSET_MODULUS, RECORD_HEADER_BYTES, Ack, BlockAck, Data

MAX_RECORD = 65535
"""The length of the longest record, in bytes."""
WINDOW_BYTES = 1 << 20
"""The most bytes of a logical channel that may be sent and not yet acknowledged.

It must be below half of `OFFSET_MODULUS`. A larger window keeps a fast link busy through a longer
run of losses, and needs more memory at both end nodes.
"""

_COPY_ROUND_TRIPS = 16
"""For this many round trips after a loss, spare room in a frame carries copies of data in flight.

A longer time also covers rare losses. A shorter one saves CPU time on a link that has recovered.
"""


def _wrapped_distance(offset: int, reference: int) -> int:
    """Return by how many bytes an offset modulo 2^24 is ahead of a reference that does not wrap.

    The result is negative if it is behind, and lies from −2^23 to 2^23 − 1.
    """
    return (offset - reference + OFFSET_MODULUS // 2) % OFFSET_MODULUS - OFFSET_MODULUS // 2


@dataclass(slots=True)
class _Piece:
    """A run of bytes that has been sent, and is not yet acknowledged.

    Attributes:
        start: The offset of its first byte in the logical channel.
        stop: The offset after its last byte.
        sent_tick: The tick at which it was last sent.
        frame: The cycle's number at that time, and the index of its frame in that cycle.
        copied_tick: The tick at which it, or a copy of it, was last sent.
    """

    start: int
    stop: int
    sent_tick: int = 0
    frame: tuple[int, int] = (0, 0)
    copied_tick: int = 0

    def split(self, max_bytes: int) -> "_Piece | None":
        """Shorten this run of bytes to `max_bytes`, and return the rest, or None if it all fits."""
        if self.stop - self.start <= max_bytes:
            return None
        rest = replace(self, start=self.start + max_bytes)
        self.stop = self.start + max_bytes
        return rest


class ArqSender:
    """The sending side of one logical channel.

    Attributes:
        acknowledged: The offset before which all bytes are acknowledged.
        retransmissions: How many pieces have been sent again after a loss.
    """

    def __init__(self, channel: int, round_trip: int) -> None:
        """Start the empty sending side of the selective-repeat ARQ for one logical channel.

        Args:
            channel: The number of the logical channel, which is an ordered stream of bytes.
            round_trip: The cycles (one downlink and one uplink each) from sending data to receiving
                its acknowledgement.
        """
        self._channel = channel
        self._round_trip = round_trip
        self._buffer = bytearray()
        """All bytes from the offset `acknowledged` on, sent or not."""
        self._in_flight: list[_Piece] = []
        self._lost: list[_Piece] = []
        """The pieces to send again, in the order of their offsets."""
        self._next_offset = 0
        """The offset of the first byte that has never been sent."""
        # Until this cycle count, spare room in a frame carries copies of unacknowledged data.
        self._copy_until_tick = 0
        self.acknowledged = 0
        self.retransmissions = 0

    @property
    def unacknowledged(self) -> int:
        """The number of buffered bytes that are not yet acknowledged, whether sent or not."""
        return len(self._buffer)

    @property
    def unsent(self) -> int:
        """The number of buffered bytes that have never been sent."""
        return self.acknowledged + len(self._buffer) - self._next_offset

    @property
    def waiting(self) -> int:
        """The number of bytes that wait for room in a frame: those unsent, and those lost."""
        lost = sum([piece.stop - piece.start for piece in self._lost]) if self._lost else 0
        return self.unsent + lost

    def put(self, record: bytes) -> None:
        """Queue a message of up to 65,535 bytes for sending, prefixed with its two-byte length."""
        self._buffer += len(record).to_bytes(RECORD_HEADER_BYTES, "big") + record

    def take(
        self, max_bytes: int, tick: int, allow_new: bool = True, frame: tuple[int, int] = (0, 0)
    ) -> Data | None:
        """Return the next data to send: the oldest lost bytes, or else new ones, or else None.

        The data is then tracked as in flight (sent and not acknowledged). Lost bytes count as a
        retransmission, and let `take_copy` send spare copies for some round trips.

        Args:
            max_bytes: The room for the data in bytes, without its header.
            tick: The current time, counted in cycles (one downlink and one uplink each).
            allow_new: Whether bytes that were never sent may go. They must also lie within
                `WINDOW_BYTES` of the first unacknowledged byte.
            frame: The number of the cycle, and the index of the frame, that will carry the data. A
                block acknowledgement refers to these.

        Returns:
            The logical channel's number, the byte offset in that channel, and the bytes; or None.
        """
        if self._lost:
            piece = self._lost.pop(0)
            if rest := piece.split(max_bytes):
                self._lost.insert(0, rest)
            self.retransmissions += 1
            self._copy_until_tick = tick + _COPY_ROUND_TRIPS * self._round_trip
        else:
            size = min(max_bytes, self.unsent, self.acknowledged + WINDOW_BYTES - self._next_offset)
            if size <= 0 or not allow_new:
                return None
            piece = _Piece(self._next_offset, self._next_offset + size)
            self._next_offset = piece.stop
        piece.sent_tick = tick
        piece.copied_tick = tick
        piece.frame = frame
        self._in_flight.append(piece)
        return self._chunk_for(piece)

    def take_copy(self, max_bytes: int, tick: int) -> Data | None:
        """Return a spare copy of data that is sent and not acknowledged, in case it was lost.

        This picks the run of bytes that has gone longest without being sent, and records the time
        of the copy. A longer run than `max_bytes` is split in two first.

        Args:
            max_bytes: The room for the data in bytes, without its header.
            tick: The current time, counted in cycles (one downlink and one uplink each).

        Returns:
            The logical channel's number, the byte offset in that channel, and the bytes. None if
            there was no recent retransmission, or if no run is left that was not sent in this
            cycle.
        """
        if tick >= self._copy_until_tick or not self._in_flight:
            return None
        piece = min(self._in_flight, key=attrgetter("copied_tick"))
        if piece.copied_tick == tick:
            return None
        if rest := piece.split(max_bytes):
            self._in_flight.append(rest)
        piece.copied_tick = tick
        return self._chunk_for(piece)

    def _chunk_for(self, piece: _Piece) -> Data:
        """Return the bytes `piece.start` to `piece.stop` of the logical channel, ready to send.

        The result also has the channel's number and the start offset. `_buffer` begins at the
        offset `acknowledged`.
        """
        span = slice(piece.start - self.acknowledged, piece.stop - self.acknowledged)
        return Data(self._channel, piece.start, bytes(self._buffer[span]))

    def acknowledge(self, ack: Ack, tick: int) -> None:
        """Release the bytes that an acknowledgement covers, and queue lost ones to be sent again.

        A piece (a run of sent bytes) is lost if it was sent at least one round trip ago and the
        acknowledgement shows that it is missing. An acknowledgement that is out of date, or covers
        bytes that were never sent, is ignored.

        Args:
            ack: The receiver's report:
                - `offset`: the byte position, modulo 2^24, before which all bytes have arrived.
                - `ranges`: the (start, stop) of further bytes that have arrived, from `offset`.
                - `complete`: False if some ranges are not listed. A piece beyond the last listed
                    range then does not count as missing.
            tick: The current time, counted in cycles (one downlink and one uplink each).
        """
        # The number of bytes that are newly acknowledged.
        gained = _wrapped_distance(ack.offset, self.acknowledged)
        if not self._buffer or not 0 <= gained <= self._next_offset - self.acknowledged:
            return
        del self._buffer[:gained]
        self.acknowledged += gained
        base = self.acknowledged
        ranges = [(base + start, base + stop) for start, stop in ack.ranges]
        self._lost = _without_acknowledged(self._lost, base, ranges)
        pieces = _without_acknowledged(self._in_flight, base, ranges)
        self._in_flight = []

        # A block acknowledgement that was misread may have released bytes that have not arrived.
        starts = (piece.start for piece in (*pieces, *self._lost[:1]))
        first_tracked = min(starts, default=self._next_offset)
        if first_tracked > base:
            gap_stop = min([first_tracked, *(start for start, _ in ranges)])
            self._lost.insert(0, _Piece(base, gap_stop))

        # An acknowledgement proves nothing about the bytes beyond the ranges that it had room for.
        if ack.complete:
            covered_until = self._next_offset
        else:
            covered_until = max((stop for _, stop in ranges), default=base + 1)
        for piece in pieces:
            is_due = tick - piece.sent_tick >= self._round_trip
            if is_due:
                piece.sent_tick = tick - self._round_trip  # This puts off its timeout.
            self._requeue(piece, lost=is_due and piece.start < covered_until)

    def take_block_ack(self, block_ack: BlockAck) -> None:
        """Apply a block acknowledgement, which says which frames of the latest cycles arrived.

        Each run of bytes in flight (sent and not acknowledged) knows the frame that carried it. If
        that frame arrived, the run is no longer tracked. If it was lost, the run is queued to be
        sent again. If the acknowledgement does not say, the run stays in flight. All bytes stay in
        the buffer until a cumulative acknowledgement covers them.
        """
        pieces = self._in_flight
        self._in_flight = []
        for piece in pieces:
            arrived = block_ack.has_arrived(*piece.frame)
            if not arrived:
                self._requeue(piece, lost=arrived is False)

    def expire(self, tick: int) -> None:
        """Queue for retransmission the sent data that is unacknowledged after two round trips.

        Args:
            tick: The current time, counted in cycles (one downlink and one uplink each).
        """
        oldest = tick - 2 * self._round_trip
        if self._in_flight and min(map(attrgetter("sent_tick"), self._in_flight)) < oldest:
            pieces = self._in_flight
            self._in_flight = []
            for piece in pieces:
                self._requeue(piece, lost=piece.sent_tick < oldest)

    def _requeue(self, piece: _Piece, lost: bool) -> None:
        """Queue a run of bytes for retransmission if it is lost, or else keep it as in flight."""
        if lost:
            insort(self._lost, piece, key=attrgetter("start"))
        else:
            self._in_flight.append(piece)


def _without_acknowledged(
    pieces: list[_Piece], base: int, ranges: list[tuple[int, int]]
) -> list[_Piece]:
    """Return the runs of bytes that an acknowledgement does not cover.

    Args:
        pieces: The runs that were sent. One that straddles `base` is trimmed in place.
        base: The offset before which all bytes have arrived.
        ranges: The (start, stop) offsets of further bytes that have arrived. A piece is removed
            only if it lies wholly inside one of them.
    """
    kept = [piece for piece in pieces if piece.stop > base]
    for piece in kept:
        piece.start = max(piece.start, base)
    for start, stop in ranges:
        kept = [piece for piece in kept if piece.start < start or stop < piece.stop]
    return kept


class ArqReceiver:
    """The receiving side of one logical channel, which puts the bytes back in order.

    Attributes:
        received: The offset before which all bytes have arrived.
        in_use: Whether any data has arrived, so that the channel needs acknowledgements.
    """

    def __init__(self, channel: int) -> None:
        """Start an empty ARQ receiver, which puts byte stream number `channel` back in order."""
        self._channel = channel
        self._out_of_order: list[tuple[int, bytearray]] = []
        """The (offset, bytes) of each run that has arrived beyond a hole, by rising offset."""
        self._partial_record = bytearray()
        self.received = 0
        self.in_use = False

    @property
    def holes(self) -> int:
        """The number of gaps in the bytes that have arrived so far."""
        return len(self._out_of_order)

    def put(self, data: Data) -> list[bytes]:
        """Take a received run of bytes, and return the records that it completes, in order.

        A record is one datagram or one piece of the user's stream. Bytes after a gap are kept until
        the gap is filled. Duplicates, and data that ends more than `WINDOW_BYTES` after the bytes
        received in order, are dropped. Any call marks the channel as in use.

        Args:
            data: The bytes (`payload`), and their `offset` in the logical channel, modulo 2^24.
        """
        self.in_use = True
        start = self.received + _wrapped_distance(data.offset, self.received)
        stop = start + len(data.payload)
        if stop <= self.received or stop > self.received + WINDOW_BYTES or not data.payload:
            return []
        run: bytes | bytearray = data.payload
        if self._out_of_order or start > self.received:
            self._merge(start, bytearray(run))
            if self._out_of_order[0][0] > self.received:
                return []
            start, run = self._out_of_order.pop(0)
        self._partial_record += run[self.received - start :]
        self.received = start + len(run)
        return self._pop_records()

    def _pop_records(self) -> list[bytes]:
        """Remove the complete records from the receive buffer, and return their contents.

        `_partial_record` holds the bytes that have arrived in order. A record is one datagram or
        one piece of the user's stream, and it follows its two-byte length. An incomplete record
        stays.
        """
        buffer = self._partial_record
        records: list[bytes] = []
        while True:
            size = RECORD_HEADER_BYTES + int.from_bytes(buffer[:RECORD_HEADER_BYTES], "big")
            if len(buffer) < size:
                return records
            records.append(bytes(buffer[RECORD_HEADER_BYTES:size]))
            del buffer[:size]

    def _merge(self, start: int, new: bytearray) -> None:
        """Insert bytes at the offset `start` of the reorder buffer, and join runs that touch.

        The buffer, `_out_of_order`, is a list of (byte offset in the logical channel, bytes), by
        rising offset. Bytes that overlap are kept once.
        """
        runs = self._out_of_order
        if runs and start == runs[-1][0] + len(runs[-1][1]):
            runs[-1][1].extend(new)
            return
        merged: list[tuple[int, bytearray]] = []
        for offset, run in sorted([*runs, (start, new)], key=lambda pair: pair[0]):
            # The bytes that this run shares with the previous one. A negative number means a gap.
            overlap = merged[-1][0] + len(merged[-1][1]) - offset if merged else -1
            if overlap < 0:
                merged.append((offset, run))
            else:
                merged[-1][1].extend(run[overlap:])
        self._out_of_order = merged

    def ack(self, max_ranges: int) -> Ack:
        """Return a cumulative acknowledgement that also lists up to `max_ranges` later runs.

        Returns:
            - `channel`: the logical channel's number.
            - `offset`: the byte position before which all bytes have arrived.
            - `ranges`: the (start, exclusive stop) of the first later runs, in bytes from `offset`.
            - `complete`: whether all later runs are listed.
        """
        if not self._out_of_order:
            return Ack(self._channel, self.received)
        ranges = tuple(
            (start - self.received, start + len(run) - self.received)
            for start, run in self._out_of_order[:max_ranges]
        )
        return Ack(self._channel, self.received, ranges, len(ranges) == len(self._out_of_order))
