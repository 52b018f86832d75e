"""How likely a code block is to decode, from its margin; and the outer loop that corrects that."""

import math

import numpy as np

from gr_pnc.arrays import Array, kernel

LOGITS_A_DB = 3.0
"""The slope of a polar lattice's waterfall at 256 symbols, on a Gaussian channel."""

_DESIGN_LOGIT = 5.8
"""Of 1 − 3e-3, the success that the MCS table is designed for."""
_OFFSETS_DB = np.arange(-3, 15, 0.5)
_FLOORS = np.array([0.002, 0.03, 0.1, 0.25])
_PRIOR = -np.abs(_OFFSETS_DB - 1)[:, None] / 1.5 - np.arange(len(_FLOORS))
_TRIALS_A_CYCLE = 2.0
"""A cycle's frames share their fades and hits, so they count as few trials."""


@kernel
def block_success(margin_db: float) -> float:
    """`margin_db` is the SNR over the one that the MCS table gives."""
    return 1 / (1 + math.exp(min(max(-_DESIGN_LOGIT - LOGITS_A_DB * margin_db, -30.0), 30.0)))


class OuterLoop:
    """Learns, from the frames that one end loses, how far off the measured margins are.

    It weighs two causes against each other: an offset in dB, and a floor of loss that no margin
    cures. Without the floor, an interferer would drive the offset up without end.
    """

    def __init__(self) -> None:
        self._evidence = np.zeros(_PRIOR.shape)

    def learn(self, margins_db: Array, lost: float) -> None:
        """Take the share of a cycle's frames that were lost, at margins (hops, segments)."""
        _weigh(self._evidence, margins_db, lost)

    def forget(self, share: float) -> None:
        self._evidence *= 1 - share

    def estimate(self) -> tuple[float, float]:
        """The outer-loop offset in dB, and the floor."""
        return _posterior_means(self._evidence)


@kernel
def _weigh(evidence: Array, margins_db: Array, lost: float) -> None:
    for index, offset_db in enumerate(_OFFSETS_DB):
        whole = 1.0
        for hop in margins_db:
            success = 0.0
            for margin_db in hop:
                success += block_success(margin_db - offset_db) / len(hop)
            whole *= success
        for column, floor in enumerate(_FLOORS):
            arrives = max(whole * (1 - floor), 0.02)
            likelihood = lost * math.log(1 - arrives) + (1 - lost) * math.log(arrives)
            evidence[index, column] += _TRIALS_A_CYCLE * likelihood


@kernel
def _posterior_means(evidence: Array) -> tuple[float, float]:
    top, total, offset, floor = (evidence + _PRIOR).max(), 0.0, 0.0, 0.0
    for index in range(len(_OFFSETS_DB)):
        for column in range(len(_FLOORS)):
            weight = math.exp(max(evidence[index, column] + _PRIOR[index, column] - top, -50.0))
            total += weight
            offset += weight * _OFFSETS_DB[index]
            floor += weight * _FLOORS[column]
    return offset / total, floor / total
