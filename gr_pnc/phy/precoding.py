"""Precoders: the weight that an end puts on each subcarrier, given the predicted uplink."""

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

_DEEPEST_FADE = 0.3
"""A subcarrier below this share of the rms gain is not lifted all the way."""


class Precoder(Protocol):
    """What `link.precoder` names. Each end makes one, and calls it for each levelled burst."""

    def __init__(self, numerology: Numerology) -> None: ...

    def weights(self, channel: Array) -> Array:
        """Complex weights (used,), at any scale, for the predicted uplink `channel` (used,).

        The channel's common phase and delay are taken out already. Power control scales the
        result, and the relay decodes best if weights × channel is real, positive and flat.
        """


class ChannelInversion:
    """Zero forcing, but for the subcarriers in a deep fade."""

    def __init__(self, numerology: Numerology) -> None:
        """It needs nothing of the numerology."""

    def weights(self, channel: Array) -> Array:
        return _inverse(channel)


@kernel
def _inverse(channel: Array) -> Array:
    sizes = np.abs(channel) + TINY
    floor = _DEEPEST_FADE * math.sqrt((sizes * sizes).mean())
    weights = np.empty_like(channel)
    for k in range(len(channel)):
        weights[k] = channel[k].conjugate() * (1 / (sizes[k] * max(sizes[k], floor)))
    return weights


def checked_weights(given: Any, count: int, name: str) -> Array:
    """What the user's precoder `name` returned, as complex (count,) with a peak of 1."""
    with suppress(TypeError, ValueError):
        weights = np.array(given, complex)
        if weights.shape == (count,) and 0 < (peak := np.abs(weights).max()) < math.inf:
            return np.asarray(weights / peak)
    raise BadInput(
        f"the precoder {name} must return {count} finite weights, one a subcarrier and not all "
        f"zero, but returned {' '.join(repr(given).split()):.80}"
    )


def find_precoder(name: str) -> type[Precoder]:
    if name == "inversion":
        return ChannelInversion
    found: type[Precoder] = load_guarded(name, "precoder", Precoder, ["inversion"])
    return found
