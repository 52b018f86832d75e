"""Writes a config in which the channel emulator (the `air` section) imitates a surveyed rig.

The static part of each frequency response becomes FIR taps, and the fading part becomes Rician
scattered paths. Distortion becomes IQ imbalance, and interference becomes white on-off sources.
"""

import math
from functools import partial
from typing import Any

import numpy as np
import yaml

from gr_pnc.air.radio.crystal import DRIFT_PERIOD_S
from gr_pnc.config import Config
from gr_pnc.config.air import Air, Interferer, Node, Robot
from gr_pnc.roles import ENDS, ROLES, End, Role
from gr_pnc.settings import Section
from gr_pnc.survey import channel
from gr_pnc.survey.estimates import measure_or_none
from gr_pnc.survey.lead import node_phase_noise_deg, scattered_fraction
from gr_pnc.survey.response import fit_taps, static_response
from gr_pnc.survey.rig import Survey

_SCATTER_MEAN_DELAY = 0.78
"""The mean delay of the emulator's `rician` scattered paths, over their own rms delay spread."""
_MIN_ASYMMETRY_DB = 1.0
"""The uplink gets a gain of its own if its SNR differs from the downlink's by more than this. A
smaller value would imitate measurement error too."""
_LEAKAGE_MARGIN_DB = 6
"""A tone this far above the default DC offset is imitated as LO leakage. A weaker one is imitated
as a DC offset."""
_NO_INTERFERENCE_DB = -200
"""The value of `interference_db` that turns a node's interference off."""
_RAYLEIGH_K_DB = -100
"""The value of `rician_k_db` that removes the line of sight."""
_MIN_READING_MS = 0.01
"""The smallest time step of the emulated interference that a config allows, in milliseconds."""
_MAX_READING_MS = 1.0
"""That time step is the shortest burst's duration, but at most this default, in milliseconds."""


class _Dumper(yaml.SafeDumper):
    """A YAML writer that puts lists of numbers, such as rates and taps, on one line."""

    def represent_list(self, data: Any) -> yaml.SequenceNode:
        """Return a list's YAML node: in one-line style, unless the list contains mappings."""
        one_line = not any(isinstance(each, dict) for each in data)
        return self.represent_sequence("tag:yaml.org,2002:seq", data, flow_style=one_line)


_Dumper.add_representer(list, _Dumper.represent_list)


def imitate(survey: Survey, report: dict[str, Any]) -> str:
    """Return the recorded config as YAML, with a channel emulator that imitates the measured rig.

    A comment at the top lists the figures that could not be measured.

    Args:
        survey: The measurements, which give the recorded config and the frequency responses.
        report: The survey's JSON report.
    """
    recording = survey.recordings.get("relay") or next(iter(survey.recordings.values()))
    config = recording.config
    sections = config.model_dump(mode="json", exclude_defaults=True, exclude={"air"})
    if sections.get("radio", {}).get("address", "").startswith("ipc:"):
        del sections["radio"]["address"]  # That socket existed only during the recorded run.
    tree = {
        "version": config.version,
        **{name: section for name, section in sections.items() if section},
        "air": _air_section(survey, config, report),
    }
    Config.model_validate(tree)
    comments = [
        "Written by pnc survey. The `air` section makes the channel emulator imitate the rig.",
        "Try it with pnc loopback or pnc sweep.",
    ]
    if report["unknown"]:
        comments.append("These figures could not be measured, so they are left out or guessed:")
        comments += [f"  {key}: {reason}" for key, reason in report["unknown"].items()]
    text = yaml.dump(tree, Dumper=_Dumper, sort_keys=False, width=1 << 16)
    return "".join(f"# {comment}\n" for comment in comments) + text


def _air_section(survey: Survey, config: Config, report: dict[str, Any]) -> dict[str, Any]:
    """Return the channel emulator's config section: radios, links, signal level and interference.

    Args:
        survey: The measurements, which give the frequency responses.
        config: The config of the recorded run.
        report: The survey's JSON report.
    """
    air: dict[str, Any] = {role: _radio_settings(config, report, role) for role in ROLES}
    for end in ENDS:
        link = _link_settings(config, report[end], end)
        air[end] = link | air[end] | _multipath_settings(survey, report[end], end)
    levels_dbfs = [
        report[end]["snr_db"] + report[end]["noise_dbfs"] for end in ENDS if report[end]["snr_db"]
    ]
    if levels_dbfs:
        air |= _clamp_to_schema(Air, {"level_db": max(levels_dbfs)})
    sources = report["interference"]["sources"]
    if sources:
        shortest_ms = min(source["burst_ms"] for source in sources)
        air["interference"] = {
            "reading_ms": max(_MIN_READING_MS, min(_MAX_READING_MS, shortest_ms)),
            "sources": [_clamp_to_schema(Interferer, source) for source in sources],
        }
    return air


def _clamp_to_schema(model: type[Section], values: dict[str, Any]) -> dict[str, Any]:
    """Clamp numbers to the ranges that a config section allows, and round to 4 significant digits.

    Args:
        model: The section's class.
        values: A number for each of some of its keys. Keys whose value is None are dropped.
    """
    clamped = {}
    for key, value in values.items():
        if value is not None:
            for bound in model.model_fields[key].metadata:
                value = min(max(value, getattr(bound, "ge", value)), getattr(bound, "le", math.inf))
            clamped[key] = float(f"{value:.4g}")
    return clamped


def _radio_settings(config: Config, report: dict[str, Any], role: Role) -> dict[str, Any]:
    """Return the channel emulator's keys for one node's hardware impairments and interference.

    Args:
        config: The config of the recorded run.
        report: The survey's JSON report.
        role: The node.
    """
    links = [report[end] for end in ENDS if role in (end, "relay")]
    separate = [each for link in links if (each := link["phase_noise_separate"]) is not None]
    values = {
        "phase_noise_deg": node_phase_noise_deg(report)[role],
        # Each link gives one fraction for both of its nodes. The relay takes the smaller one.
        "phase_noise_separate": round(min(separate), 2) if separate else None,
        # The filters' ripple is part of the measured frequency response, so the taps imitate it.
        "ripple_db": 0,
    }
    if any(link["evm_db"] is not None for link in links):
        values |= {"iq_gain_db": 0, "iq_phase_deg": _iq_phase_deg(report, role)}
    leakage_dbfs = report[role]["leakage_dbfs"]
    if leakage_dbfs is not None:
        is_strong = leakage_dbfs > Node().dc_offset_db + _LEAKAGE_MARGIN_DB
        is_lo_leakage = is_strong and not config.radio.usrp.lo_offset
        values["lo_leakage_db" if is_lo_leakage else "dc_offset_db"] = leakage_dbfs
    interference = report["interference"]
    if interference["sources"] and role in interference["offsets_db"]:
        offset_db = interference["offsets_db"][role]
        values["interference_db"] = _NO_INTERFERENCE_DB if offset_db is None else offset_db
    return {"model": "ideal"} | _clamp_to_schema(Node, values)


def _iq_phase_deg(report: dict[str, Any], role: Role) -> float:
    """Return the IQ phase imbalance, in degrees, that imitates a node's share of the distortion.

    An imbalance of φ radians leaves an image of relative power φ²/4. The relay is given half of the
    cleaner link's EVM², and each end node is given the rest of its own link's.

    Args:
        report: The survey's JSON report.
        role: The node. The EVM of at least one of its links must be known.
    """
    relay_image = 10 ** (min(report[end]["evm_db"] or 0 for end in ENDS) / 10) / 2
    image = relay_image if role == "relay" else 10 ** (report[role]["evm_db"] / 10) - relay_image
    return math.degrees(2 * math.sqrt(image))


def _link_settings(config: Config, link: dict[str, Any], end: End) -> dict[str, Any]:
    """Return the channel emulator's keys for an end node's SNR, crystal, Doppler and shadowing.

    Args:
        config: The config of the recorded run.
        link: That end node's part of the survey's report.
        end: The end node.
    """
    values = {key: link[key] for key in ("ppm", "doppler_hz", "shadowing_db", "shadowing_s")}
    downlink_db = link["snr_db"]
    uplink_db = link["uplink_snr_db"]
    mean_snr_db = uplink_db if downlink_db is None else downlink_db
    # The survey measures the mean power, but under log-normal shadowing the emulator takes the
    # median.
    mean_over_median_db = (link["shadowing_db"] or 0) ** 2 * math.log(10) / 20
    values["snr_db"] = mean_snr_db and mean_snr_db - mean_over_median_db
    # The emulator's drift is a sinusoid. Its steepest slope is set to the measured slope.
    slope = link["ppm_per_s"]
    values["drift_ppm"] = slope and abs(slope) * DRIFT_PERIOD_S / math.tau
    if downlink_db is not None and uplink_db is not None:
        asymmetry_db = uplink_db - downlink_db
        if abs(asymmetry_db) > _MIN_ASYMMETRY_DB:
            values["rated_tx_gain_db"] = config.radio.node(end).tx_gain_db - asymmetry_db
    return _clamp_to_schema(Robot, values)


def _scattered_delay_spread(total: float, scattered: float) -> float:
    """Convert a Rician channel's rms delay spread to that of its scattered paths alone.

    With a line of sight at zero delay, total² = σ²·b·(1 + (1 − b)·μ²). Here σ is the scattered
    paths' own spread, and μ·σ is their mean delay.

    Args:
        total: The rms delay spread of all paths, in any unit of time.
        scattered: b, the scattered paths' fraction of the power.

    Returns:
        σ, in the same unit. This is what the emulator's `delay_spread_ns` sets.
    """
    return total / math.sqrt(scattered * (1 + (1 - scattered) * _SCATTER_MEAN_DELAY**2))


def _multipath_settings(survey: Survey, link: dict[str, Any], end: End) -> dict[str, Any]:
    """Return the channel emulator's keys for an end node's delay and frequency response.

    The static part of the response becomes FIR `taps`, and the fading part becomes Rician paths.

    Args:
        survey: The measurements, which give the frequency response.
        link: That end node's part of the survey's report.
        end: The end node.
    """
    round_trip = link["round_trip_samples"]
    series = measure_or_none(survey.downlink, end)
    if series is None:
        return _clamp_to_schema(Robot, {"filter_delay_samples": round_trip})
    response = static_response(series)
    taps, precursors = fit_taps(response, survey.schedule.numerology)
    # The taps before zero delay already delay the signal, once in each direction.
    values = {"filter_delay_samples": round_trip and round_trip - 2 * precursors}
    if link["doppler_hz"]:
        spread_samples = measure_or_none(partial(channel.delay_spread, series), response) or 0
        spread_ns = 1e9 * spread_samples / survey.schedule.sample_rate
        k_db = link["rician_k_db"]
        values["rician_k_db"] = _RAYLEIGH_K_DB if k_db is None else k_db
        values["delay_spread_ns"] = _scattered_delay_spread(spread_ns, scattered_fraction(link))
    pairs = np.column_stack((taps.real, taps.imag)).round(3) + 0.0  # This turns −0.0 into 0.0.
    return _clamp_to_schema(Robot, values) | {"taps": pairs.tolist()}
