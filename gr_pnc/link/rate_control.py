"""The relay's choice of a rung, from measured SNR, alignment, queues and loss.

Each rung's loss is predicted from its margin over the SNR that it was designed for. What the
prediction leaves out (fades across the band, the radios' distortion) is one penalty in dB,
which moves until the predicted loss is the loss that the ends report.
"""

from collections import deque

import numpy as np
from scipy.special import ndtri

from gr_pnc.arrays import Array
from gr_pnc.link.headers import Arrival
from gr_pnc.link.mcs_table import mcs_table
from gr_pnc.link.schedule import Schedule
from gr_pnc.phy.channel_estimation import TINY
from gr_pnc.roles import ENDS, End

_DESIGN_LOGIT = -5.8
"""Of the FER that the rungs are designed for."""
_LOGITS_A_DB = 4.0
_FIRST_PENALTY_DB = 0.5
_PENALTY_RANGE_DB = (-1.0, 20.0)
_PENALTY_STEP_DB = 0.12
_JOINT_SHARE = {True: 0.38, False: 0.6}
"""The joint demapper feels this share of a misalignment as noise, by whether orders are equal."""
_MISMATCH_FROM_NOISE = 0.13
"""Of each end's noise over its power. That part of a reading belongs to the mode, not the air."""
_USUAL_MISMATCHES = (0.1 * ndtri(0.5 + (np.arange(20) + 0.5) / 40)) ** 2
"""Until there are readings: equally likely squares of a Gaussian phase error."""
_MISMATCH_MEMORY = 96
_WORTH_OF_A_BIT = {"controller": 1.0, "robot": 0.1}
"""By sender. The controller has more to say, so it goes first when both have data waiting."""
_IDLE_WEIGHT = 0.01
_LOSS_AVERSION = 1.5
"""Above 1, since a lost frame also holds up the bytes behind it."""
_WORTH_A_CHANGE = 1.05
_FIRST_READINGS = 3
_MEAN_MEMORY = 16


class _Mean:
    """Of all values at first, and then of the latest `_MEAN_MEMORY` or so."""

    def __init__(self, value: float = 0.0) -> None:
        self.value, self.count = value, 0

    def add(self, value: float) -> None:
        self.count += 1
        self.value += (value - self.value) / min(self.count, _MEAN_MEMORY)


class Adapter:
    def __init__(self, schedule: Schedule) -> None:
        modes, coding = schedule.modes, schedule.config.coding
        self._needed_db = np.array([rung.robot_snr_db for rung in mcs_table(coding)])
        self._power = {end: np.array([m.codec.power[end] for m in modes]) for end in ENDS}
        self._worth = {
            end: _WORTH_OF_A_BIT[end] * np.array([m.data_bytes(end) for m in modes]) for end in ENDS
        }
        self._frame_blocks = np.array([m.blocks / (len(m.frame_edges) - 1) for m in modes])
        equal = self._power["robot"] == self._power["controller"]
        joint = coding.demaps_jointly
        self._mismatch_share = np.array([_JOINT_SHARE[each] if joint else 1.0 for each in equal])
        # A change empties the pipeline, and reports about the new mode take as long again.
        self._settling = 2 * schedule.one_way
        self._dwell = 8 * schedule.one_way
        self._uplink_noise = {end: _Mean() for end in ENDS}
        self._downlink_noise = {end: _Mean() for end in ENDS}
        self._backlog = {end: _Mean(1.0) for end in ENDS}
        self._mismatches = deque[float](_USUAL_MISMATCHES, _MISMATCH_MEMORY)
        self._penalty_db = _FIRST_PENALTY_DB
        self._mode, self._age = schedule.first_mode, self._dwell

    def choose(self, arrivals: dict[End, Arrival], mismatch: float | None) -> int:
        """Call once a cycle. Returns the mode to use from now on."""
        self._measure(arrivals, mismatch)
        self._age += 1
        if min(mean.count for mean in self._uplink_noise.values()) < _FIRST_READINGS:
            return self._mode
        loss = self._predicted_loss()
        reported = [a.header.lost for a in arrivals.values() if a.header.lost is not None]
        if reported and self._age > self._settling:
            step = _PENALTY_STEP_DB * (sum(reported) / len(reported) - loss[self._mode])
            self._penalty_db = float(np.clip(self._penalty_db + step, *_PENALTY_RANGE_DB))
        wanted = sum((self._backlog[e].value + _IDLE_WEIGHT) * self._worth[e] for e in ENDS)
        worth = wanted * (1 - loss) ** _LOSS_AVERSION
        best = int(np.argmax(worth)) if worth.any() else int(np.argmin(self._needed_db))
        due = self._age >= (self._settling if loss[self._mode] > 0.5 else self._dwell)
        if due and best != self._mode and worth[best] >= _WORTH_A_CHANGE * worth[self._mode]:
            self._mode, self._age = best, 0
        return self._mode

    def _measure(self, arrivals: dict[End, Arrival], mismatch: float | None) -> None:
        for end, (header, _, noise) in arrivals.items():
            if header.reach:
                self._uplink_noise[end].add(noise / header.reach**2)
                self._downlink_noise[end].add(10 ** (-header.snr_db / 10))
            if header.loaded and header.lost is not None:
                self._backlog[end].add(header.backlog)
        if mismatch:
            noise = sum(a.noise / (a.feedback.gain**2 + TINY) for a in arrivals.values())
            self._mismatches.append(min(mismatch, 0.5) ** 2 - _MISMATCH_FROM_NOISE * min(noise, 1))

    def _predicted_loss(self) -> Array:
        """Of frames, in each mode. Noise is taken as a share of the robot's power."""
        robot, controller = (self._uplink_noise[end].value for end in ENDS)
        # The lattice step is the largest that the weaker end, for its order, can deliver.
        power_ratio = self._power["controller"] / self._power["robot"]
        uplink = np.maximum(robot, controller * power_ratio)
        from_noise = _MISMATCH_FROM_NOISE * uplink * (1 + 1 / power_ratio)
        # Each recent burst's own misalignment, since its spread matters as much as its mean.
        mismatch = np.maximum(np.array(self._mismatches)[:, None] + from_noise, 0)
        uplink = uplink + self._mismatch_share * mismatch
        downlink = max(mean.value for mean in self._downlink_noise.values())
        whole = np.ones(uplink.shape)
        for noise in (uplink, downlink):
            margin_db = -10 * np.log10(noise + 1e-12) - self._needed_db - self._penalty_db
            whole /= 1 + np.exp(np.minimum(_DESIGN_LOGIT - _LOGITS_A_DB * margin_db, 50))
        return np.asarray(1 - (whole**self._frame_blocks).mean(axis=0))
