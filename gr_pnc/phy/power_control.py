"""Uplink power control at an end node: scaling a burst so that it arrives with a target gain."""

import math

import numpy as np

from gr_pnc.arrays import Array, Samples
from gr_pnc.kernels.decorators import kernel
from gr_pnc.phy.estimation.channel import TINY


@kernel
def scale_to_target(weights: Array, channel: Array, target: float) -> tuple[Samples, float, float]:
    """Scale precoding weights so that a burst arrives at the relay with the target gain.

    At full power the weights have an rms of 1. The gain at the relay is then the power headroom,

        headroom = |mean(weights · channel)| / rms(weights).

    The burst's amplitude is multiplied by target / headroom. It is sent at full power if the target
    is zero or exceeds the headroom. A plain NumPy version is
    `phy.reference.precoding.scale_to_target`.

    Args:
        weights: The precoding weights, complex128, of shape (subcarriers,), at any scale.
        channel: The predicted uplink frequency response, complex128, of the same shape.
        target: The wanted gain at the relay, as a linear amplitude; or 0 for full power.

    Returns:
        The scaled weights, complex64, of shape (subcarriers,); the headroom, as a linear amplitude
        gain; and the back-off, which is the rms of the scaled weights, from 0 to 1.
    """
    mean_power = TINY
    mean_gain = 0j
    for k in range(len(weights)):
        mean_power += (weights[k].real ** 2 + weights[k].imag ** 2) / len(weights)
        mean_gain += weights[k] * channel[k] / len(weights)
    headroom = abs(mean_gain) / math.sqrt(mean_power)
    backoff = target / headroom if 0 < target < headroom else 1.0
    return (weights * (backoff / math.sqrt(mean_power))).astype(np.complex64), headroom, backoff
