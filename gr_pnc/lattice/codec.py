"""The encoders and decoders that the simulator and the radio share.

Bits are uint8, one in each element. Symbols are complex64 (blocks, block_length), centred, at
lattice spacing 1. `noise_var` is the variance in each real dimension, in the units of `received`.
A gain is a complex number, or an array that broadcasts to the shape of `received`.
"""

import math
from collections.abc import Iterator
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np

from gr_pnc.arrays import Array, Bits, Samples
from gr_pnc.errors import BadInput
from gr_pnc.lattice import likelihood, ring
from gr_pnc.lattice.axis_demapper import AxisDemapper
from gr_pnc.lattice.coding import Coding
from gr_pnc.lattice.constellation import Constellation
from gr_pnc.lattice.correction import (
    Correction,
    PolarCorrection,
    SyndromeCorrection,
    constrained_levels,
    padded,
)
from gr_pnc.lattice.decoder import decode_checked
from gr_pnc.lattice.demappers import Demap, make_demapper
from gr_pnc.lattice.levels import Lattice
from gr_pnc.lattice.polar_rows import PolarRows
from gr_pnc.lattice.shaping import Shaper
from gr_pnc.roles import ENDS, End, peer_of

Gain = complex | Array
_BATCH_SYMBOLS = 16384  # worked on at once, to stay in cache
_LEAST_BY_AXES = 32  # points; with fewer, one pass over them all is as quick
_SILENCE = Constellation.hypercube(0)


class Decoded(NamedTuple):
    """Bits (blocks, K), and for each block whether its checks hold; without checks, all do."""

    bits: Bits
    ok: Array


def _rows(values: Any, width: int, dtype: type, name: str) -> Array:
    """`values` in the one form that the kernels are compiled for."""
    array: Array = np.ascontiguousarray(values, dtype)
    if array.ndim != 2 or array.shape[1] != width:
        raise BadInput(f"{name} must have shape (blocks, {width}), not {array.shape}")
    return array if array.flags.writeable else array.copy()


def _gains(gain: Gain, received: Samples) -> Samples:
    """One for each symbol, or one for all as an array (1, 1)."""
    if isinstance(gain, np.ndarray) and gain.shape == received.shape:
        return _rows(gain, received.shape[1], np.complex64, "a gain")
    gains = np.empty(received.shape if np.ndim(gain) else (1, 1), np.complex64)
    try:
        gains[...] = gain
    except ValueError:
        raise BadInput(f"a gain must be one number, or have shape {received.shape}") from None
    return gains


@lru_cache(maxsize=32)
def _all_true(count: int) -> Array:
    return np.ones(count, np.bool_)


def _batches(blocks: int, length: int) -> Iterator[slice]:
    size = max(16, _BATCH_SYMBOLS // length)
    first = 0
    while first < blocks:
        # A short last batch would vectorise badly, so it joins the one before.
        end = blocks if blocks - first < 1.5 * size else first + size
        yield slice(first, end)
        first = end


@cache
def _keep_freed_memory() -> None:
    """Once it has freed a block this large, glibc stops returning smaller ones to the kernel.

    Otherwise every batch faults its arrays in again, which can take nearly half of its time.
    """
    np.empty(30 << 20, np.uint8)


class PncCodec:
    """The uplink: both ends' encoders, the relay's decoder, and recovery at each end.

    Attributes:
        bits: Information bits in a block, by end.
        power: Mean |symbol|² as sent, by end.
        sum_bits: Bits that describe a block of the sum.
    """

    def __init__(self, coding: Coding) -> None:
        _keep_freed_memory()
        self.coding = coding
        self.block_length = coding.block_length
        self._lattice = lattice = Lattice(coding)
        self._orders: dict[End, int] = {"robot": lattice.robot_order, "controller": lattice.order}
        self._constellations = {
            end: Constellation.hypercube(order, lattice.scale)
            for end, order in self._orders.items()
        }
        self._demappers: dict[tuple[int | End, bool], Demap] = {}
        self._shaper = None
        self._correction = Correction(lattice)
        if constrained_levels(lattice):
            if coding.correction == "shaping":
                self._shaper = Shaper(lattice)
                self._constellations["robot"] = self._shaper.constellation
            elif coding.correction == "polar":
                self._correction = PolarCorrection(lattice, self._constellations["robot"])
            else:
                self._correction = SyndromeCorrection(lattice)
        self._fast: PolarRows | None = None
        plain = not self._shaper and not isinstance(self._correction, PolarCorrection)
        if plain and PolarRows.fits(lattice):
            self._fast = PolarRows(lattice, self._constellations)
        self.bits = {end: lattice.data.below(order) for end, order in self._orders.items()}
        self.power = {end: self._constellations[end].power for end in ENDS}
        self.sum_bits = self.bits["controller"]

    @property
    def mean_correction_bits(self) -> float:
        """The mean length of one block's correction, in bits."""
        return self._correction.mean_bits

    def correction_capacity(self, blocks: int) -> int:
        """Bits for a slot of fixed size. A `polar` correction exceeds it, but rarely."""
        return self._correction.capacity(blocks)

    def modulate(self, end: End, bits: Bits) -> Samples:
        """Bits (blocks, bits[end]) to symbols (blocks, block_length)."""
        bits = _rows(bits, self.bits[end], np.uint8, f"the {end}'s bits")
        if self._fast:
            return self._fast.modulate(end, bits)
        symbols = np.empty((len(bits), self.block_length), np.complex64)
        for part in _batches(*symbols.shape):
            points = self._lattice.combine(
                self._lattice.coefficients(bits[part], self._orders[end])
            )
            if end == "robot" and self._shaper:
                points = self._shaper.shape(points)
            symbols[part] = self._constellations[end].modulate(points)
        return symbols

    def demodulate(self, end: End, symbols: Samples) -> Bits:
        """The inverse of `modulate`, for symbols with no noise."""
        symbols = _rows(symbols, self.block_length, np.complex64, "symbols")
        if self._fast:
            return self._fast.demodulate(end, symbols, self.bits[end])
        points = self._constellations[end].digits_of(symbols)
        return self._lattice.data.gather(self._lattice.separate(points), self.bits[end])

    def correction(self, robot_symbols: Samples) -> Bits:
        """What the relay needs to decode these (blocks, block_length) symbols, as a row of bits."""
        symbols = _rows(robot_symbols, self.block_length, np.complex64, "symbols")
        if not len(symbols) or type(self._correction) is Correction:
            return np.zeros(0, np.uint8)
        if self._fast:
            return self._fast.syndrome(symbols).ravel()
        return self._correction.describe(self._constellations["robot"].digits_of(symbols))

    def decode(
        self,
        received: Samples,
        noise_var: float,
        *,
        robot_gain: Gain = 1,
        controller_gain: Gain = 1,
        correction: Bits | None = None,
        rotation: int = 0,
        fast: bool = False,
    ) -> Decoded:
        """Decode the sum j^rotation·x_robot + x_controller.

        Args:
            received: (blocks, block_length) of robot_gain·x_robot + controller_gain·x_controller
                + noise.
            noise_var: The noise's variance in each real dimension.
            robot_gain: One complex number, or one for each symbol.
            controller_gain: Likewise.
            correction: The robot's, for these blocks. Bits after its end are ignored; if it is
                damaged or missing, blocks come out wrong.
            rotation: Best such that j^rotation is nearest to robot_gain / controller_gain.
            fast: As in `decode_alone`.

        Returns:
            Bits (blocks, sum_bits), and which blocks pass their checks.
        """
        received = _rows(received, self.block_length, np.complex64, "received")
        rotation = int(rotation) % 4
        if (key := (rotation, fast)) not in self._demappers:
            robot, controller = (self._constellations[end] for end in ENDS)
            self._demappers[key] = self._demapper(robot, controller, rotation, "controller", fast)
        offset = None
        if correction is not None and len(received):
            stream = np.asarray(correction, np.uint8).ravel()
            if self._fast:
                offset = self._fast.offset(padded(stream, len(received), self._lattice.unfit.size))
            else:
                offset = self._correction.offset(stream, len(received))
            offset = ring.turn(offset, rotation)
        gains = _gains(robot_gain, received), _gains(controller_gain, received)
        demapper = self._demappers[key]
        return self._decode("controller", demapper, received, gains, noise_var, offset)

    def decode_alone(
        self, end: End, received: Samples, noise_var: float, *, gain: Gain = 1, fast: bool = False
    ) -> Decoded:
        """Decode (blocks, block_length) symbols that `end` sent alone, with no correction.

        With `fast`, the joint demapper works by rows and columns, and its LLRs may be off by 0.12.
        It errs no more often, but a block at the edge of failing may come out otherwise.
        """
        received = _rows(received, self.block_length, np.complex64, "received")
        own = self._constellations[end]
        # Only the joint demapper's first transmitter may favour some of its points.
        first = end == "robot" and self._shaper is not None and self.coding.demaps_jointly
        if (key := (end, fast)) not in self._demappers:
            large = len(own.points) >= _LEAST_BY_AXES
            if fast and large and not first and self.coding.demapper == "joint":
                self._demappers[key] = AxisDemapper(own, self._lattice.soft_levels)
            else:
                pair = (own, _SILENCE) if first else (_SILENCE, own)
                self._demappers[key] = self._demapper(*pair, 0, end, fast)
        gains = _gains(gain, received)
        return self._decode(end, self._demappers[key], received, (gains, gains), noise_var, None)

    def recover(self, end: End, sum_bits: Bits, own_symbols: Samples, *, rotation: int = 0) -> Bits:
        """The other end's bits (blocks, its bits), from the decoded sum.

        `sum_bits` is (blocks, sum_bits), and `own_symbols` the (blocks, block_length) that `end`
        put into the sum. `rotation` is the one that the relay decoded with.
        """
        sums = _rows(sum_bits, self.sum_bits, np.uint8, "the sum's bits")
        symbols = _rows(own_symbols, self.block_length, np.complex64, "symbols")
        if len(sums) != len(symbols):
            raise BadInput(f"there are {len(sums)} blocks of the sum, but {len(symbols)} of {end}")
        lattice, count = self._lattice, self.bits[peer_of(end)]
        if self._fast:
            return self._fast.recover(end, sums, symbols, int(rotation), count)
        bits = np.empty((len(sums), count), np.uint8)
        for part in _batches(*symbols.shape):
            total = lattice.coefficients(sums[part], lattice.order)
            points = self._constellations[end].digits_of(symbols[part])
            if end == "robot":
                rest = ring.add(total, self._correction.fitted(points), rotation + 2)
            else:
                rest = ring.turn(ring.add(total, lattice.separate(points), 2), -rotation)
            bits[part] = lattice.data.gather(rest, count)
        return bits

    def _demapper(
        self,
        robot: Constellation,
        controller: Constellation,
        rotation: int,
        levels_of: End,
        fast: bool,
    ) -> Demap:
        order, soft = self._orders[levels_of], self._lattice.soft_levels
        return make_demapper(self.coding.demapper, robot, controller, rotation, order, fast, soft)

    def _decode(
        self,
        levels_of: End,
        demapper: Demap,
        received: Samples,
        gains: tuple[Samples, Samples],
        noise_var: float,
        offset: Array | None,
    ) -> Decoded:
        noise_var = 1e36 if math.isnan(noise_var) else min(max(float(noise_var), 1e-36), 1e36)
        blocks, count, order = len(received), self.bits[levels_of], self._orders[levels_of]
        if self._fast:
            known = np.zeros(received.shape, np.uint8) if offset is None else offset
            bits = self._fast.decode(demapper, (received, *gains), noise_var, order, known, count)
            return Decoded(bits, _all_true(blocks).copy())
        if offset is None:
            offset = np.zeros((self.block_length, blocks), np.uint8)
        decoded = Decoded(np.empty((blocks, count), np.uint8), np.empty(blocks, np.bool_))
        for part in _batches(*received.shape):
            robot, controller = (each if each.size == 1 else each[part] for each in gains)
            seen = likelihood.observe(received[part], robot, controller, noise_var)
            known = np.ascontiguousarray(offset[:, part])
            coefficients, decoded.ok[part] = decode_checked(
                self._lattice, demapper(seen), order, known, self.coding.list_size
            )
            if self._lattice.checks_below[order]:
                # Knowing nothing, the decoder finds the zero block, which passes any linear check.
                decoded.ok[part] &= seen[2:].reshape(-1, known.shape[1]).any(axis=0)
            decoded.bits[part] = self._lattice.data.gather(coefficients, count)
        return decoded


class PointToPoint:
    """A lattice link with one transmitter.

    Attributes:
        bits: Information bits in a block.
        power: Mean |symbol|².
    """

    def __init__(self, coding: Coding) -> None:
        self._codec = pnc_codec(coding.model_copy(update={"robot_order": len(coding.rates)}))
        self.block_length = coding.block_length
        self.bits = self._codec.bits["controller"]
        self.power = self._codec.power["controller"]

    def modulate(self, bits: Bits) -> Samples:
        """Bits (blocks, bits) to symbols (blocks, block_length)."""
        return self._codec.modulate("controller", bits)

    def demodulate(self, symbols: Samples) -> Bits:
        """The inverse of `modulate`, for symbols with no noise."""
        return self._codec.demodulate("controller", symbols)

    def decode(
        self, received: Samples, noise_var: float, *, gain: Gain = 1, fast: bool = False
    ) -> Decoded:
        """Decode gain·symbols + noise, (blocks, block_length). See `PncCodec.decode_alone`."""
        return self._codec.decode_alone("controller", received, noise_var, gain=gain, fast=fast)


@lru_cache(maxsize=128)
def pnc_codec(coding: Coding) -> PncCodec:
    """The uplink's codec. It is built once, and holds no state between calls."""
    return PncCodec(coding)


@lru_cache(maxsize=128)
def point_to_point(coding: Coding, end: End) -> PointToPoint:
    """A plain link on the levels that `end` uses."""
    return PointToPoint(coding.symmetric() if end == "robot" else coding)
