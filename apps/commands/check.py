"""pnc check: the resolved config, its schedule, and the rates to expect."""

from typing import Any

import yaml

from gr_pnc.air.channel.interference import from_file
from gr_pnc.apps.options import ConfigArgument, JsonOption, SetOption, print_json, stdout
from gr_pnc.config import load
from gr_pnc.link.format.schedule import Schedule, schedule_for
from gr_pnc.roles import ENDS, peer_of


def command(
    config: ConfigArgument = None, overrides: SetOption = None, as_json: JsonOption = False
) -> None:
    """Validate a config; show every key, the schedule, and the goodput with no loss."""
    settings = load(config, overrides or ())
    report: dict[str, Any] = {"config": settings.model_dump(mode="json")}
    from_file(settings.air.interference, settings.radio.sample_rate)
    if settings.link.scheme != "stem":
        report |= _describe(schedule_for(settings))
    if as_json:
        return print_json(report)
    stdout.print(yaml.safe_dump(report["config"], sort_keys=False, default_flow_style=None))
    for line in _explain(report) if "schedule" in report else ["STEM runs only in pnc simulate."]:
        stdout.print(f"# {line}")  # comments, so that the output is itself a config


def _describe(schedule: Schedule) -> dict[str, Any]:
    milliseconds = 1e3 / schedule.sample_rate
    modes = [
        mode.describe()
        | {
            "blocks": mode.blocks,
            "downlink_ms": (mode.downlink_symbols + schedule.downlink.overhead)
            * schedule.numerology.symbol_samples
            * milliseconds,
            "uplink_ms": (mode.payload_symbols + schedule.uplink.overhead)
            * schedule.numerology.symbol_samples
            * milliseconds,
            "correction_symbols": mode.codec.slots(mode.blocks).correction,
            "goodput_bps": {f"to_{end}": schedule.goodput_bps(mode, peer_of(end)) for end in ENDS},
        }
        for mode in schedule.modes
    ]
    return {
        "schedule": {
            "cycle_ms": schedule.cycle * milliseconds,
            "guard_ms": schedule.guard * milliseconds,
            "one_way_cycles": schedule.one_way,
            "first_mode": schedule.first_mode,
            "digest": f"{schedule.digest:04x}",
        },
        "modes": modes,
    }


def _explain(report: dict[str, Any]) -> list[str]:
    schedule = report["schedule"]
    lines = [
        "A cycle lasts {cycle_ms:.2f} ms: downlink, uplink, and two guards of {guard_ms:.2f} ms.",
        "Data crosses in {one_way_cycles} cycles. All nodes must show the digest {digest}.",
        "The relay starts in the mode marked *. Goodput is with no loss.",
        "",
        "           bits a block     blocks   downlink  uplink  correction   goodput (kbit/s) to",
        "  scheme  controller robot  a cycle    (ms)     (ms)   (symbols)     robot  controller",
    ]
    lines = [line.format(**schedule) for line in lines]
    for index, mode in enumerate(report["modes"]):
        mark = "*" if index == schedule["first_mode"] else " "
        row = "{scheme:8}{bits[controller]:9}{bits[robot]:7}{blocks:8}{downlink_ms:10.2f}"
        row += "{uplink_ms:9.2f}{correction_symbols:10}"
        robot, controller = (rate / 1e3 for rate in mode["goodput_bps"].values())
        lines.append(f"{mark} {row.format(**mode)}{robot:13.0f}{controller:10.0f}")
    if report["config"]["link"]["adaptive"]:
        lines.append("An adaptive link then gives each hop an MCS of its own, and can do better.")
    return lines
