"""A node's thermal noise, and the interference above it as on-off sources."""

import math
from collections.abc import Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.roles import Role
from gr_pnc.survey.estimates import TOO_SMALL, Unknown, decibels, need_cycles
from gr_pnc.survey.listening import BLOCK, Listener

_CLASSES_DB = (0, 6, 12, 20, 30, 40, 50, 60, 100)
"""The edges between sources, over the thermal noise. Weaker ones count as that noise."""
_LEAST_DUTY = 1e-3
_LEAST_READINGS = 8
_ALIKE_DB = 2
_GUESSED_BURST_MS = 1.0
_GUARD_HIT = 1.8


class Noise(NamedTuple):
    thermal: float
    """Power in a sample, were the whole band as noisy as its used part."""
    excess: Array
    """Interference over that, shaped (bursts, blocks)."""
    mean_excess: Array
    """The same, with hits that are shorter than half a block."""

    @property
    def duty(self) -> float:
        return _share_hit(self.excess)

    def usual_level(self) -> float:
        """The median of the interference, while there is any."""
        if self.duty < 2 * _LEAST_DUTY:
            raise Unknown(TOO_SMALL)
        return self.level(self.duty / 2)

    def level(self, share: float) -> float:
        """The interference that is exceeded for this share of the time."""
        return float(np.nanquantile(self.excess, 1 - share))


def _share_hit(excess: Array) -> float:
    return float(np.mean(excess[np.isfinite(excess)] > 1))


def measure_noise(listener: Listener) -> Noise:
    """The empty subcarriers tell when it is quiet, and the guards then how noisy the band is.

    Picking guards by their own power would bias it low, and the radio's filters and its
    distortion would bias the empty subcarriers.
    """
    bursts, shape = listener.bursts, listener.schedule.numerology
    need_cycles(len(bursts))
    null = bursts["null"]
    readings = null[np.isfinite(null)]
    above = 1 + 3 / math.sqrt(BLOCK * (shape.fft_size - shape.used - 1))
    floor = float(np.quantile(readings, 0.03))
    for _ in range(8):
        floor = float(readings[readings <= floor * above].mean())
    last = null[np.arange(len(null)), np.isfinite(null).sum(axis=1) - 1]
    quiet = bursts["quiet"][last <= floor * above]
    if len(quiet) < 3:
        raise Unknown("the band is never quiet, so noise cannot be told from interference")
    thermal = float(quiet[quiet <= 1.6 * np.median(quiet)].mean())
    floor = max(floor, min(thermal, 2 * floor))
    guards_hit = bursts["quiet"] > _GUARD_HIT * thermal
    excess = _without_distortion(null / floor - 1, guards_hit)
    if guards_hit.sum() >= _LEAST_READINGS and guards_hit.mean() > 4 * _share_hit(excess):
        # An interferer narrower than the band misses the empty subcarriers at its edges.
        excess = bursts["quiet"][:, None] / thermal - 1
    return Noise(thermal, excess, bursts["null_mean"] / floor - 1)


def _without_distortion(excess: Array, guards_hit: Array) -> Array:
    """A burst that is clipped, or far above the noise, spills onto its own empty subcarriers.

    Unlike interference, that spares the guards.
    """
    readings, share = excess[np.isfinite(excess)], float(guards_hit.mean())
    if not len(hits := readings[readings > 1]):
        return excess
    expected = _share_hit(excess) * len(guards_hit)
    if guards_hit.sum() > expected / 4 or (expected < _LEAST_READINGS and np.median(hits) > 2):
        return excess
    return np.where(excess <= np.quantile(readings, 1 - share), 0, excess)


def fit_sources(
    noises: Mapping[Role, Noise], block_ms: float
) -> tuple[list[dict[str, Any]], dict[Role, float | None]]:
    """`air.interference.sources`, and each node's level against them; None if it has none."""
    offsets: dict[Role, float | None] = dict.fromkeys(noises)
    hit = {role: noise for role, noise in noises.items() if noise.duty > 2 * _LEAST_DUTY}
    if not hit:
        return [], offsets
    share = max(noise.duty for noise in hit.values()) / 2
    # The mean in dB of the strongest readings: a quantile would jump between two sources.
    shares = share * np.linspace(0.1, 1, 10)
    levels = {
        role: float(np.mean([decibels(max(noise.level(each), 1)) for each in shares]))
        for role, noise in hit.items()
    }
    alike = [role for role in hit if levels[role] > max(levels.values()) - _ALIKE_DB]
    usual = float(np.mean([levels[role] for role in alike]))
    offsets |= {role: 0.0 if role in alike else levels[role] - usual for role in hit}
    now, then = (
        np.concatenate([hit[role].excess[:, part].ravel() for role in alike])
        for part in (slice(None, -1), slice(1, None))
    )
    if not np.isfinite(then).any():  # one reading a burst shows no durations
        now = np.concatenate([hit[role].excess.ravel() for role in alike])
        then, block_ms = np.zeros_like(now), _GUESSED_BURST_MS
    known = np.isfinite(now + then)
    found = (_source(now[known], then[known], block_ms, *edges) for edges in pairwise(_CLASSES_DB))
    return [source for source in found if source], offsets


def _source(
    now: Array, then: Array, block_ms: float, low_db: float, high_db: float
) -> dict[str, Any] | None:
    """A stronger source hides this one, so only the readings below `high_db` count."""
    visible = now < 10 ** (high_db / 10)
    on = visible & (now >= 10 ** (low_db / 10))
    if on.sum() < max(_LEAST_READINGS, _LEAST_DUTY * len(now)):
        return None
    levels, ended = 10 * np.log10(now[on]), np.sum(then[on] < now[on] / 3)
    return {
        "level_db": round(float(levels.mean()), 1),
        "range_db": round(min(math.sqrt(3) * float(levels.std()), (high_db - low_db) / 2), 1),
        "duty": round(float(on.sum() / visible.sum()), 4),
        "burst_ms": round(min(block_ms * float(on.sum() / max(ended, 1)), 1e4), 2),
    }
