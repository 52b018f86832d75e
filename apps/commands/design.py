"""`pnc design`: choose the code rate of each lattice level, for a block size or for two SNRs."""

import json
import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import yaml

from gr_pnc.apps.options import (
    ConfigArgument,
    JsonOption,
    SetOption,
    flag,
    print_json,
    stderr,
    stdout,
)
from gr_pnc.apps.typed_numbers import check_range, parse_count, parse_decibels
from gr_pnc.config import Config, load
from gr_pnc.errors import BadInput
from gr_pnc.host.files import check_writable, replacing
from gr_pnc.lattice import Coding, pnc_codec
from gr_pnc.lattice.coding import MAX_LEVELS, MAX_LIST_SIZE
from gr_pnc.schemes.catalogue import dlem_choice
from gr_pnc.sim.rate_design.fer_model import Prediction
from gr_pnc.sim.rate_design.limits import SNR_RANGE_DB, limit_snr_db
from gr_pnc.sim.rate_design.rates import bits_per_symbol, design_for_bits, design_for_snrs

DEFAULT_LIST_SIZE = 8
"""The paths of the list decoder if neither the config nor `--list-size` sets them. A longer list
needs less SNR, but more CPU time."""

_MAX_BITS_RATIO = 10
"""A design gets a warning if the controller sends more than this many times the robot's bits. A
lower ratio would warn about more designs."""


def command(
    config_path: ConfigArgument = None,
    overrides: SetOption = None,
    bits_text: Annotated[
        str | None,
        flag("K", "The controller's information bits per block, without check bits.", "--bits"),
    ] = None,
    robot_snr: Annotated[
        str | None, flag("DB", "The robot's SNR per symbol at the relay, in dB.")
    ] = None,
    controller_snr: Annotated[
        str | None, flag("DB", "The controller's SNR per symbol at the relay, in dB.")
    ] = None,
    robot_order: Annotated[
        int | None,
        flag(
            "M",
            "The number of levels that the robot uses. "
            "Default: the config's with --bits, or the best for the two SNRs.",
        ),
    ] = None,
    levels: Annotated[
        int | None,
        flag(
            "L",
            "The number of levels, all of which the controller uses. "
            "Default: the config's with --bits, or the best for the two SNRs.",
        ),
    ] = None,
    fer: Annotated[
        float, flag("P", "The target frame error rate (FER) of the uplink. Default: 0.001.")
    ] = 1e-3,
    list_size: Annotated[
        int | None,
        flag(
            "N",
            "The number of paths of the list decoder; 1 turns it off. "
            f"Default: the config's if it sets one, or else {DEFAULT_LIST_SIZE}.",
        ),
    ] = None,
    out: Annotated[
        Path | None, flag("FILE", "Write the config, with the new rates, to this file.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Choose the code rate of each level of a polar lattice, for a Gaussian channel.

    Give --bits to find the rates that carry so many bits at the lowest SNR. Or give both SNRs to
    find the rates with the highest throughput. The block length, the correction and the demapper
    come from the config.

    Example: pnc design --bits 537 --out designed.yaml
    """
    bits = parse_count("--bits", bits_text)
    robot_db = parse_decibels("--robot-snr", robot_snr, *SNR_RANGE_DB)
    controller_db = parse_decibels("--controller-snr", controller_snr, *SNR_RANGE_DB)
    check_range("--fer", fer, 1e-9, 0.1)
    check_range("--list-size", list_size, 1, MAX_LIST_SIZE)
    if out:
        check_writable(out)
    config = load(config_path, overrides or ())
    base = _with_list_size(config.coding, list_size)
    if bits is not None and robot_db is None and controller_db is None:
        coding = design_for_bits(base, bits, *_default_orders(base, robot_order, levels), fer)
    elif bits is None and robot_db is not None and controller_db is not None:
        coding = design_for_snrs(
            base, {"robot": robot_db, "controller": controller_db}, fer, robot_order, levels
        )
    else:
        raise BadInput(
            "give either --bits, such as --bits 537, or both SNRs, "
            "such as --robot-snr 12 --controller-snr 18"
        )
    report = _design_report(coding, fer)
    if out:
        _write_config(out, config, report)
    if as_json:
        print_json(report)
    else:
        _print_summary(report, config, out)
    for warning in _warnings(report, config):
        stderr.print(f"pnc: {warning}")


def _with_list_size(coding: Coding, list_size: int | None) -> Coding:
    """Return a copy of `coding` whose list decoder has `list_size` paths.

    For None, the config's size is kept if the config sets one or has no check bits. Otherwise the
    size is DEFAULT_LIST_SIZE.
    """
    if list_size is None:
        set_by_config = "list_size" in coding.model_fields_set or coding.check_bits == 0
        list_size = coding.list_size if set_by_config else DEFAULT_LIST_SIZE
    if list_size > 1 and coding.check_bits == 0:
        raise BadInput(
            "list decoding needs check bits; remove coding.check_bits, or use --list-size 1"
        )
    return coding.model_copy(update={"list_size": list_size})


def _default_orders(base: Coding, robot_order: int | None, levels: int | None) -> tuple[int, int]:
    """Return the numbers of lattice levels that the robot and the controller use.

    A number that is None is taken from `base`, and adjusted so that the robot's does not exceed
    the controller's.
    """
    if levels is None:
        levels = min(max(len(base.rates), robot_order or 0), MAX_LEVELS)
    if robot_order is None:
        robot_order = min(base.robot_order, levels)
    return robot_order, levels


def _design_report(coding: Coding, fer: float) -> dict[str, Any]:
    """Return the report of `pnc design --json`: a lattice code's sizes, and the SNR that it needs.

    Args:
        coding: The designed code.
        fer: The target frame error rate of the uplink, at which all SNRs are given.
    """
    codec = pnc_codec(coding)
    model = Prediction(coding)
    snr_db = model.total_snr_db(fer)

    def limit_db(empty_levels: int) -> float:
        """Return the finite-length limit on the total SNR in dB, without the lowest levels."""
        robot_order = coding.robot_order - empty_levels
        levels = len(coding.rates) - empty_levels
        return limit_snr_db(codec.sum_bits, coding.block_length, robot_order, levels, fer)

    return {
        "coding": coding.model_dump(mode="json", exclude_none=True),
        "bits": codec.bits,
        "level_bits": coding.level_bits,
        "level_checks": coding.level_checks,
        "correction_bits": codec.mean_correction_bits,
        "bits_per_symbol": bits_per_symbol(coding),
        "power": codec.power,
        "predicted_fer": model.fer(snr_db),
        "total_snr_db": snr_db,
        "snr_db": model.channel.end_snrs_db(snr_db),
        # The total SNR is (P_A + P_B) / (2 σ²), where σ² is the variance per real dimension.
        "noise_var": sum(codec.power.values()) / 2 / 10 ** (snr_db / 10),
        "limit_snr_db": limit_db(coding.level_bits.count(0)),
        "all_levels_limit_snr_db": limit_db(0),
    }


def _write_config(path: Path, config: Config, report: dict[str, Any]) -> None:
    """Write `config` with the design report's `coding`, as JSON for a .json file, else as YAML."""
    tree = config.model_dump(mode="json", exclude_unset=True) | {"coding": report["coding"]}
    # The rates are designed for the ALEM scheme, so DLEM must not replace it by SLEM.
    if config.link.scheme == "dlem" and dlem_choice(Coding(**report["coding"])) == "slem":
        tree.setdefault("link", {})["scheme"] = "alem"
    if path.suffix.lower() == ".json":
        text = json.dumps(tree, indent=2) + "\n"
    else:
        comment = (
            f"# From `pnc design`: {report['bits']['controller']} bits per block, with an uplink "
            f"FER of {report['predicted_fer']:.1e} at a total SNR of "
            f"{report['total_snr_db']:.2f} dB.\n"
        )
        text = comment + yaml.safe_dump(tree, default_flow_style=None, sort_keys=False, width=100)
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8")


def _warnings(report: dict[str, Any], config: Config) -> Iterator[str]:
    """Yield a message for each reason why the designed rates may not work as the user expects."""
    if _MAX_BITS_RATIO * report["bits"]["robot"] < report["bits"]["controller"]:
        yield (
            "the robot's levels carry few bits, and they limit the downlink's rate; for more "
            "throughput, raise --robot-order or lower --levels"
        )
    if config.link.adaptive:
        yield (
            "with link.adaptive, the rates come from the MCS table; "
            "set it to false to use the designed rates"
        )


def _print_summary(report: dict[str, Any], config: Config, out: Path | None) -> None:
    """Print a design report as text, with a command that checks it if it was saved in `out`."""
    coding = report["coding"]
    bits = report["bits"]
    snrs_db = report["snr_db"]
    decoder = f"list of {coding['list_size']}" if coding["list_size"] > 1 else "no list"
    limit = f"{report['limit_snr_db']:.2f} dB for any code with this length and constellation"
    if 0 in report["level_bits"]:
        limit += f" ({report['all_levels_limit_snr_db']:.2f} dB if all levels are used)"
    lines = {
        "Bits": f"{bits['controller']} from the controller and {bits['robot']} from the robot, "
        f"per block of {coding['block_length']} symbols",
        "Levels": f"{', '.join(map(str, report['level_bits']))} bits; "
        f"the robot uses the first {coding['robot_order']}",
        "Decoder": f"{coding['demapper']} demapper, {decoder}, "
        f"{sum(report['level_checks'])} check bits",
        "Correction": f"{coding['correction']}, {report['correction_bits']:.3g} bits per block",
        "Throughput": f"{report['bits_per_symbol']:.3f} bits per symbol to the robot, "
        "counting all time slots",
        "Predicted": f"uplink FER {report['predicted_fer']:.1e} at a total SNR of "
        f"{report['total_snr_db']:.2f} dB (robot {snrs_db['robot']:.2f} dB, "
        f"controller {snrs_db['controller']:.2f} dB)",
        "Limit": limit,
    }
    if out:
        check = f"pnc simulate {shlex.quote(str(out))} --total-snr {report['total_snr_db']:.2f}"
        scheme = "" if config.link.scheme in ("alem", "dlem") else " --set link.scheme=alem"
        lines["Check it"] = f"{check} --errors 100{scheme}"
    for heading, text in lines.items():
        stdout.print(f"{heading:11} {text}")
