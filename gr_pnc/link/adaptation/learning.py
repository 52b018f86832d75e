"""The built-in rate control: it learns each hop's SNRs, and from outcomes what they are worth.

For each hop it keeps a histogram of the recent SNRs, and for PNC one of the equivalent SNRs of
each MCS. They give every mode's chance of delivering a frame. An outer loop for each direction
corrects those chances until they explain the losses that the ends report.
"""

import math
from typing import NamedTuple

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.kernels.decorators import kernel
from gr_pnc.link.adaptation.block_loss import LOGITS_A_DB, STEP_DB, OuterLoop, margin_index
from gr_pnc.link.adaptation.mode_search import WORTHLESS, best_in_turn, worth_in_turn, worths_summed
from gr_pnc.link.format import frames
from gr_pnc.link.format.mode_space import ModeSpace
from gr_pnc.link.format.modes import SHARES, ModeSpec
from gr_pnc.link.rate_control import Observation
from gr_pnc.roles import ENDS, End, peer_of
from gr_pnc.schemes.burst_codec import Hops
from gr_pnc.schemes.catalogue import PNC_SCHEMES

_HOPS = Hops._fields
_BINS_DB = np.arange(-6, 50, STEP_DB)
_SNR_MEMORY_S, _OUTCOME_MEMORY_S, _BACKLOG_MEMORY_S = 0.4, 5.0, 0.15
_CHOOSE_EVERY_S = 0.04
_MOST_REMEMBERED = 4096
_AVERSION_BUSY, _AVERSION_IDLE, _AVERSION_TIMED = 1.2, 20.0, 3.0
"""Above 1, since a lost frame holds up those behind it. With no backlog, only loss matters."""
_WORTH_A_CHANGE, _WORTH_A_TIMED_CHANGE = 0.025, 0.2
"""A change may cut downlinks short, which costs the datagrams in them a try."""
_WORTH_A_TRIAL = 0.05
_FADE_UNSEEN_DB, _FADE_FORGOTTEN_DB_A_SECOND, _DEEPEST_DB = 20.0, 6.0, 10.0
_SHARE_OF_DEEPEST = 0.05


class _Chances(NamedTuple):
    """Logarithms of a frame's chance: on each hop (4, MCS), and in the sum (rows,)."""

    hops: Array
    sums: Array


class LearningRateControl:
    def __init__(self, space: ModeSpace) -> None:
        self._space, self._cycle_s = space, space.cycle_seconds
        self._single_db, self._summed_db = (
            np.array(
                [mcs.robot_snr_db + _for_a_frame_db(sum(mcs.coding.level_bits)) for mcs in table]
            )
            for table in (space.single_user, space.pnc)
        )
        rows = len(_HOPS) + len(space.pnc)
        self._histograms = np.zeros((rows, len(_BINS_DB)))
        self._deepest_db = np.zeros(rows)
        """The deepest fade of each, which is slowly forgotten."""
        self._loops = {(sums, end): OuterLoop() for sums in (False, True) for end in ENDS}
        self._past: dict[int, Observation] = {}
        self._backlog, self._express = dict.fromkeys(ENDS, 1.0), dict.fromkeys(ENDS, 0)
        self._kinds = sorted({scheme in PNC_SCHEMES for scheme in space.schemes})
        """Of the schemes on offer, whether they sum."""
        self._held = space.summed_bytes if True in self._kinds else np.empty(0)
        self._unknown = {*_HOPS}
        self._period, self._waited = math.ceil(_CHOOSE_EVERY_S / self._cycle_s), math.inf
        self._chosen: ModeSpec | None = None

    def choose(self, seen: Observation) -> ModeSpec | None:
        if seen.gains_changed:
            self._age(_OUTCOME_MEMORY_S)
            self._waited = 0
        self._measure(seen)
        for end, lost in seen.lost.items():
            self._learn(end, lost, self._past.get(seen.lost_cycle), seen)
        self._past.pop(seen.lost_cycle, None)
        self._past[seen.cycle] = seen
        if len(self._past) > _MOST_REMEMBERED:
            self._past.clear()
        self._waited += 1
        if self._waited >= self._period and not self._unknown:
            self._chosen, self._waited = self._best(), 0
            self._age(self._period * self._cycle_s)
        return self._chosen

    def _measure(self, seen: Observation) -> None:
        for hop, snr_db in seen.snr_db.items():
            _count(self._histograms, self._deepest_db, _HOPS.index(hop), snr_db[None])
            self._unknown.discard(hop)
        if seen.sum_snr_db is not None:
            _count(self._histograms, self._deepest_db, len(_HOPS), seen.sum_snr_db)
        for end, backlog in seen.backlog.items():
            step = min(1, self._cycle_s / _BACKLOG_MEMORY_S)
            self._backlog[end] += step * (backlog - self._backlog[end])
        self._express |= seen.express_bytes

    def _age(self, seconds: float) -> None:
        self._histograms *= math.exp(-seconds / _SNR_MEMORY_S)
        self._deepest_db += _FADE_FORGOTTEN_DB_A_SECOND * seconds
        for loop in self._loops.values():
            loop.forget(min(1, seconds / _OUTCOME_MEMORY_S))

    def _learn(self, end: End, lost: float, then: Observation | None, now: Observation) -> None:
        """The downlink's SNR comes with its outcome, and the uplink's came before."""
        if then is None or (mode := then.mode) is None:
            return
        down = (
            mode.to_controller if (mode.scheme, end) == ("routing", "controller") else mode.to_robot
        )
        hops = [(now.snr_db.get(f"to_{end}"), self._single_db[down])]
        if sums := mode.scheme in PNC_SCHEMES:
            heard = None if then.sum_snr_db is None else then.sum_snr_db[mode.summed]
            hops.append((heard, self._summed_db[mode.summed]))
        else:
            for sender in ENDS if mode.scheme == "xor" else (peer_of(end),):
                hop = f"from_{sender}"
                hops.append((then.snr_db.get(hop), self._single_db[getattr(mode, hop)]))
        margins = [snr_db - needed for snr_db, needed in hops if snr_db is not None]
        if len(margins) == len(hops):
            self._loops[sums, end].learn(np.array(margins), lost)

    def _chances(self, sums: bool, hopeful: bool) -> _Chances:
        """Hope leaves the floors out: an interferer hits a scheme whether or not it was tried."""
        (to_robot, robot_floor), (to_controller, controller_floor) = (
            self._loops[sums, end].estimate(hopeful) for end in ENDS
        )
        waterfalls = to_controller, to_robot, to_robot, to_controller
        timed, needed_db = any(self._express.values()), self._single_db[None]
        hops = np.concatenate(
            [
                _log_chances(self._histograms, self._deepest_db, hop, needed_db, waterfall, timed)
                for hop, waterfall in enumerate(waterfalls)
            ]
        )
        if not hopeful:
            hops[2] += math.log(1 - robot_floor)
            hops[3] += math.log(1 - controller_floor)
        needed_db, waterfall = (
            self._summed_db[: None if sums else 0, None],
            to_robot + to_controller,
        )
        seen = self._histograms, self._deepest_db, len(_HOPS)
        return _Chances(hops, _log_chances(*seen, needed_db, waterfall / 2, timed).ravel())

    def _best(self) -> ModeSpec | None:
        robot, controller = (self._backlog[end] > 0.3 for end in ENDS)
        share = {(False, True): 0, (True, True): 1, (False, False): 2, (True, False): 3}[
            robot, controller
        ]
        aversion = _AVERSION_BUSY if robot or controller else _AVERSION_IDLE
        shares = range(share, share + 1)
        if timed := any(self._express.values()):
            aversion, shares = _AVERSION_TIMED, range(len(SHARES))
        overhead = frames.DATA_OVERHEAD + frames.CYCLE_OVERHEAD
        demand = np.array([SHARES[share], aversion, *self._express.values(), overhead])
        worths: dict[ModeSpec, float] = {}
        for sums in self._candidates(demand, shares, (robot or controller) and not timed):
            worths |= self._worths(sums, demand, shares, hopeful=False)
        best = max(worths, key=worths.__getitem__)
        kept = worths.get(self._chosen, WORTHLESS) if self._chosen else WORTHLESS
        least = _WORTH_A_TIMED_CHANGE if timed else _WORTH_A_CHANGE * aversion
        return best if worths[best] > kept + least else self._chosen

    def _candidates(self, demand: Array, shares: range, explores: bool) -> list[bool]:
        """Whether to look among the modes that sum, among those that do not, or both.

        Only the kind in use has outcomes to earn it a smaller margin. So to keep the other from
        being underrated for ever, each is judged by the best that its outcomes still allow.
        """
        if not explores or len(self._kinds) == 1:
            return self._kinds
        hopes = {
            sums: max(self._worths(sums, demand, shares, hopeful=True).values())
            for sums in self._kinds
        }
        if self._chosen:
            hopes[self._chosen.scheme in PNC_SCHEMES] += _WORTH_A_TRIAL
        return [max(hopes, key=hopes.__getitem__)]

    def _worths(
        self, sums: bool, demand: Array, shares: range, hopeful: bool
    ) -> dict[ModeSpec, float]:
        chances = self._chances(sums, hopeful)
        if sums:
            return self._worths_summed(chances, demand)
        return self._worths_in_turn(chances.hops, demand, shares)

    def _worths_in_turn(self, hops: Array, demand: Array, shares: range) -> dict[ModeSpec, float]:
        """Of the best modes without PNC, and of the one in use if it is such."""
        space, worths, now = self._space, {}, self._chosen
        schemes = [each for each in space.schemes if each not in PNC_SCHEMES]
        given = hops, space.single_user_bits, space.code_blocks, demand
        for scheme in schemes:
            for share in shares:
                worth, rows = best_in_turn(float(SHARES[share]), scheme == "xor", *given)
                worths[ModeSpec(scheme, 0, *rows.tolist(), share=share)] = worth  # type: ignore[misc]
        if now and now.scheme in schemes:
            rows, xor = np.array(now[2:6]), now.scheme == "xor"
            worths[now] = worth_in_turn(rows, float(SHARES[now.share]), xor, *given, True)
        return worths

    def _worths_summed(self, chances: _Chances, demand: Array) -> dict[ModeSpec, float]:
        table = worths_summed(self._held, chances.sums, chances.hops, demand)
        places = [divmod(int(table.argmax()), table.shape[1])]
        if (now := self._chosen) and now.scheme in PNC_SCHEMES:
            places.append((now.summed, now.to_robot))
        scheme = self._space.pnc_scheme
        return {ModeSpec(scheme(row), row, to_robot=down): table[row, down] for row, down in places}


def _for_a_frame_db(block_bits: int) -> float:
    """A frame needs all its blocks, and so a little more SNR than one block does."""
    return math.log(1 + 8 * frames.USUAL_BYTES / block_bits) / LOGITS_A_DB


@kernel
def _count(histograms: Array, deepest_db: Array, first: int, snr_db: Array) -> None:
    for index in range(len(snr_db)):
        row, unseen = first + index, histograms[first + index].max() == 0
        for value in snr_db[index]:
            place = (value - _BINS_DB[0]) / (_BINS_DB[1] - _BINS_DB[0]) + 0.5
            histograms[row, int(min(max(place, 0.0), len(_BINS_DB) - 1.0))] += 1
        least = snr_db[index].min()
        least = least - _FADE_UNSEEN_DB if unseen else min(deepest_db[row], least)
        deepest_db[row] = max(least, _DEEPEST_DB)


@kernel
def _log_chances(
    histograms: Array,
    deepest_db: Array,
    first: int,
    needed_db: Array,
    waterfall: Array,
    timed: bool,
) -> Array:
    """For histograms from `first` on, a row of `needed_db` each.

    A deadline is about the rare fade. So then, for a share of the time, it is as if the hop faded
    like Rayleigh's about the deepest SNR of late.
    """
    chances = np.full(needed_db.shape, -30.0)
    for row in range(len(needed_db)):
        histogram = histograms[first + row]
        total = histogram.sum()
        places = np.flatnonzero(histogram > 1e-4 * total)
        for column in range(needed_db.shape[1] if total else 0):
            needed, success = needed_db[row, column], 0.0
            for place in places:
                success += histogram[place] * waterfall[margin_index(_BINS_DB[place] - needed)]
            chances[row, column] = math.log(success / total + 1e-13)
            if timed:
                margin_db = deepest_db[first + row] - needed
                chances[row, column] -= _SHARE_OF_DEEPEST * 10 ** (-margin_db / 10)
    return chances
