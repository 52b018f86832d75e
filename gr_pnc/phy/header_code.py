"""The robust code of the headers: a CRC, a binary polar code and QPSK, repeated to fit."""

import math
import zlib

import numpy as np

from gr_pnc.arrays import Array, Bits, Samples
from gr_pnc.codes.polar import PolarCode
from gr_pnc.codes.polar_block import LEAST_LENGTH, decode_blocks, row_butterflies
from gr_pnc.errors import BadInput
from gr_pnc.kernels.decorators import kernel
from gr_pnc.phy.sequences import sequence_bits

_STRIDE = 37
"""Bit n on the air is this many times n in the codeword, which spreads neighbours over the band."""
_U = np.uint64  # an unsigned index needs no check for a negative one


class HeaderCode:
    """Carries `size` bytes in `cells` cells. `salt` is checked by the CRC but never sent."""

    def __init__(self, size: int, crc_size: int, length: int, cells: int) -> None:
        assert length >= LEAST_LENGTH
        self.size, self._crc_size = size, crc_size
        code = PolarCode(length, 8 * (size + crc_size))
        self._steps = code.steps
        self._layout = length, code.information_rows, sequence_bits("header", 2 * cells).copy()

    def _crc(self, header: bytes, salt: int) -> bytes:
        return zlib.crc32(header, salt).to_bytes(4, "big")[: self._crc_size]

    def encode(self, header: bytes, salt: int = 0) -> Samples:
        if len(header) != self.size:
            raise BadInput(f"a header has {self.size} bytes, not {len(header)}")
        return _encode(header + self._crc(header, salt), *self._layout)

    def decode(self, matched: Samples, salt: int = 0) -> bytes | None:
        """`matched` is the received cells times their channel's conjugate, at any scale."""
        message, scale = _decode(matched, self._steps, *self._layout)
        if not 0 < scale < math.inf:
            return None
        decoded = message.tobytes()
        header, crc = decoded[: self.size], decoded[self.size :]
        return header if crc == self._crc(header, salt) else None


@kernel
def _encode(message: bytes, length: int, rows: Array, mask: Bits) -> Samples:
    word = np.zeros(length, np.uint8)
    for bit in range(len(rows)):
        word[_U(rows[bit])] = message[bit >> 3] >> 7 - (bit & 7) & 1
    row_butterflies(word, length, 1)
    parts = np.empty(len(mask), np.float32)
    for n in range(len(mask)):
        parts[n] = -(0.5**0.5) if (word[_U(n * _STRIDE & length - 1)] ^ mask[n]) & 1 else 0.5**0.5
    return parts.view(np.complex64)


@kernel
def _decode(
    matched: Samples, steps: Array, length: int, rows: Array, mask: Bits
) -> tuple[Array, float]:
    """The bytes of one codeword, whose repeats are added up; and the cells' mean size."""
    sums, scale, parts = np.zeros(length), 0.0, matched.view(np.float32)
    for n in range(len(mask)):
        sums[_U(n * _STRIDE & length - 1)] += -parts[n] if mask[n] else parts[n]
        scale += abs(parts[n]) / len(mask)
    llr, message = np.empty((1, length), np.float32), np.zeros(len(rows) // 8, np.uint8)
    for n in range(length):
        llr[0, n] = sums[n] * (4 / scale)
    bits = decode_blocks(steps, llr, rows)
    for bit in range(len(rows)):
        message[bit >> 3] |= bits[0, bit] << 7 - (bit & 7)
    return message, scale
