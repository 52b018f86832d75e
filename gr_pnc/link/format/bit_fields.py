"""Numbers as the bit fields of a header."""

import math
from collections.abc import Iterable
from typing import NamedTuple


class Scale(NamedTuple):
    """A real number in `width` bits."""

    width: int
    lowest: float
    step: float

    def code(self, value: float) -> int:
        width, lowest, step = self
        steps, most = float(value - lowest) / step, (1 << width) - 1
        if 0 <= steps <= most:
            return round(steps)
        return most if most < steps < math.inf else 0

    def value(self, code: int) -> float:
        return self.lowest + code * self.step


_GAIN_DB = Scale(10, -90, 0.1)


def gain_code(gain: float) -> int:
    """Ten bits, in which zero stands for none."""
    return max(1, _GAIN_DB.code(20 * math.log10(gain))) if gain > 0 else 0


def gain_value(code: int) -> float:
    return float(10 ** (_GAIN_DB.value(code) / 20)) if code else 0.0


def pack(values: Iterable[int], widths: tuple[int, ...], size: int) -> bytes:
    """From the top bit down, in `size` bytes."""
    word = 0
    for value, width in zip(values, widths, strict=True):
        word = word << width | value & (1 << width) - 1
    return (word << 8 * size - sum(widths)).to_bytes(size, "big")


def unpack(data: bytes, widths: tuple[int, ...]) -> list[int]:
    word, left = int.from_bytes(data, "big"), 8 * len(data)
    return [word >> (left := left - width) & (1 << width) - 1 for width in widths]
