"""The built-in rate control, which learns the SNRs of each hop and the losses that they cause.

1. It keeps a histogram of each hop's recent SNRs. For the PNC uplink it keeps one of the effective
   SNR of each MCS (`snr_histogram`).
2. The histograms give each mode's probability of delivering a frame. An outer loop for each
   direction corrects it until it explains the losses that the end nodes report (`block_loss`).
3. At regular times it takes the mode with the highest utility, with hysteresis (`mode_search`).

The schemes form two *families*, PNC and time division, and each family has its own outer loops.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.link.adaptation.block_loss import OuterLoop
from gr_pnc.link.adaptation.mode_search import (
    MIN_UTILITY,
    best_time_division_mode,
    make_demand,
    pnc_utilities,
    time_division_utility,
)
from gr_pnc.link.adaptation.snr_histogram import SnrHistogram
from gr_pnc.link.adaptation.tuning import TUNING
from gr_pnc.link.format.frames import DEFAULT_FRAME_BYTES
from gr_pnc.link.format.mcs_table import Mcs
from gr_pnc.link.format.mode_space import ModeSpace
from gr_pnc.link.format.modes import TRAFFIC_RATIOS, ModeSpec
from gr_pnc.link.rate_control import Observation
from gr_pnc.roles import ENDS, End, peer_of
from gr_pnc.schemes.burst_codec import Hops
from gr_pnc.schemes.catalogue import PNC_SCHEMES

_MAX_PENDING_OBSERVATIONS = 4096
"""Bounds the observations that wait for their outcome, which pile up if cycles are skipped."""
_SHARE_BY_BACKLOG = {(False, True): 0, (True, True): 1, (False, False): 2, (True, False): 3}
"""The index into `TRAFFIC_RATIOS`, by whether the robot and the controller have a backlog."""


class _EndNodeState:
    """What the rate control remembers of one end node.

    Attributes:
        backlog: The recent share of cycles, from 0 to 1, in which it had more to send.
        deadline_bytes: The bytes per cycle that its datagrams with a deadline need, or 0.
        outer_loops: The outer loops for the frames that go to it: key True for PNC, and key False
            for time division.
    """

    def __init__(self) -> None:
        """Start the rate control's record of one end node, with a backlog and no deadlines.

        `backlog` is the recent share of cycles in which it had more to send. `deadline_bytes` is
        the bytes per cycle that its datagrams with a deadline need. An outer loop learns the curve
        of frame success over SNR from losses. Key True is for physical-layer network coding, and
        False for time division.
        """
        self.backlog = 1.0
        self.deadline_bytes = 0
        self.outer_loops = {False: OuterLoop(), True: OuterLoop()}


class _Goal(NamedTuple):
    """What the traffic needs from the next mode.

    Attributes:
        demand: The parameters of the utility, from `make_demand`: float64, of shape (5,).
        shares: The values of `ModeSpec.share` to try with time division.
        has_deadline: Whether either end node sends datagrams with a deadline.
        may_explore: Whether a family of schemes may be tried on its optimistic estimate.
        hysteresis: The utility that a new mode must gain over the current one.
    """

    demand: Array
    shares: range
    has_deadline: bool
    may_explore: bool
    hysteresis: float


class LearningRateControl:
    """Chooses the mode with the best expected goodput, from SNR histograms and outer loops."""

    def __init__(self, space: ModeSpace) -> None:
        """Prepare to choose a mode (relaying scheme and MCS rows), with no SNR or loss known yet.

        Args:
            space: The allowed schemes; the MCS tables for the PNC uplink and for a hop (a link to
                or from the relay) with one sender; and the length of a cycle.
        """
        self._space = space
        # The SNR in dB that each MCS needs for a whole frame.
        self._single_user_needed_db = _frame_snrs_db(space.single_user)
        self._pnc_needed_db = _frame_snrs_db(space.pnc)
        self._families = sorted({scheme in PNC_SCHEMES for scheme in space.schemes})
        """The families that the config allows: False for time division, and True for PNC."""
        # The bytes per cycle with PNC, of shape (2 senders, uplink MCS, downlink MCS).
        self._pnc_bytes = space.summed_bytes if True in self._families else np.empty(0)
        self._hops = {hop: SnrHistogram() for hop in Hops._fields}
        self._pnc_uplink = SnrHistogram(len(space.pnc))
        self._end_nodes = {end: _EndNodeState() for end in ENDS}
        self._pending: dict[int, Observation] = {}
        """The observations, by cycle, of the uplinks whose outcome has not been reported yet."""
        # The weight of one cycle in the exponential average of an end node's backlog flag.
        self._backlog_step = min(1, space.cycle_seconds / TUNING.backlog_memory_s)
        self._period_cycles = math.ceil(TUNING.choice_period_s / space.cycle_seconds)
        self._cycles_since_choice = math.inf
        self._chosen: ModeSpec | None = None

    def choose(self, seen: Observation) -> ModeSpec | None:
        """Learn from one cycle's SNRs and losses, and return the mode (scheme and MCS rows) to use.

        A cycle is one downlink and one uplink. The mode is chosen again once in `_period_cycles`
        cycles, and the last choice is returned in between. The result is None until both uplinks
        and both downlinks have been measured.

        Args:
            seen: One cycle's measurements, mainly:
                - `snr_db`: by link, the SNR in dB in each quarter of the burst, of shape (4,).
                - `lost`: by end node, the share (0 to 1) of the frames to it that were lost.
                - `backlog`: by end node, whether it has more to send.
                - `gains_changed`: whether a radio's gain has changed. Nearly all that was learnt is
                    then discarded, and the wait for the next choice starts again.
        """
        if seen.gains_changed:
            self._age(TUNING.outcome_memory_s)
            self._cycles_since_choice = 0
        self._record_measurements(seen)
        self._record_outcomes(seen)
        self._cycles_since_choice += 1
        is_due = self._cycles_since_choice >= self._period_cycles
        if is_due and all(histogram.measured for histogram in self._hops.values()):
            self._chosen = self._best_mode()
            self._cycles_since_choice = 0
            self._age(self._period_cycles * self._space.cycle_seconds)
        return self._chosen

    def _record_measurements(self, seen: Observation) -> None:
        """Add one cycle's SNRs to the histograms, and update each end node's need for air time.

        Args:
            seen: One cycle's measurements:
                - `snr_db`: by link (such as `from_robot`), the SNR in dB in each quarter of the
                    burst, of shape (4,).
                - `sum_snr_db`: the effective SNRs in dB of the uplink in which both end nodes send
                    at once, of shape (MCS, 4), or None.
                - `backlog`: by end node, whether it has more to send. It enters an exponential
                    average with the weight `_backlog_step`.
                - `express_bytes`: by end node, the bytes per cycle that its datagrams with a
                    deadline need. It replaces the stored value.
        """
        for hop, snr_db in seen.snr_db.items():
            self._hops[hop].add(snr_db[None])
        if seen.sum_snr_db is not None:
            self._pnc_uplink.add(seen.sum_snr_db)
        for end, has_backlog in seen.backlog.items():
            state = self._end_nodes[end]
            state.backlog += self._backlog_step * (has_backlog - state.backlog)
        for end, deadline_bytes in seen.express_bytes.items():
            self._end_nodes[end].deadline_bytes = deadline_bytes

    def _record_outcomes(self, seen: Observation) -> None:
        """Match the reported frame losses with their earlier uplink, and train the outer loops.

        An outer loop learns the curve of frame success over SNR, for the frames to one end node.
        Losses are ignored if their uplink is not in `_pending`, the stored observations by cycle
        number. `seen` is stored there until its own losses are reported. If too many pile up, all
        are dropped.

        Args:
            seen: One cycle's measurements. `lost` is the share of frames lost on the way to each
                end node, and `lost_cycle` is the number of the cycle that sent them.
        """
        uplink = self._pending.pop(seen.lost_cycle, None)
        if uplink is not None:
            for end, lost in seen.lost.items():
                self._train_outer_loop(end, lost, uplink, seen)
        self._pending[seen.cycle] = seen
        if len(self._pending) > _MAX_PENDING_OBSERVATIONS:
            self._pending.clear()

    def _train_outer_loop(
        self, end: End, lost: float, uplink: Observation, report: Observation
    ) -> None:
        """Give one reported frame loss, and the SNR margins that led to it, to an outer loop.

        A margin is the measured SNR less the SNR that the MCS needs, in dB, in each quarter of a
        burst. There is one row of margins for the downlink to `end`, and one for each uplink that
        the frames depended on: the shared uplink with PNC, both uplinks with `xor`, or the other
        end node's with `routing`. Nothing is learnt if one of those SNRs, or the uplink's mode
        (scheme and MCS rows), is unknown.

        An outer loop learns the curve of frame success over the margin. Each end node has one for
        physical-layer network coding (PNC), and one for time division.

        Args:
            end: The end node that the frames went to.
            lost: The share of them that were lost, from 0 to 1.
            uplink: The observation of the cycle that sent them, with the mode and the uplink SNRs
                in dB.
            report: The later observation that brought `lost`, with the downlink's SNRs in dB.
        """
        mode = uplink.mode
        if mode is None:
            return
        has_own_downlink = mode.scheme == "routing" and end == "controller"
        downlink_row = mode.to_controller if has_own_downlink else mode.to_robot
        # For each hop: its SNR in each segment of the burst, and the SNR that its MCS needs.
        hops = [(report.snr_db.get(f"to_{end}"), self._single_user_needed_db[downlink_row])]
        pnc = mode.scheme in PNC_SCHEMES
        if pnc:
            # `summed` is the PNC uplink's MCS row, and `sum_snr_db` has the SNRs for each row.
            effective_db = None if uplink.sum_snr_db is None else uplink.sum_snr_db[mode.summed]
            hops.append((effective_db, self._pnc_needed_db[mode.summed]))
        else:
            # The XOR of both messages depends on both uplinks, and a routed message on only one.
            for sender in ENDS if mode.scheme == "xor" else (peer_of(end),):
                hop = f"from_{sender}"
                row = getattr(mode, hop)
                hops.append((uplink.snr_db.get(hop), self._single_user_needed_db[row]))
        margins_db = [snr_db - needed_db for snr_db, needed_db in hops if snr_db is not None]
        if len(margins_db) == len(hops):
            self._end_nodes[end].outer_loops[pnc].learn(np.array(margins_db), lost)

    def _age(self, seconds: float) -> None:
        """Let the SNR histograms and the outer loops forget as much as they do in `seconds`.

        The histograms' counts are multiplied by exp(−seconds / `snr_memory_s`). An outer loop
        learns the curve of frame success over SNR from past losses. Their weight falls by the share
        seconds / `outcome_memory_s`, which is at most 1.
        """
        for histogram in (*self._hops.values(), self._pnc_uplink):
            histogram.age(seconds)
        for state in self._end_nodes.values():
            for outer_loop in state.outer_loops.values():
                outer_loop.forget(min(1, seconds / TUNING.outcome_memory_s))

    def _best_mode(self) -> ModeSpec | None:
        """Return the best mode (scheme and MCS rows), or the current one if it is nearly as good.

        Modes are compared by their utility, a weighted mean of the natural logs of the two end
        nodes' goodputs in bytes per cycle. A new mode must beat the current one, `_chosen`, by
        `goal.hysteresis`. The schemes form two families: physical-layer network coding, and time
        division. The hysteresis does not apply if the current mode's family is not searched. The
        result is None if no mode has been chosen yet and none can carry data.
        """
        goal = self._goal()
        utilities: dict[ModeSpec, float] = {}
        for pnc in self._families_to_search(goal):
            utilities |= self._utilities(pnc, goal, optimistic=False)
        best = max(utilities, key=utilities.__getitem__)
        current = utilities.get(self._chosen, MIN_UTILITY) if self._chosen else MIN_UTILITY
        return best if utilities[best] > current + goal.hysteresis else self._chosen

    def _goal(self) -> _Goal:
        """Derive what the traffic needs from the end nodes' backlogs and deadlines.

        An end node is busy if its recent share of cycles with more to send is above
        `backlog_threshold`. The wanted ratio of the robot's bytes to the controller's is the entry
        of `TRAFFIC_RATIOS` that `_SHARE_BY_BACKLOG` gives for (robot busy, controller busy).

        Returns:
            - `demand`, float64, of shape (5,): that ratio; the weight of frame loss against rate;
                the robot's and the controller's bytes per cycle with a deadline; and the overhead
                in bytes.
            - `shares`: the indices into `TRAFFIC_RATIOS` to try with time division. They are all of
                them with a deadline, and otherwise only the wanted one.
            - `has_deadline`: whether either end node's traffic has one.
            - `may_explore`: whether a scheme may be tried on an optimistic estimate. It is True if
                an end node is busy and there is no deadline.
            - `hysteresis`: how much a new scheme or rate must gain in utility (a weighted mean of
                the natural logs of both goodputs).
        """
        robot = self._end_nodes["robot"]
        controller = self._end_nodes["controller"]
        robot_busy = robot.backlog > TUNING.backlog_threshold
        controller_busy = controller.backlog > TUNING.backlog_threshold
        is_busy = robot_busy or controller_busy
        share = _SHARE_BY_BACKLOG[robot_busy, controller_busy]
        has_deadline = bool(robot.deadline_bytes or controller.deadline_bytes)
        if has_deadline:
            aversion = TUNING.loss_aversion_deadline
            hysteresis = TUNING.hysteresis_deadline
            shares = range(len(TRAFFIC_RATIOS))
        else:
            aversion = TUNING.loss_aversion_busy if is_busy else TUNING.loss_aversion_idle
            hysteresis = TUNING.hysteresis * aversion
            shares = range(share, share + 1)
        demand = make_demand(
            TRAFFIC_RATIOS[share], aversion, robot.deadline_bytes, controller.deadline_bytes
        )
        return _Goal(demand, shares, has_deadline, is_busy and not has_deadline, hysteresis)

    def _families_to_search(self, goal: _Goal) -> list[bool]:
        """Return the families of schemes to choose from: False for time division, True for PNC.

        PNC is physical-layer network coding. The rate control learns from losses only for the
        family in use, so it could underrate the other for ever. If `goal.may_explore` is set and
        the config allows both, they are therefore compared by an optimistic estimate of their best
        utility (a weighted mean of the logs of both end nodes' goodputs). The family in use gets a
        small bonus, and only the winner is returned. Otherwise the result is every family that the
        config allows.
        """
        if not goal.may_explore or len(self._families) == 1:
            return self._families
        best_utilities = {
            pnc: max(self._utilities(pnc, goal, optimistic=True).values()) for pnc in self._families
        }
        if self._chosen:
            best_utilities[self._chosen.scheme in PNC_SCHEMES] += TUNING.exploration_hysteresis
        return [max(best_utilities, key=best_utilities.__getitem__)]

    def _utilities(self, pnc: bool, goal: _Goal, optimistic: bool) -> dict[ModeSpec, float]:
        """Return the best PNC or time division modes, each with its utility (higher is better).

        With PNC the keys are the one best mode. With time division they are the best mode for each
        scheme and each traffic ratio in `goal.shares`. The current mode is added if it is of the
        same kind.

        A mode is a relaying scheme with its MCS rows. Its utility is a weighted mean of ln(goodput
        in bytes per cycle) over the two end nodes; traffic with a deadline uses another penalty for
        loss. The goodputs follow from the SNR histograms and the outer loops, which learn a curve
        of frame success over SNR and an error floor (a loss rate that no SNR cures).

        Args:
            pnc: True for physical-layer network coding (PNC), and False for time division.
            goal: What the traffic needs: its ratio, the weight of loss against rate, and any
                deadlines.
            optimistic: Whether to trust the MCS table more, and to ignore the error floors.
                Interference causes those, and it harms a scheme whether or not it has been tried.
        """
        robot_loop = self._end_nodes["robot"].outer_loops[pnc]
        controller_loop = self._end_nodes["controller"].outer_loops[pnc]
        # Each curve is a success probability for each SNR margin, of shape (margins,).
        to_robot, robot_floor = robot_loop.estimate(optimistic)
        to_controller, controller_floor = controller_loop.estimate(optimistic)
        hop_log_success = self._hop_log_success(to_robot, to_controller, goal.has_deadline)
        if not optimistic:
            # Every frame crosses one downlink, so the floors are counted there.
            hop_log_success[Hops._fields.index("to_robot")] += math.log(1 - robot_floor)
            hop_log_success[Hops._fields.index("to_controller")] += math.log(1 - controller_floor)
        if not pnc:
            return self._time_division_utilities(hop_log_success, goal)
        # The PNC uplink carries both directions, so it takes the mean of their curves.
        uplink_log_success = self._pnc_uplink.log_success(
            self._pnc_needed_db[:, None], (to_robot + to_controller) / 2, goal.has_deadline
        )
        return self._pnc_utilities(uplink_log_success.ravel(), hop_log_success, goal)

    def _hop_log_success(self, to_robot: Array, to_controller: Array, has_deadline: bool) -> Array:
        """Return the natural log of a frame's success probability on each hop with one sender.

        A hop is an uplink or a downlink. The probability is averaged over the histogram of that
        hop's recent SNRs, for each MCS.

        Args:
            to_robot: The success probability of frames that go to the robot, at each tabulated SNR
                margin (the dB above the SNR that the MCS needs), of shape (margins,).
            to_controller: The same for frames that go to the controller.
            has_deadline: Whether the traffic has a deadline, and so must allow for fades deeper
                than those that were seen.

        Returns:
            Float64, of shape (4, MCS). The hops are: from the robot, from the controller, to the
            robot, and to the controller.
        """
        # Each uplink uses the curve of the end node that its frames go to.
        waterfalls = to_controller, to_robot, to_robot, to_controller
        needed_db = self._single_user_needed_db[None]
        return np.concatenate(
            [
                histogram.log_success(needed_db, waterfall, has_deadline)
                for histogram, waterfall in zip(self._hops.values(), waterfalls, strict=True)
            ]
        )

    def _time_division_utilities(
        self, hop_log_success: Array, goal: _Goal
    ) -> dict[ModeSpec, float]:
        """Return the best mode, and its utility, for each time division scheme and traffic ratio.

        A mode is a scheme with an MCS for each hop: from the robot, from the controller, to the
        robot, and to the controller. The relay broadcasts the XOR of both messages (`xor`), or
        forwards each separately (`routing`). A traffic ratio is the robot's bits over the
        controller's. The utility is a weighted mean of the natural logs of the two end nodes'
        goodputs in bytes per cycle. Traffic with a deadline uses another penalty for loss. The
        current mode is included if it uses time division.

        Args:
            hop_log_success: The natural log of a frame's success probability, of shape
                (4 hops, MCS).
            goal: `shares` has the indices into `TRAFFIC_RATIOS` to try. `demand` has the wanted
                ratio of the robot's bytes to the controller's, the weight of loss against rate,
                each end node's bytes per cycle with a deadline, and the overhead in bytes.
        """
        space = self._space
        schemes = [scheme for scheme in space.schemes if scheme not in PNC_SCHEMES]
        link = hop_log_success, space.single_user_bits, space.code_blocks, goal.demand
        utilities = {}
        for scheme in schemes:
            for share in goal.shares:
                ratio = float(TRAFFIC_RATIOS[share])
                utility, rows = best_time_division_mode(ratio, scheme == "xor", *link)
                utilities[ModeSpec(scheme, 0, *rows.tolist(), share=share)] = utility  # type: ignore[misc]
        mode = self._chosen
        if mode and mode.scheme in schemes:
            rows = np.array(
                [mode.from_robot, mode.from_controller, mode.to_robot, mode.to_controller]
            )
            ratio = float(TRAFFIC_RATIOS[mode.share])
            # True counts whole code blocks, as the search does at its end.
            utilities[mode] = time_division_utility(rows, ratio, mode.scheme == "xor", *link, True)
        return utilities

    def _pnc_utilities(
        self, uplink_log_success: Array, hop_log_success: Array, goal: _Goal
    ) -> dict[ModeSpec, float]:
        """Return the best PNC mode, and the current mode if it uses PNC, each with its utility.

        In physical-layer network coding (PNC), both end nodes send at once. A PNC mode is a scheme
        with an uplink MCS (`summed`) and a downlink MCS (`to_robot`). Its utility is a weighted
        mean of the natural logs of the two end nodes' goodputs in bytes per cycle. Traffic with a
        deadline uses another penalty for loss.

        Args:
            uplink_log_success: The natural log of a frame's success probability on the PNC uplink,
                of shape (uplink MCS,).
            hop_log_success: The same with one sender, of shape (4, downlink MCS). The rows are:
                from the robot, from the controller, to the robot, and to the controller.
            goal: Its `demand` has the wanted ratio of the robot's bytes to the controller's, the
                weight of loss against rate, each end node's bytes per cycle with a deadline, and
                the overhead in bytes.
        """
        table = pnc_utilities(self._pnc_bytes, uplink_log_success, hop_log_success, goal.demand)
        # The (uplink MCS, downlink MCS) of the table's maximum.
        candidates = [divmod(int(table.argmax()), table.shape[1])]
        mode = self._chosen
        if mode and mode.scheme in PNC_SCHEMES:
            candidates.append((mode.summed, mode.to_robot))
        return {
            ModeSpec(self._space.pnc_scheme(up), summed=up, to_robot=down): table[up, down]
            for up, down in candidates
        }


def _frame_snrs_db(table: Sequence[Mcs]) -> Array:
    """Return the SNR in dB that each MCS needs for a whole frame: float64, of shape (len(table),).

    The table gives the SNR for one code block (`robot_snr_db`, which also holds for any single
    sender). A frame of the default size touches about n code blocks and needs them all, which takes
    ln(n) / slope more dB. The slope is that of the log-odds of success, per dB. Here n = 1 + (bits
    per frame) / (information bits per code block).
    """
    snrs_db = []
    for mcs in table:
        # `level_bits` adds up to the information bits of one code block. The 1 is for a frame that
        # starts in the middle of a code block.
        blocks = 1 + 8 * DEFAULT_FRAME_BYTES / sum(mcs.coding.level_bits)
        snrs_db.append(mcs.robot_snr_db + math.log(blocks) / TUNING.waterfall_logits_per_db)
    return np.array(snrs_db)
