"""Frames: chunks, zero padding and an end-to-end CRC-32; and the scrambler over them."""

import struct
import zlib
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gr_pnc.phy.sequences import sequence_bytes

OFFSETS = 1 << 24
"""Offsets travel modulo this."""
LEAST_BYTES = 32
CRC_BYTES = 4
DATA_HEADER = 6
DATA_OVERHEAD = DATA_HEADER + CRC_BYTES
ACK_HEADER = 5
ACK_RANGE = 6
CYCLE_OVERHEAD = ACK_HEADER + 2
"""One acknowledgement, and the length of one record."""
LANES = 3
USUAL_BYTES = 256
SIZES = (USUAL_BYTES, 128, 512, 1024)
"""The frame sizes that an end may ask for."""
CYCLE_NUMBERS = 1 << 16
EXPRESS_NUMBERS = 1 << 16
EXPRESS_HEADER, FRAGMENT_HEADER = 5, 9

_PADDING, _DATA, _ACK, _STATUS, _HELLO, _EXPRESS, _EXPRESS_ACK, _RECEIPT = range(8)
_MORE_RANGES = 0x80
_LONG_PAYLOAD = 2048
"""Up to so many bytes, Python's integers are quicker than a call to NumPy."""


class Data(NamedTuple):
    lane: int
    offset: int
    payload: bytes

    def pack(self) -> bytes:
        head = _word(_DATA << 4 | self.lane, self.offset)
        return head + len(self.payload).to_bytes(2, "big") + self.payload


class Ack(NamedTuple):
    lane: int
    offset: int
    """All before it has arrived."""
    ranges: tuple[tuple[int, int], ...] = ()
    """What else has, counted from `offset`."""
    complete: bool = True
    """False if further ranges did not fit."""

    def pack(self) -> bytes:
        count = len(self.ranges) | (0 if self.complete else _MORE_RANGES)
        edges = b"".join(edge.to_bytes(3, "big") for pair in self.ranges for edge in pair)
        return _word(_ACK << 4 | self.lane, self.offset) + bytes([count]) + edges


class Receipt(NamedTuple):
    """Which frames arrived, of the latest cycles in which any did."""

    cycles: tuple[tuple[int, int], ...]
    """1 to 4 pairs, the oldest first: a cycle's number, and a bit for each of up to 32 frames."""

    def tells(self, cycle: int, frame: int) -> bool | None:
        """Whether that frame arrived; None if its cycle is not within these."""
        for number, bitmap in self.cycles:
            if number == cycle:
                return bool(bitmap >> frame & 1)
        oldest, newest = self.cycles[0][0], self.cycles[-1][0]
        span = (newest - oldest) % CYCLE_NUMBERS
        return False if (cycle - oldest) % CYCLE_NUMBERS < span else None

    def pack(self) -> bytes:
        size = max(1, *(-(-bitmap.bit_length() // 8) for _, bitmap in self.cycles))
        pairs = (n.to_bytes(2, "big") + bitmap.to_bytes(size, "big") for n, bitmap in self.cycles)
        return bytes([_RECEIPT << 4 | len(self.cycles) - 1 << 2 | size - 1]) + b"".join(pairs)


class Status(NamedTuple):
    hold: bool = False
    """Send no more of the stream for now."""
    done: bool = False
    """Both streams have ended, and are acknowledged here."""
    frame_size: int = 0
    """The index in SIZES of the frames that this end would like to get."""

    def pack(self) -> bytes:
        return bytes([_STATUS << 4 | self.frame_size << 2 | self.hold << 1 | self.done])


class Hello(NamedTuple):
    session: int
    peer_session: int
    """As far as the sender knows it; zero if it does not."""

    def pack(self) -> bytes:
        return struct.pack("!BII", _HELLO << 4, *self)


class Express(NamedTuple):
    """A datagram that has a deadline, or the part of it from `start` on."""

    number: int
    start: int
    size: int
    payload: bytes

    def pack(self) -> bytes:
        fragment = len(self.payload) < self.size
        head = struct.pack("!BHH", _EXPRESS << 4 | fragment, self.number, len(self.payload))
        return (
            head + (struct.pack("!HH", self.start, self.size) if fragment else b"") + self.payload
        )


class ExpressAck(NamedTuple):
    newest: int
    bitmap: int
    """Bit n stands for the number n before `newest`."""

    @property
    def numbers(self) -> list[int]:
        behind = (n for n in range(self.bitmap.bit_length()) if self.bitmap >> n & 1)
        return [(self.newest - n) % EXPRESS_NUMBERS for n in behind]

    def pack(self) -> bytes:
        size = -(-self.bitmap.bit_length() // 8)
        head = struct.pack("!BH", _EXPRESS_ACK << 4 | size, self.newest)
        return head + self.bitmap.to_bytes(size, "big")


Chunk = Data | Ack | Receipt | Status | Hello | Express | ExpressAck


def _word(tag: int, offset: int) -> bytes:
    return (tag << 24 | offset % OFFSETS).to_bytes(4, "big")


@lru_cache(maxsize=8)
def salt_for(*context: int | str) -> int:
    """Starts the CRC, so that a frame counts only in the cycle and session it was made for."""
    return zlib.crc32(" ".join(map(str, context)).encode())


def append_crc(body: bytes, size: int, salt: int) -> bytes:
    body = body.ljust(size - CRC_BYTES, b"\0")
    return body + zlib.crc32(body, salt).to_bytes(CRC_BYTES, "big")


def parse_frame(frame: bytes, salt: int) -> list[Chunk] | None:
    """The chunks of a frame, or None if it fails its CRC or makes no sense."""
    body = frame[:-CRC_BYTES]
    if zlib.crc32(body, salt).to_bytes(CRC_BYTES, "big") != frame[-CRC_BYTES:]:
        return None
    chunks: list[Chunk] = []
    at = 0
    while at < len(body) and body[at] != _PADDING:
        chunk, size = _chunk_at(body, at)
        if chunk is None or (at := at + size) > len(body):
            return None
        chunks.append(chunk)
    return chunks


def _chunk_at(body: bytes, at: int) -> tuple[Chunk | None, int]:
    def number(start: int, size: int) -> int:
        return int.from_bytes(body[at + start : at + start + size], "big")

    kind, low = divmod(body[at], 16)
    if kind == _DATA and low < LANES:
        offset, length = divmod(number(1, 5), 1 << 16)
        size = DATA_HEADER + length
        return Data(low, offset, body[at + DATA_HEADER : at + size]), size
    if kind == _ACK and low < LANES:
        more, count = divmod(number(4, 1), _MORE_RANGES)
        size = ACK_HEADER + ACK_RANGE * count
        ranges = tuple((number(n, 3), number(n + 3, 3)) for n in range(ACK_HEADER, size, ACK_RANGE))
        return Ack(low, number(1, 3), ranges, not more), size
    if kind == _RECEIPT:
        width = 1 + low % 4
        size = 1 + (1 + low // 4) * (2 + width)
        pairs = ((number(n, 2), number(n + 2, width)) for n in range(1, size, 2 + width))
        return Receipt(tuple(pairs)), size
    if kind == _STATUS:
        return Status(bool(low & 2), bool(low & 1), low >> 2), 1
    if kind == _HELLO:
        return Hello(number(1, 4), number(5, 4)), 9
    if kind == _EXPRESS and low < 2:
        first, length = FRAGMENT_HEADER if low else EXPRESS_HEADER, number(3, 2)
        start, size = (number(5, 2), number(7, 2)) if low else (0, length)
        part = Express(number(1, 2), start, size, body[at + first : at + first + length])
        return part if start + length <= size else None, first + length
    if kind == _EXPRESS_ACK:
        return ExpressAck(number(1, 2), number(3, low)), 3 + low
    return None, 0


def scramble(payload: bytes, sender: str, cycle: int) -> bytes:
    """Its own inverse. Each cycle has a new sequence, so a repeat never meets the same pattern."""
    mask = sequence_bytes(f"scrambler {sender} {cycle}", len(payload))
    if len(payload) > _LONG_PAYLOAD:
        return (np.frombuffer(payload, np.uint8) ^ np.frombuffer(mask, np.uint8)).tobytes()
    mixed = int.from_bytes(payload, "little") ^ int.from_bytes(mask, "little")
    return mixed.to_bytes(len(payload), "little")
