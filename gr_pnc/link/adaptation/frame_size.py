"""Adaptation of the frame size to the losses.

Long frames spend less on headers, and short frames lose less to each interference burst. A run of
consecutive losses wastes about one frame more than it corrupted. With r such runs per byte and h
bytes of overhead per frame, frames of L bytes waste the share h / L + r·L, which is least at

    L = √(h / r).
"""

import math
from bisect import bisect
from collections.abc import Sequence
from itertools import pairwise

from gr_pnc.link.adaptation.tuning import TUNING
from gr_pnc.link.format.frames import DEFAULT_FRAME_BYTES, FRAME_OVERHEAD_BYTES, FRAME_SIZES

_INDICES_BY_SIZE = sorted(range(len(FRAME_SIZES)), key=FRAME_SIZES.__getitem__)
_BOUNDARIES_BYTES = [math.sqrt(lower * upper) for lower, upper in pairwise(sorted(FRAME_SIZES))]
"""The geometric means of neighbouring frame sizes, at which the choice passes to the next."""
_TINY_RUNS = 1e-9
"""Prevents a division by zero on a link without loss."""


class FrameSizer:
    """Chooses the frame size that a receiving end node asks the sender for.

    Attributes:
        requested: The best size, as an index into `FRAME_SIZES`.
    """

    def __init__(self, cycle_s: float) -> None:
        """Start to adapt the size of the data frames, each with its own CRC, that fill a payload.

        The best size wastes the fewest bytes on overhead and on lost frames. `_loss_runs` and
        `_bytes` are decaying sums of the runs of consecutive lost frames and of the bytes received.
        They start at values that make the default size, 256 bytes, the best. `requested` is the
        best size, as an index into `FRAME_SIZES`.

        Args:
            cycle_s: The time between payloads, in seconds.
        """
        self._decay = max(0.0, 1 - cycle_s / TUNING.frame_loss_memory_s)
        self._loss_runs = 1.0
        # The best size is √(overhead · bytes / runs), so this makes it the default size.
        self._bytes = DEFAULT_FRAME_BYTES**2 / FRAME_OVERHEAD_BYTES
        self.requested = 0

    def update(self, arrived: Sequence[bool], size: int) -> None:
        """Count the runs of lost frames in one payload, and choose the frame size again.

        The sums become `_loss_runs` · `_decay` + runs, and `_bytes` · `_decay` + size. A run is a
        series of consecutive lost frames. The best size is √(`FRAME_OVERHEAD_BYTES` · `_bytes` /
        `_loss_runs`) bytes, and `requested` becomes the index of the nearest of `FRAME_SIZES` on a
        log scale. A payload that lost all of at least `min_outage_frames` frames is ignored.

        Args:
            arrived: Whether each frame of the payload passed its CRC, in order.
            size: The length of the payload, in bytes.
        """
        if not any(arrived) and len(arrived) >= TUNING.min_outage_frames:
            return  # No frame size would have helped.
        runs = 0
        previous = True
        for current in arrived:
            runs += previous and not current
            previous = current
        self._loss_runs = self._decay * self._loss_runs + runs
        self._bytes = self._decay * self._bytes + size
        best_bytes = math.sqrt(FRAME_OVERHEAD_BYTES * self._bytes / (self._loss_runs + _TINY_RUNS))
        self.requested = _INDICES_BY_SIZE[bisect(_BOUNDARIES_BYTES, best_bytes)]
