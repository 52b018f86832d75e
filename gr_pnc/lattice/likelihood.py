"""The demappers' hot loops.

They work on an *observation*: float32 (6, symbols), the real and imaginary parts of what was
received, of the robot's gain and of the controller's, all divided by the noise, so that a
point's likelihood is 2^−(squared distance). Symbols run over (length, blocks).
"""

import math
from typing import Any

import numpy as np

from gr_pnc.arrays import Array, Samples, kernel
from gr_pnc.codes.lane_arithmetic import all_lanes, bits_above_one, floor, with_bits
from gr_pnc.codes.lanes import LANES, load, store, store_transposed
from gr_pnc.lattice import ring

_F = np.float32
_U = np.uint64  # an unsigned index needs no check for a negative one
_LN2 = _F(math.log(2))
_BEND = _F(0.344)  # 2^f = 1 + f − 0.344·f·(1 − f) on 0..1, within 0.3%
_STRETCH = 1024  # symbols that stay in the nearest cache from one short loop to the next
_UNSOUND = np.uint32(187 << 24)
_CLEAR_OFFSET = _F(0.47)  # up to here, an LLR surely has the sign that rounding gives


@kernel
def _weight(distance: Any) -> Any:
    """2^−distance, for a float32 or lanes.

    The far tail is flattened, so that it neither underflows nor loses its order.
    """
    exponent = _F(127) - min(min(distance, _F(56.25) + distance * _F(0.0625)), _F(110))
    fraction = exponent - floor(exponent)
    return with_bits((exponent - _BEND * fraction * (_F(1) - fraction)) * _F(2**23))


@kernel
def _log2(value: np.float32) -> np.float32:
    exponent = bits_above_one(value) * _F(2**-23)
    fraction = exponent - floor(exponent)
    return _F(exponent + _BEND * fraction * (_F(1) - fraction))


@kernel
def _log_ratio(above: Any, below: Any) -> Any:
    """ln(above / below) for lanes, by the approximation of `_log2`."""
    first, second = bits_above_one(above) * _F(2**-23), bits_above_one(below) * _F(2**-23)
    f, g = first - floor(first), second - floor(second)
    return _LN2 * (first - second + _BEND * (f * (_F(1) - f) - (g - g * g)))


@kernel
def hard_decision_costs(llr: Array) -> Array:
    """For each column, −log of the probability that every bit is as its LLR's sign says."""
    costs = np.zeros(llr.shape[1], np.float32)
    for row in range(len(llr)):
        for column in range(len(costs)):
            costs[column] += _LN2 * _log2(_F(1) + _weight(abs(llr[row, column]) / _LN2))
    return costs


@kernel
def box_plus(first: Array, second: Array) -> Array:
    """The LLRs of the XOR of two bits, from theirs."""
    llr = np.empty_like(first)
    a, b, out = first.reshape(-1), second.reshape(-1), llr.reshape(-1)
    for i in range(len(out)):
        x, y = abs(a[i]) / _LN2, abs(b[i]) / _LN2
        bend = _log2((_F(1) + _weight(x + y)) / (_F(1) + _weight(abs(x - y))))
        size = _LN2 * max(min(x, y) + bend, _F(0))
        out[i] = -size if (a[i] < 0) != (b[i] < 0) else size
    return llr


@kernel
def _to_columns(symbols: Samples, real: Array, imaginary: Array) -> None:
    """The parts of (blocks, length) symbols, over (length, blocks). A lone one fills them all."""
    if symbols.size == 1:
        real[:], imaginary[:] = symbols[0, 0].real, symbols[0, 0].imag
        return
    blocks, length = symbols.shape
    floats, tile = symbols.view(np.float32), np.empty(LANES * LANES, np.float32)
    tiled = 0 if 2 * length % LANES or blocks < LANES else blocks
    for step in range(0, tiled, LANES):
        first = min(step, blocks - LANES)  # the last tile overlaps the one before
        for start in range(0, length, LANES // 2):
            store_transposed(tile, floats[first, 2 * start :], 2 * length)
            for i in range(LANES // 2):
                store(real, (start + i) * blocks + first, load(tile, 2 * i * LANES))
                store(imaginary, (start + i) * blocks + first, load(tile, (2 * i + 1) * LANES))
    for block in range(tiled, blocks):
        row = symbols[block]
        for i in range(length):
            at = _U(i * blocks + block)
            real[at], imaginary[at] = row[i].real, row[i].imag


@kernel
def observe(received: Samples, robot: Samples, controller: Samples, noise_var: float) -> Array:
    """The observation of three arrays (blocks, length), of which a gain may also be (1, 1).

    A symbol with a NaN in it is erased.
    """
    seen = np.empty((6, received.size), np.float32)
    for pair, source in enumerate((received, robot, controller)):
        _to_columns(source, seen[2 * pair], seen[2 * pair + 1])
    raw, noise = seen.view(np.uint32), _F(2 * math.log(2) * noise_var)
    sizes, scale = np.empty(_STRETCH, np.uint32), np.empty(_STRETCH, np.float32)
    for start in range(0, received.size, _STRETCH):
        count = min(_STRETCH, received.size - start)
        # Only the bits can tell a NaN under fast maths. The bound, 2^60, keeps squares finite too.
        sizes[:] = 0
        for part in range(6):
            line = raw[part, start:]
            for i in range(count):
                sizes[i] = max(sizes[i], np.uint32(line[i] << 1))
        if sizes.max() >= _UNSOUND:
            for i in range(count):
                if sizes[i] >= _UNSOUND:
                    raw[:, start + i] = 0
        a, b, c, d = seen[2, start:], seen[3, start:], seen[4, start:], seen[5, start:]
        for i in range(count):
            gain = a[i] ** 2 + b[i] ** 2 + c[i] ** 2 + d[i] ** 2
            # Beyond this SNR, rounding would outweigh the noise.
            scale[i] = _F(1) / np.sqrt(max(noise, _F(1e-3) * gain))
        for part in range(6):
            values = seen[part, start:]
            for i in range(count):
                values[i] = max(min(values[i] * scale[i], _F(1e4)), _F(-1e4))
    return seen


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


@kernel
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


@kernel
def pair_llrs(
    seen: Array, robot: Samples, controller: Samples, penalties: Array, classes: Array, order: int
) -> Array:
    """Every level's LLR, for every value of the digits below it, from all pairs of symbols.

    The result is (groups of 16 symbols, 2^order, 16), and row 2^level + (lower digits) of a group
    is for digit `level`. `classes[a, b]` is the class of a pair's sum, and `penalties[a]` is
    −log2 of how often the robot sends symbol a.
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
        for level in range(order - 1, -1, -1):
            half = LANES << level
            for at in range(0, half, LANES):
                zero, one = load(sums, at), load(sums, half + at)
                store(llrs, group * len(sums) + half + at, _log_ratio(zero, one))
                store(sums, at, zero + one)
    return llrs


@kernel
def pick_llr(llrs: Array, known: Array, level: int, symbols: Array | None) -> Array:
    """From `pair_llrs`, the LLRs that go with `known`, whose elements belong to `symbols`."""
    digits, table = known.reshape(-1), llrs.reshape(-1)
    llr = np.empty(len(digits), np.float32)
    bit, rows = _U(1 << level), _U(llrs.shape[1])
    for i in range(len(digits)):
        symbol = _U(i) if symbols is None else _U(symbols[i])
        row = symbol // _U(LANES) * rows + bit + (digits[i] & (bit - _U(1)))
        llr[i] = table[row * _U(LANES) + symbol % _U(LANES)]
    signs = llr.view(np.uint32)
    for i in range(len(digits)):
        signs[i] ^= np.uint32(1 << 31) if np.uint8(digits[i] & bit) else np.uint32(0)
    return llr.reshape(known.shape)
