"""Who is on the air, and how far each may be allowed to hear. No sockets, and no wall clock.

Each node has a *horizon*: the time before which it has promised to start no further burst.
In lock-step a node is handed samples only up to its horizon less the lead time. That is how
the lead is enforced: a burst cannot depend on samples that its node has not been given.

Times come and go as the nodes' clocks read them. Inside, they are the crystals' counts.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gr_pnc.air.channel.medium import HEARS, Medium, events_of
from gr_pnc.air.channel.propagation import CHUNK, REACH
from gr_pnc.air.radio.clock import ClockFace
from gr_pnc.air.scoring.meter import AlignmentMeter, warm_up_meter
from gr_pnc.arrays import Samples
from gr_pnc.link.format.schedule import Schedule
from gr_pnc.node.warm_up import warm_up_phy
from gr_pnc.roles import ROLES, Role

Delivery = tuple[Role, int, Samples]

_AHEAD = CHUNK + REACH + 2
"""Handing out a sample fixes the air up to this far past it."""
_MOST_BURSTS_QUEUED = 4096
_LONGEST_DELIVERY = 1 << 18
_LONGEST_BACKLOG_S = 0.5
_FORGET_EVERY = 2
"""Cycles, or as many as hold `_FORGET_SAMPLES`."""
_FORGET_SAMPLES = 1 << 15


@dataclass
class _NodeState:
    heard: int
    horizon: int
    busy_until: int = 0
    promises: bool = False
    stepped_at: float = -math.inf
    """When its clock last stepped."""
    due: float | None = None
    """In real time, the true time of its next delivery, until anything above changes."""


class Scheduler:
    def __init__(self, schedule: Schedule) -> None:
        config = schedule.config
        self._schedule, self._lead = schedule, schedule.lead
        self.medium = Medium(config)
        self._crystals = self.medium.crystals
        self._meter = AlignmentMeter(schedule, self.medium)
        self._clocks = {role: ClockFace(config, role) for role in ROLES}
        self._nodes: dict[Role, _NodeState] = {}
        self._gaps: dict[Role, list[tuple[int, int, bool]]] = {role: [] for role in ROLES}
        for role in ROLES:
            losses = events_of(config, ("lost_samples", "overflow"), role)
            for event in sorted(losses, key=lambda event: event.at_s):
                start = int(self._crystals[role].local(event.at_s * schedule.sample_rate))
                self._gaps[role].append((start, start + event.samples, event.kind == "overflow"))
        self.now = 0.0
        """The latest true time that anyone has heard."""
        self.bursts = self.late_bursts = 0
        self._last_word = self._forgotten = 0.0

    def join(self, role: Role) -> int:
        """Admit a node, perhaps in place of a dead one; return the time of its first sample."""
        start = math.ceil(self._crystals[role].local(self.now))
        old = self._nodes.get(role, _NodeState(start, 0))
        start = max(start, old.heard)
        queued = self.medium.bursts[role]
        horizon = max(old.horizon, start + CHUNK + self._lead)
        self._nodes[role] = _NodeState(start, horizon, queued[-1].stop if queued else 0)
        self._clocks[role].step_to(start)
        return start + self._clocks[role].offset

    def leave(self, role: Role) -> None:
        if (node := self._nodes.pop(role, None)) and role != "relay":
            self._last_word = max(self._last_word, self._crystals[role].true(node.horizon))

    @property
    def settled(self) -> bool:
        """Whether the relay has answered all that the ends who left had sent.

        Stopping only then keeps a run's counts the same in whichever order the nodes end.
        """
        if (node := self._nodes.get("relay")) is None:
            return True
        wanted = self._wanted("relay")
        return (
            node.heard < wanted and self._crystals["relay"].true(wanted + _AHEAD) > self._last_word
        )

    def hand_in(
        self, role: Role, start: int, samples: Samples, horizon: int, wall: float | None = None
    ) -> bool:
        """Take a burst, or silence. False if it is late: by the true time `wall`, if given."""
        node, offset = self._nodes[role], self._clocks[role].offset
        promises, start, horizon = horizon != 0, start - offset, horizon - offset
        # What was timed on a clock that has since been set back would hold up all that follows.
        reach = self._lead + 4 * self._schedule.cycle
        latest = node.heard + reach if node.heard < node.stepped_at + 10 * reach else math.inf
        earliest = node.horizon if wall is None else self._crystals[role].local(wall) + _AHEAD
        node.promises, node.due = promises, None
        if promises and (wall is None or horizon <= latest):
            node.horizon = max(node.horizon, horizon)
        if not len(samples):
            return True
        self.bursts += 1
        if (
            not max(earliest, node.busy_until) <= start <= latest
            or len(self.medium.bursts[role]) >= _MOST_BURSTS_QUEUED
        ):
            self.late_bursts += 1
            return False
        node.busy_until = start + len(samples)
        self.medium.send(role, start, samples)
        if role == "relay":
            self._meter.note_downlink(start, samples)
        return True

    def holding_up(self) -> list[Role]:
        """In lock-step: the nodes that have been given all they asked for, and owe an answer."""
        return [role for role, node in self._nodes.items() if node.heard >= self._wanted(role)]

    def _wanted(self, role: Role) -> int:
        return self._nodes[role].horizon - self._lead

    def step_in_lock(self) -> Iterator[Delivery]:
        """Give each node what it waits for, if all whom it hears have promised that far."""
        for role, node in self._nodes.items():
            for start, stop, _ in self._gaps[role]:
                # It cannot answer for samples that it never gets, so its silence is assumed.
                if start < self._wanted(role) <= stop:
                    node.horizon = stop + 1 + self._lead
        for role, node in self._nodes.items():
            wanted = min(self._wanted(role), node.heard + _LONGEST_DELIVERY)
            if wanted <= node.heard:
                continue
            needed = self._crystals[role].true(wanted + _AHEAD)
            if all(
                self._crystals[other].true(self._nodes[other].horizon) >= needed
                for other in HEARS[role]
                if other in self._nodes
            ):
                yield from self._deliver(role, wanted)

    def next_due(self) -> float:
        """In real time: the true time of the next delivery."""
        return min(map(self._due, self._nodes), default=math.inf)

    def _due(self, role: Role) -> float:
        if (node := self._nodes[role]).due is not None:
            return node.due
        # A horizon tells when the node will next have work. Without one, it gets a steady feed.
        wanted, cycle = self._wanted(role), self._schedule.cycle
        if wanted > node.heard:
            due = min(wanted, node.heard + 2 * cycle)
        else:
            due = node.heard + (cycle if node.promises else self._lead // 3)
        node.due = float(self._crystals[role].true(due))
        return node.due

    def step_to(self, wall: float) -> Iterator[Delivery]:
        """In real time: give samples, up to the true time `wall`, to each node that is due."""
        for role, node in self._nodes.items():
            if self._due(role) <= wall:
                stop = math.floor(self._crystals[role].local(wall))
                if stop - node.heard > _LONGEST_BACKLOG_S * self._schedule.sample_rate:
                    node.heard = stop - CHUNK  # we fell behind: to the node, an overflow
                if stop > node.heard:
                    yield from self._deliver(role, stop)

    def _deliver(self, role: Role, stop: int) -> Iterator[Delivery]:
        node, gaps = self._nodes[role], self._gaps[role]
        node.due = None
        # Only between deliveries, when in lock-step the node has answered all on the old clock.
        if (clock := self._clocks[role]).step_to(node.heard):
            node.stepped_at = node.heard
        while node.heard < stop:
            if gaps and gaps[0][0] <= node.heard:
                node.heard = max(node.heard, min(gaps[0][1], stop))
                if node.heard >= gaps[0][1] and gaps.pop(0)[2]:
                    self.medium.restart_receiver(role)
                continue
            until = min(stop, node.heard + _LONGEST_DELIVERY, gaps[0][0] if gaps else stop)
            yield role, node.heard + clock.offset, self.medium.hear(role, node.heard, until)
            node.heard = until
        self.now = max(self.now, self._crystals[role].true(stop))
        if role == "relay":
            self._meter.read_until(stop)
        if self.now > self._forgotten + max(_FORGET_EVERY * self._schedule.cycle, _FORGET_SAMPLES):
            self._forgotten = self.now
            slowest = min(self._crystals[each].true(s.heard) for each, s in self._nodes.items())
            self.medium.forget(slowest - self._schedule.cycle)

    def report(self) -> dict[str, Any]:
        return {"bursts": self.bursts, "late_bursts": self.late_bursts} | self._meter.report()


def warm_up_air(schedule: Schedule) -> None:
    """Compile or load the hot loops of the air and its meter, on a medium that is thrown away."""
    warm_up_phy(schedule)
    medium = Medium(schedule.config)
    medium.send(
        "robot", math.ceil(medium.crystals["robot"].local(0)), np.zeros(CHUNK, np.complex64)
    )
    start = math.ceil(medium.crystals["relay"].local(0))
    medium.hear("relay", start, start + CHUNK)
    medium.crystals["relay"].true(start)
    warm_up_meter(schedule, medium.alone_at_relay("robot", start, CHUNK))
