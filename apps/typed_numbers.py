"""Numbers on a command line, as people type them."""

import re

from gr_pnc.errors import BadInput


def read_count(flag: str, text: str | None) -> int | None:
    """From 1000, 1e3 or 1,000."""
    if text is None:
        return None
    try:
        number = float(re.sub(r",(?=\d{3}(,|$))", "", text))
    except ValueError:
        number = 0.0
    if not (1 <= number <= 1e12 and number.is_integer()):
        raise BadInput(
            f"{flag} {text!r:.60} will not do; use a whole number from 1 to 1e12, such as 1000"
        )
    return int(number)


def read_decibels(flag: str, text: str | None, least: float, most: float) -> float | None:
    """From 12, 12dB or −3 dB."""
    if text is None:
        return None
    try:
        level = float(text.replace("−", "-").lower().strip().removesuffix("db"))
    except ValueError:
        raise BadInput(f"{flag} {text!r:.60} will not do; use a number of dB, such as 12") from None
    check_within(flag, level, least, most)
    return level


def check_within(flag: str, value: float | None, least: float, most: float) -> None:
    if value is not None and not least <= value <= most:
        raise BadInput(f"{flag} {value:g} will not do; use a number from {least:g} to {most:g}")
