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

        Level l is binary digit l of the lattice points in base 1 + j, and has its own binary code.
        A code block of lattice points is x = u·G, with coefficients u and generator matrix G.

        Args:
            lattice: A multilevel polar code without parity checks.
            constellations: The symbols that each end node sends.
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

        The bits have shape (code blocks, information bits in each). The symbols are complex64, of
        shape (code blocks, block length), and lie on a QAM-like grid with zero mean. Their power is
        not normalised.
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

        Level l is binary digit l of the lattice points in base 1 + j, and has its own binary code.
        A syndrome is the values at the frozen positions of the polar codes of the levels that only
        the controller uses. The relay needs it to decode those levels of the sum.

        `robot_symbols` is complex64, of shape (blocks, block length). The result is flat, with
        `_syndrome_bits` bits for each code block.
        """
        factor, shift = self._factor_and_shift["robot"]
        coefficients = row_kernels.symbols_to_coefficients(robot_symbols, factor, shift)
        syndromes = row_kernels.gather(coefficients, *self._syndrome_positions, self._syndrome_bits)
        return syndromes.ravel()

    def offset(self, stream: Bits, blocks: int) -> Array:
        """Rebuild from the robot's flat syndrome bits the offset that the relay subtracts.

        The syndrome holds the digits of x·G⁻¹ that are frozen (0 in every codeword), where x is the
        robot's code block and G is the polar generator matrix. That code block minus the offset is
        a codeword. `stream` has `_syndrome_bits` bits for each of `blocks` code blocks, and missing
        bits count as 0.

        The offset has shape (blocks, block length). Each uint8 holds one Gaussian integer
        (a + jb with whole a and b): bit l is its binary digit of (1 + j)^l.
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

        Level l is binary digit l in base 1 + j, stored in bit l of a uint8, and has its own binary
        code. The controller uses all levels, and the robot only the lowest.

        Args:
            levels_of: The end node whose levels are decoded. For a sum, it is the controller.
            demapper: The soft demapper. It takes float32 of shape (6, symbols): the real and then
                the imaginary part of each of `signals` in turn, divided by √(2·ln 2·noise_var). It
                returns a function of (level, the points' known part). That function gives the
                level's log-likelihood ratios (LLRs), one for each point, positive for a digit 0.
            signals: The received symbols, the robot's channel gain and the controller's, complex64,
                each of shape (blocks, block length). A gain may also have shape (1, 1).
            noise_var: The variance of the noise in each real dimension, linear, in the units of the
                received symbols squared.
            offset: The known offset to subtract from the lattice points, as uint8 digits in base
                1 + j, of shape (blocks, block length). It is overwritten. None means zero.
            width: The information bits in a code block.

        Returns:
            The bits, of shape (blocks, width), and True for each code block, because this codec has
            no parity checks.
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
        """Demap one batch of code blocks, and decode its levels from the lowest up.

        Level l is binary digit l in base 1 + j, stored in bit l of a uint8, and has its own binary
        code.

        Args:
            demapper: The soft demapper. It takes float32 of shape (6, symbols): the real and then
                the imaginary part of each of `signals` in turn, divided by √(2·ln 2·noise_var). It
                returns a function of (level, the points' known part). That function gives the
                level's log-likelihood ratios (LLRs), one for each point, positive for a digit 0.
            signals: The received symbols, the robot's channel gain and the controller's, complex64,
                each of shape (blocks, block length). A gain may also have shape (1, 1).
            noise_var: The variance of the noise in each real dimension, linear, in the units of the
                received symbols squared.
            order: The number of levels (binary codes) to decode.
            known: The known offset of the lattice points, as uint8 digits in base 1 + j, of shape
                (blocks, block length). Each decoded level but the last is added to it in place.
            width: The information bits in a code block.

        Returns:
            The decoded bits, of shape (blocks, width).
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

        A code block of lattice points is x = u·G, with coefficients u and generator matrix G. The
        relay has decoded j^rotation·u_robot + u_controller.

        Args:
            end: The end node that recovers the bits.
            sums: The information bits of that sum, of shape (blocks, bits of the sum).
            symbols: The symbols that `end` sent, complex64, of shape (blocks, block length).
            rotation: The relay's phase rotation of the robot's block, in steps of 90°.
            width: The other end node's information bits in a code block.

        Returns:
            Its bits, of shape (blocks, width).
        """
        own = row_kernels.symbols_to_coefficients(symbols, *self._factor_and_shift[end])
        # The robot rotates its own part. The controller undoes the rotation after subtracting.
        own_rotation = rotation if end == "robot" else 0
        final_rotation = 0 if end == "robot" else -rotation
        other = row_kernels.subtract_own(
            sums, own, self._digits_in_sum[end], *self._data_positions, own_rotation, final_rotation
        )
        return row_kernels.gather(other, *self._data_positions, width)
