"""From `--over KEY=VALUES` to the checked points of a sweep."""

import functools
import itertools
import math
import re
from collections.abc import Iterator, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

from pydantic import BaseModel

from gr_pnc.air.channel.interference import from_file
from gr_pnc.config import Config, load
from gr_pnc.config.air import Interference
from gr_pnc.config.yaml_text import parse_yaml
from gr_pnc.errors import BadInput
from gr_pnc.link.format.schedule import schedule_for

MAX_RUNS = 100_000
_FORMS = "write KEY=A,B,C or KEY=FIRST:LAST:STEP, such as air.robot.snr_db=10:30:5"
_FIELD = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,2})?)\s*([^\d\s:]*)\s*")
_KEY = re.compile(r"\s*(\w+(?:\.\w+)*)\s*([-+]\d{1,9}(?:\.\d{1,9})?)?\s*")
_RANGE = re.compile(r"[-+.\d][^:]*:.*", re.DOTALL)


class Axis(NamedTuple):
    """Config keys that take each of `values` together. A value is YAML, as after `--set`."""

    keys: tuple[str, ...]
    values: tuple[str, ...]
    offsets: tuple[str, ...]
    """For each key, what it adds to the value, such as +6; empty for nothing."""

    def typed(self, value: str) -> dict[str, str]:
        """What each key is set to.

        >>> parse_axis("air.robot.snr_db,air.controller.snr_db+6=10").typed("10")
        {'air.robot.snr_db': '10', 'air.controller.snr_db': '16'}
        """
        return {
            key: _shifted(key, value, offset) if offset else value
            for key, offset in zip(self.keys, self.offsets, strict=True)
        }


def _shifted(key: str, value: str, offset: str) -> str:
    if not (number := _FIELD.fullmatch(value)):
        raise BadInput(f"--over {key}{offset} needs numbers, and {value!r:.40} is not one")
    return f"{(Decimal(number[1]) + Decimal(offset)).normalize():f}{number[2]}"


class GridPoint(NamedTuple):
    overrides: tuple[str, ...]
    settings: dict[str, Any]
    """Each swept key's value, as the config reads it."""


def parse_axis(text: str) -> Axis:
    """Read one `--over`.

    >>> parse_axis("air.robot.snr_db=10:11:0.5, 20").values
    ('10', '10.5', '11', '20')
    >>> parse_axis("coding.rates=[0.5, 1],[0.6, 1]").values
    ('[0.5, 1]', '[0.6, 1]')
    """
    names, equals, listed = text.replace("−", "-").partition("=")
    keys = [match for name in names.split(",") if (match := _KEY.fullmatch(name))]
    items = _split(listed)
    if not equals or not all(items) or len(keys) != names.count(",") + 1:
        raise BadInput(f"--over {text:.80}: {_FORMS}")
    values: dict[str, None] = {}
    for item in items:
        values |= dict.fromkeys(_expand(item) if _RANGE.fullmatch(item) else [item])
        if len(values) > MAX_RUNS:
            raise BadInput(f"--over {names:.80} has over {MAX_RUNS:,} values; give fewer")
    return Axis(tuple(key[1] for key in keys), tuple(values), tuple(key[2] or "" for key in keys))


def _split(text: str) -> list[str]:
    """At the commas that are outside brackets and quotes."""
    items, depth = [""], 0
    for token in re.findall(r"""'[^']*'|"[^"]*"|.""", text, re.DOTALL):
        depth += (token in ("[", "{")) - (token in ("]", "}"))
        if token == "," and not depth:
            items.append("")
        else:
            items[-1] += token
    return [item.strip() for item in items]


def _expand(text: str) -> Iterator[str]:
    fields = [match for field in text.split(":") if (match := _FIELD.fullmatch(field))]
    if len(fields) != text.count(":") + 1 or len(fields) > 3:
        raise BadInput(f"the range {text!r:.60} cannot be read; {_FORMS}")
    unit = fields[0][2]
    if any(field[2] != unit for field in fields) or (unit and len(fields) == 2):
        raise BadInput(f"the range {text!r:.60} mixes units; give all three numbers the same one")
    first, last, step = [*(Decimal(field[1]) for field in fields), Decimal(1)][:3]
    if not step or (last - first) / step < 0:
        raise BadInput(
            f"the range {text:.60} is empty: steps of {step} do not lead from {first} to {last}"
        )
    if (steps := int((last - first) / step)) >= MAX_RUNS:
        raise BadInput(f"the range {text:.60} has over {MAX_RUNS:,} values; take a larger step")
    return (f"{(first + index * step).normalize():f}{unit}" for index in range(steps + 1))


def describe_size(axes: Sequence[Axis], seeds: int) -> str:
    """Raises BadInput for a sweep that is too large."""
    points = math.prod(len(axis.values) for axis in axes)
    size = f"{_count(points, 'point')} × {_count(seeds, 'seed')} = {_count(points * seeds, 'run')}"
    if points * seeds > MAX_RUNS:
        raise BadInput(f"{size}, and {MAX_RUNS:,} is the most; take larger steps or fewer seeds")
    return size


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def grid(base: Config, axes: Sequence[Axis]) -> list[GridPoint]:
    """Every combination, the last axis fastest. Raises BadInput if any could not run."""
    keys = [key for axis in axes for key in axis.keys]
    for key in keys:
        if keys.count(key) > 1:
            raise BadInput(f"--over {key} is given twice; list all its values in one")
    return [_point(base, axes, row) for row in itertools.product(*(axis.values for axis in axes))]


def _point(base: Config, axes: Sequence[Axis], values: Sequence[str]) -> GridPoint:
    typed: dict[str, str] = {}
    for axis, value in zip(axes, values, strict=True):
        typed |= axis.typed(value)
    overrides = tuple(f"{key}={value}" for key, value in typed.items())
    try:
        config = load(base, overrides)
        _check_trace(config.air.interference, schedule_for(config.without_air()).sample_rate)
    except BadInput as error:
        if not overrides:
            raise
        fault = str(error).replace("config (with --set): ", "")
        raise BadInput(f"at {', '.join(overrides):.200}: {fault}") from None
    if "air.seed" in typed or config.air.seed != base.air.seed:
        raise BadInput("--over cannot set air.seed; use --seeds and --first-seed")
    return GridPoint(overrides, {key: _setting(config, key, text) for key, text in typed.items()})


@functools.lru_cache(maxsize=16)
def _check_trace(interference: Interference, sample_rate: float) -> None:
    if interference.file:
        from_file(interference, sample_rate)


def _setting(config: Config, key: str, typed: str) -> Any:
    """A section is shown as it was typed, since the config's holds all its other keys too."""
    *headings, name = key.split(".")
    section = functools.reduce(getattr, headings, config)
    value = getattr(section, name)
    if isinstance(value, BaseModel | tuple):
        return parse_yaml(typed, key)
    return value
