"""Telling, at the relay, that a radio's gain has just been changed."""

import math
from collections import deque

from gr_pnc.link.format.headers import Arrival
from gr_pnc.roles import ENDS, End

_STEADY_DB, _STEP_DB = 0.75, 1.5
_STEADY_CYCLES, _STEP_CYCLES = 6, 2
"""A change in the middle of a burst shows in two parts."""


class GainSteps:
    """A step is a jump out of a steady level; a fade sets in gradually.

    It spoils bursts until the ends have calibrated anew, which says nothing of their mode.
    """

    def __init__(self, spoilt_cycles: int) -> None:
        self._spoilt_cycles, self._left = spoilt_cycles, 0
        kept = _STEADY_CYCLES + _STEP_CYCLES
        self._levels = {(end, way): deque[float](maxlen=kept) for end in ENDS for way in range(2)}

    def spoils(self, arrivals: dict[End, Arrival]) -> bool:
        """Call once a cycle."""
        self._left = max(0, self._left - 1)
        for end, (header, feedback, _) in arrivals.items():
            # The headroom follows the downlink's gains at once, and the arrival the uplink's.
            both = _in_db(header.headroom), _in_db(feedback.gain) + header.backoff_db
            for way, db in enumerate(both):
                past = self._levels[end, way]
                past.append(db)
                if len(past) == past.maxlen and abs(db - past[_STEADY_CYCLES - 1]) > _STEP_DB:
                    steady = list(past)[:_STEADY_CYCLES]
                    if max(steady) - min(steady) < _STEADY_DB:
                        self._left = self._spoilt_cycles
        return self._left > 0


def _in_db(gain: float) -> float:
    return 20 * math.log10(gain + 1e-9)
