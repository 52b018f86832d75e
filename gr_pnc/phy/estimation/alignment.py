"""The relay's measure of how well the two ends of an uplink line up."""

import cmath
import math

import numpy as np

from gr_pnc.arrays import Array, Samples
from gr_pnc.kernels.decorators import kernel
from gr_pnc.phy.estimation.channel import TINY


@kernel
def compare_ends(
    robot: Samples, controller: Samples, robot_snr: Array, controller_snr: Array, steps: float
) -> tuple[Array, float]:
    """From each end's gains (symbols, cells), and its SNR in each segment.

    Returns five rows with a number for each segment, flattened: the robot's gain and the
    controller's, as inversion would leave them; the noise; the phase between the two; and the
    relative power of what differs by subcarrier. Also the rms of steps × robot / controller − 1.
    """
    segments, cells = len(robot_snr), robot.shape[1]
    rows, error, total = np.empty((5, segments)), 0.0, TINY
    for segment in range(segments):
        symbol = (2 * segment + 1) * len(robot) // (2 * segments)
        cross, first, second, under_first, under_second = 0j, TINY, TINY, 0.0, 0.0
        for cell in range(cells):
            a, b = complex(robot[symbol, cell]), complex(controller[symbol, cell])
            cross += a * b.conjugate()
            first += a.real**2 + a.imag**2
            second += b.real**2 + b.imag**2
            under_first += 1 / (a.real**2 + a.imag**2 + TINY)
            under_second += 1 / (b.real**2 + b.imag**2 + TINY)
        powers = cells / under_first, cells / under_second
        rows[0, segment], rows[1, segment] = math.sqrt(powers[0]), math.sqrt(powers[1])
        # The stronger end tells the noise best.
        if robot_snr[segment] > controller_snr[segment]:
            rows[2, segment] = powers[0] / max(robot_snr[segment], 0.01) + TINY
        else:
            rows[2, segment] = powers[1] / max(controller_snr[segment], 0.01) + TINY
        rows[3, segment] = cmath.phase(cross)
        rows[4, segment] = max(0.0, 1 - abs(cross) ** 2 / (first * second))
        error += steps**2 * first - 2 * steps * cross.real + second
        total += second
    return rows.ravel(), math.sqrt(max(error, 0.0) / total)
