"""The relay's measurement of how well the two end nodes' channels agree in one uplink.

Physical-layer network coding (PNC) works best if both signals arrive with the same lattice spacing
and the same phase on every subcarrier. Uplink power control and rate control use this measurement.
"""

import cmath
import math

import numpy as np

from gr_pnc.arrays import Array, Samples
from gr_pnc.kernels.decorators import kernel
from gr_pnc.phy.estimation.channel import TINY

MIN_SNR = 0.01
"""The floor on the linear SNR from which the noise is inferred: −20 dB.

A lower floor reports more noise for a segment that was lost. A higher one hides such segments.
"""


@kernel
def compare_ends(
    robot: Samples,
    controller: Samples,
    robot_snr: Array,
    controller_snr: Array,
    spacing_ratio: float,
) -> tuple[Array, float]:
    """Compare the two end nodes' uplink channels in each segment (quarter) of a burst's payload.

    Let a and b be the robot's and the controller's channel in the middle OFDM symbol of a segment.
    With sums and means over the data subcarriers, the five rows of the result are:

    0. The robot's gain 1 / √mean(1 / |a|²), as a linear amplitude. This is the gain that channel
       inversion would give at the same transmit power.
    1. The controller's gain 1 / √mean(1 / |b|²), likewise.
    2. The power of noise and distortion per resource element: gain² / max(SNR, 0.01) of the end
       node with the higher SNR, which shows it best. In a tie that is the controller.
    3. The robot's phase relative to the controller's, arg Σ a · conj(b), in radians from −π to π.
    4. The ripple 1 − |Σ a · conj(b)|² / (Σ |a|² · Σ |b|²), from 0 to 1. This is the fraction of one
       channel's power that no complex multiple of the other explains.

    A plain NumPy version is `phy.reference.alignment.compare_ends`.

    Args:
        robot: The robot's channel, complex64, of shape (payload symbols, data subcarriers).
        controller: The controller's channel, of the same type and shape.
        robot_snr: The robot's linear SNR in each segment, of shape (segments,).
        controller_snr: The controller's, of the same shape.
        spacing_ratio: The robot's lattice spacing (the distance between neighbouring constellation
            points) over the controller's, at equal transmit power.

    Returns:
        The rows, one after the other, float64, of shape (5 · segments,): row r of segment s is at
        r · segments + s. Also the relative rms mismatch between the two received lattice spacings,
        √(Σ |spacing_ratio · a − b|² / Σ |b|²), with sums over all segments.
    """
    segments = len(robot_snr)
    subcarriers = robot.shape[1]
    rows = np.empty((5, segments))
    error_energy = 0.0
    total_energy = TINY
    for segment in range(segments):
        # 1. Sum over the subcarriers of the segment's middle symbol.
        symbol = (2 * segment + 1) * len(robot) // (2 * segments)
        correlation = 0j
        robot_energy = TINY
        controller_energy = TINY
        robot_inverse_sum = 0.0
        controller_inverse_sum = 0.0
        for k in range(subcarriers):
            a = complex(robot[symbol, k])
            b = complex(controller[symbol, k])
            correlation += a * b.conjugate()
            robot_energy += a.real**2 + a.imag**2
            controller_energy += b.real**2 + b.imag**2
            robot_inverse_sum += 1 / (a.real**2 + a.imag**2 + TINY)
            controller_inverse_sum += 1 / (b.real**2 + b.imag**2 + TINY)

        # 2. Fill the segment's column. The two powers are harmonic means.
        robot_power = subcarriers / robot_inverse_sum
        controller_power = subcarriers / controller_inverse_sum
        rows[0, segment] = math.sqrt(robot_power)
        rows[1, segment] = math.sqrt(controller_power)
        if robot_snr[segment] > controller_snr[segment]:
            rows[2, segment] = robot_power / max(robot_snr[segment], MIN_SNR) + TINY
        else:
            rows[2, segment] = controller_power / max(controller_snr[segment], MIN_SNR) + TINY
        rows[3, segment] = cmath.phase(correlation)
        rows[4, segment] = max(0.0, 1 - abs(correlation) ** 2 / (robot_energy * controller_energy))

        # 3. Add Σ |spacing_ratio · a − b|², in expanded form, to the mismatch.
        error_energy += (
            spacing_ratio**2 * robot_energy
            - 2 * spacing_ratio * correlation.real
            + controller_energy
        )
        total_energy += controller_energy
    return rows.ravel(), math.sqrt(max(error_energy, 0.0) / total_energy)
