"""The comparison of the two end nodes' uplink channels."""

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.phy.estimation.alignment import MIN_SNR


def compare_ends(
    robot: Array, controller: Array, robot_snr: Array, controller_snr: Array, spacing_ratio: float
) -> tuple[Array, float]:
    """Compare two channels in the middle OFDM symbol of each segment (part in time) of a payload.

    The robot and the controller are the two end nodes, which send to the relay at the same time.
    Below, a and b are their channels, and sums and means run over the subcarriers.

    Args:
        robot: The robot's channel, of shape (symbols, subcarriers).
        controller: The controller's channel, of the same shape.
        robot_snr: The robot's linear SNR, of shape (segments,).
        controller_snr: The controller's, of the same shape.
        spacing_ratio: The robot's lattice spacing (the distance between neighbouring constellation
            points) over the controller's, at equal transmit power.

    Returns:
        A pair. The first is these five rows, one after the other, of shape (5 · segments,):

        0. The robot's linear gain, 1 / √mean(1 / |a|²).
        1. The controller's, 1 / √mean(1 / |b|²).
        2. The noise power, gain² / max(SNR, `MIN_SNR`), of the node with the higher SNR.
        3. The phase difference, arg Σ a · conj(b), in radians.
        4. The ripple, 1 − |Σ a · conj(b)|² / (Σ |a|² · Σ |b|²).

        The second is the mismatch ‖spacing_ratio · a − b‖ / ‖b‖ over all segments.
    """
    middles = ((np.arange(len(robot_snr)) + 0.5) * len(robot) / len(robot_snr)).astype(int)
    a = robot[middles]
    b = controller[middles]
    gains = np.mean(np.abs([a, b]) ** -2.0, axis=2) ** -0.5
    noises = gains**2 / np.maximum([robot_snr, controller_snr], MIN_SNR)
    noise = np.where(robot_snr > controller_snr, noises[0], noises[1])
    correlation = np.sum(a * b.conj(), axis=1)
    norms = np.linalg.norm(a, axis=1) * np.linalg.norm(b, axis=1)
    ripple = 1 - np.abs(correlation / norms) ** 2
    mismatch = np.linalg.norm(spacing_ratio * a - b) / np.linalg.norm(b)
    return np.concatenate([*gains, noise, np.angle(correlation), ripple]), float(mismatch)
