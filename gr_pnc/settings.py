"""The base class of every config section, and types for numbers that may be written with a unit.

For example, a field of type `Milliseconds` accepts 4, "4 ms" or "4000 us", and holds 4.0.
"""

import math
import re
from collections.abc import Callable
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict

_NUMBER_AND_UNIT = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(\S*)")
_SI_PREFIXES = {"": 1.0, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}
_SECONDS_PER_UNIT = {"ns": 1e-9, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ms": 1e-3, "s": 1.0}
_HERTZ_PER_UNIT = {
    prefix + unit: scale
    for prefix, scale in _SI_PREFIXES.items()
    for unit in ("", "Hz", "hz", "HZ", "S/s", "sps", "Sps", "SPS")
} | {"ghz": 1e9}
_MAX_MAGNITUDE = 1e300
"""A larger number counts as infinite. A Python integer may be too large to become a float."""


class Section(BaseModel):
    """A group of config keys. It is immutable and hashable, and it refuses unknown keys."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, validate_default=True
    )


def _number_parser(scales: dict[str, float], example: str) -> Callable[[Any], Any]:
    """Return a function that converts a config value, such as "2.45 GHz", to a number.

    Args:
        scales: The factor by which each allowed unit multiplies the number.
        example: Valid ways to write the value, for the error messages.
    """

    def parse(value: Any) -> Any:
        """Return a number, or text with an optional unit, as a finite number in the key's unit.

        Raises:
            ValueError: The value is not a finite number, or its unit does not fit the key.
        """
        if isinstance(value, str):
            match = _NUMBER_AND_UNIT.fullmatch(value.strip().replace("−", "-"))
            if match and match[2] in {"", *scales}:
                # Rounding to 15 digits undoes the binary error in products such as 2.45 * 1e9.
                value = float(f"{float(match[1]) * scales.get(match[2], 1.0):.15g}")
        if isinstance(value, bool) or not isinstance(value, int | float):
            raise ValueError(
                f"{value!r:.60} is not a number that this key accepts; write it like {example}"
            )
        if not abs(value) < _MAX_MAGNITUDE or math.isnan(value):
            raise ValueError(f"it must be finite; write it like {example}")
        return value

    return parse


def _time_in(unit: str) -> BeforeValidator:
    """Return a pydantic validator that converts a time to `unit`: "s", "ms", "us" or "ns"."""
    scales = {name: each / _SECONDS_PER_UNIT[unit] for name, each in _SECONDS_PER_UNIT.items()}
    return BeforeValidator(_number_parser(scales, f"10 or 10 {unit}"))


def _lower_case(value: Any) -> Any:
    """Return a string in lower case without surrounding spaces, and any other value unchanged."""
    return value.strip().lower() if isinstance(value, str) else value


Hertz = Annotated[float, BeforeValidator(_number_parser(_HERTZ_PER_UNIT, "2.45e9, 2.45 GHz or 2M"))]
"""A frequency in hertz, or a sample rate in samples per second."""
Seconds = Annotated[float, _time_in("s")]
Milliseconds = Annotated[float, _time_in("ms")]
Microseconds = Annotated[float, _time_in("us")]
Nanoseconds = Annotated[float, _time_in("ns")]
Decibels = Annotated[float, BeforeValidator(_number_parser({"dB": 1, "db": 1}, "22 or 22 dB"))]
Degrees = Annotated[float, BeforeValidator(_number_parser({"deg": 1, "°": 1}, "1.5 or 1.5 deg"))]
Ppm = Annotated[float, BeforeValidator(_number_parser({"ppm": 1}, "-2 or -2 ppm"))]
"""A relative error in parts per million."""
Fraction = Annotated[float, BeforeValidator(_number_parser({"%": 0.01}, "0.45"))]
"""A real number with no unit, which may be written as a percentage. It may exceed 1."""
Count = Annotated[int, BeforeValidator(_number_parser({}, "256"))]
"""A whole number with no unit."""
AnyCase = BeforeValidator(_lower_case)
"""Marks a choice that may be in upper or lower case: `Annotated[Literal["a", "b"], AnyCase]`."""
