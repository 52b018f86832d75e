"""A polar lattice's uplink FER, predicted without decoding a block.

Each level is taken as the Gaussian channel with the same Bhattacharyya parameter, and the mean
LLR of each row follows by the Gaussian approximation. One path is lost when some row's LLR falls
below 0; the *risk* is the expected number of such rows. A list must meet several at once to be
lost, so its risk is a power of that one.
"""

import math
from dataclasses import replace
from functools import cache

import numpy as np
from scipy.special import logsumexp, ndtr

from gr_pnc.arrays import Array
from gr_pnc.codes.polar import reliability_order
from gr_pnc.errors import BadInput
from gr_pnc.lattice import Coding
from gr_pnc.lattice.constellation import Constellation
from gr_pnc.lattice.correction import SyndromeCorrection, constrained_levels
from gr_pnc.lattice.levels import Lattice
from gr_pnc.lattice.shaping import Shaper
from gr_pnc.sim.rate_design.capacity import SumChannel, hypercube_channel
from gr_pnc.sim.rate_design.limits import solve_snr


@cache
def _doubt_table() -> tuple[Array, Array]:
    """log m and log(−log φ(m)), where φ(m) = 1 − E tanh(L/2) for an LLR L of mean m."""
    means = np.geomspace(1e-6, 1e6, 300)[:, None]
    steps = np.linspace(-8, 8, 161) * np.minimum(np.sqrt(2 * means), 5)
    # φ(m) = e^(−m/4)·E sech(X/2), with X ~ N(0, 2m): a form that cannot underflow.
    logs = logsumexp(-(steps**2) / (4 * means), b=1 / np.cosh(steps / 2), axis=1, keepdims=True)
    logs += np.log((steps[:, 1:2] - steps[:, :1]) / np.sqrt(4 * np.pi * means)) - means / 4
    return np.log(means).ravel(), np.log(-logs).ravel()


def row_means(level_means: Array, length: int) -> Array:
    """The mean LLR (levels, length) of each row, in the order that the levels take them up."""
    log_means, log_doubts = _doubt_table()
    means = level_means[:, None]
    while means.shape[1] < length:
        doubt = np.exp(np.interp(np.log(means), log_means, log_doubts))
        worse = np.maximum(doubt - np.log1p(-np.expm1(-doubt)), 1e-12)  # of 1 − (1 − φ)²
        worse = np.exp(np.interp(np.log(worse), log_doubts, log_means))
        means = np.stack([worse, 2 * means], axis=2).reshape(len(means), -1)
    ordered: Array = means[:, reliability_order(length)]
    return ordered


def row_risks(level_means: Array, length: int) -> Array:
    """For each row, the chance that its LLR has the wrong sign when all before it are right."""
    risks: Array = ndtr(-np.sqrt(row_means(level_means, length) / 2))
    return risks


def list_risk(risk: Array, list_size: int) -> Array:
    """What a list leaves of the risk that one path runs in the rows that checks cover.

    The three constants are fitted to simulations of lists of 2 to 128, at lengths 64 to 1024.
    """
    power = 1 + 1.4 * (1 - list_size**-0.5)
    left: Array = np.minimum(risk, risk**power / list_size**0.6)
    return left


def _block_risk(lattice: Lattice, level_means: Array, list_size: int) -> float:
    rows = row_risks(level_means, lattice.length)
    risks = np.array([row[:used].sum() for row, used in zip(rows, lattice.dimensions, strict=True)])
    checks = lattice.checks.size - np.array(lattice.checks_below[:-1])
    return float(list_risk(risks[checks > 0].sum(), list_size) + np.sum(risks * 2.0**-checks))


class Prediction:
    """The uplink of one Coding, with aligned ends. Unless `slot_0`, a correction is never lost.

    SNRs are in dB. The total is (P_robot + P_controller) / (2·noise_var), with shaping's cost.
    """

    def __init__(self, coding: Coding, *, slot_0: bool = True) -> None:
        check_modelled(coding)
        self.coding = coding
        lattice = Lattice(coding)
        self.channel = hypercube_channel(lattice.robot_order, lattice.order, coding.demapper)
        self._blocks: dict[tuple[Lattice, SumChannel], int] = {}  # all must arrive
        if coding.correction == "shaping" and constrained_levels(lattice):
            robot = replace(Shaper(lattice).constellation, scale=1)
            controller = Constellation.hypercube(lattice.order)
            self.channel = SumChannel(robot, controller, coding.demapper)
        elif slot_0 and constrained_levels(lattice):
            # Alone, the robot's levels must hold the checks too, and can be the weaker code.
            alone = hypercube_channel(0, lattice.robot_order, coding.demapper)
            count = SyndromeCorrection(lattice).mean_bits / lattice.data.below(lattice.robot_order)
            self._blocks[Lattice(coding.symmetric()), alone] = math.ceil(count)
        self._blocks[lattice, self.channel] = 1

    def fer(self, total_snr_db: float) -> float:
        noise_var = self.channel.noise_var(total_snr_db)
        risk = sum(
            count * _block_risk(lattice, channel.mean_llrs(noise_var), self.coding.list_size)
            for (lattice, channel), count in self._blocks.items()
        )
        return -math.expm1(-risk)

    def total_snr_db(self, fer: float) -> float:
        return solve_snr(lambda snr_db: math.log(fer / max(self.fer(snr_db), 1e-300)))


def check_modelled(coding: Coding) -> None:
    if coding.code != "polar":
        raise BadInput(
            f"coding.code: rates can be designed for polar codes, not {coding.code}; design with "
            "--set coding.code=polar, then try those rates on your code with `pnc simulate`"
        )
