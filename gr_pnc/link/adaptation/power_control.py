"""Uplink power control at the relay: the gain that both end nodes should arrive with, or none.

The relay decodes a PNC sum best if both end nodes arrive with the same lattice step. That costs
power, since the stronger one backs off to the weaker, and it works only if they predict their fades
well. So the relay works out from the uplinks how each of three *policies* would have done, and
follows the best:

1. Aim at the minimum recent power headroom of the weaker end node.
2. Aim at the mean power headroom of the weaker end node.
3. Send at full power, without precoding.

An end node's power headroom H is the amplitude gain at the relay that full power would give. With
P the power of its constellation at lattice spacing 1, the first two policies set

    target gain of one lattice step = 0.97 · min(H_robot / √P_robot, H_controller / √P_controller).
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.kernels.decorators import kernel
from gr_pnc.lattice import Coding
from gr_pnc.lattice.constellation import Constellation
from gr_pnc.link.adaptation.block_loss import block_success
from gr_pnc.link.adaptation.misalignment import effective_snr_db, penalties_db
from gr_pnc.link.adaptation.tuning import TUNING
from gr_pnc.link.format.mcs_table import Mcs, mcs_table
from gr_pnc.link.format.schedule import Schedule
from gr_pnc.link.mac.end_node_context import EndNodeContext
from gr_pnc.roles import End

_POLICIES = 3
_FULL_POWER = 2
"""The index of the full power policy. Policy 0 uses the minimum headroom, and 1 the mean."""

_TARGET_FRACTION = TUNING.target_fraction
_POLICY_BONUSES = np.array(TUNING.policy_bonuses)
_SCORE_MARGIN_DB = TUNING.policy_score_margin_db
_MAX_DISTORTION_SHARE = TUNING.max_distortion_share

# These prevent a division by zero.
_TINY_HEADROOM = 1e-12
_TINY_SNR = 1e-6

_HIGHER_RATE_WEIGHT = 4
"""In `nearest_mcs`, how much more it counts if a row's rate is too low than if it is too high."""


class Alignment(NamedTuple):
    """How the two end nodes of one uplink arrived at the relay, in each quarter of the burst.

    Attributes:
        gains: The linear amplitude gains for a resource element of unit power, float64, of shape
            (2, segments). The robot's are first.
        noise: The power of noise and distortion in a resource element, of shape (segments,).
        phase: The robot's phase against the controller's, in radians, of shape (segments,).
        ripple: The share of power, from 0 to 1, by which the two frequency responses differ across
            the subcarriers.
        distortion: The part of the noise power that grows with the end nodes' transmit power.
    """

    gains: Array
    noise: Array
    phase: Array
    ripple: float
    distortion: float


def nearest_mcs(coding: Coding) -> Mcs:
    """Return the row of the MCS table whose lattice code is most like `coding`.

    Power control must know what SNR a code needs, with and without misalignment. A code from the
    config has no such figures, so this row stands in for it. A level is one bit of every lattice
    symbol, with its own binary code. Rows are compared first by how many levels the robot uses,
    then by the number of all levels, and then by the levels' code rates. Levels of `coding` that
    carry no information bits are ignored.
    """
    empty_levels = coding.level_bits.count(0)
    rates = coding.rates[empty_levels:]
    robot_order = coding.robot_order - empty_levels

    def distance(mcs: Mcs) -> tuple[int, int, float]:
        """Return a sort key for how far an MCS's lattice code lies from the wanted code.

        A level is one bit of every lattice symbol, with its own binary code. The wanted code has
        the code rates `rates`, one for each level, and the robot uses `robot_order` levels.

        Returns:
            The absolute differences in the robot's number of levels and in the number of all
            levels; and the sum of the absolute differences in code rate. In that sum, a wanted rate
            above the MCS's counts `_HIGHER_RATE_WEIGHT` times.
        """
        other = mcs.coding
        gaps = (own - theirs for own, theirs in zip(rates, other.rates, strict=False))
        # A level with a higher rate is weaker, and one weak level corrupts the whole block.
        rate_distance = sum(_HIGHER_RATE_WEIGHT * gap if gap > 0 else -gap for gap in gaps)
        order_distance = abs(other.robot_order - robot_order)
        return order_distance, abs(len(other.rates) - len(rates)), rate_distance

    base = Coding(block_length=coding.block_length, demapper=coding.demapper)
    return min(mcs_table(base), key=distance)


class UplinkPowerControl:
    """Scores the three power control policies for every MCS, and gives the best one's target."""

    def __init__(
        self, schedule: Schedule, table: Sequence[Mcs], contexts: Mapping[End, EndNodeContext]
    ) -> None:
        """Start the relay's control of the end nodes' transmit powers, which compares three rules.

        A power headroom is an end node's amplitude gain at the relay at full power. The target gain
        is the wanted distance between neighbouring constellation points at the relay. One rule
        (policy) derives it from the minimum recent headrooms, and one from the mean headrooms. The
        third uses full power.

        Args:
            schedule: Gives the config, and the length of a cycle (a downlink and an uplink) in
                seconds.
            table: Each modulation and coding scheme (MCS) for an uplink in which both end nodes
                send at once, with the SNR in dB that it needs.
            contexts: The relay's record of each end node, with its latest header and its headrooms.
        """
        self._robot = contexts["robot"]
        self._controller = contexts["controller"]
        self._precoding = schedule.config.link.precoding
        self._fixed_rates = not schedule.config.link.adaptive
        self._rotation_enabled = schedule.rotation_enabled
        self._cycle_s = schedule.cycle_seconds
        self._powers = _constellation_powers(table)
        self._needed_db = np.array([mcs.robot_snr_db for mcs in table])
        self._penalties_db = penalties_db(table)
        min_snr_db = self._needed_db + TUNING.min_target_margin_db
        self._min_targets = 10 ** (min_snr_db / 20) / self._powers[:, 0] ** 0.5
        """For each MCS, the lowest target gain over the noise's amplitude."""
        self._scores = np.zeros((len(table), _POLICIES))
        """The recent block success probability, by MCS and policy."""
        self.forget()

    def forget(self) -> None:
        """Restart the averages of uplink power control, as after a change of a radio's gain.

        The next evaluation then replaces the success probability that is stored for each rule of
        setting the power. The next reports replace each end node's minimum and mean power headroom
        (its gain at full power). The ripples, which are the shares of power by which the two
        uplinks differ across the subcarriers, return to their initial values.
        """
        self._evaluations = 0
        self._ripples = np.array([0.0, TUNING.initial_unprecoded_ripple])
        """The latest `Alignment.ripple` with precoding, and without."""
        self._robot.headroom.forget()
        self._controller.headroom.forget()

    def evaluate(self, alignment: Alignment, cycles: int) -> Array:
        """Rate each power control policy on one uplink in which both end nodes sent at once.

        For each MCS and policy, `_scores` moves towards the predicted probability that a code block
        decodes, by the share max(1 / evaluations so far, cycles · `_cycle_s` /
        `policy_score_memory_s`). The relay's records of both end nodes must hold the headers of
        this uplink.

        A policy is a rule for the end nodes' powers. Under two of them, both arrive with one
        distance between constellation points, which the weaker can just reach with its minimum, or
        its mean, recent gain. Under the third, both send at full power.

        Args:
            alignment: How the two end nodes arrived, in each of the 4 quarters of the burst:
                - `gains`: linear amplitudes, of shape (2, 4), the robot's first.
                - `noise`: the linear power of noise and distortion, of shape (4,).
                - `distortion`: the part of that power which grows with the transmit power.
                - `phase`: the robot's against the controller's, in radians, of shape (4,).
                - `ripple`: the share of power, 0 to 1, by which their frequency responses differ.
                    It is stored if both precoded, or if neither did.
            cycles: The number of cycles (one uplink each) between evaluations.

        Returns:
            The robot's SNR in dB at which an uplink with equal phases and point distances would
            decode as well, under the best policy so far for each MCS: float64, of shape (MCS, 4
            quarters of the burst).
        """
        robot = self._robot.header
        controller = self._controller.header
        assert robot and controller
        if robot.precoded == controller.precoded:
            self._ripples[int(not robot.precoded)] = alignment.ripple
        # For each end node: its amplitude gain at full power, and its back-off as an amplitude
        # factor.
        reports = [[each.headroom, 10 ** (each.backoff_db / 20)] for each in (robot, controller)]
        self._evaluations += 1
        # This is a plain mean of the first uplinks, and an exponential average after that.
        step = max(1 / self._evaluations, cycles * self._cycle_s / TUNING.policy_score_memory_s)
        return _score_policies(
            alignment.gains,
            alignment.noise,
            alignment.distortion,
            alignment.phase,
            np.array(reports),
            self._ripples,
            self._rotation_enabled,
            np.array(self._reference_headrooms(0)),
            self._powers,
            self._needed_db,
            self._min_targets,
            self._penalties_db,
            self._scores,
            step,
            self._precoding,
        )

    def target_gain(self, row: int, power: dict[End, float], noise_db: float) -> float:
        """Return the distance that neighbouring constellation points should have at the relay.

        The result is max(`_TARGET_FRACTION` · reachable, `_min_targets[row]` · 10^(noise_db / 20)).
        The second term keeps the SNR that the MCS needs, and reachable is the smaller of the two
        end nodes' headroom / √power. A headroom is an end node's amplitude gain at the relay at
        full power.

        The policy with the best recent success (`_scores`) says which headrooms count: 0 uses the
        recent minima, 1 uses the means, and 2 is full power.

        Args:
            row: The uplink's MCS, as an index into this power control's table.
            power: The mean power of each end node's constellation, with its points 1 apart.
            noise_db: The noise power in a resource element at the relay, in dB against full scale.

        Returns:
            A linear amplitude against full scale, or 0 for full power. It is also 0 if a headroom
            is unknown, or with fixed rates during a fade if full power does nearly as well.
        """
        scores = self._scores[row]
        policy = _best_policy(scores, self._precoding)
        if policy == _FULL_POWER:
            return 0.0
        # The newest estimates: the robot's and the controller's minimum, and then their means.
        headrooms = self._reference_headrooms(-1)
        # Fixed rates cannot follow a fade, and the scores would show it too late.
        if (
            self._fixed_rates
            and _is_fading(headrooms)
            and scores[_FULL_POWER] > scores[policy] - TUNING.fade_score_tolerance
        ):
            return 0.0
        robot, controller = headrooms[2 * policy : 2 * policy + 2]
        reachable = min(robot / power["robot"] ** 0.5, controller / power["controller"] ** 0.5)
        if not reachable:
            return 0.0
        min_target = self._min_targets[row] * 10 ** (noise_db / 20)
        return float(max(_TARGET_FRACTION * reachable, min_target))

    def _reference_headrooms(self, index: int) -> list[float]:
        """Return the end nodes' power headrooms: their linear amplitude gains at full power.

        Args:
            index: −1 for the newest estimates, or 0 for the oldest that are kept. The relay used
                the oldest to set the power of the uplink that has just arrived.

        Returns:
            The robot's recent minimum, the controller's recent minimum, the robot's mean and the
            controller's mean. All are 0 unless both end nodes have recently reported a headroom.
        """
        robot_min, robot_mean = self._robot.headroom.estimates[index]
        controller_min, controller_mean = self._controller.headroom.estimates[index]
        if max(robot_min, controller_min) < math.inf:
            return [robot_min, controller_min, robot_mean, controller_mean]
        return [0.0] * 4


def _is_fading(headrooms: list[float]) -> bool:
    """Return whether either end node's minimum recent gain is below `fade_threshold` · its mean.

    Args:
        headrooms: Linear amplitude gains at the relay at full power: the robot's minimum, the
            controller's minimum, the robot's mean and the controller's mean.
    """
    robot_min, controller_min, robot_mean, controller_mean = headrooms
    threshold = TUNING.fade_threshold
    return robot_min < threshold * robot_mean or controller_min < threshold * controller_mean


def _constellation_powers(table: Sequence[Mcs]) -> Array:
    """Return the mean power of the robot's and the controller's constellation for each MCS.

    A constellation of order n has 2^n points, and neighbouring points lie 1 apart. So order 2 is
    QPSK with the mean |point|² 0.5, and order 4 is 16-QAM with 2.5. The robot's order is
    `robot_order`, and the controller's is the number of code rates.

    Returns:
        Linear powers, float64, of shape (len(table), 2). The robot's column is first.
    """
    orders = [(mcs.coding.robot_order, len(mcs.coding.rates)) for mcs in table]
    distinct = {order for pair in orders for order in pair}
    power = {order: Constellation.hypercube(order).power for order in distinct}
    return np.array([[power[order] for order in pair] for pair in orders])


@kernel
def _best_policy(scores: Array, precoding: bool) -> int:
    """Return the index, 0 to 2, of the best policy (rule) for setting the end nodes' powers.

    The best has the highest `scores[i] + _POLICY_BONUSES[i]`, and policy 2, which is full power,
    wins a tie. Policies 0 and 1 make both end nodes arrive with one distance between constellation
    points, which the weaker can just reach with its minimum (0) or mean (1) recent gain at full
    power.

    Args:
        scores: The recent probability that a code block decodes under each policy, of shape (3,).
        precoding: Whether the end nodes may invert their channels. If not, the result is always 2.
    """
    best = _FULL_POWER
    for policy in range(_FULL_POWER if precoding else 0):
        if scores[policy] + _POLICY_BONUSES[policy] > scores[best] + _POLICY_BONUSES[best]:
            best = policy
    return best


@kernel
def _score_policies(
    gains: Array,
    noise: Array,
    distortion: float,
    phase: Array,
    reports: Array,
    ripples: Array,
    rotation_enabled: bool,
    headrooms: Array,
    powers: Array,
    needed_db: Array,
    min_targets: Array,
    penalties: Array,
    scores: Array,
    step: float,
    precoding: bool,
) -> Array:
    """Predict how one uplink would have decoded with each MCS and each power control policy.

    Both end nodes sent at once, and the relay decodes their sum. A policy is a rule for their
    transmit powers. For each MCS and policy:

    1. Each gain is scaled to full power, which is policy 2. Policies 0 and 1 then multiply it by
       min(1, target · √power / reported headroom). The target is `_TARGET_FRACTION` times the
       smaller of the two end nodes' headroom / √power, from their minimum (0) or mean (1)
       `headrooms`. It is at least `min_targets` · √(lowest noise).
    2. These gains give each segment's effective SNR: the robot's SNR at which an uplink with equal
       phases and equal distances between constellation points would decode as well.
    3. The score moves by step · (p − score), where p is the mean over the segments of the
       probability that a code block decodes at the SNR (effective SNR − `_SCORE_MARGIN_DB`).

    All arrays are float64, an axis of end nodes has the robot first, and a segment is a quarter of
    the burst.

    Args:
        gains: The measured linear amplitude gains, of shape (2, segments).
        noise: The measured power of noise and distortion, of shape (segments,).
        distortion: The part of that power which grows with the transmit power.
        phase: The phase between the two end nodes, in radians, of shape (segments,).
        reports: Of shape (2, 2). Each end node's row has its power headroom (the amplitude gain at
            full power), and the amplitude factor, 1 or more, by which it backed off.
        ripples: The share of power by which the two uplinks differ across the subcarriers, with
            precoding and without, of shape (2,).
        rotation_enabled: Whether the relay removes multiples of 90° from the phase.
        headrooms: Of shape (4,): both end nodes' minimum headrooms, then their means; or zeros if
            they are unknown, and every policy then uses full power.
        powers: The constellations' powers with their points 1 apart, of shape (MCS, 2).
        needed_db: The robot's SNR that each MCS needs, of shape (MCS,).
        min_targets: The lowest allowed distance between received constellation points, over the
            noise's amplitude, of shape (MCS,).
        penalties: The cost of misalignment in dB, of shape (MCS, gain ratios, phase offsets). The
            ratios are the controller's point distance over the robot's, −18 to 24 dB, and the
            offsets are 0° to 45°.
        scores: The averaged success probabilities, of shape (MCS, 3). They are updated in place.
        step: The weight of this uplink in that exponential average, from 0 to 1.
        precoding: Whether the end nodes may precode. If not, only full power is scored.

    Returns:
        The effective SNR in dB, of shape (MCS, segments), under the policy that was the best for
        each MCS before this update.
    """
    snr_db = np.empty((len(powers), len(noise)))
    # The phase offset counts only modulo this, in radians.
    period = math.pi / 2 if rotation_enabled else math.tau
    for row in range(len(powers)):
        followed = _best_policy(scores[row], precoding)
        rms = math.sqrt(powers[row, 0]), math.sqrt(powers[row, 1])
        for policy in range(0 if precoding else _FULL_POWER, _POLICIES):
            # Each end node's amplitude under this policy, over the one that it really sent.
            robot = reports[0, 1]
            controller = reports[1, 1]
            if policy != _FULL_POWER and headrooms[0] > 0:
                reachable = min(headrooms[2 * policy] / rms[0], headrooms[2 * policy + 1] / rms[1])
                # The wanted distance between constellation points at the relay.
                target = _TARGET_FRACTION * reachable
                target = max(target, min_targets[row] * math.sqrt(noise.min()))
                robot *= min(1.0, target * rms[0] / (reports[0, 0] + _TINY_HEADROOM))
                controller *= min(1.0, target * rms[1] / (reports[1, 0] + _TINY_HEADROOM))
            success = 0.0
            for segment in range(len(noise)):
                # The distortion scales with the total received power, and thermal noise does not.
                received = (robot * gains[0, segment]) ** 2, (controller * gains[1, segment]) ** 2
                power_ratio = sum(received) / (gains[0, segment] ** 2 + gains[1, segment] ** 2)
                scaling_noise = min(distortion, _MAX_DISTORTION_SHARE * noise[segment])
                total_noise = noise[segment] + scaling_noise * (power_ratio - 1)
                effective_db = effective_snr_db(
                    received[0] / total_noise + _TINY_SNR,
                    received[1] / total_noise + _TINY_SNR,
                    abs((phase[segment] + period / 2) % period - period / 2),
                    ripples[int(policy == _FULL_POWER)],
                    powers[row],
                    penalties[row],
                )
                margin_db = effective_db - needed_db[row] - _SCORE_MARGIN_DB
                success += block_success(margin_db) / len(noise)
                if policy == followed:
                    snr_db[row, segment] = effective_db
            scores[row, policy] += step * (success - scores[row, policy])
    return snr_db
