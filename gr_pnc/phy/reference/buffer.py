"""Cleaning of a window of received samples."""

import numpy as np

from gr_pnc.arrays import Array


def clean_window(
    samples: Array, dc_offset: complex, dc_sample_count: int
) -> tuple[Array, complex, int]:
    """Zero invalid values in received samples, count the clipped ones, and remove the DC offset.

    An I or Q value is invalid if it is NaN or has a magnitude of 16 or more. A sample is clipped if
    its I or Q magnitude is above 0.98. The DC estimate is updated before it is subtracted.

    Args:
        samples: The window, complex, 1-D, where full scale is 1.
        dc_offset: The running estimate of the DC offset.
        dc_sample_count: The number of samples that the estimate is averaged over, these included.
            The update adds Σ(sample − dc_offset) / dc_sample_count.

    Returns:
        The cleaned samples, of the same shape; the updated DC offset; and the number of clipped
        samples.
    """
    parts = np.stack([samples.real, samples.imag]).astype(float)
    parts = np.where(np.abs(parts) < 16, parts, 0)
    clipped = int(np.sum(np.abs(parts).max(axis=0) > 0.98))
    valid = parts[0] + 1j * parts[1]
    dc_offset += np.sum(valid - dc_offset) / dc_sample_count
    return valid - dc_offset, dc_offset, clipped
