"""Checks from the samples that several recordings come from the same run.

Both end nodes must have received the same headers from the relay. The feedback in those headers
must also match the uplink bursts in the relay's own recording.
"""

import math
from collections.abc import Mapping

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.roles import ENDS, End
from gr_pnc.survey.readers import EndNodeReader, RelayReader

_MIN_AGREEMENT = 0.8
"""The fraction of their common bursts on which two recordings must agree. A smaller value tolerates
more corrupted bursts, but may accept two similar runs."""

# Each tolerance is two quantisation steps of the header's field, so that a recording that was
# stored with 16-bit samples still agrees. Larger ones would let similar runs agree by chance.
_GAIN_TOLERANCE_NEPERS = 0.024
_PHASE_TOLERANCE_RADIANS = math.tau / 128
_DELAY_TOLERANCE_SAMPLES = 1 / 32


def find_mismatch(ends: Mapping[End, EndNodeReader], relay: RelayReader | None) -> str | None:
    """Return the reason why some recordings cannot come from one run, or None if they can.

    Args:
        ends: The measurements from each end node's recording in which a burst was decoded.
        relay: Those from the relay's recording, or None if it is missing or has no such burst.
    """
    ends = {end: reader for end, reader in ends.items() if len(reader.decoded_bursts)}
    agreements = {}
    if len(ends) == len(ENDS):
        agreements["robot", "controller"] = _headers_agree(*ends.values())
    if relay:
        for end, reader in ends.items():
            agreements[end, "relay"] = _feedback_agrees(reader, relay)
    for (one, other), agrees in agreements.items():
        pair = f"the {one}'s and the {other}'s recordings"
        if not len(agrees):
            return f"{pair} have no cycle in common in the parts that were read"
        if agrees.mean() < _MIN_AGREEMENT:
            return f"{pair} disagree about {np.sum(~agrees):,} of {len(agrees):,} common bursts"
    return None


def _headers_agree(first: EndNodeReader, second: EndNodeReader) -> Array:
    """Return whether two end nodes decoded the same downlink header, in each cycle that both have.

    The result is bool, of shape (common cycles,).
    """
    rows = second.decoded_bursts.rows_of(first.decoded_bursts["cycle"])
    return np.asarray(
        (first.decoded_bursts["header_hash"] == second.decoded_bursts["header_hash"][rows])[
            rows >= 0
        ]
    )


def _feedback_agrees(end_node: EndNodeReader, relay: RelayReader) -> Array:
    """Compare the feedback that an end node received with what the relay's recording shows.

    A downlink header reports the gain, phase and delay of both end nodes' uplink bursts from
    `depth + 1` cycles before. Replaying the relay's recording measures the same values again.

    Returns:
        Whether all three values agree; bool, with one element for each uplink burst that occurs in
        both recordings.
    """
    bursts = end_node.decoded_bursts
    agreements = [np.zeros(0, bool)]
    for index, end in enumerate(ENDS):
        arrivals = relay.arrivals[end]
        if not len(arrivals):
            continue
        feedback = bursts["feedback"][:, index]
        rows = arrivals.rows_of(bursts["cycle"] - 1 - end_node.schedule.pipeline_depth)
        in_both = (rows >= 0) & np.isfinite(feedback[:, 0])
        rows = rows[in_both]
        gain, phase, delay = feedback[in_both].T
        agreements.append(
            (np.abs(np.log(gain / arrivals["gain"][rows])) < _GAIN_TOLERANCE_NEPERS)
            & (np.cos(phase - arrivals["phase"][rows]) > math.cos(_PHASE_TOLERANCE_RADIANS))
            & (np.abs(delay - arrivals["delay"][rows]) < _DELAY_TOLERANCE_SAMPLES)
        )
    return np.concatenate(agreements)
