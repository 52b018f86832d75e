"""pnc design: each level's rate, for a size or for two SNRs."""

import json
import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer
import yaml

from gr_pnc.apps.options import ConfigArgument, JsonOption, SetOption, print_json, stderr, stdout
from gr_pnc.apps.typed_numbers import check_within, read_count, read_decibels
from gr_pnc.config import Config, load
from gr_pnc.errors import BadInput
from gr_pnc.host.files import check_writable, replacing
from gr_pnc.lattice import Coding, pnc_codec
from gr_pnc.lattice.coding import MAX_LEVELS, MAX_LIST_SIZE
from gr_pnc.schemes.catalogue import dlem_choice
from gr_pnc.sim.rate_design.fer_model import Prediction
from gr_pnc.sim.rate_design.limits import SNR_RANGE_DB, limit_snr_db
from gr_pnc.sim.rate_design.rates import bits_per_symbol, design_for_bits, design_for_snrs

USUAL_LIST_SIZE = 8


def command(
    config_path: ConfigArgument = None,
    overrides: SetOption = None,
    size: Annotated[
        str | None,
        typer.Option("--bits", metavar="K", help="The controller's net information bits a block."),
    ] = None,
    robot_snr: Annotated[
        str | None,
        typer.Option(metavar="DB", help="Or the robot's SNR in a symbol at the relay,"),
    ] = None,
    controller_snr: Annotated[
        str | None, typer.Option(metavar="DB", help="and the controller's.")
    ] = None,
    robot_order: Annotated[
        int | None,
        typer.Option(metavar="M", help="Default: the config's with --bits, the best with SNRs."),
    ] = None,
    levels: Annotated[
        int | None, typer.Option(metavar="L", help="The controller's order; likewise.")
    ] = None,
    fer: Annotated[float, typer.Option(metavar="P", help="The uplink FER to reach.")] = 1e-3,
    list_size: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            help=f"Paths in the list; 1 for none. Default: the config's, or {USUAL_LIST_SIZE}.",
        ),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="CONFIG", help="Write CONFIG with the new coding.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Choose each level's rate for a polar lattice on a Gaussian channel.

    With --bits, for the least SNR. With the two SNRs, for the highest throughput. The block
    length, the correction and the demapper are the config's.
    """
    bits = read_count("--bits", size)
    robot_db = read_decibels("--robot-snr", robot_snr, *SNR_RANGE_DB)
    controller_db = read_decibels("--controller-snr", controller_snr, *SNR_RANGE_DB)
    check_within("--fer", fer, 1e-9, 0.1)
    check_within("--list-size", list_size, 1, MAX_LIST_SIZE)
    if out:
        check_writable(out)
    config = load(config_path, overrides or ())
    base = _with_list(config.coding, list_size)
    if bits is not None and robot_db is None and controller_db is None:
        if levels is None:
            levels = min(max(len(base.rates), robot_order or 0), MAX_LEVELS)
        if robot_order is None:
            robot_order = min(base.robot_order, levels)
        coding = design_for_bits(base, bits, robot_order, levels, fer)
    elif bits is None and robot_db is not None and controller_db is not None:
        coding = design_for_snrs(
            base, {"robot": robot_db, "controller": controller_db}, fer, robot_order, levels
        )
    else:
        raise BadInput(
            "give either --bits, such as --bits 537, or both SNRs, "
            "such as --robot-snr 12 --controller-snr 18"
        )
    report = _report(coding, fer)
    if out:
        _write(out, config, report)
    if as_json:
        print_json(report)
    else:
        _print(report, config, out)
    for warning in _warnings(report, config):
        stderr.print(f"pnc: {warning}")


def _with_list(coding: Coding, size: int | None) -> Coding:
    if size is None:
        chosen = "list_size" in coding.model_fields_set or coding.check_bits == 0
        size = coding.list_size if chosen else USUAL_LIST_SIZE
    if size > 1 and coding.check_bits == 0:
        raise BadInput("a list needs checks; leave out coding.check_bits, or use --list-size 1")
    return coding.model_copy(update={"list_size": size})


def _report(coding: Coding, fer: float) -> dict[str, Any]:
    codec, model = pnc_codec(coding), Prediction(coding)
    snr_db = model.total_snr_db(fer)

    def limit(empty: int) -> float:
        orders = coding.robot_order - empty, len(coding.rates) - empty
        return limit_snr_db(codec.sum_bits, coding.block_length, *orders, fer)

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
        "noise_var": sum(codec.power.values()) / 2 / 10 ** (snr_db / 10),
        "limit_snr_db": limit(coding.level_bits.count(0)),
        "all_levels_limit_snr_db": limit(0),
    }


def _write(path: Path, config: Config, report: dict[str, Any]) -> None:
    tree = config.model_dump(mode="json", exclude_unset=True) | {"coding": report["coding"]}
    if config.link.scheme == "dlem" and dlem_choice(Coding(**report["coding"])) == "slem":
        tree.setdefault("link", {})["scheme"] = "alem"  # which is what the rates are for
    heading = (
        f"# From `pnc design`: {report['bits']['controller']} bits a block, with an uplink FER of "
        f"{report['predicted_fer']:.1e} at a total SNR of {report['total_snr_db']:.2f} dB.\n"
    )
    text = heading + yaml.safe_dump(tree, default_flow_style=None, sort_keys=False, width=100)
    if path.suffix.lower() == ".json":
        text = json.dumps(tree, indent=2) + "\n"
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8")


def _warnings(report: dict[str, Any], config: Config) -> Iterator[str]:
    if 10 * report["bits"]["robot"] < report["bits"]["controller"]:
        yield (
            "the robot's levels carry few bits, and the downlink goes at their rate; for more "
            "throughput, raise --robot-order or lower --levels"
        )
    if config.link.adaptive:
        yield "link.adaptive takes its rates from the MCS table; set it to false to use these"


def _print(report: dict[str, Any], config: Config, out: Path | None) -> None:
    coding, bits, snrs = report["coding"], report["bits"], report["snr_db"]
    limit = f"{report['limit_snr_db']:.2f} dB for these constellations at this block length"
    if 0 in report["level_bits"]:
        limit += f" ({report['all_levels_limit_snr_db']:.2f} with no level empty)"
    decoder = f"a list of {coding['list_size']}" if coding["list_size"] > 1 else "no list"
    lines = {
        "Bits": f"{bits['controller']} from the controller and {bits['robot']} from the robot, "
        f"in {coding['block_length']} symbols",
        "Levels": f"{', '.join(map(str, report['level_bits']))} bits; "
        f"the robot uses {coding['robot_order']}",
        "Decoder": f"{coding['demapper']} demapper, {decoder}, "
        f"{sum(report['level_checks'])} check bits",
        "Correction": f"{coding['correction']}, {report['correction_bits']:.3g} bits a block",
        "Throughput": f"{report['bits_per_symbol']:.3f} bits a symbol to the robot, over all slots",
        "Predicted": f"uplink FER {report['predicted_fer']:.1e} at a total SNR of "
        f"{report['total_snr_db']:.2f} dB (robot {snrs['robot']:.2f}, "
        f"controller {snrs['controller']:.2f})",
        "Limit": limit,
    }
    if out:
        check = f"pnc simulate {shlex.quote(str(out))} --total-snr {report['total_snr_db']:.2f}"
        scheme = "" if config.link.scheme in ("alem", "dlem") else " --set link.scheme=alem"
        lines["Check it"] = f"{check} --errors 100{scheme}"
    for heading, text in lines.items():
        stdout.print(f"{heading:11} {text}")
