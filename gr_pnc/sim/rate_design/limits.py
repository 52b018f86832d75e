"""The finite-blocklength limit: the minimum SNR that any code of a given length and rate needs."""

import math
from collections.abc import Callable

from scipy.optimize import brentq
from scipy.special import ndtri

from gr_pnc.sim.rate_design.capacity import hypercube_channel

SNR_RANGE_DB = (-25.0, 50.0)
"""The lowest and the highest SNR that rate design considers, in dB."""
_SNR_TOLERANCE_DB = 0.005
"""The accuracy of a solved SNR, in dB. A smaller value needs more iterations."""


def solve_snr(margin: Callable[[float], float]) -> float:
    """Find by Brent's method the SNR, in dB, at which a margin is zero.

    Args:
        margin: An increasing function of the SNR in dB.

    Returns:
        The root. If it lies outside `SNR_RANGE_DB`, the nearer end of that range.
    """
    low, high = SNR_RANGE_DB
    if margin(low) >= 0:
        return low
    if margin(high) <= 0:
        return high
    return float(brentq(margin, low, high, xtol=_SNR_TOLERANCE_DB))


def normal_approximation(capacity: float, dispersion: float, length: int, fer: float) -> float:
    """Return the maximum number of information bits in a block, by the normal approximation.

    This is N·C − √(N·V)·Q⁻¹(ε) + ½·log₂N, of Polyanskiy, Poor and Verdú.

    Args:
        capacity: C, in bits per symbol.
        dispersion: V, in bits².
        length: N, the symbols in a block.
        fer: ε, the frame error rate.
    """
    backoff = math.sqrt(length * dispersion) * -ndtri(fer)
    return float(length * capacity - backoff + math.log2(length) / 2)


def limit_snr_db(bits: int, length: int, robot_order: int, levels: int, fer: float) -> float:
    """Return the minimum SNR at which the relay can decode a PNC sum, by the normal approximation.

    The limit holds for constellations of equally likely points, with an exact demapper.

    Args:
        bits: The information bits in a block of the sum.
        length: The symbols in a block.
        robot_order: The robot's constellation has 2^robot_order points.
        levels: The controller's constellation has 2^levels points.
        fer: The target frame error rate.

    Returns:
        The received SNR of both end nodes together, in dB.
    """
    channel = hypercube_channel(robot_order, levels, "ideal")

    def spare_bits(snr_db: float) -> float:
        """Return how many bits more than required a block can carry at a total SNR in dB."""
        statistics = channel.statistics(channel.noise_var(snr_db))
        return normal_approximation(statistics.capacity, statistics.dispersion, length, fer) - bits

    return solve_snr(spare_bits)
