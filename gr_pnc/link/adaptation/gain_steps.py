"""Detection, at the relay, that automatic gain control has just changed a radio's gain.

Such a step corrupts bursts until the end nodes have calibrated again. Those losses say nothing
about the mode, so link adaptation must ignore them. A step is a jump out of a steady level, while
a fade sets in gradually.
"""

import math
from collections import deque
from collections.abc import Mapping

from gr_pnc.link.adaptation.tuning import TUNING
from gr_pnc.link.format.headers import Arrival
from gr_pnc.link.mac.end_node_context import EndNodeContext, GainHistory
from gr_pnc.roles import ENDS, End

_TINY_GAIN = 1e-9
"""Keeps the logarithm of a gain of zero finite."""


class GainSteps:
    """Watches the downlink and uplink gains of every end node for a step."""

    def __init__(
        self, settling_cycles: int, contexts: Mapping[End, EndNodeContext] | None = None
    ) -> None:
        """Start with no step in progress.

        Args:
            settling_cycles: For how many cycles after a step the bursts count as corrupted.
            contexts: The relay's context of each end node, which holds its recent gains. Without
                them, the detector keeps the gains itself.
        """
        self._settling_cycles = settling_cycles
        self._histories = {end: contexts[end].gains if contexts else GainHistory() for end in ENDS}
        self._cycles_left = 0

    def spoils(self, arrivals: dict[End, Arrival]) -> bool:
        """Record one uplink's gains, and return whether a step in a radio's gain is still settling.

        Call it once in each cycle.

        Args:
            arrivals: The header and the measured gain of each end node that the relay received.
        """
        self._cycles_left = max(0, self._cycles_left - 1)
        for end, (header, feedback, _) in arrivals.items():
            gains = self._histories[end]
            gains.downlink_db.append(_amplitude_to_db(header.headroom))
            gains.uplink_db.append(_amplitude_to_db(feedback.gain) + header.backoff_db)
            if _ends_in_step(gains.downlink_db) or _ends_in_step(gains.uplink_db):
                self._cycles_left = self._settling_cycles
        return self._cycles_left > 0


def _ends_in_step(levels_db: deque[float]) -> bool:
    """Return whether a series of gains was steady at first, and has then jumped.

    Args:
        levels_db: One gain in dB for each cycle, the newest last. The result is False until the
            queue is full.
    """
    if len(levels_db) != levels_db.maxlen:
        return False
    steady_cycles = TUNING.gain_steady_cycles
    if abs(levels_db[-1] - levels_db[steady_cycles - 1]) > TUNING.gain_step_db:
        before_db = list(levels_db)[:steady_cycles]
        return max(before_db) - min(before_db) < TUNING.gain_steady_db
    return False


def _amplitude_to_db(gain: float) -> float:
    """Convert a linear amplitude gain to dB. Zero gives −180 dB."""
    return 20 * math.log10(gain + _TINY_GAIN)
