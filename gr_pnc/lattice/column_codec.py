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
    """Yield consecutive slices that divide `blocks` code blocks of `length` symbols into batches.

    A batch has size = max(_MIN_BATCH_BLOCKS, _BATCH_SYMBOLS // length) code blocks, to fit the
    CPU's cache. When fewer than _MAX_LAST_BATCH × size remain, the last batch takes them all.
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
        """Store the parts of a lattice codec that works on arrays with one code block per column.

        The robot and the controller send at once, and the relay decodes the sum. For that, each of
        the robot's code blocks x must be made a codeword of the controller's larger code. Either
        `correction` or `shaper` does so, if it is needed.

        Args:
            lattice: The multilevel code: one binary code for each binary digit of the lattice
                points.
            constellations: The complex symbols from which each end node sends, keyed by "robot" and
                "controller".
            correction: Converts x to the robot's side information for the relay, and that to an
                offset e such that x − e is a codeword.
            shaper: Sets the digits of x that carry no data, so that x itself is a codeword. None
                means no shaping.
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

        1. The bits become binary digits d_l of a row u of complex integers Σ d_l·(1 + j)^l.
        2. The lattice points are x = u·G. G is the code's square generator matrix, whose entries
           are real integers.
        3. The end node's constellation has 2^m symbols, and the lowest m digits of each point
           choose one.

        `bits` is 0 or 1, of shape (code blocks, information bits in each). The symbols are
        complex64, of shape (code blocks, block length). They have zero mean, and their power is not
        normalised.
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

        For each of the robot's code blocks x of lattice points, the bits describe an offset e such
        that x − e is a codeword of the controller's larger code. `self._correction` chooses their
        format, and uses `mean_bits` per code block on average. `robot_symbols` holds the symbols
        that the robot sends for x, complex64, of shape (blocks, block length).
        """
        return self._correction.encode(self._constellations["robot"].digits_of(robot_symbols))

    def offset(self, stream: Bits, blocks: int) -> Array:
        """Return the offset e that the robot's side information describes, for each code block.

        The robot's code block x of lattice points, minus e, is a codeword of the controller's
        larger code. `stream` is the 1-D array of bits (0 or 1) that the method `correction` made
        for `blocks` code blocks.

        The result is uint8, of shape (block length, blocks). A uint8 with bits d_l stands for the
        complex integer Σ d_l·(1 + j)^l, with its real and imaginary parts each modulo 16. So 0b11
        is 2 + j, and −1 is stored as 15 + 0j.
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

        The lattice points x are the sum of what the end nodes sent, or one end node's points. The
        decoder finds u in x = offset + u·G, one binary digit (level) after another, and reads the
        information bits from those digits. G is the code's square generator matrix, whose entries
        are real integers. A uint8 with bits d_l stands for the complex integer Σ d_l·(1 + j)^l,
        with its real and imaginary parts each modulo 16.

        Args:
            levels_of: The end node whose number of levels is decoded. For a sum, it is
                "controller".
            demapper: A function whose argument is float32, of shape (6, symbols). The rows are Re
                y, Im y, Re a, Im a, Re b and Im b, divided by the noise amplitude as `observe`
                defines it. It returns a function (level, known) that gives ln(P(0) / P(1)) for
                digit `level` of (x − known).
            signals: The arrays (y, a, b) in y = a·(robot's symbols) + b·(controller's symbols) +
                noise. Each is complex64, of shape (blocks, block length). A gain may also have
                shape (1, 1).
            noise_var: The variance of the noise in each real dimension, linear, in the units of the
                received symbols squared.
            offset: The part of x that is known in advance, uint8, of shape (block length, blocks).
                None means zero.
            width: The information bits in a code block.

        Returns:
            A pair.

            - The information bits, uint8, 0 or 1, of shape (blocks, width).
            - Whether each code block passes its CRC-like checks, bool, of shape (blocks,). Without
              checks, all are True. With checks, a code block whose gains are all 0 is False.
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

        The relay decoded s = j^rotation·u_robot + u_controller. The robot computes u_controller = s
        − j^rotation·u_robot. The controller computes u_robot = j^(−rotation)·(s − u_controller).

        Each u is the input of an end node's encoder: a block of complex integers whose binary
        digits in base 1 + j hold the information bits. `end` rebuilds its own u from `symbols`. The
        robot then removes the offset that its side information made the relay remove.

        Args:
            end: The end node that recovers the bits, "robot" or "controller".
            sums: The information bits of s, 0 or 1, of shape (blocks, bits of the sum).
            symbols: The symbols that `end` sent, complex64, of shape (blocks, block length).
            rotation: The exponent of j in s.
            width: The other end node's information bits in a code block.

        Returns:
            The other end node's information bits, 0 or 1, of shape (blocks, width).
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
