"""Quantisation of real numbers, and packing of unsigned integers into a header's bit fields."""

import math
from collections.abc import Iterable
from typing import NamedTuple


class UniformQuantiser(NamedTuple):
    """A uniform quantiser for one header field: value = minimum + code · step.

    Attributes:
        width: The size of the field, in bits.
        minimum: The value of code 0, in the field's own unit.
        step: The difference between the values of neighbouring codes, in the same unit.
    """

    width: int
    minimum: float
    step: float

    def encode(self, value: float) -> int:
        """Return the code, from 0 to 2^width − 1, whose value is nearest to `value`.

        Code n stands for the value `minimum` + n · `step`. A finite value outside the range
        saturates. NaN and both infinities give code 0.
        """
        width, minimum, step = self
        steps = float(value - minimum) / step
        max_code = (1 << width) - 1
        if 0 <= steps <= max_code:
            return round(steps)
        return max_code if max_code < steps < math.inf else 0

    def decode(self, code: int) -> float:
        """Return the real value that a quantiser code stands for: minimum + code · step."""
        return self.minimum + code * self.step


_GAIN_DB = UniformQuantiser(width=10, minimum=-90, step=0.1)
GAIN_BITS = _GAIN_DB.width
"""The width of a header field that holds an amplitude gain."""


def encode_gain(gain: float) -> int:
    """Quantise a linear amplitude gain to a 10-bit code: −90 dB plus 0.1 dB per step.

    The code is round((20·log10(gain) + 90) / 0.1), limited to 1 to 1023. A gain that is not
    positive gets code 0, which means "no gain is given".
    """
    # The lowest positive gains get code 1, because code 0 is reserved.
    return max(1, _GAIN_DB.encode(20 * math.log10(gain))) if gain > 0 else 0


def decode_gain(code: int) -> float:
    """Return the linear amplitude gain of a 10-bit code: −90 dB plus 0.1 dB per step.

    Code 0 means "no gain is given", and gives 0.0.
    """
    return float(10 ** (_GAIN_DB.decode(code) / 20)) if code else 0.0


def pack(values: Iterable[int], widths: tuple[int, ...], size: int) -> bytes:
    """Pack integers into consecutive bit fields, starting at the most significant bit.

    Args:
        values: One integer for each field. Bits that do not fit into the field are dropped.
        widths: The width of each field, in bits.
        size: The length of the result, in bytes. The bits after the last field are zero.

    >>> pack([1, 2], (4, 8), 2).hex()
    '1020'
    """
    word = 0
    for value, width in zip(values, widths, strict=True):
        word = (word << width) | (value & ((1 << width) - 1))
    return (word << (8 * size - sum(widths))).to_bytes(size, "big")


def unpack(data: bytes, widths: tuple[int, ...]) -> list[int]:
    """Read consecutive unsigned bit fields of the given widths, from the most significant bit on.

    >>> unpack(bytes.fromhex("1020"), (4, 8))
    [1, 2]
    """
    word = int.from_bytes(data, "big")
    bits_left = 8 * len(data)
    values = []
    for width in widths:
        bits_left -= width
        values.append((word >> bits_left) & ((1 << width) - 1))
    return values
