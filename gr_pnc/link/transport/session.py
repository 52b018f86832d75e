"""An end node's side of the end-to-end link: the handshake, the frames and the close.

Each process picks a session number, and the two end nodes learn each other's from `Hello` chunks.
Both numbers and the cycle's number start the CRC of every other frame. So a frame from an earlier
process, or from another cycle, cannot pass. A new number from the *peer*, which is the other end
node, empties all logical channels.

Time is in seconds, or in *ticks*: a count of the cycles at this end node, which does not wrap.
"""

from gr_pnc.link.adaptation.frame_size import FrameSizer
from gr_pnc.link.format import frames
from gr_pnc.link.format.chunks import Chunk, Hello, Status
from gr_pnc.link.format.modes import Mode
from gr_pnc.link.format.schedule import Schedule
from gr_pnc.link.transport.arq import MAX_RECORD, WINDOW_BYTES
from gr_pnc.link.transport.deadline_datagrams import DeadlineDemand
from gr_pnc.link.transport.multiplexer import (
    CONTROL_OVERHEAD_BYTES,
    LogicalChannel,
    Multiplexer,
    Records,
)
from gr_pnc.roles import End, peer_of

_INITIAL_DEADLINE_BYTES = 64
"""The bytes per cycle that a link with a deadline asks for, until it has seen its datagrams.

More let a long first datagram arrive in time, and fewer allow a more robust first mode.
"""
_TIMEOUT_EXTRA_LATENCIES = 8
"""The one-way latencies that are added to `link.timeout_s`, so that a slow link can connect.

More also delay the report of a dead link.
"""
_LINGER_CYCLES = 3
"""How often the last status is repeated, beyond the one-way latency, before the session finishes.

More make it surer that the peer learns of the close, and make the run longer.
"""


class EndSession:
    """The transport layer of one end node.

    Call `receive` once in each cycle, even with no payload, and then `transmit` if the radio can
    send.

    Attributes:
        hold: Set it while the reader of the stream cannot take more. The peer then pauses.
        restarts: How often the peer has come back as a new process.
        dropped: How many datagrams were refused, because they were too long or the queue was full.
        frame_loss: The share of frames lost in the latest payload, or None if there was none.
        last_contact: The tick of the latest frame from the peer, or None before the first.
        deadline_offered: The sequence number, and the time of creation in seconds, of each
            datagram with a deadline that was offered. The caller empties this list.
        deadline_delivered: The sequence number of each such datagram that was delivered. The caller
            empties this list.
    """

    def __init__(self, schedule: Schedule, end: End) -> None:
        """Start the transport layer of the end node `end`: not connected, and with empty queues.

        The peer is the other end node. A session number identifies one run of an end node's
        process, and is 0 until it is known. A tick is this end node's count of cycles (downlink and
        uplink periods). The schedule gives the config, the length of a cycle and the link's
        latency. The transport layer cuts data into frames, and retransmits what is lost.
        """
        self._schedule = schedule
        self._settings = schedule.config.link
        self._end = end
        self._tick = 0
        self._session = 0
        self._peer_session = 0
        # Whether the handshake must still be sent, to tell the peer our session number.
        self._owes_hello = True
        self._last_progress_tick = 0
        self._timeout_cycles = (
            schedule.cycles_in(self._settings.timeout_s)
            + _TIMEOUT_EXTRA_LATENCIES * schedule.one_way_cycles
        )
        self._sizer = FrameSizer(schedule.cycle_seconds)
        # The frame size that the peer used last, as an index into `frames.FRAME_SIZES`.
        self._received_size_index = 0
        self._demand = DeadlineDemand(schedule.cycle_seconds, _INITIAL_DEADLINE_BYTES)
        self._max_wait_s = _max_wait_s(schedule)
        # The counts from before the peer last restarted.
        self._earlier_retransmissions = 0
        self._earlier_expired = 0
        self.hold = False
        self.restarts = 0
        self.dropped = 0
        self.frame_loss: float | None = None
        self.last_contact: int | None = None
        self.deadline_offered: list[tuple[int, float]] = []
        self.deadline_delivered: list[int] = []
        self._reset_channels()

    def _reset_channels(self) -> None:
        """Replace all send and receive queues with empty ones, and reopen the stream.

        This is done at the start, and when the peer (the other end node) has restarted. The round
        trip and the `_tick` times are in cycles. `_max_wait_s` is how long a datagram with a
        deadline may wait to be sent, or None without a deadline.
        """
        round_trip = 2 * self._schedule.one_way_cycles
        # An acknowledgement can stop the repeats of a datagram only if it is back before they end.
        acks_are_in_time = (self._max_wait_s or 0) >= round_trip * self._schedule.cycle_seconds
        self._channels = Multiplexer(round_trip, acks_are_in_time)
        self._stream_closed = False
        self._done_tick: int | None = None
        """When both streams had ended, and all that this end node sent was acknowledged."""
        self._both_done_tick: int | None = None
        """When, in addition, the peer had reported the same."""

    @property
    def retransmissions(self) -> int:
        """How many pieces of reliable data have been sent again after a loss, since the start."""
        current = sum(sender.retransmissions for sender in self._channels.senders)
        return self._earlier_retransmissions + current

    @property
    def expired(self) -> int:
        """How many datagrams with a deadline were dropped before they could be sent even once."""
        return self._earlier_expired + self._channels.deadline_sender.expired

    @property
    def express_bytes(self) -> int:
        """The bytes that each uplink burst should hold for datagrams with a deadline.

        The number includes one frame's CRC, status and two acknowledgements. It is 0 if the link
        has no deadline, or has had no such datagrams recently.
        """
        wanted = self._demand.bytes_per_cycle if self._max_wait_s is not None else 0
        return wanted + CONTROL_OVERHEAD_BYTES if wanted else 0

    @property
    def backlog(self) -> int:
        """The bytes of reliable data that wait to be sent, for the first time or again."""
        return self._channels.backlog

    @property
    def connected(self) -> bool:
        """Whether this end node knows the other end node's session number.

        That number identifies one run of the other end node's process, and comes in its handshake.
        """
        return bool(self._peer_session)

    @property
    def established(self) -> bool:
        """Whether the handshake is complete: each end node knows the other's session number.

        A session number identifies one run of an end node's process.
        """
        return self.connected and not self._owes_hello

    @property
    def stalled(self) -> bool:
        """Whether an unfinished transfer has made no progress for longer than the timeout.

        The timeout is `link.timeout_s` seconds plus 8 one-way latencies, counted in cycles (one
        downlink and one uplink each). Progress is a new connection, or a frame from the other end
        node that delivers or acknowledges bytes. Any frame counts while this end node has nothing
        unacknowledged, or is asked to pause.
        """
        waited = self._tick - self._last_progress_tick
        return self._done_tick is None and waited > self._timeout_cycles

    @property
    def silent_cycles(self) -> int:
        """The cycles since the latest frame from the other end node, or since the start.

        A cycle is one downlink and one uplink. Only a frame that passes its CRC counts.
        """
        return self._tick - (self.last_contact or 0)

    @property
    def finished(self) -> bool:
        """Whether the transfer is complete, and the other end node has had time to learn that.

        Times count cycles (one downlink and one uplink each). At `_done_tick`, both streams had
        ended and this end node had nothing left to send. At `_both_done_tick`, the other end node
        had also reported that it was done. The wait is the one-way latency plus 3 cycles from
        `_both_done_tick` or, without that report, half of the link's timeout from `_done_tick`.
        """
        if self._both_done_tick is not None:
            return (
                self._tick - self._both_done_tick > self._schedule.one_way_cycles + _LINGER_CYCLES
            )
        if self._done_tick is not None:
            return self._tick - self._done_tick > self._timeout_cycles // 2
        return False

    def stream_room(self, mode: Mode) -> int:
        """Return how many bytes of the user's stream to accept now.

        The result is min(payload − waiting, `MAX_RECORD`, `WINDOW_BYTES` − unacknowledged), and at
        least 0. The payload is the bytes of one uplink in `mode` (a relaying scheme and its code
        rates). Waiting counts the stream's bytes that are unsent or lost, and unacknowledged counts
        all in its buffer. The result is 0 before the other end node is connected, and after the
        stream has ended.
        """
        if not self.connected or self._stream_closed:
            return 0
        stream = self._channels.senders[LogicalChannel.STREAM]
        payload_room = min(mode.payload_bytes(self._end) - stream.waiting, MAX_RECORD)
        return max(0, min(payload_room, WINDOW_BYTES - stream.unacknowledged))

    def offer_datagram(self, datagram: bytes, made_s: float = 0.0) -> LogicalChannel | None:
        """Queue a datagram for sending, in the logical channel that suits its length.

        One of at most `link.express_bytes` bytes is a low-latency datagram. If the link has a
        deadline, it goes to a separate queue that repeats it while there is time, and is listed in
        `deadline_offered`. All others are sent reliably, or are dropped and counted in `dropped`.

        Args:
            datagram: Its bytes.
            made_s: The time at which it was made, in seconds, on the same clock as `expire`. Any
                deadline counts from then.

        Returns:
            The reliable channel that took it. None if it was queued with a deadline, or if it was
            dropped because it is too long or the queue is full.
        """
        channel = (
            LogicalChannel.LOW_LATENCY
            if len(datagram) <= self._settings.express_bytes
            else LogicalChannel.DATAGRAM
        )
        if channel is LogicalChannel.LOW_LATENCY and self._max_wait_s is not None:
            number = self._channels.deadline_sender.put(datagram, made_s + self._max_wait_s)
            self.deadline_offered.append((number, made_s))
            self._demand.add(len(datagram))
            return None
        sender = self._channels.senders[channel]
        if len(datagram) > MAX_RECORD or sender.unsent >= self._settings.queue_bytes:
            self.dropped += 1
            return None
        sender.put(datagram)
        return channel

    def expire(self, now_s: float) -> None:
        """Drop the queued datagrams that would miss their deadline if they were sent now.

        `now_s` is the present time in seconds, on the clock that gave the datagrams' creation
        times. Infinity drops all datagrams that have a deadline.
        """
        self._channels.deadline_sender.expire(now_s)

    def offer_stream(self, data: bytes) -> None:
        """Append bytes to the reliable stream, or end the stream if `data` is empty.

        Raises:
            ValueError: If the stream has ended, or more than 2 MiB of it is not yet acknowledged.
        """
        sender = self._channels.senders[LogicalChannel.STREAM]
        if self._stream_closed or sender.unacknowledged > 2 * WINDOW_BYTES:
            raise ValueError(
                "the stream takes no more bytes, because it has ended or its queue is full; "
                "send only what a `pull` message asks for"
            )
        self._stream_closed = not data
        for start in range(0, len(data) or 1, MAX_RECORD):
            sender.put(data[start : start + MAX_RECORD])

    def receive(self, payload: bytes, mode: Mode, cycle: int) -> Records:
        """Advance by one cycle, and process the other end node's payload if there is one.

        A cycle is one downlink and one uplink. This method passes on the data and the
        acknowledgements, sets `frame_loss` (the share of lost frames, or None without a payload),
        and adapts the requested frame size. It then queues timed-out data for retransmission, and
        checks whether the transfer is complete.

        Args:
            payload: The other end node's scrambled frames as they were decoded, or no bytes.
            mode: The relaying scheme and code rates of the uplink that sent them, which set where
                the frames lie.
            cycle: The number of that uplink's cycle, modulo 2^16.

        Returns:
            The datagrams and pieces of the stream that can now be delivered, each as (logical
            channel, bytes).
        """
        self._tick += 1
        self._demand.tick()
        self.frame_loss = None
        records: Records = []
        if payload:
            descrambled = frames.scramble(payload, peer_of(self._end), cycle)
            parsed = self._parse_frames(descrambled, mode, cycle)
            records = self._accept_frames(parsed, cycle)
            self.frame_loss = parsed.count(None) / len(parsed)
            self._sizer.update([chunks is not None for chunks in parsed], len(payload))
        for sender in self._channels.senders:
            sender.expire(self._tick)
        self._check_done()
        return records

    def _parse_frames(self, payload: bytes, mode: Mode, cycle: int) -> list[list[Chunk] | None]:
        """Cut a descrambled payload into frames, and check the CRC of each.

        The frame size is not sent, so it is detected as the size whose CRCs pass best. The size
        that was detected last and the size that this end node asks for are tried first, and the
        others only if no frame has passed. The best size's index in `frames.FRAME_SIZES` is kept in
        `_received_size_index`.

        Args:
            payload: The other end node's bytes of one uplink.
            mode: The relaying scheme and code rates of that uplink, which set where the frames lie.
            cycle: The number of that uplink's cycle (one downlink and one uplink), modulo 2^16.

        Returns:
            For each frame, its chunks (typed pieces of data and control), or None if it is lost.
        """
        peer = peer_of(self._end)
        # The CRC's initial value ties a frame to its sender, its cycle and this connection.
        salt = frames.crc_salt(peer, cycle, self._peer_session, self._session)
        likely = self._received_size_index, self._sizer.requested
        tried: list[list[slice]] = []
        best: list[list[Chunk] | None] = []
        best_loss = 2.0  # Any real share of lost frames is lower.
        for attempt, size_index in enumerate((*likely, *range(len(frames.FRAME_SIZES)))):
            if best_loss == 0 or (attempt >= len(likely) and best_loss < 1):
                break
            spans = mode.frame_spans(peer, frames.FRAME_SIZES[size_index])
            if spans in tried:
                continue
            tried.append(spans)
            parsed = [_parse_frame_or_hello(payload[span], salt, peer, cycle) for span in spans]
            loss = parsed.count(None) / len(parsed)
            if loss < best_loss:
                best = parsed
                best_loss = loss
                self._received_size_index = size_index
        return best

    def _accept_frames(self, parsed: list[list[Chunk] | None], cycle: int) -> Records:
        """Act on the frames of one payload, and note any progress for the timeout.

        A handshake frame makes the connection. Any other frame is ignored until then, and
        afterwards passes its data and acknowledgements to the logical channels. The frames that
        arrived are recorded as a bitmap, for a later block acknowledgement. Progress means that
        bytes were delivered or acknowledged, that none are outstanding, or that the other end node
        asks for a pause.

        Args:
            parsed: For each frame, its chunks (typed pieces of data and control), or None if it is
                lost.
            cycle: The number of the cycle that sent them, modulo 2^16.

        Returns:
            The datagrams and pieces of the stream that are now complete, each as (logical channel,
            bytes).
        """
        records: Records = []
        arrived_bitmap = 0
        moved_before = self._channels.bytes_moved()
        for index, chunks in enumerate(parsed):
            if chunks and isinstance(chunks[0], Hello):
                self._accept_hello(chunks[0])
            elif chunks is not None and self.connected:
                self._owes_hello = False  # The CRC proves that the peer knows our session number.
                self.last_contact = self._tick
                arrived_bitmap |= 1 << index
                self._channels.demultiplex(chunks, self._tick, records, self.deadline_delivered)
        if arrived_bitmap:
            channels = self._channels
            channels.received_frames.append((cycle, arrived_bitmap))
            has_data = any(sender.unacknowledged for sender in channels.senders)
            if channels.peer_status.hold or not has_data or channels.bytes_moved() != moved_before:
                self._last_progress_tick = self._tick
        return records

    def _accept_hello(self, hello: Hello) -> None:
        """Learn the other end node's session number from its handshake.

        A session number identifies one run of an end node's process. `hello.session` is the
        sender's, and a handshake in which it is 0 is ignored. `hello.peer_session` is ours, as the
        sender knows it. If the sender's number has changed, the other end node has restarted, and
        all logical channels are emptied. This end node keeps sending its own handshake until the
        other knows its number.
        """
        if not hello.session:
            return
        if hello.session != self._peer_session:
            if self.connected:
                self.restarts += 1
                self._earlier_retransmissions = self.retransmissions
                self._earlier_expired = self.expired
                self._reset_channels()
            self._peer_session = hello.session
            self._last_progress_tick = self._tick
        self.last_contact = self._tick
        self._owes_hello = hello.peer_session != self._session or not self._session

    def _check_done(self) -> None:
        """Record when the transfer is complete, as this end node's count of cycles.

        `_done_tick` is set once both end nodes' streams have ended, and all that this end node sent
        is acknowledged or has expired. A report that the other end node is done also acknowledges
        the stream. `_both_done_tick` is set once that report has come as well. Each is set only
        once.
        """
        channels = self._channels
        if not (self._stream_closed and channels.peer_stream_closed):
            return
        peer_done = channels.peer_status.done
        stream_sent = peer_done or not channels.senders[LogicalChannel.STREAM].unacknowledged
        # The logical channels before the stream carry the reliable datagrams.
        datagrams_left = any(
            sender.unacknowledged for sender in channels.senders[: LogicalChannel.STREAM]
        )
        if stream_sent and not datagrams_left and not channels.deadline_sender:
            self._done_tick = self._done_tick or self._tick
            if peer_done:
                self._both_done_tick = self._both_done_tick or self._tick

    def transmit(self, mode: Mode, cycle: int, time: int) -> bytes:
        """Return this end node's payload for one uplink: scrambled frames, each with its CRC.

        The frames hold the status, acknowledgements and queued data, which is then tracked as sent.
        Until the other end node's session number (which identifies one run of its process) is
        known, every frame is a handshake. After that the first frame may be one, until the other
        end node knows ours.

        Args:
            mode: The relaying scheme and code rates of the uplink. The result has
                `mode.payload_bytes` bytes.
            cycle: The number of the uplink's cycle (one downlink and one uplink), modulo 2^16.
            time: The radio's time, in samples. In the first call it seeds the session number.
        """
        # Session number 0 means unknown, so a hash of 0 is replaced by 1.
        self._session = self._session or frames.crc_salt(self._end, cycle, time) or 1
        payload = bytearray(mode.payload_bytes(self._end))
        salt = frames.crc_salt(self._end, cycle, self._session, self._peer_session)
        frame_bytes = frames.FRAME_SIZES[self._channels.peer_status.frame_size]
        spans = mode.frame_spans(self._end, frame_bytes)
        status = Status(self.hold, self._done_tick is not None, self._sizer.requested)
        # With one frame per cycle, the handshake alternates with data. The handshake gives the peer
        # our session number, and a data frame proves to the peer that we know its number.
        sends_hello = self._owes_hello and (len(spans) > 1 or cycle % 2 == 0)
        acks_due = True
        for index, span in enumerate(spans):
            size = span.stop - span.start
            if not self.connected or (sends_hello and index == 0):
                hello = Hello(self._session, self._peer_session).pack()
                payload[span] = frames.append_crc(hello, size, frames.crc_salt(self._end, cycle))
            else:
                body = self._channels.fill_frame(size, status, self._tick, (cycle, index), acks_due)
                payload[span] = frames.append_crc(body, size, salt)
                acks_due = False
        return frames.scramble(bytes(payload), self._end, cycle)


def _max_wait_s(schedule: Schedule) -> float | None:
    """Return how long a datagram may wait at its sender and still meet `link.deadline_ms`.

    It is the deadline less the link's one-way latency, in seconds, or None without a deadline.
    """
    deadline_ms = schedule.config.link.deadline_ms
    if deadline_ms is None:
        return None
    return deadline_ms / 1e3 - schedule.one_way_cycles * schedule.cycle_seconds


def _parse_frame_or_hello(frame: bytes, salt: int, sender: End, cycle: int) -> list[Chunk] | None:
    """Return a frame's chunks if it passes its CRC as a frame of this session or as a handshake.

    A chunk is a typed piece of a frame. A session is the connection between two runs of the end
    nodes' processes, and each run has a session number.

    Args:
        frame: The descrambled frame, with its CRC.
        salt: The CRC's initial value for this session, which covers both session numbers.
        sender: The end node that sent the frame.
        cycle: The number of the cycle that sent it. The CRC of a handshake covers only this and the
            sender, since the session numbers are not known yet.

    Returns:
        The chunks of data and control, or None if the frame is lost.
    """
    chunks = frames.parse_frame(frame, salt)
    if chunks is not None:
        return chunks
    chunks = frames.parse_frame(frame, frames.crc_salt(sender, cycle))
    return chunks if chunks and isinstance(chunks[0], Hello) else None
