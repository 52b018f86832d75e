"""Multiplexing of the logical channels into frames, and back.

A frame is filled in this order: the status, the acknowledgements, the datagrams with a deadline,
the data of each logical channel by priority, and then copies of data that is still in flight.
"""

from collections import deque
from enum import IntEnum

from gr_pnc.link.format.chunks import (
    ACK_HEADER_BYTES,
    ACK_RANGE_BYTES,
    DATA_HEADER_BYTES,
    MAX_DATA_BYTES,
    STATUS_BYTES,
    Ack,
    BlockAck,
    Chunk,
    Data,
    DeadlineAck,
    DeadlineDatagram,
    Status,
)
from gr_pnc.link.format.frames import CRC_BYTES
from gr_pnc.link.transport.arq import ArqReceiver, ArqSender
from gr_pnc.link.transport.deadline_datagrams import DeadlineReceiver, DeadlineSender

CONTROL_OVERHEAD_BYTES = CRC_BYTES + STATUS_BYTES + 2 * ACK_HEADER_BYTES
"""What a frame is assumed to need besides its datagrams: CRC, status and two acknowledgements."""

_MAX_ACK_RANGES = 3
"""The most ranges in an acknowledgement. More describe more holes, and take room from the data."""
_BLOCK_ACK_CYCLES = 3
"""The cycles that a block acknowledgement covers. More survive more lost ones, and take room."""
_MIN_COPY_BYTES = 16
"""The least room that is used for a copy. Less would carry little but a header."""
_REPEAT_PAUSE_PERIOD = 5
"""In one cycle of this many, waiting reliable data goes instead of the repeats of datagrams.

Repeats could otherwise starve it. A longer period protects the datagrams better, and a shorter one
gives a bulk transfer more goodput.
"""
_RESERVED_DATA_BYTES = DATA_HEADER_BYTES + 2
"""The room that acknowledgements leave in a frame: for a data chunk of one byte, and the status."""


class LogicalChannel(IntEnum):
    """The logical channels, in order of priority.

    Each is reliable and ordered, except the first when `link.deadline_ms` is set.
    """

    LOW_LATENCY = 0
    """Low-latency datagrams, of up to `link.express_bytes` bytes."""
    DATAGRAM = 1
    """Longer datagrams."""
    STREAM = 2
    """The stream of bytes, such as a file. An empty record ends it."""


Records = list[tuple[LogicalChannel, bytes]]
"""Received datagrams and pieces of the stream, each with its logical channel."""

_CHANNELS = tuple(LogicalChannel)
_DEFAULT_STATUS = Status()


class Multiplexer:
    """The senders and receivers of all logical channels, for one session of the other end node.

    Attributes:
        senders: The ARQ sender of each logical channel.
        deadline_sender: The queue of the datagrams that have a deadline.
        peer_status: The status in the other end node's latest frame.
        peer_stream_closed: Whether the other end node's stream has arrived to its end.
        received_frames: For the latest cycles in which any frame arrived: the cycle's number, and
            a bitmap of those frames.
    """

    def __init__(self, round_trip: int, sends_deadline_acks: bool) -> None:
        """Start the multiplexer, which shares an end node's frames among its logical channels.

        A logical channel is a reliable stream of bytes with its own ARQ. Datagrams with a deadline
        have a separate sender and receiver. The peer is the other end node.

        Args:
            round_trip: The cycles (one downlink and one uplink each) from sending a frame to
                receiving its acknowledgement.
            sends_deadline_acks: Whether to acknowledge the datagrams that have a deadline.
        """
        self.senders = [ArqSender(channel, round_trip) for channel in LogicalChannel]
        self._receivers = [ArqReceiver(channel) for channel in LogicalChannel]
        self.deadline_sender = DeadlineSender()
        self._deadline_receiver = DeadlineReceiver()
        self._sends_deadline_acks = sends_deadline_acks
        self.peer_status = _DEFAULT_STATUS
        self.peer_stream_closed = False
        # (cycle number, bitmap of the frames that arrived), for block acknowledgements.
        self.received_frames = deque[tuple[int, int]](maxlen=_BLOCK_ACK_CYCLES)

    @property
    def backlog(self) -> int:
        """The bytes of reliable data that wait for room in a frame, in all logical channels."""
        return sum(sender.waiting for sender in self.senders)

    def bytes_moved(self) -> int:
        """Return the bytes that the reliable channels have carried so far, in both directions.

        It adds the bytes that this end node received in order to those that the other end node
        acknowledged.
        """
        total = 0
        for receiver, sender in zip(self._receivers, self.senders, strict=True):
            total += receiver.received + sender.acknowledged
        return total

    def demultiplex(
        self, chunks: list[Chunk], tick: int, records: Records, deadline_numbers: list[int]
    ) -> None:
        """Pass each chunk of one received frame to the sender or receiver that it is for.

        A chunk is a typed piece of a frame. `peer_status` becomes the other end node's status in
        this frame, or the default if it has none. An empty piece of the stream marks its end, and
        sets `peer_stream_closed`.

        Args:
            chunks: The data, acknowledgements and status that the frame held.
            tick: The current time, counted in cycles (one downlink and one uplink each).
            records: Each datagram or piece of the stream that is now complete is appended here, as
                (logical channel, bytes).
            deadline_numbers: The sequence number of each delivered datagram with a deadline is
                appended here.
        """
        status = _DEFAULT_STATUS
        for chunk in chunks:
            if isinstance(chunk, Data):
                channel = _CHANNELS[chunk.channel]
                for record in self._receivers[channel].put(chunk):
                    self.peer_stream_closed |= not record and channel is LogicalChannel.STREAM
                    records.append((channel, record))
            elif isinstance(chunk, Ack):
                self.senders[chunk.channel].acknowledge(chunk, tick)
            elif isinstance(chunk, BlockAck):
                for sender in self.senders:
                    sender.take_block_ack(chunk)
            elif isinstance(chunk, DeadlineDatagram):
                datagram = self._deadline_receiver.put(chunk)
                if datagram is not None:
                    records.append((LogicalChannel.LOW_LATENCY, datagram))
                    deadline_numbers.append(chunk.number)
            elif isinstance(chunk, DeadlineAck):
                self.deadline_sender.acknowledge(chunk)
            elif isinstance(chunk, Status):
                status = chunk
        self.peer_status = status

    def fill_frame(
        self, size: int, status: Status, tick: int, frame: tuple[int, int], with_acks: bool
    ) -> bytes:
        """Return the body of one frame: status, acknowledgements, datagrams and reliable data.

        The body has at most `size` − 4 bytes, with no padding or CRC. The senders record what it
        holds as sent. Datagrams with a deadline are normally repeated, but in one cycle out of five
        the repeats give way to any reliable data that waits.

        Args:
            size: The length of the whole frame in bytes, with the CRC that is added later.
            status: This end node's pause request, completion flag and requested frame size. It is
                left out if it has only default values.
            tick: The current time, counted in cycles (one downlink and one uplink each).
            frame: The number of the cycle, and the index of this frame in it.
            with_acks: Whether this frame carries the cycle's acknowledgements.
        """
        room = size - CRC_BYTES
        body = status.pack() if any(status) else b""
        if with_acks:
            body += self._pack_acks(room)
            body += self._pack_deadline_ack(room - len(body))
        if self.deadline_sender:
            allow_repeats = tick % _REPEAT_PAUSE_PERIOD != 0 or not self.backlog
            body += self.deadline_sender.take(
                room - len(body), size - CONTROL_OVERHEAD_BYTES, tick, allow_repeats
            )
        return body + self._pack_data(room - len(body), tick, frame)

    def _pack_data(self, room: int, tick: int, frame: tuple[int, int]) -> bytes:
        """Return up to `room` bytes of reliable data for one frame, with a header before each run.

        The logical channels are served by priority, and their senders record the data as sent. Any
        room that is left carries spare copies of unacknowledged data, if there was a recent loss.
        The stream sends no new bytes while the other end node asks for a pause (`hold`).

        Args:
            room: The most bytes to return.
            tick: The current time, counted in cycles (one downlink and one uplink each).
            frame: The number of the cycle, and the index of the frame, that will carry them.
        """
        body = b""
        busy = [pair for pair in enumerate(self.senders) if pair[1].unacknowledged]
        for copies in (False, True):
            for channel, sender in busy:
                allow_new = channel != LogicalChannel.STREAM or not self.peer_status.hold
                # `left` is the room for the next run of data, in bytes, after its header.
                while (left := min(room - len(body) - DATA_HEADER_BYTES, MAX_DATA_BYTES)) > 0:
                    if copies:
                        data = sender.take_copy(left, tick) if left >= _MIN_COPY_BYTES else None
                    else:
                        data = sender.take(left, tick, allow_new, frame)
                    if data is None:
                        break
                    body += data.pack()
        return body

    def _pack_acks(self, room: int) -> bytes:
        """Return the bytes of an acknowledgement for each logical channel that has received data.

        Each gives the offset before which all bytes have arrived, and up to `_MAX_ACK_RANGES`
        ranges that arrived after holes (gaps). If a channel has more holes than can be listed, a
        block acknowledgement follows if it fits: a bitmap of the frames that arrived in the latest
        cycles. The ranges and the bitmap share min(room / 2, room − `_RESERVED_DATA_BYTES` − the
        acknowledgements' headers) bytes, where `room` is the frame's bytes without its CRC.
        """
        receivers = [receiver for receiver in self._receivers if receiver.in_use]
        # The bytes that the ranges and the block acknowledgement may take.
        spare = min(room // 2, room - _RESERVED_DATA_BYTES - len(receivers) * ACK_HEADER_BYTES)
        block_ack = b""
        max_ranges = min(_MAX_ACK_RANGES, spare // ACK_RANGE_BYTES)
        if any(receiver.holes > max_ranges for receiver in receivers):
            packed = BlockAck((*self.received_frames,)).pack()
            if len(packed) <= spare:
                block_ack = packed
                spare -= len(packed)
        body = b""
        for receiver in receivers:
            ack = receiver.ack(min(_MAX_ACK_RANGES, spare // ACK_RANGE_BYTES))
            spare -= len(ack.ranges) * ACK_RANGE_BYTES
            body += ack.pack()
        return body + block_ack

    def _pack_deadline_ack(self, room: int) -> bytes:
        """Return a packed acknowledgement of the deadline datagrams received since the last call.

        The result is empty if there are none, or if such acknowledgements are switched off. An
        acknowledgement that would take more than half of `room` bytes is discarded.
        """
        ack = self._deadline_receiver.ack() if self._sends_deadline_acks else None
        packed = ack.pack() if ack else b""
        return packed if len(packed) <= room // 2 else b""
