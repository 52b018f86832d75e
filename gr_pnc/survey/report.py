"""A survey's figures as one JSON object. docs/survey.md lists the keys."""

import math
from collections.abc import Callable
from typing import Any

from gr_pnc import __version__
from gr_pnc.roles import ENDS, ROLES, End, Role, peer_of
from gr_pnc.survey import channel
from gr_pnc.survey.estimates import Unknown, decibels, known
from gr_pnc.survey.lead import advise_lead
from gr_pnc.survey.listening import BLOCK
from gr_pnc.survey.noise import fit_sources
from gr_pnc.survey.rig import Survey

REPORT_VERSION = 1

Measures = dict[str, Callable[[], float]]


def report_on(survey: Survey) -> dict[str, Any]:
    """What the recordings cannot show is None, and `unknown` says why, by dotted key."""
    report: dict[str, Any] = {"version": REPORT_VERSION, "gr_pnc": __version__, "recordings": {}}
    report["skipped_seconds"] = survey.skip
    for role, listener in survey.listeners.items():
        report["recordings"][role] = {
            "path": str(survey.recordings[role].path),
            "air_seconds": listener.seconds,
            "trouble": max(listener.warnings, key=listener.warnings.__getitem__, default=None),
        }
    unknown = {}
    for role in ROLES:
        report[role] = {}
        measures = ({} if role == "relay" else _of_link(survey, role)) | _of_node(survey, role)
        for name, measure in measures.items():
            try:
                if not math.isfinite(value := float(measure())):
                    raise Unknown("too little of the recording is free of interference")
                report[role][name] = value
            except Unknown as why:
                report[role][name], unknown[f"{role}.{name}"] = None, str(why)
    for end in ENDS:
        curve = wander.curve if (wander := known(survey.wander, peer_of(end))) else []
        report[end]["wander_by_lag"] = [{"lag_ms": lag, "rms_deg": rms} for lag, rms in curve]
    schedule = survey.schedule
    sources, offsets = fit_sources(
        {role: noise for role in ROLES if (noise := known(survey.noise, role))},
        1e3 * BLOCK * schedule.numerology.symbol_samples / schedule.sample_rate,
    )
    report["interference"] = {"sources": sources, "offsets_db": offsets}
    try:
        report["lead"] = advise_lead(schedule.config, report)
    except Unknown as why:
        report["lead"], unknown["lead"] = None, str(why)
    return report | {"unknown": unknown}


def _of_node(survey: Survey, role: Role) -> Measures:
    return {
        "phase_noise_deg": lambda: math.degrees(math.sqrt(survey.own_wander(role))),
        "leakage_dbfs": lambda: decibels(survey.leakage(role)),
        "noise_dbfs": lambda: decibels(survey.noise(role).thermal),
        "interference_duty": lambda: survey.noise(role).duty,
        "interference_db": lambda: decibels(survey.noise(role).usual_level()),
    }


def _of_link(survey: Survey, end: End) -> Measures:
    rate = survey.schedule.sample_rate
    return {
        "snr_db": lambda: decibels(survey.power(end) / survey.noise(end).thermal),
        "uplink_snr_db": lambda: decibels(survey.uplink_power(end) / survey.noise("relay").thermal),
        "evm_db": lambda: decibels(channel.distortion(survey.downlink(end))),
        "ppm": lambda: survey.crystal(end).ppm,
        "clock_ppm": lambda: survey.crystal(end).clock_ppm(),
        "ppm_per_s": lambda: survey.crystal(end).ppm_per_s(),
        "link_wander_deg": lambda: math.degrees(math.sqrt(survey.link_wander(end))),
        "phase_noise_separate": lambda: survey.separate_share(end),
        "delay_spread_ns": lambda: 1e9 * channel.delay_spread(survey.downlink(end)) / rate,
        "doppler_hz": lambda: survey.level_change(end).fading().doppler_hz,
        "rician_k_db": lambda: decibels(survey.level_change(end).fading().k_factor()),
        "shadowing_db": lambda: survey.level_change(end).shadowing(survey.fading(end))[0],
        "shadowing_s": lambda: survey.level_change(end).shadowing(survey.fading(end))[1],
        "round_trip_samples": lambda: survey.round_trip(end),
    }
