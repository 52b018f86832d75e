"""The robust code of the headers: a CRC, a binary polar code and QPSK, repeated to fill rows."""

import zlib
from functools import cached_property

import numpy as np

from gr_pnc.arrays import Samples
from gr_pnc.codes.polar import PolarCode
from gr_pnc.phy.ofdm import CELLS
from gr_pnc.phy.sequences import qpsk, sequence_bits


class HeaderCode:
    """Carries `size` bytes in `rows` rows. `salt` is checked by the CRC but never sent."""

    def __init__(self, size: int, crc_size: int, length: int, rows: int) -> None:
        self.size, self.rows = size, rows
        self._crc_size, self._length = crc_size, length
        sent = 2 * CELLS * rows
        # An odd stride spreads neighbouring bits of the code over the band.
        self._order = np.arange(sent) * 37 % length
        self._mask = sequence_bits("header", sent)
        self._signs = 1 - 2 * self._mask.astype(np.float32)

    @cached_property
    def _code(self) -> PolarCode:
        return PolarCode(self._length, 8 * (self.size + self._crc_size))

    def _crc(self, header: bytes, salt: int) -> bytes:
        return zlib.crc32(header, salt).to_bytes(4, "big")[: self._crc_size]

    def encode(self, header: bytes, salt: int = 0) -> Samples:
        """Return the data cells, shaped (rows, CELLS)."""
        bits = np.unpackbits(np.frombuffer(header + self._crc(header, salt), np.uint8))
        word = self._code.encode(bits[None])[0]
        return qpsk(word[self._order] ^ self._mask).reshape(self.rows, CELLS)

    def decode(self, matched: Samples, salt: int = 0) -> bytes | None:
        """`matched` is the received cells times their channel's conjugate, at any scale."""
        soft = np.ascontiguousarray(matched, np.complex64).view(np.float32).ravel() * self._signs
        scale = float(np.abs(soft).mean())
        if not 0 < scale < np.inf:
            return None
        llr = np.bincount(self._order, soft * (4 / scale), self._length).astype(np.float32)
        decoded = np.packbits(self._code.decode(llr[None])[0]).tobytes()
        header, crc = decoded[: self.size], decoded[self.size :]
        return header if crc == self._crc(header, salt) else None
