"""The public surface as lines of text, so that a later release can be held to an earlier one's."""

import importlib
import inspect
from functools import cached_property
from importlib import resources

import yaml

PACKAGES = ("gr_pnc.config", "gr_pnc.lattice", "gr_pnc.codes", "gr_pnc.blocks")
SHOWN_IN_THE_DOCS = (
    "gr_pnc.codes.triangular.TriangularCode",
    "gr_pnc.errors.BadInput",
    "gr_pnc.link.mcs_table.Mcs",
    "gr_pnc.link.mode_space.ModeSpace",
    "gr_pnc.link.modes.ModeSpec",
    "gr_pnc.link.rate_control.Observation",
    "gr_pnc.link.rate_control.RateControl",
    "gr_pnc.phy.numerology.Numerology",
    "gr_pnc.phy.precoding.Precoder",
    "gr_pnc.sim.design_ladder.main",
    "gr_pnc.sim.design_mcs_table.main",
    "gr_pnc.sim.exchange.Experiment",
    "gr_pnc.sim.exchange.exchange",
    "gr_pnc.sim.point.Point",
    "gr_pnc.sim.pools.LocalPool",
    "gr_pnc.sim.results.summarise",
    "gr_pnc.sim.speed.exchanges_per_second",
    "gr_pnc.sim.sweep.Sweeper",
    "gr_pnc.testbed.Testbed",
)


def key_paths(value, prefix=""):
    if isinstance(value, dict):
        for key, inner in value.items():
            yield f"{prefix}{key}"
            yield from key_paths(inner, f"{prefix}{key}.")
    elif isinstance(value, list) and value:
        yield from key_paths(value[0], prefix)


def _arguments(name, function):
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        where = "keyword" if each.kind is each.KEYWORD_ONLY else place
        yield f"{name}({each.name}) at {where}"
        if isinstance(each.default, str | int | float | tuple | None):
            yield f"{name}({each.name}={each.default!r})"


def _members(name, thing):
    yield name
    if not inspect.isclass(thing):
        yield from _arguments(name, thing)
        return
    for kind in ("model_fields", "_fields", "__dataclass_fields__"):
        yield from (f"{name}.{field}" for field in getattr(thing, kind, ()))
    for key, member in vars(thing).items():
        if inspect.isfunction(member) and (key == "__init__" or not key.startswith("_")):
            # A block's stream and life-cycle hooks are GNU Radio's to call.
            if not name.startswith("gr_pnc.blocks") or key in ("__init__", "set_channel"):
                yield from _arguments(f"{name}.{key}", member)
        elif isinstance(member, property | cached_property) and not key.startswith("_"):
            yield f"{name}.{key}"


def _flags():
    from in_process import pnc

    from gr_pnc.apps.cli import COMMANDS

    for command in COMMANDS:
        yield f"pnc {command}"
        for line in pnc(command, "--help").stdout.splitlines():
            if line.startswith("  --"):
                yield f"pnc {command} {line.split()[0]}"


def _block_pages():
    for file in resources.files("gr_pnc.grc").iterdir():
        if file.name.endswith(".block.yml"):
            page = yaml.safe_load(file.read_bytes())
            for part in ("parameters", "inputs", "outputs"):
                for each in page.get(part, ()):
                    yield f"{page['id']} {part} {each.get('id', 'stream')}"


def surface():
    names = [
        f"{package}.{name}"
        for package in PACKAGES
        for name in importlib.import_module(package).__all__
    ]
    lines = {*_flags(), *_block_pages()}
    for name in (*names, *SHOWN_IN_THE_DOCS):
        module, _, attribute = name.rpartition(".")
        lines.update(_members(name, getattr(importlib.import_module(module), attribute)))
    return lines
