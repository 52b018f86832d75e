"""`pnc check`: validate a config, and print all its keys, its cycle and the goodput to expect."""

from typing import Any

import yaml

from gr_pnc.air.channel.interference import load_interference_trace
from gr_pnc.apps.options import ConfigArgument, JsonOption, SetOption, print_json, stdout
from gr_pnc.config import load
from gr_pnc.link.format.modes import Mode
from gr_pnc.link.format.schedule import Schedule, schedule_for
from gr_pnc.roles import ENDS, peer_of

_MODE_TABLE_HEADING = (
    "             bits per block     blocks  downlink  uplink  correction  goodput (kbit/s) to",
    "  scheme  controller  robot  per cycle      (ms)    (ms)   (symbols)    robot  controller",
)


def command(
    config: ConfigArgument = None, overrides: SetOption = None, as_json: JsonOption = False
) -> None:
    """Validate a config, and print it with every default value filled in.

    Comments at the end show the timing of a cycle (one downlink and one uplink), and the goodput
    if no frame is lost. The output is itself a config file, which you can save and edit.

    Example: pnc check factory > mine.yaml
    """
    settings = load(config, overrides or ())
    report: dict[str, Any] = {"config": settings.model_dump(mode="json")}
    # Reading the interference file, if there is one, shows whether it is valid.
    load_interference_trace(settings.air.interference, settings.radio.sample_rate)
    if settings.link.scheme != "stem":
        report |= _schedule_report(schedule_for(settings))
    if as_json:
        print_json(report)
        return
    stdout.print(yaml.safe_dump(report["config"], sort_keys=False, default_flow_style=None))
    for line in _summary_lines(report):
        stdout.print(f"# {line}")  # As comments, these lines keep the output a valid config.


def _schedule_report(schedule: Schedule) -> dict[str, Any]:
    """Return the parts `schedule` (the cycle's timing) and `modes` of `pnc check --json`."""
    ms_per_sample = 1e3 / schedule.sample_rate
    return {
        "schedule": {
            "cycle_ms": schedule.cycle * ms_per_sample,
            "guard_ms": schedule.guard_samples * ms_per_sample,
            "one_way_cycles": schedule.one_way_cycles,
            "first_mode": schedule.first_mode,
            "digest": f"{schedule.digest:04x}",
        },
        "modes": [_mode_report(schedule, mode) for mode in schedule.modes],
    }


def _mode_report(schedule: Schedule, mode: Mode) -> dict[str, Any]:
    """Describe one mode, which is a relaying scheme with a modulation and code rate for each hop.

    Returns:
        The mode's own description, and also its blocks per cycle, the length of each burst in ms,
        the resource elements of the robot's correction (`correction_symbols`), and the goodput to
        each end node in bit/s if no frame is lost.
    """
    ms_per_sample = 1e3 / schedule.sample_rate
    symbol_samples = schedule.numerology.symbol_samples
    downlink_symbols = mode.downlink_symbols + schedule.downlink.overhead
    uplink_symbols = mode.payload_symbols + schedule.uplink.overhead
    return mode.describe() | {
        "blocks": mode.blocks,
        "downlink_ms": downlink_symbols * symbol_samples * ms_per_sample,
        "uplink_ms": uplink_symbols * symbol_samples * ms_per_sample,
        "correction_symbols": mode.codec.slots(mode.blocks).correction,
        "goodput_bps": {f"to_{end}": schedule.goodput_bps(mode, peer_of(end)) for end in ENDS},
    }


def _summary_lines(report: dict[str, Any]) -> list[str]:
    """Return the lines of text that explain the cycle and the modes in a `pnc check` report."""
    if "schedule" not in report:
        return ["The STEM scheme runs only in `pnc simulate`, so it has no cycle."]
    schedule = report["schedule"]
    lines = [
        f"A cycle lasts {schedule['cycle_ms']:.2f} ms: a downlink, an uplink, "
        f"and two guard intervals of {schedule['guard_ms']:.2f} ms.",
        f"Data takes {schedule['one_way_cycles']} cycles from one end node to the other.",
        f"The config's digest is {schedule['digest']}. It must be the same on all three nodes.",
        "The relay starts in the mode marked *. The goodput assumes that no frame is lost.",
        "",
        *_MODE_TABLE_HEADING,
    ]
    for index, mode in enumerate(report["modes"]):
        mark = "*" if index == schedule["first_mode"] else " "
        lines.append(f"{mark} {_mode_row(mode)}")
    if report["config"]["link"]["adaptive"]:
        lines.append("The adaptive link chooses an MCS for each hop, so it can exceed these rates.")
    return lines


def _mode_row(mode: dict[str, Any]) -> str:
    """Return one line of the table of modes, from an element of `modes` in the JSON report."""
    bits = mode["bits"]
    goodput_bps = mode["goodput_bps"]
    return (
        f"{mode['scheme']:8}{bits['controller']:10}{bits['robot']:7}{mode['blocks']:11}"
        f"{mode['downlink_ms']:10.2f}{mode['uplink_ms']:8.2f}{mode['correction_symbols']:12}"
        f"{goodput_bps['to_robot'] / 1e3:9.0f}{goodput_bps['to_controller'] / 1e3:12.0f}"
    )
