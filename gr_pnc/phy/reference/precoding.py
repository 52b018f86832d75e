"""Channel inversion and uplink power control at an end node."""

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.phy.precoding import INVERSION_FLOOR


def truncated_inverse(channel: Array) -> Array:
    """Return the zero-forcing weights 1 / H, with a limited magnitude, for the response H.

    They are exp(−j · arg H) / max(|H|, `INVERSION_FLOOR` · rms(H)). H is `channel`. It and the
    result are complex, of shape (subcarriers,).
    """
    floor = INVERSION_FLOOR * np.sqrt(np.mean(np.abs(channel) ** 2))
    return np.asarray(np.exp(-1j * np.angle(channel)) / np.maximum(np.abs(channel), floor))


def scale_to_target(weights: Array, channel: Array, target: float) -> tuple[Array, float, float]:
    """Scale precoding weights so that |mean(weights · channel)| = target, within full power.

    Args:
        weights: The precoding weights, of shape (subcarriers,), at any scale.
        channel: The frequency response, of the same shape.
        target: The wanted linear amplitude gain, or 0 for full power.

    Returns:
        The scaled weights, of the same shape; the linear amplitude gain that full power (an rms
        weight of 1) would give; and the rms of the scaled weights, from 0 to 1, where 1 is full
        power.
    """
    full_power = weights / np.sqrt(np.mean(np.abs(weights) ** 2))
    headroom = float(abs(np.mean(full_power * channel)))
    backoff = min(target / headroom, 1.0) if target else 1.0
    return backoff * full_power, headroom, backoff
