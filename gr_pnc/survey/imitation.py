"""A config whose `air` imitates a surveyed rig."""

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
from gr_pnc.survey.estimates import known
from gr_pnc.survey.lead import own_wander_deg, scattered_share
from gr_pnc.survey.response import fit_taps, still_response
from gr_pnc.survey.rig import Survey

_ECHO_MEAN = 0.78
"""The mean delay of a `rician` link's echoes, in their own rms spreads."""
_UNEQUAL_DB = 1.0


class _Dumper(yaml.SafeDumper):
    def represent_list(self, data: Any) -> yaml.SequenceNode:
        """Rates and taps run on in one line."""
        flow = not any(isinstance(each, dict) for each in data)
        return self.represent_sequence("tag:yaml.org,2002:seq", data, flow_style=flow)


_Dumper.add_representer(list, _Dumper.represent_list)


def imitate(survey: Survey, report: dict[str, Any]) -> str:
    """YAML: the recorded config, with an `air` made from the report."""
    recorded = survey.recordings.get("relay") or next(iter(survey.recordings.values()))
    tree = recorded.config.model_dump(mode="json", exclude_defaults=True, exclude={"air"})
    if tree.get("radio", {}).get("address", "").startswith("ipc:"):
        del tree["radio"]["address"]  # a socket of that run, as of a loopback
    air: dict[str, Any] = {role: _node(recorded.config, report, role) for role in ROLES}
    for end in ENDS:
        link = _link(recorded.config, report[end], end)
        air[end] = link | air[end] | _paths(survey, report[end], end)
    levels = [
        report[end]["snr_db"] + report[end]["noise_dbfs"] for end in ENDS if report[end]["snr_db"]
    ]
    if levels:
        air |= _within(Air, {"level_db": max(levels)})
    if sources := report["interference"]["sources"]:
        air["interference"] = {
            "reading_ms": max(0.01, min(1.0, *(each["burst_ms"] for each in sources))),
            "sources": [_within(Interferer, each) for each in sources],
        }
    tree = {"version": recorded.config.version, **{k: v for k, v in tree.items() if v}, "air": air}
    Config.model_validate(tree)
    notes = [
        "Written by pnc survey. Its air imitates the rig; try it with pnc loopback or pnc sweep.",
        *(["Not measured, and so left out or guessed:"] if report["unknown"] else []),
        *(f"  {name}: {why}" for name, why in report["unknown"].items()),
    ]
    text = yaml.dump(tree, Dumper=_Dumper, sort_keys=False, width=1 << 16)
    return "".join(f"# {note}\n" for note in notes) + text


def _within(model: type[Section], values: dict[str, Any]) -> dict[str, Any]:
    """The known values, rounded, and held to the ranges that the config allows."""
    kept = {}
    for key, value in values.items():
        if value is not None:
            for bound in model.model_fields[key].metadata:
                value = min(max(value, getattr(bound, "ge", value)), getattr(bound, "le", math.inf))
            kept[key] = float(f"{value:.4g}")
    return kept


def _node(config: Config, report: dict[str, Any], role: Role) -> dict[str, Any]:
    links = [report[end] for end in ENDS if role in (end, "relay")]
    shares = [each for link in links if (each := link["phase_noise_separate"]) is not None]
    evms = [each for link in links if (each := link["evm_db"]) is not None]
    values = {
        "phase_noise_deg": own_wander_deg(report)[role],
        # Each link shows one share for its two nodes; the relay takes the lesser of the two.
        "phase_noise_separate": round(min(shares), 2) if shares else None,
        # The filters' ripple is in the measured response, so the taps imitate it.
        "ripple_db": 0,
    }
    if evms:
        # An IQ imbalance of φ leaves an image of φ²/4. The relay takes half of the cleaner link's.
        cleaner = 10 ** (min(report[end]["evm_db"] or 0 for end in ENDS) / 10)
        image = cleaner / 2 if role == "relay" else 10 ** (evms[0] / 10) - cleaner / 2
        values |= {"iq_gain_db": 0, "iq_phase_deg": math.degrees(2 * math.sqrt(image))}
    if (leakage := report[role]["leakage_dbfs"]) is not None:
        in_band = not config.radio.usrp.lo_offset and leakage > Node().dc_offset_db + 6
        values["lo_leakage_db" if in_band else "dc_offset_db"] = leakage
    interference = report["interference"]
    if interference["sources"] and role in interference["offsets_db"]:
        offset = interference["offsets_db"][role]
        values["interference_db"] = -200 if offset is None else offset
    return {"model": "ideal"} | _within(Node, values)


def _link(config: Config, link: dict[str, Any], end: End) -> dict[str, Any]:
    down, up, slope = link["snr_db"], link["uplink_snr_db"], link["ppm_per_s"]
    values = {key: link[key] for key in ("ppm", "doppler_hz", "shadowing_db", "shadowing_s")}
    # The survey gives the mean power, and under shadowing the air takes the median.
    skew_db = (link["shadowing_db"] or 0) ** 2 * math.log(10) / 20
    values |= {
        "snr_db": (mean := up if down is None else down) and mean - skew_db,
        "drift_ppm": slope and abs(slope) * DRIFT_PERIOD_S / math.tau,
    }
    if down is not None and up is not None and abs(up - down) > _UNEQUAL_DB:
        values["rated_tx_gain_db"] = config.radio.node(end).tx_gain_db - (up - down)
    return _within(Robot, values)


def _echo_spread(total: float, scattered: float) -> float:
    """`delay_spread_ns` is the echoes' own, which a line of sight dilutes."""
    return total / math.sqrt(scattered * (1 + (1 - scattered) * _ECHO_MEAN**2))


def _paths(survey: Survey, link: dict[str, Any], end: End) -> dict[str, Any]:
    """The still part of the response as `taps`, and the part that fades as echoes."""
    if (series := known(survey.downlink, end)) is None:
        return _within(Robot, {"filter_delay_samples": link["round_trip_samples"]})
    still, rate = still_response(series), survey.schedule.sample_rate
    taps, early = fit_taps(still, survey.schedule.numerology)
    trip = link["round_trip_samples"]
    values = {"filter_delay_samples": trip and trip - 2 * early}
    if link["doppler_hz"]:
        spread = known(partial(channel.delay_spread, series), still) or 0
        values["rician_k_db"] = -100 if link["rician_k_db"] is None else link["rician_k_db"]
        values["delay_spread_ns"] = _echo_spread(1e9 * spread / rate, scattered_share(link))
    pairs = np.column_stack((taps.real, taps.imag)).round(3) + 0.0
    return _within(Robot, values) | {"taps": pairs.tolist()}
