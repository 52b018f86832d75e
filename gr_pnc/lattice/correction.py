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
    """Return the levels above the robot's whose code has a rate below 1 or has parity checks.

    Not every binary word is valid at such a level, so the robot's block needs a correction there.
    """
    return [
        level
        for level in range(lattice.robot_order, lattice.order)
        if lattice.is_coded(level) or lattice.has_checks(level)
    ]


def cheapest_flips(lattice: Lattice, coefficients: Array, level: int, costs: Array) -> Bits:
    """Choose the symbols whose digit at one level must flip to make that level a codeword.

    The result d is binary, has a small Σ costs·d, and makes x ± φ^level·d a codeword at `level`,
    where φ = 1 + j. The level's decoder finds it, as a quantiser. Parity checks are ignored.

    Args:
        lattice: The multilevel code, with basis G.
        coefficients: x·G⁻¹ for the blocks x, uint8, (block length, blocks), with level l in bit l.
        level: The level to fit. The levels below it must fit already.
        costs: The cost of flipping each symbol's digit, float32, of the same shape.

    Returns:
        The flips d, 0 or 1, of shape (block length, blocks).
    """
    one = np.uint8(1)
    word = lattice.encode_over_integers((coefficients >> np.uint8(level)) & one) & one
    if not lattice.is_coded(level):
        return (costs < 0).view(np.uint8)
    nearest = lattice.code.quantise(level, costs * (1 - 2 * word.astype(np.float32)))
    # Encoding again gives a true codeword, even if the quantiser has failed.
    codeword = lattice.encode_over_integers(lattice.codewords_to_bits(nearest, level)) & one
    flips: Bits = word ^ codeword
    return flips


def sample_robot_blocks(lattice: Lattice, batches: int) -> list[Array]:
    """Encode pseudo-random bits as the robot would, to measure statistics of its blocks.

    Args:
        lattice: The multilevel code.
        batches: The number of arrays to return. They are the same on every host.

    Returns:
        Lattice points as uint8 digits in base 1 + j, each array of shape (block length, blocks).
        The digits above the robot's levels are 0.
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
        """Keep the multilevel code that the robot's blocks must fit."""
        self.lattice = lattice

    @property
    def mean_bits(self) -> float:
        """Return the mean length of one block's correction message in bits, which is 0 here."""
        return 0.0

    def capacity(self, blocks: int) -> int:
        """Return the number of bits to reserve for the correction message of this many blocks."""
        return round(blocks * self.mean_bits)

    def encode(self, points: Array) -> Bits:
        """Return the flat correction message for the robot's lattice points; here it is empty."""
        return np.zeros(0, np.uint8)

    def offset(self, stream: Bits, blocks: int) -> Array:
        """Return the offset that the relay subtracts: here uint8 zeros, (block length, blocks)."""
        return np.zeros((self.lattice.length, blocks), np.uint8)

    def corrected_coefficients(self, points: Array) -> Array:
        """Return (x − e)·G⁻¹, the robot's share of the coefficients that the relay decodes.

        Here the offset e is 0. G is the lattice's basis. The robot's points x and the result are
        uint8 digits in base 1 + j, of shape (block length, blocks).
        """
        return self.lattice.points_to_coefficients(points)


class SyndromeCorrection(Correction):
    """Sends the syndrome of the robot's block x at the levels above its own.

    The syndrome is the digits of x·G⁻¹ that those levels freeze at 0, and a bit for each of their
    parity checks. Its length is fixed.
    """

    def __init__(self, lattice: Lattice) -> None:
        """Look up which digits of the lattice coefficients make up the syndrome."""
        super().__init__(lattice)
        self._positions = lattice.syndrome
        self._frozen_digits = lattice.frozen_digits[:, None]

    @property
    def mean_bits(self) -> float:
        """Return the length of one block's syndrome in bits, which is the same for all blocks."""
        return float(self._positions.size)

    def _violations(self, coefficients: Array) -> Array:
        """Return the digits of lattice coefficients that keep a block from being a codeword.

        Args:
            coefficients: x·G⁻¹, uint8, (block length, blocks), with the digit of level l in bit l.

        Returns:
            An array of the same form. It has a 1 at each frozen digit that is not 0, and at the
            check bit of each parity check that fails.
        """
        violations: Array = coefficients & self._frozen_digits
        if self.lattice.checks.size:
            failed = self.lattice.failed_checks(coefficients, self.lattice.order)
            violations |= self.lattice.check_digits(failed)
        return violations

    def encode(self, points: Array) -> Bits:
        """Return the syndromes of the robot's blocks at the levels above its own.

        Args:
            points: The points that it sends, as uint8 digits in base 1 + j, (block length, blocks).

        Returns:
            A flat array of bits, with `mean_bits` for each block in sequence.
        """
        violations = self._violations(self.lattice.points_to_coefficients(points))
        return self._positions.gather(violations).ravel()

    def offset(self, stream: Bits, blocks: int) -> Array:
        """Rebuild from the robot's syndromes s the offset e = s·G that the relay subtracts.

        Args:
            stream: The flat syndrome bits, block after block. Missing bits count as 0.
            blocks: The number of blocks.

        Returns:
            Gaussian integers, as uint8 digits in base 1 + j, of shape (block length, blocks).
        """
        bits = split_into_blocks(stream, blocks, self._positions.size)
        return self.lattice.coefficients_to_points(self._positions.scatter(bits))

    def corrected_coefficients(self, points: Array) -> Array:
        """Return x·G⁻¹ minus its syndrome: the robot's share of what the relay decodes.

        G is the lattice's basis. The robot's points x and the result are uint8 digits in base
        1 + j, of shape (block length, blocks).
        """
        coefficients = self.lattice.points_to_coefficients(points)
        return ring.subtract(coefficients, self._violations(coefficients))


class PolarCorrection(Correction):
    """The paper's correction: the flips to the nearest codeword, compressed without loss.

    Each coded level above the robot's has its own flips and its own polar source code. The message
    holds the failed checks of all blocks, and then the flips of all blocks, level after level.
    """

    def __init__(self, lattice: Lattice, robot: Constellation) -> None:
        """Build a lossless polar source code for each coded level above the robot's.

        Args:
            lattice: The multilevel code that the robot's blocks must fit.
            robot: The robot's constellation, which decides the upper digits of its symbols.
        """
        super().__init__(lattice)
        self._robot = robot
        length = lattice.length
        # The paper models the flips as a binary symmetric channel whose capacity is the code rate.
        self._source_codes = {
            level: PolarSourceCode(length, flip_probability(1 - lattice.dimensions[level] / length))
            for level in constrained_levels(lattice)
            if lattice.is_coded(level)
        }
        self._checks = lattice.checks.from_level(lattice.robot_order)

    def _quantise(self, points: Array) -> tuple[list[Bits], Array, Array]:
        """Move the robot's blocks x to nearby lattice points x − e, one upper level at a time.

        Args:
            points: x, as uint8 digits in base 1 + j, of shape (block length, blocks).

        Returns:
            Three results, whose arrays have that shape too: a list with the binary flips of each
            coded upper level; coefficients with a 1 at each check bit that then fails; and the
            coefficients (x − e)·G⁻¹ of the lattice point, where G is the basis.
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
        """Return the length in bits of the compressed correction of many pseudo-random blocks."""
        lengths = []
        for batch in sample_robot_blocks(self.lattice, _LENGTH_SAMPLE_BATCHES):
            sent_points = self._robot.digits_of(self._robot.modulate(batch))
            flips_by_level, _, _ = self._quantise(sent_points)
            levels = list(zip(self._source_codes.values(), flips_by_level, strict=True))
            for block in range(batch.shape[1]):
                flip_bits = sum(len(code.compress(flips.T[[block]])) for code, flips in levels)
                lengths.append(self._checks.size + flip_bits)
        return lengths

    @cached_property
    def _length_deviation(self) -> float:
        """Return the standard deviation of the length of one block's correction, in bits."""
        lengths = self._sample_lengths
        # Integer arithmetic gives the same slot size on every host.
        scaled_variance = len(lengths) * sum(n * n for n in lengths) - sum(lengths) ** 2
        return math.sqrt(scaled_variance) / len(lengths)

    @property
    def mean_bits(self) -> float:
        """Return the mean length of one block's correction in bits, measured on random blocks."""
        return sum(self._sample_lengths) / len(self._sample_lengths)

    def capacity(self, blocks: int) -> int:
        """Return the number of bits to reserve for the compressed correction of this many blocks.

        The length varies with the data. So the result is the mean, plus four standard deviations
        (which include the uncertainty of the measured mean), plus an allowance for the long tail.
        """
        if not blocks:
            return 0
        spread = math.sqrt(blocks + blocks * blocks / len(self._sample_lengths))
        margin = _CAPACITY_DEVIATIONS * self._length_deviation * spread
        # At each level, this is room for the source code to name two more wrongly guessed rows.
        tail = 2 * self.lattice.length.bit_length() * len(self._source_codes)
        return math.ceil(blocks * self.mean_bits + margin) + tail

    def encode(self, points: Array) -> Bits:
        """Return the message that tells the relay how to move the robot's blocks onto the lattice.

        Args:
            points: The points that it sends, as uint8 digits in base 1 + j, (block length, blocks).

        Returns:
            A flat array of bits, of variable length: the failed parity checks, and then each upper
            level's flips to the nearest codeword, compressed by a polar source code.
        """
        flips_by_level, failed, _ = self._quantise(points)
        levels = zip(self._source_codes.values(), flips_by_level, strict=True)
        compressed = [code.compress(flips.T) for code, flips in levels]
        return np.concatenate([self._checks.gather(failed).ravel(), *compressed])

    def offset(self, stream: Bits, blocks: int) -> Array:
        """Decompress the robot's correction message into the offset that the relay subtracts.

        Args:
            stream: Flat bits: the failed parity checks, then each upper level's compressed flips.
            blocks: The number of blocks.

        Returns:
            Gaussian integers, as uint8 digits in base 1 + j, of shape (block length, blocks).
        """
        failed = split_into_blocks(stream, blocks, self._checks.size)
        position = failed.size
        offset = super().offset(stream, blocks)
        for level, code in self._source_codes.items():
            flips, bits_read = code.decompress(stream[position:], blocks)
            offset |= flips.T * np.uint8(1 << level)
            position += bits_read
        if self._checks.size:
            check_digits = self._checks.scatter(failed)
            offset = ring.add(offset, self.lattice.coefficients_to_points(check_digits))
        return offset

    def corrected_coefficients(self, points: Array) -> Array:
        """Return (x − e)·G⁻¹, the robot's share of the coefficients that the relay decodes.

        The offset e moves the robot's points x to a nearby lattice point, and G is the basis. Both
        x and the result are uint8 digits in base 1 + j, of shape (block length, blocks).
        """
        _, _, coefficients = self._quantise(points)
        return coefficients
