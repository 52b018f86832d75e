"""An example precoder: regularised channel inversion, which spends less power on deep fades.

PYTHONPATH=examples pnc loopback --set link.precoder=regularised_precoder:Regularised
"""

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.phy.numerology import Numerology


class Regularised:
    """A precoder with the weights w[k] = conj(H[k]) / (|H[k]|² + share · mean(|H|²))."""

    share = 0.03
    """The regularisation, as a fraction of the channel's mean power.

    Zero gives zero forcing, and a large value gives the matched filter.
    """

    def __init__(self, numerology: Numerology) -> None:
        """Create one end node's precoder, which may keep state from one burst to the next."""

    def weights(self, channel: Array) -> Array:
        """Return the regularised inverse conj(H) / (|H|² + share · mean(|H|²)) of the channel.

        Args:
            channel: The predicted uplink frequency response H, complex, of shape (subcarriers,).

        Returns:
            The complex weight of each subcarrier, of the same shape. Its scale does not matter,
                because the power control sets the burst's level.
        """
        power = np.abs(channel) ** 2
        # The tiny constant prevents a division by zero if the whole channel is zero.
        return np.asarray(channel.conj() / (power + self.share * power.mean() + 1e-30))
