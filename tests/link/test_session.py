"""The sessions of two end nodes, over a channel that only loses, corrupts and delays frames."""

import random

import pytest
from session_pair import Pair

from gr_pnc.link.format import frames
from gr_pnc.link.format.chunks import OFFSET_MODULUS, BlockAck
from gr_pnc.link.transport import arq
from gr_pnc.link.transport.multiplexer import LogicalChannel
from gr_pnc.link.transport.session import EndSession
from gr_pnc.roles import ENDS


@pytest.mark.parametrize("seed", range(12))
def test_bytes_arrive_once_and_in_order(seed):
    rng = random.Random(seed)
    sizes = [rng.choice([0, 1, 500, 40_000]) for _ in ENDS]
    cycle = rng.choice([1, 10])
    Pair(rng.choice([0, 0.1, 0.5]), seed, f"link.cycle_ms={cycle}").transfer(
        *(rng.randbytes(size // (11 - cycle)) for size in sizes)
    )


def test_only_what_was_lost_is_sent_again():
    clean = Pair(0)
    lossy = Pair(0.2)
    for pair in (clean, lossy):
        pair.transfer(b"", bytes(500_000))
    assert clean.links["controller"].retransmissions == 0
    assert lossy.cycle == pytest.approx(clean.cycle / 0.8, rel=0.1)


@pytest.mark.parametrize("cycle_ms", [2, 10, 40])
def test_heavy_loss_costs_little_more_time_than_the_lost_frames(cycle_ms):
    clean, lossy = (Pair(loss, 1, f"link.cycle_ms={cycle_ms}") for loss in (0, 0.4))
    for pair in (clean, lossy):
        pair.transfer(b"", bytes(20_000 * cycle_ms))
    assert lossy.cycle < 1.3 * clean.cycle / 0.6


def test_a_false_block_acknowledgement_loses_no_byte():
    sender = arq.ArqSender(0, 2)
    receiver = arq.ArqReceiver(0)
    sender.put(b"abcdefgh")
    sender.take(4, 0, frame=(7, 0))
    receiver.put(sender.take(99, 0, frame=(7, 1)))
    sender.take_block_ack(BlockAck(((7, 0b11),)))
    sender.acknowledge(receiver.ack(0), 2)
    assert receiver.put(sender.take(99, 2)) == [b"abcdefgh"]


def test_a_change_of_mode_loses_no_byte():
    pair = Pair(0.3, 1, "link.adaptive=true")

    def change():
        """Switch both end nodes to a random mode."""
        pair.mode = pair.rng.choice(pair.schedule.modes)

    pair.transfer(pair.rng.randbytes(90_000), pair.rng.randbytes(200_000), change)


def test_records_arrive_while_the_byte_offsets_wrap():
    sender = arq.ArqSender(0, 2)
    receiver = arq.ArqReceiver(0)
    record = bytes(range(250)) * 240
    for tick in range(OFFSET_MODULUS // len(record) + 3):
        sender.put(record)
        frame = frames.append_crc(sender.take(65535, tick).pack(), 60_100, 0)
        assert receiver.put(frames.parse_frame(frame, 0)[0]) == [record]
        sender.acknowledge(
            frames.parse_frame(frames.append_crc(receiver.ack(1).pack(), 32, 0), 0)[0], tick
        )
        assert not sender.unacknowledged


def test_a_short_datagram_overtakes_the_stream_and_long_datagrams():
    pair = Pair()
    pair.unsent["controller"] = bytes(1_000_000)
    for _ in range(30):
        pair.step()
    for datagram in [bytes(1400)] * 50 + [b"stop"]:
        pair.links["controller"].offer_datagram(datagram)
    for _ in range(pair.schedule.one_way_cycles + 1):
        pair.step()
    assert pair.got["robot"][LogicalChannel.LOW_LATENCY] == [b"stop"]
    assert pair.got["robot"][LogicalChannel.DATAGRAM] == []


def test_datagrams_keep_their_boundaries_and_those_dropped_are_counted():
    pair = Pair(0.2, 2, "link.queue_bytes=20000")
    link = pair.links["robot"]
    offered = [pair.rng.randbytes(pair.rng.randrange(300, 3000)) for _ in range(40)]
    taken = [datagram for datagram in offered if link.offer_datagram(datagram) is not None]
    link.offer_datagram(b"")
    pair.transfer(b"", b"")
    assert pair.got["controller"][LogicalChannel.DATAGRAM] == taken
    assert pair.got["controller"][LogicalChannel.LOW_LATENCY] == [b""]
    assert 0 < link.dropped == len(offered) - len(taken)


def test_flow_control_pauses_the_sender_without_a_timeout():
    pair = Pair(0, 0, "link.timeout_s=0.5")
    pair.links["robot"].hold = True
    pair.unsent["controller"] = bytes(500_000)
    for _ in range(300):
        pair.step()
    assert sum(map(len, pair.got["robot"][LogicalChannel.STREAM])) < 10_000
    assert len(pair.unsent["controller"]) > 490_000
    assert not pair.links["controller"].stalled


def test_a_dead_link_times_out():
    pair = Pair(1, 0, "link.timeout_s=1")
    for _ in range(pair.schedule.cycles_in(1.5)):
        pair.step()
    assert all(link.stalled for link in pair.links.values())


def test_a_restarted_peer_gets_nothing_of_the_old_stream():
    pair = Pair(0.1, 3)
    pair.unsent["controller"] = b"o" * 500_000
    for _ in range(50):
        pair.step()
    pair.links["robot"] = EndSession(pair.schedule, "robot")
    pair.got["robot"][LogicalChannel.STREAM].clear()
    while not pair.links["controller"].restarts:
        pair.unsent["controller"] = None
        pair.step()
    pair.got["controller"][LogicalChannel.STREAM].clear()
    pair.transfer(b"new robot", b"n" * 9000)
