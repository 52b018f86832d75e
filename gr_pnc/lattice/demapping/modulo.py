"""The paper's demapper: equalise by one gain, and reduce modulo φ = 1 + j at each level.

After equalisation a symbol is a Gaussian integer s plus noise. Digit l of s − known is the parity
of p + q, where p + jq = (s − known) / φ^l. So its LLR is the box-plus of the LLRs of the parities
of p and q. This treats the constellation as infinite, and any mismatch of the two gains as noise.
"""

import numpy as np
from numpy import float32

from gr_pnc.arrays import Array
from gr_pnc.kernels.decorators import inlined, kernel
from gr_pnc.lattice import ring
from gr_pnc.lattice.constellation import Constellation
from gr_pnc.lattice.demapping.approximations import LN2, approximate_log2, likelihood_of
from gr_pnc.lattice.demapping.interface import LevelLlrs

_INVERSE_PHI_POWERS = [complex(1 / power) for power in ring.PHI_POWERS]
_MIN_GAIN_POWER = float32(1e-6)
"""The minimum of the scaled |gain|² by which a symbol is divided. An erased symbol's gain is 0."""
_CHUNK_SYMBOLS = 1024
"""Symbols that pass through the short loops together.

More spread each loop's overhead further, and fewer stay in the L1 cache from one loop to the next.
"""
_MIN_SNR = float32(1.5)
"""Below this scaled SNR, four terms of the sum over the integers are too few, and LLRs fade out.

A larger value would weaken LLRs that are accurate, and a smaller one would trust inaccurate ones.
"""
_MAX_CLEAR_OFFSET = float32(0.47)
"""Up to this distance from the nearest integer, an LLR surely has the sign that rounding gives.

A value nearer to 0.5 would skip the full computation more often, but risk a different sign.
"""
_MIN_ODDS = float32(1e-15)
"""The minimum of each factor in a product of two odds, which keeps the product from underflow."""


@kernel
def equalise(
    observation: Array, robot_weight: complex, controller_weight: complex, shift: complex
) -> Array:
    """Divide each symbol y by the gain h = robot_weight·a + controller_weight·b, and add `shift`.

    This is a one-tap zero-forcing equaliser. The NumPy version of this compiled kernel is
    `reference.equalise`.

    Args:
        observation: Float32, of shape (6, symbols). The rows are Re y, Im y, Re a, Im a, Re b and
            Im b, divided by sqrt(2·ln 2·σ²). Here y is the received symbol, a and b are the robot's
            and the controller's channel gains, and σ² is the noise variance per real dimension.
        robot_weight: The weight of a.
        controller_weight: The weight of b.
        shift: The constellation's centre. Adding it makes the noiseless result a Gaussian integer
            (a complex number with integer parts).

    Returns:
        float32, of shape (3, symbols): the real and imaginary parts of z = y / h + shift, and the
        scaled SNR |h|². The likelihood of a lattice point s is 2^−(|h|²·|z − s|²).
    """
    result = np.empty((3, observation.shape[1]), np.float32)
    robot_re = float32(robot_weight.real)
    robot_im = float32(robot_weight.imag)
    controller_re = float32(controller_weight.real)
    controller_im = float32(controller_weight.imag)
    for i in range(observation.shape[1]):
        a_re = observation[2, i]
        a_im = observation[3, i]
        b_re = observation[4, i]
        b_im = observation[5, i]
        h_re = robot_re * a_re - robot_im * a_im + controller_re * b_re - controller_im * b_im
        h_im = robot_re * a_im + robot_im * a_re + controller_re * b_im + controller_im * b_re
        power = h_re * h_re + h_im * h_im
        inverse = float32(1) / max(power, _MIN_GAIN_POWER)
        product_re = observation[0, i] * h_re + observation[1, i] * h_im
        result[0, i] = product_re * inverse + float32(shift.real)
        product_im = observation[1, i] * h_re - observation[0, i] * h_im
        result[1, i] = product_im * inverse + float32(shift.imag)
        result[2, i] = power
    return result


@inlined
def _wrong_parity_odds(offset: float32, snr: float32) -> float32:
    """Return the odds that a noisy integer has the opposite parity to the integer nearest to it.

    The result is (L(1 − f) + L(1 + f)) / (L(f) + L(2 − f)), with f = |offset| and
    L(d) = 2^−(snr·d²). So it counts the four nearest integers: two of the opposite parity in the
    numerator, and two of the same parity in the denominator.

    Args:
        offset: The noisy value minus its nearest integer, from −0.5 to 0.5.
        snr: 1 / (2·ln 2·σ²), where σ² is the variance of the noise.
    """
    # Each exponent is snr·((k ± |offset|)² − offset²), for an integer k = 1 or 2 steps away.
    cross_term = float32(2) * abs(offset) * snr
    opposite_parity = likelihood_of(snr - cross_term) + likelihood_of(snr + cross_term)
    same_parity = float32(1) + likelihood_of(float32(4) * snr - float32(2) * cross_term)
    return float32(opposite_parity / same_parity)


@kernel
def modulo_llr(equalised: Array, known: Array, level: int, inverse: complex, soft: bool) -> Array:
    """Return the LLR of one digit of s − known, in base φ = 1 + j, from z = s + noise.

    s is a lattice point, whose digits below `level` must equal those of `known`. Then
    (s − known) / φ^level has whole real and imaginary parts, and the wanted digit is their sum
    modulo 2. The steps are:

    - Compute p + jq = (z − known) / φ^level, which has the SNR S = 2^level·SNR.
    - Find the odds P and Q that rounding gives p and q the wrong parity.
    - Take ln((1 + P·Q) / (P + Q)), and negate it if round(p) + round(q) is odd.

    If S < _MIN_SNR, the odds use _MIN_SNR, and the LLR is multiplied by (S / _MIN_SNR)⁴. The NumPy
    version of this compiled kernel is `reference.modulo_llr`.

    Args:
        equalised: float32, of shape (3, symbols). The rows are Re z, Im z and the SNR, which is
            scaled so that a point at distance d has the likelihood 2^−(SNR·d²).
        known: The decoded part Σ d_l·φ^l of each s, as a uint8 with the binary digit d_l in bit l.
            It has any shape with one element for each symbol, in the order of `equalised`.
        level: The number of the digit, from 0.
        inverse: φ^−level.
        soft: If False, only the signs of the LLRs are right.

    Returns:
        ln(P(0) / P(1)) for digit `level` of s − known, float32, in the shape of `known`.
    """
    digits = known.reshape(-1)
    llr = np.empty(len(digits), np.float32)
    inverse_re = float32(inverse.real)
    inverse_im = float32(inverse.imag)
    snr_gain = float32(1 << level)  # Each level doubles the squared distance between points.
    offsets_re = np.empty(_CHUNK_SYMBOLS, np.float32)
    offsets_im = np.empty(_CHUNK_SYMBOLS, np.float32)
    level_snrs = np.empty(_CHUNK_SYMBOLS, np.float32)
    known_re = np.empty(_CHUNK_SYMBOLS, np.int8)
    known_im = np.empty(_CHUNK_SYMBOLS, np.int8)
    # Short loops overlap better in the CPU than one long chain of operations does.
    for start in range(0, len(digits), _CHUNK_SYMBOLS):
        count = min(_CHUNK_SYMBOLS, len(digits) - start)
        values_re = equalised[0, start:]
        values_im = equalised[1, start:]
        snrs = equalised[2, start:]
        chunk_digits = digits[start:]
        chunk_llr = llr[start:]

        # Step 1: remove the known part, divide by φ^level, and round. This gives each LLR's sign.
        for i in range(count):
            known_re[i], known_im[i] = ring.to_parts(chunk_digits[i])
        needs_odds = np.int32(soft)
        for i in range(count):
            real = values_re[i] - float32(known_re[i])
            imaginary = values_im[i] - float32(known_im[i])
            p = real * inverse_re - imaginary * inverse_im
            q = real * inverse_im + imaginary * inverse_re
            nearest_p = np.rint(p)
            nearest_q = np.rint(q)
            offsets_re[i] = p - nearest_p
            offsets_im[i] = q - nearest_q
            level_snrs[i] = max(snrs[i] * snr_gain, _MIN_SNR)
            fade = (snrs[i] * snr_gain / level_snrs[i]) ** 2  # It is 1 unless the SNR is low.
            # The sign is +1 if the rounded p + q is even. LN2 turns step 3's log2 into ln.
            sign = float32(np.int32(1 - 2 * (np.int32(nearest_p + nearest_q) & 1)))
            chunk_llr[i] = sign * LN2 * fade * fade

        # Step 2: stop here if only signs are wanted, and no value is close to a decision boundary.
        for i in range(count):
            is_close = max(abs(offsets_re[i]), abs(offsets_im[i])) > _MAX_CLEAR_OFFSET
            needs_odds = np.int32(needs_odds | np.int32(is_close))
        if not needs_odds:
            continue

        # Step 3: replace each offset by its odds, and combine the two axes into the magnitude.
        for offsets in (offsets_re, offsets_im):
            for i in range(count):
                offsets[i] = _wrong_parity_odds(offsets[i], level_snrs[i])
        for i in range(count):
            both_wrong = max(offsets_re[i], _MIN_ODDS) * max(offsets_im[i], _MIN_ODDS)
            ratio = (float32(1) + both_wrong) / (offsets_re[i] + offsets_im[i])
            chunk_llr[i] *= approximate_log2(ratio)
    return llr.reshape(known.shape)


class ModuloDemapper:
    """Equalises by a weighted mean of the two gains, and reduces modulo 1 + j at each level."""

    def __init__(
        self, robot: Constellation, controller: Constellation, rotation: int, robot_share: float
    ) -> None:
        """Set up the one-tap equaliser for the sum j^rotation·x_robot + x_controller.

        For the robot's channel gain a and the controller's gain b, a received symbol y becomes

            z = y / h + j^rotation·robot.centre + controller.centre,
            h = scale·(robot_share·a / j^rotation + (1 − robot_share)·b).

        If a = j^rotation·b, then z is a Gaussian integer (whole real and imaginary parts) plus
        noise.

        Args:
            robot: The robot's constellation. A symbol is scale·(Gaussian integer − centre).
            controller: The controller's constellation, which has the same scale.
            rotation: The phase rotation of the robot's symbols, in steps of 90°, from 0 to 3.
            robot_share: The weight of the robot's gain in the mean of the two gains, from 0 to 1.
        """
        unit = complex(ring.UNITS[rotation])
        self._robot_weight = complex(controller.scale * robot_share / unit)
        self._controller_weight = complex(controller.scale * (1 - robot_share))
        self._centre = complex(unit * robot.centre + controller.centre)

    def __call__(self, observation: Array, extra_noise: Array | None = None) -> LevelLlrs:
        """Equalise the received symbols by one gain, and return a function that gives their LLRs.

        It computes z = y / h + _centre, with h = _robot_weight·a + _controller_weight·b. The LLRs
        treat z as a lattice point plus noise. All points with whole real and imaginary parts
        (Gaussian integers) count as equally likely.

        Args:
            observation: float32, of shape (6, symbols). The rows are Re y, Im y, Re a, Im a, Re b
                and Im b, divided by sqrt(2·ln 2·σ²). y is the received symbol, a and b are the
                robot's and the controller's channel gains, and σ² is the noise variance per real
                dimension.
            extra_noise: Each symbol's interference, as a linear ratio to the noise power, of shape
                (symbols,). The symbol's SNR is divided by 1 + extra_noise.

        Returns:
            A function (level, known) that gives float32 LLRs in the shape of `known`. Write the
            lattice point as Σ d_l·(1 + j)^l, with binary digits d_l. `known` holds the decoded
            digits: one uint8 for each symbol, with d_l in bit l. The LLR is ln(P(d_level equals its
            bit in `known`) / P(it differs)), given that all lower digits equal their bits in
            `known`.
        """
        equalised = equalise(observation, self._robot_weight, self._controller_weight, self._centre)
        if extra_noise is not None:
            equalised[2] /= 1 + extra_noise  # Row 2 is each symbol's scaled SNR.

        def level_llrs(
            level: int, known: Array, blocks: Array | None = None, soft: bool = True
        ) -> Array:
            """Return the LLR of one digit of each lattice point s, given its lower digits.

            The LLR is ln(P(digit `level` of s equals that of `known`) / P(it differs)). Both
            probabilities count only the points s whose lower digits equal those of `known`. Here
            s = Σ d_l·(1 + j)^l, with binary digits d_l, is an equalised symbol without its noise.
            Symbol i of received code block k is in column i·(code blocks) + k of `equalised`.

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
            selected = equalised  # (3, symbols): real part, imaginary part and scaled SNR.
            if blocks is not None:
                selected = equalised.reshape(3, len(known), -1).take(blocks, axis=2).reshape(3, -1)
            return modulo_llr(selected, known, level, _INVERSE_PHI_POWERS[level], soft)

        return level_llrs
