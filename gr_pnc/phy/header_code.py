"""The robust code of the headers: a CRC, a binary polar code and QPSK, repeated to fit."""

import zlib
from functools import cached_property

import numpy as np

from gr_pnc.arrays import Array, Bits, Samples, kernel
from gr_pnc.codes.polar import PolarCode
from gr_pnc.errors import BadInput
from gr_pnc.phy.sequences import sequence_bits


class HeaderCode:
    """Carries `size` bytes in `cells` cells. `salt` is checked by the CRC but never sent."""

    def __init__(self, size: int, crc_size: int, length: int, cells: int) -> None:
        self.size = size
        self._crc_size, self._length = crc_size, length
        sent = 2 * cells
        # An odd stride spreads neighbouring bits of the code over the band.
        self._order = np.arange(sent) * 37 % length
        self._mask = sequence_bits("header", sent)

    @cached_property
    def _code(self) -> PolarCode:
        return PolarCode(self._length, 8 * (self.size + self._crc_size))

    @cached_property
    def _generator(self) -> Bits:
        """The bits that are sent for each bit of the header and its CRC."""
        words = self._code.encode(np.eye(self._code.dimension, dtype=np.uint8))
        return np.ascontiguousarray(words[:, self._order])

    def _crc(self, header: bytes, salt: int) -> bytes:
        return zlib.crc32(header, salt).to_bytes(4, "big")[: self._crc_size]

    def encode(self, header: bytes, salt: int = 0) -> Samples:
        if len(header) != self.size:
            raise BadInput(f"a header has {self.size} bytes, not {len(header)}")
        return _encode(header + self._crc(header, salt), self._generator, self._mask)

    def decode(self, matched: Samples, salt: int = 0) -> bytes | None:
        """`matched` is the received cells times their channel's conjugate, at any scale."""
        llr, scale = _fold(matched, self._mask, self._order, self._length)
        if not 0 < scale < np.inf:
            return None
        decoded = np.packbits(self._code.decode(llr)).tobytes()
        header, crc = decoded[: self.size], decoded[self.size :]
        return header if crc == self._crc(header, salt) else None


@kernel
def _encode(message: bytes, generator: Bits, mask: Bits) -> Samples:
    sent = mask.copy()
    for bit in range(len(generator)):
        if message[bit // 8] >> 7 - bit % 8 & 1:
            for n in range(len(sent)):
                sent[n] ^= generator[bit, n]
    cells = np.empty(len(sent) // 2, np.complex64)
    for n in range(len(cells)):
        cells[n] = complex(1 - 2.0 * sent[2 * n], 1 - 2.0 * sent[2 * n + 1]) * 0.5**0.5
    return cells


@kernel
def _fold(matched: Samples, mask: Bits, order: Array, length: int) -> tuple[Array, float]:
    """The LLRs of one codeword, with its repeats added up; and the cells' mean size."""
    sums, scale = np.zeros(length), 0.0
    for n in range(len(order)):
        soft = matched[n // 2].imag if n % 2 else matched[n // 2].real
        sums[order[n]] += -soft if mask[n] else soft
        scale += abs(soft) / len(order)
    return (sums * (4 / scale)).astype(np.float32).reshape(1, length), scale
