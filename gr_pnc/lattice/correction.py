"""Corrections: side information that makes the robot's block fit the levels above its own.

Hypercube shaping adds multiples of φ^(robot's order) to the robot's block x, where φ = 1 + j. At
the upper levels, which only the controller uses, those multiples are seldom a codeword. The relay
could then not decode the sum even without noise. So the robot sends a message, the *correction*,
that describes an offset e such that x − e is in the lattice, and the relay subtracts e.
"""

import math
from functools import cached_property

import numpy as np

from gr_pnc.arrays import Array, Bits
from gr_pnc.codes.source_coding import PolarSourceCode, flip_probability
from gr_pnc.lattice import ring
from gr_pnc.lattice.constellation import Constellation
from gr_pnc.lattice.levels import Lattice

_SAMPLE_BATCH_SYMBOLS = 16384
"""Symbols in a batch of sample blocks. More give better statistics, and a slower start."""
_MIN_SAMPLE_BLOCKS = 8
"""The minimum number of blocks in such a batch, which applies to long blocks."""
_LENGTH_SAMPLE_BATCHES = 4
"""Batches on which the length of a `polar` correction is measured, with the same trade-off."""
_CAPACITY_DEVIATIONS = 4
"""The margin of a `polar` correction's slot, in standard deviations of its length.

A larger margin wastes air time. With a smaller one, more corrections are cut short, and their
blocks can be lost.
"""
_FLIP_COST = 2
"""The cost of each flip in a `polar` correction, which the quantiser sees as an LLR magnitude."""


def constrained_levels(lattice: Lattice) -> list[int]:
    """Return the numbers of the upper levels whose code has a rate below 1 or parity checks.

    Level l is binary digit l of the lattice points in base 1 + j, and has its own binary code. The
    upper levels are those on which the controller sends data and the robot does not. Parity checks
    are extra check bits in a code block, like a CRC. Not every binary word is valid at a returned
    level, so the robot's code block must be corrected there.
    """
    return [
        level
        for level in range(lattice.robot_order, lattice.order)
        if lattice.is_coded(level) or lattice.has_checks(level)
    ]


def cheapest_flips(lattice: Lattice, coefficients: Array, level: int, costs: Array) -> Bits:
    """Choose the symbols whose digit at one level must flip to make that level a codeword.

    Level l is binary digit l in base 1 + j, stored in bit l of a uint8, and has its own binary
    code. The result d is binary, has a small Σ costs·d, and makes x ± φ^level·d a codeword at
    `level`, where φ = 1 + j. The level's decoder finds it, as a quantiser. The code block's
    CRC-like check bits are ignored. If the level's code has rate 1, every word is a codeword, and d
    is 1 just where the cost is negative.

    Args:
        lattice: The multilevel code, with generator matrix G.
        coefficients: x·G⁻¹ for the code blocks x of lattice points, uint8, of shape (block length,
            blocks).
        level: The level to make a codeword. The levels below it must be codewords already.
        costs: The cost of flipping each symbol's digit, float32, in the shape of `coefficients`.

    Returns:
        The flips d, 0 or 1, of shape (block length, blocks).
    """
    one = np.uint8(1)
    word = lattice.encode_over_integers((coefficients >> np.uint8(level)) & one) & one
    if not lattice.is_coded(level):
        return (costs < 0).view(np.uint8)
    # The costs act as LLRs that favour the present word: positive for a 0, negative for a 1.
    nearest = lattice.code.quantise(level, costs * (1 - 2 * word.astype(np.float32)))
    # Encoding again gives a true codeword, even if the quantiser has failed.
    codeword = lattice.encode_over_integers(lattice.codewords_to_bits(nearest, level)) & one
    flips: Bits = word ^ codeword
    return flips


def sample_robot_blocks(lattice: Lattice, batches: int) -> list[Array]:
    """Encode pseudo-random bits as the robot would, to measure statistics of its code blocks.

    Each uint8 holds one Gaussian integer (a + jb with whole a and b): bit l is its binary digit of
    (1 + j)^l.

    Args:
        lattice: The multilevel code. The robot's data lies in its lowest `robot_order` digits.
        batches: The number of arrays to return. They are the same on every host.

    Returns:
        The lattice points, each array of shape (block length, blocks). The higher digits are 0. An
        array has 16384 points, or 8 code blocks if that is more.
    """
    rng = np.random.RandomState(0)
    order = lattice.robot_order
    blocks = max(_MIN_SAMPLE_BLOCKS, _SAMPLE_BATCH_SYMBOLS // lattice.length)
    samples = []
    for _ in range(batches):
        bits = rng.randint(0, 2, (blocks, lattice.data.count_below(order)), np.uint8)
        points = lattice.coefficients_to_points(lattice.bits_to_coefficients(bits, order))
        samples.append(points & np.uint8(2**order - 1))
    return samples


def split_into_blocks(stream: Bits, blocks: int, width: int) -> Bits:
    """Return the start of a flat bit stream as (blocks, width), zero-padded if it is too short."""
    bits = np.zeros(blocks * width, np.uint8)
    bits[: len(stream)] = stream[: len(bits)]
    return bits.reshape(blocks, width)


class Correction:
    """The base of all corrections, and the empty one for a block that fits the lattice as it is.

    A correction is the robot's message to the relay. It describes an offset e such that the robot's
    block x, minus e, is a lattice point at every level. Both x and e are Gaussian integers, stored
    as uint8 digits in base 1 + j, of shape (block length, blocks).
    """

    def __init__(self, lattice: Lattice) -> None:
        """Make the empty correction, which is the base class of the others.

        A correction is side information from the robot. It describes an offset that the relay
        subtracts, to make the robot's code block a codeword of the multilevel code `lattice`.
        """
        self.lattice = lattice

    @property
    def mean_bits(self) -> float:
        """Return the mean length of the correction in bits per code block, which is 0 here.

        The correction is the robot's side information for the relay. This base class sends none.
        """
        return 0.0

    def capacity(self, blocks: int) -> int:
        """Return the total bits to reserve for the correction of `blocks` code blocks.

        The correction is the robot's side information for the relay, `mean_bits` for each code
        block. The relay subtracts the offset that the correction describes, to make the robot's
        code block a codeword.
        """
        return round(blocks * self.mean_bits)

    def encode(self, points: Array) -> Bits:
        """Return the robot's side information (correction) for the relay, as flat bits.

        A correction describes the offset from each of the robot's code blocks to a codeword. This
        base class sends none. It ignores the robot's lattice `points`, uint8, of shape (block
        length, code blocks), and returns an empty array.
        """
        return np.zeros(0, np.uint8)

    def offset(self, stream: Bits, blocks: int) -> Array:
        """Return the offset that the relay subtracts from the received lattice points: here 0.

        The offset makes the robot's code block a codeword. This base class ignores `stream`, the
        bits of the robot's side information. The result is uint8 zeros, of shape (block length,
        blocks), with a column for each code block.
        """
        return np.zeros((self.lattice.length, blocks), np.uint8)

    def corrected_coefficients(self, points: Array) -> Array:
        """Return the coefficients x·G⁻¹ of the robot's code blocks x, which need no correction.

        G is the lattice's generator matrix. The relay decodes the sum of this result and the
        controller's coefficients. `points` holds x, and both it and the result have shape
        (block length, blocks). Each uint8 holds one Gaussian integer (a + jb with whole a and b):
        bit l is its binary digit of (1 + j)^l.
        """
        return self.lattice.points_to_coefficients(points)


class SyndromeCorrection(Correction):
    """Sends the syndrome of the robot's block x at the levels above its own.

    The syndrome is the digits of x·G⁻¹ that those levels freeze at 0, and a bit for each of their
    parity checks. Its length is fixed.
    """

    def __init__(self, lattice: Lattice) -> None:
        """Look up which digits of the lattice coefficients make up the syndrome.

        The syndrome is the robot's side information for the relay. `_positions` holds its bit
        positions in the coefficients u = x·G⁻¹ of a code block x, where G is the generator matrix.
        `_frozen_digits`, uint8, of shape (block length, 1), masks the bits of each coefficient that
        are 0 in every codeword.
        """
        super().__init__(lattice)
        self._positions = lattice.syndrome
        self._frozen_digits = lattice.frozen_digits[:, None]

    @property
    def mean_bits(self) -> float:
        """Return the length of the syndrome in bits per code block, which is constant.

        The syndrome is the robot's side information for the relay. It has n − k bits for each
        binary code that only the controller uses, where n is the block length and k is that code's
        number of information bits.
        """
        return float(self._positions.size)

    def _violations(self, coefficients: Array) -> Array:
        """Return the digits of lattice coefficients that keep a code block from being a codeword.

        Each uint8 holds one Gaussian integer (a + jb with whole a and b): bit l is its binary digit
        of (1 + j)^l. Parity checks are extra check bits in a code block, like a CRC.

        Args:
            coefficients: x·G⁻¹, for lattice points x and the generator matrix G. It is uint8, of
                shape (block length, blocks).

        Returns:
            An array of the same form and shape. It has a 1 at each frozen digit (one that is 0 in
            every codeword) that is not 0, and at the check bit of each parity check that fails.
        """
        violations: Array = coefficients & self._frozen_digits
        if self.lattice.checks.size:
            failed = self.lattice.failed_checks(coefficients, self.lattice.order)
            violations |= self.lattice.check_digits(failed)
        return violations

    def encode(self, points: Array) -> Bits:
        """Return the syndromes of the robot's code blocks, as side information for the relay.

        Level l is binary digit l in base 1 + j, stored in bit l of a uint8, and has its own binary
        code. The upper levels are those on which the controller sends data and the robot does not.
        The syndrome is the digits of x·G⁻¹ that should be 0 at the upper levels, and one bit for
        each parity check there, where x is the robot's code block and G is the generator matrix.
        Parity checks are extra check bits in a code block, like a CRC. A check's syndrome bit is 1
        if the check fails.

        Args:
            points: The lattice points x that the robot sends, uint8, of shape (block length,
                blocks).

        Returns:
            A flat array of bits, with `mean_bits` for each code block in sequence.
        """
        violations = self._violations(self.lattice.points_to_coefficients(points))
        return self._positions.gather(violations).ravel()

    def offset(self, stream: Bits, blocks: int) -> Array:
        """Rebuild from the robot's syndromes s the offset e = s·G that the relay subtracts.

        G is the lattice's generator matrix. The syndrome s holds the digits of x·G⁻¹ that keep the
        robot's code block x from being a codeword, so x − e is a codeword.

        Args:
            stream: The flat syndrome bits, `mean_bits` for each code block. Missing bits count as
                0, and extra bits are ignored.
            blocks: The number of code blocks.

        Returns:
            The offset, of shape (block length, blocks). Each uint8 holds one Gaussian integer
            (a + jb with whole a and b): bit l is its binary digit of (1 + j)^l.
        """
        bits = split_into_blocks(stream, blocks, self._positions.size)
        return self.lattice.coefficients_to_points(self._positions.scatter(bits))

    def corrected_coefficients(self, points: Array) -> Array:
        """Return the coefficients x·G⁻¹ of the robot's code blocks x, minus their syndrome.

        G is the lattice's generator matrix, and the syndrome is the digits that keep x from being a
        codeword. The relay decodes the sum of this result and the controller's coefficients.
        `points` holds x, and both it and the result have shape (block length, blocks). Each uint8
        holds one Gaussian integer (a + jb with whole a and b): bit l is its binary digit of
        (1 + j)^l.
        """
        coefficients = self.lattice.points_to_coefficients(points)
        return ring.subtract(coefficients, self._violations(coefficients))


class PolarCorrection(Correction):
    """The paper's correction: the flips to the nearest codeword, compressed without loss.

    Each coded level above the robot's has its own flips and its own polar source code. The message
    holds the failed checks of all blocks, and then the flips of all blocks, level after level.
    """

    def __init__(self, lattice: Lattice, robot: Constellation) -> None:
        """Build a lossless polar source code for each upper level whose code rate is below 1.

        Level l is binary digit l of the lattice points in base 1 + j, and has its own binary code.
        The upper levels are those on which the controller sends data and the robot does not. The
        bit flips are the XOR of the robot's digits at an upper level with a nearby codeword of that
        level's code. The source code compresses them, as side information for the relay. `_checks`
        receives the positions of the upper levels' check bits, which detect errors like a CRC.

        Args:
            lattice: The multilevel code that the robot's code blocks must fit.
            robot: The robot's constellation, which decides the upper digits of its symbols.
        """
        super().__init__(lattice)
        self._robot = robot
        length = lattice.length
        # The flips are modelled as a binary symmetric channel whose capacity is the code rate.
        self._source_codes = {
            level: PolarSourceCode(length, flip_probability(1 - lattice.dimensions[level] / length))
            for level in constrained_levels(lattice)
            if lattice.is_coded(level)
        }
        self._checks = lattice.checks.from_level(lattice.robot_order)

    def _quantise(self, points: Array) -> tuple[list[Bits], Array, Array]:
        """Move the robot's code blocks x to nearby codewords x − e, one upper level at a time.

        Level l is binary digit l in base 1 + j, stored in bit l of a uint8, and has its own binary
        code. The upper levels are those on which the controller sends data and the robot does not.
        The bit flips are the XOR of the robot's digits at an upper level with a nearby codeword of
        that level's code. Parity checks are extra check bits in a code block, like a CRC.

        Args:
            points: The lattice points x that the robot sends, uint8, of shape (block length,
                blocks).

        Returns:
            Three results, whose arrays are uint8 and have that shape too. The first is a list with
            the bit flips (0 or 1) of each upper level whose code rate is below 1. The second is
            coefficients with a 1 at the check bit of each parity check that still fails after the
            flips. The third is the codeword's coefficients (x − e)·G⁻¹, where G is the generator
            matrix.
        """
        lattice = self.lattice
        coefficients = lattice.points_to_coefficients(points)
        costs = np.full(points.shape, _FLIP_COST, np.float32)
        flips_by_level = []
        for level in self._source_codes:
            flips = cheapest_flips(lattice, coefficients, level, costs)
            flips_by_level.append(flips)
            change = lattice.points_to_coefficients(flips * np.uint8(1 << level))
            coefficients = ring.subtract(coefficients, change)
        failed = lattice.check_digits(lattice.failed_checks(coefficients, lattice.order))
        return flips_by_level, failed, ring.subtract(coefficients, failed)

    @cached_property
    def _sample_lengths(self) -> list[int]:
        """Return the correction's length in bits for each of many pseudo-random code blocks.

        The correction is the robot's side information for the relay. It has two parts. One is the
        compressed XOR of the code block's binary digits with a nearby codeword (the flips), for
        each code that only the controller uses. The other is one pass-or-fail bit for each of those
        codes' `_checks.size` CRC-like check bits.
        """
        lengths = []
        for batch in sample_robot_blocks(self.lattice, _LENGTH_SAMPLE_BATCHES):
            # Modulation keeps the low digits of each point, and sets the higher ones.
            sent_points = self._robot.digits_of(self._robot.modulate(batch))
            flips_by_level, _, _ = self._quantise(sent_points)
            levels = list(zip(self._source_codes.values(), flips_by_level, strict=True))
            for block in range(batch.shape[1]):
                flip_bits = sum(len(code.compress(flips.T[[block]])) for code, flips in levels)
                lengths.append(self._checks.size + flip_bits)
        return lengths

    @cached_property
    def _length_deviation(self) -> float:
        """Return the standard deviation of the length of one code block's correction, in bits.

        The correction is the robot's compressed side information for the relay. `_sample_lengths`
        holds its length for many pseudo-random code blocks.
        """
        lengths = self._sample_lengths
        # Integer arithmetic reserves the same number of bits on every host.
        scaled_variance = len(lengths) * sum(n * n for n in lengths) - sum(lengths) ** 2
        return math.sqrt(scaled_variance) / len(lengths)

    @property
    def mean_bits(self) -> float:
        """Return the mean length of the correction, in bits per code block.

        The correction is the robot's compressed side information for the relay. `_sample_lengths`
        holds its length for many pseudo-random code blocks.
        """
        return sum(self._sample_lengths) / len(self._sample_lengths)

    def capacity(self, blocks: int) -> int:
        """Return the total bits to reserve for the correction of `blocks` code blocks.

        The correction is the robot's compressed side information for the relay. Its length varies
        with the data. So the result is the mean, plus four standard deviations (which include the
        uncertainty of the measured mean), plus an allowance for the long tail.
        """
        if not blocks:
            return 0
        # The total's standard deviation, in units of that of one code block.
        spread = math.sqrt(blocks + blocks * blocks / len(self._sample_lengths))
        margin = _CAPACITY_DEVIATIONS * self._length_deviation * spread
        # Each source code lists the indices of the bits that its decoder would guess wrongly.
        # This is room for two more such indices in each.
        tail = 2 * self.lattice.length.bit_length() * len(self._source_codes)
        return math.ceil(blocks * self.mean_bits + margin) + tail

    def encode(self, points: Array) -> Bits:
        """Return the side information with which the relay makes the robot's blocks codewords.

        Level l is binary digit l in base 1 + j, stored in bit l of a uint8, and has its own binary
        code. The upper levels are those on which the controller sends data and the robot does not.
        The bit flips are the XOR of the robot's digits at an upper level with a nearby codeword of
        that level's code. Parity checks are extra check bits in a code block, like a CRC.

        Args:
            points: The lattice points that the robot sends, uint8, of shape (block length, code
                blocks).

        Returns:
            A flat array of bits, of variable length. First comes one bit for each upper-level
            parity check of each code block, which is 1 if the check fails after the flips. Then
            come each upper level's bit flips, compressed by a polar source code.
        """
        flips_by_level, failed, _ = self._quantise(points)
        levels = zip(self._source_codes.values(), flips_by_level, strict=True)
        compressed = [code.compress(flips.T) for code, flips in levels]
        return np.concatenate([self._checks.gather(failed).ravel(), *compressed])

    def offset(self, stream: Bits, blocks: int) -> Array:
        """Decompress the robot's side information into the offset that the relay subtracts.

        The robot's code block minus this offset is a codeword. Level l is binary digit l of the
        lattice points in base 1 + j, and has its own binary code. The upper levels are those on
        which the controller sends data and the robot does not. The bit flips are the XOR of the
        robot's digits at an upper level with a nearby codeword of that level's code. Parity checks
        are extra check bits in a code block, like a CRC. The offset is the flips, plus the lattice
        point that inverts the check bit of each failed check.

        Args:
            stream: Flat bits: one for each upper-level parity check of each code block (1 if it
                fails after the flips), and then each upper level's bit flips, compressed by a polar
                source code.
            blocks: The number of code blocks.

        Returns:
            Gaussian integers (a + jb with whole a and b), uint8, with the digit of level l in bit
            l, of shape (block length, blocks).
        """
        failed = split_into_blocks(stream, blocks, self._checks.size)
        position = failed.size
        offset = super().offset(stream, blocks)  # All zeros.
        for level, code in self._source_codes.items():
            flips, bits_read = code.decompress(stream[position:], blocks)
            offset |= flips.T * np.uint8(1 << level)
            position += bits_read
        if self._checks.size:
            check_digits = self._checks.scatter(failed)
            offset = ring.add(offset, self.lattice.coefficients_to_points(check_digits))
        return offset

    def corrected_coefficients(self, points: Array) -> Array:
        """Return the coefficients (x − e)·G⁻¹ of the robot's corrected code blocks.

        The offset e moves the robot's lattice points x to a nearby codeword, and G is the generator
        matrix. The relay decodes the sum of this result and the controller's coefficients. `points`
        holds x, and both it and the result have shape (block length, blocks). Each uint8 holds one
        Gaussian integer (a + jb with whole a and b): bit l is its binary digit of (1 + j)^l.
        """
        _, _, coefficients = self._quantise(points)
        return coefficients
