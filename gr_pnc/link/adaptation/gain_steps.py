"""Detection, at the relay, that automatic gain control has just changed a radio's gain.

Such a step corrupts bursts until the end nodes have calibrated again. Those losses say nothing
about the mode, so link adaptation must ignore them. A step is a jump out of a steady level, while
a fade sets in gradually.
"""

import math
from collections import deque
from collections.abc import Mapping

from gr_pnc.link.adaptation.tuning import TUNING
from gr_pnc.link.mac.end_node_context import EndNodeContext
from gr_pnc.roles import End

_TINY_GAIN = 1e-9
"""Keeps the logarithm of a gain of zero finite."""


class GainStepDetector:
    """Watches the downlink and uplink gains of every end node for a step."""

    def __init__(self, settling_cycles: int, contexts: Mapping[End, EndNodeContext]) -> None:
        """Start to watch for a sudden step in a radio's gain, with no step in progress.

        Args:
            settling_cycles: For how many cycles (one downlink and one uplink each) after a step the
                bursts count as corrupted.
            contexts: The relay's record of each end node, which holds its recent gains in dB.
        """
        self._settling_cycles = settling_cycles
        self._contexts = contexts
        self._cycles_left = 0

    def detect(self) -> bool:
        """Record the latest uplink's gains, and return whether a radio's gain has recently jumped.

        Each end node that was received adds two estimates of its uplink's gain at full power, in
        dB, to its history:

        - `downlink_db`: 20·log10(`headroom`), which the end node predicts from the downlink.
        - `uplink_db`: 20·log10(the gain that the relay measured) + the end node's back-off in dB.

        After a step in either, the result is True for `_settling_cycles` cycles.

        Call it once in each cycle (one downlink and one uplink), after the contexts (the relay's
        records of the end nodes) have stored the uplink.
        """
        self._cycles_left = max(0, self._cycles_left - 1)
        for context in self._contexts.values():
            if context.arrival is None:
                continue
            header, feedback, _ = context.arrival
            gains = context.gains
            gains.downlink_db.append(_amplitude_to_db(header.headroom))
            gains.uplink_db.append(_amplitude_to_db(feedback.gain) + header.backoff_db)
            if _ends_in_step(gains.downlink_db) or _ends_in_step(gains.uplink_db):
                self._cycles_left = self._settling_cycles
        return self._cycles_left > 0


def _ends_in_step(levels_db: deque[float]) -> bool:
    """Return whether a series of gains was steady at first, and has then jumped.

    The first `gain_steady_cycles` gains must span less than `gain_steady_db`. The newest gain must
    differ from the last of those by more than `gain_step_db`.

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
