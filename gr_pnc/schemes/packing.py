"""Blocks of bits as bytes, and sets of ends as masks."""

from collections.abc import Collection

import numpy as np

from gr_pnc.arrays import Bits
from gr_pnc.errors import BadInput
from gr_pnc.roles import ENDS, End

_MOST_PADDING = 1 << 24


def sender_mask(senders: Collection[End]) -> int:
    """1 for the robot, plus 2 for the controller."""
    return sum(1 << ENDS.index(end) for end in senders)


def senders_in(mask: int) -> list[End]:
    return [end for index, end in enumerate(ENDS) if mask >> index & 1]


def to_bytes(bits: Bits) -> bytes:
    return np.packbits(bits).tobytes()


def to_blocks(data: bytes, width: int, blocks: int | None = None) -> Bits:
    """Rows of `width` bits, padded with zeros. By default as many as the bytes need."""
    rows = -(-8 * len(data) // width) if blocks is None else blocks
    if not 8 * len(data) - 7 <= rows * width <= 8 * len(data) + _MOST_PADDING:
        raise BadInput(f"{len(data)} bytes are not {rows} blocks of {width} bits")
    if not data:
        return np.zeros((rows, width), np.uint8)
    return np.unpackbits(np.frombuffer(data, np.uint8), count=rows * width).reshape(rows, width)
