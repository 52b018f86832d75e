"""Predicts the uplink frame error rate (FER) of a polar lattice without decoding any block.

1. Each lattice level is replaced by the binary Gaussian channel with the same Bhattacharyya
   parameter.
2. Density evolution with the Gaussian approximation gives the mean LLR of each polar bit channel,
   and so its error probability. A bit channel is also called a *row* of the generator matrix.
3. Successive cancellation fails if any bit channel in use has an LLR of the wrong sign. The *risk*
   is the expected number of such bit channels, and FER = 1 − exp(−risk).
4. A list decoder fails only if several such errors occur together, so its risk is modelled as a
   power of the risk of successive cancellation.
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

MIN_PROBABILITY = 1e-300
"""The floor of an error probability, which keeps its logarithm finite."""

# These three constants of `list_risk` have no unit. They are fitted to simulations with lists of 2
# to 128 paths, at block lengths of 64 to 1024. Larger values predict more gain from a list.
_LIST_MAX_EXTRA_EXPONENT = 1.4
_LIST_SATURATION_EXPONENT = 0.5
_LIST_DIVISOR_EXPONENT = 0.6


@cache
def _phi_table() -> tuple[Array, Array]:
    """Tabulate the function φ of the Gaussian approximation to density evolution.

    φ(m) = 1 − E[tanh(L/2)] for an LLR L ~ N(m, 2m). It is integrated numerically in the form
    φ(m) = exp(−m/4)·E[sech(X/2)] with X ~ N(0, 2m), whose logarithm cannot underflow.

    Returns:
        ln m, for 300 means m from 1e-6 to 1e6, and ln(−ln φ(m)). Both rise, and have shape (300,).
    """
    means = np.geomspace(1e-6, 1e6, 300)[:, None]
    # The grid spans ±8 standard deviations of X, but at most ±40, where sech(X/2) is negligible.
    x = np.linspace(-8, 8, 161) * np.minimum(np.sqrt(2 * means), 5)
    log_phi = logsumexp(-(x**2) / (4 * means), b=1 / np.cosh(x / 2), axis=1, keepdims=True)
    log_phi += np.log((x[:, 1:2] - x[:, :1]) / np.sqrt(4 * np.pi * means)) - means / 4
    return np.log(means).ravel(), np.log(-log_phi).ravel()


def bit_channel_means(level_means: Array, length: int) -> Array:
    """Return the mean LLR of each polar bit channel, by the Gaussian approximation.

    Each polarisation stage turns a channel of mean m into a worse one, of mean
    φ⁻¹(1 − (1 − φ(m))²), and a better one, of mean 2m. Here φ(m) = 1 − E[tanh(L/2)] for an LLR L.

    Args:
        level_means: The mean LLR of each lattice level's channel, of shape (levels,).
        length: The code length, a power of two.

    Returns:
        The means, of shape (levels, length). The bit channels are in the code's fixed order of
        reliability, best first, so a code of dimension k uses the first k.
    """
    log_means, log_exponents = _phi_table()
    means = level_means[:, None]
    while means.shape[1] < length:
        # An "exponent" is −ln φ. The floor keeps its logarithm finite.
        exponent = np.exp(np.interp(np.log(means), log_means, log_exponents))
        worse_exponent = np.maximum(exponent - np.log1p(-np.expm1(-exponent)), 1e-12)
        worse_means = np.exp(np.interp(np.log(worse_exponent), log_exponents, log_means))
        means = np.stack([worse_means, 2 * means], axis=2).reshape(len(means), -1)
    ordered: Array = means[:, reliability_order(length)]
    return ordered


def bit_channel_risks(level_means: Array, length: int) -> Array:
    """Return each polar bit channel's error probability, given that all earlier bits are right.

    For a Gaussian LLR of mean m and variance 2m, this is Q(√(m/2)).

    Args:
        level_means: The mean LLR of each lattice level's channel, of shape (levels,).
        length: The code length, a power of two.

    Returns:
        The probabilities, of shape (levels, length), in the code's order of reliability.
    """
    risks: Array = ndtr(-np.sqrt(bit_channel_means(level_means, length) / 2))
    return risks


def list_risk(risk: Array, list_size: int) -> Array:
    """Predict the risk of a list decoder with check bits from that of successive cancellation.

    A risk r is the expected number of wrong bit decisions in a block. The empirical model is
    min(r, r^p / L^0.6), with p = 1 + 1.4·(1 − 1/√L). It is fitted to simulations with lists of 2 to
    128 paths, at block lengths of 64 to 1024.

    Args:
        risk: r, over the bit channels that the check bits cover. It may have any shape.
        list_size: L, the number of paths.

    Returns:
        The remaining risk, of the same shape.
    """
    exponent = 1 + _LIST_MAX_EXTRA_EXPONENT * (1 - list_size**-_LIST_SATURATION_EXPONENT)
    remaining: Array = np.minimum(risk, risk**exponent / list_size**_LIST_DIVISOR_EXPONENT)
    return remaining


def _block_risk(lattice: Lattice, level_means: Array, list_size: int) -> float:
    """Return the expected number of decoding errors in one block of a multilevel polar code.

    It has two terms: the errors that the check bits detect but the list decoder cannot repair, and
    the errors that pass all c checks on their level, each with probability 2^−c.

    Args:
        lattice: Gives each level's code dimension and check bits.
        level_means: The mean LLR of each level's channel, of shape (levels,).
        list_size: The number of paths in the list decoder.
    """
    risks = bit_channel_risks(level_means, lattice.length)
    level_risks = np.array(
        [level[:used].sum() for level, used in zip(risks, lattice.dimensions, strict=True)]
    )
    # A level is covered by its own check bits and by those of all higher levels.
    checks = lattice.checks.size - np.array(lattice.checks_below[:-1])
    unrepaired = list_risk(level_risks[checks > 0].sum(), list_size)
    undetected = np.sum(level_risks * 2.0**-checks)
    return float(unrepaired + undetected)


class Prediction:
    """A model of the uplink FER of one polar lattice, when the two end nodes are aligned.

    The *total SNR* is (P_robot + P_controller) / (2·noise_var), including any power that shaping
    adds.

    Attributes:
        coding: The lattice and its decoder.
        channel: The channel of the slot in which both end nodes transmit.
    """

    def __init__(self, coding: Coding, *, slot_0: bool = True) -> None:
        """List the code blocks that the relay must all decode for one uplink to succeed.

        Args:
            coding: The lattice and its decoder. The code must be polar.
            slot_0: Whether to count errors in slot 0, in which the robot alone sends its correction
                (the side information that the relay needs for the sum). If False, the correction
                is assumed to arrive always.
        """
        check_polar(coding)
        self.coding = coding
        lattice = Lattice(coding)
        self.channel = hypercube_channel(lattice.robot_order, lattice.order, coding.demapper)
        self._block_counts: dict[tuple[Lattice, SumChannel], int] = {}
        if coding.correction == "shaping" and constrained_levels(lattice):
            robot = replace(Shaper(lattice).constellation, scale=1)
            controller = Constellation.hypercube(lattice.order)
            self.channel = SumChannel(robot, controller, coding.demapper)
        elif slot_0 and constrained_levels(lattice):
            # When the robot sends alone, its levels must hold the check bits too. So the code of
            # slot 0 can be weaker than the code of the sum.
            robot_alone = hypercube_channel(0, lattice.robot_order, coding.demapper)
            blocks = SyndromeCorrection(lattice).mean_bits / lattice.data.count_below(
                lattice.robot_order
            )
            self._block_counts[Lattice(coding.symmetric()), robot_alone] = math.ceil(blocks)
        self._block_counts[lattice, self.channel] = 1

    def fer(self, total_snr_db: float) -> float:
        """Predict the uplink frame error rate at an SNR of both end nodes together, in dB.

        It is 1 − exp(−r), where r is the expected number of decoding errors in all uplink blocks.
        """
        noise_var = self.channel.noise_var(total_snr_db)
        risk = sum(
            count * _block_risk(lattice, channel.mean_llrs(noise_var), self.coding.list_size)
            for (lattice, channel), count in self._block_counts.items()
        )
        return -math.expm1(-risk)

    def total_snr_db(self, fer: float) -> float:
        """Return the SNR of both end nodes together, in dB, that gives this frame error rate."""
        return solve_snr(lambda snr_db: math.log(fer / max(self.fer(snr_db), MIN_PROBABILITY)))


def check_polar(coding: Coding) -> None:
    """Raise BadInput unless the coding uses polar codes, the only family that the model covers."""
    if coding.code != "polar":
        raise BadInput(
            f"coding.code: rates can be designed for polar codes, not {coding.code}; design with "
            "--set coding.code=polar, then try those rates on your code with `pnc simulate`"
        )
