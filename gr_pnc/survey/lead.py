"""Recommends a lead time for a surveyed rig, from a rough model of overhead and misalignment.

The *lead time* is how long before its transmission a burst is computed. A long one is easier for
the host, and allows long cycles with little overhead. A short one keeps the end nodes' channel
predictions accurate, so that their signals are aligned at the relay.
"""

import math
from typing import Any

from gr_pnc.config import Config, load
from gr_pnc.errors import BadInput
from gr_pnc.link.format.schedule import Schedule
from gr_pnc.roles import ENDS
from gr_pnc.survey.estimates import Unknown

_LEAD_TIMES_MS = (2, 3, 5, 7, 10, 20, 30, 50)
"""The lead times that are compared, in milliseconds."""
_MAX_ADVISED_MS = 10
"""The cycle grows no further beyond this lead time, in milliseconds. So a longer one only delays
the feedback and the retransmissions."""
_RATE_TOLERANCE = 0.1
"""Rates within this fraction of the best count as equal, because the model is no more accurate. A
larger value favours longer lead times."""
_TIME_DIVISION_RATE = 2 / 3
"""The rate of time division relative to PNC. It takes three slots instead of two, but needs no
alignment."""
_EXTRA_PREDICTION_CYCLES = 0.25
"""An end node predicts from the end of a downlink burst to the middle of an uplink burst. That is
about this many cycles more than the lead time in whole cycles."""
_MAX_FADING_ERROR = 2
"""The mean squared difference of two independent gains of unit power, which bounds the error."""


def node_phase_noise_deg(report: dict[str, Any]) -> dict[str, float]:
    """Return each node's own phase noise, as the rms phase change in 1 ms, in degrees.

    A value that the survey could not measure is filled in, so that the variances of a link's two
    nodes add up to that link's measured variance where there is one.

    Args:
        report: The survey's JSON report.
    """
    nodes = {role: report[role]["phase_noise_deg"] for role in ("relay", *ENDS)}
    links = {end: report[end]["link_wander_deg"] for end in ENDS}
    relay = nodes["relay"]
    if relay is None:
        remainders = [
            links[end] ** 2 - nodes[end] ** 2 for end in ENDS if links[end] and nodes[end]
        ]
        if remainders:
            relay = math.sqrt(max(0, min(remainders)))
        else:
            # Give the relay half of the quieter link's variance.
            measured = [link for link in links.values() if link is not None]
            relay = min(measured, default=0) / math.sqrt(2)
    filled = {"relay": relay}
    for end in ENDS:
        link = links[end]
        filled[end] = nodes[end] or (math.sqrt(max(0, link**2 - relay**2)) if link else relay)
    return filled


def scattered_fraction(link: dict[str, Any]) -> float:
    """Return the scattered fraction of a fading link's power, 1 / (1 + K), for its Rician factor K.

    Args:
        link: One end node's part of the survey's report. If K is unknown, the result is 1.
    """
    k_db = link["rician_k_db"]
    return 1.0 if k_db is None else float(1 / (1 + 10 ** (k_db / 10)))


def _misalignment(schedule: Schedule, report: dict[str, Any]) -> float:
    """Predict the mean squared difference between the two end nodes' complex gains at the relay.

    Each end node precodes with a predicted channel. Its error has two terms: the Wiener phase noise
    that accumulates over the prediction time, and the fading that a linear predictor misses.

    Args:
        schedule: The cycle layout at the lead time in question.
        report: The survey's JSON report, with the phase noise and the Doppler frequencies.

    Returns:
        The error relative to the gain's power. For small phase errors, this is in rad².
    """
    cycle_s = schedule.cycle_seconds
    prediction_s = (schedule.pipeline_depth + _EXTRA_PREDICTION_CYCLES) * cycle_s
    feedback_s = schedule.one_way_cycles * cycle_s
    phase_noise_deg = node_phase_noise_deg(report)
    error = 0.0
    for end in ENDS:
        link = report[end]
        variance_per_s = 1e3 * math.radians(phase_noise_deg[end]) ** 2
        # Only the relay's feedback can correct what a transmitter and its receiver do not share.
        separate = link["phase_noise_separate"] or 0
        error += variance_per_s * (prediction_s + 2 * separate * feedback_s)
        if link["doppler_hz"]:
            # A straight line through two measurements misses the channel's second derivative. In
            # Clarke's model, that has the power 3ω⁴/8 at the Doppler frequency ω.
            omega = math.tau * link["doppler_hz"]
            curvature = omega**2 * prediction_s * (prediction_s + cycle_s) / 2
            error += scattered_fraction(link) * min(3 / 8 * curvature**2, _MAX_FADING_ERROR)
    return error


def _expected_rate(schedule: Schedule, snr: float, misalignment: float) -> float:
    """Predict a link's rate in bits per symbol, as the better of PNC and time division.

    PNC achieves log₂(1 + SINR), with the misalignment as further noise. Time division achieves 2/3
    of log₂(1 + SNR). The result is scaled by the payload's share of the cycle.

    Args:
        schedule: The cycle layout, which gives the overhead of training, headers and guards.
        snr: The weaker link's SNR, as a linear power ratio.
        misalignment: The mean squared difference of the end nodes' gains, relative to their power.
    """
    overhead_symbols = schedule.downlink.overhead + schedule.uplink.overhead
    overhead_samples = (
        overhead_symbols * schedule.numerology.symbol_samples + 2 * schedule.guard_samples
    )
    payload_fraction = 1 - overhead_samples / schedule.cycle
    # Each end node is off by half of the difference, so half of its power disturbs the sum.
    with_pnc = math.log2(1 + snr / (1 + snr * misalignment / 2))
    with_time_division = _TIME_DIVISION_RATE * math.log2(1 + snr)
    return payload_fraction * max(with_pnc, with_time_division)


def advise_lead_time(config: Config, report: dict[str, Any]) -> dict[str, Any]:
    """Recommend the longest lead time, up to 10 ms, whose expected rate is within 10% of the best.

    The lead time is how long before its transmission a burst is computed. If only lead times above
    10 ms come that close, the shortest of them is recommended.

    Args:
        config: The config of the recorded run.
        report: The survey's JSON report, with each node's figures.

    Returns:
        `advised_ms`, the run's own `used_ms`, and `by_lead`. That lists, for each lead time, the
        rms misalignment in degrees and the expected rate as a fraction of the best.
    """
    if any(report[end]["snr_db"] is None for end in ENDS):
        raise Unknown("the downlink SNR is needed from the recordings of both end nodes")
    snr = 10 ** (min(report[end]["snr_db"] for end in ENDS) / 10)
    rows = []
    for lead_ms in _LEAD_TIMES_MS:
        try:
            schedule = Schedule(load(config, [f"link.lead_ms={lead_ms}", "link.adaptive=true"]))
        except BadInput:  # For example, this lead time would break the datagrams' deadline.
            continue
        misalignment = _misalignment(schedule, report)
        degrees = math.degrees(math.sqrt(misalignment))
        rate = _expected_rate(schedule, snr, misalignment)
        rows.append({"lead_ms": lead_ms, "misalignment_deg": degrees, "rate": rate})
    if not rows:
        raise Unknown(
            f"this config allows no lead time from {_LEAD_TIMES_MS[0]} to {_LEAD_TIMES_MS[-1]} ms"
        )
    best_rate = max(row["rate"] for row in rows)
    rows = [row | {"rate": row["rate"] / best_rate} for row in rows]
    good = [row["lead_ms"] for row in rows if row["rate"] >= 1 - _RATE_TOLERANCE]
    advised = max((each for each in good if each <= _MAX_ADVISED_MS), default=good[0])
    return {"advised_ms": advised, "used_ms": config.link.lead_ms, "by_lead": rows}
