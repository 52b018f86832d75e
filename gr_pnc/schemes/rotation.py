"""The relay's choice of the phase rotation with which it decodes the sum.

A lattice point that is rotated by 90° is another lattice point. So the relay can decode
j^k·x_robot + x_controller for any k, and no phase offset between the end nodes exceeds 45°.
"""

import cmath
import math

import numpy as np

from gr_pnc.arrays import Samples
from gr_pnc.kernels.decorators import kernel
from gr_pnc.schemes.single_user import Gain


def nearest_rotation(robot_gain: Gain, controller_gain: Gain) -> int:
    """Return the k, from 0 to 3, for which k·90° is nearest to the phase offset of two gains.

    The offset is arg(Σ robot_gain·conj(controller_gain)) over the resource elements. Each gain is a
    complex64 array or one number. If the offset is a NaN, the result is 0.
    """
    if isinstance(robot_gain, np.ndarray) and isinstance(controller_gain, np.ndarray):
        angle = cmath.phase(_inner_product(robot_gain.ravel(), controller_gain.ravel()))
    else:
        angle = cmath.phase(np.sum(robot_gain) * np.sum(controller_gain).conjugate())
    return 0 if math.isnan(angle) else round(angle / (math.pi / 2)) % 4


@kernel
def _inner_product(first: Samples, second: Samples) -> complex:
    """Return Σ first[n]·conj(second[n]) over the common length of two flat complex64 arrays."""
    total = np.complex64(0)
    for n in range(min(len(first), len(second))):
        total += first[n] * second[n].conjugate()
    return complex(total)
