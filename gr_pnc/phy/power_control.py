"""Power control at an end: scaling a precoder's weights so that a burst arrives at a set gain."""

import math

import numpy as np

from gr_pnc.arrays import Array, Samples
from gr_pnc.kernels.decorators import kernel
from gr_pnc.phy.estimation.channel import TINY


@kernel
def scale_to_target(weights: Array, channel: Array, target: float) -> tuple[Samples, float, float]:
    """The weights as shares of full amplitude; the power headroom; and the back-off, 0 to 1.

    The headroom is the gain at the relay that full power would give. The burst is scaled down to
    arrive with gain `target`, or goes at full power if that is too much, or zero.
    """
    power, arriving = TINY, 0j
    for k in range(len(weights)):
        power += (weights[k].real ** 2 + weights[k].imag ** 2) / len(weights)
        arriving += weights[k] * channel[k] / len(weights)
    headroom = abs(arriving) / math.sqrt(power)
    backoff = target / headroom if 0 < target < headroom else 1.0
    return (weights * (backoff / math.sqrt(power))).astype(np.complex64), headroom, backoff
