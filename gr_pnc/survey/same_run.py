"""Whether recordings are of one run: the relay's headers must say what each of them heard."""

import math
from collections.abc import Mapping

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.roles import ENDS, End
from gr_pnc.survey.listening import EndListener, RelayListener

_LEAST_AGREEING = 0.8
# Two steps of the header's fields, so that a copy in 16 bits still agrees.
_GAIN, _PHASE, _DELAY = 0.024, math.tau / 128, 1 / 32


def mismatch(ends: Mapping[End, EndListener], relay: RelayListener | None) -> str | None:
    """Why they cannot be of one run, if so. Each of them has heard the link."""
    pairs, ends = {}, {end: each for end, each in ends.items() if len(each.heads)}
    if len(ends) == len(ENDS):
        first, second = (listener.heads for listener in ends.values())
        rows = second.rows_of(first["cycle"])
        pairs["robot", "controller"] = (first["header"] == second["header"][rows])[rows >= 0]
    for end, listener in ends.items():
        if relay:
            pairs[end, "relay"] = _feedback_agrees(listener, relay)
    for (one, other), agree in pairs.items():
        if not len(agree):
            return f"the {one}'s and the {other}'s have no cycle in common in what was read"
        if agree.mean() < _LEAST_AGREEING:
            return (
                f"the {one}'s and the {other}'s disagree about {np.sum(~agree):,} "
                f"of their {len(agree):,} common bursts"
            )
    return None


def _feedback_agrees(listener: EndListener, relay: RelayListener) -> Array:
    heads, found = listener.heads, [np.zeros(0, bool)]
    for index, end in enumerate(ENDS):
        if len(arrivals := relay.arrivals[end]):
            rows = arrivals.rows_of(heads["cycle"] - 1 - listener.schedule.depth)
            both = (rows >= 0) & np.isfinite(heads["fed"][:, index, 0])
            (gain, phase, delay), rows = heads["fed"][both, index].T, rows[both]
            found.append(
                (np.abs(np.log(gain / arrivals["gain"][rows])) < _GAIN)
                & (np.cos(phase - arrivals["phase"][rows]) > math.cos(_PHASE))
                & (np.abs(delay - arrivals["delay"][rows]) < _DELAY)
            )
    return np.concatenate(found)
