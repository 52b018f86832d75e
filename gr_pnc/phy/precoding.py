"""Precoders, which choose the weight that an end node puts on each subcarrier of its uplink.

The relay decodes the sum of two uplinks best if both arrive through the same flat channel. So a
precoder chooses weights W for the predicted channel H such that W[k] · H[k] is nearly constant.
"""

import math
from contextlib import suppress
from typing import Any, Protocol

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.errors import BadInput
from gr_pnc.kernels.decorators import kernel
from gr_pnc.phy.estimation.channel import TINY
from gr_pnc.phy.numerology import Numerology
from gr_pnc.plugins import load_guarded

INVERSION_FLOOR = 0.3
"""A subcarrier whose gain is below this fraction of the rms gain is only partly inverted.

A lower floor makes the channel flatter. A higher one spends less power on deep fades.
"""


class Precoder(Protocol):
    """The interface of the class that the config key `link.precoder` names.

    Each end node makes one instance, and calls it for each uplink burst. The weights are applied
    while uplink power control is active, and not to bursts that are sent at full power.
    """

    def __init__(self, numerology: Numerology) -> None:
        """Set up an object that chooses a complex transmit weight for each uplink subcarrier.

        The weights pre-equalise the channel from an end node to the relay. `numerology` gives the
        FFT size and the used subcarriers. This base method does nothing.
        """

    def weights(self, channel: Array) -> Array:
        """Return the precoding weight of each subcarrier, for a predicted uplink channel.

        The relay decodes best if weights · channel is real, positive and flat.

        Args:
            channel: The predicted frequency response, complex128, of shape (used subcarriers,).
                Its common phase and its delay have already been removed.

        Returns:
            Complex weights of the same shape. Their scale does not matter, because uplink power
            control scales them afterwards.
        """


class ChannelInversion:
    """The default precoder: zero forcing, with a limited gain on subcarriers in a deep fade."""

    def __init__(self, numerology: Numerology) -> None:
        """Make the pre-equaliser that weights each uplink subcarrier by 1 / its channel gain.

        It limits the weights in deep fades. It has no state, and ignores `numerology` (the OFDM
        parameters).
        """

    def weights(self, channel: Array) -> Array:
        """Return the zero-forcing weights 1 / channel, with their magnitude limited in deep fades.

        For the frequency response H = `channel`, they are exp(−j · arg H) / max(|H|, 0.3 · rms(H)).
        H and the result are complex128, of shape (used subcarriers,).
        """
        return _truncated_inverse(channel)


@kernel
def _truncated_inverse(channel: Array) -> Array:
    """Invert a frequency response H, but limit the gain on subcarriers in a deep fade.

    The weights are W[k] = conj(H[k]) / (|H[k]| · max(|H[k]|, 0.3 · rms(H))), so the phase is always
    corrected in full. H and W are complex128, of shape (subcarriers,). A plain NumPy version is
    `phy.reference.precoding.truncated_inverse`.
    """
    magnitudes = np.abs(channel) + TINY
    floor = INVERSION_FLOOR * math.sqrt((magnitudes * magnitudes).mean())
    weights = np.empty_like(channel)
    for k in range(len(channel)):
        weights[k] = channel[k].conjugate() * (1 / (magnitudes[k] * max(magnitudes[k], floor)))
    return weights


def checked_weights(given: Any, count: int, name: str) -> Array:
    """Validate the weights that a user's precoder returned, and normalise them.

    Args:
        given: What the precoder returned.
        count: The number of used subcarriers.
        name: The precoder's name, for the error message.

    Returns:
        The weights, complex128, of shape (count,), scaled to a maximum magnitude of 1.

    Raises:
        BadInput: If `given` is not `count` finite numbers, or if all of them are zero.
    """
    with suppress(TypeError, ValueError):
        weights = np.array(given, complex)
        if weights.shape == (count,):
            peak = np.abs(weights).max()
            if 0 < peak < math.inf:
                return np.asarray(weights / peak)
    raise BadInput(
        f"the precoder {name} must return {count} finite weights, one for each subcarrier and not "
        f"all zero, but returned {' '.join(repr(given).split()):.80}"
    )


def find_precoder(name: str) -> type[Precoder]:
    """Return the precoder class for a value of `link.precoder`: "inversion" or "module:Class".

    A precoder chooses the uplink's weight on each subcarrier. "inversion" is the built-in
    zero-forcing one. A user's class is imported, checked, and wrapped so that its exceptions become
    BadInput. Call the result with a `Numerology` to make an instance.
    """
    if name == "inversion":
        return ChannelInversion
    found: type[Precoder] = load_guarded(name, "precoder", Precoder, ["inversion"])
    return found
