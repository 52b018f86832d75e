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
from gr_pnc.lattice.likelihood import BEND, fold_classes

_F = np.float32
_TOP = 127 + 50
"""The likeliest line weighs 2^50, so that neither a product nor a sum leaves a float's range."""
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
    """As in `likelihood`, but from _TOP − distance."""
    flattened = exponent * _F(1 / 16) + _F(_TOP * 15 / 16 - 56.25)
    exponent = max(max(exponent, flattened), _F(_TOP - 110))
    fraction = exponent - floor(exponent)
    return with_bits((exponent - BEND * (fraction - fraction * fraction)) * _F(2**23))


@inlined
def _distances(weights: Array, at: int, value: Any, step: Any, lines: Array) -> Any:
    """Keep the squared distance to each line from `at` on, and return the least."""
    least = all_lanes(_F(1e30))
    for line in range(len(lines)):
        gap = value - step * lines[line]
        store(weights, at + line * LANES, gap * gap)
        least = min(least, gap * gap)
    return least


@kernel
def grid_llrs(
    seen: Array, robot: Samples, penalties: Array, lines: Array, columns: int, terms: Array
) -> Array:
    """What `likelihood.pair_llrs` gives, for an observation of a multiple of 16 symbols."""
    symbols, rows, width = seen.shape[1], len(terms), len(lines) * LANES
    llrs = np.empty((symbols // LANES, rows, LANES), np.float32)
    weights, nearest, sums = new_rows(len(robot) * len(lines)), new_rows(len(robot)), new_rows(rows)
    xs, ys = lines[:columns], lines[columns:]
    for group in range(len(llrs)):
        at = group * LANES
        y_re, y_im = load(seen, at), load(seen, at + symbols)
        a_re, a_im = load(seen, at + 2 * symbols), load(seen, at + 3 * symbols)
        b_re, b_im = load(seen, at + 4 * symbols), load(seen, at + 5 * symbols)
        step = square_root(b_re * b_re + b_im * b_im + _F(1e-20))
        b_re, b_im = b_re / step, b_im / step
        y_re, y_im = y_re * b_re + y_im * b_im, y_im * b_re - y_re * b_im
        a_re, a_im = a_re * b_re + a_im * b_im, a_im * b_re - a_re * b_im
        least = all_lanes(_F(1e30))
        for a in range(len(robot)):
            x, y = robot[a].real, robot[a].imag
            across = _distances(weights, a * width, y_re - a_re * x + a_im * y, step, xs)
            up = _distances(
                weights, a * width + columns * LANES, y_im - a_re * y - a_im * x, step, ys
            )
            store(nearest, a * LANES, up)
            least = min(least, across + up + penalties[a])
        for a in range(len(robot)):
            # The rows count from the nearest row, and the columns carry all the rest.
            up, first = load(nearest, a * LANES), a * width
            beyond = up + penalties[a]
            for at in range(first, first + columns * LANES, LANES):
                store(weights, at, _weight(least - (load(weights, at) + beyond) + _F(_TOP)))
            for at in range(first + columns * LANES, first + width, LANES):
                store(weights, at, _weight(up - load(weights, at) + _F(_TOP)))
        for row in range(rows):
            total = all_lanes(_F(0))
            for a in range(len(robot)):
                total = total + load(weights, terms[row, a, 0]) * load(weights, terms[row, a, 1])
            store(sums, row * LANES, total)
        fold_classes(llrs, group * rows * LANES, sums, rows)
    return llrs
