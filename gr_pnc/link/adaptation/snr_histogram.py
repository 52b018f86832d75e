"""The recent distribution of a hop's SNR, and the frame success probability that follows from it.

With a histogram h of the SNR γ in dB, and the outer loop's curve p of success over SNR margin, an
MCS that needs the SNR γ₀ delivers a frame with the probability

    P = Σ h(γ) · p(γ − γ₀) / Σ h(γ).

A deadline is missed in the rare fade, which a histogram may not have seen yet. So with deadlines,
the hop is assumed to have Rayleigh fading for a share of the time, with the deepest recent SNR
γ_min as its mean. That multiplies P by exp(−share · 10^((γ₀ − γ_min) / 10)).
"""

import math

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.kernels.decorators import kernel
from gr_pnc.link.adaptation.block_loss import margin_index
from gr_pnc.link.adaptation.tuning import TUNING

_BINS_DB = np.arange(*TUNING.snr_range_db, TUNING.snr_step_db)
"""The centres of the bins."""
_MIN_BIN_SHARE = TUNING.min_bin_share
_UNSEEN_FADE_DB = TUNING.unseen_fade_db
_MIN_FADE_SNR_DB = TUNING.min_fade_snr_db
_DEEP_FADE_SHARE = TUNING.deep_fade_share

# These stand for a success probability of zero, whose logarithm is not finite.
_MIN_SUCCESS = 1e-13
_MIN_LOG_SUCCESS = -30.0


class SnrHistogram:
    """What the rate control remembers of one hop: its recent SNRs, and its deepest fade.

    A hop with one sender has one series of SNRs. The PNC uplink has one series for each MCS,
    because its effective SNR depends on the MCS.

    Attributes:
        measured: Whether any SNR has been added yet.
    """

    def __init__(self, series: int = 1) -> None:
        """Start an empty histogram for each of `series` series of SNRs.

        A link with one sender has one series, and the uplink on which both end nodes send at once
        has one for each modulation and coding scheme (MCS). `_BINS_DB` has the bins' centres, in
        dB. `_deepest_db` will hold the lowest recent SNR of each series, in dB.
        """
        self._counts = np.zeros((series, len(_BINS_DB)))
        self._deepest_db = np.zeros(series)
        self.measured = False

    def add(self, snr_db: Array) -> None:
        """Add one burst's SNRs to the histograms, and update the lowest recent SNR of each.

        Each SNR adds 1 to the nearest bin of its histogram.

        Args:
            snr_db: The SNRs in dB, float64, of shape (histograms, 4 quarters of the burst).
        """
        _count_snrs(self._counts, self._deepest_db, snr_db)
        self.measured = True

    def age(self, seconds: float) -> None:
        """Let the SNR histograms forget as much as they do in `seconds`.

        The counts are multiplied by exp(−seconds / `snr_memory_s`). The lowest recent SNR,
        `_deepest_db`, rises by `fade_recovery_db_per_s` · seconds.
        """
        self._counts *= math.exp(-seconds / TUNING.snr_memory_s)
        self._deepest_db += TUNING.fade_recovery_db_per_s * seconds

    def log_success(self, needed_db: Array, waterfall: Array, has_deadline: bool) -> Array:
        """Return the natural log of a frame's success probability, averaged over the recent SNRs.

        The result is ln(Σ count(SNR) · waterfall(SNR − needed) / Σ count(SNR)), with both sums over
        the bins of one histogram.

        Args:
            needed_db: The SNR in dB that each modulation and coding scheme (MCS) needs, float64, of
                shape (histograms, MCS).
            waterfall: The success probability over the SNR margin (the dB above the SNR that is
                needed), of shape (margins,). `margin_index` gives a margin's index.
            has_deadline: Whether the traffic has a deadline. The result is then lowered by
                `deep_fade_share` · 10^((needed − lowest recent SNR) / 10), to allow for fades
                deeper than those that were seen.

        Returns:
            Float64, of the shape of `needed_db`. An empty histogram gives −30.
        """
        return _log_success(self._counts, self._deepest_db, needed_db, waterfall, has_deadline)


@kernel
def _count_snrs(counts: Array, deepest_db: Array, snr_db: Array) -> None:
    """Add one burst's SNRs to histograms, and update the deepest fade of each, in place.

    Args:
        counts: The histograms, float64, of shape (series, bins). A series is one histogram. An SNR
            adds 1 to its nearest bin.
        deepest_db: The lowest recent SNR in dB, of shape (series,). For an empty histogram it
            starts `_UNSEEN_FADE_DB` below the burst's lowest SNR. It never falls below
            `_MIN_FADE_SNR_DB`.
        snr_db: The SNRs in dB, of shape (series, 4 quarters of the burst).
    """
    for series in range(len(snr_db)):
        was_empty = counts[series].max() == 0
        for value_db in snr_db[series]:
            # Adding 0.5 makes `int` round to the nearest bin.
            position = (value_db - _BINS_DB[0]) / (_BINS_DB[1] - _BINS_DB[0]) + 0.5
            counts[series, int(min(max(position, 0.0), len(_BINS_DB) - 1.0))] += 1
        lowest_db = snr_db[series].min()
        lowest_db = lowest_db - _UNSEEN_FADE_DB if was_empty else min(deepest_db[series], lowest_db)
        deepest_db[series] = max(lowest_db, _MIN_FADE_SNR_DB)


@kernel
def _log_success(
    counts: Array, deepest_db: Array, needed_db: Array, waterfall: Array, has_deadline: bool
) -> Array:
    """Average a frame's success probability over histograms of the SNR, and return its logarithm.

    P = Σ count(SNR) · waterfall(SNR − needed) / Σ count(SNR), for each series (one histogram) and
    modulation and coding scheme (MCS). A bin with at most `_MIN_BIN_SHARE` of the counts is left
    out of the upper sum.

    Args:
        counts: The histograms of the SNR, float64, of shape (series, bins).
        deepest_db: The lowest recent SNR of each series, in dB, of shape (series,).
        needed_db: The SNR in dB that each MCS needs, of shape (series, MCS).
        waterfall: The success probability over the SNR margin (the dB above the SNR that is
            needed), of shape (margins,). `margin_index` gives a margin's index.
        has_deadline: Whether the traffic has a deadline. If so, ln P is lowered by
            `_DEEP_FADE_SHARE` · 10^((needed − deepest) / 10). That is the outage of a Rayleigh
            channel whose mean SNR is `deepest_db`, for a small share of the time.

    Returns:
        Natural logarithms, float64, of the shape of `needed_db`. An empty histogram gives −30.
    """
    log_success = np.full(needed_db.shape, _MIN_LOG_SUCCESS)
    for series in range(len(needed_db)):
        histogram = counts[series]
        total = histogram.sum()
        used_bins = np.flatnonzero(histogram > _MIN_BIN_SHARE * total)
        for mcs in range(needed_db.shape[1] if total else 0):
            needed = needed_db[series, mcs]
            success = 0.0
            for index in used_bins:
                success += histogram[index] * waterfall[margin_index(_BINS_DB[index] - needed)]
            log_success[series, mcs] = math.log(success / total + _MIN_SUCCESS)
            if has_deadline:
                margin_db = deepest_db[series] - needed
                log_success[series, mcs] -= _DEEP_FADE_SHARE * 10 ** (-margin_db / 10)
    return log_success
