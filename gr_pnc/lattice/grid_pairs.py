"""The joint demapper's sums over all pairs of symbols, at less cost.

Take away one symbol of the robot's, and turn the rest back by the controller's phase. What is left
is one of the controller's symbols, which lie on a grid, so its likelihood is that of its column
times that of its row. The exponentials are then one a line of the grid, and not one a point.
"""

from typing import Any, NamedTuple

import numpy as np

from gr_pnc.arrays import Array, Samples, inlined, kernel
from gr_pnc.codes.lane_arithmetic import all_lanes, floor, square_root, with_bits
from gr_pnc.codes.lanes import LANES, load, new_rows, store
from gr_pnc.lattice.likelihood import fold_classes

_F = np.float32
_TOP = 127 + 50
"""The likeliest line weighs 2^50, so that neither a product nor a sum leaves a float's range."""
_ONE = 2**23
"""What one step of a float's exponent adds to its bits. Squared distances are scaled by it."""
_FARTHEST = _F(1500)
"""Beyond any pair of symbols. Further out, rounding could lift a weight far above the top."""
_LEAST_POINTS = 16


class Grid(NamedTuple):
    lines: Array
    """The controller's distinct real parts, and then its distinct imaginary parts."""
    columns: int
    """How many are real parts."""
    terms: Array
    """(classes, robot's points, 2): where the weights of each pair's column and row are kept."""


def grid_of(controller: Samples, classes: Array, order: int) -> Grid | None:
    """None if it would save nothing, or the controller has not one symbol in each class."""
    if len(controller) < _LEAST_POINTS or len(controller) != 1 << order:
        return None
    (xs, column), (ys, row) = (
        np.unique(part, return_inverse=True) for part in (controller.real, controller.imag)
    )
    lines, partner = np.concatenate((xs, ys)), np.argsort(classes, axis=1).T
    first = len(lines) * np.arange(len(classes))
    terms = np.stack((first + column[partner], first + len(xs) + row[partner]), axis=2)
    return Grid(lines, len(xs), np.ascontiguousarray(LANES * terms, np.uint32))


@inlined
def _weight(exponent: Any) -> Any:
    """As in `likelihood`, but from (_TOP − distance)·_ONE, and within 1%.

    A float's bits make 2^x straight between whole numbers. Two such lines, half a step apart,
    mend most of each other's error.
    """
    flattened = exponent * _F(1 / 16) + _F((_TOP * 15 / 16 - 56.25) * _ONE)
    exponent = max(max(exponent, flattened), _F((_TOP - 110) * _ONE))
    return with_bits(exponent + _F(_ONE / 2)) * _F(0.5**0.5) + with_bits(exponent)


@inlined
def _least_distance(value: Any, step: Any, per_step: Any, lines: Array) -> Any:
    """Squared, to the nearest of some evenly spaced lines."""
    spacing = lines[1] - lines[0]
    nearest = floor((value * per_step - lines[0]) * (_F(1) / spacing) + _F(0.5))
    gap = value - step * min(max(nearest * spacing + lines[0], lines[0]), lines[-1])
    return gap * gap


@kernel
def grid_llrs(
    seen: Array,
    robot: Samples,
    penalties: Array,
    lines: Array,
    columns: int,
    terms: Array,
    soft: int,
) -> Array:
    """What `likelihood.pair_llrs` gives, for an observation of a multiple of 16 symbols."""
    symbols, rows, width = seen.shape[1], len(terms), len(lines) * LANES
    llrs = np.empty((symbols // LANES, rows, LANES), np.float32)
    weights, sums = new_rows(len(robot) * len(lines)), new_rows(rows)
    rests, places = new_rows(3 * len(robot)), new_rows(len(lines))
    xs, ys, unit = lines[:columns], lines[columns:], _F(_ONE**0.5)
    for group in range(len(llrs)):
        at = group * LANES
        y_re = max(min(load(seen, at), _FARTHEST), -_FARTHEST)
        y_im = max(min(load(seen, at + symbols), _FARTHEST), -_FARTHEST)
        a_re, a_im = load(seen, at + 2 * symbols), load(seen, at + 3 * symbols)
        b_re, b_im = load(seen, at + 4 * symbols), load(seen, at + 5 * symbols)
        size = square_root(b_re * b_re + b_im * b_im + _F(1e-20))
        inverse = _F(1) / size
        step, per_step = size * unit, inverse * (_F(1) / unit)
        b_re, b_im = b_re * inverse * unit, b_im * inverse * unit
        y_re, y_im = y_re * b_re + y_im * b_im, y_im * b_re - y_re * b_im
        a_re, a_im = a_re * b_re + a_im * b_im, a_im * b_re - a_re * b_im
        for line in range(len(lines)):
            store(places, line * LANES, step * lines[line])
        least = all_lanes(_F(1e30))
        for a in range(len(robot)):
            x, y = robot[a].real, robot[a].imag
            real, imaginary = y_re - a_re * x + a_im * y, y_im - a_re * y - a_im * x
            across = _least_distance(real, step, per_step, xs)
            up = _least_distance(imaginary, step, per_step, ys)
            least = min(least, across + up + penalties[a] * _F(_ONE))
            store(rests, 3 * a * LANES, real)
            store(rests, (3 * a + 1) * LANES, imaginary)
            store(rests, (3 * a + 2) * LANES, up)
        for a in range(len(robot)):
            # The rows count from the nearest row, and the columns carry all the rest.
            value, up = load(rests, 3 * a * LANES), load(rests, (3 * a + 2) * LANES)
            top = least - up + (_F(_TOP) - penalties[a]) * _F(_ONE)
            for at in range(0, columns * LANES, LANES):
                gap = value - load(places, at)
                store(weights, a * width + at, _weight(top - gap * gap))
            value, top = load(rests, (3 * a + 1) * LANES), up + _F(_TOP * _ONE)
            for at in range(columns * LANES, width, LANES):
                gap = value - load(places, at)
                store(weights, a * width + at, _weight(top - gap * gap))
        for row in range(0, rows, 2):
            first = second = all_lanes(_F(0))
            for a in range(len(robot)):
                column, line = terms[row, a, 0], terms[row, a, 1]
                first = first + load(weights, column) * load(weights, line)
                column, line = terms[row + 1, a, 0], terms[row + 1, a, 1]
                second = second + load(weights, column) * load(weights, line)
            store(sums, row * LANES, first)
            store(sums, (row + 1) * LANES, second)
        fold_classes(llrs, group * rows * LANES, sums, rows, soft)
    return llrs
