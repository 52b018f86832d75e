"""The expected feedback and the front-end model of the reciprocity calibration."""

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.phy.estimation.feedback import Feedback
from gr_pnc.phy.reference.channel import split_response


def expected_feedback(weights: Array, channel: Array, basis_function: Array) -> Feedback:
    """Return what the relay should measure for the frequency response weights · channel.

    All three arrays are complex, of shape (subcarriers,). `basis_function` is one term of the model
    of the radios' frequency response.

    Returns:
        These fields, where D is weights · channel without its strongest path's phase and delay:

        - `gain`: Re mean(D), a linear amplitude.
        - `phase`: that path's phase, in radians.
        - `delay`: that path's delay, in samples.
        - `coefficient`: mean(conj(basis_function) · D) / gain.
    """
    derotated, phase, delay = split_response(weights * channel)
    gain = float(derotated.mean().real)
    return Feedback(gain, phase, delay, complex(np.mean(basis_function.conj() * derotated)) / gain)


def step_coefficient(
    coefficients: Array, index: int, step: complex, basis: Array
) -> tuple[Array, Array]:
    """Add a step to one basis coefficient, and limit that coefficient's magnitude to 1.

    The complex coefficients weight basis functions of frequency. The weighted sum is the natural
    logarithm of the front ends' response: the ratio of the uplink channel to the downlink channel
    that the radio hardware causes. `step` is added to a copy, at `index`.

    Returns:
        The new coefficients, of shape (functions,); and the front ends' frequency response exp(new
        coefficients @ basis), of shape (subcarriers,), for a basis of shape (functions,
        subcarriers).
    """
    updated = coefficients.copy()
    updated[index] += step
    updated[index] /= max(1, abs(updated[index]))
    return updated, np.exp(updated @ basis)
