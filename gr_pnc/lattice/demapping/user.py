"""The interface for a demapper of your own, and its adapter to the multistage decoder."""

import math
from typing import Any, Protocol

import numpy as np

from gr_pnc.arrays import Array, Samples
from gr_pnc.errors import BadInput
from gr_pnc.kernels.simd import LANES
from gr_pnc.lattice.constellation import Constellation
from gr_pnc.lattice.demapping.interface import LevelLlrs
from gr_pnc.lattice.demapping.llr_table import LlrTable
from gr_pnc.plugins import call_plugin, load_plugin

BUILT_IN_DEMAPPERS = ("modulo", "joint")
_PAIRS_PER_CALL = 1 << 18
"""The limit on received symbols × pairs of symbols in one call of a user's demapper.

A larger limit needs fewer calls, and a smaller one keeps a plain NumPy demapper's arrays small.
"""
_MAX_LOG_RATIO = 1e6
"""In nats: no class counts as less likely than this below the likeliest, so LLRs stay finite."""
_MAX_LOG_LIKELIHOOD = 1e300
"""Infinite log-likelihoods are clipped to this magnitude, so that their differences are numbers."""


class Demapper(Protocol):
    """Turns received symbols into the likelihood of each class of the two end nodes' sum.

    Name yours as `coding.demapper: module:Class`. It need not derive from this one. The channel is

        received = robot_gain·x_robot + controller_gain·x_controller + noise.

    The *class* (coset) of a pair (x_robot, x_controller) is the sum of its lattice points modulo
    (1 + j)^levels. Several pairs share a class, and the class is all that the decoder needs to
    know. One instance is built for each coding and rotation. Where one node sends alone, as in the
    downlink, `robot` or `controller` is all zeros.
    """

    def __init__(self, robot: Samples, controller: Samples, log_prior: Array) -> None:
        """Set up a soft demapper for the sum of the robot's and the controller's symbols.

        The relay decodes only the lowest m binary digits d_l of the sum of the two end nodes'
        lattice points, Σ d_l·(1 + j)^l. The pairs (x_robot, x_controller) of sent symbols that give
        the same m digits form a class. There are 2^m classes, and bit l of a class's number is d_l.

        Args:
            robot: complex64, (classes, pairs). Row c holds x_robot of every pair in class c.
            controller: complex64, (classes, pairs): x_controller of the same pairs.
            log_prior: float32, (classes, pairs): the natural log of each pair's probability.
        """

    def log_likelihoods(
        self, received: Samples, robot_gain: Samples, controller_gain: Samples
    ) -> Array:
        """Return the natural log of each class's likelihood, up to a constant for each symbol.

        With the constructor's arrays, the exact value for class c is ln Σ exp(log_prior[c, p] −
        |received − robot_gain·robot[c, p] − controller_gain·controller[c, p]|²), summed over the
        pairs p. A class is the set of sent pairs whose lattice points have sums with the same low
        digits in base 1 + j. The arguments are finite, and are scaled so that the complex noise has
        variance 1. The symbols come in no useful order, in batches of limited size.

        Args:
            received: The received symbols, complex64, of shape (symbols,).
            robot_gain: The robot's channel gain for each, of the same type and shape.
            controller_gain: The controller's channel gain for each, likewise.

        Returns:
            Real numbers of shape (symbols, classes). −inf rules a class out, and a NaN erases the
            symbol.
        """


def find_demapper(name: str) -> Any:
    """Import and return a user's demapper class, which `name` gives as `module:Class`.

    Raises:
        BadInput: If the import fails, or the class's constructor or `log_likelihoods` method is
            missing or takes the wrong number of arguments.
    """
    return load_plugin(name, "demapper", Demapper, BUILT_IN_DEMAPPERS)


class UserDemapper:
    """Runs a user's Demapper, and turns its log-likelihoods into each level's LLRs."""

    def __init__(
        self, name: str, robot: Constellation, controller: Constellation, classes: Array, order: int
    ) -> None:
        """Group the pairs of symbols by class, and construct the user's demapper from them.

        Args:
            name: The user's class, as `module:Class`.
            robot: The robot's constellation: its symbols, their lattice points and their
                probabilities.
            controller: The same for the controller.
            classes: The class of each pair, which is the low binary digits of the sum of its
                lattice points in base 1 + j. The shape is (robot's points, controller's points).
            order: The number of those digits, so there are 2^order classes.
        """
        self._name = name
        self._order = order
        self._symbols_per_call = max(1, _PAIRS_PER_CALL // classes.size)
        # Row c lists the flat indices of the pairs in class c.
        pairs = np.argsort(classes, axis=None, kind="stable").reshape(1 << order, -1)
        robot_index, controller_index = np.unravel_index(pairs, classes.shape)
        prior = robot.probabilities[robot_index] * controller.probabilities[controller_index]
        self._plugin = self._call_plugin(
            find_demapper(name),
            robot.symbols[robot_index],
            controller.symbols[controller_index],
            np.log(prior).astype(np.float32),
        )

    def __call__(self, observation: Array) -> LevelLlrs:
        """Run the user's demapper on received symbols, and return a function for their LLRs.

        Args:
            observation: float32, of shape (6, symbols). The rows are Re y, Im y, Re a, Im a, Re b
                and Im b, divided by sqrt(2·ln 2·σ²). y is the received symbol, a and b are the
                robot's and the controller's channel gains, and σ² is the noise variance per real
                dimension. Each row is flattened from (block length, code blocks).

        Returns:
            A function (level, known, blocks=None, soft=True) that gives float32 LLRs in the shape
            of `known`. Write the sum of the sent lattice points as Σ d_l·(1 + j)^l, with binary
            digits d_l. `known` holds the decoded digits: one uint8 for each symbol, with d_l in bit
            l. The LLR is ln(P(d_level equals its bit in `known`) / P(it differs)), given that all
            lower digits equal their bits in `known`. `known` has the shape (block length, columns),
            and `blocks` gives each column's code block. `soft` is ignored.
        """
        symbol_count = observation.shape[1]
        signals = (observation[0::2] + 1j * observation[1::2]).astype(np.complex64)
        # The user's demapper expects complex noise of variance 1.
        signals *= np.float32(math.sqrt(math.log(2)))
        # A row for each value of the decoded digits. The symbols are padded to a multiple of 16.
        logs = np.zeros((1 << self._order, -(-symbol_count // LANES) * LANES), np.float32)
        for start in range(0, symbol_count, self._symbols_per_call):
            batch = slice(start, min(start + self._symbols_per_call, symbol_count))
            logs[:, batch] = self._log_likelihoods(signals[:, batch]).T
        return LlrTable(self._llr_table(logs), symbol_count)

    def _llr_table(self, logs: Array) -> Array:
        """Return the LLR of each bit of the class number, for every value of the bits below it.

        For bit l and each v < 2^l, the LLR is ln(W(v) / W(v + 2^l)). W(k) sums exp(logs[c]) over
        the classes c with c modulo 2^(l+1) = k. A class is one value of the lowest `_order` binary
        digits, in base 1 + j, of the sum of the sent lattice points.

        Args:
            logs: The natural log-likelihood of each class, float32, of shape (2^`_order`, a
                multiple of 16 symbols).

        Returns:
            float32, of shape (groups of 16 symbols, 2^`_order`, 16). Row 2^l + v of a group holds
            that LLR, and row 0 holds zeros.
        """
        llrs = np.zeros_like(logs)
        for level in reversed(range(self._order)):
            zero, one = np.split(logs, 2)
            llrs[1 << level : 2 << level] = zero - one
            logs = np.logaddexp(zero, one)
        return np.ascontiguousarray(llrs.reshape(len(llrs), -1, LANES).swapaxes(0, 1))

    def _log_likelihoods(self, signals: Samples) -> Array:
        """Call the user's `log_likelihoods`, check its result, and make the result finite.

        A class is one value of the sum of the sent lattice points modulo (1 + j)^`_order`. Bit l of
        its number is the sum's binary digit of (1 + j)^l. A result of the wrong shape or type
        raises BadInput.

        Args:
            signals: The received symbols, the robot's channel gain and the controller's, scaled to
                a complex noise variance of 1. They are complex64, of shape (3, symbols).

        Returns:
            Natural log-likelihoods, float64, of shape (symbols, classes). Each is
            max(value − the symbol's largest value, −_MAX_LOG_RATIO). A symbol with a NaN gets 0 for
            all classes, which erases it.
        """
        logs = self._call_plugin(lambda: np.asarray(self._plugin.log_likelihoods(*signals)))
        shape = (signals.shape[1], 1 << self._order)
        if logs.shape != shape or logs.dtype.kind not in "fiu":
            raise BadInput(
                f"the demapper {self._name} must return real numbers of shape (symbols, classes), "
                f"here {shape}, but log_likelihoods returned {logs.dtype} of shape {logs.shape}"
            )
        logs = np.clip(logs.astype(float), -_MAX_LOG_LIKELIHOOD, _MAX_LOG_LIKELIHOOD)
        relative = np.maximum(logs - logs.max(axis=1, keepdims=True), -_MAX_LOG_RATIO)
        finite: Array = np.nan_to_num(relative)
        return finite

    def _call_plugin(self, function: Any, *arguments: Any) -> Any:
        """Return function(*arguments). If it fails, raise BadInput that names the demapper."""
        return call_plugin(self._name, "demapper", function, *arguments)
