"""An end's side of the link: sessions, three lanes, and the close of a transfer."""

from collections import deque
from enum import IntEnum

from gr_pnc.link.adaptation.frame_size import FrameSizer
from gr_pnc.link.format import frames
from gr_pnc.link.format.frames import Ack, Chunk, Data, Express, ExpressAck, Hello, Receipt, Status
from gr_pnc.link.format.modes import Mode
from gr_pnc.link.format.schedule import Schedule
from gr_pnc.link.transport.arq import MAX_RECORD, WINDOW, Inbox, Outbox
from gr_pnc.link.transport.deadline_datagrams import ExpressDemand, ExpressInbox, ExpressOutbox
from gr_pnc.roles import End, peer_of

_MOST_RANGES, _CYCLES_A_RECEIPT = 3, 3
_FRAME_OVERHEAD = frames.CRC_BYTES + 1 + 2 * frames.ACK_HEADER
_LEAST_COPY = 16
_USUAL_EXPRESS = 64
"""Bytes that a link with a deadline makes room for, until it has seen its datagrams."""
_REPEATS_YIELD_EVERY = 5
"""In one cycle of so many, reliable data goes before repeats, which could else starve it."""


class Lane(IntEnum):
    """In order of priority. Each is reliable and ordered, but EXPRESS if it has a deadline."""

    EXPRESS = 0
    DATAGRAM = 1
    STREAM = 2
    """An empty record ends it."""


_LANES, _NO_STATUS = tuple(Lane), Status()


class EndSession:
    """Call `receive` once a cycle, even with nothing, and then `transmit` if the radio can send."""

    def __init__(self, schedule: Schedule, end: End) -> None:
        self._schedule, self._end = schedule, end
        self._settings = schedule.config.link
        self._tick = 0
        self._session = self._peer_session = 0
        self._owes_hello = True
        self._earlier_repeats = self._earlier_expired = 0
        self._express = ExpressOutbox()
        self._sizer, self._heard_size = FrameSizer(schedule.cycle_seconds), 0
        self._demand = ExpressDemand(schedule.cycle_seconds, _USUAL_EXPRESS)
        self._slack_s: float | None = None
        """With a deadline: how long a datagram may wait here, and still arrive in time."""
        if (deadline_ms := self._settings.deadline_ms) is not None:
            self._slack_s = deadline_ms / 1e3 - schedule.one_way * schedule.cycle_seconds
        self.timed_offered: list[tuple[int, float]] = []
        self.timed_delivered: list[int] = []
        """The numbers of the datagrams with a deadline: offered, and when; and delivered."""
        self._outboxes: list[Outbox] = []
        self.hold = False
        """Set while the reader of the stream cannot take more."""
        self.restarts = 0
        """How often the peer has come back as a new process, which empties every lane."""
        self.dropped = 0
        self.lost_share: float | None = None
        self.last_contact: int | None = None
        self._last_progress = 0
        self._start_lanes()

    def _start_lanes(self) -> None:
        self._earlier_repeats, self._earlier_expired = self.repeats, self.expired
        self._express, self._express_in = ExpressOutbox(), ExpressInbox()
        self._outboxes = [Outbox(lane, 2 * self._schedule.one_way) for lane in Lane]
        self._inboxes = [Inbox(lane) for lane in Lane]
        self._peer = Status()
        self._heard = deque[tuple[int, int]](maxlen=_CYCLES_A_RECEIPT)
        self._stream_closed = self._peer_stream_closed = False
        self._done_since: int | None = None
        self._both_done_since: int | None = None

    @property
    def repeats(self) -> int:
        return self._earlier_repeats + sum(outbox.repeats for outbox in self._outboxes)

    @property
    def expired(self) -> int:
        """Datagrams whose deadline came before they could be sent."""
        return self._earlier_expired + self._express.expired

    @property
    def express_bytes(self) -> int:
        """What a cycle should hold for the datagrams that have a deadline."""
        wanted = self._demand.bytes_a_cycle if self._slack_s is not None else 0
        return wanted and wanted + _FRAME_OVERHEAD

    @property
    def backlog(self) -> int:
        return sum(outbox.waiting for outbox in self._outboxes)

    @property
    def connected(self) -> bool:
        return bool(self._peer_session)

    @property
    def established(self) -> bool:
        """Whether each end knows the other's session."""
        return self.connected and not self._owes_hello

    @property
    def stalled(self) -> bool:
        """Whether `link.timeout_s` has passed with no sign of the peer, or no byte moving."""
        waited = self._tick - self._last_progress
        return self._done_since is None and waited > self._patience

    @property
    def _patience(self) -> int:
        return self._schedule.cycles_in(self._settings.timeout_s) + 8 * self._schedule.one_way

    @property
    def silent_cycles(self) -> int:
        return self._tick - (self.last_contact or 0)

    @property
    def finished(self) -> bool:
        """Whether both streams are whole, and the peer has had its chance to learn so."""
        if self._both_done_since is not None:
            return self._tick - self._both_done_since > self._schedule.one_way + 3
        return self._done_since is not None and self._tick - self._done_since > self._patience // 2

    def room(self, mode: Mode) -> int:
        """Bytes of the stream worth taking now: more would only wait here."""
        stream = self._outboxes[Lane.STREAM]
        if not self.connected or self._stream_closed:
            return 0
        most = min(mode.payload_bytes(self._end) - stream.waiting, MAX_RECORD)
        return max(0, min(most, WINDOW - stream.unacknowledged))

    def offer_datagram(self, datagram: bytes, made_s: float = 0.0) -> Lane | None:
        """The reliable lane that took it. None if it has a deadline, or was dropped."""
        lane = Lane.EXPRESS if len(datagram) <= self._settings.express_bytes else Lane.DATAGRAM
        if lane is Lane.EXPRESS and self._slack_s is not None:
            self.timed_offered.append((self._express.put(datagram, made_s + self._slack_s), made_s))
            self._demand.add(len(datagram))
            return None
        if len(datagram) > MAX_RECORD or self._outboxes[lane].unsent >= self._settings.queue_bytes:
            self.dropped += 1
            return None
        self._outboxes[lane].put(datagram)
        return lane

    def expire(self, now_s: float) -> None:
        """Drop the datagrams that a burst sent now would bring too late."""
        self._express.expire(now_s)

    def offer_stream(self, data: bytes) -> None:
        """Add to the stream, or end it with no bytes."""
        outbox = self._outboxes[Lane.STREAM]
        if self._stream_closed or outbox.unacknowledged > 2 * WINDOW:
            raise ValueError("the stream takes no more; send only what a `pull` message asks for")
        self._stream_closed = not data
        for start in range(0, len(data) or 1, MAX_RECORD):
            outbox.put(data[start : start + MAX_RECORD])

    def receive(self, payload: bytes, mode: Mode, cycle: int) -> list[tuple[Lane, bytes]]:
        """Take the peer's payload of uplink `cycle`, and return the records now in order."""
        self._tick += 1
        records: list[tuple[Lane, bytes]] = []
        self.lost_share = None
        self._demand.tick()
        if payload:
            self._read(frames.scramble(payload, peer_of(self._end), cycle), mode, cycle, records)
        for outbox in self._outboxes:
            outbox.expire(self._tick)
        self._note_close()
        return records

    def _read(
        self, clear: bytes, mode: Mode, cycle: int, records: list[tuple[Lane, bytes]]
    ) -> None:
        parsed, bitmap, before = self._parse(clear, mode, cycle), 0, self._moved()
        for index, chunks in enumerate(parsed):
            if chunks and isinstance(chunks[0], Hello):
                self._greet(chunks[0])
            elif chunks is not None and self.connected:
                self._owes_hello, bitmap = False, bitmap | 1 << index
                self._take(chunks, records)
        if bitmap:
            self._heard.append((cycle, bitmap))
            idle = self._peer.hold or not any(outbox.unacknowledged for outbox in self._outboxes)
            if idle or self._moved() != before:
                self._last_progress = self._tick
        self.lost_share = parsed.count(None) / len(parsed)
        self._sizer.update([chunks is not None for chunks in parsed], len(clear))

    def _parse(self, clear: bytes, mode: Mode, cycle: int) -> list[list[Chunk] | None]:
        """The size of the frames is not sent. It is the one whose CRCs pass best."""
        peer, tried = peer_of(self._end), list[list[slice]]()
        salt = frames.salt_for(peer, cycle, self._peer_session, self._session)

        def parse(frame: bytes) -> list[Chunk] | None:
            if (chunks := frames.parse_frame(frame, salt)) is not None:
                return chunks
            greeting = frames.parse_frame(frame, frames.salt_for(peer, cycle))
            return greeting if greeting and isinstance(greeting[0], Hello) else None

        best, least = list[list[Chunk] | None](), 2.0
        for attempt, size in enumerate((self._heard_size, self._sizer.wanted, 0, 1, 2, 3)):
            if least == 0 or (attempt > 1 and least < 1):
                break
            if (spans := mode.frame_spans(peer, frames.SIZES[size])) not in tried:
                tried.append(spans)
                parsed = [parse(clear[span]) for span in spans]
                if (lost := parsed.count(None) / len(parsed)) < least:
                    best, least, self._heard_size = parsed, lost, size
        return best

    def _greet(self, hello: Hello) -> None:
        if not hello.session:
            return
        if hello.session != self._peer_session:
            if self.connected:
                self.restarts += 1
                self._start_lanes()
            self._peer_session = hello.session
            self._last_progress = self._tick
        self.last_contact = self._tick
        self._owes_hello = hello.peer_session != self._session or not self._session

    def _take(self, chunks: list[Chunk], records: list[tuple[Lane, bytes]]) -> None:
        self.last_contact = self._tick
        status = _NO_STATUS
        for chunk in chunks:
            if isinstance(chunk, Data):
                lane = _LANES[chunk.lane]
                for record in self._inboxes[lane].put(chunk):
                    self._peer_stream_closed |= not record and lane is Lane.STREAM
                    records.append((lane, record))
            elif isinstance(chunk, Ack):
                self._outboxes[chunk.lane].acknowledge(chunk, self._tick)
            elif isinstance(chunk, Receipt):
                for outbox in self._outboxes:
                    outbox.take_receipt(chunk)
            elif isinstance(chunk, Express):
                if (datagram := self._express_in.put(chunk)) is not None:
                    records.append((Lane.EXPRESS, datagram))
                    self.timed_delivered.append(chunk.number)
            elif isinstance(chunk, ExpressAck):
                self._express.acknowledge(chunk)
            elif isinstance(chunk, Status):
                status = chunk
        self._peer = status

    def _moved(self) -> int:
        moved = 0
        for inbox, outbox in zip(self._inboxes, self._outboxes, strict=True):
            moved += inbox.received + outbox.acknowledged
        return moved

    def _note_close(self) -> None:
        if not (self._stream_closed and self._peer_stream_closed):
            return
        sent = self._peer.done or not self._outboxes[Lane.STREAM].unacknowledged
        sent &= not any(outbox.unacknowledged for outbox in self._outboxes[: Lane.STREAM])
        if sent and not self._express:
            self._done_since = self._done_since or self._tick
            if self._peer.done:
                self._both_done_since = self._both_done_since or self._tick

    def transmit(self, mode: Mode, cycle: int, time: int) -> bytes:
        """The payload of uplink `cycle`. The first call's `time` sets the session number."""
        self._session = self._session or frames.salt_for(self._end, cycle, time) or 1
        payload = bytearray(mode.payload_bytes(self._end))
        salt = frames.salt_for(self._end, cycle, self._session, self._peer_session)
        spans = mode.frame_spans(self._end, frames.SIZES[self._peer.frame_size])
        # With one frame a cycle, hellos take turns with data: each proves the other end's session.
        greets = self._owes_hello and (len(spans) > 1 or cycle % 2 == 0)
        acks_due = True
        for index, span in enumerate(spans):
            size = span.stop - span.start
            if not self.connected or (greets and index == 0):
                hello = Hello(self._session, self._peer_session).pack()
                payload[span] = frames.append_crc(hello, size, frames.salt_for(self._end, cycle))
            else:
                payload[span] = frames.append_crc(
                    self._fill(size, (cycle, index), acks_due), size, salt
                )
                acks_due = False
        return frames.scramble(bytes(payload), self._end, cycle)

    def _fill(self, size: int, frame: tuple[int, int], with_acks: bool) -> bytes:
        room = size - frames.CRC_BYTES
        status = Status(self.hold, self._done_since is not None, self._sizer.wanted)
        body = status.pack() if any(status) else b""
        if with_acks:
            body += self._acks(room)
            body += self._express_ack(room - len(body))
        if self._express:
            repeats = self._tick % _REPEATS_YIELD_EVERY != 0 or not self.backlog
            body += self._express.take(
                room - len(body), size - _FRAME_OVERHEAD, self._tick, repeats
            )
        busy = [each for each in enumerate(self._outboxes) if each[1].unacknowledged]
        for copies in (False, True):
            for lane, outbox in busy:
                fresh = lane != Lane.STREAM or not self._peer.hold
                while (most := min(room - len(body) - frames.DATA_HEADER, 0xFFFF)) > 0:
                    if copies:
                        data = outbox.take_copy(most, self._tick) if most >= _LEAST_COPY else None
                    else:
                        data = outbox.take(most, self._tick, fresh, frame)
                    if data is None:
                        break
                    body += data.pack()
        return body

    def _acks(self, room: int) -> bytes:
        """They may take half of the frame, but never the room for a byte of data."""
        used = [inbox for inbox in self._inboxes if inbox.in_use]
        spare = min(room // 2, room - frames.DATA_HEADER - 2 - len(used) * frames.ACK_HEADER)
        body = receipt = b""
        if any(inbox.holes > min(_MOST_RANGES, spare // frames.ACK_RANGE) for inbox in used):
            receipt = packed if len(packed := Receipt((*self._heard,)).pack()) <= spare else b""
            spare -= len(receipt)
        for inbox in used:
            ack = inbox.ack(min(_MOST_RANGES, spare // frames.ACK_RANGE))
            spare -= len(ack.ranges) * frames.ACK_RANGE
            body += ack.pack()
        return body + receipt

    def _express_ack(self, room: int) -> bytes:
        """Worth sending only if it can be back before the datagram's last chance."""
        round_trip_s = 2 * self._schedule.one_way * self._schedule.cycle_seconds
        if (self._slack_s or 0) < round_trip_s or (ack := self._express_in.ack()) is None:
            return b""
        return packed if len(packed := ack.pack()) <= room // 2 else b""
