"""Power control at the relay: the level that both ends aim at, or none.

Levelling aligns the sum, and costs power. Whether that pays depends on how well the ends predict
their fades. So the relay works out, from each uplink, how each of three rules would have done,
and follows the best: level to the least headroom of late, level to the mean, or full power.
"""

import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.kernels.decorators import kernel
from gr_pnc.lattice import Coding
from gr_pnc.lattice.constellation import Constellation
from gr_pnc.link.adaptation.block_loss import block_success
from gr_pnc.link.adaptation.misalignment import equivalent_snr_db, penalties_db
from gr_pnc.link.format.headers import EndHeader
from gr_pnc.link.format.mcs_table import Mcs, mcs_table
from gr_pnc.link.format.schedule import Schedule
from gr_pnc.roles import ENDS, End

_MARGIN = 0.97
_FLOOR_DB = 3.0
"""Over the SNR that an MCS needs. To level any lower would lose every burst, and its header."""
_LEAST_MEMORY_S, _MEAN_MEMORY_S, _SCORE_MEMORY_S = 0.125, 0.5, 1.0
_UNSEEN_RIPPLE = 0.03
"""Without precoding, until it has been measured. With none, full power would look perfect."""
_FADE, _NEARLY = 0.7, 0.1
"""A headroom below this share of its mean is fading; a score this much lower is nearly as good."""
_FULL_POWER = 2
_PREFERENCE = np.array([0.01, 0.005, 0.0])
"""Between rules that do about as well, the better aligned one wins."""


class Alignment(NamedTuple):
    """How the two ends of one uplink arrived, in each segment."""

    gains: Array
    """Shaped (2, segments), the robot's first."""
    noise: Array
    phase: Array
    """Of the robot against the controller."""
    ripple: float
    """The relative power of what differs between them by subcarrier."""
    distortion: float
    """The part of the noise that grows with the ends' power."""


def nearest_mcs(coding: Coding) -> Mcs:
    """The row of the MCS table that stands in for any coding."""
    empty, length = coding.level_bits.count(0), coding.block_length
    rates, robot_order = coding.rates[empty:], coding.robot_order - empty

    def distance(mcs: Mcs) -> tuple[int, int, float]:
        other = mcs.coding
        gaps = (own - theirs for own, theirs in zip(rates, other.rates, strict=False))
        # A level is as weak as its rate is high, and one weak level spoils the block.
        unlike = sum(4 * gap if gap > 0 else -gap for gap in gaps)
        return abs(other.robot_order - robot_order), abs(len(other.rates) - len(rates)), unlike

    return min(mcs_table(Coding(block_length=length, demapper=coding.demapper)), key=distance)


class Levelling:
    """Judges the rules for every row of `table`."""

    def __init__(self, schedule: Schedule, table: Sequence[Mcs]) -> None:
        self._enabled, self._rotates = schedule.config.link.precoding, schedule.rotates
        self._cycle_s, self._fixed = schedule.cycle_seconds, not schedule.config.link.adaptive
        orders = [(mcs.coding.robot_order, len(mcs.coding.rates)) for mcs in table]
        power = {order: Constellation.hypercube(order).power for order in set(sum(orders, ()))}
        self._powers = np.array([[power[order] for order in pair] for pair in orders])
        self._needed_db = np.array([mcs.robot_snr_db for mcs in table])
        self._penalties = penalties_db(table)
        self._scores, self._log_means = np.zeros((len(table), 3)), dict.fromkeys(ENDS, 0.0)
        self._remembered = schedule.cycles_in(_LEAST_MEMORY_S)
        self._levels = deque([[0.0] * 4], schedule.one_way + 1)
        """For each cycle still under way: each end's least headroom, and then each end's mean."""
        self._floors = 10 ** ((self._needed_db + _FLOOR_DB) / 20) / self._powers[:, 0] ** 0.5
        """For each row, the least lattice step over the noise's amplitude."""
        self.forget()

    def forget(self) -> None:
        """Let the next uplinks replace all that was learnt, as after a change of gain."""
        self._judged, self._counts = 0, dict.fromkeys(ENDS, 0)
        self._recent = {end: deque[float](maxlen=self._remembered) for end in ENDS}
        self._ripples = np.array([0.0, _UNSEEN_RIPPLE])
        """With precoding, and without."""

    def take_headrooms(self, headers: dict[End, EndHeader]) -> None:
        """Call once a cycle."""
        for end in ENDS:
            headroom = headers[end].headroom if end in headers else 0.0
            self._recent[end].append(headroom or math.inf)
            if headroom:
                self._counts[end] += 1
                step = max(1 / self._counts[end], self._cycle_s / _MEAN_MEMORY_S)
                self._log_means[end] += step * (math.log(headroom) - self._log_means[end])
        least = [min(self._recent[end]) for end in ENDS]
        levels = [*least, *(math.exp(self._log_means[end]) for end in ENDS)]
        self._levels.append(levels if max(least) < math.inf else [0.0] * 4)

    def judge(self, headers: dict[End, EndHeader], heard: Alignment, cycles: int) -> Array:
        """Score the rules on one uplink, which stands for `cycles` cycles.

        Returns the equivalent SNR in dB (rows, segments), under the rule that each row follows.
        """
        robot, controller = (headers[end] for end in ENDS)
        if robot.precoded == controller.precoded:
            self._ripples[int(not robot.precoded)] = heard.ripple
        ends = np.array([[h.headroom, 10 ** (h.backoff_db / 20)] for h in (robot, controller)])
        self._judged += 1
        step = max(1 / self._judged, cycles * self._cycle_s / _SCORE_MEMORY_S)
        uplink = heard.gains, heard.noise, heard.distortion, heard.phase, ends, self._ripples
        rows = self._powers, self._needed_db, self._floors, self._penalties, self._scores
        return _judge(*uplink, self._rotates, np.array(self._levels[0]), *rows, step, self._enabled)

    def target(self, row: int, power: dict[End, float], noise_db: float) -> float:
        """The gain for a lattice step, where the ends' symbols have these powers; 0 for none."""
        rule = _best_rule(self._scores[row], self._enabled)
        if rule == _FULL_POWER or self._sits_out_a_fade(self._scores[row], rule):
            return 0.0
        robot, controller = self._levels[-1][2 * rule : 2 * rule + 2]
        step = min(robot / power["robot"] ** 0.5, controller / power["controller"] ** 0.5)
        return float(step and max(_MARGIN * step, self._floors[row] * 10 ** (noise_db / 20)))

    def _sits_out_a_fade(self, scores: Array, rule: int) -> bool:
        """Fixed rates cannot follow a fade, and the scores would learn of it too late."""
        robot, controller, robot_mean, controller_mean = self._levels[-1]
        fading = robot < _FADE * robot_mean or controller < _FADE * controller_mean
        return self._fixed and fading and scores[_FULL_POWER] > scores[rule] - _NEARLY


@kernel
def _best_rule(scores: Array, enabled: bool) -> int:
    best = _FULL_POWER
    for rule in range(_FULL_POWER if enabled else 0):
        if scores[rule] + _PREFERENCE[rule] > scores[best] + _PREFERENCE[best]:
            best = rule
    return best


@kernel
def _judge(
    gains: Array,
    noise: Array,
    distortion: float,
    phase: Array,
    ends: Array,
    ripples: Array,
    rotates: bool,
    levels: Array,
    powers: Array,
    needed_db: Array,
    floors: Array,
    penalties: Array,
    scores: Array,
    step: float,
    enabled: bool,
) -> Array:
    """A row of `ends` is an end's headroom, and the factor by which it backed off."""
    snr_db, period = np.empty((len(powers), len(noise))), math.pi / 2 if rotates else math.tau
    for row in range(len(powers)):
        followed = _best_rule(scores[row], enabled)
        sizes = math.sqrt(powers[row, 0]), math.sqrt(powers[row, 1])
        for rule in range(0 if enabled else _FULL_POWER, 3):
            robot, controller = ends[0, 1], ends[1, 1]
            if rule != _FULL_POWER and levels[0] > 0:
                target = _MARGIN * min(levels[2 * rule] / sizes[0], levels[2 * rule + 1] / sizes[1])
                target = max(target, floors[row] * math.sqrt(noise.min()))
                robot *= min(1.0, target * sizes[0] / (ends[0, 0] + 1e-12))
                controller *= min(1.0, target * sizes[1] / (ends[1, 0] + 1e-12))
            success = 0.0
            for at in range(len(noise)):
                arriving = (robot * gains[0, at]) ** 2, (controller * gains[1, at]) ** 2
                louder = sum(arriving) / (gains[0, at] ** 2 + gains[1, at] ** 2)
                floor = noise[at] + min(distortion, 0.9 * noise[at]) * (louder - 1)
                equivalent = equivalent_snr_db(
                    arriving[0] / floor + 1e-6,
                    arriving[1] / floor + 1e-6,
                    abs((phase[at] + period / 2) % period - period / 2),
                    ripples[int(rule == _FULL_POWER)],
                    powers[row],
                    penalties[row],
                )
                success += block_success(equivalent - needed_db[row] - 1) / len(noise)
                if rule == followed:
                    snr_db[row, at] = equivalent
            scores[row, rule] += step * (success - scores[row, rule])
    return snr_db
