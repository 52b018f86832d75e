"""Datagrams with a deadline, sent between two sessions over a fading channel."""

import random
import re

import pytest
from session_pair import Pair

from gr_pnc.air.scoring.latency import Latencies
from gr_pnc.config import load
from gr_pnc.errors import BadInput
from gr_pnc.link.format import chunks, frames
from gr_pnc.link.format.schedule import schedule_for
from gr_pnc.link.transport.deadline_datagrams import DeadlineReceiver, DeadlineSender
from gr_pnc.link.transport.multiplexer import LogicalChannel


class DeadlinePair(Pair):
    """Two sessions, of which the controller sends numbered datagrams with a deadline.

    Each datagram is made at the start of a cycle, and a fade destroys one whole payload.
    """

    def __init__(self, fading, tries):
        """Connect, with a deadline that allows `tries` tries, and a fade probability per cycle."""
        plain = schedule_for(load())
        deadline_ms = 1e3 * plain.cycle_seconds * (plain.one_way_cycles + tries - 0.5)
        super().__init__(0, 0, f"link.deadline_ms={deadline_ms}")
        self.made = {}
        self.latencies = {}
        self.fading = 0
        self.wait(4 * plain.one_way_cycles)
        self.fading = fading

    def send(self, size=56):
        """Offer a new datagram of `size` bytes, and note the cycle in which it was made."""
        datagram = len(self.made).to_bytes(4, "big") + self.rng.randbytes(size - 4)
        self.made[datagram] = self.cycle + 1
        self.links["controller"].offer_datagram(datagram, self.seconds(self.cycle + 1))

    def seconds(self, cycle):
        """Return the time at which a cycle starts."""
        return cycle * self.schedule.cycle_seconds

    def wait(self, cycles):
        """Run the link, and note the latency in cycles of each datagram that arrives."""
        for _ in range(cycles):
            self.links["controller"].expire(self.seconds(self.cycle + 1))
            self.step()
            if self.rng.random() < self.fading:
                self.flying["robot"].pop()
            while arrived := self.got["robot"][LogicalChannel.LOW_LATENCY]:
                datagram = arrived.pop()
                assert datagram in self.made and datagram not in self.latencies
                self.latencies[datagram] = self.cycle - self.made[datagram]


@pytest.mark.parametrize("tries", [1, 2, 4])
def test_a_datagram_is_lost_only_if_every_try_within_its_deadline_is_lost(tries):
    pair = DeadlinePair(0.5, tries)
    for _ in range(800):
        pair.send()
        pair.wait(1)
    pair.wait(20)
    assert 1 - len(pair.latencies) / 800 == pytest.approx(0.5**tries, rel=0.35)
    first = pair.schedule.one_way_cycles
    assert set(pair.latencies.values()) == set(range(first, first + tries))


def test_after_an_outage_no_old_datagram_arrives_and_a_new_one_is_not_delayed():
    pair = DeadlinePair(1.0, tries=2)
    for _ in range(300):
        pair.send()
        pair.wait(1)
    pair.wait(2)
    pair.fading = 0
    pair.send()
    pair.wait(20)
    assert pair.latencies == {list(pair.made)[-1]: pair.schedule.one_way_cycles}


def test_datagrams_that_expire_before_they_are_sent_are_counted():
    pair = DeadlinePair(0, tries=1)
    for _ in range(100):
        pair.send(200)
    pair.wait(20)
    assert 0 < len(pair.latencies) < 100
    assert pair.links["controller"].expired == 100 - len(pair.latencies)


def test_repeats_do_not_starve_a_file_and_a_file_does_not_delay_datagrams():
    pair = DeadlinePair(0, tries=6)
    data = random.Random(1).randbytes(3000)
    pair.unsent["controller"] = data
    for _ in range(60):
        pair.send(200)
        pair.send(200)
        pair.wait(1)
    assert b"".join(pair.got["robot"][LogicalChannel.STREAM]) == data
    assert set(pair.latencies.values()) == {pair.schedule.one_way_cycles}


@pytest.mark.parametrize("seed", range(6))
def test_each_datagram_arrives_whole_and_once_while_the_sequence_numbers_wrap(seed):
    rng = random.Random(seed)
    sender = DeadlineSender()
    receiver = DeadlineReceiver()
    for _ in range(chunks.DATAGRAM_NUMBERS - 100):
        sender.put(b"", -1)
    sender.expire(0)
    sent = []
    got = []
    for tick in range(400):
        if tick < 300:
            sent.append(tick.to_bytes(2, "big") + rng.randbytes(rng.randrange(120)))
            sender.put(sent[-1], tick + 8)
        sender.expire(tick)
        for _ in range(4):
            frame = frames.append_crc(sender.take(80, 80, tick, True), 84, 0)
            parsed = frames.parse_frame(frame, 0) if rng.random() < 0.7 else []
            got += filter(None, map(receiver.put, parsed))
    assert len(set(got)) == len(got) > 200 and set(got) <= set(sent)


def test_the_error_message_names_the_shortest_deadline_that_is_accepted():
    def schedule(deadline_ms):
        """Return the schedule of the `control` config with this deadline."""
        return schedule_for(load("control", [f"link.deadline_ms={deadline_ms}"]))

    with pytest.raises(BadInput, match=r"link\.deadline_ms") as refusal:
        schedule(3)
    min_ms = float(re.search(r"minimum is ([\d.]+) ms", str(refusal.value))[1])
    assert min_ms >= 2 * schedule(min_ms).config.link.lead_ms
    with pytest.raises(BadInput):
        schedule(min_ms - 0.1)


def test_the_report_counts_late_and_lost_datagrams_as_misses():
    delays_ms = [10, None, 41, None, 20, 40, None, 30]
    latencies = Latencies(deadline_ms=40)
    for number, delay_ms in enumerate(delays_ms):
        latencies.timed_offered.append((number, 0.0))
        if delay_ms:
            latencies.timed_delivered[number] = delay_ms / 1e3
    latencies.match(1.0)
    report = latencies.report()
    assert (report["on_time"], report["longest_miss_run"]) == (4 / 8, 3)
    assert report["latency_tail"] == [[10, 1], [20, 7 / 8], [30, 6 / 8], [40, 5 / 8], [41, 4 / 8]]
