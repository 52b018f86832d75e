"""The two ways to state an SNR, and the ranges that users write."""

import math

import numpy as np

from gr_pnc.errors import BadInput
from gr_pnc.lattice import Coding

MAX_POINTS = 1000
SNR_LIMIT_DB = 100


def listed_power(order: int) -> float:
    """The paper's p: the mean power of the smallest remainders mod φ^order, not centred.

    >>> [listed_power(order) for order in (2, 3, 4)]
    [1.0, 1.5, 3.0]
    """
    side = 2 ** ((order + 1) // 2)
    real, imaginary = np.meshgrid(*[np.arange(side) - side // 2] * 2)
    power = real**2 + imaginary**2
    if order % 2:
        # The square holds each class twice, half a diagonal apart.
        power = np.minimum(power, np.roll(power, side // 2, axis=(0, 1)))
    return float(power.mean())


def paper_signal(coding: Coding, robot_bits: int) -> float:
    """p_A·N / K_A, which the paper's SNR sets against N_0."""
    return listed_power(coding.robot_order) * coding.block_length / robot_bits


def from_decibels(level_db: float) -> float:
    return float(10 ** (level_db / 10))


def to_decibels(ratio: float) -> float:
    """Rounded, so that a value that went through `from_decibels` comes back as it was typed."""
    return round(10 * math.log10(ratio), 9) + 0.0


def parse_snrs(text: str) -> list[float]:
    """Values in dB from `FIRST:LAST:STEP` (LAST included), one number, or a list of either.

    >>> parse_snrs("4:5:0.5, 8")
    [4.0, 4.5, 5.0, 8.0]
    """
    values = [value for part in text.split(",") for value in _parse_range(part.strip())]
    if len(values) > MAX_POINTS:
        raise BadInput(f"{len(values)} SNRs are too many; {MAX_POINTS} is the most")
    return list(dict.fromkeys(values))


def _parse_range(text: str) -> list[float]:
    cure = "write FIRST:LAST:STEP in dB, such as 4:9:0.5, or numbers, such as 8 or 6,7,8"
    fields = text.replace("−", "-").lower().replace("db", "").split(":")
    try:
        numbers = [float(field) for field in fields]
    except ValueError:
        problem = "cannot be read" if text else "is empty"
        raise BadInput(f"the SNR range {text!r:.60} {problem}; {cure}") from None
    if len(numbers) > 3:
        raise BadInput(f"the SNR range {text!r:.60} has too many fields; {cure}")
    first, last = numbers[0], numbers[min(1, len(numbers) - 1)]
    step = numbers[2] if len(numbers) == 3 else 1.0
    if not (abs(first) <= SNR_LIMIT_DB and abs(last) <= SNR_LIMIT_DB):
        raise BadInput(f"the SNR {text!r:.60} must lie within ±{SNR_LIMIT_DB} dB; {cure}")
    if last < first:
        example = f"{last:g}:{first:g}:{abs(step) or 1:g}"
        raise BadInput(f"the SNR range {text} runs backwards; put the lower first: {example}")
    if not 0 < step < math.inf:
        example = f"{first:g}:{last:g}:0.5"
        raise BadInput(f"the SNR range {text} is empty: its step must be above 0, as in {example}")
    steps = (last - first) / step + 1e-9
    if steps >= MAX_POINTS:
        raise BadInput(f"the SNR range {text} has over {MAX_POINTS} points; take a larger step")
    return [round(first + index * step, 9) for index in range(int(steps) + 1)]
