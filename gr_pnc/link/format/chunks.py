"""Chunks: the typed pieces of data and control information that fill a frame.

The upper four bits of a chunk's first byte give its kind, and the meaning of the lower four bits
depends on the kind. Numbers are big-endian. docs/air-format.md has the table.
"""

import struct
from typing import NamedTuple

LOGICAL_CHANNELS = 3
"""The number of logical channels. Each is a stream of bytes with its own ARQ."""
OFFSET_MODULUS = 1 << 24
"""A byte offset in a logical channel is sent modulo this."""
CYCLE_NUMBERS = 1 << 16
"""The number of a cycle is sent modulo this."""
DATAGRAM_NUMBERS = 1 << 16
"""The sequence number of a datagram with a deadline is sent modulo this."""

DATA_HEADER_BYTES = 6
MAX_DATA_BYTES = 0xFFFF
"""The largest payload that the length field of a `Data` chunk can describe."""
RECORD_HEADER_BYTES = 2
"""In a logical channel, each record follows its length, which has this many bytes."""
ACK_HEADER_BYTES = 5
ACK_RANGE_BYTES = 6
STATUS_BYTES = 1
DATAGRAM_HEADER_BYTES = 5
FRAGMENT_HEADER_BYTES = 9
_HELLO_BYTES = 9

# The kinds of chunk.
PADDING = 0
_DATA = 1
_ACK = 2
_STATUS = 3
_HELLO = 4
_DEADLINE_DATAGRAM = 5
_DEADLINE_ACK = 6
_BLOCK_ACK = 7

_MORE_RANGES = 0x80
"""The flag, in an acknowledgement's count of ranges, that says that some did not fit."""


class Data(NamedTuple):
    """A run of bytes of one logical channel.

    Attributes:
        channel: The number of the logical channel.
        offset: The position of the first byte in that channel. It is sent modulo 2^24.
        payload: The bytes.
    """

    channel: int
    offset: int
    payload: bytes

    def pack(self) -> bytes:
        """Serialise this run of a logical channel's data as a chunk (a typed piece of a frame).

        The fields are: the chunk's kind and the channel number (1 byte), the position of the data
        in the channel modulo 2^24 (3 bytes), its length (2 bytes), and the data.
        """
        head = _pack_tag_and_offset(_DATA << 4 | self.channel, self.offset)
        return head + len(self.payload).to_bytes(2, "big") + self.payload


class Ack(NamedTuple):
    """A cumulative and selective acknowledgement for one logical channel.

    Attributes:
        channel: The number of the logical channel.
        offset: All bytes before this position have arrived. It is sent modulo 2^24.
        ranges: The (start, stop) of further runs of bytes that have arrived, counted from `offset`.
        complete: False if there are more such runs than fitted into the chunk.
    """

    channel: int
    offset: int
    ranges: tuple[tuple[int, int], ...] = ()
    complete: bool = True

    def pack(self) -> bytes:
        """Serialise this selective acknowledgement as a chunk (a typed piece of a frame).

        The fields are: the chunk's kind and the logical channel's number (4 bits each); the byte
        offset in that channel's data, modulo 2^24, before which all bytes have arrived (3 bytes);
        the count of further ranges that have arrived, with its top bit set if some are not listed
        (1 byte); and each range's start and exclusive stop, in bytes from that offset (3 bytes
        each). All are big-endian.
        """
        count = len(self.ranges) | (0 if self.complete else _MORE_RANGES)
        edges = b"".join(edge.to_bytes(3, "big") for pair in self.ranges for edge in pair)
        return _pack_tag_and_offset(_ACK << 4 | self.channel, self.offset) + bytes([count]) + edges


class BlockAck(NamedTuple):
    """A block acknowledgement: which frames arrived, in the latest cycles in which any did.

    Attributes:
        cycles: One to four pairs, the oldest first. Each is a cycle's number and a bitmap of up to
            32 bits, in which bit n is set if frame n of that cycle arrived.
    """

    cycles: tuple[tuple[int, int], ...]

    def has_arrived(self, cycle: int, frame: int) -> bool | None:
        """Return whether frame number `frame` of cycle number `cycle` arrived, or None if unknown.

        A cycle is one downlink and one uplink. `self.cycles` lists (cycle number modulo 2^16,
        bitmap), the oldest first, and bit n is set if frame n arrived. A cycle that lies between
        the listed ones, and is not listed itself, lost all its frames. A cycle outside their span
        gives None.
        """
        for number, bitmap in self.cycles:
            if number == cycle:
                return bool(bitmap >> frame & 1)
        oldest = self.cycles[0][0]
        newest = self.cycles[-1][0]
        span = (newest - oldest) % CYCLE_NUMBERS
        return False if (cycle - oldest) % CYCLE_NUMBERS < span else None

    def pack(self) -> bytes:
        """Serialise this block acknowledgement as a chunk (a typed piece of a frame).

        It says which frames arrived in recent cycles (one downlink and one uplink each). The first
        byte holds the chunk's kind (4 bits), the number of cycles less 1 (2 bits), and the bytes
        per bitmap less 1 (2 bits). Then each cycle has its number (2 bytes, big-endian) and its
        big-endian bitmap, in which bit n is set if frame n arrived.
        """
        # The bytes that the longest bitmap needs, rounded up.
        width = max(1, *(-(-bitmap.bit_length() // 8) for _, bitmap in self.cycles))
        tag = _BLOCK_ACK << 4 | (len(self.cycles) - 1) << 2 | (width - 1)
        pairs = (n.to_bytes(2, "big") + bitmap.to_bytes(width, "big") for n, bitmap in self.cycles)
        return bytes([tag]) + b"".join(pairs)


class Status(NamedTuple):
    """An end node's flow control and state. A frame without this chunk means the defaults.

    Attributes:
        hold: Asks the other end node to send no new bytes of the stream for now.
        done: Both streams have ended, and all that this end node sent has been acknowledged.
        frame_size: The size of the frames that this end node asks for, as an index into
            `frames.FRAME_SIZES`.
    """

    hold: bool = False
    done: bool = False
    frame_size: int = 0

    def pack(self) -> bytes:
        """Serialise this end node's status as a chunk (a typed piece of a frame) of one byte.

        From the top, the bits are: the chunk's kind (4), the frame size that the other end node
        should send, as an index into (256, 128, 512, 1024) bytes (2), `hold`, which asks the other
        end node to pause its stream (1), and `done`, which says that the transfer is complete (1).
        """
        return bytes([_STATUS << 4 | self.frame_size << 2 | self.hold << 1 | self.done])


class Hello(NamedTuple):
    """The handshake by which two end nodes learn each other's session numbers.

    Attributes:
        session: The sender's 32-bit session number, which is not 0.
        peer_session: The other end node's number as the sender knows it, or 0 if it does not.
    """

    session: int
    peer_session: int

    def pack(self) -> bytes:
        """Serialise this handshake as a chunk (a typed piece of a frame) of 9 bytes.

        The fields are: the chunk's kind (1 byte), the sender's session number (4 bytes), and the
        other end node's, or 0 if unknown (4 bytes). A session number identifies one run of an end
        node's process.
        """
        return struct.pack("!BII", _HELLO << 4, *self)


class DeadlineDatagram(NamedTuple):
    """A low-latency datagram that has a deadline, or a fragment of one.

    Attributes:
        number: The datagram's sequence number, modulo 2^16.
        start: The position of `payload` in the datagram, in bytes.
        size: The length of the whole datagram, in bytes.
        payload: The bytes that this chunk carries.
    """

    number: int
    start: int
    size: int
    payload: bytes

    def pack(self) -> bytes:
        """Serialise this datagram, or fragment of one, as a chunk (a typed piece of a frame).

        The fields are: the chunk's kind and a fragment flag (1 byte), the sequence number (2
        bytes), the payload's length (2 bytes), and the payload. Before its payload, a fragment also
        has its byte position in the datagram (2 bytes) and the datagram's length (2 bytes).
        """
        is_fragment = len(self.payload) < self.size
        tag = _DEADLINE_DATAGRAM << 4 | is_fragment
        head = struct.pack("!BHH", tag, self.number, len(self.payload))
        if is_fragment:
            head += struct.pack("!HH", self.start, self.size)
        return head + self.payload


class DeadlineAck(NamedTuple):
    """An acknowledgement of datagrams that have a deadline.

    Attributes:
        newest: The newest sequence number that the receiver has seen.
        bitmap: Up to 120 bits. Bit n is set if datagram `newest` − n has arrived.
    """

    newest: int
    bitmap: int

    @property
    def numbers(self) -> list[int]:
        """The sequence numbers of the datagrams that this acknowledges, the newest first.

        Bit n of `bitmap` acknowledges the datagram `newest` − n, modulo 2^16.
        """
        ages = (n for n in range(self.bitmap.bit_length()) if self.bitmap >> n & 1)
        return [(self.newest - age) % DATAGRAM_NUMBERS for age in ages]

    def pack(self) -> bytes:
        """Serialise this acknowledgement of datagrams as a chunk (a typed piece of a frame).

        The fields are: the chunk's kind and the bitmap's length in bytes (1 byte), the newest
        sequence number (2 bytes), and the bitmap. Bit n is set if datagram `newest` − n arrived.
        """
        # The bytes that the bitmap needs, rounded up.
        width = -(-self.bitmap.bit_length() // 8)
        head = struct.pack("!BH", _DEADLINE_ACK << 4 | width, self.newest)
        return head + self.bitmap.to_bytes(width, "big")


Chunk = Data | Ack | BlockAck | Status | Hello | DeadlineDatagram | DeadlineAck


def _pack_tag_and_offset(tag: int, offset: int) -> bytes:
    """Return the first four bytes of a chunk (a typed piece of a frame).

    The first is `tag`: the chunk's kind and its logical channel's number, 4 bits each. The other
    three are `offset`, a byte position in that channel's data, modulo 2^24, big-endian.
    """
    return (tag << 24 | offset % OFFSET_MODULUS).to_bytes(4, "big")


def parse_chunk(body: bytes, position: int) -> tuple[Chunk | None, int]:
    """Parse the chunk (a typed piece of data or control) that starts at a byte of a frame's body.

    The upper four bits of the byte `body[position]` give the chunk's kind. The lower four bits hold
    a channel number, sizes or flags, depending on the kind.

    Returns:
        The chunk as the record of its kind (data, an acknowledgement, a status, a handshake or a
        datagram), or None if it is malformed or of an unknown kind; and its length in bytes. The
        caller must check that this length does not run past the end of `body`.
    """

    def field(start: int, size: int) -> int:
        """Read a big-endian integer of `size` bytes that lies `start` bytes into the chunk."""
        return int.from_bytes(body[position + start : position + start + size], "big")

    kind, low_bits = divmod(body[position], 16)
    if kind == _DATA and low_bits < LOGICAL_CHANNELS:
        # An offset of 3 bytes, and then a length of 2 bytes.
        offset, length = divmod(field(1, 5), 1 << 16)
        size = DATA_HEADER_BYTES + length
        return Data(low_bits, offset, body[position + DATA_HEADER_BYTES : position + size]), size
    if kind == _ACK and low_bits < LOGICAL_CHANNELS:
        # The top bit says that some ranges are not listed. Each range is two 3-byte offsets.
        has_more, count = divmod(field(4, 1), _MORE_RANGES)
        size = ACK_HEADER_BYTES + ACK_RANGE_BYTES * count
        starts = range(ACK_HEADER_BYTES, size, ACK_RANGE_BYTES)
        ranges = tuple((field(start, 3), field(start + 3, 3)) for start in starts)
        return Ack(low_bits, field(1, 3), ranges, not has_more), size
    if kind == _BLOCK_ACK:
        # The low bits are the number of cycles less 1, and the bytes per bitmap less 1 (two bits
        # each). Each cycle has a 2-byte number and a bitmap.
        width = 1 + low_bits % 4
        size = 1 + (1 + low_bits // 4) * (2 + width)
        pairs = ((field(start, 2), field(start + 2, width)) for start in range(1, size, 2 + width))
        return BlockAck(tuple(pairs)), size
    if kind == _STATUS:
        # Bit 1 is `hold`, bit 0 is `done`, and the two bits above are the frame size's index.
        return Status(bool(low_bits & 2), bool(low_bits & 1), low_bits >> 2), STATUS_BYTES
    if kind == _HELLO:
        return Hello(field(1, 4), field(5, 4)), _HELLO_BYTES
    if kind == _DEADLINE_DATAGRAM and low_bits < 2:  # 1 marks a fragment
        header_bytes = FRAGMENT_HEADER_BYTES if low_bits else DATAGRAM_HEADER_BYTES
        length = field(3, 2)
        start = field(5, 2) if low_bits else 0
        whole_size = field(7, 2) if low_bits else length
        payload = body[position + header_bytes : position + header_bytes + length]
        datagram = DeadlineDatagram(field(1, 2), start, whole_size, payload)
        return datagram if start + length <= whole_size else None, header_bytes + length
    if kind == _DEADLINE_ACK:
        # A 2-byte sequence number, and then a bitmap of `low_bits` bytes.
        return DeadlineAck(field(1, 2), field(3, low_bits)), 3 + low_bits
    return None, 0
