"""Likelihoods along one axis, of points that lie on evenly spaced lines: for the quick demappers.

Lengths are multiplied by UNIT, so that a squared distance counts in the steps of a float's
exponent, and its weight takes no more than a conversion.
"""

from typing import Any

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.kernels.decorators import inlined
from gr_pnc.kernels.simd import load
from gr_pnc.kernels.simd_arithmetic import floor, square_root, with_bits

_F = np.float32
OCTAVE = _F(2**23)
UNIT = _F(2**11.5)
TOP = _F((127 + 50) * 2**23)
"""The likeliest line weighs 2^50, so that neither a product nor a sum leaves a float's range."""
_FLAT_FROM, _BOTTOM = _F(TOP * 15 / 16 - 56.25 * OCTAVE), _F(TOP - 110 * OCTAVE)
_FARTHEST = _F(1500)
"""Beyond any pair of symbols. Further out, rounding could lift a weight far above the top."""


@inlined
def weight(exponent: Any) -> Any:
    """Of TOP − distance², with the tail flattened as in `likelihood`.

    It is straight between powers of two, which puts it within 3% of a multiple of the true one.
    """
    return with_bits(max(max(exponent, exponent * _F(1 / 16) + _FLAT_FROM), _BOTTOM))


@inlined
def turned_back(seen: Array, at: int) -> tuple[Any, Any, Any, Any, Any]:
    """Sixteen symbols of an observation, in the axes of the controller's gain.

    Returns the two parts of what was received, the two of the robot's gain, and the controller's.
    """
    symbols = seen.shape[1]
    y_re = max(min(load(seen, at), _FARTHEST), -_FARTHEST)
    y_im = max(min(load(seen, at + symbols), _FARTHEST), -_FARTHEST)
    a_re, a_im = load(seen, at + 2 * symbols), load(seen, at + 3 * symbols)
    b_re, b_im = load(seen, at + 4 * symbols), load(seen, at + 5 * symbols)
    size = square_root(b_re * b_re + b_im * b_im + _F(1e-20))
    b_re, b_im = b_re * (UNIT / size), b_im * (UNIT / size)
    y_re, y_im = y_re * b_re + y_im * b_im, y_im * b_re - y_re * b_im
    return y_re, y_im, a_re * b_re + a_im * b_im, a_im * b_re - a_re * b_im, size * UNIT


@inlined
def least_distance(value: Any, step: Any, per_step: Any, lines: Array) -> Any:
    """Squared, from `value` to the nearest of step·lines."""
    spacing = lines[1] - lines[0]
    nearest = floor((value * per_step - lines[0]) * (_F(1) / spacing) + _F(0.5))
    gap = value - step * min(max(nearest * spacing + lines[0], lines[0]), lines[-1])
    return gap * gap
