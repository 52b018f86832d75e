"""The lead time that suits a rig. A long one spares the host and the overhead; a short one
keeps the ends' predictions fresh."""

import math
from typing import Any

from gr_pnc.config import Config, load
from gr_pnc.errors import BadInput
from gr_pnc.link.format.schedule import Schedule
from gr_pnc.roles import ENDS
from gr_pnc.survey.estimates import Unknown

_LEADS_MS = (2, 3, 5, 7, 10, 20, 30, 50)
_LONGEST_ADVISED_MS = 10
"""The cycle grows no further, so a longer lead only slows the feedback and the repeats."""
_TOLERANCE = 0.1
"""The model is no better than this."""
_WITHOUT_PNC = 2 / 3
"""Three slots in place of two need no alignment."""


def own_wander_deg(report: dict[str, Any]) -> dict[str, float]:
    """Each node's, with the gaps filled so that each link has the wander that it showed."""
    own = {role: report[role]["phase_noise_deg"] for role in ("relay", *ENDS)}
    links = {end: report[end]["link_wander_deg"] for end in ENDS}
    known = [each for each in links.values() if each is not None]
    if (relay := own["relay"]) is None:
        rest = [links[end] ** 2 - own[end] ** 2 for end in ENDS if links[end] and own[end]]
        relay = math.sqrt(max(0, min(rest))) if rest else min(known, default=0) / math.sqrt(2)
    filled = {"relay": relay}
    for end in ENDS:
        link = links[end]
        filled[end] = own[end] or (math.sqrt(max(0, link**2 - relay**2)) if link else relay)
    return filled


def scattered_share(link: dict[str, Any]) -> float:
    """Of a fading link's power."""
    k_db = link["rician_k_db"]
    return 1.0 if k_db is None else float(1 / (1 + 10 ** (k_db / 10)))


def _misalignment(schedule: Schedule, report: dict[str, Any]) -> float:
    """The mean squared error between the two ends' gains at the relay."""
    cycle = schedule.cycle_seconds
    # An end predicts from the end of a downlink to the middle of an uplink.
    ahead, feedback = (schedule.depth + 0.25) * cycle, schedule.one_way * cycle
    wander = {role: 1e3 * math.radians(deg) ** 2 for role, deg in own_wander_deg(report).items()}
    error = 0.0
    for end in ENDS:
        link = report[end]
        error += wander[end] * (ahead + 2 * (link["phase_noise_separate"] or 0) * feedback)
        if link["doppler_hz"]:
            # A straight line through two readings misses Clarke's curvature, whose power is 3ω⁴/8.
            bend = (math.tau * link["doppler_hz"]) ** 2 * ahead * (ahead + cycle) / 2
            error += scattered_share(link) * min(3 / 8 * bend**2, 2)
    return error


def advise_lead(config: Config, report: dict[str, Any]) -> dict[str, Any]:
    """The longest lead, up to 10 ms, whose expected rate is within 10% of the best."""
    if any(report[end]["snr_db"] is None for end in ENDS):
        raise Unknown("it needs the link in both ends' recordings")
    snr = 10 ** (min(report[end]["snr_db"] for end in ENDS) / 10)
    rows = []
    for lead_ms in _LEADS_MS:
        try:
            schedule = Schedule(load(config, [f"link.lead_ms={lead_ms}", "link.adaptive=true"]))
        except BadInput:  # as when the lead would break the deadline
            continue
        error, length = _misalignment(schedule, report), schedule.numerology.symbol_samples
        overhead = schedule.downlink.overhead + schedule.uplink.overhead
        payload = 1 - (overhead * length + 2 * schedule.guard) / schedule.cycle
        # Half the error falls to each end, so half its power blurs the sum.
        bits = max(math.log2(1 + snr / (1 + snr * error / 2)), _WITHOUT_PNC * math.log2(1 + snr))
        degrees = math.degrees(math.sqrt(error))
        rows.append({"lead_ms": lead_ms, "misalignment_deg": degrees, "rate": payload * bits})
    if not rows:
        raise Unknown(f"this config allows no lead from {_LEADS_MS[0]} to {_LEADS_MS[-1]} ms")
    best = max(row["rate"] for row in rows)
    rows = [row | {"rate": row["rate"] / best} for row in rows]
    good = [row["lead_ms"] for row in rows if row["rate"] >= 1 - _TOLERANCE]
    advised = max((each for each in good if each <= _LONGEST_ADVISED_MS), default=good[0])
    return {"advised_ms": advised, "used_ms": config.link.lead_ms, "by_lead": rows}
