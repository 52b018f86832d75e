"""How likely a code block is to decode, from its margin; and the outer loop that corrects that."""

import math
from functools import cache

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.kernels.decorators import kernel

LOGITS_A_DB = 3.0
"""The slope of a polar lattice's waterfall at 256 symbols, on a Gaussian channel."""

_DESIGN_LOGIT = 5.8
"""Of 1 − 3e-3, the success that the MCS table is designed for."""
_OFFSETS_DB = np.arange(-3, 15, 0.5)
_SLOPES = np.array([1, 0.45, 0.2])
"""Shares of that slope. What varies unseen, such as a poor channel estimate, flattens it."""
_FLOORS = np.array([0.002, 0.03, 0.1, 0.25])
_PRIOR = (
    -np.abs(_OFFSETS_DB - 1)[:, None, None] / 1.5
    - 0.7 * np.arange(len(_SLOPES))[:, None]
    - np.arange(len(_FLOORS))
)
_HOPE = -2 * np.abs(_OFFSETS_DB)[:, None, None] - 3.0 * np.arange(len(_SLOPES))[:, None]
"""Added to the prior, it takes the MCS table at its word until a few losses say otherwise."""
STEP_DB = 0.25
MARGINS_DB = np.arange(-12, 36, STEP_DB)
_TRIALS_A_CYCLE = 2.0
"""A cycle's frames share their fades and hits, so they count as few trials."""


@kernel
def block_success(margin_db: float) -> float:
    """`margin_db` is the SNR over the one that the MCS table gives."""
    return 1 / (1 + math.exp(min(max(-_DESIGN_LOGIT - LOGITS_A_DB * margin_db, -30.0), 30.0)))


@cache
def _waterfalls() -> Array:
    """A frame's chance under each guess: (offsets, slopes, margins). They pivot at one half."""
    margins_db = MARGINS_DB - _OFFSETS_DB[:, None, None]
    logits = (_DESIGN_LOGIT + LOGITS_A_DB * margins_db) * _SLOPES[:, None]
    return np.asarray(1 / (1 + np.exp(-np.clip(logits, -30, 30))))


class OuterLoop:
    """Learns, from the frames that one end loses, what the measured margins are worth.

    It weighs three causes against each other: an offset in dB, a flatter waterfall, and a floor
    of loss that no margin cures. Without the floor, an interferer would drive the offset up
    without end. While it cannot tell them apart, it expects more margin to help, and so finds out.
    """

    def __init__(self) -> None:
        self._evidence = np.zeros(_PRIOR.shape)

    def learn(self, margins_db: Array, lost: float) -> None:
        """Take the share of a cycle's frames that were lost, at margins (hops, segments)."""
        _weigh(self._evidence, _waterfalls(), margins_db, lost)

    def forget(self, share: float) -> None:
        self._evidence *= 1 - share

    def estimate(self, hopeful: bool = False) -> tuple[Array, float]:
        """A frame's chance on one hop at each of MARGINS_DB, and the floor."""
        return _posterior_means(self._evidence + hopeful * _HOPE, _waterfalls())


@kernel
def margin_index(margin_db: float) -> int:
    """The nearest of MARGINS_DB."""
    return int(min(max((margin_db - MARGINS_DB[0]) / STEP_DB + 0.5, 0.0), len(MARGINS_DB) - 1.0))


@kernel
def _weigh(evidence: Array, waterfalls: Array, margins_db: Array, lost: float) -> None:
    for offset in range(len(_OFFSETS_DB)):
        for slope in range(len(_SLOPES)):
            whole = 1.0
            for hop in margins_db:
                success = 0.0
                for margin_db in hop:
                    success += waterfalls[offset, slope, margin_index(margin_db)] / len(hop)
                whole *= success
            for floor in range(len(_FLOORS)):
                arrives = max(whole * (1 - _FLOORS[floor]), 0.02)
                likelihood = (1 - lost) * math.log(arrives)
                if lost:
                    likelihood += lost * math.log(1 - arrives)
                evidence[offset, slope, floor] += _TRIALS_A_CYCLE * likelihood


@kernel
def _posterior_means(evidence: Array, waterfalls: Array) -> tuple[Array, float]:
    belief, waterfall = evidence + _PRIOR, np.zeros(len(MARGINS_DB))
    top, total, mean_floor = belief.max(), 0.0, 0.0
    for offset in range(len(_OFFSETS_DB)):
        for slope in range(len(_SLOPES)):
            weight = 0.0
            for floor in range(len(_FLOORS)):
                each = math.exp(max(belief[offset, slope, floor] - top, -50.0))
                weight, mean_floor = weight + each, mean_floor + each * _FLOORS[floor]
            total += weight
            for at in range(len(waterfall)):
                waterfall[at] += weight * waterfalls[offset, slope, at]
    return waterfall / total, mean_floor / total
