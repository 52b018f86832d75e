"""Frames sized to the loss: long ones save headers, and short ones lose less to each hit."""

import math
from bisect import bisect
from collections.abc import Sequence
from itertools import pairwise

from gr_pnc.link.format import frames

_MEMORY_S = 1.0
_FEW_FRAMES = 4
_RISING = sorted(range(len(frames.SIZES)), key=frames.SIZES.__getitem__)
_EDGES = [math.sqrt(a * b) for a, b in pairwise(sorted(frames.SIZES))]
"""Between one size and the next, by ratio."""


class FrameSizer:
    """At the receiving end. Each run of losses wastes about one frame more than it spoilt.

    With r such runs a byte and h bytes of overhead a frame, the best size is √(h / r).
    """

    def __init__(self, cycle_s: float) -> None:
        self._kept = max(0.0, 1 - cycle_s / _MEMORY_S)
        self._runs, self._bytes = 1.0, frames.USUAL_BYTES**2 / frames.DATA_OVERHEAD
        self.wanted = 0
        """An index into `frames.SIZES`."""

    def update(self, arrived: Sequence[bool], size: int) -> None:
        """Take whether each frame of a payload of `size` bytes arrived."""
        runs, before = 0, True
        for now in arrived:
            runs, before = runs + (before and not now), now
        if not any(arrived) and len(arrived) >= _FEW_FRAMES:
            return  # no size would have helped
        self._runs, self._bytes = self._kept * self._runs + runs, self._kept * self._bytes + size
        best = math.sqrt(frames.DATA_OVERHEAD * self._bytes / (self._runs + 1e-9))
        self.wanted = _RISING[bisect(_EDGES, best)]
