"""Safeguards of the link, which an ordinary run would pass without."""

import numpy as np
import pytest

from gr_pnc.config import load
from gr_pnc.link.format.chunks import OFFSET_MODULUS, Ack, Data
from gr_pnc.link.format.schedule import CYCLE_NUMBERS, schedule_for
from gr_pnc.link.rate_control import Observation, find_rate_control
from gr_pnc.link.transport import arq
from gr_pnc.link.transport.session import EndSession
from gr_pnc.node.chains import RelayChain
from gr_pnc.phy.estimation.channel import Response, wrap
from gr_pnc.phy.estimation.tracking import RelayTracker
from gr_pnc.phy.ofdm import Timing
from gr_pnc.roles import ENDS
from gr_pnc.testbed import Testbed

HOPS = ("from_robot", "from_controller", "to_robot", "to_controller")


@pytest.mark.parametrize("overrides", [[], ["link.lead_ms=4", "link.cycle_ms=2"]], ids=str)
def test_no_frame_is_lost_where_the_cycle_number_wraps(overrides, monkeypatch):
    """The relay's clock starts 40 cycles short of the wrap, as after some minutes on the air."""
    schedule = schedule_for(load("ideal", overrides))
    feed = RelayChain.feed
    ahead = (CYCLE_NUMBERS - 40) * schedule.cycle

    def feed_with_shifted_clock(self, time, samples):
        """Feed the relay with its clock shifted, and shift the times of its bursts back."""
        for sent in feed(self, time + ahead, samples):
            burst = sent.burst and sent.burst._replace(start=sent.burst.start - ahead)
            yield sent._replace(burst=burst, horizon=sent.horizon - ahead)

    def run():
        """Return the report of a transfer that lasts 70 cycles."""
        return Testbed("ideal", overrides, duration=70 * schedule.cycle_seconds).run(2)

    usual = run()
    monkeypatch.setattr(RelayChain, "feed", feed_with_shifted_clock)
    wrapped = run()
    assert wrapped["ok"] and wrapped["retransmissions"] == usual["retransmissions"]
    assert wrapped["to_robot"]["bytes"] == usual["to_robot"]["bytes"] > 0


def test_the_scrambler_whitens_a_payload_differently_for_each_end_node_and_cycle():
    schedule = schedule_for(load())
    size = schedule.modes[0].payload_bytes("robot")
    sent = []
    for end in ENDS:
        for cycle in (7, 8):
            payload = EndSession(schedule, end).transmit(schedule.modes[0], cycle, 0)
            sent.append(np.unpackbits(np.frombuffer(payload[:size], np.uint8)))
    for index, bits in enumerate(sent):
        assert bits.mean() == pytest.approx(0.5, abs=0.04)
        for other in sent[:index]:
            assert (bits ^ other).mean() == pytest.approx(0.5, abs=0.04)


def test_a_sender_that_is_never_acknowledged_stops_at_the_window():
    sender = arq.ArqSender(0, 2)
    sent = 0
    for _ in range(2 * arq.WINDOW_BYTES // 60_000):
        sender.put(bytes(60_000))
    while data := sender.take(50_000, 0):
        sent += len(data.payload)
    assert sent == arq.WINDOW_BYTES < OFFSET_MODULUS // 2
    sender.acknowledge(Ack(0, 100), 1)
    assert len(sender.take(50_000, 1).payload) == 100


def test_a_receiver_keeps_nothing_from_beyond_the_window():
    receiver = arq.ArqReceiver(0)
    receiver.put(Data(0, arq.WINDOW_BYTES, b"x"))
    assert receiver.ack(4).ranges == ()
    receiver.put(Data(0, arq.WINDOW_BYTES - 1, b"x"))
    assert receiver.ack(4).ranges == ((arq.WINDOW_BYTES - 1, arq.WINDOW_BYTES),)


def test_an_end_node_accepts_no_more_of_the_stream_than_the_window_holds():
    schedule = schedule_for(load())
    mode = schedule.modes[0]
    link, peer = (EndSession(schedule, end) for end in ENDS)
    link.receive(peer.transmit(mode, 0, 0), mode, 0)
    taken = 0
    for cycle in range(1, 2 * arq.WINDOW_BYTES // mode.payload_bytes(ENDS[0])):
        if room := link.stream_room(mode):
            link.offer_stream(bytes(room))
        taken += room
        link.transmit(mode, cycle, cycle)
    assert 0.9 * arq.WINDOW_BYTES < taken <= arq.WINDOW_BYTES


@pytest.mark.parametrize("ppm", [-20, 20])
def test_the_first_estimate_of_the_sample_clock_comes_from_the_carrier_offset(ppm):
    """One crystal drives both. If it is fast, the carrier seems low and the burst seems long."""
    carrier = 2.45e9
    rate = 2e6
    cfo = 2 * np.pi * (carrier - carrier * (1 + ppm * 1e-6)) / rate
    tracker = RelayTracker(Timing(0, cfo=cfo), carrier / rate)
    assert tracker.timing(1e6).start == pytest.approx(1e6 + ppm, abs=0.01)


def settled_mode(scheme, bias_db):
    """Run the rate control for 4 s on hops that are `bias_db` worse than the measured 22 dB.

    Returns the SNR in dB that the last mode needs, and the frame loss of the last 2 s.
    """
    config = load(None, ["link.adaptive=true", f"link.scheme={scheme}"])
    space = schedule_for(config).space
    control = find_rate_control(config.link.rate_control)(space)
    modes = [None]
    lost = []
    for cycle in range(round(4 / space.cycle_seconds)):
        then = modes[max(0, cycle - 3)]
        lost.append(float(bool(then) and needed_db(space, then) > 22 - bias_db))
        seen = Observation(
            cycle=cycle,
            mode=modes[cycle],
            snr_db=dict.fromkeys(HOPS, np.full(4, 22.0)),
            sum_snr_db=np.full((len(space.pnc), 4), 22.0) if scheme == "dlem" else None,
            lost=dict.fromkeys(ENDS, lost[-1]) if then else {},
            lost_cycle=cycle - 3,
            backlog=dict.fromkeys(ENDS, True),
            express_bytes=dict.fromkeys(ENDS, 0),
        )
        modes.append(control.choose(seen) or modes[-1])
    return needed_db(space, modes[-1]), np.mean(lost[len(lost) // 2 :])


def needed_db(space, mode):
    """Return the highest SNR that any hop of a routing or PNC mode needs."""
    if mode.scheme == "routing":
        return max(space.single_user[getattr(mode, hop)].robot_snr_db for hop in HOPS)
    return max(space.pnc[mode.summed].robot_snr_db, space.single_user[mode.to_robot].robot_snr_db)


@pytest.mark.parametrize("scheme", ["dlem", "routing"])
def test_the_outer_loop_backs_off_when_the_measured_snr_is_too_high(scheme):
    unbiased_db, _ = settled_mode(scheme, 0)
    biased_db, lost = settled_mode(scheme, 7)
    assert 15 < unbiased_db <= 22
    assert 8 < biased_db <= 15 and lost < 0.25


@pytest.mark.parametrize("span", [3000, 8000, 13000])
@pytest.mark.parametrize("multiple", [-2, -1, 1])
def test_a_cfo_error_that_is_a_multiple_of_the_cycle_rate_is_corrected(span, multiple):
    """The true CFO is zero, but interference in the first burst shows a false phase drift."""
    cycle = 20_000
    flat = np.ones(52, complex)
    tracker = RelayTracker(Timing(0), 1e12)
    for position in range(0, 10 * cycle, cycle):
        timing = tracker.timing(position)
        head = wrap(-timing.phase)
        drift = (2 * np.pi * multiple / cycle if position == 0 else -timing.cfo) * span
        seen = (0, Response(flat, head, 0)), (span, Response(flat, head + drift, 0))
        tracker.update(position, timing, *seen)
    ahead = tracker.timing(10.7 * cycle)
    assert abs(ahead.cfo * cycle) < 0.01 and abs(wrap(ahead.phase)) < 0.01
