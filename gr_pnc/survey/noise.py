"""Estimates a node's thermal noise, and models the interference above it as on-off sources.

Two parts of the signal hold only noise and interference: the empty subcarriers at the band's edges
during a burst, and the guard interval after it. The empty subcarriers are measured once in each
group of OFDM symbols. Interference is stated as an interference-to-noise ratio (INR), and counts as
present where the INR is above 1.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.roles import Role
from gr_pnc.survey.estimates import TOO_SMALL, Unknown, decibels, require_cycles
from gr_pnc.survey.readers import GROUP_SYMBOLS, RecordingReader

_SOURCE_EDGES_DB = (0, 6, 12, 20, 30, 40, 50, 60, 100)
"""One source is fitted between each two of these INRs, in dB. Weaker interference counts as thermal
noise. Closer edges follow the distribution better, but leave fewer measurements for each source."""
_MIN_DUTY = 1e-3
"""The minimum fraction of the time for which a source is on. A smaller value finds rarer sources,
but takes more outliers for interference."""
_MIN_TOTAL_DUTY = 2 * _MIN_DUTY
"""The same for all of a node's interference together."""
_MIN_MEASUREMENTS = 8
"""The minimum number of measurements that show interference. Fewer would give unreliable fits."""
_SAME_LEVEL_DB = 2
"""Nodes whose interference is within this many dB of the strongest are fitted together. A larger
value pools more measurements, but hides real differences."""
_DEFAULT_BURST_MS = 1.0
"""The assumed duration of an interference burst, in milliseconds, where none can be measured."""
_MAX_BURST_MS = 1e4
"""The longest interference burst that a config allows, in milliseconds."""
_BURST_END_RATIO = 3
"""An interference burst has ended when the INR falls by this power ratio. A smaller value takes
more fluctuations for ends, and so gives shorter bursts."""
_GUARD_INTERFERENCE_RATIO = 1.8
"""A guard interval above this multiple of the thermal noise power has interference. A smaller value
detects weaker interference, with more false alarms."""
_GUARD_OUTLIER_RATIO = 1.6
"""Guard intervals above this multiple of their median power are left out of the thermal noise. A
smaller value rejects more interference, but biases the noise low."""
_MIN_QUIET_GUARDS = 3
"""The minimum number of guard intervals from which the thermal noise is estimated."""
_QUIET_DEVIATIONS = 3
"""A measurement is quiet up to this many standard deviations above the noise floor. A smaller value
rejects more interference, but biases the floor low."""
_FLOOR_START_QUANTILE = 0.03
"""The search for the noise floor starts at this quantile. A lower one tolerates a busier band, but
starts further below the floor."""
_FLOOR_ITERATIONS = 8
"""The steps of that search. Too few would leave the floor too low."""
_DISAGREEMENT_RATIO = 4
"""The guard intervals and the empty subcarriers disagree if one shows interference this many times
as often as the other. A smaller value acts on chance differences more often."""


class Noise(NamedTuple):
    """The thermal noise and the interference at one node."""

    thermal: float
    """The noise power per sample, relative to full scale, as if the whole sampled band had the
    noise density of its used part."""
    inr: Array
    """The INR, linear, of shape (bursts, groups of OFDM symbols), with NaN past a burst's end. It
    comes from each group's median power. For narrowband interference it comes from the guard
    intervals, and has one column."""
    mean_inr: Array
    """The INR from each group's mean power, of shape (bursts, groups). Unlike the median, this also
    shows interference bursts that are shorter than half a group."""

    @property
    def duty(self) -> float:
        """The fraction of the time for which the interference is stronger than the noise."""
        return _duty(self.inr)

    def median_inr(self) -> float:
        """Return the median interference-to-noise ratio, linear, while interference is present."""
        if self.duty < _MIN_TOTAL_DUTY:
            raise Unknown(TOO_SMALL)
        return self.inr_exceeded(self.duty / 2)

    def inr_exceeded(self, fraction: float) -> float:
        """Return the linear interference-to-noise ratio exceeded for this fraction of the time."""
        return float(np.nanquantile(self.inr, 1 - fraction))


def _duty(inr: Array) -> float:
    """Return the fraction of linear interference-to-noise ratios that exceed 1, ignoring NaN."""
    return float(np.mean(inr[np.isfinite(inr)] > 1))


def measure_noise(reader: RecordingReader) -> Noise:
    """Estimate a node's thermal noise power, and its interference-to-noise ratio over time.

    The empty subcarriers show when there is no interference, and the guard intervals at those times
    give the noise power. Neither is enough alone. Selecting guard intervals by their own power
    would bias the noise low, and the radio's filters and distortion bias the empty subcarriers.

    Args:
        reader: The powers that were measured in and after each burst of the node's recording.
    """
    bursts = reader.noise_by_burst
    numerology = reader.schedule.numerology
    require_cycles(len(bursts))
    empty_power = bursts["empty_median_power"]
    guard_power = bursts["guard_power"]
    # A mean of n noise powers has the relative standard deviation 1/√n.
    elements_per_group = GROUP_SYMBOLS * (numerology.fft_size - numerology.used - 1)
    margin = 1 + _QUIET_DEVIATIONS / math.sqrt(elements_per_group)
    floor = _noise_floor(empty_power[np.isfinite(empty_power)], margin)
    thermal = _thermal_noise(guard_power, empty_power, floor * margin)

    # The radio's filters attenuate the band's edges, so raise their floor by up to 3 dB.
    floor = max(floor, min(thermal, 2 * floor))
    guard_interfered = guard_power > _GUARD_INTERFERENCE_RATIO * thermal
    inr = _remove_distortion(empty_power / floor - 1, guard_interfered)
    enough_guards = guard_interfered.sum() >= _MIN_MEASUREMENTS
    if enough_guards and guard_interfered.mean() > _DISAGREEMENT_RATIO * _duty(inr):
        # An interferer that is narrower than the band misses the empty subcarriers at its edges.
        inr = guard_power[:, None] / thermal - 1
    return Noise(thermal, inr, bursts["empty_mean_power"] / floor - 1)


def _noise_floor(powers: Array, margin: float) -> float:
    """Estimate the noise floor under intermittent interference, by consecutive mean excision.

    Starting from a low quantile, the floor is replaced repeatedly by the mean of the powers that
    are at most `margin` times the floor.

    Args:
        powers: Linear power measurements, of shape (n,).
        margin: The power ratio above the floor up to which a measurement counts as noise.

    Returns:
        The floor, in the unit of `powers`.
    """
    floor = float(np.quantile(powers, _FLOOR_START_QUANTILE))
    for _ in range(_FLOOR_ITERATIONS):
        floor = float(powers[powers <= floor * margin].mean())
    return floor


def _thermal_noise(guard_power: Array, empty_power: Array, threshold: float) -> float:
    """Return the mean power of the guard intervals that follow a moment without interference.

    Args:
        guard_power: The linear power in the guard interval after each burst, of shape (bursts,).
        empty_power: The linear power on the empty subcarriers, of shape (bursts, groups of OFDM
            symbols), with NaN past a burst's end.
        threshold: A guard interval is used if `empty_power` just before it is at most this.
    """
    last_group = np.isfinite(empty_power).sum(axis=1) - 1
    power_at_end = empty_power[np.arange(len(empty_power)), last_group]
    quiet = guard_power[power_at_end <= threshold]
    if len(quiet) < _MIN_QUIET_GUARDS:
        raise Unknown("the band is never quiet, so noise cannot be separated from interference")
    return float(quiet[quiet <= _GUARD_OUTLIER_RATIO * np.median(quiet)].mean())


def _remove_distortion(inr: Array, guard_interfered: Array) -> Array:
    """Remove from an interference measurement the part that is the signal's own distortion.

    A burst that is clipped, or far above the noise, spills onto its own empty subcarriers. Unlike
    interference, this does not reach the guard intervals. So if those show far less interference,
    only as large a fraction of the measurements is kept as they show, and the weaker ones become 0.

    Args:
        inr: The linear interference-to-noise ratio on the empty subcarriers, of shape (bursts,
            groups of OFDM symbols), with NaN past a burst's end.
        guard_interfered: Whether the guard after each burst has interference; bool, (bursts,).

    Returns:
        The corrected ratios, of the same shape as `inr`.
    """
    measurements = inr[np.isfinite(inr)]
    interfered = measurements[measurements > 1]
    if not len(interfered):
        return inr
    expected_guards = _duty(inr) * len(guard_interfered)
    guards_agree = guard_interfered.sum() > expected_guards / _DISAGREEMENT_RATIO
    # Rare interference can miss the guard intervals by chance, so keep it if it is clearly strong.
    rare_but_strong = expected_guards < _MIN_MEASUREMENTS and np.median(interfered) > 2
    if guards_agree or rare_but_strong:
        return inr
    threshold = np.quantile(measurements, 1 - float(guard_interfered.mean()))
    return np.where(inr <= threshold, 0, inr)


def fit_sources(
    noises: Mapping[Role, Noise], group_ms: float
) -> tuple[list[dict[str, Any]], dict[Role, float | None]]:
    """Fit on-off interference sources to the measurements of the nodes that receive most of it.

    Args:
        noises: Each node's interference-to-noise ratio over time.
        group_ms: The time between two measurements within a burst, in milliseconds.

    Returns:
        The entries of the config's `air.interference.sources`, and each node's level relative to
        them in dB. That level is None for a node with no interference.
    """
    offsets_db: dict[Role, float | None] = dict.fromkeys(noises)
    affected = {role: noise for role, noise in noises.items() if noise.duty > _MIN_TOTAL_DUTY}
    if not affected:
        return [], offsets_db
    fraction = max(noise.duty for noise in affected.values()) / 2
    levels_db = {role: _peak_level_db(noise, fraction) for role, noise in affected.items()}
    threshold_db = max(levels_db.values()) - _SAME_LEVEL_DB
    strongest = [role for role in affected if levels_db[role] > threshold_db]
    reference_db = float(np.mean([levels_db[role] for role in strongest]))
    for role in affected:
        offsets_db[role] = 0.0 if role in strongest else levels_db[role] - reference_db

    inr, next_inr, step_ms = _successive_pairs([noises[role] for role in strongest], group_ms)
    fits = (_fit_source(inr, next_inr, step_ms, *edges) for edges in pairwise(_SOURCE_EDGES_DB))
    return [source for source in fits if source], offsets_db


def _peak_level_db(noise: Noise, fraction: float) -> float:
    """Return the mean interference-to-noise ratio in dB, over the worst `fraction` of the time.

    It is the mean of ten quantiles, because a single one would jump between two sources' levels.
    """
    fractions = fraction * np.linspace(0.1, 1, 10)
    return float(np.mean([decibels(max(noise.inr_exceeded(each), 1)) for each in fractions]))


def _successive_pairs(noises: Sequence[Noise], group_ms: float) -> tuple[Array, Array, float]:
    """Pair each interference measurement with the next one in the same burst.

    With only one measurement per burst, no duration can be seen. Each measurement is then taken as
    a whole interference burst of a default duration, followed by silence.

    Args:
        noises: The nodes whose measurements are pooled.
        group_ms: The time between two measurements within a burst, in milliseconds.

    Returns:
        The earlier and the later linear interference-to-noise ratio, each of shape (pairs,), and
        the time between them in milliseconds.
    """
    earlier = np.concatenate([noise.inr[:, :-1].ravel() for noise in noises])
    later = np.concatenate([noise.inr[:, 1:].ravel() for noise in noises])
    step_ms = group_ms
    if not np.isfinite(later).any():
        earlier = np.concatenate([noise.inr.ravel() for noise in noises])
        later = np.zeros_like(earlier)
        step_ms = _DEFAULT_BURST_MS
    valid = np.isfinite(earlier + later)
    return earlier[valid], later[valid], step_ms


def _fit_source(
    inr: Array, next_inr: Array, step_ms: float, low_db: float, high_db: float
) -> dict[str, Any] | None:
    """Fit one on-off interference source to the measurements within a range of levels.

    A stronger source hides this one, so the duty counts only the measurements below `high_db`.

    Args:
        inr: Linear interference-to-noise ratios, of shape (n,).
        next_inr: The ratio `step_ms` milliseconds after each of those, of shape (n,).
        step_ms: The time between the two.
        low_db: The lower edge of the range, in dB over the noise.
        high_db: Its upper edge.

    Returns:
        The mean level in dB, the half-width in dB of a uniform distribution about it, the duty, and
        the mean burst duration in milliseconds. The result is None if the source is too rare.
    """
    visible = inr < 10 ** (high_db / 10)
    active = visible & (inr >= 10 ** (low_db / 10))
    if active.sum() < max(_MIN_MEASUREMENTS, _MIN_DUTY * len(inr)):
        return None
    levels_db = 10 * np.log10(inr[active])
    half_width_db = math.sqrt(3) * float(levels_db.std())
    burst_ends = np.sum(next_inr[active] < inr[active] / _BURST_END_RATIO)
    burst_ms = step_ms * float(active.sum() / max(burst_ends, 1))
    return {
        "level_db": round(float(levels_db.mean()), 1),
        "range_db": round(min(half_width_db, (high_db - low_db) / 2), 1),
        "duty": round(float(active.sum() / visible.sum()), 4),
        "burst_ms": round(min(burst_ms, _MAX_BURST_MS), 2),
    }
