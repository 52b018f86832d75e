"""Conversions between blocks of bits and bytes, and between sets of end nodes and bit masks."""

from collections.abc import Collection

import numpy as np
from numpy import uint64

from gr_pnc.arrays import Array, Bits
from gr_pnc.errors import BadInput
from gr_pnc.kernels.decorators import kernel
from gr_pnc.roles import ENDS, End

_MAX_PADDING_BITS = 1 << 24
"""The limit on zero padding, so that a wrong block count cannot allocate a huge array."""
_SENDERS_BY_MASK: tuple[tuple[End, ...], ...] = ((), ENDS[:1], ENDS[1:], ENDS)
_BIT_SPREADER = uint64(0x8040201008040201)
"""One product with this moves 8 bits, highest first, to or from a little-endian word's 8 bytes."""
_LOW_BITS = uint64(0x0101010101010101)
"""A mask of the lowest bit in each byte of a word."""


def sender_mask(senders: Collection[End]) -> int:
    """Return a set of end nodes as a bit mask: 1 for the robot, plus 2 for the controller."""
    return ("robot" in senders) + 2 * ("controller" in senders)


def senders_in(mask: int) -> tuple[End, ...]:
    """Return the end nodes in a bit mask, in which 1 is the robot and 2 is the controller."""
    return _SENDERS_BY_MASK[mask & 3]


def to_bytes(bits: Bits) -> bytes:
    """Pack bits of any shape into bytes, highest bit first, and pad the last byte with zeros."""
    return _pack_bits(np.ascontiguousarray(bits, np.uint8).ravel()).tobytes()


def to_blocks(data: bytes, width: int, blocks: int | None = None) -> Bits:
    """Unpack bytes, highest bit first, into rows of bits, and pad the end with zeros.

    Args:
        data: The bytes.
        width: The number of bits in a row (a block).
        blocks: The number of rows. By default it is the smallest that holds all the bytes.

    Returns:
        The bits, uint8, of shape (blocks, width).

    Raises:
        BadInput: If the rows would leave out a whole byte, or would need more than 2^24 bits of
            padding.
    """
    # -(-a // b) is a / b rounded up. Up to 7 bits of the last byte may be left out.
    rows = -(-8 * len(data) // width) if blocks is None else blocks
    if not 8 * len(data) - 7 <= rows * width <= 8 * len(data) + _MAX_PADDING_BITS:
        raise BadInput(
            f"{len(data)} bytes are not {rows} blocks of {width} bits; "
            "give a number of blocks that matches the data"
        )
    return _unpack_bits(bytes(data), int(rows), width)


@kernel
def _pack_bits(bits: Bits) -> Array:
    """Pack a flat array of bits into uint8 bytes, highest bit first, as `np.packbits` does."""
    whole_bytes = len(bits) // 8
    packed = np.zeros((len(bits) + 7) // 8, np.uint8)
    words = bits[: 8 * whole_bytes].view(np.uint64)
    for n in range(whole_bytes):
        # The product gathers the eight bits in the top byte of the word.
        packed[n] = (words[n] & _LOW_BITS) * _BIT_SPREADER >> uint64(56)
    for n in range(len(bits) % 8):
        packed[whole_bytes] |= (bits[8 * whole_bytes + n] & 1) << 7 - n
    return packed


@kernel
def _unpack_bits(data: bytes, rows: int, width: int) -> Bits:
    """Unpack bytes, highest bit first, into uint8 bits (rows, width), cut or padded with zeros."""
    words = np.zeros((rows * width + 7) // 8, np.uint64)
    for n in range(min(len(data), len(words))):
        # The product puts each of the eight bits at the top of its own byte of the word.
        words[n] = uint64(data[n]) * _BIT_SPREADER >> uint64(7) & _LOW_BITS
    return words.view(np.uint8)[: rows * width].reshape(rows, width)
