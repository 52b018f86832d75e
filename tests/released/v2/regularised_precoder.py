"""A precoder of your own: regularised channel inversion, which spends less power on deep fades.

PYTHONPATH=examples pnc loopback --set link.precoder=regularised_precoder:Regularised
"""

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.phy.numerology import Numerology


class Regularised:
    share = 0.03
    """Of the channel's mean power. 0 is zero forcing, and a large one the matched filter."""

    def __init__(self, numerology: Numerology) -> None:
        """Each end makes one, so it may keep what it likes from burst to burst."""

    def weights(self, channel: Array) -> Array:
        power = np.abs(channel) ** 2
        return np.asarray(channel.conj() / (power + self.share * power.mean() + 1e-30))
