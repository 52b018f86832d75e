"""The low-overhead implementation of the codec, for a polar lattice without parity checks.

`column_codec` serves any code, with a block in each column, in many small calls. Here each block is
a *row*, and each step of the codec is one compiled kernel (see `row_kernels`) that transposes
nothing. So three blocks cost as little each as three hundred. The results are the same.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from gr_pnc.arrays import Array, Bits, Samples
from gr_pnc.codes.polar import NestedPolar
from gr_pnc.kernels.simd import LANES
from gr_pnc.lattice import row_kernels
from gr_pnc.lattice.constellation import Constellation
from gr_pnc.lattice.correction import Correction, PolarCorrection, split_into_blocks
from gr_pnc.lattice.demapping.interface import DemapFunction
from gr_pnc.lattice.demapping.llr_table import LlrTable
from gr_pnc.lattice.demapping.observation import OBSERVATION_ROWS, observe_rows
from gr_pnc.lattice.levels import Lattice
from gr_pnc.lattice.shaping import Shaper
from gr_pnc.roles import End

_BATCH_FLOATS = 96 * 1024
"""The floats of demapper input and LLRs that are held at once.

More need fewer Python calls, and fewer stay in the CPU's cache.
"""


@lru_cache(maxsize=32)
def _all_true(count: int) -> Array:
    """Return a shared array of `count` True values. Copying it is faster than filling a new one."""
    return np.ones(count, np.bool_)


class PolarRowCodec:
    """Encodes and decodes blocks of a polar lattice without checks, with each block in a row."""

    @staticmethod
    def supports(lattice: Lattice, correction: Correction, shaper: Shaper | None) -> bool:
        """Return whether this fast lattice codec, which keeps code blocks in rows, can be used.

        The lattice's binary codes must be the built-in polar codes, without parity checks. The
        robot's side information for the relay (`correction`) must be empty or a plain syndrome, and
        not the compressed kind. There must be no `shaper`, which would alter the robot's symbols in
        place of side information.
        """
        if shaper or isinstance(correction, PolarCorrection):
            return False
        return type(lattice.code) is NestedPolar and not lattice.checks.size

    def __init__(self, lattice: Lattice, constellations: dict[End, Constellation]) -> None:
        """Prepare the tables that the compiled encoding and decoding kernels need.

        A code block of lattice points is x = u·G, where G is the polar transform with ordinary
        addition. Each element of the row u is a complex integer Σ d_l·(1 + j)^l, stored as a uint8
        with bits d_l. Level l is digit d_l of all the elements, and has its own polar code. A
        frozen digit is one that is 0 in every codeword.

        Args:
            lattice: The polar codes of the levels, without parity checks.
            constellations: The symbols that each end node sends, keyed by "robot" and "controller".
        """
        assert isinstance(lattice.code, NestedPolar)
        self._length = lattice.length
        self._orders = lattice.orders
        # A symbol takes 6 floats of demapper input and 2^order LLRs. A batch is a multiple of
        # LANES (16) code blocks.
        floats_per_block = (OBSERVATION_ROWS + 2**lattice.order) * lattice.length
        self._batch_blocks = LANES * max(1, _BATCH_FLOATS // floats_per_block // LANES)

        # The steps of each level's polar decoder. An uncoded level has none.
        self._steps = [
            lattice.code.steps(level)[: None if lattice.is_coded(level) else 0]
            for level in range(lattice.order)
        ]
        self._all_steps = np.concatenate(self._steps)
        self._step_starts = np.cumsum([0, *map(len, self._steps)])

        # Where in u the information bits lie, and the robot's side information (syndrome).
        self._data_positions = lattice.data.tables
        self._syndrome_positions = lattice.syndrome.tables
        self._syndrome_bits = lattice.syndrome.size
        self._symbol_tables = {end: own.symbols_by_parts for end, own in constellations.items()}
        # A lattice point is symbol·factor + shift.
        self._factor_and_shift = {
            end: (complex(1 / own.scale), complex(own.centre))
            for end, own in constellations.items()
        }
        # The relay subtracts the syndrome, so the robot's frozen digits are not part of the sum.
        # These are bit masks for each coefficient, in which 255 keeps all eight digits.
        all_digits = np.full(self._length, 255, np.uint8)
        self._digits_in_sum: dict[End, Array] = {
            "robot": ~lattice.frozen_digits if self._syndrome_bits else all_digits,
            "controller": all_digits,
        }

    def modulate(self, end: End, bits: Bits) -> Samples:
        """Encode an end node's information bits as lattice symbols.

        1. The bits become binary digits d_l of a row u of complex integers Σ d_l·(1 + j)^l.
        2. The lattice points are x = u·G. G is the polar transform: the Kronecker power of [[1, 0],
           [1, 1]], applied with ordinary addition, not XOR.
        3. The end node's constellation has 2^m symbols, and the lowest m digits of each point
           choose one.

        `bits` is 0 or 1, of shape (code blocks, information bits in each). The symbols are
        complex64, of shape (code blocks, block length). They have zero mean, and their power is not
        normalised.
        """
        return row_kernels.modulate(bits, *self._data_positions, self._symbol_tables[end])

    def demodulate(self, end: End, symbols: Samples, width: int) -> Bits:
        """Return the information bits of an end node's noiseless lattice symbols.

        The symbols are complex64, of shape (code blocks, block length), exactly as the end node's
        encoder made them, with no channel gain or power normalisation. The bits have shape
        (code blocks, width), where `width` is that end node's information bits in a code block.
        """
        coefficients = row_kernels.symbols_to_coefficients(symbols, *self._factor_and_shift[end])
        return row_kernels.gather(coefficients, *self._data_positions, width)

    def correction(self, robot_symbols: Samples) -> Bits:
        """Return the syndromes of the robot's code blocks, as side information for the relay.

        The symbols give the lattice points x, and u = x·G⁻¹ is their inverse polar transform. Each
        element of u is a complex integer Σ d_l·(1 + j)^l, and each binary digit d_l has its own
        polar code. The syndrome is the digits d_l at the frozen positions of code l, for each l
        that only the controller uses. They are seldom all 0, because the robot chooses those digits
        of x for the lowest power.

        Args:
            robot_symbols: The symbols that the robot sends, complex64, of shape (blocks, block
                length).

        Returns:
            The bits, 0 or 1, of shape (blocks·`_syndrome_bits`,), block after block.
        """
        factor, shift = self._factor_and_shift["robot"]
        coefficients = row_kernels.symbols_to_coefficients(robot_symbols, factor, shift)
        syndromes = row_kernels.gather(coefficients, *self._syndrome_positions, self._syndrome_bits)
        return syndromes.ravel()

    def offset(self, stream: Bits, blocks: int) -> Array:
        """Return the offset e = s·G that the robot's syndromes describe, for each code block.

        The row s is 0, except that the syndrome bits fill its binary digits at
        `_syndrome_positions`. Those digits are 0 in u for every codeword u·G of the controller's
        code. The robot read them from x·G⁻¹, where x is its code block, so x − e is such a
        codeword. G is the polar transform: the Kronecker power of [[1, 0], [1, 1]], applied with
        ordinary addition, not XOR.

        Args:
            stream: The 1-D syndrome bits, `_syndrome_bits` for each code block. Missing bits count
                as 0, and extra bits are ignored.
            blocks: The number of code blocks.

        Returns:
            e, uint8, of shape (blocks, block length). A uint8 with bits d_l stands for the complex
                integer Σ d_l·(1 + j)^l, with its real and imaginary parts each modulo 16. So 0b11
                is 2 + j, and −1 is stored as 15 + 0j.
        """
        syndromes = split_into_blocks(stream, blocks, self._syndrome_bits)
        offset = row_kernels.bits_to_points(syndromes, *self._syndrome_positions)
        return offset.reshape(-1, self._length)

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
        information bits from those digits. G is the polar transform with ordinary addition. A uint8
        with bits d_l stands for the complex integer Σ d_l·(1 + j)^l, with its real and imaginary
        parts each modulo 16.

        Args:
            levels_of: The end node whose number of levels is decoded. For a sum, it is
                "controller".
            demapper: A function whose argument is float32, of shape (6, symbols). The rows are Re
                y, Im y, Re a, Im a, Re b and Im b, divided by the noise amplitude as `observe_rows`
                defines it. It returns a function (level, known) that gives ln(P(0) / P(1)) for
                digit `level` of (x − known).
            signals: The arrays (y, a, b) in y = a·(robot's symbols) + b·(controller's symbols) +
                noise. Each is complex64, of shape (blocks, block length). A gain may also have
                shape (1, 1).
            noise_var: The variance of the noise in each real dimension, linear, in the units of the
                received symbols squared.
            offset: The part of x that is known in advance, uint8, of shape (blocks, block length).
                It is overwritten. None means zero.
            width: The information bits in a code block.

        Returns:
            A pair.

            - The information bits, uint8, 0 or 1, of shape (blocks, width).
            - Whether each code block passes its checks, (blocks,). There are none, so all are True.
        """
        order = self._orders[levels_of]
        known = np.zeros(signals[0].shape, np.uint8) if offset is None else offset
        blocks = len(known)
        if blocks <= self._batch_blocks:
            bits = self._decode_batch(demapper, signals, noise_var, order, known, width)
        else:
            results = []
            for start in range(0, blocks, self._batch_blocks):
                batch = slice(start, start + self._batch_blocks)
                part = [each if each.size == 1 else each[batch] for each in signals]
                results.append(
                    self._decode_batch(demapper, part, noise_var, order, known[batch], width)
                )
            bits = np.concatenate(results)
        return bits, _all_true(blocks).copy()

    def _decode_batch(
        self,
        demapper: DemapFunction,
        signals: Sequence[Samples],
        noise_var: float,
        order: int,
        known: Array,
        width: int,
    ) -> Bits:
        """Demap and decode one batch of code blocks, and return their information bits.

        The lattice points x are the sum of what the end nodes sent, or one end node's points. The
        decoder finds u in x = known + u·G, one binary digit (level) after another, and reads the
        information bits from those digits. G is the polar transform with ordinary addition. A uint8
        with bits d_l stands for the complex integer Σ d_l·(1 + j)^l, with its real and imaginary
        parts each modulo 16.

        Args:
            demapper: A function whose argument is float32, of shape (6, symbols). The rows are Re
                y, Im y, Re a, Im a, Re b and Im b, divided by the noise amplitude as `observe_rows`
                defines it. It returns a function (level, known) that gives ln(P(0) / P(1)) for
                digit `level` of (x − known).
            signals: The arrays (y, a, b) in y = a·(robot's symbols) + b·(controller's symbols) +
                noise. Each is complex64, of shape (blocks, block length). A gain may also have
                shape (1, 1).
            noise_var: The variance of the noise in each real dimension, linear, in the units of the
                received symbols squared.
            order: The number of levels to decode, from level 0.
            known: The part of x that is known in advance, uint8, of shape (blocks, block length).
                Each level l but the last adds (1 + j)^l·(digit l of u)·G to it in place.
            width: The information bits in a code block.

        Returns:
            The information bits, uint8, 0 or 1, of shape (blocks, width).
        """
        if not len(known):
            return np.zeros((0, width), np.uint8)
        received, robot_gain, controller_gain = signals
        level_llrs = demapper(observe_rows(received, robot_gain, controller_gain, noise_var))
        if type(level_llrs) is LlrTable:
            # All LLRs are tabulated, so one compiled call decodes every level.
            coefficients = row_kernels.decode_levels(
                level_llrs.table, self._all_steps, self._step_starts, order, known
            )
        else:
            coefficients = np.zeros(known.size, np.uint8)
            for level, steps in enumerate(self._steps[:order]):
                llr = level_llrs(level, known, soft=len(steps) > 0)
                row_kernels.decode_level(llr, steps, level, coefficients, known, level + 1 == order)
        return row_kernels.gather(coefficients, *self._data_positions, width)

    def recover(self, end: End, sums: Bits, symbols: Samples, rotation: int, width: int) -> Bits:
        """Return the other end node's bits, by subtracting this one's code blocks from the sum.

        The relay decoded s = j^rotation·u_robot + u_controller. The robot computes u_controller = s
        − j^rotation·u_robot. The controller computes u_robot = j^(−rotation)·(s − u_controller).

        Each u is the input of an end node's encoder: a block of complex integers whose binary
        digits in base 1 + j hold the information bits. `end` rebuilds its own u from `symbols`. The
        robot then clears the digits that it reported as a syndrome, because the relay removed them
        from the sum.

        Args:
            end: The end node that recovers the bits, "robot" or "controller".
            sums: The information bits of s, 0 or 1, of shape (blocks, bits of the sum).
            symbols: The symbols that `end` sent, complex64, of shape (blocks, block length).
            rotation: The exponent of j in s.
            width: The other end node's information bits in a code block.

        Returns:
            The other end node's information bits, 0 or 1, of shape (blocks, width).
        """
        own = row_kernels.symbols_to_coefficients(symbols, *self._factor_and_shift[end])
        # The robot rotates its own part. The controller undoes the rotation after subtracting.
        own_rotation = rotation if end == "robot" else 0
        final_rotation = 0 if end == "robot" else -rotation
        other = row_kernels.subtract_own(
            sums, own, self._digits_in_sum[end], *self._data_positions, own_rotation, final_rotation
        )
        return row_kernels.gather(other, *self._data_positions, width)
