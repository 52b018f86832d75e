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
    """Return the levels above the robot's data at which not every binary word is valid.

    These are the l with `robot_order` ≤ l < `order` whose code has a rate below 1 or has check bits
    (like a CRC), in rising order. For example, rates (0.4, 0.6, 0.9, 1) with `robot_order` 2 and no
    check bits give [2].

    Level l is binary digit l of the lattice points in base 1 + j, and has its own binary code. The
    controller sends data on `order` levels, and the robot only on the lowest `robot_order`.
    """
    return [
        level
        for level in range(lattice.robot_order, lattice.order)
        if lattice.is_coded(level) or lattice.has_checks(level)
    ]


def cheapest_flips(lattice: Lattice, coefficients: Array, level: int, costs: Array) -> Bits:
    """Return the flips d = w XOR c that turn one level's word w into a nearby codeword c.

    The word is w = (bit `level` of `coefficients`)·G modulo 2. The level's decoder chooses c so
    that Σ costs·d is small, but not always the least. It ignores any CRC-like check bits. For
    example, w = 1101 and c = 1111 give d = 0010. If the level's code has rate 1, d is 1 exactly
    where the cost is negative. The points x ± φ^level·d then satisfy this level's code.

    A uint8 holds a + jb = Σ (bit l)·φ^l, where φ = 1 + j and the integers a and b are each modulo
    16 (so −1 equals 15). Bit l is level l, and has its own binary code. G is the code's square
    generator matrix of real integers, and each array column is used as a row vector.

    Args:
        lattice: The binary codes, and G.
        coefficients: x·G⁻¹ for the lattice points x, uint8, of shape (block length, blocks).
        level: The level to change. The levels below it must satisfy their codes already.
        costs: The cost of flipping each symbol's bit, float32, of the same shape.

    Returns:
        d, 0 or 1, of the same shape.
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
    """Encode pseudo-random bits as the robot would, and keep only its own digits of each point.

    Each point is the lattice encoder's output with all but the lowest `lattice.robot_order` bits
    set to 0. Bit l of a point is its binary digit of (1 + j)^l. Every host draws the same data
    bits, so that all measure the same statistics.

    Args:
        lattice: The code that maps data bits to lattice points.
        batches: The number of arrays to return.

    Returns:
        The points, as uint8 arrays of shape (block length, blocks). Each array has
            `_SAMPLE_BATCH_SYMBOLS` points, or `_MIN_SAMPLE_BLOCKS` code blocks if that is more.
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
        """Return round(blocks·mean_bits): the bits to reserve for `blocks` blocks' correction.

        The correction is the robot's side information for the relay, and has `mean_bits` bits for
        each code block.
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
        """Return u = x·G⁻¹ for the robot's lattice points x. This base class corrects nothing.

        So u is the encoder input that gives x. G is the code's square generator matrix of real
        integers, and each array column is used as a row vector. `points` (x) and u have shape
        (block length, blocks). A uint8 holds a + jb = Σ (bit l)·(1 + j)^l, with the integers a and
        b each modulo 16 (so −1 equals 15).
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
        """Return the wrong bits s of the encoder input u, such that u XOR s is a valid input.

        s = (u AND `_frozen_digits`) OR f. The mask `_frozen_digits` marks the bits that are 0 in
        every valid input. Each CRC-like parity check has one check bit at a fixed place in u, and f
        has a 1 there if that check fails. For example, u = 0b1101 with the mask 0b0111 and no
        failed check gives s = 0b0101.

        Args:
            coefficients: u, uint8, of shape (block length, blocks). Bit l of each byte is an input
                bit of the lattice's binary code number l.

        Returns:
            s, of the same type and shape.
        """
        violations: Array = coefficients & self._frozen_digits
        if self.lattice.checks.size:
            failed = self.lattice.failed_checks(coefficients, self.lattice.order)
            violations |= self.lattice.check_digits(failed)
        return violations

    def encode(self, points: Array) -> Bits:
        """Return the syndromes of the robot's code blocks x, as side information for the relay.

        It computes u = x·G⁻¹, and sends one bit for each upper-level bit of u that is not a data
        bit. For a frozen bit (0 in every codeword), it sends that bit of u. For the check bit of a
        CRC-like parity check, it sends 1 if the check fails. So a codeword gives only zeros.

        A uint8 holds a + jb = Σ (bit l)·(1 + j)^l, with the integers a and b each modulo 16 (so −1
        equals 15). Bit l is level l, and has its own binary code. The robot has no data at the
        upper levels (`lattice.robot_order` and above), but its QAM points have non-zero bits there.
        G is the code's square generator matrix of real integers, and each array column is used as a
        row vector.

        Args:
            points: The lattice points x that the robot sends, uint8, of shape (block length,
                blocks).

        Returns:
            Flat bits, `mean_bits` for each code block in turn. Within a block, the lowest level
                comes first, and each level's rows go from the most to the least reliable.
        """
        violations = self._violations(self.lattice.points_to_coefficients(points))
        return self._positions.gather(violations).ravel()

    def offset(self, stream: Bits, blocks: int) -> Array:
        """Return the offset e = s·G that the relay subtracts, from the robot's syndrome bits.

        The array s holds the stream's bits at the fixed rows and bit numbers `_positions`, and is 0
        elsewhere. It marks the wrong bits of x·G⁻¹ for the robot's code block x, so x − e is a
        codeword. G is the code's square generator matrix of real integers, and each array column is
        used as a row vector.

        Args:
            stream: The flat syndrome bits, `_positions.size` for each code block in turn. Missing
                bits count as 0, and extra bits are ignored.
            blocks: The number of code blocks.

        Returns:
            e, of shape (block length, blocks). A uint8 holds a + jb = Σ (bit l)·(1 + j)^l, with the
                integers a and b each modulo 16 (so −1 equals 15).
        """
        bits = split_into_blocks(stream, blocks, self._positions.size)
        return self.lattice.coefficients_to_points(self._positions.scatter(bits))

    def corrected_coefficients(self, points: Array) -> Array:
        """Return u − s: the robot's coefficients u = x·G⁻¹ minus their syndrome s.

        The array s has a 1 at each frozen bit of u that should be 0 but is 1, and at the check bit
        of each CRC-like parity check that fails. So (u − s)·G is a codeword. The subtraction is of
        complex numbers, and is not an XOR.

        `points` holds the robot's lattice points x. It and the result have shape (block length,
        blocks). A uint8 holds a + jb = Σ (bit l)·(1 + j)^l, with the integers a and b each modulo
        16 (so −1 equals 15). G is the code's square generator matrix of real integers, and each
        array column is used as a row vector.
        """
        coefficients = self.lattice.points_to_coefficients(points)
        return ring.subtract(coefficients, self._violations(coefficients))


class PolarCorrection(Correction):
    """The paper's correction: the flips to the nearest codeword, compressed without loss.

    Each coded level above the robot's has its own flips and its own polar source code. The message
    holds the failed checks of all blocks, and then the flips of all blocks, level after level.
    """

    def __init__(self, lattice: Lattice, robot: Constellation) -> None:
        """Build the lossless compressors for the robot's bit flips, one for each coded upper level.

        `_source_codes` maps each level l ≥ `lattice.robot_order` of code rate R < 1 to a polar
        source code. That code expects independent flips of probability p, where the binary entropy
        H(p) = 1 − R. `_checks` holds the positions of the CRC-like check bits at the levels from
        `lattice.robot_order` up.

        Level l is binary digit l of the lattice points in base 1 + j, and has its own binary code.
        The robot has no data at the upper levels, but its QAM points have non-zero digits there.
        The flips turn those digits into a codeword, and the robot reports them to the relay.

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
        """Split the robot's code blocks x into a codeword v·G and an offset Σ φ^l·d_l + f·G.

        The sum is over the levels l in `_source_codes`, from the lowest up. At each,
        `cheapest_flips` finds a sparse binary vector d_l such that subtracting φ^l·d_l satisfies
        that level's code. Subtracting f·G then repairs the CRC-like parity checks.

        A uint8 holds a + jb = Σ (bit l)·φ^l, where φ = 1 + j and the integers a and b are each
        modulo 16 (so −1 equals 15). Bit l is level l, and has its own binary code. G is the code's
        square generator matrix of real integers, and each array column is used as a row vector.

        Args:
            points: The lattice points x that the robot sends, uint8, of shape (block length,
                blocks).

        Returns:
            A tuple. Every array in it is uint8, in the shape of `points`.
            - flips_by_level: The list of the d_l, 0 or 1, lowest level first.
            - failed: f. Each check has one check bit at a fixed row and bit number. That bit is 1
                if the check fails after the flips, and all other bits are 0.
            - coefficients: v = (x − Σ φ^l·d_l)·G⁻¹ − f.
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
        """Return the length in bits of the correction of each of many pseudo-random code blocks.

        Each length is `_checks.size` + Σ len(compress(d_l)), over the levels l in `_source_codes`.
        The binary vector d_l marks the symbols whose digit l (in base 1 + j) must flip to satisfy
        that level's code. Each block is compressed by itself. `_checks.size` counts one
        pass-or-fail bit for each CRC-like check. The correction is the robot's side information for
        the relay.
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

        The result is ceil(B·μ + k·σ·√(B + B²/M)) + tail, or 0 if B is 0. B is `blocks`, and k is
        `_CAPACITY_DEVIATIONS`. μ and σ are the mean and the standard deviation of one block's
        length in bits, measured on M sample blocks. The term B²/M covers the error in μ. The tail
        is 2·(log₂(block length) + 1) bits for each source code.

        The correction is the robot's compressed side information for the relay. Its length depends
        on the data, and in rare cases exceeds the result.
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
        """Return the compressed side information that makes the robot's code blocks x codewords.

        For each level l in `_source_codes`, it finds a sparse binary vector d_l (the flips) such
        that x − Σ φ^l·d_l satisfies the levels' codes. It then evaluates the CRC-like parity checks
        of that difference.

        A uint8 holds a + jb = Σ (bit l)·φ^l, where φ = 1 + j and the integers a and b are each
        modulo 16 (so −1 equals 15). Bit l is level l, and has its own binary code. The robot has no
        data at the upper levels (`lattice.robot_order` and above), but its QAM points have non-zero
        bits there.

        Args:
            points: The lattice points x that the robot sends, uint8, of shape (block length,
                blocks).

        Returns:
            A flat array of bits, of variable length, in two parts.
            - Checks: `_checks.size` bits for each block in turn. A 1 marks a failed check.
            - Flips: for each level, lowest first, the d_l of all blocks, compressed without loss.
        """
        flips_by_level, failed, _ = self._quantise(points)
        levels = zip(self._source_codes.values(), flips_by_level, strict=True)
        compressed = [code.compress(flips.T) for code, flips in levels]
        return np.concatenate([self._checks.gather(failed).ravel(), *compressed])

    def offset(self, stream: Bits, blocks: int) -> Array:
        """Return the offset e = Σ φ^l·d_l + f·G, decoded from the robot's side information.

        The sum is over the levels l in `_source_codes`, and d_l is that level's decompressed vector
        of flips (0 or 1 for each symbol). The array f holds the stream's check flags at the fixed
        rows and bit numbers `_checks`, and is 0 elsewhere. For example, with f = 0, a symbol with
        flips at levels 2 and 3 has e = φ² + φ³ = −2 + 4j, stored as 0b1100.

        A uint8 holds a + jb = Σ (bit l)·φ^l, where φ = 1 + j and the integers a and b are each
        modulo 16 (so −1 equals 15). Bit l is level l, and has its own binary code. G is the code's
        square generator matrix of real integers, and each array column is used as a row vector. The
        robot has no data at these levels, but its QAM points x have non-zero bits there. The relay
        subtracts e because x − e is a codeword.

        Args:
            stream: Flat bits. First come `_checks.size` flags for each block, each 1 if its
                CRC-like check failed. Then come the compressed d_l of all blocks, lowest level
                first.
            blocks: The number of code blocks.

        Returns:
            e, uint8, of shape (block length, blocks).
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
        """Return (x − e)·G⁻¹: the encoder input that gives the robot's corrected code blocks.

        `points` holds the robot's lattice points x. The offset e is the one that the relay
        subtracts, `offset(encode(points), blocks)`, and x − e is a codeword. G is the code's square
        generator matrix of real integers, and each array column is used as a row vector. `points`
        and the result have shape (block length, blocks). A uint8 holds a + jb = Σ (bit l)·(1 +
        j)^l, with the integers a and b each modulo 16 (so −1 equals 15).
        """
        _, _, coefficients = self._quantise(points)
        return coefficients
