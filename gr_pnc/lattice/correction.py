"""Corrections: what the relay subtracts so that the robot's block fits the levels above its own.

Hypercube shaping adds multiples of φ^(robot's order) to the block x, which the upper levels see
as a word outside their codes. A correction describes an offset e such that x − e is in the lattice.
"""

import math
from functools import cached_property

import numpy as np

from gr_pnc.arrays import Array, Bits
from gr_pnc.codes.source_coding import PolarSourceCode, flip_probability
from gr_pnc.lattice import ring
from gr_pnc.lattice.constellation import Constellation
from gr_pnc.lattice.levels import Lattice


def constrained_levels(lattice: Lattice) -> list[int]:
    """The levels above the robot's that not every word fits."""
    return [
        level
        for level in range(lattice.robot_order, lattice.order)
        if lattice.is_coded(level) or lattice.checks_below[level + 1] > lattice.checks_below[level]
    ]


def cheapest_flips(lattice: Lattice, coefficients: Array, level: int, costs: Array) -> Bits:
    """A binary d, of small Σ costs·d, such that x ± φ^level·d is a codeword at `level`."""
    word = lattice.lift((coefficients >> np.uint8(level)) & np.uint8(1)) & np.uint8(1)
    if not lattice.is_coded(level):
        return (costs < 0).view(np.uint8)
    nearest = lattice.code.quantise(level, costs * (1 - 2 * word.astype(np.float32)))
    flips: Bits = word ^ (lattice.lift(lattice.level_bits(nearest, level)) & np.uint8(1))
    return flips


def sample_points(lattice: Lattice, batches: int) -> list[Array]:
    """Batches of the robot's blocks, modulo φ^(its order). They are the same on every host."""
    draw = np.random.RandomState(0)
    shape = (max(8, 16384 // lattice.length), lattice.data.below(lattice.robot_order))
    bits = (draw.randint(0, 2, shape, np.uint8) for _ in range(batches))
    return [
        lattice.combine(lattice.coefficients(each, lattice.robot_order))
        & np.uint8(2**lattice.robot_order - 1)
        for each in bits
    ]


def padded(stream: Bits, blocks: int, width: int) -> Bits:
    """The start of `stream` as (blocks, width), with zeros for what it lacks."""
    bits = np.zeros(blocks * width, np.uint8)
    bits[: len(stream)] = stream[: len(bits)]
    return bits.reshape(blocks, width)


class Correction:
    """No correction: the block fits as it is. Points and offsets are digits (length, blocks)."""

    def __init__(self, lattice: Lattice) -> None:
        self.lattice = lattice

    @property
    def mean_bits(self) -> float:
        return 0.0

    def capacity(self, blocks: int) -> int:
        return round(blocks * self.mean_bits)

    def describe(self, points: Array) -> Bits:
        """The robot's message to the relay."""
        return np.zeros(0, np.uint8)

    def offset(self, stream: Bits, blocks: int) -> Array:
        """e, from that message."""
        return np.zeros((self.lattice.length, blocks), np.uint8)

    def fitted(self, points: Array) -> Array:
        """(x − e)·G⁻¹: the robot's part of what the relay decodes."""
        return self.lattice.separate(points)


class SyndromeCorrection(Correction):
    """Sends the upper levels' frozen digits of x·G⁻¹, and which of their checks fail."""

    def __init__(self, lattice: Lattice) -> None:
        super().__init__(lattice)
        self._places, self._frozen = lattice.unfit, lattice.frozen_digits[:, None]

    @property
    def mean_bits(self) -> float:
        return float(self._places.size)

    def _excess(self, coefficients: Array) -> Array:
        excess: Array = coefficients & self._frozen
        if self.lattice.checks.size:
            failed = self.lattice.failed_checks(coefficients, self.lattice.order)
            excess |= self.lattice.check_digits(failed)
        return excess

    def describe(self, points: Array) -> Bits:
        return self._places.gather(self._excess(self.lattice.separate(points))).ravel()

    def offset(self, stream: Bits, blocks: int) -> Array:
        bits = padded(stream, blocks, self._places.size)
        return self.lattice.combine(self._places.scatter(bits))

    def fitted(self, points: Array) -> Array:
        coefficients = self.lattice.separate(points)
        return ring.add(coefficients, self._excess(coefficients), turns=2)


class PolarCorrection(Correction):
    """The paper's: at each level, the flips to the nearest codeword, compressed without loss.

    The message is every block's failed checks, then every block's flips for each level in turn.
    """

    def __init__(self, lattice: Lattice, robot: Constellation) -> None:
        super().__init__(lattice)
        self._robot = robot
        length = lattice.length
        # The paper models the flips as a binary symmetric channel whose capacity is the rate.
        self._sources = {
            level: PolarSourceCode(length, flip_probability(1 - lattice.dimensions[level] / length))
            for level in constrained_levels(lattice)
            if lattice.is_coded(level)
        }
        self._checks = lattice.checks.from_level(lattice.robot_order)

    def _fit(self, points: Array) -> tuple[list[Bits], Array, Array]:
        """Each level's flips, the digits of the checks that then fail, and (x − e)·G⁻¹."""
        lattice = self.lattice
        coefficients = lattice.separate(points)
        costs = np.full(points.shape, 2, np.float32)
        all_flips = []
        for level in self._sources:
            all_flips.append(cheapest_flips(lattice, coefficients, level, costs))
            shift = lattice.separate(all_flips[-1] * np.uint8(1 << level))
            coefficients = ring.add(coefficients, shift, turns=2)
        failed = lattice.check_digits(lattice.failed_checks(coefficients, lattice.order))
        return all_flips, failed, ring.add(coefficients, failed, turns=2)

    @cached_property
    def _sample_lengths(self) -> list[int]:
        lengths = []
        for classes in sample_points(self.lattice, 4):
            all_flips, _, _ = self._fit(self._robot.digits_of(self._robot.modulate(classes)))
            pairs = list(zip(self._sources.values(), all_flips, strict=True))
            lengths += [
                self._checks.size + sum(len(code.compress(d.T[[block]])) for code, d in pairs)
                for block in range(classes.shape[1])
            ]
        return lengths

    @cached_property
    def _deviation(self) -> float:
        lengths = self._sample_lengths
        spread = len(lengths) * sum(n * n for n in lengths) - sum(lengths) ** 2
        return math.sqrt(spread) / len(lengths)

    @property
    def mean_bits(self) -> float:
        return sum(self._sample_lengths) / len(self._sample_lengths)

    def capacity(self, blocks: int) -> int:
        if not blocks:
            return 0
        # Four deviations, counting the doubt in the mean, and a little for the long tail.
        spread = math.sqrt(blocks + blocks * blocks / len(self._sample_lengths))
        tail = 2 * self.lattice.length.bit_length() * len(self._sources)
        return math.ceil(blocks * self.mean_bits + 4 * self._deviation * spread) + tail

    def describe(self, points: Array) -> Bits:
        all_flips, failed, _ = self._fit(points)
        pairs = zip(self._sources.values(), all_flips, strict=True)
        compressed = [code.compress(flips.T) for code, flips in pairs]
        return np.concatenate([self._checks.gather(failed).ravel(), *compressed])

    def offset(self, stream: Bits, blocks: int) -> Array:
        failed = padded(stream, blocks, self._checks.size)
        at = failed.size
        offset = super().offset(stream, blocks)
        for level, code in self._sources.items():
            flips, used = code.decompress(stream[at:], blocks)
            offset |= flips.T * np.uint8(1 << level)
            at += used
        if self._checks.size:
            checks = self._checks.scatter(failed)
            offset = ring.add(offset, self.lattice.combine(checks))
        return offset

    def fitted(self, points: Array) -> Array:
        return self._fit(points)[2]
