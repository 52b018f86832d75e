"""Choosing each level's rate: rows are taken up, over all levels, from the safest on.

That leaves a few plans to compare: the orders, and how many top levels stay uncoded. An uncoded
level needs no correction and no shaping, and pushes the checks down to the level below it.
"""

import math
from bisect import bisect_left
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.errors import BadInput
from gr_pnc.lattice import Coding, pnc_codec
from gr_pnc.lattice.coding import MAX_CHECK_BITS, MAX_LEVELS
from gr_pnc.roles import End
from gr_pnc.sim.rate_design.capacity import SumChannel, hypercube_channel
from gr_pnc.sim.rate_design.fer_model import Prediction, check_modelled, list_risk, row_risks
from gr_pnc.sim.rate_design.limits import solve_snr

_FINALISTS = 4  # plans that are built and judged with their shaping and their checks in place
_ORDER_PRICE = 1.01  # a level must add this much throughput: high orders bear misalignment badly


class _Plan(NamedTuple):
    """Orders count from the first level in use; `empty` more lie below it."""

    base: Coding
    robot_order: int
    levels: int
    empty: int
    uncoded: int
    checks: int

    @property
    def channel(self) -> SumChannel:
        return hypercube_channel(self.robot_order, self.levels, self.base.demapper)

    @property
    def sizes(self) -> range:
        """The information bits that it can hold."""
        length = self.base.block_length
        coded = self.levels - self.uncoded
        least = self.uncoded * length + coded * (1 + self.checks)
        return range(least, self.levels * length - self.checks + 1)

    def ranking(self, total_snr_db: float) -> tuple[Array, Array]:
        """Each row's level in the order of taking, and the risk of all the rows up to it."""
        length, coded = self.base.block_length, self.levels - self.uncoded
        risks = row_risks(self.channel.mean_llrs(self.channel.noise_var(total_snr_db)), length)
        turns = np.maximum.accumulate(risks, axis=1)
        turns[:, 0] = turns[coded:] = turns[coded - 1, : 1 + self.checks] = -1
        # The codes nest if a row joins a level no later than the one below.
        order = np.argsort(np.minimum.accumulate(turns)[::-1], axis=None, kind="stable")
        totals, uncoded = np.cumsum(risks[::-1].ravel()[order]), risks[coded:].sum()
        if self.checks:
            covered = np.maximum(totals - uncoded, 0)
            totals = uncoded + covered * 2.0**-self.checks + list_risk(covered, self.base.list_size)
        return self.levels - 1 - order // length, totals

    def snr_for(self, bits: int, fer: float) -> float:
        def margin(snr_db: float) -> float:
            risk = self.ranking(snr_db)[1][bits + self.checks - 1]
            return math.log(-math.log1p(-fer) / max(risk, 1e-300))

        return solve_snr(margin)

    def coding(self, ranked_levels: Array, bits: int) -> Coding:
        counts = np.bincount(ranked_levels[: bits + self.checks]).tolist()
        left = self.checks
        for level in reversed(range(self.levels - self.uncoded)):
            taken = min(left, counts[level] - (counts[level - 1] if level else 1))
            counts[level] -= taken
            left -= taken
        choices = {
            "rates": [count / self.base.block_length for count in [0] * self.empty + counts],
            "robot_order": self.robot_order + self.empty,
            "list_size": self.base.list_size if self.checks else 1,
            "check_bits": self.checks or None,
        }
        return Coding.model_validate(self.base.model_dump() | choices)


def _plans(base: Coding, robot_order: int, levels: int, fer: float) -> Iterator[_Plan]:
    """The plans at given orders, where leaving the lowest levels empty may be best."""
    choices = [base.wanted_checks]
    if base.check_bits is None and base.list_size > 1:
        # Enough that a wrong block passes them less often than `fer`; or no list after all.
        choices = [min(max(base.wanted_checks, math.ceil(-math.log2(fer))), MAX_CHECK_BITS), 0]
    for checks, empty in product(choices, range(robot_order)):
        used = levels - empty
        for uncoded in range(used):
            yield _Plan(base, robot_order - empty, used, empty, uncoded, checks)


def _check_orders(robot_order: int | None, levels: int | None) -> None:
    if levels is not None and not 1 <= levels <= MAX_LEVELS:
        raise BadInput(f"there cannot be {levels} levels; use 1 to {MAX_LEVELS}")
    most = levels or MAX_LEVELS
    if robot_order is not None and not 1 <= robot_order <= most:
        raise BadInput(
            f"a robot order of {robot_order} does not fit {most} levels; use 1 to {most}"
        )


def design_for_bits(base: Coding, bits: int, robot_order: int, levels: int, fer: float) -> Coding:
    """The rates at which the controller's `bits` need the least total SNR.

    The block length, the correction and the decoder are `base`'s.
    """
    check_modelled(base)
    _check_orders(robot_order, levels)
    plans = list(_plans(base, robot_order, levels, fer))
    fitting = {plan: plan.snr_for(bits, fer) for plan in plans if bits in plan.sizes}
    if not fitting:
        least = min(plan.sizes.start for plan in plans)
        most = max(plan.sizes.stop for plan in plans) - 1
        bound = f"at most {most} bits" if bits > most else f"at least {least} bits"
        if base.check_bits:
            bound += f" beside the {base.check_bits} of coding.check_bits"
        cure = "fewer, more levels or longer blocks" if bits > most else "more, or fewer levels"
        raise BadInput(
            f"{levels} levels of {base.block_length} symbols, {robot_order} of them the robot's, "
            f"hold {bound}, not {bits}; ask for {cure}"
        )
    codings = (
        plan.coding(plan.ranking(fitting[plan])[0], bits)
        for plan in sorted(fitting, key=fitting.__getitem__)[:_FINALISTS]
    )
    return min(codings, key=lambda coding: round(Prediction(coding).total_snr_db(fer), 2))


def bits_per_symbol(coding: Coding) -> float:
    """The controller's bits over the symbols of ALEM's slots: its throughput with no loss."""
    return coding.throughput(pnc_codec(coding).mean_correction_bits)


def _fullest(plan: _Plan, snrs_db: dict[End, float], fer: float, slot_0: bool) -> Coding | None:
    """The plan's most bits that meet `fer` once the correction has been paid for."""
    ranked_levels, risks = plan.ranking(plan.channel.total_within(snrs_db))

    def meets(bits: int) -> bool:
        prediction = Prediction(plan.coding(ranked_levels, bits), slot_0=slot_0)
        return prediction.fer(prediction.channel.total_within(snrs_db)) <= fer

    most = int(np.searchsorted(risks, -math.log1p(-fer), "right")) - plan.checks
    sizes = range(most, plan.sizes.start - 1, -1)
    # Most often the first few will do, so look there before halving the rest.
    for nearby in (sizes[:1], sizes[:16], sizes):
        if nearby and meets(nearby[-1]):
            return plan.coding(ranked_levels, nearby[bisect_left(nearby, True, key=meets)])
    return None


def _promise(plan: _Plan, snrs_db: dict[End, float], fer: float) -> float:
    """The plan's throughput, if the frozen bits above the robot's levels were sent to the relay."""
    ranked_levels, risks = plan.ranking(plan.channel.total_within(snrs_db))
    bits = int(np.searchsorted(risks, -math.log1p(-fer), "right")) - plan.checks
    if bits not in plan.sizes:
        return 0.0
    return plan.coding(ranked_levels, bits).throughput()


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
    """The rates, and any order left open, of the highest throughput that the two links bear.

    Unless `corrected`, every level above the robot's is uncoded. `slot_0` is `Prediction`'s.
    """
    check_modelled(base)
    _check_orders(robot_order, levels)
    plans = [
        plan
        for top in range(1, MAX_LEVELS + 1)
        for own in range(1, top + 1)
        if robot_order in (own, None) and levels in (top, None)
        for plan in _plans(base, own, top, fer)
        if (corrected or plan.robot_order + plan.uncoded >= plan.levels)
        # With both orders open, a plan with empty levels only repeats one of lower orders.
        and (robot_order or levels or not plan.empty)
    ]
    plans.sort(key=lambda p: -_promise(p, snrs_db, fer) / _ORDER_PRICE ** (p.levels + p.empty))
    fullest = (_fullest(plan, snrs_db, fer, slot_0) for plan in plans[:_FINALISTS])
    codings = [coding for coding in fullest if coding]
    if not codings:
        raise BadInput(
            f"no rates reach a FER of {fer:g} with the robot at {snrs_db['robot']:g} dB and the "
            f"controller at {snrs_db['controller']:g} dB; raise the SNRs, lower the orders, "
            "or use longer blocks"
        )
    return max(codings, key=lambda each: bits_per_symbol(each) / _ORDER_PRICE ** len(each.rates))
