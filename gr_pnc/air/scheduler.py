"""The channel emulator's scheduler: which nodes have joined, and when each gets its samples.

It has no sockets and no wall clock, so the server and the one-process testbed share it.

With each burst a node gives a *horizon*: it promises to start no further burst before that time.

- In lock-step, a node gets samples only up to its horizon less the lead time. This enforces the
  lead time, since a burst cannot depend on samples that its node has not been given. The node also
  waits until all the nodes that it receives have promised that far.
- In real time, the caller says what time it is. A burst that arrives after its start is dropped.

All times are in samples. Those that pass to and from a node are readings of its radio's clock.
Inside, they are the node's local time (its crystal's count), or true time where the name says so.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gr_pnc.air.channel.medium import RECEIVES_FROM, Medium, events_of
from gr_pnc.air.channel.resampling import CHUNK_SAMPLES, LOOKAHEAD_SAMPLES
from gr_pnc.air.radio.clock import RadioClock
from gr_pnc.air.scoring.meter import AlignmentMeter, warm_up_meter
from gr_pnc.arrays import Samples
from gr_pnc.link.format.schedule import Schedule
from gr_pnc.node.warm_up import warm_up_phy
from gr_pnc.roles import ROLES, Role

Delivery = tuple[Role, int, Samples]
"""A node, its clock's reading at the first sample, and the complex64 samples that it receives."""

_COMMITTED_SAMPLES = CHUNK_SAMPLES + LOOKAHEAD_SAMPLES + 2
"""Once a sample is delivered, no new burst may start within this many samples after it."""
_MAX_QUEUED_BURSTS = 4096
"""For each node. It bounds the memory that a faulty node can take; further bursts count as late."""
_MAX_DELIVERY_SAMPLES = 1 << 18
"""Longer deliveries need fewer messages. Shorter ones keep the queues' memory small."""
_MAX_BACKLOG_S = 0.5
"""In real time, a longer backlog is skipped. More bridges a longer stall, with late answers."""
_MAX_CYCLES_AHEAD = 4
"""Just after a clock step, a burst may lie at most this many cycles beyond the lead time.

A larger value accepts bursts that are planned further ahead, and a smaller one notices smaller
steps.
"""
_CLOCK_STEP_CHECK_SPANS = 10
"""That check lasts this many times its own limit, which must outlast the bursts on their way."""
_DELIVERIES_PER_LEAD = 3
"""In real time, for a node that gives no horizon. More add less latency, and cost more CPU."""
_MAX_DELIVERY_CYCLES = 2
"""In real time, a node with a distant horizon still gets samples after this many cycles."""
_DISCARD_PERIOD_CYCLES = 2
"""Old bursts are freed this often. A longer period costs less CPU, and holds more memory."""
_MIN_DISCARD_PERIOD_SAMPLES = 1 << 15
"""The lower bound on that period, for short cycles."""


@dataclass
class _NodeState:
    """The progress of one node that has joined. Times are its local time, in samples."""

    delivered_until: int
    """The time of the next sample that it will receive."""
    horizon: int
    """It has promised to start no further burst before this time."""
    busy_until: int = 0
    """The end of its latest burst."""
    gives_horizons: bool = False
    """Whether its latest burst came with a horizon. Those of a virtual USRP do not."""
    clock_stepped_at: float = -math.inf
    """When its clock last stepped."""
    next_delivery: float | None = None
    """In real time, the true time of its next delivery, or None if that must be computed again."""


class _SampleLoss(NamedTuple):
    """A scripted interval of samples that a node never gets, in its local time."""

    start: int
    stop: int
    is_overflow: bool
    """Whether the receiver restarts afterwards, with a new sampling offset and phase."""


class Scheduler:
    """Takes the nodes' bursts, and delivers their received samples when causality allows.

    Attributes:
        medium: The radios and the channels between them.
        now: The latest true time up to which any node has received, in samples.
        bursts: How many bursts the nodes have submitted.
        late_bursts: How many of those were dropped.
    """

    def __init__(self, schedule: Schedule) -> None:
        """Start the channel emulator's scheduler, which decides when each node gets its samples.

        This builds the emulated radios and channels. No node has joined yet.

        Args:
            schedule: Gives the config with its `air` section (the emulator's settings), the length
                of a cycle (a downlink and an uplink) in samples, and the lead time: the minimum
                number of samples from a received sample to a burst that depends on it.
        """
        self.medium = Medium(schedule.config)
        self.now = 0.0
        self.bursts = 0
        self.late_bursts = 0
        self._schedule = schedule
        self._lead_samples = schedule.lead_samples
        self._crystals = self.medium.crystals
        self._meter = AlignmentMeter(schedule, self.medium)
        self._clocks = {role: RadioClock(schedule.config, role) for role in ROLES}
        self._nodes: dict[Role, _NodeState] = {}
        self._losses = {role: self._scripted_losses(role) for role in ROLES}
        self._departed_horizon = 0.0
        """The latest horizon of an end node that has left, in true time."""
        self._discarded_at = 0.0

    def _scripted_losses(self, role: Role) -> list[_SampleLoss]:
        """Return the intervals in which the config's events make a node lose its received samples.

        Returns:
            One (start, stop, is_overflow) for each `lost_samples` or `overflow` event, in time
            order. Start and stop are sample counts of the node's own crystal. After an overflow,
            the receiver restarts with a new sampling offset and phase.
        """
        events = events_of(self._schedule.config, ("lost_samples", "overflow"), role)
        losses = []
        for event in sorted(events, key=lambda event: event.at_s):
            start = int(self._crystals[role].local(event.at_s * self._schedule.sample_rate))
            losses.append(_SampleLoss(start, start + event.samples, event.kind == "overflow"))
        return losses

    def join(self, role: Role) -> int:
        """Admit a node, in place of any earlier one in that role.

        The node starts to receive at the present simulated time, or where the earlier node stopped
        if that is later. Its first horizon (the time before which it may start no burst) lies at
        least 128 samples plus the lead time after that. The lead time is the minimum delay from a
        received sample to a burst that depends on it.

        Returns:
            The reading of its clock at the first sample that it will receive, in samples.
        """
        start = math.ceil(self._crystals[role].local(self.now))
        predecessor = self._nodes.get(role, _NodeState(start, 0))
        start = max(start, predecessor.delivered_until)
        horizon = max(predecessor.horizon, start + CHUNK_SAMPLES + self._lead_samples)
        queued = self.medium.bursts[role]
        self._nodes[role] = _NodeState(start, horizon, queued[-1].stop if queued else 0)
        self._clocks[role].take_steps_until(start)
        return start + self._clocks[role].offset

    def leave(self, role: Role) -> None:
        """Remove a node, if it has joined, so that the others no longer wait for it.

        The others still receive its last bursts. For an end node, `_departed_horizon` is raised to
        the time up to which that node had decided its bursts, in samples of a perfect clock.
        """
        node = self._nodes.pop(role, None)
        if node and role != "relay":
            horizon = self._crystals[role].true(node.horizon)
            self._departed_horizon = max(self._departed_horizon, horizon)

    @property
    def relay_has_caught_up(self) -> bool:
        """Whether the relay has processed all that it can receive from end nodes that have left.

        This holds when the relay is waiting for samples that depend on bursts after
        `_departed_horizon`. That is the time, in samples of a perfect clock, up to which those end
        nodes had decided their bursts. The result is also True if no relay has joined. A run that
        stops only then has statistics that do not depend on the order in which its nodes leave.
        """
        relay = self._nodes.get("relay")
        if relay is None:
            return True
        limit = self._delivery_limit("relay")
        return (
            relay.delivered_until < limit
            and self._crystals["relay"].true(limit + _COMMITTED_SAMPLES) > self._departed_horizon
        )

    def submit_burst(
        self, role: Role, start: int, samples: Samples, horizon: int, wall: float | None = None
    ) -> bool:
        """Send a node's burst into the channel, and record its promise of silence (horizon).

        The horizon never moves back, and is recorded even if the burst is dropped. In real time, a
        horizon too far ahead just after a clock step is ignored. The counters `bursts` and
        `late_bursts` are updated, and a relay's burst also goes to the meter of uplink alignment.

        Args:
            role: The node that transmits.
            start: The reading of its clock at the burst's first sample, in samples.
            samples: The burst, complex64, of shape (n,). It is empty for silence.
            horizon: The reading before which the node will start no other burst; 0 for no promise.
            wall: In real time, the present simulated time, in samples of a perfect clock. None in
                lock-step, where simulated time waits for the nodes.

        Returns:
            True for an accepted burst, and for silence. False if the burst is dropped: it starts
            less than 142 samples after `wall` (real time) or before the previous horizon
            (lock-step), it overlaps the previous burst, it lies too far ahead just after a clock
            step, or the node's queue is full.
        """
        node = self._nodes[role]
        offset = self._clocks[role].offset
        node.gives_horizons = horizon != 0
        node.next_delivery = None
        # Convert the clock's readings to the count of the node's crystal.
        start -= offset
        horizon -= offset
        earliest = node.horizon
        if wall is not None:
            earliest = self._crystals[role].local(wall) + _COMMITTED_SAMPLES
        latest = self._latest_plausible_time(node)
        if node.gives_horizons and (wall is None or horizon <= latest):
            node.horizon = max(node.horizon, horizon)
        if not len(samples):
            return True
        self.bursts += 1
        is_in_time = max(earliest, node.busy_until) <= start <= latest
        if not is_in_time or len(self.medium.bursts[role]) >= _MAX_QUEUED_BURSTS:
            self.late_bursts += 1
            return False
        node.busy_until = start + len(samples)
        self.medium.send(role, start, samples)
        if role == "relay":
            self._meter.note_downlink(start, samples)
        return True

    def _latest_plausible_time(self, node: _NodeState) -> float:
        """Return the latest time at which a node's next burst may start, in samples of its crystal.

        The result is `delivered_until` + span if the node's clock has jumped in the last ten spans,
        and infinity otherwise. `delivered_until` is the time of the next sample that the node will
        get. span = the node's processing delay (lead time) + 4 cycles, each a downlink and an
        uplink. Without this limit, a burst that was timed before the clock was set back would seem
        far in the future, and would block all later bursts.
        """
        # In samples: the furthest ahead that a node plans a burst.
        span = self._lead_samples + _MAX_CYCLES_AHEAD * self._schedule.cycle
        if node.delivered_until < node.clock_stepped_at + _CLOCK_STEP_CHECK_SPANS * span:
            return node.delivered_until + span
        return math.inf

    def blocking_nodes(self) -> list[Role]:
        """Return the roles of the nodes for which simulated time is waiting, in a lock-step run.

        Such a node has been given all the samples that it may receive. It gets more only after it
        has sent its next burst, or has promised a longer silence.
        """
        return [
            role
            for role, node in self._nodes.items()
            if node.delivered_until >= self._delivery_limit(role)
        ]

    def _delivery_limit(self, role: Role) -> int:
        """Return the time up to which a node may receive samples: its horizon minus the lead time.

        A node's horizon is the time before which it has promised to start no further burst. The
        lead time is the minimum delay from a received sample to a burst that depends on it. All are
        in samples of the node's own crystal.
        """
        return self._nodes[role].horizon - self._lead_samples

    def advance_lock_step(self) -> Iterator[Delivery]:
        """Deliver each node's samples up to its horizon minus the lead time, without a wall clock.

        A node's horizon is the time before which it has promised to start no further burst. The
        lead time is the minimum delay from a received sample to a burst that depends on it. A node
        gets its samples only if the horizons of all joined nodes that it receives lie beyond them.
        If a delivery would end inside a scripted loss of samples, the node's horizon is first moved
        past the loss.

        Yields:
            A node's role, the reading of its radio's clock at the first sample (in samples), and
            its received samples, complex64, of shape (n,).
        """
        for role, node in self._nodes.items():
            for loss in self._losses[role]:
                # The node cannot answer samples that it never gets, so its silence is assumed.
                if loss.start < self._delivery_limit(role) <= loss.stop:
                    node.horizon = loss.stop + 1 + self._lead_samples
        for role, node in self._nodes.items():
            stop = min(self._delivery_limit(role), node.delivered_until + _MAX_DELIVERY_SAMPLES)
            if stop <= node.delivered_until:
                continue
            # The channel filter looks ahead, so the senders must be known a little past `stop`.
            needed = self._crystals[role].true(stop + _COMMITTED_SAMPLES)
            if all(
                self._crystals[sender].true(self._nodes[sender].horizon) >= needed
                for sender in RECEIVES_FROM[role]
                if sender in self._nodes
            ):
                yield from self._deliver(role, stop)

    def advance_real_time(self, wall: float) -> Iterator[Delivery]:
        """Advance in real time: deliver samples up to the present to each node that is due.

        If a node is more than 0.5 s behind, it gets only the last 128 samples, and loses the rest.

        Args:
            wall: The present simulated time, in samples of a perfect clock.

        Yields:
            A node's role, the reading of its radio's clock at the first sample (in samples), and
            its received samples, complex64, of shape (n,).
        """
        for role, node in self._nodes.items():
            if self._next_delivery_of(role) <= wall:
                stop = math.floor(self._crystals[role].local(wall))
                if stop - node.delivered_until > _MAX_BACKLOG_S * self._schedule.sample_rate:
                    # The emulator has fallen behind. To the node, this looks like an overflow.
                    node.delivered_until = stop - CHUNK_SAMPLES
                if stop > node.delivered_until:
                    yield from self._deliver(role, stop)

    def next_delivery_time(self) -> float:
        """Return the true time at which the next node is due to get samples, in a real-time run.

        True time is the sample count of a perfect clock that starts with the emulator. The result
        is infinity if no node has joined.
        """
        return min(map(self._next_delivery_of, self._nodes), default=math.inf)

    def _next_delivery_of(self, role: Role) -> float:
        """Return the time of a node's next real-time delivery, in samples of a perfect clock.

        Let d be the time of the next sample that the node will get. Let L be the time at which it
        must compute its next burst: the end of its promised silence (horizon) minus the lead time.
        On the node's crystal, the delivery is due at:

        - min(L, d + 2 cycles), if L > d. A cycle is one downlink and one uplink.
        - d + 1 cycle, if L ≤ d and the node gives horizons.
        - d + lead time / 3, otherwise.

        The result is cached in `next_delivery`.
        """
        node = self._nodes[role]
        if node.next_delivery is not None:
            return node.next_delivery
        limit = self._delivery_limit(role)
        if limit > node.delivered_until:
            due = min(limit, node.delivered_until + _MAX_DELIVERY_CYCLES * self._schedule.cycle)
        elif node.gives_horizons:
            due = node.delivered_until + self._schedule.cycle
        else:
            due = node.delivered_until + self._lead_samples // _DELIVERIES_PER_LEAD
        node.next_delivery = float(self._crystals[role].true(due))
        return node.next_delivery

    def _deliver(self, role: Role, stop: int) -> Iterator[Delivery]:
        """Yield the samples that a node receives, from its last delivery until `stop`.

        `stop` is a sample count of the node's own crystal. Samples in a scripted loss are left out.
        This also applies the clock steps that are due, advances the node's `delivered_until` and
        the simulated time `now`, measures the uplinks' alignment at the relay, and frees old
        bursts.

        Yields:
            A node's role, the reading of its radio's clock at the first sample (in samples), and
            its received samples, complex64, of shape (n,).
        """
        node = self._nodes[role]
        losses = self._losses[role]
        clock = self._clocks[role]
        node.next_delivery = None
        # The clock steps only here. In lock-step, the node has then answered all earlier samples.
        if clock.take_steps_until(node.delivered_until):
            node.clock_stepped_at = node.delivered_until
        while node.delivered_until < stop:
            start = node.delivered_until
            if losses and losses[0].start <= start:
                self._skip_lost_samples(role, stop)
                continue
            until = min(stop, start + _MAX_DELIVERY_SAMPLES, losses[0].start if losses else stop)
            yield role, start + clock.offset, self.medium.receive(role, start, until)
            node.delivered_until = until
        self.now = max(self.now, self._crystals[role].true(stop))
        if role == "relay":
            self._meter.measure_until(stop)
        self._discard_old_bursts()

    def _skip_lost_samples(self, role: Role, stop: int) -> None:
        """Advance a node's `delivered_until` over samples that a scripted event makes it lose.

        It advances to the end of the node's first pending loss, but not past `stop`, which is a
        sample count of the node's own crystal. A finished loss is removed from the list. If it was
        an overflow, the receiver restarts with a new random sampling offset and phase.
        """
        node = self._nodes[role]
        loss = self._losses[role][0]
        node.delivered_until = max(node.delivered_until, min(loss.stop, stop))
        if node.delivered_until >= loss.stop:
            del self._losses[role][0]
            if loss.is_overflow:
                self.medium.restart_receiver(role)

    def _discard_old_bursts(self) -> None:
        """Free the stored bursts, phase noise and shadowing that no node needs any more.

        These are more than one cycle older than the next sample of the slowest node. A call does
        nothing until `period` samples of simulated time have passed since the last such clean-up.
        """
        cycle_samples = self._schedule.cycle
        period = max(_DISCARD_PERIOD_CYCLES * cycle_samples, _MIN_DISCARD_PERIOD_SAMPLES)
        if self.now > self._discarded_at + period:
            self._discarded_at = self.now
            slowest = min(
                self._crystals[role].true(node.delivered_until)
                for role, node in self._nodes.items()
            )
            self.medium.discard_before(slowest - cycle_samples)

    def report(self) -> dict[str, Any]:
        """Return the counts of bursts, and how well the two uplinks were aligned at the relay.

        Returns:
            - `bursts`, `late_bursts`: the numbers of bursts submitted, and dropped.
            - `alignment`: a dict of rms errors over the run, each None without a measurement. Let R
              be the robot's frequency response at the relay over the controller's, ideally 1.
              `phase_rms_pi` is the rms of arg(R) / π. `gain_rms` is the rms of |R| − 1, the
              amplitude ratio minus 1. `timing_rms_samples` is the rms of R's delay in samples.
            - `trace`: a list of rows [time in seconds, phase error, gain error, timing error], each
              for one uplink and in the units of `alignment`.
        """
        return {"bursts": self.bursts, "late_bursts": self.late_bursts} | self._meter.report()


def warm_up_air(schedule: Schedule) -> None:
    """Compile or load the Numba functions of the physical layer and the emulator before a run.

    It passes 128 zeros through a temporary channel that is built from the schedule's config.
    """
    warm_up_phy(schedule)
    medium = Medium(schedule.config)
    robot_start = math.ceil(medium.crystals["robot"].local(0))
    medium.send("robot", robot_start, np.zeros(CHUNK_SAMPLES, np.complex64))
    relay_start = math.ceil(medium.crystals["relay"].local(0))
    medium.receive("relay", relay_start, relay_start + CHUNK_SAMPLES)
    medium.crystals["relay"].true(relay_start)
    warm_up_meter(schedule, medium.noise_free_uplink("robot", relay_start, CHUNK_SAMPLES))
