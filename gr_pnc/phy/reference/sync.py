"""The correlators of packet detection and ranging."""

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.phy.sync import SHORT_PERIOD


def schmidl_cox_metric(samples: Array, window: int) -> tuple[Array, Array]:
    """Return the Schmidl-Cox timing metric |P|² / R², and the autocorrelation P at a lag of 16.

    The input x = `samples` is complex and 1-D. Then P[d] = Σ x[n + 16] · conj(x[n]), and the energy
    is R[d] = Σ (|x[n]|² + |x[n + 16]|²) / 2. The sums run over `window` values of n, from d. Both
    results have the shape (len(samples) − window − 16,).
    """
    early = samples[: -SHORT_PERIOD - 1]
    late = samples[SHORT_PERIOD:-1]
    correlation = np.convolve(late * early.conj(), np.ones(window), "valid")
    energy = np.convolve((np.abs(early) ** 2 + np.abs(late) ** 2) / 2, np.ones(window), "valid")
    return np.abs(correlation) ** 2 / energy**2, correlation


def normalised_correlation_peak(samples: Array, template: Array, earliest: int, latest: int) -> int:
    """Return the start at which |cross-correlation with the template|² / energy is largest.

    Both arrays are complex and 1-D. The energy is Σ |samples|² over the samples that the template
    covers. The start is an index into `samples`, from `earliest` (at least 0) to `latest`
    inclusive.
    """
    correlation = np.correlate(samples, template, "valid")
    energy = np.convolve(np.abs(samples) ** 2, np.ones(len(template)), "valid")
    scores = np.abs(correlation) ** 2 / energy
    return earliest + int(scores[earliest : latest + 1].argmax())
