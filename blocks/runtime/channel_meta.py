"""The channel as a PDU's metadata describes it to a decoder."""

import math

import numpy as np

from gr_pnc.blocks.runtime.pdu import Pdu
from gr_pnc.errors import BadInput
from gr_pnc.schemes.single_user import Gain

BOTH = 3
"""`senders` when the robot (1) and the controller (2) both sent."""
_USUAL_NOISE_VAR = 0.03
_LEAST_NOISE_VAR = 1e-20


def gain_of(received: Pdu, key: str) -> Gain:
    gain = received.get(key, 1.0)
    if not isinstance(gain, np.ndarray):
        return complex(gain)
    if len(gain) != received.size:
        raise BadInput(f"`{key}` has {len(gain)} values for {received.size} symbols")
    return gain.astype(np.complex64, copy=False)


def noise_of(received: Pdu) -> float:
    noise_var = float(received.get("noise_var", _USUAL_NOISE_VAR))
    if not 0 <= noise_var < math.inf:
        raise BadInput(f"`noise_var` is {noise_var}; it must be finite and not negative")
    return max(noise_var, _LEAST_NOISE_VAR)
