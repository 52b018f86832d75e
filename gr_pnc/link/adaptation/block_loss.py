"""The probability that a code block decodes, and the outer loop that corrects it from outcomes.

The *margin* m is the SNR, in dB, above the one that the MCS table gives for a block error rate of
3e-3. The probability of success is modelled as a logistic curve, the *waterfall*:

    p(m) = σ(5.8 + 3·m),  with σ(x) = 1 / (1 + exp(−x)).

A real link does worse. So the outer loop fits three parameters to the reported frame losses: an
SNR offset d, a slope factor s and an error floor f.

    P(frame arrives) = (1 − f) · Π over hops of (mean over segments of σ(s·(5.8 + 3·(m − d))))

It is a Bayesian estimator on a grid of (d, s, f). A segment is a quarter of a burst.
"""

import math
from functools import cache

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.kernels.decorators import kernel
from gr_pnc.link.adaptation.tuning import TUNING

_DESIGN_LOGIT = 5.8
"""The log-odds of 1 − 3e-3, which is the success probability that the MCS table is designed for."""
_MAX_LOGIT = 30.0
"""Log-odds are clipped to ± this, so that their exponential cannot overflow."""
_MIN_LOG_WEIGHT = -50.0
"""The lowest log posterior, against the best, that is exponentiated. This avoids underflow."""

_LOGITS_PER_DB = TUNING.waterfall_logits_per_db
_TRIALS_PER_CYCLE = TUNING.trials_per_cycle
_MIN_FRAME_SUCCESS = TUNING.min_frame_success
_MARGIN_STEP_DB = TUNING.snr_step_db
_MARGINS_DB = np.arange(*TUNING.margin_range_db, _MARGIN_STEP_DB)
"""The SNR margins at which the waterfalls are tabulated."""

# The grid of hypotheses, with the axes (offsets, slopes, floors).
_OFFSETS_DB = np.arange(*TUNING.offset_grid_db)
_SLOPES = np.array(TUNING.slope_factors)
_FLOORS = np.array(TUNING.error_floors)
_LOG_PRIOR = (
    -np.abs(_OFFSETS_DB - TUNING.prior_offset_db)[:, None, None] / TUNING.prior_offset_scale_db
    - TUNING.prior_slope_cost * np.arange(len(_SLOPES))[:, None]
    - TUNING.prior_floor_cost * np.arange(len(_FLOORS))
)
_LOG_OPTIMISM = (
    -TUNING.optimistic_offset_cost_per_db * np.abs(_OFFSETS_DB)[:, None, None]
    - TUNING.optimistic_slope_cost * np.arange(len(_SLOPES))[:, None]
)
"""Added to the log prior, this trusts the MCS table until a few losses contradict it."""


@kernel
def block_success(margin_db: float) -> float:
    """Return the probability that a code block decodes, from a logistic model of its waterfall.

    The waterfall is the curve of success over SNR: p = 1 / (1 + exp(−5.8 − 3 · margin_db)).

    Args:
        margin_db: How many dB the SNR lies above the one that the MCS needs. At 0 dB the result is
            0.997.
    """
    minus_logit = -_DESIGN_LOGIT - _LOGITS_PER_DB * margin_db
    return 1 / (1 + math.exp(min(max(minus_logit, -_MAX_LOGIT), _MAX_LOGIT)))


@cache
def _waterfalls() -> Array:
    """Tabulate a frame's success probability on one link, for each hypothesis about that link.

    Entry [i, j, k] is 1 / (1 + exp(−s · (`_DESIGN_LOGIT` + `_LOGITS_PER_DB` · (m − d)))). The
    hypothesis is the SNR offset d = `_OFFSETS_DB[i]` in dB and the slope factor s = `_SLOPES[j]`.
    The margin m = `_MARGINS_DB[k]` is the dB above the SNR that the MCS needs.

    Returns:
        Probabilities, float64, of shape (SNR offsets, slope factors, SNR margins).
    """
    margins_db = _MARGINS_DB - _OFFSETS_DB[:, None, None]
    logits = (_DESIGN_LOGIT + _LOGITS_PER_DB * margins_db) * _SLOPES[:, None]
    return np.asarray(1 / (1 + np.exp(-np.clip(logits, -_MAX_LOGIT, _MAX_LOGIT))))


class OuterLoop:
    """Outer-loop link adaptation for the frames that go to one end node.

    It learns from the reported losses how the success probability depends on the measured SNR
    margins. It weighs three causes of loss against each other: an SNR offset, a flatter waterfall,
    and an error floor that no margin cures. Without the floor, an interferer would raise the offset
    without limit. While the causes cannot be told apart, it expects more margin to help. The rate
    control then tries a larger margin, and the outcome separates them.
    """

    def __init__(self) -> None:
        """Start a Bayesian estimator of frame success over SNR, for outer-loop link adaptation.

        Each hypothesis about that curve gets the log-likelihood 0, so the first estimate is the
        prior. The array has the shape (SNR offsets, slope factors, error floors).
        """
        self._log_likelihood = np.zeros(_LOG_PRIOR.shape)

    def learn(self, margins_db: Array, lost: float) -> None:
        """Update the log-likelihood of each hypothesis with the frame losses of one cycle.

        Each hypothesis gains `_TRIALS_PER_CYCLE` · ((1 − lost)·ln p + lost·ln(1 − p)), where p is
        the frame success probability that it predicts at these margins. A hypothesis is a curve of
        success over SNR, with its own offset, slope and error floor.

        Args:
            margins_db: How many dB the measured SNR lay above the one that the MCS needs: float64,
                of shape (uplinks and downlinks that the frames depended on, 4 quarters of a burst).
            lost: The share of those frames that were lost, from 0 to 1.
        """
        _add_log_likelihood(self._log_likelihood, _waterfalls(), margins_db, lost)

    def forget(self, share: float) -> None:
        """Reduce the weight of all past frame losses by a share from 0 to 1.

        This scales the log-likelihood of every hypothesis about the link. At 1, only the prior is
        left.
        """
        self._log_likelihood *= 1 - share

    def estimate(self, optimistic: bool = False) -> tuple[Array, float]:
        """Estimate the curve of frame success over SNR margin, and the error floor.

        Both are posterior means. The margin is the dB above the SNR that the MCS needs. The error
        floor is the share of frames that are lost at any SNR.

        Args:
            optimistic: Whether to use a prior that favours the nominal curve (no SNR offset, full
                slope) more strongly.

        Returns:
            - The curve, float64, of shape (margins,): a frame's success probability on one uplink
                or downlink, without the floor, at each margin of `_MARGINS_DB`.
            - The floor, from 0 to 1.
        """
        return _posterior_means(self._log_likelihood + optimistic * _LOG_OPTIMISM, _waterfalls())


@kernel
def margin_index(margin_db: float) -> int:
    """Return the index of the tabulated SNR margin that is nearest to `margin_db`, in dB.

    The margin is the dB above the SNR that an MCS needs. The grid `_MARGINS_DB` rises in steps of
    `_MARGIN_STEP_DB`. A margin beyond the grid gives its first or its last index.
    """
    # Adding 0.5 makes `int` round to the nearest index.
    position = (margin_db - _MARGINS_DB[0]) / _MARGIN_STEP_DB + 0.5
    return int(min(max(position, 0.0), len(_MARGINS_DB) - 1.0))


@kernel
def _add_log_likelihood(
    log_likelihood: Array, waterfalls: Array, margins_db: Array, lost: float
) -> None:
    """Add the binomial log-likelihood of one cycle's frame losses to each hypothesis, in place.

    Each gains `_TRIALS_PER_CYCLE` · ((1 − lost)·ln p + lost·ln(1 − p)), where

        p = (1 − floor) · Π over hops of (mean over segments of the waterfall at that margin),

    but p is at least `_MIN_FRAME_SUCCESS`. A hypothesis is an SNR offset, a slope of the waterfall
    (the curve of success over SNR) and an error floor (a loss rate that no SNR cures). A hop is one
    uplink or downlink that the frames depended on.

    Args:
        log_likelihood: The sums to add to, float64, of shape (offsets, slopes, floors).
        waterfalls: The success probability on one hop, of shape (offsets, slopes, margins).
        margins_db: How many dB the measured SNR lay above the one that the MCS needs, of shape
            (hops, segments). A segment is a quarter of the burst.
        lost: The share of frames that were lost, from 0 to 1.
    """
    for offset in range(len(_OFFSETS_DB)):
        for slope in range(len(_SLOPES)):
            # A frame must cross every hop, and on each it lies in a random segment of the burst.
            path_success = 1.0
            for hop in margins_db:
                hop_success = 0.0
                for margin_db in hop:
                    hop_success += waterfalls[offset, slope, margin_index(margin_db)] / len(hop)
                path_success *= hop_success
            for floor in range(len(_FLOORS)):
                success = max(path_success * (1 - _FLOORS[floor]), _MIN_FRAME_SUCCESS)
                per_trial = (1 - lost) * math.log(success)
                if lost:
                    per_trial += lost * math.log(1 - success)
                log_likelihood[offset, slope, floor] += _TRIALS_PER_CYCLE * per_trial


@kernel
def _posterior_means(log_likelihood: Array, waterfalls: Array) -> tuple[Array, float]:
    """Average the success curves and the error floors, weighted by their posterior probability.

    Each hypothesis about a link has a curve of frame success over the SNR margin (the dB above the
    SNR that the MCS needs), and an error floor (a loss rate that no SNR cures).

    Args:
        log_likelihood: Of each hypothesis, float64, of shape (SNR offsets, slopes, error floors).
            The log prior is added here.
        waterfalls: The success probability on one uplink or downlink, of shape (SNR offsets,
            slopes, margins).

    Returns:
        The mean success probability at each SNR margin, of shape (margins,); and the mean error
        floor, as a frame loss rate.
    """
    log_posterior = log_likelihood + _LOG_PRIOR
    waterfall = np.zeros(len(_MARGINS_DB))
    peak = log_posterior.max()
    total_weight = 0.0
    mean_floor = 0.0
    for offset in range(len(_OFFSETS_DB)):
        for slope in range(len(_SLOPES)):
            curve_weight = 0.0
            for floor in range(len(_FLOORS)):
                weight = math.exp(max(log_posterior[offset, slope, floor] - peak, _MIN_LOG_WEIGHT))
                curve_weight = curve_weight + weight
                mean_floor = mean_floor + weight * _FLOORS[floor]
            total_weight += curve_weight
            for margin in range(len(waterfall)):
                waterfall[margin] += curve_weight * waterfalls[offset, slope, margin]
    return waterfall / total_weight, mean_floor / total_weight
