"""The general implementation of the codec, for any nested code, correction and list size.

Inside, each block is a *column* of an array (block length, blocks), so that the loops over blocks
vectorise. `row_codec` has the same methods and results for the most common case. `PncCodec` checks
the arguments before it calls either.
"""

from collections.abc import Iterator

import numpy as np

from gr_pnc.arrays import Array, Bits, Samples
from gr_pnc.lattice import ring
from gr_pnc.lattice.constellation import Constellation
from gr_pnc.lattice.correction import Correction
from gr_pnc.lattice.decoder import decode_checked
from gr_pnc.lattice.demapping.interface import DemapFunction
from gr_pnc.lattice.demapping.observation import observe
from gr_pnc.lattice.levels import Lattice
from gr_pnc.lattice.shaping import Shaper
from gr_pnc.roles import End

_BATCH_SYMBOLS = 16384
"""Symbols that are processed at once. More need fewer Python calls, and fewer stay in the cache."""
_MIN_BATCH_BLOCKS = 16
"""The minimum number of blocks in a batch. With fewer, the loops over blocks vectorise badly."""
_MAX_LAST_BATCH = 1.5
"""The last batch may grow to this multiple of the usual size, so that no short batch follows it."""


def _batches(blocks: int, length: int) -> Iterator[slice]:
    """Yield slices that divide `blocks` code blocks of `length` symbols into batches.

    A batch has 16384 symbols, to fit the CPU's cache, or 16 code blocks if that is more. The last
    batch takes all that remain, which is less than 1.5 times the usual size.
    """
    size = max(_MIN_BATCH_BLOCKS, _BATCH_SYMBOLS // length)
    start = 0
    while start < blocks:
        stop = blocks if blocks - start < _MAX_LAST_BATCH * size else start + size
        yield slice(start, stop)
        start = stop


class ColumnCodec:
    """Encodes and decodes lattice blocks of any nested code, with each block in a column."""

    def __init__(
        self,
        lattice: Lattice,
        constellations: dict[End, Constellation],
        correction: Correction,
        shaper: Shaper | None,
        list_size: int,
    ) -> None:
        """Build a lattice encoder and decoder that works on arrays with one code block per column.

        It serves physical-layer network coding: the robot and the controller send at once, and the
        relay decodes the sum. For that, the robot's code blocks must be codewords of the
        controller's larger code.

        Args:
            lattice: The multilevel code: one binary code for each binary digit of the lattice
                points.
            constellations: The set of complex symbols from which each end node sends.
            correction: Encodes and decodes the robot's message that tells the relay what to
                subtract to get such codewords.
            shaper: If it is given, the robot sends such codewords directly, by choosing the digits
                that carry none of the robot's data.
            list_size: The number of list-decoder paths with which a code block that fails its
                parity checks is decoded again.
        """
        self._lattice = lattice
        self._constellations = constellations
        self._correction = correction
        self._shaper = shaper
        self._list_size = list_size

    def modulate(self, end: End, bits: Bits) -> Samples:
        """Encode an end node's information bits as lattice symbols.

        The bits have shape (code blocks, information bits in each). The symbols are complex64, of
        shape (code blocks, block length), and are points of that end node's QAM-like constellation.
        They have zero mean. Each is `scale` · (a + jb − centre), with whole a and b and the
        constellation's `scale`, so their power is not normalised.
        """
        lattice = self._lattice
        symbols = np.empty((len(bits), lattice.length), np.complex64)
        for batch in _batches(*symbols.shape):
            coefficients = lattice.bits_to_coefficients(bits[batch], lattice.orders[end])
            points = lattice.coefficients_to_points(coefficients)
            if end == "robot" and self._shaper:
                # Choose the digits that carry no data, so that the relay needs no side information.
                points = self._shaper.shape(points)
            symbols[batch] = self._constellations[end].modulate(points)
        return symbols

    def demodulate(self, end: End, symbols: Samples, width: int) -> Bits:
        """Return the information bits of an end node's noiseless lattice symbols.

        The symbols are complex64, of shape (code blocks, block length). The bits have shape
        (code blocks, width), where `width` is that end node's information bits in a code block.
        """
        points = self._constellations[end].digits_of(symbols)
        return self._lattice.data.gather(self._lattice.points_to_coefficients(points), width)

    def correction(self, robot_symbols: Samples) -> Bits:
        """Return the robot's side information (correction) for the relay, as a 1-D array of bits.

        It tells the relay what to subtract so that each of the robot's code blocks is a codeword of
        the controller's larger lattice code. `robot_symbols` holds the symbols that the robot
        sends, complex64, of shape (blocks, block length). The result has about
        `self._correction.mean_bits` bits for each code block.
        """
        return self._correction.encode(self._constellations["robot"].digits_of(robot_symbols))

    def offset(self, stream: Bits, blocks: int) -> Array:
        """Return the offset e that makes each of the robot's code blocks x a codeword, x − e.

        The robot describes e to the relay in `stream`, a 1-D array of bits (0 or 1) for `blocks`
        code blocks. The relay subtracts e before it decodes. The offset has shape
        (block length, blocks). Each uint8 holds one Gaussian integer (a + jb with whole a and b):
        bit l is its binary digit of (1 + j)^l.
        """
        return self._correction.offset(stream, blocks)

    def decode(
        self,
        levels_of: End,
        demapper: DemapFunction,
        signals: tuple[Samples, Samples, Samples],
        noise_var: float,
        offset: Array | None,
        width: int,
    ) -> tuple[Bits, Array]:
        """Demap and decode received code blocks, in batches that fit the CPU's cache.

        Level l is binary digit l in base 1 + j, stored in bit l of a uint8, and has its own binary
        code. The controller uses all levels, and the robot only the lowest.

        Args:
            levels_of: The end node whose levels are decoded. For a sum, it is the controller.
            demapper: The soft demapper. Its argument has shape (6, symbols): the real and imaginary
                parts of each of the `signals` in turn, over √(2 · ln 2 · noise_var). It returns a
                function of a level and the digits known so far. That function gives the level's
                log-likelihood ratios ln(P(0) / P(1)), of shape (block length, blocks).
            signals: The arrays y, a and b of y = a·x_robot + b·x_controller + noise, complex64,
                each of shape (blocks, block length). A gain may also have shape (1, 1).
            noise_var: The variance of the noise in each real dimension, linear, in the units of the
                received symbols squared.
            offset: The known values to subtract from the sent lattice points to make them
                codewords, as uint8 digits in base 1 + j, of shape (block length, blocks). None
                means zero.
            width: The information bits in a code block.

        Returns:
            The bits, of shape (blocks, width), and a boolean for each code block that says whether
            it passes its parity checks. Without checks, all are True. With checks, a code block
            whose gains are all 0 is False.
        """
        lattice = self._lattice
        order = lattice.orders[levels_of]
        received, *gains = signals
        if offset is None:
            offset = np.zeros((lattice.length, len(received)), np.uint8)
        bits = np.empty((len(received), width), np.uint8)
        ok = np.empty(len(received), np.bool_)
        for batch in _batches(*received.shape):
            robot_gain, controller_gain = (g if g.size == 1 else g[batch] for g in gains)
            observation = observe(received[batch], robot_gain, controller_gain, noise_var)
            known = np.ascontiguousarray(offset[:, batch])
            coefficients, ok[batch] = decode_checked(
                lattice, demapper(observation), order, known, self._list_size
            )
            if lattice.checks_below[order]:
                # If all gains are 0, or all symbols are erased, the decoder finds the zero block.
                # That block passes any linear check, so it must be rejected here.
                # Rows 2 to 5 of the observation are the parts of the two gains.
                scaled_gains = observation[2:].reshape(-1, known.shape[1])
                ok[batch] &= scaled_gains.any(axis=0)
            bits[batch] = lattice.data.gather(coefficients, width)
        return bits, ok

    def recover(self, end: End, sums: Bits, symbols: Samples, rotation: int, width: int) -> Bits:
        """Return the other end node's bits, by subtracting this one's code blocks from the sum.

        A code block of lattice points is x = u·G, with coefficients u and generator matrix G. The
        relay has decoded j^rotation·u_robot + u_controller.

        Args:
            end: The end node that recovers the bits.
            sums: The information bits of that sum, of shape (blocks, bits of the sum).
            symbols: The symbols that `end` sent, complex64, of shape (blocks, block length).
            rotation: The exponent of j in that sum: anticlockwise steps of 90°.
            width: The other end node's information bits in a code block.

        Returns:
            The other end node's information bits, of shape (blocks, width).
        """
        lattice = self._lattice
        bits = np.empty((len(sums), width), np.uint8)
        for batch in _batches(*symbols.shape):
            total = lattice.bits_to_coefficients(sums[batch], lattice.order)
            points = self._constellations[end].digits_of(symbols[batch])
            if end == "robot":
                # The relay has subtracted the offset that the robot reported, so do the same.
                own = self._correction.corrected_coefficients(points)
                other = ring.subtract(total, own, rotation)
            else:
                own = lattice.points_to_coefficients(points)
                other = ring.rotate(ring.subtract(total, own), -rotation)
            bits[batch] = lattice.data.gather(other, width)
        return bits
