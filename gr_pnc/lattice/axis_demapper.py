"""The joint demapper for one transmitter, worked out on the I and Q axes apart.

A hypercube of even order is square QAM, so each axis is a PAM with digits of its own, and costs
2^(order/2) likelihoods instead of 2^order. With x − known = 2^m·(p + jq), level 2m is the parity
of p + q: the box-plus of the axes' LLRs. Level 2m + 1 then sees p and q alike: their sum. A
hypercube of odd order, times φ, is the next square QAM with its level 0 known.
"""

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.kernels.decorators import inlined, kernel
from gr_pnc.kernels.simd import LANES, new_rows, store
from gr_pnc.lattice import likelihood, ring
from gr_pnc.lattice.constellation import Constellation
from gr_pnc.lattice.demappers import Evidence, symbols_of
from gr_pnc.lattice.line_weights import TOP, least_distance, turned_back, weight

_F = np.float32


@kernel
def _axis_llrs(seen: Array, scale: complex, pam: Array, soft: int) -> Array:
    """As `likelihood.pair_llrs`, of every I value and then of every Q value."""
    groups, side = seen.shape[1] // LANES, len(pam)
    llrs, sums = np.empty((2 * groups, side, LANES), np.float32), new_rows(side)
    cos, sin, size = _F(scale.real / abs(scale)), _F(scale.imag / abs(scale)), _F(abs(scale))
    for group in range(groups):
        real, imaginary, _, _, gain = turned_back(seen, group * LANES)
        step = gain * size
        per_step = _F(1) / step
        for axis, value in enumerate((real * cos + imaginary * sin, imaginary * cos - real * sin)):
            top = TOP + least_distance(value, step, per_step, pam)
            for line in range(side):
                gap, row = value - step * pam[line], (line + 1 + side // 2) & (side - 1)
                store(sums, row * LANES, weight(top - gap * gap))
            likelihood.fold_classes(llrs, (axis * groups + group) * side * LANES, sums, side, soft)
    return llrs


@inlined
def _axis_values(known: Array, odd: int) -> Array:
    """(2·length, columns): the real parts of `known`, times φ if `odd`, then the imaginary."""
    values = np.empty((2, known.size), np.uint8)
    digits, first, second = known.reshape(-1), values[0], values[1]
    for i in range(len(digits)):
        real, imaginary = ring.parts(digits[i])
        first[i] = real - imaginary if odd else real
        second[i] = real + imaginary if odd else imaginary
    return values.reshape(2 * len(known), -1)


@kernel
def _level_llr(
    llrs: Array, known: Array, level: int, odd: int, symbols: Array | None, soft: bool
) -> Array:
    digit, alike = divmod(level + odd, 2)
    both = likelihood.pick_llr(llrs, _axis_values(known, odd), digit, symbols).reshape(-1)
    llr = np.empty(known.shape, np.float32)
    first, second, out = both[: llr.size], both[llr.size :], llr.reshape(-1)
    if alike:
        for i in range(len(out)):
            out[i] = first[i] + second[i]
    elif soft:
        for i in range(len(out)):
            out[i] = likelihood.box_plus(first[i], second[i])
    else:
        for i in range(len(out)):
            out[i] = _F(-1) if (first[i] < 0) != (second[i] < 0) else _F(1)
    return llr


class AxisDemapper:
    """For the hypercube `sent`, as the second transmitter in a multiple of 16 symbols."""

    def __init__(self, sent: Constellation, soft: int) -> None:
        """Levels from `soft` on get only their signs right."""
        order = len(sent.points).bit_length() - 1
        self._odd, side = order % 2, 1 << (order + 1) // 2
        self._scale = complex(sent.scale / ring.PHI_POWERS[self._odd])
        self._pam = np.arange(side, dtype=np.float32) - _F((side - 1) / 2)
        self._soft_digits = (soft + self._odd + 1) // 2

    def __call__(self, seen: Array) -> Evidence:
        llrs = _axis_llrs(seen, self._scale, self._pam, self._soft_digits)

        def evidence(
            level: int, known: Array, blocks: Array | None = None, soft: bool = True
        ) -> Array:
            symbols = symbols_of(blocks, 2 * len(known), 2 * seen.shape[1])
            return _level_llr(llrs, known, level, self._odd, symbols, soft)

        return evidence
