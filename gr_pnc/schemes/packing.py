"""Blocks of bits as bytes, and sets of ends as masks."""

from collections.abc import Collection

import numpy as np

from gr_pnc.arrays import Array, Bits
from gr_pnc.errors import BadInput
from gr_pnc.kernels.decorators import kernel
from gr_pnc.roles import ENDS, End

_MOST_PADDING = 1 << 24
_SENDERS: tuple[tuple[End, ...], ...] = ((), ENDS[:1], ENDS[1:], ENDS)
_U = np.uint64
_SPREAD, _ONES = _U(0x8040201008040201), _U(0x0101010101010101)
"""One product moves eight bits, the top one first, to or from the bytes of a little-endian word."""


def sender_mask(senders: Collection[End]) -> int:
    """1 for the robot, plus 2 for the controller."""
    return ("robot" in senders) + 2 * ("controller" in senders)


def senders_in(mask: int) -> tuple[End, ...]:
    return _SENDERS[mask & 3]


def to_bytes(bits: Bits) -> bytes:
    return _packed(np.ascontiguousarray(bits, np.uint8).ravel()).tobytes()


def to_blocks(data: bytes, width: int, blocks: int | None = None) -> Bits:
    """Rows of `width` bits, padded with zeros. By default as many as the bytes need."""
    rows = -(-8 * len(data) // width) if blocks is None else blocks
    if not 8 * len(data) - 7 <= rows * width <= 8 * len(data) + _MOST_PADDING:
        raise BadInput(f"{len(data)} bytes are not {rows} blocks of {width} bits")
    return _unpacked(bytes(data), int(rows), width)


@kernel
def _packed(bits: Bits) -> Array:
    whole, packed = len(bits) // 8, np.zeros((len(bits) + 7) // 8, np.uint8)
    words = bits[: 8 * whole].view(np.uint64)
    for n in range(whole):
        packed[n] = (words[n] & _ONES) * _SPREAD >> _U(56)
    for n in range(len(bits) % 8):
        packed[whole] |= (bits[8 * whole + n] & 1) << 7 - n
    return packed


@kernel
def _unpacked(data: bytes, rows: int, width: int) -> Bits:
    words = np.zeros((rows * width + 7) // 8, np.uint64)
    for n in range(min(len(data), len(words))):
        words[n] = _U(data[n]) * _SPREAD >> _U(7) & _ONES
    return words.view(np.uint8)[: rows * width].reshape(rows, width)
