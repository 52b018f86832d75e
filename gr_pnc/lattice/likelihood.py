"""The demappers' hot loops.

They work on an *observation*: float32 (6, symbols), the real and imaginary parts of what was
received, of the robot's gain and of the controller's, all divided by the noise, so that a
point's likelihood is 2^−(squared distance). Symbols run over (length, blocks), or on the
fast path over (blocks, length).
"""

import math
from typing import Any

import numpy as np

from gr_pnc.arrays import Array, Samples
from gr_pnc.kernels.decorators import inlined, kernel
from gr_pnc.kernels.simd import (
    LANES,
    at_least,
    choose,
    load,
    load_alternate,
    load_bytes,
    matches,
    negate,
    store,
)
from gr_pnc.kernels.simd_arithmetic import all_lanes, bits_above_one, floor, square_root, with_bits
from gr_pnc.lattice import ring

_F = np.float32
_U = np.uint64  # an unsigned index needs no check for a negative one
_LN2 = _F(math.log(2))
BEND = _F(0.344)  # 2^f = 1 + f − 0.344·f·(1 − f) on 0..1, within 0.3%
_STRETCH = 1024  # symbols that stay in the nearest cache from one short loop to the next
_UNSOUND = 187 << 23
_MOST_BLENDED = 3  # up to this level, reading every row is quicker than picking one by one
_CLEAR_OFFSET = _F(0.47)  # up to here, an LLR surely has the sign that rounding gives


@inlined
def _weight(distance: Any) -> Any:
    """2^−distance, for a float32 or lanes.

    The far tail is flattened, so that it neither underflows nor loses its order.
    """
    exponent = _F(127) - min(min(distance, _F(56.25) + distance * _F(0.0625)), _F(110))
    fraction = exponent - floor(exponent)
    return with_bits((exponent - BEND * fraction * (_F(1) - fraction)) * _F(2**23))


@inlined
def _log2(value: np.float32) -> np.float32:
    exponent = bits_above_one(value) * _F(2**-23)
    fraction = exponent - floor(exponent)
    return _F(exponent + BEND * fraction * (_F(1) - fraction))


@inlined
def _log_ratio(above: Any, below: Any) -> Any:
    """ln(above / below) for lanes, by the approximation of `_log2`."""
    first, second = bits_above_one(above) * _F(2**-23), bits_above_one(below) * _F(2**-23)
    f, g = first - floor(first), second - floor(second)
    return _LN2 * (first - second + BEND * (f * (_F(1) - f) - (g - g * g)))


@kernel
def hard_decision_costs(llr: Array) -> Array:
    """For each column, −log of the probability that every bit is as its LLR's sign says."""
    costs = np.zeros(llr.shape[1], np.float32)
    for row in range(len(llr)):
        for column in range(len(costs)):
            costs[column] += _LN2 * _log2(_F(1) + _weight(abs(llr[row, column]) / _LN2))
    return costs


@inlined
def box_plus(first: np.float32, second: np.float32) -> np.float32:
    """The LLR of the XOR of two bits, from theirs."""
    x, y = abs(first) / _LN2, abs(second) / _LN2
    bend = _log2((_F(1) + _weight(x + y)) / (_F(1) + _weight(abs(x - y))))
    size = _F(_LN2 * max(min(x, y) + bend, _F(0)))
    return -size if (first < 0) != (second < 0) else size


@kernel
def _turned_over(symbols: Samples) -> Samples:
    """(blocks, length) as one row over (length, blocks), padded to a multiple of 16."""
    blocks, length = symbols.shape
    row = np.zeros((1, -(-symbols.size // LANES) * LANES), np.complex64)
    for first in range(0, length, 8):  # a cache line of each block at a time
        for block in range(blocks):
            for i in range(first, min(first + 8, length)):
                row[0, _U(i * blocks + block)] = symbols[block, _U(i)]
    return row


@inlined
def _part_rows(symbols: Samples, at: int) -> tuple[Any, Any]:
    """The real and the imaginary parts of sixteen symbols. A lone symbol stands for all."""
    if symbols.size == 1:
        return all_lanes(symbols[0, 0].real), all_lanes(symbols[0, 0].imag)
    return load_alternate(symbols, at, 0), load_alternate(symbols, at, 1)


@inlined
def _scale(seen: Array, at: int, parts: tuple[Any, ...], noise: np.float32) -> None:
    """Put sixteen symbols into an observation, from their six parts."""
    # Only the bits can tell a NaN under fast maths. The bound, 2^60, keeps squares finite too.
    zeros, unsound = all_lanes(_F(0)), 0
    for part in parts:
        unsound |= at_least(part, _UNSOUND)
    a, b, c, d = parts[2:]
    gain = choose(unsound, zeros, a * a + b * b + c * c + d * d)
    # Beyond an SNR of 1000, rounding would outweigh the noise.
    scale = _F(1) / square_root(max(noise, _F(1e-3) * gain))
    for row, part in enumerate(parts):
        value = choose(unsound, zeros, part) * scale
        store(seen, row * seen.shape[1] + at, max(min(value, _F(1e4)), _F(-1e4)))


@kernel
def observe_rows(received: Samples, robot: Samples, controller: Samples, noise_var: float) -> Array:
    """The observation of three arrays (blocks, length), of which a gain may also be (1, 1).

    The symbols keep their order, and are a multiple of 16. One with a NaN in it is erased.
    """
    seen, noise = np.empty((6, received.size), np.float32), _F(2 * math.log(2) * noise_var)
    for at in range(0, received.size, LANES):
        parts = _part_rows(received, at) + _part_rows(robot, at) + _part_rows(controller, at)
        _scale(seen, at, parts, noise)
    return seen


def observe(received: Samples, robot: Samples, controller: Samples, noise_var: float) -> Array:
    """As `observe_rows`, for any number of symbols, which then run over (length, blocks)."""
    turned = [
        each if each.size == 1 < received.size else _turned_over(each)
        for each in (received, robot, controller)
    ]
    seen = observe_rows(turned[0], turned[1], turned[2], noise_var)
    return np.ascontiguousarray(seen[:, : received.size])


@kernel
def divide(seen: Array, robot: complex, controller: complex, shift: complex) -> Array:
    """Divide by robot·(its gain) + controller·(its gain), and add `shift`: real, imaginary, SNR."""
    result = np.empty((3, seen.shape[1]), np.float32)
    a, b, c, d = _F(robot.real), _F(robot.imag), _F(controller.real), _F(controller.imag)
    for i in range(seen.shape[1]):
        real = a * seen[2, i] - b * seen[3, i] + c * seen[4, i] - d * seen[5, i]
        imaginary = a * seen[3, i] + b * seen[2, i] + c * seen[5, i] + d * seen[4, i]
        power = real * real + imaginary * imaginary
        inverse = _F(1) / max(power, _F(1e-6))
        result[0, i] = (seen[0, i] * real + seen[1, i] * imaginary) * inverse + _F(shift.real)
        result[1, i] = (seen[1, i] * real - seen[0, i] * imaginary) * inverse + _F(shift.imag)
        result[2, i] = power
    return result


@kernel
def misalignment(seen: Array, unit: complex, power: float) -> Array:
    """power·|robot's gain − unit·controller's|², in units of the noise."""
    result = np.empty(seen.shape[1], np.float32)
    a, b, scale = _F(unit.real), _F(unit.imag), _LN2 * _F(power)
    for i in range(len(result)):
        real = seen[2, i] - a * seen[4, i] + b * seen[5, i]
        imaginary = seen[3, i] - a * seen[5, i] - b * seen[4, i]
        result[i] = scale * (real * real + imaginary * imaginary)
    return result


@inlined
def _odds(offset: np.float32, snr: np.float32) -> np.float32:
    """The odds that a value `offset` from its nearest integer came from the other parity."""
    twice = _F(2) * abs(offset) * snr
    far = _weight(snr - twice) + _weight(snr + twice)
    return _F(far / (_F(1) + _weight(_F(4) * snr - _F(2) * twice)))


@kernel
def modulo_llr(divided: Array, known: Array, level: int, inverse: complex, soft: bool) -> Array:
    """The LLR of ((value − known)·inverse) modulo φ: the box-plus of its two parts' parities.

    Unless `soft`, only the signs are right.
    """
    digits = known.reshape(-1)
    llr = np.empty(len(digits), np.float32)
    a, b, spacing = _F(inverse.real), _F(inverse.imag), _F(1 << level)
    xs, ys = np.empty(_STRETCH, np.float32), np.empty(_STRETCH, np.float32)
    snrs = np.empty(_STRETCH, np.float32)
    known_real, known_imaginary = np.empty(_STRETCH, np.int8), np.empty(_STRETCH, np.int8)
    # Short loops overlap better in the CPU than one long chain of operations does.
    for start in range(0, len(digits), _STRETCH):
        count = min(_STRETCH, len(digits) - start)
        values_real, values_imaginary = divided[0, start:], divided[1, start:]
        powers, lower, out = divided[2, start:], digits[start:], llr[start:]
        for i in range(count):
            known_real[i], known_imaginary[i] = ring.parts(lower[i])
        doubtful = np.int32(soft)
        for i in range(count):
            real = values_real[i] - _F(known_real[i])
            imaginary = values_imaginary[i] - _F(known_imaginary[i])
            x, y = real * a - imaginary * b, real * b + imaginary * a
            whole_x, whole_y = np.rint(x), np.rint(y)
            xs[i], ys[i] = x - whole_x, y - whole_y
            # Four terms of the sum over the integers are too few at low SNR: fade out instead.
            snrs[i] = max(powers[i] * spacing, _F(1.5))
            fade = (powers[i] * spacing / snrs[i]) ** 2
            sign = _F(np.int32(1 - 2 * (np.int32(whole_x + whole_y) & 1)))
            out[i] = sign * _LN2 * fade * fade
        for i in range(count):
            doubtful = np.int32(doubtful | np.int32(max(abs(xs[i]), abs(ys[i])) > _CLEAR_OFFSET))
        if not doubtful:
            continue
        for offsets in (xs, ys):
            for i in range(count):
                offsets[i] = _odds(offsets[i], snrs[i])
        for i in range(count):
            both = max(xs[i], _F(1e-15)) * max(ys[i], _F(1e-15))
            out[i] *= _log2((_F(1) + both) / (xs[i] + ys[i]))
    return llr.reshape(known.shape)


@inlined
def fold_classes(llrs: Array, first: int, sums: Array, classes: int, soft: int) -> None:
    """From the likelihood of each class, one group of `pair_llrs`. It writes over `sums`."""
    half = classes // 2 * LANES
    while half >= LANES:
        for at in range(0, half, LANES):
            zero, one = load(sums, at), load(sums, half + at)
            if half < LANES << soft:
                store(llrs, first + half + at, _log_ratio(zero, one))
            else:
                store(llrs, first + half + at, zero - one)
            store(sums, at, zero + one)
        half //= 2


@kernel
def pair_llrs(
    seen: Array,
    robot: Samples,
    controller: Samples,
    penalties: Array,
    classes: Array,
    order: int,
    soft: int,
) -> Array:
    """Every level's LLR, for every value of the digits below it, from all pairs of symbols.

    The result is (groups of 16 symbols, 2^order, 16), and row 2^level + (lower digits) of a group
    is for digit `level`. `classes[a, b]` is the class of a pair's sum, and `penalties[a]` is
    −log2 of how often the robot sends symbol a. From level `soft` on, only the signs are right.
    """
    symbols, rows = seen.shape[1], 1 << order
    llrs = np.empty((-(-symbols // LANES), rows, LANES), np.float32)
    distances, sums = np.empty(classes.size * LANES, _F), np.empty(rows * LANES, _F)
    last, into = np.zeros((6, LANES), np.float32), classes.reshape(-1)
    for i in range(symbols % LANES):
        for part in range(6):
            last[part, i] = seen[part, symbols - symbols % LANES + i]
    for group in range(len(llrs)):
        if (group + 1) * LANES <= symbols:
            source, at, stride = seen, group * LANES, symbols
        else:
            source, at, stride = last, 0, LANES
        y_re, y_im = load(source, at), load(source, at + stride)
        a_re, a_im = load(source, at + 2 * stride), load(source, at + 3 * stride)
        b_re, b_im = load(source, at + 4 * stride), load(source, at + 5 * stride)
        least = all_lanes(_F(1e30))
        for a in range(len(robot)):
            x, y, penalty = robot[a].real, robot[a].imag, penalties[a]
            real, imaginary = y_re - a_re * x + a_im * y, y_im + (a_re * -y - a_im * x)
            for b in range(len(controller)):
                x, y = controller[b].real, controller[b].imag
                u, v = real - b_re * x + b_im * y, imaginary + (b_re * -y - b_im * x)
                distance = u * u + penalty + v * v
                store(distances, (a * len(controller) + b) * LANES, distance)
                least = min(least, distance)
        for at in range(0, len(sums), LANES):
            store(sums, at, all_lanes(_F(1e-36)))
        for pair in range(len(into)):
            at = into[pair] * LANES
            store(sums, at, load(sums, at) + _weight(load(distances, pair * LANES) - least))
        fold_classes(llrs, group * len(sums), sums, rows, soft)
    return llrs


@kernel
def pick_llr(llrs: Array, known: Array, level: int, symbols: Array | None) -> Array:
    """From `pair_llrs`, the LLRs that go with `known`, whose elements belong to `symbols`."""
    digits, table = known.reshape(-1), llrs.reshape(-1)
    llr = np.empty(len(digits), np.float32)
    if symbols is None and level <= _MOST_BLENDED and len(digits) % LANES == 0:
        for at in range(0, len(digits), LANES):
            own, first = load_bytes(digits, at), at * llrs.shape[1] + (LANES << level)
            picked = load(table, first)
            for lower in range(1, 1 << level):
                here = matches(own, (1 << level) - 1, lower)
                picked = choose(here, load(table, first + lower * LANES), picked)
            store(llr, at, negate(picked, matches(own, 1 << level, 1 << level)))
        return llr.reshape(known.shape)
    bit, rows = _U(1 << level), _U(llrs.shape[1])
    for i in range(len(digits)):
        symbol = _U(i) if symbols is None else _U(symbols[i])
        row = symbol // _U(LANES) * rows + bit + (digits[i] & (bit - _U(1)))
        llr[i] = table[row * _U(LANES) + symbol % _U(LANES)]
    signs = llr.view(np.uint32)
    for i in range(len(digits)):
        signs[i] ^= np.uint32(1 << 31) if np.uint8(digits[i] & bit) else np.uint32(0)
    return llr.reshape(known.shape)
