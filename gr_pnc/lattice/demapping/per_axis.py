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

    A received symbol is y = h·(I + jQ) + noise, with h = scale·(channel gain). With
    u = y·conj(h) / |h|, the amplitude I has the likelihood 2^−(Re u − |h|·I)², and Q uses Im u. The
    label of an amplitude is (amplitude + 1/2) modulo M. For example, −1.5, −0.5, 0.5 and 1.5 have
    the labels 3, 0, 1 and 2. Together with `_combine_axes`, this computes the same as the NumPy
    function `reference.joint_llr`.

    Args:
        observation: float32, of shape (6, a multiple of 16), divided by sqrt(2·ln 2·noise variance
            in one real dimension). Rows 0 and 1 are the real and imaginary parts of the received
            symbols, and rows 4 and 5 of their channel gains. Rows 2 and 3 are ignored.
        scale: The complex factor by which the transmitter multiplies the QAM.
        pam: The M amplitudes of one axis, float32, at spacing 1 and centred on 0.
        soft_bits: From this bit of the label up, only the signs of the LLRs are right.

    Returns:
        float32, of shape (2·groups of 16 symbols, M, 16): all the groups for I, and then all for Q.
        Row 2^l + v of a group, for v < 2^l, is ln(W(v) / W(v + 2^l)). W(k) sums the likelihoods of
        the amplitudes whose label modulo 2^(l+1) is k. Row 0 is not written.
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
    """Return the real (I) and imaginary (Q) parts of lattice points, each as a uint8 modulo 256.

    For example, the byte 0b1000 is the point (1 + j)³ = −2 + 2j, which gives I = 254 and Q = 2.
    With `odd_order`, it becomes −4, which gives I = 252 and Q = 0.

    Args:
        known: The points Σ d_l·(1 + j)^l, as uint8 with the binary digit d_l in bit l, of shape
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

    Let I + jQ = (sent point − known)·(1 + j)^odd_order, and m = (level + odd_order) // 2. The table
    gives the LLRs A and B of bit m of I and of Q, given that their lower bits are 0.

    - If level + odd_order is even, the digit is the XOR of the two bits. Its LLR is
    ln((1 + e^(A+B)) / (e^A + e^B)) (box-plus).
    - If it is odd, both bits equal the digit. Its LLR is A + B.

    Together with `_axis_llrs`, this computes the same as the NumPy function `reference.joint_llr`.

    Args:
        table: float32, of shape (2·groups of 16 symbols, PAM amplitudes, 16), first for I and then
            for Q. Row 2^l + v of a group is the LLR of bit l of that coordinate of the sent point
            times (1 + j)^odd_order, given that the bits below have the value v.
        known: The decoded part Σ d_l·(1 + j)^l of each point, as a uint8 with the binary digit d_l
            in bit l. Its shape is (block length, columns). Its digits below `level` must be right.
        level: The number of the digit.
        odd_order: 1 if the constellation has an odd number of bits per point, and otherwise 0.
        symbols: The index in the table of each I value and then each Q value, of shape
            (2·known.size,). None means in order.
        soft: If False, only the signs of the LLRs need be right.

    Returns:
        ln(P(0) / P(1)) for digit `level` of (sent point − known): float32, in the shape of `known`.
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

        It writes each symbol as _scale·(I + jQ). I and Q come from `_pam`, which holds
        2^ceil(m / 2) amplitudes at spacing 1, centred on 0. If m is odd, the constellation uses
        only half of these points, like the black squares of a chessboard, and `_scale` includes a
        factor 1 / (1 + j).

        Args:
            constellation: The transmitter's 2^m equally likely lattice `points`, and the complex
                `scale` by which it multiplies them.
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
            A function (level, known, blocks=None, soft=True) that gives float32 LLRs in the shape
            of `known`. Write the sent lattice point as Σ d_l·(1 + j)^l, with binary digits d_l.
            `known` holds the decoded digits: one uint8 for each symbol, with d_l in bit l. The LLR
            is ln(P(d_level equals its bit in `known`) / P(it differs)), given that all lower digits
            equal their bits in `known`. `known` has the shape (block length, columns), and `blocks`
            gives each column's code block. If `soft` is False, only the signs need be right.
        """
        table = _axis_llrs(observation, self._scale, self._pam, self._soft_bits)

        def level_llrs(
            level: int, known: Array, blocks: Array | None = None, soft: bool = True
        ) -> Array:
            """Return the LLR of one digit of each lattice point s, given its lower digits.

            The LLR is ln(P(digit `level` of s equals that of `known`) / P(it differs)). Both
            probabilities count only the points s whose lower digits equal those of `known`. Here
            s = Σ d_l·(1 + j)^l, with binary digits d_l, is the sent point.

            Args:
                level: The number l of the digit, from 0.
                known: The decoded part of each s, uint8, with d_l in bit l. Its shape is
                    (block length, columns).
                blocks: The index of the received code block for each column, of shape (columns,).
                    By default, column c is code block c.
                soft: If False, only the signs of the LLRs need be right.

            Returns:
                The LLRs, float32, in the shape of `known`.
            """
            # `table` holds the LLRs of all I values and then of all Q values, hence the factors 2.
            symbols = symbol_indices(blocks, 2 * len(known), 2 * observation.shape[1])
            return _combine_axes(table, known, level, self._odd_order, symbols, soft)

        return level_llrs
