"""The interface for a demapper of your own, and its adapter to the multistage decoder."""

import math
from typing import Any, Protocol

import numpy as np

from gr_pnc.arrays import Array, Samples
from gr_pnc.errors import BadInput
from gr_pnc.kernels.simd import LANES
from gr_pnc.lattice.constellation import Constellation
from gr_pnc.plugins import call_plugin, load_plugin

BUILT_IN = ("modulo", "joint")
_PAIRS_A_CALL = 1 << 18  # symbols × pairs: keeps a plain NumPy demapper's arrays small
_MOST_NATS = 1e6


class Demapper(Protocol):
    """Turns received symbols into the likelihood of each class of the two ends' sum.

    Name yours as `coding.demapper: module:Class`; it need not derive from this. The channel is

        received = robot_gain·x_robot + controller_gain·x_controller + noise

    and the class of a pair (x_robot, x_controller) is their sum modulo φ^levels, which is all that
    the decoder wants to know. One instance is built for each coding and rotation. Where one node
    sends alone, as in the downlink, `robot` or `controller` is all zeros.
    """

    def __init__(self, robot: Samples, controller: Samples, log_prior: Array) -> None:
        """Take the pairs of symbols that make up each class.

        Args:
            robot: (classes, pairs). Row c holds x_robot of every pair in class c.
            controller: (classes, pairs): x_controller of the same pairs.
            log_prior: (classes, pairs): the natural log of each pair's probability.
        """

    def log_likelihoods(
        self, received: Samples, robot_gain: Samples, controller_gain: Samples
    ) -> Array:
        """The natural log of each class's likelihood, up to a constant for each symbol.

        The arguments are finite, have shape (symbols,), and are scaled so that the complex noise
        has variance 1. So a pair's log-likelihood is −|received − its noiseless sum|². Symbols
        come in no useful order, and a few hundred at a time.

        Returns:
            Real (symbols, classes). −inf rules a class out; NaN erases the symbol.
        """


def find_demapper(name: str) -> Any:
    return load_plugin(name, "demapper", Demapper, BUILT_IN)


class UserDemapper:
    """Runs the class `name`. `classes[a, b]` is the class of robot point a plus controller's b."""

    def __init__(
        self, name: str, robot: Constellation, controller: Constellation, classes: Array, order: int
    ) -> None:
        self._name, self._order = name, order
        pairs = np.argsort(classes, axis=None, kind="stable").reshape(1 << order, -1)
        a, b = np.unravel_index(pairs, classes.shape)
        log_prior = np.log(robot.shares[a] * controller.shares[b]).astype(np.float32)
        self._step = max(1, _PAIRS_A_CALL // classes.size)
        self._own = self._guarded(
            find_demapper(name), robot.symbols[a], controller.symbols[b], log_prior
        )

    def llrs(self, seen: Array) -> Array:
        """From an observation, the table that `likelihood.pair_llrs` would give."""
        values = (seen[0::2] + 1j * seen[1::2]).astype(np.complex64)
        values *= np.float32(math.sqrt(math.log(2)))
        logs = np.zeros((1 << self._order, -(-seen.shape[1] // LANES) * LANES), np.float32)
        for first in range(0, seen.shape[1], self._step):
            part = slice(first, min(first + self._step, seen.shape[1]))
            logs[:, part] = self._log_likelihoods(values[:, part]).T
        llrs = np.zeros_like(logs)
        for level in reversed(range(self._order)):
            zero, one = np.split(logs, 2)
            llrs[1 << level : 2 << level] = zero - one
            logs = np.logaddexp(zero, one)
        return np.ascontiguousarray(llrs.reshape(len(llrs), -1, LANES).swapaxes(0, 1))

    def _log_likelihoods(self, values: Samples) -> Array:
        """Checked, finite, and 0 for each symbol's likeliest class."""
        logs = self._guarded(lambda: np.asarray(self._own.log_likelihoods(*values)))
        shape = (values.shape[1], 1 << self._order)
        if logs.shape != shape or logs.dtype.kind not in "fiu":
            raise BadInput(
                f"the demapper {self._name} must return real numbers of shape (symbols, classes), "
                f"here {shape}, but log_likelihoods returned {logs.dtype} of shape {logs.shape}"
            )
        logs = np.clip(logs.astype(float), -1e300, 1e300)
        relative = np.maximum(logs - logs.max(axis=1, keepdims=True), -_MOST_NATS)
        finite: Array = np.nan_to_num(relative)
        return finite

    def _guarded(self, function: Any, *arguments: Any) -> Any:
        return call_plugin(self._name, "demapper", function, *arguments)
