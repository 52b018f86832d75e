"""What each level of an aligned uplink can carry, measured through the relay's own demapper."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.lattice import likelihood, ring
from gr_pnc.lattice.constellation import Constellation
from gr_pnc.lattice.demappers import Demap, TableEvidence, make_demapper
from gr_pnc.roles import End

_SAMPLES = 16384
_REACH = 7.0  # of the noise, in standard deviations
_STEPS_A_DECADE = 20  # of noise, between which the levels' qualities are interpolated


class Statistics(NamedTuple):
    """One symbol of the sum, at one noise level.

    Attributes:
        bhattacharyya: For each level, given the levels below it.
        capacity: Bits in a symbol, over all levels.
        dispersion: The variance of the information density, in bits².
    """

    bhattacharyya: Array
    capacity: float
    dispersion: float


@cache
def _nodes() -> tuple[Array, Array, Array, Array]:
    """Evenly spread draws for each end's symbol, and unit noise with its weights.

    The noise is spread evenly in radius, so that the rare large values that decide an error
    rate are as well covered as the usual ones.
    """
    index = np.arange(_SAMPLES) + 0.5
    robot, controller, angle = (index * np.sqrt([[2], [3], [5]])) % 1
    radius = _REACH * index / _SAMPLES
    weights = radius * np.exp(-(radius**2) / 2)
    return robot, controller, radius * np.exp(2j * np.pi * angle), weights / weights.sum()


def _ideal_demapper(robot: Constellation, controller: Constellation, order: int) -> Demap:
    """Exact at any order: with the ends aligned, the pairs with one sum count as one point."""
    points, index = np.unique(robot.points[:, None] + controller.points, return_inverse=True)
    shares = np.bincount(index.ravel(), np.outer(robot.shares, controller.shares).ravel())
    sums = Constellation(points, shares, robot.centre + controller.centre, controller.scale)
    classes = ring.digits_of(points)[:, None] & np.uint8(2**order - 1)
    tables = sums.symbols, np.zeros(1, np.complex64), -np.log2(shares).astype(np.float32), classes
    return lambda seen: TableEvidence(
        likelihood.pair_llrs(seen, *tables, order, order), seen.shape[1]
    )


class SumChannel:
    """The channel from the class of x_robot + x_controller to what the relay receives.

    `demapper` is one of a config's, or "ideal".
    """

    def __init__(self, robot: Constellation, controller: Constellation, demapper: str) -> None:
        self.power: dict[End, float] = {"robot": robot.power, "controller": controller.power}
        self.order = len(controller.points).bit_length() - 1
        if demapper == "ideal":
            self._demapper = _ideal_demapper(robot, controller, self.order)
        else:
            self._demapper = make_demapper(demapper, robot, controller, 0, self.order)
        a, b = (
            np.searchsorted(np.cumsum(end.shares)[:-1], draws)
            for end, draws in zip((robot, controller), _nodes(), strict=False)
        )
        self._sent = robot.symbols[a] + controller.symbols[b]
        self._digits = ring.digits_of(robot.points[a] + controller.points[b])[:, None]
        self._qualities: dict[int, Array] = {}

    def noise_var(self, snr_db: float) -> float:
        """The noise at a total received SNR, (P_robot + P_controller) / (2·noise_var)."""
        return float(sum(self.power.values()) / 2 / 10 ** (snr_db / 10))

    def end_snrs_db(self, snr_db: float) -> dict[End, float]:
        """Each end's part of a total received SNR."""
        total = sum(self.power.values())
        return {end: snr_db + 10 * math.log10(own / total) for end, own in self.power.items()}

    def total_within(self, snrs_db: dict[End, float]) -> float:
        """The highest total SNR that asks of neither end more than it has."""
        return min(snrs_db[end] - part for end, part in self.end_snrs_db(0).items())

    def mean_llrs(self, noise_var: float) -> Array:
        """For each level, that of the Gaussian channel with the same Bhattacharyya parameter."""
        place = _STEPS_A_DECADE * math.log10(noise_var)
        below = math.floor(place)
        for step in {below, below + 1} - self._qualities.keys():
            doubts = self.statistics(10 ** (step / _STEPS_A_DECADE)).bhattacharyya
            self._qualities[step] = np.log(np.maximum(-4 * np.log(doubts), 1e-6))
        first, second = self._qualities[below], self._qualities[below + 1]
        means: Array = np.exp(first + (place - below) * (second - first))
        return means

    def statistics(self, noise_var: float) -> Statistics:
        *_, noise, weights = _nodes()
        received = (self._sent + np.sqrt(noise_var) * noise).astype(np.complex64)[None]
        gain = np.ones_like(received)
        evidence = self._demapper(likelihood.observe(received, gain, gain, float(noise_var)))
        # With the true digits as `known`, every LLR is that of a 0.
        llr = np.array([evidence(level, self._digits)[:, 0] for level in range(self.order)])
        density = self.order - np.logaddexp(0, -llr).sum(axis=0) / np.log(2)
        capacity = np.sum(weights * density)
        return Statistics(
            np.sum(weights / np.cosh(np.clip(llr / 2, -60, 60)), axis=1),
            float(capacity),
            float(np.sum(weights * (density - capacity) ** 2)),
        )


@cache
def hypercube_channel(robot_order: int, levels: int, demapper: str) -> SumChannel:
    return SumChannel(
        Constellation.hypercube(robot_order), Constellation.hypercube(levels), demapper
    )
