"""The codec's fast path: a polar lattice with no checks, with a block in each *row*.

`Lattice` serves any code, a block in each column, in many small calls. Here each step of the codec
is one kernel that turns nothing over, so three blocks cost as little each as three hundred. The
results are the same. *Planes* are the real and then the imaginary parts of digits, flat.
"""

import numpy as np

from gr_pnc.arrays import Array, Bits, Samples
from gr_pnc.codes.polar import ONE_BY_ONE, NestedPolar
from gr_pnc.codes.polar_block import decode_blocks, row_butterflies
from gr_pnc.codes.polar_sc import decode_rows
from gr_pnc.kernels.decorators import inlined, kernel
from gr_pnc.kernels.simd import LANES
from gr_pnc.lattice import likelihood, ring
from gr_pnc.lattice.constellation import Constellation
from gr_pnc.lattice.demappers import Demap, TableEvidence
from gr_pnc.lattice.levels import Lattice
from gr_pnc.roles import End

_U = np.uint64  # an unsigned index needs no check for a negative one
_BATCH_FLOATS = 96 * 1024  # of the observation and the LLRs at once, to stay in cache


@inlined
def _scatter(bits: Bits, ranking: Array, spans: Array) -> Array:
    """As `Places.scatter`, into flat rows."""
    (blocks, width), length = bits.shape, len(ranking)
    digits, ranked = np.empty(blocks * length, np.uint8), np.empty(length, np.uint8)
    for block in range(blocks):
        for rank in range(length):
            ranked[rank] = 0
        done = 0
        for level in range(len(spans)):
            first, digit = spans[level, 0], np.uint8(1 << level)
            count = min(spans[level, 1] - first, width - done)
            for i in range(count):
                ranked[_U(first + i)] |= digit if bits[block, _U(done + i)] & 1 else np.uint8(0)
            done += count
        for rank in range(length):
            digits[_U(block * length + ranking[rank])] = ranked[rank]
    return digits


@kernel
def _gather(digits: Array, ranking: Array, spans: Array, width: int) -> Bits:
    """As `Places.gather`, from flat rows."""
    length = len(ranking)
    bits, ranked = np.empty((len(digits) // length, width), np.uint8), np.empty(length, np.uint8)
    for block in range(len(bits)):
        for rank in range(length):
            ranked[rank] = digits[_U(block * length + ranking[rank])]
        done = 0
        for level in range(len(spans)):
            first, digit = spans[level, 0], np.uint8(1 << level)
            count = min(spans[level, 1] - first, width - done)
            for i in range(count):
                bits[block, _U(done + i)] = np.uint8(ranked[_U(first + i)] & digit) != 0
            done += count
    return bits


@inlined
def _combined(digits: Array, length: int) -> Array:
    """The planes of u·G."""
    count, planes = len(digits), np.empty(2 * len(digits), np.uint8)
    for i in range(count):
        planes[i], planes[_U(count + i)] = ring.parts(digits[i])
    row_butterflies(planes, length, 1)
    return planes


@inlined
def _digits_of(planes: Array) -> Array:
    digits = np.empty(len(planes) // 2, np.uint8)
    for i in range(len(digits)):
        digits[i] = ring.from_parts(np.int8(planes[i]), np.int8(planes[_U(len(digits) + i)]))
    return digits


@kernel
def _modulate(bits: Bits, ranking: Array, spans: Array, table: Samples) -> Samples:
    """`table` has the symbol for 16·(real part) + (imaginary part), each modulo 16."""
    planes = _combined(_scatter(bits, ranking, spans), len(ranking))
    count = len(planes) // 2
    for i in range(count):
        planes[i] = planes[i] << 4 | planes[_U(count + i)] & 15
    symbols = np.empty((len(bits), len(ranking)), np.complex64)
    words, source = symbols.ravel().view(np.uint64), table.view(np.uint64)
    for i in range(count):
        words[i] = source[planes[i]]
    return symbols


@kernel
def _offset(bits: Bits, ranking: Array, spans: Array) -> Array:
    return _digits_of(_combined(_scatter(bits, ranking, spans), len(ranking)))


@kernel
def _coefficients(symbols: Samples, factor: complex, shift: complex) -> Array:
    """The digits of x·G⁻¹, where x is symbols·factor + shift, rounded."""
    raw, count = symbols.ravel().view(np.uint32), symbols.size
    planes = np.empty(2 * count, np.uint8)
    for i in range(count):
        real, imaginary = ring.nearest_parts(raw[2 * i], raw[2 * i + 1], factor, shift)
        planes[i], planes[_U(count + i)] = real, imaginary
    row_butterflies(planes, symbols.shape[1], -1)
    return _digits_of(planes)


@kernel
def _without(
    sums: Bits, own: Array, kept: Array, ranking: Array, spans: Array, turns: int, back: int
) -> Array:
    """j^back·(the sum's u − j^turns·`own`), with only the digits of `own` that are `kept`."""
    total = _scatter(sums, ranking, spans)
    for first in range(0, len(own), len(kept)):
        for i in range(len(kept)):
            own[_U(first + i)] &= kept[i]
    for i in range(len(total)):
        (p, q), (x, y) = ring.parts(total[i]), ring.turned(*ring.parts(own[i]), turns)
        total[i] = ring.from_parts(*ring.turned(np.int8(p - x), np.int8(q - y), back))
    return total


@inlined
def _hard_bits(llr: Array) -> Bits:
    """The u of an uncoded level."""
    bits = np.empty(llr.shape, np.uint8)
    flat, source = bits.ravel(), llr.ravel()
    for i in range(len(flat)):
        flat[i] = source[i] < 0
    row_butterflies(flat, llr.shape[1], 1)
    for i in range(len(flat)):
        flat[i] &= 1
    return bits


@kernel
def _take_level(
    llr: Array, steps: Array, level: int, coefficients: Array, known: Array, last: bool
) -> None:
    """Decode a level's binary u, put it into `coefficients`, and add φ^level·u·G to `known`.

    `steps` is the walk of its polar decoder, and empty if it is uncoded.
    """
    if not len(steps):
        bits = _hard_bits(llr)
    elif len(llr) <= ONE_BY_ONE:
        bits = decode_blocks(steps, llr, np.arange(llr.shape[1]))
    else:
        bits = decode_rows(steps, llr, np.arange(llr.shape[1]))
    flat, digits, digit = bits.ravel(), known.ravel(), np.uint8(1 << level)
    for i in range(len(flat)):
        coefficients[i] |= digit if flat[i] else np.uint8(0)
    if not last:
        row_butterflies(flat, bits.shape[1], 1)
        for i in range(len(flat)):
            digits[i] = ring.plus_at_level(digits[i], flat[i], level)


@kernel
def _take_levels(llrs: Array, steps: Array, starts: Array, order: int, known: Array) -> Array:
    """The coefficients, from a table of every level's LLRs. The walks lie end to end in `steps`."""
    coefficients = np.zeros(known.size, np.uint8)
    for level in range(order):
        llr = likelihood.pick_llr(llrs, known, level, None)
        walk = steps[starts[level] : starts[level + 1]]
        _take_level(llr, walk, level, coefficients, known, level + 1 == order)
    return coefficients


class PolarRows:
    """For a `lattice` that `fits`, whose correction, if it needs one, is the syndrome."""

    @staticmethod
    def fits(lattice: Lattice) -> bool:
        return type(lattice.code) is NestedPolar and not lattice.checks.size

    def __init__(self, lattice: Lattice, constellations: dict[End, Constellation]) -> None:
        assert isinstance(lattice.code, NestedPolar)
        self._length = lattice.length
        floats = (6 + 2**lattice.order) * lattice.length
        self._batch = LANES * max(1, _BATCH_FLOATS // floats // LANES)
        self._walks = [
            lattice.code.steps(level)[: None if lattice.is_coded(level) else 0]
            for level in range(lattice.order)
        ]
        self._all_walks = np.concatenate(self._walks), np.cumsum([0, *map(len, self._walks)])
        self._data, self._unfit = lattice.data.tables, lattice.unfit.tables
        self._unfit_size = lattice.unfit.size
        self._tables = {end: each.by_parts for end, each in constellations.items()}
        self._maps = {
            end: (complex(1 / each.scale), complex(each.centre))
            for end, each in constellations.items()
        }
        # What the correction describes is no part of the sum.
        self._kept: dict[End, Array] = {
            "robot": ~lattice.frozen_digits
            if self._unfit_size
            else np.full(self._length, 255, "u1"),
            "controller": np.full(self._length, 255, np.uint8),
        }

    def modulate(self, end: End, bits: Bits) -> Samples:
        return _modulate(bits, *self._data, self._tables[end])

    def demodulate(self, end: End, symbols: Samples, width: int) -> Bits:
        return _gather(_coefficients(symbols, *self._maps[end]), *self._data, width)

    def syndrome(self, robot_symbols: Samples) -> Bits:
        """(blocks, bits): the frozen digits of the levels above the robot's."""
        coefficients = _coefficients(robot_symbols, *self._maps["robot"])
        return _gather(coefficients, *self._unfit, self._unfit_size)

    def offset(self, syndrome: Bits) -> Array:
        """The digits (blocks, length) that the relay subtracts."""
        return _offset(syndrome, *self._unfit).reshape(-1, self._length)

    def decode(
        self,
        demapper: Demap,
        heard: tuple[Samples, Samples, Samples],
        noise_var: float,
        order: int,
        known: Array,
        width: int,
    ) -> Bits:
        """The first `width` bits of u, where known + u·G was received. It writes over `known`.

        `heard` is the symbols and the two gains, as `likelihood.observe_rows` takes them.
        """
        if len(known) > self._batch:
            parts = []
            for first in range(0, len(known), self._batch):
                part = slice(first, first + self._batch)
                a, b, c = (each if each.size == 1 else each[part] for each in heard)
                parts.append(self.decode(demapper, (a, b, c), noise_var, order, known[part], width))
            return np.concatenate(parts)
        if not len(known):
            return np.zeros((0, width), np.uint8)
        evidence = demapper(likelihood.observe_rows(*heard, noise_var))
        if type(evidence) is TableEvidence:
            coefficients = _take_levels(evidence.llrs, *self._all_walks, order, known)
        else:
            coefficients = np.zeros(known.size, np.uint8)
            for level, walk in enumerate(self._walks[:order]):
                llr = evidence(level, known, None, len(walk) > 0)
                _take_level(llr, walk, level, coefficients, known, level + 1 == order)
        return _gather(coefficients, *self._data, width)

    def recover(self, end: End, sums: Bits, symbols: Samples, rotation: int, width: int) -> Bits:
        own = _coefficients(symbols, *self._maps[end])
        turns = (rotation, 0) if end == "robot" else (0, -rotation)
        return _gather(
            _without(sums, own, self._kept[end], *self._data, *turns), *self._data, width
        )
