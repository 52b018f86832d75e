"""The base of every config section, and numbers that may be written with a unit."""

import math
import re
from collections.abc import Callable
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict

_NUMBER = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(\S*)")
_PREFIXES = {"": 1.0, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}
_SECONDS = {"ns": 1e-9, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ms": 1e-3, "s": 1.0}


class Section(BaseModel):
    """A group of config keys: immutable, hashable, and strict about unknown keys."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, validate_default=True
    )


def _number(scales: dict[str, float], example: str) -> Callable[[Any], Any]:
    def parse(value: Any) -> Any:
        if isinstance(value, str):
            match = _NUMBER.fullmatch(value.strip().replace("−", "-"))
            if match and match[2] in {"", *scales}:
                # Rounding undoes the binary error in products such as 2.45 * 1e9.
                value = float(f"{float(match[1]) * scales.get(match[2], 1.0):.15g}")
        if isinstance(value, bool) or not isinstance(value, int | float):
            raise ValueError(f"{value!r:.60} is not a number here; write it like {example}")
        if not abs(value) < 1e300 or math.isnan(value):
            raise ValueError(f"it must be finite; write it like {example}")
        return value

    return parse


def _time_in(unit: str) -> BeforeValidator:
    scales = {name: seconds / _SECONDS[unit] for name, seconds in _SECONDS.items()}
    return BeforeValidator(_number(scales, f"10 or 10 {unit}"))


def _word(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


_HERTZ = {
    prefix + unit: scale
    for prefix, scale in _PREFIXES.items()
    for unit in ("", "Hz", "hz", "HZ", "S/s", "sps", "Sps", "SPS")
} | {"ghz": 1e9}

Hertz = Annotated[float, BeforeValidator(_number(_HERTZ, "2.45e9, 2.45 GHz or 2M"))]
Seconds = Annotated[float, _time_in("s")]
Milliseconds = Annotated[float, _time_in("ms")]
Microseconds = Annotated[float, _time_in("us")]
Nanoseconds = Annotated[float, _time_in("ns")]
Decibels = Annotated[float, BeforeValidator(_number({"dB": 1, "db": 1}, "22 or 22 dB"))]
Degrees = Annotated[float, BeforeValidator(_number({"deg": 1, "°": 1}, "1.5 or 1.5 deg"))]
Ppm = Annotated[float, BeforeValidator(_number({"ppm": 1}, "-2 or -2 ppm"))]
Fraction = Annotated[float, BeforeValidator(_number({"%": 0.01}, "0.45"))]
Count = Annotated[int, BeforeValidator(_number({}, "256"))]
AnyCase = BeforeValidator(_word)
"""Marks a choice that may be written in any case: `Annotated[Literal["a", "b"], AnyCase]`."""
