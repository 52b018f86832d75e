"""Parse and check numbers on the command line, in the forms in which people type them."""

import re

from gr_pnc.errors import BadInput

_MAX_COUNT = 1e12
_THOUSANDS_SEPARATOR = r",(?=\d{3}(,|$))"


def parse_count(flag: str, text: str | None) -> int | None:
    """Return the whole number, from 1 to 1e12, in a text such as "1000", "1e3" or "1,000".

    Args:
        flag: The option's name, for the error message.
        text: The option's value, or None if it was not given. None is then returned.

    Raises:
        BadInput: The text is not such a number.
    """
    if text is None:
        return None
    try:
        number = float(re.sub(_THOUSANDS_SEPARATOR, "", text))
    except ValueError:
        number = 0.0
    if not (1 <= number <= _MAX_COUNT and number.is_integer()):
        raise BadInput(
            f"{flag} {text!r:.60} is not valid; give a whole number from 1 to 1e12, such as 1000"
        )
    return int(number)


def parse_decibels(flag: str, text: str | None, min_db: float, max_db: float) -> float | None:
    """Return the level in dB in a text such as "12", "12dB" or "−3 dB".

    Args:
        flag: The option's name, for the error message.
        text: The option's value, or None if it was not given. None is then returned.
        min_db: The lowest level allowed.
        max_db: The highest level allowed.

    Raises:
        BadInput: The text is not a number, or the number is out of range.
    """
    if text is None:
        return None
    try:
        level_db = float(text.replace("−", "-").lower().strip().removesuffix("db"))
    except ValueError:
        raise BadInput(
            f"{flag} {text!r:.60} is not valid; give a number of dB, such as 12"
        ) from None
    check_range(flag, level_db, min_db, max_db)
    return level_db


def check_range(flag: str, value: float | None, minimum: float, maximum: float) -> None:
    """Raise BadInput unless the option `flag` was not given (None), or lies within the bounds."""
    if value is not None and not minimum <= value <= maximum:
        raise BadInput(
            f"{flag} {value:g} is out of range; give a number from {minimum:g} to {maximum:g}"
        )


def check_positive_seconds(flag: str, seconds: float) -> None:
    """Raise BadInput unless the time that was given with the option `flag` is above zero."""
    if not seconds > 0:
        raise BadInput(f"{flag} {seconds:g} is out of range; give a time above zero")
