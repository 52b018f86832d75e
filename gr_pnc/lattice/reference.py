"""The mathematics of the demappers' compiled kernels, in plain NumPy.

Each function here is the NumPy version of one or more kernels in `gr_pnc.lattice.demapping`, and
the tests compare them. These versions use exact exponentials and logarithms, and are slow. No node
imports them.

The channel is  y = a·x_robot + b·x_controller + noise,  with complex gains a and b. The relay wants
the digits, in base φ = 1 + j, of the Gaussian integer s = j^rotation·p_robot + p_controller, where
p is the lattice point behind a symbol x. A multistage decoder knows s modulo φ^level from the lower
levels, so the LLR of the next digit is

    ln P(y, s − known ≡ 0 mod φ^(level+1)) − ln P(y, s − known ≡ φ^level mod φ^(level+1)).
"""

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.lattice.constellation import Constellation

PHI = 1 + 1j
_MAX_COORDINATE = 12
"""`modulo_llr` sums over the Gaussian integers whose parts are at most this in magnitude."""


def is_divisible(values: Array, order: int) -> Array:
    """Return whether each complex value is (1 + j)^order times a Gaussian integer.

    A Gaussian integer has integer real and imaginary parts. The result is bool, in the shape of
    `values`.
    """
    quotients = values / PHI**order
    return np.asarray(np.isclose(quotients, np.round(quotients)))


def box_plus(first: Array, second: Array) -> Array:
    """Return the LLR of the XOR of two independent bits: ln((1 + e^(a+b)) / (e^a + e^b)).

    The inputs a (`first`) and b (`second`) are the bits' LLRs, ln(P(0) / P(1)). The operation is
    element by element.
    """
    return np.asarray(np.logaddexp(0, first + second) - np.logaddexp(first, second))


def hard_decision_costs(llr: Array) -> Array:
    """Return −ln P(all hard decisions are right) for each column of LLRs (bits, columns).

    Each LLR is ln(P(0) / P(1)) of an independent bit, and its sign is the hard decision. The result
    is in nats, of shape (columns,).
    """
    return np.asarray(np.logaddexp(0, -abs(llr)).sum(axis=0))


def observe(received: Array, robot_gain: Array, controller_gain: Array, noise_var: float) -> Array:
    """Scale symbols and gains so that a likelihood is 2^−|y − a·x_robot − b·x_controller|².

    The channel is y = a·x_robot + b·x_controller + noise. This is the NumPy version of the compiled
    kernel `observe_rows`, without its limits on very large values.

    Args:
        received: The symbols y, complex, of shape (symbols,).
        robot_gain: The gains a, of the same shape.
        controller_gain: The gains b, of the same shape.
        noise_var: The variance of the noise in each real dimension, linear, in the units of the
            received symbols squared.

    Returns:
        The rows Re y, Im y, Re a, Im a, Re b and Im b, divided by sqrt(2·ln 2·noise_var), of shape
        (6, symbols).
    """
    scaled = np.array([received, robot_gain, controller_gain]) / np.sqrt(2 * np.log(2) * noise_var)
    return np.array([part for values in scaled for part in (values.real, values.imag)])


def digit_llr(log_likelihoods: Array, candidates: Array, known: Array, level: int) -> Array:
    """Return the LLR of digit `level`, in base 1 + j, of s − known, given that those below are 0.

    The LLR is ln(W(0) / W(1)). W(d) sums exp(log_likelihoods) over the candidates s for which
    s − known − d·(1 + j)^level is (1 + j)^(level+1) times a Gaussian integer (a complex number with
    whole parts). All other candidates are left out. For example, at level 1 with known = 0, W(0)
    includes s = 0 and 2, W(1) includes 1 + j and 1 − j, and 1 and j are left out.

    This is the NumPy version of the compiled kernels `fold_classes` and `pick_llr` together.

    Args:
        log_likelihoods: ln P(y, s) for each received symbol y and each candidate s, of shape
            (symbols, candidates).
        candidates: The Gaussian integers s, complex, of shape (candidates,).
        known: The part of s that is already decoded, complex, of shape (symbols,).
        level: The digit's number, from 0.

    Returns:
        The LLRs, of shape (symbols,).
    """
    remainders = candidates - known[:, None]
    is_zero = is_divisible(remainders, level + 1)
    is_one = is_divisible(remainders, level) & ~is_zero
    log_zero = np.logaddexp.reduce(np.where(is_zero, log_likelihoods, -np.inf), axis=1)
    log_one = np.logaddexp.reduce(np.where(is_one, log_likelihoods, -np.inf), axis=1)
    return np.asarray(log_zero - log_one)


def joint_llr(
    signals: tuple[Array, Array, Array],
    noise_var: float,
    robot: Constellation,
    controller: Constellation,
    rotation: int,
    known: Array,
    level: int,
) -> Array:
    """Return the exact LLR of one digit of the sum s of two lattice points, given its lower digits.

    The LLR is ln(W(0) / W(1)), where

        W(d) = Σ P(x_robot)·exp(−|y − a·x_robot − b·x_controller|² / (2·noise_var)).

    The sum runs over the pairs of symbols for which s − known − d·(1 + j)^level is
    (1 + j)^(level+1) times a Gaussian integer (a complex number with whole parts). All other pairs
    are left out. For example, at level 1 with known = 0, W(0) includes s = 0 and 2, W(1) includes
    1 + j and 1 − j, and 1 and j are left out.

    This is the NumPy version of the compiled kernels `pair_llrs` and `grid_llrs`. With a silent
    robot, it also equals `_axis_llrs` followed by `_combine_axes`.

    Args:
        signals: y, a and b in y = a·x_robot + b·x_controller + noise, each of shape (symbols,).
        noise_var: The variance of the noise in each real dimension, linear, in the units of the
            received symbols squared.
        robot: The robot's `symbols` x_robot, their lattice `points` and their `probabilities`
            P(x_robot), each of shape (points,).
        controller: The same for the controller, whose symbols are equally likely.
        rotation: The sum is s = j^rotation·(robot's point) + (controller's point).
        known: The part of s that is already decoded, complex, of shape (symbols,).
        level: The number of the binary digit of s − known, in base 1 + j, from 0.

    Returns:
        The LLRs, of shape (symbols,).
    """
    y, a, b = (each.astype(complex)[:, None, None] for each in signals)
    noiseless = a * robot.symbols[:, None] + b * controller.symbols
    logs = np.log(robot.probabilities)[:, None] - abs(y - noiseless) ** 2 / (2 * noise_var)
    sums = 1j**rotation * robot.points[:, None] + controller.points
    return digit_llr(logs.reshape(len(y), -1), sums.ravel(), known, level)


def equalise(
    observation: Array, robot_weight: complex, controller_weight: complex, shift: complex
) -> Array:
    """Divide each symbol y by the gain h = robot_weight·a + controller_weight·b, and add `shift`.

    This is the NumPy version of the compiled kernel `equalise`, a one-tap zero-forcing equaliser.
    The channel is y = a·x_robot + b·x_controller + noise.

    Args:
        observation: The rows Re y, Im y, Re a, Im a, Re b and Im b, of shape (6, symbols).
        robot_weight: The weight of the robot's gain a.
        controller_weight: The weight of the controller's gain b.
        shift: The constellation's centre. Adding it makes the noiseless result a Gaussian integer
            (a complex number with integer parts).

    Returns:
        The rows Re z, Im z and |h|², where z = y / h + shift, of shape (3, symbols).
    """
    y, a, b = observation[0::2] + 1j * observation[1::2]
    gain = robot_weight * a + controller_weight * b
    equalised = y / gain + shift
    return np.array([equalised.real, equalised.imag, abs(gain) ** 2])


def misalignment(
    robot_gain: Array, controller_gain: Array, noise_var: float, unit: complex, power: float
) -> Array:
    """Return the interference that unequal gains cause, as a linear ratio to the noise power.

    The robot and the controller send at once, and the relay decodes the sum of their symbols. The
    result is power·|robot_gain − unit·controller_gain|² / (2·noise_var), in the shape of the gains.
    `unit` is the ratio of the two complex channel gains at perfect alignment: 1, j, −1 or −j.
    `power` is the variance of the robot's symbol once the sum of both symbols is known, and
    `noise_var` is the noise variance in each real dimension. This is the NumPy version of the
    compiled kernel `misalignment`.
    """
    return np.asarray(power * abs(robot_gain - unit * controller_gain) ** 2 / (2 * noise_var))


def modulo_llr(equalised: Array, noise_var: float, known: Array, level: int) -> Array:
    """Return the LLR of one digit of a Gaussian integer s in noise, given its lower digits.

    The LLR is ln(W(0) / W(1)). W(d) sums exp(−|equalised − s|² / (2·noise_var)) over the points s
    for which s − known − d·(1 + j)^level is (1 + j)^(level+1) times a Gaussian integer (a complex
    number with whole parts). Only points with both parts from −12 to 12 are counted. For example,
    at level 1 with known = 0, W(0) includes s = 0 and 2, W(1) includes 1 + j and 1 − j, and 1 and j
    are left out.

    This is the NumPy version of the compiled kernel `modulo_llr`.

    Args:
        equalised: s + noise, complex, of shape (symbols,).
        noise_var: The variance of that noise in each real dimension.
        known: The part of s that is already decoded, complex, of shape (symbols,).
        level: The number of the binary digit of s − known, in base 1 + j, from 0.

    Returns:
        The LLRs, of shape (symbols,).
    """
    axis = np.arange(-_MAX_COORDINATE, _MAX_COORDINATE + 1)
    plane = (axis[:, None] + 1j * axis).ravel()
    logs = -(abs(equalised[:, None] - plane) ** 2) / (2 * noise_var)
    return digit_llr(logs, plane, known, level)
