"""The joint demapper's sums over all pairs of symbols, approximated at a lower cost.

Subtract one of the robot's symbols from the received symbol, and remove the phase of the
controller's gain. What remains is one of the controller's symbols in noise. Those symbols lie on a
rectangular grid, so the likelihood of each is that of its column (I) times that of its row (Q).
This takes one exponential for each line of the grid, instead of one for each point.
"""

from typing import NamedTuple

import numpy as np
from numpy import float32

from gr_pnc.arrays import Array, Samples
from gr_pnc.kernels.decorators import kernel
from gr_pnc.kernels.simd import LANES, load, new_vector_array, store
from gr_pnc.kernels.simd_arithmetic import all_lanes
from gr_pnc.lattice.demapping.approximations import HUGE_DISTANCE, OCTAVE
from gr_pnc.lattice.demapping.line_weights import (
    PEAK_BITS,
    distance_to_nearest_line,
    line_weight,
    load_derotated,
)
from gr_pnc.lattice.demapping.llr_table import fold_classes

_MIN_PAIRS = 16
"""With fewer pairs of symbols than this, the grid saves no time over the exact sums."""
_MIN_ORDER = 3
"""Below this order (8 points), the grid has no fewer lines than the constellation has points."""


class Grid(NamedTuple):
    """The controller's constellation as columns and rows, and the pairs that make up each class.

    Attributes:
        lines: The distinct real parts of its symbols (the columns), and then their distinct
            imaginary parts (the rows), each in rising order. They are float32.
        columns: How many of the lines are columns.
        weight_indices: uint32, of shape (classes, robot's points, 2). One symbol of the controller
            completes each point of the robot to each class. These are the flat indices of that
            symbol's column and row in an array of weights (robot's points, lines, 16).
    """

    lines: Array
    columns: int
    weight_indices: Array


def make_grid(controller: Samples, classes: Array, order: int) -> Grid | None:
    """Describe the controller's constellation by its distinct I and Q values, for `grid_llrs`.

    `grid_llrs` keeps a weight for each robot's symbol, each I or Q value, and each of 16 received
    symbols, in an array (R, lines, 16). The grid says which two weights belong to each pair.

    Args:
        controller: The controller's constellation symbols, complex64, of shape (C,).
        classes: The class of each pair of lattice points, which is the low binary digits of their
            sum in base 1 + j. The shape is (R, C), for R points of the robot.
        order: The number of those digits, so there are 2^order classes.

    Returns:
        None if a grid would save no time, or if C is not 2^order. Otherwise a Grid:

        - `lines`: the distinct I values and then the distinct Q values, each in rising order.
        - `columns`: the number of I values.
        - `weight_indices`: uint32, of shape (2^order, R, 2). Take the c with classes[r, c] = k, and
          let lines[i] and lines[q] be the I and Q values of controller[c]. Entry [k, r] is then
          16·(r·len(lines) + i) and 16·(r·len(lines) + q).
    """
    if classes.size < _MIN_PAIRS or order < _MIN_ORDER or len(controller) != 1 << order:
        return None
    column_values, column_of = np.unique(controller.real, return_inverse=True)
    row_values, row_of = np.unique(controller.imag, return_inverse=True)
    lines = np.concatenate((column_values, row_values))
    # partner[k, r] is the controller's symbol that gives class k with the robot's symbol r.
    partner = np.argsort(classes, axis=1).T
    first_line = len(lines) * np.arange(len(classes))
    column_lines = first_line + column_of[partner]
    row_lines = first_line + len(column_values) + row_of[partner]
    indices = LANES * np.stack((column_lines, row_lines), axis=2)
    return Grid(lines, len(column_values), np.ascontiguousarray(indices, np.uint32))


@kernel
def grid_llrs(
    observation: Array,
    robot: Samples,
    penalties: Array,
    lines: Array,
    columns: int,
    weight_indices: Array,
    soft_levels: int,
) -> Array:
    """Tabulate the LLR of each digit of the sum of two lattice points, with separable likelihoods.

    Let u = (y − a·x_robot)·conj(b) / |b|. The pair of x_robot and the controller's symbol I + jQ
    has the likelihood 2^−((Re u − |b|·I)² + penalty)·2^−(Im u − |b|·Q)². The two factors are the
    weights of a column and of a row. The products are summed by class, which is the value of the
    low binary digits of the pair's sum in base 1 + j. Each LLR is within 0.12 of that from
    `pair_llrs`. The NumPy version of this compiled kernel is `reference.joint_llr`.

    Args:
        observation: Float32, of shape (6, a multiple of 16). The rows are Re y, Im y, Re a, Im a,
            Re b and Im b, divided by sqrt(2·ln 2·σ²). Here y is the received symbol, a and b are
            the robot's and the controller's channel gains, and σ² is the noise variance per real
            dimension.
        robot: The robot's constellation symbols, complex64, of shape (R,).
        penalties: −log2 of the probability of each of them, float32, of shape (R,).
        lines: The distinct I values of the controller's symbols, and then their Q values.
        columns: How many of the lines are I values.
        weight_indices: For each class and each robot's symbol, the flat indices of the column and
            the row of the controller's symbol that gives that class, among the weights
            (R, lines, 16). The shape is (classes, R, 2).
        soft_levels: From this digit up, only the signs of the LLRs are right.

    Returns:
        float32, of shape (groups of 16 symbols, classes, 16). Row 2^l + v of a group, for v < 2^l,
        is the LLR of digit l: ln(W(v) / W(v + 2^l)). W(k) sums the likelihoods of the pairs whose
        class number modulo 2^(l+1) is k. Row 0 is not written.
    """
    class_count = len(weight_indices)
    stride = len(lines) * LANES
    table = np.empty((observation.shape[1] // LANES, class_count, LANES), np.float32)
    weights = new_vector_array(len(robot) * len(lines))
    sums = new_vector_array(class_count)
    residuals = new_vector_array(3 * len(robot))
    received_lines = new_vector_array(len(lines))
    column_values = lines[:columns]
    row_values = lines[columns:]
    # `load_derotated` scales squared distances by OCTAVE (2^23), so the penalties are scaled alike.
    # `line_weight(PEAK_BITS - d)` is then proportional to 2^−(d / OCTAVE).
    for group in range(len(table)):
        # Step 1: load 16 symbols, and scale the grid by the magnitude of the controller's gain.
        y_re, y_im, a_re, a_im, gain = load_derotated(observation, group * LANES)
        inverse_gain = float32(1) / gain
        for line in range(len(lines)):
            store(received_lines, line * LANES, gain * lines[line])

        # Step 2: subtract each of the robot's symbols, and find the distance to the nearest pair.
        min_distance = all_lanes(HUGE_DISTANCE)
        for r in range(len(robot)):
            x_re = robot[r].real
            x_im = robot[r].imag
            rest_re = y_re - a_re * x_re + a_im * x_im
            rest_im = y_im - a_re * x_im - a_im * x_re
            to_column = distance_to_nearest_line(rest_re, gain, inverse_gain, column_values)
            to_row = distance_to_nearest_line(rest_im, gain, inverse_gain, row_values)
            min_distance = min(min_distance, to_column + to_row + penalties[r] * OCTAVE)
            store(residuals, 3 * r * LANES, rest_re)
            store(residuals, (3 * r + 1) * LANES, rest_im)
            store(residuals, (3 * r + 2) * LANES, to_row)

        # Step 3: weigh each line. A row's weight is relative to the nearest row. A column's weight
        # carries all the other factors, so that each product is relative to the likeliest pair.
        for r in range(len(robot)):
            rest_re = load(residuals, 3 * r * LANES)
            to_row = load(residuals, (3 * r + 2) * LANES)
            peak = min_distance - to_row + (PEAK_BITS - penalties[r] * OCTAVE)
            for at in range(0, columns * LANES, LANES):
                error = rest_re - load(received_lines, at)
                store(weights, r * stride + at, line_weight(peak - error * error))
            rest_im = load(residuals, (3 * r + 1) * LANES)
            peak = to_row + PEAK_BITS
            for at in range(columns * LANES, stride, LANES):
                error = rest_im - load(received_lines, at)
                store(weights, r * stride + at, line_weight(peak - error * error))

        # Step 4: sum the products for each class, two classes at a time.
        for k in range(0, class_count, 2):
            even_sum = all_lanes(float32(0))
            odd_sum = even_sum
            for r in range(len(robot)):
                column = weight_indices[k, r, 0]
                row = weight_indices[k, r, 1]
                even_sum = even_sum + load(weights, column) * load(weights, row)
                column = weight_indices[k + 1, r, 0]
                row = weight_indices[k + 1, r, 1]
                odd_sum = odd_sum + load(weights, column) * load(weights, row)
            store(sums, k * LANES, even_sum)
            store(sums, (k + 1) * LANES, odd_sum)

        fold_classes(table, group * class_count * LANES, sums, class_count, soft_levels)
    return table
