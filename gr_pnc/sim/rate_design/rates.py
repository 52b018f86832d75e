"""Chooses the code rate of each lattice level, for a number of bits or for two SNRs.

The polar bit channels of all levels are ranked together, and are filled from the most reliable one
onwards. What remains to choose is a *plan*: the two constellation orders, how many of the lowest
levels stay empty, how many of the highest stay uncoded, and the number of check bits. An uncoded
level needs no correction and no shaping, but it pushes the check bits down to the level below.

A *risk* is an expected number of decoding errors in a block, so FER = 1 − exp(−risk).
"""

import math
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.errors import BadInput
from gr_pnc.lattice import Coding, pnc_codec
from gr_pnc.lattice.coding import MAX_CHECK_BITS, MAX_LEVELS
from gr_pnc.roles import End
from gr_pnc.sim.rate_design.capacity import SumChannel, hypercube_channel
from gr_pnc.sim.rate_design.fer_model import (
    MIN_PROBABILITY,
    Prediction,
    bit_channel_risks,
    check_polar,
    list_risk,
)
from gr_pnc.sim.rate_design.limits import solve_snr

_FINALISTS = 4
"""How many of the most promising plans are evaluated in full, with their shaping and check bits.
More are less likely to miss the best plan, but take longer."""
_MIN_GAIN_PER_LEVEL = 1.01
"""The factor by which one more level must raise the throughput. A larger value favours small
constellations, which tolerate misalignment better."""
_NEARBY_SIZES = 16
"""How many block sizes below the first estimate are searched before all others. It affects the
speed of the search: a larger value succeeds more often, but takes more steps."""


class _Plan(NamedTuple):
    """The structure of a multilevel code, before its rates are chosen.

    Attributes:
        base: Gives the block length, the correction and the decoder.
        robot_order: The levels that the robot uses, not counting the empty ones.
        levels: The levels that the controller uses, not counting the empty ones.
        empty: The levels at the bottom that carry no bits.
        uncoded: The levels at the top that have rate 1.
        checks: The check bits in a block.
    """

    base: Coding
    robot_order: int
    levels: int
    empty: int
    uncoded: int
    checks: int

    @property
    def channel(self) -> SumChannel:
        """The PNC uplink channel for this plan's two constellations and its demapper."""
        return hypercube_channel(self.robot_order, self.levels, self.base.demapper)

    @property
    def sizes(self) -> range:
        """The possible numbers of information bits in one of the controller's blocks."""
        length = self.base.block_length
        coded = self.levels - self.uncoded
        minimum = self.uncoded * length + coded * (1 + self.checks)
        return range(minimum, self.levels * length - self.checks + 1)

    def rank_bit_channels(self, total_snr_db: float) -> tuple[Array, Array]:
        """Rank the polar bit channels of all lattice levels, from the first to use to the last.

        More reliable bit channels come first, as far as the levels' codes stay nested.

        Args:
            total_snr_db: The received SNR of both end nodes together, in dB.

        Returns:
            The level of each ranked bit channel, and the expected number of decoding errors in a
            block that uses the ranking up to that place. Both have shape (levels * block_length,).
        """
        length = self.base.block_length
        coded = self.levels - self.uncoded
        level_means = self.channel.mean_llrs(self.channel.noise_var(total_snr_db))
        risks = bit_channel_risks(level_means, length)

        # A running maximum keeps each level's bit channels in the polar code's own order.
        sort_keys = np.maximum.accumulate(risks, axis=1)
        # These are always used: one bit in each level, all of the uncoded levels, and room for the
        # check bits in the highest coded level.
        sort_keys[:, 0] = -1
        sort_keys[coded:] = -1
        sort_keys[coded - 1, : 1 + self.checks] = -1
        # The codes are nested if each level takes a bit channel no later than the level below it.
        # The levels are reversed, so that the higher one wins a tie.
        ranking = np.argsort(np.minimum.accumulate(sort_keys)[::-1], axis=None, kind="stable")

        total_risks = np.cumsum(risks[::-1].ravel()[ranking])
        if self.checks:
            uncoded_risk = risks[coded:].sum()
            covered = np.maximum(total_risks - uncoded_risk, 0)
            undetected = covered * 2.0**-self.checks
            total_risks = uncoded_risk + undetected + list_risk(covered, self.base.list_size)
        return self.levels - 1 - ranking // length, total_risks

    def required_snr_db(self, bits: int, fer: float) -> float:
        """Return the total SNR in dB at which `bits` per block have the frame error rate `fer`."""

        def margin(snr_db: float) -> float:
            """Return ln(allowed / predicted errors per block) at a total SNR in dB."""
            _, total_risks = self.rank_bit_channels(snr_db)
            risk = total_risks[bits + self.checks - 1]
            return math.log(-math.log1p(-fer) / max(risk, MIN_PROBABILITY))

        return solve_snr(margin)

    def estimate_max_bits(self, snrs_db: dict[End, float], fer: float) -> tuple[Array, int]:
        """Estimate how many information bits fit in a block, ignoring the cost of a correction.

        Args:
            snrs_db: The highest SNR that each end node can reach at the relay, in dB.
            fer: The target frame error rate.

        Returns:
            The lattice level of each polar bit channel in ranked order, of shape
            (levels * block_length,), and the number of bits. That may be too few for the plan.
        """
        ranked_levels, total_risks = self.rank_bit_channels(self.channel.max_total_snr_db(snrs_db))
        usable = int(np.searchsorted(total_risks, -math.log1p(-fer), "right"))
        return ranked_levels, usable - self.checks

    def coding(self, ranked_levels: Array, bits: int) -> Coding:
        """Return the coding whose information and check bits fill the first ranked bit channels.

        Args:
            ranked_levels: The lattice level of each polar bit channel, in the order of use, of
                shape (levels * block_length,).
            bits: The information bits in one of the controller's blocks.
        """
        counts = np.bincount(ranked_levels[: bits + self.checks]).tolist()
        # Take the check bits from the highest coded levels, but keep the rates in rising order.
        checks_left = self.checks
        for level in reversed(range(self.levels - self.uncoded)):
            taken = min(checks_left, counts[level] - (counts[level - 1] if level else 1))
            counts[level] -= taken
            checks_left -= taken
        choices = {
            "rates": [count / self.base.block_length for count in [0] * self.empty + counts],
            "robot_order": self.robot_order + self.empty,
            "list_size": self.base.list_size if self.checks else 1,
            "check_bits": self.checks or None,
        }
        return Coding.model_validate(self.base.model_dump() | choices)


def _plans_for_orders(base: Coding, robot_order: int, levels: int, fer: float) -> Iterator[_Plan]:
    """Yield every choice of check bits, empty low levels and uncoded high levels for a lattice.

    Args:
        base: Gives the block length, the correction and the decoder.
        robot_order: The robot's number of levels, including empty ones.
        levels: The controller's number of levels, including empty ones.
        fer: The target frame error rate, which sets the default number of check bits.
    """
    check_counts = [base.wanted_checks]
    if base.check_bits is None and base.list_size > 1:
        # Try enough check bits that a wrong block passes them less often than `fer`, and also try
        # none, which means no list decoding.
        enough = max(base.wanted_checks, math.ceil(-math.log2(fer)))
        check_counts = [min(enough, MAX_CHECK_BITS), 0]
    for checks, empty in product(check_counts, range(robot_order)):
        used = levels - empty
        for uncoded in range(used):
            yield _Plan(base, robot_order - empty, used, empty, uncoded, checks)


def _check_orders(robot_order: int | None, levels: int | None) -> None:
    """Raise BadInput unless 1 ≤ robot_order ≤ levels ≤ `MAX_LEVELS`. None stands for any value."""
    if levels is not None and not 1 <= levels <= MAX_LEVELS:
        raise BadInput(f"a lattice cannot have {levels} levels; use 1 to {MAX_LEVELS}")
    max_order = levels or MAX_LEVELS
    if robot_order is not None and not 1 <= robot_order <= max_order:
        raise BadInput(
            f"a robot order of {robot_order} does not fit {max_order} levels; use 1 to {max_order}"
        )


def design_for_bits(base: Coding, bits: int, robot_order: int, levels: int, fer: float) -> Coding:
    """Choose the rates of the lattice levels at which a given block size needs the lowest SNR.

    Args:
        base: Gives the block length, the correction and the decoder.
        bits: The information bits in one of the controller's blocks.
        robot_order: The robot's number of levels. Its constellation has up to 2^robot_order points.
        levels: The controller's number of levels.
        fer: The target frame error rate of the uplink.

    Raises:
        BadInput: If the code is not polar, an order is invalid, or the levels cannot hold `bits`.
    """
    check_polar(base)
    _check_orders(robot_order, levels)
    plans = list(_plans_for_orders(base, robot_order, levels, fer))
    snrs_db = {plan: plan.required_snr_db(bits, fer) for plan in plans if bits in plan.sizes}
    if not snrs_db:
        raise BadInput(
            f"{levels} levels of {base.block_length} symbols, with a robot order of {robot_order}, "
            f"hold {_describe_size_limit(plans, bits, base.check_bits)}"
        )
    codings = []
    for plan in sorted(snrs_db, key=snrs_db.__getitem__)[:_FINALISTS]:
        ranked_levels, _ = plan.rank_bit_channels(snrs_db[plan])
        codings.append(plan.coding(ranked_levels, bits))
    return min(codings, key=lambda coding: round(Prediction(coding).total_snr_db(fer), 2))


def _describe_size_limit(plans: Sequence[_Plan], bits: int, check_bits: int | None) -> str:
    """Return the end of an error message: the bound on the block size that `bits` breaks.

    Args:
        plans: The code structures that were tried, none of which can hold `bits`.
        bits: The information bits per block that the user asked for.
        check_bits: The config's `coding.check_bits`.
    """
    min_bits = min(plan.sizes.start for plan in plans)
    max_bits = max(plan.sizes.stop for plan in plans) - 1
    if bits > max_bits:
        bound = f"at most {max_bits} bits"
        cure = "fewer bits, more levels or longer blocks"
    else:
        bound = f"at least {min_bits} bits"
        cure = "more bits or fewer levels"
    if check_bits:
        bound += f" beside the {check_bits} of coding.check_bits"
    return f"{bound}, not {bits}; ask for {cure}"


def bits_per_symbol(coding: Coding) -> float:
    """Return the throughput of asymmetric lattice PNC (ALEM) when no block is lost.

    It is the controller's information bits divided by the symbols of all three slots: the robot's
    correction, the uplink sum and the downlink.
    """
    return coding.throughput(pnc_codec(coding).mean_correction_bits)


def _largest_coding(
    plan: _Plan, snrs_db: dict[End, float], fer: float, slot_0: bool
) -> Coding | None:
    """Return the coding with the most bits whose predicted frame error rate is at most `fer`.

    The prediction includes the cost of the robot's correction, in power or in extra errors.

    Args:
        plan: The structure of the code: its orders, uncoded levels and check bits.
        snrs_db: The highest SNR that each end node can reach at the relay, in dB.
        fer: The target frame error rate of the uplink.
        slot_0: Whether errors in the slot that carries the correction count.

    Returns:
        The coding, or None if even the plan's smallest block misses the target.
    """
    ranked_levels, max_bits = plan.estimate_max_bits(snrs_db, fer)

    def meets_target(bits: int) -> bool:
        """Return whether `bits` information bits per block meet the target frame error rate."""
        prediction = Prediction(plan.coding(ranked_levels, bits), slot_0=slot_0)
        return prediction.fer(prediction.channel.max_total_snr_db(snrs_db)) <= fer

    sizes = range(max_bits, plan.sizes.start - 1, -1)
    # The answer is usually close to the estimate, so search there before bisecting all sizes.
    for candidates in (sizes[:1], sizes[:_NEARBY_SIZES], sizes):
        if candidates and meets_target(candidates[-1]):
            bits = candidates[bisect_left(candidates, True, key=meets_target)]
            return plan.coding(ranked_levels, bits)
    return None


def _estimate_throughput(plan: _Plan, snrs_db: dict[End, float], fer: float) -> float:
    """Estimate quickly the throughput of a code structure, to decide if it merits a full design.

    The estimate assumes that the robot's correction is a syndrome that always arrives: the frozen
    bits of the lattice levels above the robot's.

    Args:
        plan: The structure of the code: its orders, uncoded levels and check bits.
        snrs_db: The highest SNR that each end node can reach at the relay, in dB.
        fer: The target frame error rate of the uplink.

    Returns:
        The controller's bits per symbol over all slots, or 0 if no block size meets the target.
    """
    ranked_levels, bits = plan.estimate_max_bits(snrs_db, fer)
    if bits not in plan.sizes:
        return 0.0
    return plan.coding(ranked_levels, bits).throughput()


def _candidate_plans(
    base: Coding, fer: float, robot_order: int | None, levels: int | None, corrected: bool
) -> Iterator[_Plan]:
    """Yield the code structures to compare, over all pairs of orders that the caller allows.

    Args:
        base: Gives the block length, the correction and the decoder.
        fer: The target frame error rate, which sets the default number of check bits.
        robot_order: The robot's number of lattice levels, or None for any.
        levels: The controller's number of lattice levels, or None for any.
        corrected: Whether a level above the robot's may be coded, which needs a correction.
    """
    # If both orders are free, a plan with empty levels only repeats a plan of lower orders.
    allow_empty = robot_order is not None or levels is not None
    for tried_levels in range(1, MAX_LEVELS + 1):
        for tried_order in range(1, tried_levels + 1):
            if robot_order not in (tried_order, None) or levels not in (tried_levels, None):
                continue
            for plan in _plans_for_orders(base, tried_order, tried_levels, fer):
                needs_correction = plan.robot_order + plan.uncoded < plan.levels
                if (corrected or not needs_correction) and (allow_empty or not plan.empty):
                    yield plan


def design_for_snrs(
    base: Coding,
    snrs_db: dict[End, float],
    fer: float,
    robot_order: int | None = None,
    levels: int | None = None,
    *,
    corrected: bool = True,
    slot_0: bool = True,
) -> Coding:
    """Choose the lattice rates and orders with the highest throughput at the end nodes' SNRs.

    Args:
        base: Gives the block length, the correction and the decoder.
        snrs_db: The highest SNR that each end node can reach at the relay, in dB.
        fer: The target frame error rate of the uplink.
        robot_order: The robot's number of levels, or None to choose the best.
        levels: The controller's number of levels, or None to choose the best.
        corrected: If False, every level above the robot's stays uncoded, so that the robot needs to
            send no correction.
        slot_0: Whether errors in slot 0, which carries the correction, count towards `fer`.

    Raises:
        BadInput: If the code is not polar, an order is invalid, or no rates reach `fer`.
    """
    check_polar(base)
    _check_orders(robot_order, levels)

    def rank(plan: _Plan) -> float:
        """Return a sort key: minus the estimated throughput, discounted for each lattice level."""
        discount = _MIN_GAIN_PER_LEVEL ** (plan.levels + plan.empty)
        return -_estimate_throughput(plan, snrs_db, fer) / discount

    plans = sorted(_candidate_plans(base, fer, robot_order, levels, corrected), key=rank)
    finalists = (_largest_coding(plan, snrs_db, fer, slot_0) for plan in plans[:_FINALISTS])
    codings = [coding for coding in finalists if coding]
    if not codings:
        raise BadInput(
            f"no rates reach a FER of {fer:g} with the robot at {snrs_db['robot']:g} dB and the "
            f"controller at {snrs_db['controller']:g} dB; raise the SNRs, lower the orders, "
            "or use longer blocks"
        )
    return max(
        codings,
        key=lambda coding: bits_per_symbol(coding) / _MIN_GAIN_PER_LEVEL ** len(coding.rates),
    )
