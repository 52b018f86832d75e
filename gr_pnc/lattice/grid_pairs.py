"""The joint demapper's sums over all pairs of symbols, at less cost.

Take away one symbol of the robot's, and turn the rest back by the controller's phase. What is left
is one of the controller's symbols, which lie on a grid, so its likelihood is that of its column
times that of its row. The exponentials are then one a line of the grid, and not one a point.
"""

from typing import NamedTuple

import numpy as np

from gr_pnc.arrays import Array, Samples
from gr_pnc.kernels.decorators import kernel
from gr_pnc.kernels.simd import LANES, load, new_rows, store
from gr_pnc.kernels.simd_arithmetic import all_lanes
from gr_pnc.lattice.likelihood import fold_classes
from gr_pnc.lattice.line_weights import OCTAVE, TOP, least_distance, turned_back, weight

_F = np.float32
_LEAST_PAIRS = 16


class Grid(NamedTuple):
    lines: Array
    """The controller's distinct real parts, and then its distinct imaginary parts."""
    columns: int
    """How many are real parts."""
    terms: Array
    """(classes, robot's points, 2): where the weights of each pair's column and row are kept."""


def grid_of(controller: Samples, classes: Array, order: int) -> Grid | None:
    """None if it would save nothing, or the controller has not one symbol in each class."""
    if classes.size < _LEAST_PAIRS or order < 3 or len(controller) != 1 << order:
        return None
    (xs, column), (ys, row) = (
        np.unique(part, return_inverse=True) for part in (controller.real, controller.imag)
    )
    lines, partner = np.concatenate((xs, ys)), np.argsort(classes, axis=1).T
    first = len(lines) * np.arange(len(classes))
    terms = np.stack((first + column[partner], first + len(xs) + row[partner]), axis=2)
    return Grid(lines, len(xs), np.ascontiguousarray(LANES * terms, np.uint32))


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
    xs, ys = lines[:columns], lines[columns:]
    for group in range(len(llrs)):
        y_re, y_im, a_re, a_im, step = turned_back(seen, group * LANES)
        per_step = _F(1) / step
        for line in range(len(lines)):
            store(places, line * LANES, step * lines[line])
        least = all_lanes(_F(1e30))
        for a in range(len(robot)):
            x, y = robot[a].real, robot[a].imag
            real, imaginary = y_re - a_re * x + a_im * y, y_im - a_re * y - a_im * x
            across = least_distance(real, step, per_step, xs)
            up = least_distance(imaginary, step, per_step, ys)
            least = min(least, across + up + penalties[a] * OCTAVE)
            store(rests, 3 * a * LANES, real)
            store(rests, (3 * a + 1) * LANES, imaginary)
            store(rests, (3 * a + 2) * LANES, up)
        for a in range(len(robot)):
            # The rows count from the nearest row, and the columns carry all the rest.
            value, up = load(rests, 3 * a * LANES), load(rests, (3 * a + 2) * LANES)
            top = least - up + (TOP - penalties[a] * OCTAVE)
            for at in range(0, columns * LANES, LANES):
                gap = value - load(places, at)
                store(weights, a * width + at, weight(top - gap * gap))
            value, top = load(rests, (3 * a + 1) * LANES), up + TOP
            for at in range(columns * LANES, width, LANES):
                gap = value - load(places, at)
                store(weights, a * width + at, weight(top - gap * gap))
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
