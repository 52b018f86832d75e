"""The joint demapper, which sums likelihoods over all pairs of the two end nodes' symbols.

The *class* of a pair is the sum of its two lattice points modulo φ^order, where φ = 1 + j. With the
robot's gain a and the controller's gain b, the likelihood of a class for a received symbol y is

    Σ P(x_robot)·exp(−|y − a·x_robot − b·x_controller|² / (2·noise_var)),

summed over the pairs in that class. Each end node has its own gain, so misalignment is allowed for.
"""

import numpy as np
from numpy import float32

from gr_pnc.arrays import Array, Samples
from gr_pnc.kernels.decorators import kernel
from gr_pnc.kernels.simd import LANES, load, store
from gr_pnc.kernels.simd_arithmetic import all_lanes
from gr_pnc.lattice import ring
from gr_pnc.lattice.constellation import Constellation
from gr_pnc.lattice.demapping.approximations import HUGE_DISTANCE, LN2, likelihood_of
from gr_pnc.lattice.demapping.grid import grid_llrs, make_grid
from gr_pnc.lattice.demapping.interface import LevelLlrs
from gr_pnc.lattice.demapping.llr_table import LlrTable, fold_classes
from gr_pnc.lattice.demapping.modulo import ModuloDemapper
from gr_pnc.lattice.demapping.observation import OBSERVATION_ROWS

_MAX_PAIRS_IF_ALIGNED = 256
"""Up to this many pairs of symbols, the demapper always sums over them all.

A larger limit gives exact LLRs at higher orders, and costs CPU time in proportion to the pairs.
"""
_MAX_PAIRS_IF_MISALIGNED = 1024
"""The same limit where misalignment disturbs the sum at least as much as the noise does."""
_MIN_CLASS_LIKELIHOOD = float32(1e-36)
"""Each class's sum starts from this value, so that a class with no pair has a finite logarithm."""


def pair_classes(
    robot: Constellation, controller: Constellation, rotation: int, order: int
) -> Array:
    """Return the class of each pair of lattice points: the low digits of the pair's sum.

    The sum is s = j^rotation·(robot's point) + (controller's point). Its class is Σ d_l·2^l, for
    the binary digits d_l that make s − Σ d_l·(1 + j)^l a multiple of (1 + j)^order. Both sums run
    over l < order. For example, with rotation 1 and order 2, the points 1 and 1 give s = 1 + j. So
    d_0 = 0 and d_1 = 1, and the class is 2.

    Args:
        robot: The robot's constellation. Its `points`, of shape (R,), are complex numbers with
            whole parts (Gaussian integers).
        controller: The same for the controller, with C points.
        rotation: The phase rotation of the robot's points, in steps of 90°, from 0 to 3.
        order: The number of digits in a class.

    Returns:
        uint8 values below 2^order, of shape (R, C).
    """
    sums = ring.UNITS[rotation] * robot.points[:, None] + controller.points
    return ring.digits_of(sums) & np.uint8(2**order - 1)


@kernel
def pair_llrs(
    observation: Array,
    robot: Samples,
    controller: Samples,
    penalties: Array,
    classes: Array,
    order: int,
    soft_levels: int,
) -> Array:
    """Tabulate the LLR of each digit of the sum of two lattice points, over all pairs of symbols.

    A pair has the likelihood 2^−(|y − a·x_robot − b·x_controller|² + penalty). These are summed by
    class, which is the value of the low digits of the pair's sum. The NumPy version of this
    compiled kernel is `reference.joint_llr`.

    Args:
        observation: The rows Re y, Im y, Re a, Im a, Re b and Im b, each divided by
            sqrt(2·ln 2·σ²): float32, of shape (6, symbols). The received symbol is
            y = a·x_robot + b·x_controller + noise, and σ² is the noise variance in each real
            dimension.
        robot: The robot's constellation symbols, complex64, of shape (R,).
        controller: The controller's constellation symbols, complex64, of shape (C,).
        penalties: −log2 of the probability of each of the robot's symbols, float32, (R,).
        classes: The class of each pair, uint8, of shape (R, C).
        order: The number of binary digits, in base 1 + j, in a class.
        soft_levels: From this digit up, only the signs of the LLRs are right.

    Returns:
        float32, of shape (groups of 16 symbols, 2^order, 16). Row 2^l + v of a group, for v < 2^l,
        is the LLR of digit l: ln(W(v) / W(v + 2^l)). W(k) sums the likelihoods of the pairs whose
        class number modulo 2^(l+1) is k. Row 0 is not written.
    """
    symbols = observation.shape[1]
    class_count = 1 << order
    # -(-a // b) is a / b rounded up, and LANES is 16.
    table = np.empty((-(-symbols // LANES), class_count, LANES), np.float32)
    distances = np.empty(classes.size * LANES, np.float32)
    sums = np.empty(class_count * LANES, np.float32)
    class_of_pair = classes.reshape(-1)

    # An incomplete last group is read from a zero-padded copy.
    last_group = np.zeros((OBSERVATION_ROWS, LANES), np.float32)
    for i in range(symbols % LANES):
        for part in range(OBSERVATION_ROWS):
            last_group[part, i] = observation[part, symbols - symbols % LANES + i]

    for group in range(len(table)):
        # Step 1: load 16 symbols and their gains as SIMD vectors.
        if (group + 1) * LANES <= symbols:
            source = observation
            at = group * LANES
            stride = symbols
        else:
            source = last_group
            at = 0
            stride = LANES
        y_re = load(source, at)
        y_im = load(source, at + stride)
        a_re = load(source, at + 2 * stride)
        a_im = load(source, at + 3 * stride)
        b_re = load(source, at + 4 * stride)
        b_im = load(source, at + 5 * stride)

        # Step 2: find the squared distance to every pair, and the minimum.
        min_distance = all_lanes(HUGE_DISTANCE)
        for r in range(len(robot)):
            x_re = robot[r].real
            x_im = robot[r].imag
            penalty = penalties[r]
            rest_re = y_re - a_re * x_re + a_im * x_im
            rest_im = y_im + (a_re * -x_im - a_im * x_re)
            for c in range(len(controller)):
                x_re = controller[c].real
                x_im = controller[c].imag
                error_re = rest_re - b_re * x_re + b_im * x_im
                error_im = rest_im + (b_re * -x_im - b_im * x_re)
                distance = error_re * error_re + penalty + error_im * error_im
                store(distances, (r * len(controller) + c) * LANES, distance)
                min_distance = min(min_distance, distance)

        # Step 3: sum the likelihoods of each class, relative to the likeliest pair.
        for at in range(0, len(sums), LANES):
            store(sums, at, all_lanes(_MIN_CLASS_LIKELIHOOD))
        for pair in range(len(class_of_pair)):
            at = class_of_pair[pair] * LANES
            excess = load(distances, pair * LANES) - min_distance
            store(sums, at, load(sums, at) + likelihood_of(excess))

        # Step 4: turn those sums into this group's LLRs.
        fold_classes(table, group * len(sums), sums, class_count, soft_levels)
    return table


@kernel
def misalignment(observation: Array, unit: complex, power: float) -> Array:
    """Return the interference that unequal gains cause, as a linear ratio to the noise power.

    It is power·|a − unit·b|² / (2·noise_var) for each symbol, where noise_var is the noise variance
    in each real dimension. The relay receives a·x_robot + b·x_controller, which is
    b·(unit·x_robot + x_controller) plus the unwanted term (a − unit·b)·x_robot. The NumPy version
    of this compiled kernel is `reference.misalignment`.

    Args:
        observation: float32, of shape (6, symbols). Rows 2 to 5 are Re a, Im a, Re b and Im b, each
            divided by sqrt(2·ln 2·noise_var). The robot's channel gain is a, and the controller's
            is b.
        unit: The value of a / b at perfect alignment: 1, j, −1 or −j.
        power: The variance of x_robot, once the sum unit·x_robot + x_controller is known.

    Returns:
        float32, of shape (symbols,).
    """
    result = np.empty(observation.shape[1], np.float32)
    unit_re = float32(unit.real)
    unit_im = float32(unit.imag)
    scale = LN2 * float32(power)  # This cancels the ln 2 in the scaling of the gains.
    for i in range(len(result)):
        real = observation[2, i] - unit_re * observation[4, i] + unit_im * observation[5, i]
        imaginary = observation[3, i] - unit_re * observation[5, i] - unit_im * observation[4, i]
        result[i] = scale * (real * real + imaginary * imaginary)
    return result


class JointDemapper:
    """Sums the likelihoods of the symbol pairs in each class, with each end node's own gain.

    Where there are too many pairs, it uses the modulo demapper instead. It then equalises by the
    one gain that fits the sum best, and counts what misalignment leaves over as extra noise.
    """

    def __init__(
        self,
        robot: Constellation,
        controller: Constellation,
        rotation: int,
        order: int,
        approximate: bool = False,
        soft_levels: int | None = None,
    ) -> None:
        """Prepare to demap the sum j^rotation·x_robot + x_controller over all pairs of symbols.

        This tabulates each pair's class (the lowest `order` digits of the sum of its lattice
        points), and a penalty of −log2(probability) for each of the robot's symbols.

        Args:
            robot: The robot's constellation: complex `symbols`, their lattice `points` and their
                `probabilities`, each of shape (points,), and `power`, the mean |symbol|².
            controller: The same for the controller.
            rotation: The phase rotation of the robot's symbols, in steps of 90°, from 0 to 3.
            order: The number of binary digits (levels) of the sum, in base 1 + j, that are decoded.
            approximate: Whether to save time with LLRs, ln(P(0) / P(1)), that have an absolute
                error of up to 0.12. The number of received symbols must then be a multiple of 16.
            soft_levels: With `approximate`, the LLRs from this level up have only the right sign.
                None keeps the magnitudes at all levels.
        """
        self._robot_symbols = robot.symbols
        self._controller_symbols = controller.symbols
        self._order = order
        self._soft_levels = soft_levels if approximate and soft_levels is not None else order
        self._unit = complex(ring.UNITS[rotation])
        self._classes = pair_classes(robot, controller, rotation, order)
        self._penalties = -np.log2(robot.probabilities).astype(np.float32)
        self._grid = None  # The I and Q values of the controller's symbols, for approximate LLRs.
        if approximate and self._classes.size <= _MAX_PAIRS_IF_MISALIGNED:
            self._grid = make_grid(controller.symbols, self._classes, order)
        # With too many pairs, a fallback equalises by the power-weighted mean of the two gains.
        robot_share = robot.power / (robot.power + controller.power)
        self._modulo = ModuloDemapper(robot, controller, rotation, robot_share)
        self._robot_variance_given_sum = robot_share * controller.power

    def __call__(self, observation: Array) -> LevelLlrs:
        """Demap the received sum of two end nodes' symbols, and return a function for its LLRs.

        It sums P(x_robot)·2^−|y − a·x_robot − b·x_controller|² over the pairs of symbols that give
        each value of the sum. With more than 256 pairs, it instead equalises by one gain, and
        counts the interference from unequal gains as noise (the modulo demapper). That limit is
        1024 pairs if the mean of this interference over the symbols is at least the noise power.

        Args:
            observation: float32, of shape (6, symbols). The rows are Re y, Im y, Re a, Im a, Re b
                and Im b, divided by sqrt(2·ln 2·σ²). y is the received symbol, a and b are the
                robot's and the controller's channel gains, and σ² is the noise variance per real
                dimension.

        Returns:
            A function (level, known) that gives float32 LLRs in the shape of `known`. Write the sum
            of the two sent lattice points as Σ d_l·(1 + j)^l, with binary digits d_l. `known` holds
            the decoded digits: one uint8 for each symbol, with d_l in bit l. The LLR is
            ln(P(d_level equals its bit in `known`) / P(it differs)), given that all lower digits
            equal their bits in `known`.
        """
        pairs = self._classes.size
        if pairs > _MAX_PAIRS_IF_ALIGNED:
            interference = misalignment(observation, self._unit, self._robot_variance_given_sum)
            if pairs > _MAX_PAIRS_IF_MISALIGNED or interference.mean() < 1:
                return self._modulo(observation, interference)
        if self._grid:  # Approximate the likelihoods along the I and Q axes separately.
            table = grid_llrs(
                observation, self._robot_symbols, self._penalties, *self._grid, self._soft_levels
            )
        else:
            table = pair_llrs(
                observation,
                self._robot_symbols,
                self._controller_symbols,
                self._penalties,
                self._classes,
                self._order,
                self._soft_levels,
            )
        return LlrTable(table, observation.shape[1])
