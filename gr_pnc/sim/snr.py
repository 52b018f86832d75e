"""The paper's definition of SNR, conversions to and from dB, and the parser for ranges of SNRs.

The paper's SNR is p_A·N / (K_A·N_0): the robot's energy per information bit over the noise density.
A block has N symbols and K_A information bits, and p_A is the mean power of the robot's
constellation before it is centred.
"""

import math

import numpy as np

from gr_pnc.errors import BadInput
from gr_pnc.lattice import Coding

MAX_POINTS = 1000
"""The maximum number of SNRs in one list. The bound catches a mistyped step."""
SNR_LIMIT_DB = 100
"""The maximum magnitude of an SNR that a user may give, in dB."""

_DECIMALS = 9
"""Values in dB are rounded to this many decimals, which removes floating-point error."""
_STEP_TOLERANCE = 1e-9
"""A range includes LAST even if rounding error leaves it short by this fraction of a step."""
_RANGE_HELP = "write FIRST:LAST:STEP in dB, such as 4:9:0.5, or numbers, such as 8 or 6,7,8"


def uncentred_power(order: int) -> float:
    """Return the mean power of a constellation of 2^order points, as the paper lists it.

    The points are the Gaussian integers of minimum power in each residue class modulo φ^order,
    where φ = 1 + j. The lattice spacing is 1, and the mean of the points is not subtracted.

    >>> [uncentred_power(order) for order in (2, 3, 4)]
    [1.0, 1.5, 3.0]
    """
    side = 2 ** ((order + 1) // 2)
    coordinates = np.arange(side) - side // 2
    real, imaginary = np.meshgrid(coordinates, coordinates)
    power = real**2 + imaginary**2
    if order % 2:
        # At an odd order, the square holds each residue class twice, half a diagonal apart.
        power = np.minimum(power, np.roll(power, side // 2, axis=(0, 1)))
    return float(power.mean())


def paper_energy_per_bit(coding: Coding, robot_bits: int) -> float:
    """Return the robot's energy per information bit, p_A·N / K_A, as the paper defines it.

    The paper's SNR is this energy over N_0.

    Args:
        coding: Gives the block length N in symbols, and the order of the robot's constellation,
            whose uncentred mean power at lattice spacing 1 is p_A.
        robot_bits: K_A, the information bits in one of the robot's blocks.
    """
    return uncentred_power(coding.robot_order) * coding.block_length / robot_bits


def from_decibels(level_db: float) -> float:
    """Convert a level in dB to a linear power ratio."""
    return float(10 ** (level_db / 10))


def to_decibels(ratio: float) -> float:
    """Convert a linear power ratio to dB.

    The result is rounded, so that a value that passed through `from_decibels` comes back exactly
    as it was typed.
    """
    return round(10 * math.log10(ratio), _DECIMALS) + 0.0  # Adding 0.0 turns −0.0 into 0.0.


def parse_snrs(text: str) -> list[float]:
    """Parse a comma-separated list of SNRs in dB, and drop repeated values.

    Each item is one number, or a range `FIRST:LAST:STEP` that includes LAST.

    >>> parse_snrs("4:5:0.5, 8")
    [4.0, 4.5, 5.0, 8.0]
    """
    values = [value for item in text.split(",") for value in _parse_range(item.strip())]
    if len(values) > MAX_POINTS:
        raise BadInput(f"the list has {len(values)} SNRs; give at most {MAX_POINTS}")
    return list(dict.fromkeys(values))


def _parse_range(text: str) -> list[float]:
    """Return the SNRs in dB that one number, `FIRST:LAST` or `FIRST:LAST:STEP` stands for.

    Raises:
        BadInput: If the range is malformed, out of bounds, empty or too long.
    """
    first, last, step = _read_range_fields(text)
    if not (abs(first) <= SNR_LIMIT_DB and abs(last) <= SNR_LIMIT_DB):
        raise BadInput(f"the SNR {text!r:.60} must lie within ±{SNR_LIMIT_DB} dB; {_RANGE_HELP}")
    if last < first:
        example = f"{last:g}:{first:g}:{abs(step) or 1:g}"
        raise BadInput(f"the SNR range {text} runs backwards; put the lower SNR first: {example}")
    if not 0 < step < math.inf:
        example = f"{first:g}:{last:g}:0.5"
        raise BadInput(f"the SNR range {text} is empty; give a step above 0, as in {example}")
    steps = (last - first) / step + _STEP_TOLERANCE
    if steps >= MAX_POINTS:
        raise BadInput(f"the SNR range {text} has over {MAX_POINTS} points; use a larger step")
    return [round(first + index * step, _DECIMALS) for index in range(int(steps) + 1)]


def _read_range_fields(text: str) -> tuple[float, float, float]:
    """Return the three numbers of `FIRST:LAST:STEP`, in dB. LAST defaults to FIRST, STEP to 1."""
    fields = text.replace("−", "-").lower().replace("db", "").split(":")
    try:
        numbers = [float(field) for field in fields]
    except ValueError:
        problem = "cannot be read" if text else "is empty"
        raise BadInput(f"the SNR range {text!r:.60} {problem}; {_RANGE_HELP}") from None
    if len(numbers) > 3:
        raise BadInput(f"the SNR range {text!r:.60} has too many fields; {_RANGE_HELP}")
    first = numbers[0]
    last = numbers[1] if len(numbers) > 1 else first
    step = numbers[2] if len(numbers) > 2 else 1.0
    return first, last, step
