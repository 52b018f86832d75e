"""Tests of the gain control, on a link whose SNR is known in closed form."""

import numpy as np
import pytest

from gr_pnc.config import load
from gr_pnc.errors import BadInput
from gr_pnc.link.adaptation.gain_steps import GainStepDetector
from gr_pnc.link.format.headers import Arrival, EndHeader
from gr_pnc.link.format.schedule import schedule_for
from gr_pnc.link.mac.end_node_context import EndNodeContext
from gr_pnc.node.records.bursts import SignalLevels
from gr_pnc.phy.estimation.feedback import Feedback as Arrived
from gr_pnc.usrp.gain_control import GainControl, Range
from gr_pnc.usrp.transmit_gain import Feedback, TransmitGain


def compressed_snr(db):
    """Return the SNR in dB at a transmit gain of `db`, which is best near a gain of 40 dB.

    For each dB of gain, the relative noise falls by 1 dB and the relative distortion rises by 2 dB.
    """
    return -10 * np.log10(10 ** (-(db - 10) / 10) + 10 ** (2 * (db - 56.5) / 10))


def search_gains(start, ceiling, snr_at, **feedback):
    """Run the transmit gain search for 18 periods, and return the gain in dB after each."""
    search, gains = TransmitGain(start, 0, ceiling), []
    for _ in range(18):
        snr = snr_at(search.db)
        search.adjust(Feedback(True, snr if snr > 0 else None, **feedback))
        gains.append(search.db)
    return gains


@pytest.mark.parametrize("start", [0, 25, 40, 47, 55])
def test_the_transmit_gain_finds_the_compression_point_and_stays_there(start):
    gains = search_gains(start, 55, compressed_snr)
    assert compressed_snr(gains[-1]) > compressed_snr(40) - 1.5
    assert len(set(gains[-3:])) == 1


@pytest.mark.parametrize("snr_at", [lambda db: db - 10, lambda db: -1])
def test_the_transmit_gain_never_exceeds_its_ceiling(snr_at):
    gains = search_gains(12, 21.5, snr_at)
    assert max(gains) == gains[-1] == 21.5


def test_two_end_nodes_under_power_control_raise_their_gains_alternately():
    ends = [TransmitGain(20, 0, 55), TransmitGain(20, 0, 55)]
    for period in range(40):
        level = min(end.db for end in ends)
        for end in ends[: 1 if period < 2 else 2]:
            backoff = end.db - level
            end.adjust(Feedback(True, compressed_snr(level) + backoff, 0, False, backoff, backoff))
    assert compressed_snr(min(end.db for end in ends)) > compressed_snr(40) - 1.5


@pytest.mark.parametrize(
    ("level_db", "flagged"),
    [
        (lambda n: 4 * (n >= 20), range(20, 25)),
        (lambda n: np.interp(n, [19, 21], [0, -2]), range(21, 25)),
        (lambda n: 20 * np.log10(abs(np.cos(n / 8)) + 0.01), ()),
    ],
    ids=["step", "step inside a burst", "fade"],
)
def test_the_relay_distinguishes_a_gain_step_from_a_fade(level_db, flagged):
    context = EndNodeContext(schedule_for(load()))
    steps = GainStepDetector(4, {"robot": context})
    gains = [10 ** (level_db(n) / 20) for n in range(60)]
    arrivals = [Arrival(EndHeader(headroom=1), Arrived(gain, 0, 0, 0), 1) for gain in gains]
    detected = []
    for cycle, arrival in enumerate(arrivals):
        context.record_uplink(arrival, None)
        if steps.detect():
            detected.append(cycle)
    assert detected == [*flagged]


def test_the_search_tries_no_lower_gain_on_a_fading_link():
    assert set(search_gains(20, 20, lambda db: db, scatter_db=5)) == {20}


def test_excess_transmit_gain_is_reduced():
    assert search_gains(60, 60, lambda db: db)[-1] == 38
    assert search_gains(30, 30, lambda db: 25, far_clips=True)[-1] < 20


def control_after(level_at_30_db, fields, *keys):
    """Return the robot's gain control after 3 million samples at a given level in dBFS."""
    schedule = schedule_for(load("b200", ["radio.robot.rx_gain_db=30", *keys]))
    control, cycle = GainControl(schedule, "robot", Range(0, 89), Range(0, 76)), schedule.cycle
    for time in range(0, 3_000_000, cycle):
        samples = np.zeros(cycle, np.complex64)
        samples[:3000] = min(1, 10 ** ((level_at_30_db + control.rx_db - 30) / 20))
        samples[9000:12_000] = 1  # This is the node's own burst.
        control.note_burst(time + 9000, 3000, SignalLevels(**fields))
        control.take_samples(time, samples)
    return control


@pytest.mark.parametrize("level", [-50, -20, 10])
def test_the_receive_gain_brings_other_nodes_to_the_target_level(level):
    control = control_after(level, {"snr_db": 20}, "radio.usrp.auto_gain=true")
    assert -22 <= level + control.rx_db - 30 <= -11
    assert control.tx_db == 30


@pytest.mark.parametrize(
    ("level", "fields", "expected_text"),
    [
        (-45, {}, "raise radio.robot.rx_gain_db by 27 dB"),
        (-8, {}, "lower radio.robot.rx_gain_db by 10 dB"),
        (-20, {"far_snr_db": 9}, "raise radio.robot.tx_gain_db by 15 dB"),
        (-20, {"far_snr_db": 35, "backoff_db": 16}, "lower radio.robot.tx_gain_db by 10 dB"),
        (-20, {"far_snr_db": 25}, None),
    ],
)
def test_without_automatic_gain_it_advises_which_gain_to_change_by_how_much(
    level, fields, expected_text
):
    control = control_after(level, {"snr_db": 20} | fields)
    assert (control.tx_db, control.rx_db) == (30, 30)
    assert expected_text in control.advice if expected_text else control.advice is None


def test_a_gain_that_starts_above_its_ceiling_is_refused():
    with pytest.raises(BadInput, match="above max_tx_gain_db"):
        load("b200", ["radio.robot.max_tx_gain_db=20"])
