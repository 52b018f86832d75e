"""A slot with one transmitter: the downlink, the correction, and a time-division uplink.

The slot's bits are padded to whole code blocks, whitened (scrambled) and lattice-coded. Without
whitening, the padding would give many equal symbols, and so a high peak in the OFDM signal.
"""

from functools import lru_cache

import numpy as np

from gr_pnc.arrays import Array, Bits, Samples
from gr_pnc.kernels.decorators import kernel
from gr_pnc.lattice import Coding, point_to_point
from gr_pnc.phy.sequences import sequence_bits

Gain = Samples | complex
"""A complex channel gain: a flat array with one for each resource element, or one for all."""


def slot_gain(gain: Gain, slot: slice, block_length: int) -> Gain:
    """Select a slot's complex channel gains, and reshape them to (code blocks, block_length).

    `gain` has one value for each resource element of a burst, and `slot` is a range of those
    elements. A scalar gain is returned as it is.
    """
    return gain[slot].reshape(-1, block_length) if isinstance(gain, np.ndarray) else gain


class SingleUserLink:
    """Carries any number of bits from one transmitter, in whitened blocks of a lattice code.

    Attributes:
        coding: The lattice code. All of its levels are used.
        bits: The information bits in one code block.
        power: The mean of |symbol|², at lattice spacing 1.
    """

    def __init__(self, coding: Coding, approximate_llrs: bool) -> None:
        """Build the lattice encoder and decoder of a link with one transmitter.

        `bits` receives the information bits in a code block, and `power` the mean |symbol|².

        Args:
            coding: The lattice code. The link uses its full rate, which is the controller's.
            approximate_llrs: Whether the demapper may save time with LLRs that are slightly off.
        """
        self._approximate_llrs = approximate_llrs
        self._codec = point_to_point(coding, "controller")
        self.coding = coding
        self.bits = self._codec.bits
        self.power = self._codec.power

    def elements_for(self, bits: int) -> int:
        """Return the number of resource elements that carry `bits` bits, in whole code blocks."""
        # `self.bits` is the information bits in a code block, and -(-a // b) is a / b rounded up.
        return -(-bits // self.bits) * self._codec.block_length

    def transmit(self, bits: Bits, columns: slice, capacity: int = 0) -> Samples:
        """Whiten (scramble), encode and modulate `bits[:, columns]`, read row after row.

        Args:
            bits: Of shape (rows, width).
            columns: The columns to send.
            capacity: A number of bits. If it is not 0, the output has as many code blocks as this
                many bits need, and the bits are cut or padded to fill them.

        Returns:
            The lattice symbols of whole code blocks, as a flat complex64 array. Their mean
            |symbol|² is `self.power`.
        """
        count = capacity or len(bits) * (columns.stop - columns.start)
        blocks = -(-count // self.bits)  # Round up to whole code blocks of `self.bits` bits.
        sequence = _whitening_sequence(blocks * self.bits)
        bits = np.ascontiguousarray(bits, np.uint8)
        whitened = _whiten(bits, columns.start, columns.stop, sequence, blocks, self.bits)
        return self._codec.modulate(whitened).ravel()

    def receive(
        self, elements: Samples, gain: Gain, noise_var: float, start: int, out: Bits, columns: slice
    ) -> Array | None:
        """Decode one transmitter's slot, remove the whitening, and XOR the bits onto `out`.

        The slot is a run of resource elements: as many whole code blocks as `out[:, columns]`
        needs. Whitening is the transmitter's scrambling of the bits.

        Args:
            elements: The received resource elements of the whole burst, flat.
            gain: The complex channel gain of each element, or one for all.
            noise_var: The variance of the noise in each real dimension, linear, in the units of the
                elements squared.
            start: The index of the slot's first element.
            out: Bits of shape (rows, width). The decoded bits are XORed onto `out[:, columns]`.
            columns: The columns that the slot carries, row after row.

        Returns:
            None if no code block fails its parity checks. Otherwise a boolean for each row, which
            is False if any of its bits came from a block that failed.
        """
        rows = len(out)
        width = columns.stop - columns.start
        length = self._codec.block_length
        slot = slice(start, start + self.elements_for(rows * width))
        bits, ok = self._codec.decode(
            elements[slot].reshape(-1, length),
            noise_var,
            gain=slot_gain(gain, slot, length),
            fast=self._approximate_llrs,
        )
        _xor_dewhitened(out, columns.start, columns.stop, _whitening_sequence(bits.size), bits)
        if 0 not in ok.tobytes():  # This is quicker than ok.all().
            return None
        ok_by_bit = np.repeat(ok, self.bits)[: rows * width]
        return np.asarray(ok_by_bit.reshape(rows, width).all(axis=1))

    def demodulate(self, symbols: Samples, shape: tuple[int, int]) -> Bits:
        """Return the bits, of shape (rows, width), from which `transmit` made these flat symbols.

        This inverts the lattice encoding and the scrambling. `shape` is (rows, width). The symbols
        must be free of noise. Any beyond the code blocks of those bits are ignored.
        """
        rows, width = shape
        blocks = symbols[: self.elements_for(rows * width)].reshape(-1, self._codec.block_length)
        bits = np.zeros(shape, np.uint8)
        whitened = self._codec.demodulate(blocks)
        _xor_dewhitened(bits, 0, width, _whitening_sequence(whitened.size), whitened)
        return bits


def _whitening_sequence(min_length: int) -> Bits:
    """Return the first bits of the fixed pseudo-random scrambling sequence, at least `min_length`.

    The length is the smallest power of two above `min_length`, so that few different lengths are
    ever cached.
    """
    return sequence_bits("whitening", 1 << int(min_length).bit_length())


@kernel
def _whiten(bits: Bits, start: int, stop: int, sequence: Bits, blocks: int, width: int) -> Bits:
    """Read `bits[:, start:stop]` row after row, and XOR them with a flat scrambling `sequence`.

    The bits are cut or zero-padded to fill the result, which is uint8, of shape (blocks, width).
    The sequence must have at least that many bits.
    """
    whitened = np.empty(blocks * width, np.uint8)
    for n in range(len(whitened)):
        whitened[n] = sequence[n]
    for row in range(len(bits)):
        source = bits[row, start:stop]
        target = whitened[row * (stop - start) :]
        for n in range(min(len(source), len(target))):
            target[n] ^= source[n]
    return whitened.reshape(blocks, width)


@kernel
def _xor_dewhitened(out: Bits, start: int, stop: int, sequence: Bits, whitened: Bits) -> None:
    """Descramble decoded bits, and XOR them in place onto `out[:, start:stop]`, row after row.

    Args:
        out: The bits that receive the result, of shape (rows, width).
        start: The first column that is changed.
        stop: The column after the last.
        sequence: The flat scrambling sequence.
        whitened: The scrambled bits, of shape (code blocks, bits in each). Padding is ignored.
    """
    flat_whitened = whitened.ravel()
    if len(flat_whitened) < len(out) * (stop - start):
        raise ValueError("there are too few symbols for these bits")
    for row in range(len(out)):
        position = row * (stop - start)
        target = out[row, start:stop]
        source = flat_whitened[position:]
        mask = sequence[position:]
        for n in range(len(target)):
            target[n] ^= source[n] ^ mask[n]


single_user_link = lru_cache(maxsize=256)(SingleUserLink)
"""Returns a cached SingleUserLink for the same arguments."""
