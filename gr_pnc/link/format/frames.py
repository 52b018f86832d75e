"""Frames, their end-to-end CRC, and the scrambler.

An end node's payload for one cycle is cut into frames, and the whole payload is then scrambled:

    frame = | chunk | chunk | ... | zero padding | CRC-32 |

Only the other end node checks the CRC. The relay never opens a frame.
"""

import zlib
from functools import lru_cache

import numpy as np

from gr_pnc.link.format.chunks import (
    ACK_HEADER_BYTES,
    DATA_HEADER_BYTES,
    PADDING,
    RECORD_HEADER_BYTES,
    Chunk,
    parse_chunk,
)
from gr_pnc.phy.sequences import sequence_bytes

MIN_FRAME_BYTES = 32
DEFAULT_FRAME_BYTES = 256
FRAME_SIZES = (DEFAULT_FRAME_BYTES, 128, 512, 1024)
"""The frame sizes, in bytes, that an end node may ask for. The index is sent on the air."""
CRC_BYTES = 4
FRAME_OVERHEAD_BYTES = DATA_HEADER_BYTES + CRC_BYTES
"""The overhead of each frame of a long transfer: the header of one data chunk, and the CRC."""
CYCLE_OVERHEAD_BYTES = ACK_HEADER_BYTES + RECORD_HEADER_BYTES
"""The further overhead of each cycle: one acknowledgement, and the length of one record."""

_MAX_BYTES_WITHOUT_NUMPY = 2048
"""Up to this length, an XOR of Python's integers is faster than a call to NumPy."""


@lru_cache(maxsize=8)
def crc_salt(*context: int | str) -> int:
    """Hash a context, such as sender, cycle and session numbers, into a CRC-32's initial value.

    The result is an unsigned 32-bit integer. A frame then passes its CRC only in the context that
    it was made for.
    """
    return zlib.crc32(" ".join(map(str, context)).encode())


def append_crc(body: bytes, size: int, salt: int) -> bytes:
    """Return a frame of `size` bytes: `body`, zero padding, and a CRC-32 started from `salt`."""
    body = body.ljust(size - CRC_BYTES, b"\0")
    return body + zlib.crc32(body, salt).to_bytes(CRC_BYTES, "big")


def parse_frame(frame: bytes, salt: int) -> list[Chunk] | None:
    """Check a descrambled frame's CRC-32, and split its body into chunks of data and control.

    Args:
        frame: The chunks, any zero padding, and the four bytes of the CRC.
        salt: The initial value of the CRC.

    Returns:
        The chunks in order (records such as `Data`, `Ack` or `Status`, without the padding), or
        None if the CRC fails or a chunk is malformed.
    """
    body = frame[:-CRC_BYTES]
    if zlib.crc32(body, salt).to_bytes(CRC_BYTES, "big") != frame[-CRC_BYTES:]:
        return None
    chunks: list[Chunk] = []
    position = 0
    while position < len(body) and body[position] != PADDING:
        chunk, size = parse_chunk(body, position)
        position += size
        if chunk is None or position > len(body):
            return None
        chunks.append(chunk)
    return chunks


def scramble(payload: bytes, sender: str, cycle: int) -> bytes:
    """Scramble or descramble a payload, by an XOR with a pseudo-random sequence.

    The sequence depends on the sender's name and the cycle's number, so a retransmission never has
    the same bit pattern as the first transmission. The result is as long as `payload`.
    """
    mask = sequence_bytes(f"scrambler {sender} {cycle}", len(payload))
    if len(payload) > _MAX_BYTES_WITHOUT_NUMPY:
        return (np.frombuffer(payload, np.uint8) ^ np.frombuffer(mask, np.uint8)).tobytes()
    scrambled = int.from_bytes(payload, "little") ^ int.from_bytes(mask, "little")
    return scrambled.to_bytes(len(payload), "little")
