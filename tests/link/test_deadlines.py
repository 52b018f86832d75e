"""Datagrams with a deadline, between two sessions over a channel that fades."""

import random
import re

import pytest
from session_pair import Pair

from gr_pnc.air.scoring.latency import Latencies
from gr_pnc.config import load
from gr_pnc.errors import BadInput
from gr_pnc.link.format import frames
from gr_pnc.link.format.schedule import schedule_for
from gr_pnc.link.transport.deadline_datagrams import ExpressInbox, ExpressOutbox
from gr_pnc.link.transport.session import Lane


class Timed(Pair):
    """The controller sends numbered datagrams, each made as a cycle begins. Fades take a cycle."""

    def __init__(self, fading, tries):
        plain = schedule_for(load())
        deadline_ms = 1e3 * plain.cycle_seconds * (plain.one_way + tries - 0.5)
        super().__init__(0, 0, f"link.deadline_ms={deadline_ms}")
        self.made, self.came, self.fading = {}, {}, 0
        self.wait(4 * plain.one_way)
        self.fading = fading

    def send(self, size=56):
        datagram = len(self.made).to_bytes(4, "big") + self.rng.randbytes(size - 4)
        self.made[datagram] = self.cycle + 1
        self.links["controller"].offer_datagram(datagram, self.seconds(self.cycle + 1))

    def seconds(self, cycle):
        return cycle * self.schedule.cycle_seconds

    def wait(self, cycles):
        for _ in range(cycles):
            self.links["controller"].expire(self.seconds(self.cycle + 1))
            self.step()
            if self.rng.random() < self.fading:
                self.flying["robot"].pop()
            while arrived := self.got["robot"][Lane.EXPRESS]:
                datagram = arrived.pop()
                assert datagram in self.made and datagram not in self.came
                self.came[datagram] = self.cycle - self.made[datagram]


@pytest.mark.parametrize("tries", [1, 2, 4])
def test_a_datagram_misses_only_if_every_try_that_fits_its_deadline_is_lost(tries):
    pair = Timed(0.5, tries)
    for _ in range(800):
        pair.send()
        pair.wait(1)
    pair.wait(20)
    assert 1 - len(pair.came) / 800 == pytest.approx(0.5**tries, rel=0.35)
    first = pair.schedule.one_way
    assert set(pair.came.values()) == set(range(first, first + tries))


def test_after_an_outage_no_stale_datagram_comes_and_no_fresh_one_waits():
    pair = Timed(1.0, tries=2)
    for _ in range(300):
        pair.send()
        pair.wait(1)
    pair.wait(2)
    pair.fading = 0
    pair.send()
    pair.wait(20)
    assert pair.came == {list(pair.made)[-1]: pair.schedule.one_way}


def test_what_never_finds_room_is_counted():
    pair = Timed(0, tries=1)
    for _ in range(100):
        pair.send(200)
    pair.wait(20)
    assert 0 < len(pair.came) < 100
    assert pair.links["controller"].expired == 100 - len(pair.came)


def test_repeats_starve_no_file_and_a_file_delays_no_datagram():
    pair, data = Timed(0, tries=6), random.Random(1).randbytes(3000)
    pair.unsent["controller"] = data
    for _ in range(60):
        pair.send(200)
        pair.send(200)
        pair.wait(1)
    assert b"".join(pair.got["robot"][Lane.STREAM]) == data
    assert set(pair.came.values()) == {pair.schedule.one_way}


@pytest.mark.parametrize("seed", range(6))
def test_fragments_and_repeats_give_each_datagram_whole_and_once_as_the_numbers_wrap(seed):
    rng, outbox, inbox = random.Random(seed), ExpressOutbox(), ExpressInbox()
    for _ in range(frames.EXPRESS_NUMBERS - 100):
        outbox.put(b"", -1)
    outbox.expire(0)
    sent, got = [], []
    for tick in range(400):
        if tick < 300:
            sent.append(tick.to_bytes(2, "big") + rng.randbytes(rng.randrange(120)))
            outbox.put(sent[-1], tick + 8)
        outbox.expire(tick)
        for _ in range(4):
            frame = frames.append_crc(outbox.take(80, 80, tick, True), 84, 0)
            chunks = frames.parse_frame(frame, 0) if rng.random() < 0.7 else []
            got += filter(None, map(inbox.put, chunks))
    assert len(set(got)) == len(got) > 200 and set(got) <= set(sent)


def test_the_least_deadline_that_the_refusal_names_is_the_least_that_is_taken():
    def schedule(deadline_ms):
        return schedule_for(load("control", [f"link.deadline_ms={deadline_ms}"]))

    with pytest.raises(BadInput, match=r"link\.deadline_ms") as refusal:
        schedule(3)
    least = float(re.search(r"least is ([\d.]+) ms", str(refusal.value))[1])
    assert least >= 2 * schedule(least).config.link.lead_ms
    with pytest.raises(BadInput):
        schedule(least - 0.1)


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
