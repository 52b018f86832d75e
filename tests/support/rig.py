"""The air and the three nodes in one process, wired as the flowgraphs are, without GNU Radio."""

from collections import defaultdict

import numpy as np

from gr_pnc.air.medium import crystal_of
from gr_pnc.air.scheduler import Scheduler
from gr_pnc.config import load
from gr_pnc.link.headers import EndHeader
from gr_pnc.link.relay_link import Decoded, RelayLink
from gr_pnc.link.schedule import CYCLE_NUMBERS, schedule_for
from gr_pnc.link.session import EndLink, Lane
from gr_pnc.node import bursts
from gr_pnc.node.end_receiver import EndReceiver
from gr_pnc.node.relay_receiver import RelayReceiver
from gr_pnc.phy.ofdm import Timing
from gr_pnc.roles import ENDS, ROLES, peer_of
from gr_pnc.schemes.base import Forward, senders_in, to_blocks, to_bytes

SILENCE = 0, np.zeros(0, np.complex64)


class End:
    def __init__(self, schedule, end):
        self.schedule, self.end = schedule, end
        self.receiver, self.link = EndReceiver(schedule, end), EndLink(schedule, end)
        self.rng = np.random.default_rng(len(end))
        self.sent, self.received = bytearray(), bytearray()
        self.arrival_times = []
        self.own = {}

    def react(self, report):
        schedule, heard, answer = self.schedule, report.downlink, report.answer
        mode = schedule.modes[heard.header.mode if heard else 0]
        carried = (heard.header.cycle - schedule.depth - 1) % CYCLE_NUMBERS if heard else 0
        payload = self.decode(heard, mode, carried) if heard else b""
        for lane, record in self.link.hear(payload, mode, carried):
            assert lane is Lane.STREAM
            self.received += record
            self.arrival_times.append(report.time)
        if not answer:
            return SILENCE
        symbols, exchange = SILENCE[1], mode.exchange
        if answer.loaded:
            if room := self.link.room(mode):
                self.sent += (data := self.rng.bytes(room))
                self.link.offer_stream(data)
            payload = self.link.speak(mode, answer.cycle, report.time)
            bits = to_blocks(payload, exchange.bits[self.end], mode.blocks)
            symbols = self.own[answer.cycle] = exchange.modulate(self.end, bits)
            if self.end == "robot":
                symbols = np.concatenate((exchange.correction(symbols), symbols))
        said = heard.header.mode, answer.loaded, answer.reach, heard.snr_db
        header = EndHeader(*said, self.link.backlog > 0, self.link.lost_share).pack()
        return bursts.end_burst(
            schedule, self.end, answer.cycle, header, symbols, answer.timing, answer.weights
        )

    def decode(self, heard, mode, carried):
        header, exchange, peer = heard.header, mode.exchange, peer_of(self.end)
        senders, kept = senders_in(header.senders), mode.blocks_of(header.frames)
        own = self.own.pop(carried, None)
        if peer not in senders:
            return b""
        if not kept.any():
            return bytes(mode.payload_bytes(peer))
        bits = exchange.hear(self.end, heard.cells, heard.gains, heard.noise_var, kept.sum())
        forward = Forward(bits, kept, header.rotation)
        return to_bytes(exchange.peer_bits(self.end, forward, own if self.end in senders else None))


class Relay:
    def __init__(self, schedule):
        self.schedule = schedule
        self.receiver, self.link = RelayReceiver(schedule), RelayLink(schedule)
        self.modes = defaultdict(int)

    def react(self, report):
        if report.cycle is None:
            return SILENCE
        schedule, decoded, symbols = self.schedule, None, SILENCE[1]
        if report.uplink:
            mode = schedule.modes[report.mode]
            forward = mode.exchange.relay(report.uplink, mode.blocks, schedule.rotates)
            decoded = Decoded(report.mode, list(report.uplink.gains), forward, report.mismatch)
        header = self.link.answer(report.cycle, report.arrivals, decoded)
        self.modes[header.mode] += 1
        if header.frames:
            symbols = mode.exchange.broadcast(forward.bits[mode.blocks_of(header.frames)])
        start = (report.cycle + 1 + schedule.depth) * schedule.cycle
        return bursts.relay_burst(schedule, header.pack(), symbols, Timing(start))


class Rig:
    def __init__(self, *overrides, config=None):
        self.config = load(config, overrides)
        self.schedule = schedule_for(self.config)
        self.stage = Scheduler(self.schedule)
        self.nodes = {end: End(self.schedule, end) for end in ENDS} | {
            "relay": Relay(self.schedule)
        }
        for role in ROLES:
            self.stage.join(role)

    @property
    def seconds(self):
        return self.stage.now / self.schedule.sample_rate

    def run(self, until):
        while self.seconds < until:
            deliveries = list(self.stage.step_in_lock())
            assert deliveries, "the air is stuck"
            for role, time, samples in deliveries:
                node = self.nodes[role]
                for report in node.receiver.feed(time, samples):
                    self.stage.hand_in(role, *node.react(report), report.horizon)
        for end in ENDS:
            assert self.nodes[peer_of(end)].sent.startswith(self.nodes[end].received)
        return self

    def goodput(self, to="robot"):
        return 8 * len(self.nodes[to].received) / self.seconds

    def arrivals(self, at="robot"):
        """The true time, in seconds, of each delivery."""
        local = np.array(self.nodes[at].arrival_times)
        return crystal_of(self.config, at).true(local) / self.schedule.sample_rate
