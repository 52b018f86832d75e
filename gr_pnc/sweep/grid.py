"""Parses the `--over KEY=VALUES` options of a sweep, and builds its grid of validated points."""

import functools
import itertools
import math
import re
from collections.abc import Iterator, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

from pydantic import BaseModel

from gr_pnc.air.channel.interference import load_interference_trace
from gr_pnc.config import Config, load
from gr_pnc.config.air import Interference
from gr_pnc.config.yaml_text import parse_yaml
from gr_pnc.errors import BadInput
from gr_pnc.link.format.schedule import schedule_for

MAX_RUNS = 100_000
"""The maximum number of runs in one sweep. The bound catches a mistyped step."""

_SYNTAX_HELP = "write KEY=A,B,C or KEY=FIRST:LAST:STEP, such as air.robot.snr_db=10:30:5"
_NUMBER = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,2})?)\s*([^\d\s:]*)\s*")
"""Captures a decimal number and the unit after it, which may be empty, as in 2.5M."""
_KEY = re.compile(r"\s*(\w+(?:\.\w+)*)\s*([-+]\d{1,9}(?:\.\d{1,9})?)?\s*")
"""Captures a dotted config key and its optional offset, as in air.controller.snr_db+6."""
_RANGE = re.compile(r"[-+.\d][^:]*:.*", re.DOTALL)
"""Matches a value that is meant as a range: it starts like a number, and contains a colon."""


class Axis(NamedTuple):
    """One dimension of a sweep. The field names are keys in the JSON of `pnc sweep`.

    Attributes:
        keys: The dotted config keys that change together.
        values: The values that they take, each as YAML text, as after `--set`.
        offsets: For each key, a number to add to the value, such as "+6", or "" for none.
    """

    keys: tuple[str, ...]
    values: tuple[str, ...]
    offsets: tuple[str, ...]

    def assignments(self, value: str) -> dict[str, str]:
        """Return the text that each config key is set to at one value of this sweep axis.

        >>> parse_axis("air.robot.snr_db,air.controller.snr_db+6=10").assignments("10")
        {'air.robot.snr_db': '10', 'air.controller.snr_db': '16'}
        """
        return {
            key: _add_offset(key, value, offset) if offset else value
            for key, offset in zip(self.keys, self.offsets, strict=True)
        }


def _add_offset(key: str, value: str, offset: str) -> str:
    """Add two numbers that are given as text, in exact decimal arithmetic, and keep the unit.

    Args:
        key: The config key, for the error message.
        value: A number with an optional unit, such as "10dB".
        offset: A signed number, such as "+6".
    """
    match = _NUMBER.fullmatch(value)
    if not match:
        raise BadInput(f"--over {key}{offset} needs numbers, but {value!r:.40} is not a number")
    number, unit = match.groups()
    return f"{(Decimal(number) + Decimal(offset)).normalize():f}{unit}"


class GridPoint(NamedTuple):
    """One combination of the swept values.

    Attributes:
        overrides: The `KEY=VALUE` texts that turn the base config into this point's config.
        settings: Each swept key's value, as the config has parsed it.
    """

    overrides: tuple[str, ...]
    settings: dict[str, Any]


def parse_axis(text: str) -> Axis:
    """Parse the argument of one `--over KEY=VALUES`. Expand its ranges, and drop repeated values.

    >>> parse_axis("air.robot.snr_db=10:11:0.5, 20").values
    ('10', '10.5', '11', '20')
    >>> parse_axis("coding.rates=[0.5, 1],[0.6, 1]").values
    ('[0.5, 1]', '[0.6, 1]')
    """
    names, equals, listed = text.replace("−", "-").partition("=")
    keys = [match for name in names.split(",") if (match := _KEY.fullmatch(name))]
    items = _split_values(listed)
    if not equals or not all(items) or len(keys) != names.count(",") + 1:
        raise BadInput(f"--over {text:.80} cannot be read; {_SYNTAX_HELP}")
    values: dict[str, None] = {}  # This is a set that keeps its order.
    for item in items:
        values |= dict.fromkeys(_expand_range(item) if _RANGE.fullmatch(item) else [item])
        if len(values) > MAX_RUNS:
            raise BadInput(f"--over {names:.80} has over {MAX_RUNS:,} values; give fewer")
    return Axis(
        keys=tuple(key[1] for key in keys),
        values=tuple(values),
        offsets=tuple(key[2] or "" for key in keys),
    )


def _split_values(text: str) -> list[str]:
    """Split a list of YAML values at the commas that are outside brackets, braces and quotes."""
    items = [""]
    depth = 0
    for token in re.findall(r"""'[^']*'|"[^"]*"|.""", text, re.DOTALL):
        depth += (token in ("[", "{")) - (token in ("]", "}"))
        if token == "," and not depth:
            items.append("")
        else:
            items[-1] += token
    return [item.strip() for item in items]


def _expand_range(text: str) -> Iterator[str]:
    """Return the values of `FIRST:LAST:STEP` as text, including LAST if a step lands on it.

    All three numbers may carry the same unit, as in 1M:5M:2M. Without units, STEP defaults to 1.
    """
    fields = [match for field in text.split(":") if (match := _NUMBER.fullmatch(field))]
    if len(fields) != text.count(":") + 1 or len(fields) > 3:
        raise BadInput(f"the range {text!r:.60} cannot be read; {_SYNTAX_HELP}")
    unit = fields[0][2]
    if any(field[2] != unit for field in fields) or (unit and len(fields) == 2):
        raise BadInput(f"the range {text!r:.60} mixes units; give all three numbers the same unit")
    first = Decimal(fields[0][1])
    last = Decimal(fields[1][1])
    step = Decimal(fields[2][1] if len(fields) == 3 else 1)
    if not step or (last - first) / step < 0:
        raise BadInput(
            f"the range {text:.60} is empty: steps of {step} do not lead from {first} to {last}"
        )
    steps = int((last - first) / step)
    if steps >= MAX_RUNS:
        raise BadInput(f"the range {text:.60} has over {MAX_RUNS:,} values; use a larger step")
    return (f"{(first + index * step).normalize():f}{unit}" for index in range(steps + 1))


def describe_size(axes: Sequence[Axis], seeds: int) -> str:
    """Return a sweep's size as text, such as "6 points × 2 seeds = 12 runs".

    Raises:
        BadInput: If the sweep has too many runs.
    """
    points = math.prod(len(axis.values) for axis in axes)
    runs = points * seeds
    size = f"{_counted(points, 'point')} × {_counted(seeds, 'seed')} = {_counted(runs, 'run')}"
    if runs > MAX_RUNS:
        raise BadInput(
            f"the sweep has {size}, but the maximum is {MAX_RUNS:,}; "
            "use larger steps or fewer seeds"
        )
    return size


def _counted(number: int, noun: str) -> str:
    """Return a number with its noun in the singular or the plural, as in "1 run" or "2 runs"."""
    return f"{number:,} {noun}{'s' * (number != 1)}"


def grid(base: Config, axes: Sequence[Axis]) -> list[GridPoint]:
    """Return every combination of the swept config values. The last axis changes fastest.

    Raises:
        BadInput: If a key is swept twice, or if any combination makes the `base` config invalid.
    """
    keys = [key for axis in axes for key in axis.keys]
    for key in keys:
        if keys.count(key) > 1:
            raise BadInput(f"--over {key} is given twice; list all its values in one --over")
    combinations = itertools.product(*(axis.values for axis in axes))
    return [_build_point(base, axes, values) for values in combinations]


def _build_point(base: Config, axes: Sequence[Axis], values: Sequence[str]) -> GridPoint:
    """Apply one value of each sweep axis to the `base` config, and check that the result can run.

    Raises:
        BadInput: If the config is invalid, with the point named, or if the point sets the seed.
    """
    assignments: dict[str, str] = {}
    for axis, value in zip(axes, values, strict=True):
        assignments |= axis.assignments(value)
    overrides = tuple(f"{key}={text}" for key, text in assignments.items())
    try:
        config = load(base, overrides)
        sample_rate = schedule_for(config.without_air()).sample_rate
        _check_interference_file(config.air.interference, sample_rate)
    except BadInput as error:
        if not overrides:
            raise
        reason = str(error).replace("config (with --set): ", "")
        raise BadInput(f"at {', '.join(overrides):.200}: {reason}") from None
    if "air.seed" in assignments or config.air.seed != base.air.seed:
        raise BadInput("--over cannot set air.seed; use --seeds and --first-seed")
    settings = {key: _parsed_value(config, key, text) for key, text in assignments.items()}
    return GridPoint(overrides, settings)


@functools.lru_cache(maxsize=16)
def _check_interference_file(interference: Interference, sample_rate: float) -> None:
    """Raise BadInput if the config names an interference file that cannot be loaded.

    The file is loaded for `sample_rate`, in samples per second. A success is cached.
    """
    if interference.file:
        load_interference_trace(interference, sample_rate)


def _parsed_value(config: Config, key: str, text: str) -> Any:
    """Return the value of a swept config key, for the results.

    Args:
        config: The config in which the key has been set.
        key: The dotted key.
        text: The YAML that it was set to. A section or a list is parsed from this text, because the
            config's copy of a section also holds all the keys that were not given.
    """
    value = functools.reduce(getattr, key.split("."), config)
    if isinstance(value, BaseModel | tuple):
        return parse_yaml(text, key)
    return value
