"""The approximate joint demapper for one transmitter, computed on the I and Q axes separately.

A hypercube constellation of even order is a square QAM. So each axis is a PAM with binary digits of
its own, and costs 2^(order/2) likelihoods instead of 2^order.

Write x − known = 2^m·(p + jq). The digit at level 2m is the parity of p + q, so its LLR is the
box-plus of the two axes' LLRs. At level 2m + 1, p and q have the same parity, which is the digit.
Its LLR is the sum of the two axes' LLRs.

A hypercube of odd order, multiplied by φ = 1 + j, is the next larger square QAM with its level 0
known.
"""

import numpy as np
from numpy import float32

from gr_pnc.arrays import Array
from gr_pnc.kernels.decorators import inlined, kernel
from gr_pnc.kernels.simd import LANES, new_vector_array, store
from gr_pnc.lattice import ring
from gr_pnc.lattice.constellation import Constellation
from gr_pnc.lattice.demapping.approximations import box_plus
from gr_pnc.lattice.demapping.interface import LevelLlrs
from gr_pnc.lattice.demapping.line_weights import (
    PEAK_BITS,
    distance_to_nearest_line,
    line_weight,
    load_derotated,
)
from gr_pnc.lattice.demapping.llr_table import fold_classes, pick_llr, symbol_indices


@kernel
def _axis_llrs(observation: Array, scale: complex, pam: Array, soft_bits: int) -> Array:
    """Tabulate the LLRs of the bits of a square QAM's I and Q values, each as a PAM.

    A PAM amplitude is labelled by the integer (amplitude + 1/2) modulo the number of amplitudes.
    Together with `_combine_axes`, it computes the same as the NumPy function `reference.joint_llr`.

    Args:
        observation: float32, of shape (6, a multiple of 16), divided by sqrt(2·ln 2·noise variance
            in one real dimension). Rows 0 and 1 are the real and imaginary parts of the received
            symbols, and rows 4 and 5 of their channel gains. Rows 2 and 3 are ignored.
        scale: The complex factor by which the transmitter multiplies the QAM.
        pam: The M amplitudes of one axis, float32, at spacing 1 and centred on 0.
        soft_bits: From this bit of the label up, only the signs of the LLRs are right.

    Returns:
        float32, of shape (2·groups of 16 symbols, M, 16): all the groups for I, and then all for Q.
        Row 2^l + v of a group is ln(P(0) / P(1)) for bit l of the label, given that the bits below
        have the value v. Row 0 is not written.
    """
    groups = observation.shape[1] // LANES
    side = len(pam)
    table = np.empty((2 * groups, side, LANES), np.float32)
    weights = new_vector_array(side)
    cos = float32(scale.real / abs(scale))
    sin = float32(scale.imag / abs(scale))
    magnitude = float32(abs(scale))
    for group in range(groups):
        real, imaginary, _, _, channel_gain = load_derotated(observation, group * LANES)
        gain = channel_gain * magnitude
        inverse_gain = float32(1) / gain
        for axis, value in enumerate((real * cos + imaginary * sin, imaginary * cos - real * sin)):
            # The weights are relative to that of the nearest amplitude.
            peak = PEAK_BITS + distance_to_nearest_line(value, gain, inverse_gain, pam)
            for line in range(side):
                error = value - gain * pam[line]
                label = (line + 1 + side // 2) & (side - 1)
                store(weights, label * LANES, line_weight(peak - error * error))
            fold_classes(table, (axis * groups + group) * side * LANES, weights, side, soft_bits)
    return table


@inlined
def _axis_coordinates(known: Array, odd_order: int) -> Array:
    """Return the I and Q coordinates of Gaussian integers, as uint8 values modulo 256.

    Args:
        known: The integers, uint8, with the binary digit of (1 + j)^l in bit l, of shape
            (rows, columns).
        odd_order: If it is 1, they are first multiplied by 1 + j.

    Returns:
        An array of shape (2·rows, columns): all the real parts, and then all the imaginary parts.
    """
    coordinates = np.empty((2, known.size), np.uint8)
    digits = known.reshape(-1)
    in_phase = coordinates[0]
    quadrature = coordinates[1]
    for i in range(len(digits)):
        real, imaginary = ring.to_parts(digits[i])
        in_phase[i] = real - imaginary if odd_order else real
        quadrature[i] = real + imaginary if odd_order else imaginary
    return coordinates.reshape(2 * len(known), -1)


@kernel
def _combine_axes(
    table: Array, known: Array, level: int, odd_order: int, symbols: Array | None, soft: bool
) -> Array:
    """Combine the LLRs of the I and Q axes into those of one base-(1 + j) digit of a QAM point.

    Digit 2m of (point − known) is the XOR of bit m of its I and Q coordinates, so the two LLRs are
    combined by box-plus. For digit 2m + 1 both of those bits equal the digit, so the LLRs are
    added. Together with `_axis_llrs`, it computes the same as the NumPy function
    `reference.joint_llr`.

    Args:
        table: float32, of shape (2·groups of 16 symbols, PAM amplitudes, 16), first for I and then
            for Q. Row 2^l + v of a group is the LLR of bit l of that coordinate, given that the
            bits below have the value v.
        known: The decoded part of each point, uint8, with the digit of (1 + j)^l in bit l. Its
            shape is (block length, columns).
        level: The number of the digit.
        odd_order: 1 if the constellation is every second point of a square QAM, divided by 1 + j.
            The function then uses digit level + 1 of the square QAM's point. Otherwise 0.
        symbols: The index in the table of each I value and then each Q value, of shape
            (2·known.size,). None means in order.
        soft: If False, only the signs of the LLRs need be right.

    Returns:
        The LLRs, float32, in the shape of `known`. A positive value favours the digit 0.
    """
    bit, axes_agree = divmod(level + odd_order, 2)
    both_axes = pick_llr(table, _axis_coordinates(known, odd_order), bit, symbols).reshape(-1)
    llr = np.empty(known.shape, np.float32)
    in_phase = both_axes[: llr.size]
    quadrature = both_axes[llr.size :]
    flat_llr = llr.reshape(-1)
    if axes_agree:
        for i in range(len(flat_llr)):
            flat_llr[i] = in_phase[i] + quadrature[i]
    elif soft:
        for i in range(len(flat_llr)):
            flat_llr[i] = box_plus(in_phase[i], quadrature[i])
    else:
        for i in range(len(flat_llr)):
            flat_llr[i] = float32(-1) if (in_phase[i] < 0) != (quadrature[i] < 0) else float32(1)
    return llr


class AxisDemapper:
    """Demaps one transmitter's hypercube constellation as two PAMs. LLRs may be off by 0.12."""

    def __init__(self, constellation: Constellation, soft_levels: int) -> None:
        """Set up a demapper that treats the I and Q axes of a square QAM as two separate PAMs.

        Args:
            constellation: The transmitter's 2^m equally likely points. If m is odd, they are every
                second point of a square QAM, divided by 1 + j.
            soft_levels: From this level (digit in base 1 + j) up, LLRs have only the right sign.
        """
        order = len(constellation.points).bit_length() - 1
        side = 1 << (order + 1) // 2  # The number of PAM amplitudes on each axis.
        self._odd_order = order % 2
        self._scale = complex(constellation.scale / ring.PHI_POWERS[self._odd_order])
        self._pam = np.arange(side, dtype=np.float32) - float32((side - 1) / 2)
        # Two levels make one bit of each PAM. This many PAM bits need LLR magnitudes.
        self._soft_bits = (soft_levels + self._odd_order + 1) // 2

    def __call__(self, observation: Array) -> LevelLlrs:
        """Demap one transmitter's I and Q axes as two PAMs, and return a function for the LLRs.

        Args:
            observation: float32, of shape (6, a multiple of 16), divided by sqrt(2·ln 2·noise
                variance in one real dimension). Rows 0 and 1 are the real and imaginary parts of
                the received symbols, and rows 4 and 5 of their channel gains. Rows 2 and 3 are
                ignored. Each row is flattened from (block length, code blocks).

        Returns:
            A function (level, known, blocks=None, soft=True). It gives ln(P(0) / P(1)) for the
            binary digit of (1 + j)^level in (sent lattice point − known), given that the lower
            digits are 0. `known` is the decoded part: uint8, (block length, columns), with digit l
            in bit l. `blocks` gives each column's code block. If `soft` is False, only the signs
            need be right. The LLRs are float32, in the shape of `known`.
        """
        table = _axis_llrs(observation, self._scale, self._pam, self._soft_bits)

        def level_llrs(
            level: int, known: Array, blocks: Array | None = None, soft: bool = True
        ) -> Array:
            """Return the LLRs of one digit of (lattice point − known), from those of I and Q.

            Args:
                level: Selects the binary digit of (1 + j)^level. The lower digits of the difference
                    are taken as 0.
                known: The decoded part of each point, uint8, with the digit of (1 + j)^l in bit l.
                    Its shape is (block length, columns).
                blocks: The index of the received code block for each column, of shape (columns,).
                    By default, column c is code block c.
                soft: If False, only the signs of the LLRs need be right.

            Returns:
                The LLRs, float32, in the shape of `known`. A positive value favours the digit 0.
            """
            # `table` holds the LLRs of all I values and then of all Q values, hence the factors 2.
            symbols = symbol_indices(blocks, 2 * len(known), 2 * observation.shape[1])
            return _combine_axes(table, known, level, self._odd_order, symbols, soft)

        return level_llrs
