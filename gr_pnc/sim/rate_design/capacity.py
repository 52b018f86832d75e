"""The capacity and reliability of each lattice level in an aligned PNC uplink.

The relay receives y = x_robot + x_controller + n. It decodes the binary digits (levels) of the sum
one after another, so each level is a binary channel, given the levels below it. The statistics of
those channels are integrals over the symbols and the noise. They are evaluated by quasi-Monte Carlo
integration of the LLRs from the relay's own demapper.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.lattice import ring
from gr_pnc.lattice.constellation import Constellation
from gr_pnc.lattice.demapping import (
    DemapFunction,
    LlrTable,
    make_demapper,
    observe,
    pair_llrs,
)
from gr_pnc.roles import End

_INTEGRATION_POINTS = 16384
"""The points of each integral. More are more accurate, but slower."""
_MAX_NOISE_RADIUS = 7.0
"""The largest noise magnitude in an integral, in standard deviations of one real dimension. A
larger value covers lower error rates, but spaces the points more widely."""
_GRID_STEPS_PER_DECADE = 20
"""The density of the grid of noise variances on which mean LLRs are interpolated. A finer grid is
more accurate, but needs more integrals."""
_MIN_MEAN_LLR = 1e-6
"""The floor of a level's mean LLR, which keeps its logarithm finite."""
_MAX_HALF_LLR = 60
"""The bound on |LLR / 2|, which keeps its cosh finite in float32."""


class SymbolStatistics(NamedTuple):
    """The statistics of the channel from one symbol of the sum to the relay, at one noise level.

    Attributes:
        bhattacharyya: Each level's Bhattacharyya parameter, given the levels below it, of shape
            (levels,). It runs from 0 (noiseless) to 1 (useless).
        capacity: The mean of the information density over all levels, in bits per symbol.
        dispersion: The variance of the information density, in bits².
    """

    bhattacharyya: Array
    capacity: float
    dispersion: float


class _IntegrationPoints(NamedTuple):
    """The points of an integral over two symbols and the noise. Each field has shape (points,).

    Attributes:
        robot_draws: Numbers in [0, 1) that select the robot's symbol.
        controller_draws: Numbers in [0, 1) that select the controller's symbol.
        noise: Complex noise values, in standard deviations of one real dimension.
        weights: The probability of each point. They sum to 1.
    """

    robot_draws: Array
    controller_draws: Array
    noise: Array
    weights: Array


@cache
def _integration_points() -> _IntegrationPoints:
    """Return quasi-Monte Carlo points for an expectation over two symbols and Gaussian noise.

    The two symbols and the noise angle follow Weyl sequences, frac(i·√p) for p = 2, 3 and 5. The
    noise magnitudes are evenly spaced, and weighted by the Rayleigh density. This is importance
    sampling: it covers the rare large values that decide an error rate as well as the usual ones.
    """
    index = np.arange(_INTEGRATION_POINTS) + 0.5
    robot_draws, controller_draws, angle_draws = (index * np.sqrt([[2], [3], [5]])) % 1
    radius = _MAX_NOISE_RADIUS * index / _INTEGRATION_POINTS
    density = radius * np.exp(-(radius**2) / 2)
    noise = radius * np.exp(2j * np.pi * angle_draws)
    return _IntegrationPoints(robot_draws, controller_draws, noise, density / density.sum())


def _select_points(constellation: Constellation, draws: Array) -> Array:
    """Map uniform numbers in [0, 1) to indices of constellation points, by the inverse CDF.

    The result has the shape of `draws`, and each point occurs with its own probability.
    """
    return np.asarray(np.searchsorted(np.cumsum(constellation.probabilities)[:-1], draws))


def _ideal_demapper(robot: Constellation, controller: Constellation, order: int) -> DemapFunction:
    """Return an exact demapper for the digits of x_robot + x_controller, at equal channel gains.

    All pairs of symbols with the same sum give the same received point. So the sum is treated as
    one transmitter's constellation with unequal probabilities, which is small at any order.

    Args:
        robot: The robot's constellation.
        controller: The controller's constellation.
        order: How many of the sum's lowest binary digits (lattice levels) get LLRs.
    """
    points, index = np.unique(robot.points[:, None] + controller.points, return_inverse=True)
    probabilities = np.bincount(
        index.ravel(), np.outer(robot.probabilities, controller.probabilities).ravel()
    )
    sums = Constellation(points, probabilities, robot.centre + controller.centre, controller.scale)
    classes = ring.digits_of(points)[:, None] & np.uint8(2**order - 1)
    silent_partner = np.zeros(1, np.complex64)
    prior_bits = -np.log2(probabilities).astype(np.float32)
    return lambda observation: LlrTable(
        pair_llrs(observation, sums.symbols, silent_partner, prior_bits, classes, order, order),
        observation.shape[1],
    )


class SumChannel:
    """The channel from the digits of x_robot + x_controller to the relay's LLRs, at equal gains.

    Attributes:
        power: Each end node's mean |symbol|².
        order: The number of lattice levels, which is log₂ of the controller's number of points.
    """

    def __init__(self, robot: Constellation, controller: Constellation, demapper: str) -> None:
        """Build the demapper, and the noiseless sums over which the statistics are averaged.

        Args:
            robot: The robot's constellation.
            controller: The controller's constellation.
            demapper: A value of the config's `coding.demapper`, or "ideal" for exact LLRs.
        """
        self.power: dict[End, float] = {"robot": robot.power, "controller": controller.power}
        self.order = len(controller.points).bit_length() - 1
        if demapper == "ideal":
            self._demapper = _ideal_demapper(robot, controller, self.order)
        else:
            self._demapper = make_demapper(demapper, robot, controller, 0, self.order)
        robot_index = _select_points(robot, _integration_points().robot_draws)
        controller_index = _select_points(controller, _integration_points().controller_draws)
        self._sent = robot.symbols[robot_index] + controller.symbols[controller_index]
        lattice_sums = robot.points[robot_index] + controller.points[controller_index]
        self._digits = ring.digits_of(lattice_sums)[:, None]
        self._log_means_by_step: dict[int, Array] = {}

    def noise_var(self, snr_db: float) -> float:
        """Return the noise variance per real dimension at a total received SNR in dB.

        The total SNR is (P_robot + P_controller) / (2·noise_var).
        """
        return float(sum(self.power.values()) / 2 / 10 ** (snr_db / 10))

    def end_snrs_db(self, snr_db: float) -> dict[End, float]:
        """Return each end node's own SNR in dB, when the SNR of both together is `snr_db`."""
        total = sum(self.power.values())
        return {end: snr_db + 10 * math.log10(own / total) for end, own in self.power.items()}

    def max_total_snr_db(self, snrs_db: dict[End, float]) -> float:
        """Return the highest SNR of both end nodes together, in dB, that their links allow.

        The constellations fix the ratio of the two received powers, so one link is the limit.

        Args:
            snrs_db: The highest SNR that each end node can reach at the relay, in dB.
        """
        return min(snrs_db[end] - share_db for end, share_db in self.end_snrs_db(0).items())

    def mean_llrs(self, noise_var: float) -> Array:
        """Return, for each lattice level, the mean LLR of an equivalent binary Gaussian channel.

        The Gaussian channel with the level's Bhattacharyya parameter Z has the mean LLR
        m = −4·ln Z. Here ln m is interpolated on a logarithmic grid of noise variances.

        Args:
            noise_var: The noise variance in each real dimension.

        Returns:
            The mean LLRs, of shape (levels,).
        """
        position = _GRID_STEPS_PER_DECADE * math.log10(noise_var)
        step = math.floor(position)
        below = self._log_mean_llrs(step)
        above = self._log_mean_llrs(step + 1)
        means: Array = np.exp(below + (position - step) * (above - below))
        return means

    def _log_mean_llrs(self, step: int) -> Array:
        """Return ln(−4·ln Z) for each lattice level's Bhattacharyya parameter Z, and cache it.

        Args:
            step: The index of the noise variance on a logarithmic grid, where 0 is a variance of 1.

        Returns:
            The logarithms of the equivalent Gaussian channels' mean LLRs, of shape (levels,).
        """
        if step not in self._log_means_by_step:
            bhattacharyya = self.statistics(10 ** (step / _GRID_STEPS_PER_DECADE)).bhattacharyya
            means = np.maximum(-4 * np.log(bhattacharyya), _MIN_MEAN_LLR)
            self._log_means_by_step[step] = np.log(means)
        return self._log_means_by_step[step]

    def statistics(self, noise_var: float) -> SymbolStatistics:
        """Compute the Bhattacharyya parameters, capacity and dispersion of the PNC uplink.

        Let L be a lattice level's LLR in favour of the true digit, given the digits below it. The
        level's Bhattacharyya parameter is E[sech(L/2)]. The information density of a symbol is
        Σ (1 − log₂(1 + exp(−L))) over the levels, in bits. The capacity is its mean, and the
        dispersion is its variance.

        Args:
            noise_var: The noise variance in each real dimension.
        """
        noise = _integration_points().noise
        weights = _integration_points().weights
        received = (self._sent + np.sqrt(noise_var) * noise).astype(np.complex64)[None]
        gain = np.ones_like(received)
        level_llrs = self._demapper(observe(received, gain, gain, float(noise_var)))
        # The demapper subtracts the true digits, so a positive LLR is always the right decision.
        llr = np.array([level_llrs(level, self._digits)[:, 0] for level in range(self.order)])
        density = self.order - np.logaddexp(0, -llr).sum(axis=0) / np.log(2)
        capacity = np.sum(weights * density)
        half_llr = np.clip(llr / 2, -_MAX_HALF_LLR, _MAX_HALF_LLR)
        return SymbolStatistics(
            bhattacharyya=np.sum(weights / np.cosh(half_llr), axis=1),
            capacity=float(capacity),
            dispersion=float(np.sum(weights * (density - capacity) ** 2)),
        )


@cache
def hypercube_channel(robot_order: int, levels: int, demapper: str) -> SumChannel:
    """Return the PNC uplink channel for two constellations of equally likely points, cached.

    Args:
        robot_order: The robot has 2^robot_order points. At order 0 it is silent.
        levels: The controller has 2^levels points.
        demapper: A value of the config's `coding.demapper`, or "ideal" for exact LLRs.
    """
    return SumChannel(
        Constellation.hypercube(robot_order), Constellation.hypercube(levels), demapper
    )
