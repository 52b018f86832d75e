"""A slot that has one sender: the downlink, the correction, and the baselines' uplinks."""

from functools import lru_cache

import numpy as np

from gr_pnc.arrays import Array, Bits, Samples
from gr_pnc.lattice import Coding, point_to_point
from gr_pnc.phy.sequences import sequence_bits

Gain = Samples | complex


def gain_in(gain: Gain, where: slice, block_length: int) -> Gain:
    return gain[where].reshape(-1, block_length) if isinstance(gain, np.ndarray) else gain


class SingleUserLink:
    """Any number of bits over a one-user lattice, whitened so that padding makes no spike."""

    def __init__(self, coding: Coding, fast: bool) -> None:
        """`fast` is as in `PointToPoint.decode`."""
        self._fast = fast
        self.coding, self._lattice = coding, point_to_point(coding, "controller")
        self.bits = self._lattice.bits
        """In a code block."""
        self.power = self._lattice.power

    def _whitening(self, count: int) -> Bits:
        # Rounded up, so that few lengths are ever cached.
        return sequence_bits("whitening", 1 << int(count).bit_length())[:count]

    def cells(self, bits: int) -> int:
        return -(-bits // self._lattice.bits) * self._lattice.block_length

    def transmit(self, bits: Bits, capacity: int | None = None) -> Samples:
        blocks = -(-(bits.size if capacity is None else capacity) // self._lattice.bits)
        padded = self._whitening(blocks * self._lattice.bits).copy()
        padded[: bits.size] ^= bits.ravel()[: len(padded)]
        return self._lattice.modulate(padded.reshape(blocks, self._lattice.bits)).ravel()

    def receive(
        self, cells: Samples, gain: Gain, noise_var: float, start: int, shape: tuple[int, int]
    ) -> tuple[Bits, Array]:
        """Bits of the given shape from the cells at `start`, and which rows may be whole."""
        rows, width = shape
        size, length = self._lattice.bits, self._lattice.block_length
        where = slice(start, start + self.cells(rows * width))
        blocks = cells[where].reshape(-1, length)
        decoded = self._lattice.decode(
            blocks, noise_var, gain=gain_in(gain, where, length), fast=self._fast
        )
        bits = decoded.bits.ravel()[: rows * width] ^ self._whitening(rows * width)
        if decoded.ok.all():
            return bits.reshape(shape), np.ones(rows, bool)
        ok = np.repeat(decoded.ok, size)[: rows * width].reshape(shape).all(axis=1)
        return bits.reshape(shape), ok

    def bits_of(self, symbols: Samples, shape: tuple[int, int]) -> Bits:
        """The inverse of `transmit`."""
        return self.receive(symbols, 1, 0.01, 0, shape)[0]


single_user_link = lru_cache(maxsize=256)(SingleUserLink)
