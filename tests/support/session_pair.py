"""The sessions of two end nodes, joined by a channel that only corrupts and delays frames."""

import random
from collections import deque

from gr_pnc.config import load
from gr_pnc.link.format.schedule import schedule_for
from gr_pnc.link.transport.multiplexer import LogicalChannel
from gr_pnc.link.transport.session import EndSession
from gr_pnc.roles import ENDS, peer_of


class Pair:
    """Two sessions that exchange one payload in each direction per cycle.

    Attributes:
        links: Each end node's session.
        flying: The payloads on their way to each end node, as (arrival cycle, payload, mode, cycle
            of sending).
        got: The records that each end node has received, by logical channel.
        unsent: The stream bytes that each end node has yet to offer, or None if no stream is open.
    """

    def __init__(self, loss=0.0, seed=0, *overrides):
        """Create both sessions. `loss` is the probability that a frame is corrupted."""
        self.schedule = schedule_for(load(None, overrides))
        self.loss = loss
        self.rng = random.Random(seed)
        self.cycle = 0
        self.links = {end: EndSession(self.schedule, end) for end in ENDS}
        self.flying = {end: deque() for end in ENDS}
        self.got = {end: {lane: [] for lane in LogicalChannel} for end in ENDS}
        self.unsent = dict.fromkeys(ENDS)
        self.mode = self.schedule.modes[0]

    def step(self):
        """Run one cycle, in which each end node receives what is due and then transmits."""
        self.cycle += 1
        for end, link in self.links.items():
            due = self.flying[end] and self.flying[end][0][0] == self.cycle
            _, *received = self.flying[end].popleft() if due else (0, b"", self.mode, 0)
            for lane, record in link.receive(*received):
                self.got[end][lane].append(record)
            if self.unsent[end] is not None and (room := link.stream_room(self.mode)):
                link.offer_stream(piece := self.unsent[end][:room])
                self.unsent[end] = self.unsent[end][room:] if piece else None
            payload = bytearray(link.transmit(self.mode, self.cycle, self.cycle))
            for span in self.mode.frame_spans(end):
                if self.rng.random() < self.loss:
                    payload[self.rng.randrange(span.start, span.stop)] ^= self.rng.randrange(1, 256)
            arrival = self.cycle + self.schedule.one_way_cycles
            self.flying[peer_of(end)].append((arrival, bytes(payload), self.mode, self.cycle))

    def transfer(self, robot, controller, between=lambda: None):
        """Send each end node's bytes, and assert that they arrive. Call `between` in each cycle."""
        self.unsent = {"robot": robot, "controller": controller}
        while not all(link.finished for link in self.links.values()):
            assert not any(link.stalled for link in self.links.values())
            between()
            self.step()
        assert b"".join(self.got["controller"][LogicalChannel.STREAM]) == robot
        assert b"".join(self.got["robot"][LogicalChannel.STREAM]) == controller
