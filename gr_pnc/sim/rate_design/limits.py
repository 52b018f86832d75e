"""The least SNR at which any code of a given length could do the job."""

import math
from collections.abc import Callable

from scipy.optimize import brentq
from scipy.special import ndtri

from gr_pnc.sim.rate_design.capacity import hypercube_channel

SNR_RANGE_DB = (-25.0, 50.0)


def solve_snr(margin: Callable[[float], float]) -> float:
    """The SNR in dB at which a rising `margin` is 0, or the end of the range that is nearest."""
    low, high = SNR_RANGE_DB
    if margin(low) >= 0 or margin(high) <= 0:
        return low if margin(low) >= 0 else high
    return float(brentq(margin, low, high, xtol=0.005))


def normal_approximation(capacity: float, dispersion: float, length: int, fer: float) -> float:
    """Bits that a block can hold: N·C − √(N·V)·Q⁻¹(FER) + ½·log₂N (Polyanskiy, Poor, Verdú)."""
    backoff = math.sqrt(length * dispersion) * -ndtri(fer)
    return float(length * capacity - backoff + math.log2(length) / 2)


def limit_snr_db(bits: int, length: int, robot_order: int, levels: int, fer: float) -> float:
    """The total received SNR that `bits` of the sum need, with hypercubes of these orders."""
    channel = hypercube_channel(robot_order, levels, "ideal")

    def margin(snr_db: float) -> float:
        _, capacity, dispersion = channel.statistics(channel.noise_var(snr_db))
        return normal_approximation(capacity, dispersion, length, fer) - bits

    return solve_snr(margin)
