"""A slot that has one sender: the downlink, the correction, and the baselines' uplinks."""

from functools import lru_cache

import numpy as np

from gr_pnc.arrays import Array, Bits, Samples
from gr_pnc.kernels.decorators import kernel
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

    def cells(self, bits: int) -> int:
        return -(-bits // self.bits) * self._lattice.block_length

    def transmit(self, bits: Bits, columns: slice, capacity: int = 0) -> Samples:
        """Those columns of the bits (rows, width), cut or padded to `capacity`, if given."""
        blocks = -(-(capacity or len(bits) * (columns.stop - columns.start)) // self.bits)
        whitening, bits = _whitening(blocks * self.bits), np.ascontiguousarray(bits, np.uint8)
        whitened = _whitened(bits, columns.start, columns.stop, whitening, blocks, self.bits)
        return self._lattice.modulate(whitened).ravel()

    def receive(
        self, cells: Samples, gain: Gain, noise_var: float, start: int, into: Bits, columns: slice
    ) -> Array | None:
        """XOR the bits from the cells at `start` onto those columns of `into`.

        Returns which rows may be whole, or None if all may.
        """
        shape, length = (len(into), columns.stop - columns.start), self._lattice.block_length
        where = slice(start, start + self.cells(shape[0] * shape[1]))
        blocks = cells[where].reshape(-1, length)
        bits, ok = self._lattice.decode(
            blocks, noise_var, gain=gain_in(gain, where, length), fast=self._fast
        )
        _add_unwhitened(into, columns.start, columns.stop, _whitening(bits.size), bits)
        if 0 not in ok.tobytes():
            return None
        return np.asarray(
            np.repeat(ok, self.bits)[: shape[0] * shape[1]].reshape(shape).all(axis=1)
        )

    def bits_of(self, symbols: Samples, shape: tuple[int, int]) -> Bits:
        """The inverse of `transmit`."""
        blocks = symbols[: self.cells(shape[0] * shape[1])].reshape(-1, self._lattice.block_length)
        bits, whitened = np.zeros(shape, np.uint8), self._lattice.demodulate(blocks)
        _add_unwhitened(bits, 0, shape[1], _whitening(whitened.size), whitened)
        return bits


def _whitening(least: int) -> Bits:
    # Rounded up, so that few lengths are ever cached.
    return sequence_bits("whitening", 1 << int(least).bit_length())


@kernel
def _whitened(bits: Bits, first: int, stop: int, whitening: Bits, blocks: int, width: int) -> Bits:
    whitened = np.empty(blocks * width, np.uint8)
    for n in range(len(whitened)):
        whitened[n] = whitening[n]
    for row in range(len(bits)):
        source, target = bits[row, first:stop], whitened[row * (stop - first) :]
        for n in range(min(len(source), len(target))):
            target[n] ^= source[n]
    return whitened.reshape(blocks, width)


@kernel
def _add_unwhitened(into: Bits, first: int, stop: int, whitening: Bits, whitened: Bits) -> None:
    flat = whitened.ravel()
    if len(flat) < len(into) * (stop - first):
        raise ValueError("there are too few symbols for these bits")
    for row in range(len(into)):
        at = row * (stop - first)
        target, source, mask = into[row, first:stop], flat[at:], whitening[at:]
        for n in range(len(target)):
            target[n] ^= source[n] ^ mask[n]


single_user_link = lru_cache(maxsize=256)(SingleUserLink)
