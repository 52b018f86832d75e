"""Collects a survey's figures in one JSON object. docs/survey.md lists its keys.

In those keys, *wander* is the random walk of an oscillator's phase (Wiener phase noise).
"""

import math
from collections.abc import Callable
from typing import Any

from gr_pnc import __version__
from gr_pnc.roles import ENDS, ROLES, End, Role, peer_of
from gr_pnc.survey import channel
from gr_pnc.survey.estimates import Unknown, decibels, measure_or_none
from gr_pnc.survey.lead import advise_lead_time
from gr_pnc.survey.noise import fit_sources
from gr_pnc.survey.readers import GROUP_SYMBOLS
from gr_pnc.survey.rig import Survey

REPORT_VERSION = 1
"""The version of the JSON's layout."""

Estimators = dict[str, Callable[[], float]]
"""For each key of the report, a function that returns its value or raises Unknown."""


def report_on(survey: Survey) -> dict[str, Any]:
    """Run all of a survey's estimators, and return the JSON object that `pnc survey` prints.

    Each node's figures are under its role. A figure that cannot be measured is None, and `unknown`
    gives the reason under a dotted key such as `robot.snr_db`.
    """
    report: dict[str, Any] = {
        "version": REPORT_VERSION,
        "gr_pnc": __version__,
        "recordings": {role: _describe_recording(survey, role) for role in survey.readers},
        "skipped_seconds": survey.skip,
    }
    reasons = {}
    for role in ROLES:
        report[role] = {}
        of_link = {} if role == "relay" else _link_estimators(survey, role)
        for key, estimator in (of_link | _node_estimators(survey, role)).items():
            try:
                report[role][key] = _require_finite(estimator())
            except Unknown as reason:
                report[role][key] = None
                reasons[f"{role}.{key}"] = str(reason)
    for end in ENDS:
        report[end]["wander_by_lag"] = _phase_change_by_lag(survey, end)
    report["interference"] = _describe_interference(survey)
    try:
        report["lead"] = advise_lead_time(survey.schedule.config, report)
    except Unknown as reason:
        report["lead"] = None
        reasons["lead"] = str(reason)
    return report | {"unknown": reasons}


def _require_finite(estimate: float) -> float:
    """Return an estimate as a float. Raise Unknown if interference has left it NaN or infinite."""
    if not math.isfinite(estimate):
        raise Unknown("too little of the recording is free of interference")
    return float(estimate)


def _describe_recording(survey: Survey, role: Role) -> dict[str, Any]:
    """Return the path of a node's recording, the seconds that were read, and its usual warning.

    The key `trouble` holds the receiver's most frequent warning, or None if it mostly had none.
    """
    reader = survey.readers[role]
    return {
        "path": str(survey.recordings[role].path),
        "air_seconds": reader.seconds,
        "trouble": max(reader.warnings, key=reader.warnings.__getitem__, default=None),
    }


def _phase_change_by_lag(survey: Survey, end: End) -> list[dict[str, float]]:
    """Return the rms change of an end node's downlink phase, in degrees, at each lag in ms.

    The list is empty if the phase cannot be measured.
    """
    phase_noise = measure_or_none(survey.pair_phase_noise, peer_of(end))
    curve = phase_noise.curve if phase_noise else []
    return [{"lag_ms": lag_ms, "rms_deg": rms_deg} for lag_ms, rms_deg in curve]


def _describe_interference(survey: Survey) -> dict[str, Any]:
    """Return the fitted on-off interference sources, and each node's offset from them in dB."""
    schedule = survey.schedule
    noises = {role: noise for role in ROLES if (noise := measure_or_none(survey.noise, role))}
    group_ms = 1e3 * GROUP_SYMBOLS * schedule.numerology.symbol_samples / schedule.sample_rate
    sources, offsets_db = fit_sources(noises, group_ms)
    return {"sources": sources, "offsets_db": offsets_db}


def _node_estimators(survey: Survey, role: Role) -> Estimators:
    """Return, by report key, the functions that measure one node's own radio and its noise.

    Each returns a number in the unit that its key names, or raises Unknown. The phase noise is the
    rms change in 1 ms.
    """
    return {
        "phase_noise_deg": lambda: math.degrees(math.sqrt(survey.node_phase_diffusion(role))),
        "leakage_dbfs": lambda: decibels(survey.carrier_leakage(role)),
        "noise_dbfs": lambda: decibels(survey.noise(role).thermal),
        "interference_duty": lambda: survey.noise(role).duty,
        "interference_db": lambda: decibels(survey.noise(role).median_inr()),
    }


def _link_estimators(survey: Survey, end: End) -> Estimators:
    """Return, by report key, the functions that measure the link between an end node and the relay.

    Each returns a number in the unit that its key names, or raises Unknown. `link_wander_deg` is
    the rms phase change in 1 ms, and `phase_noise_separate` is a fraction from 0 to 1.
    """
    rate = survey.schedule.sample_rate
    return {
        "snr_db": lambda: decibels(survey.downlink_power(end) / survey.noise(end).thermal),
        "uplink_snr_db": lambda: decibels(survey.uplink_power(end) / survey.noise("relay").thermal),
        "evm_db": lambda: decibels(channel.distortion(survey.downlink(end))),
        "ppm": lambda: survey.crystal(end).ppm,
        "clock_ppm": lambda: survey.crystal(end).clock_ppm(),
        "ppm_per_s": lambda: survey.crystal(end).ppm_per_s(),
        "link_wander_deg": lambda: math.degrees(math.sqrt(survey.link_phase_diffusion(end))),
        "phase_noise_separate": lambda: survey.separate_phase_noise(end),
        "delay_spread_ns": lambda: 1e9 * channel.delay_spread(survey.downlink(end)) / rate,
        "doppler_hz": lambda: survey.level_change(end).fading().doppler_hz,
        "rician_k_db": lambda: decibels(survey.level_change(end).fading().k_factor()),
        "shadowing_db": lambda: survey.shadowing(end).deviation_db,
        "shadowing_s": lambda: survey.shadowing(end).correlation_s,
        "round_trip_samples": lambda: survey.round_trip(end),
    }
