"""Two ends' sessions, joined by a channel that only damages and delays frames."""

import random
from collections import deque

from gr_pnc.config import load
from gr_pnc.link.format.schedule import schedule_for
from gr_pnc.link.transport.session import EndSession, Lane
from gr_pnc.roles import ENDS, peer_of


class Pair:
    def __init__(self, loss=0.0, seed=0, *overrides):
        self.schedule = schedule_for(load(None, overrides))
        self.loss, self.rng, self.cycle = loss, random.Random(seed), 0
        self.links = {end: EndSession(self.schedule, end) for end in ENDS}
        self.flying = {end: deque() for end in ENDS}
        self.got = {end: {lane: [] for lane in Lane} for end in ENDS}
        self.unsent = dict.fromkeys(ENDS)
        self.mode = self.schedule.modes[0]

    def step(self):
        self.cycle += 1
        for end, link in self.links.items():
            due = self.flying[end] and self.flying[end][0][0] == self.cycle
            _, *heard = self.flying[end].popleft() if due else (0, b"", self.mode, 0)
            for lane, record in link.receive(*heard):
                self.got[end][lane].append(record)
            if self.unsent[end] is not None and (room := link.room(self.mode)):
                link.offer_stream(piece := self.unsent[end][:room])
                self.unsent[end] = self.unsent[end][room:] if piece else None
            payload = bytearray(link.transmit(self.mode, self.cycle, self.cycle))
            for span in self.mode.frame_spans(end):
                if self.rng.random() < self.loss:
                    payload[self.rng.randrange(span.start, span.stop)] ^= self.rng.randrange(1, 256)
            arrival = self.cycle + self.schedule.one_way
            self.flying[peer_of(end)].append((arrival, bytes(payload), self.mode, self.cycle))

    def transfer(self, robot, controller, between=lambda: None):
        self.unsent = {"robot": robot, "controller": controller}
        while not all(link.finished for link in self.links.values()):
            assert not any(link.stalled for link in self.links.values())
            between()
            self.step()
        assert b"".join(self.got["controller"][Lane.STREAM]) == robot
        assert b"".join(self.got["robot"][Lane.STREAM]) == controller
