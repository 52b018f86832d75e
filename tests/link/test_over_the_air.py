"""The nodes' signal processing against the air. Every run checks every byte that it delivers."""

import subprocess
import sys

import numpy as np
import pytest
from rig import Rig

from gr_pnc.node import conditions
from gr_pnc.node.end_receiver import EndReceiver
from gr_pnc.node.relay_receiver import RelayReceiver
from gr_pnc.roles import ROLES


def share(rig, since=0.3):
    """Of the goodput to the robot that the first mode gives with no loss."""
    rig.run(since)
    before = len(rig.nodes["robot"].received), rig.seconds
    rig.run(since + 0.5)
    rate = 8 * (len(rig.nodes["robot"].received) - before[0]) / (rig.seconds - before[1])
    return rate / rig.schedule.goodput_bps(rig.schedule.modes[0], "controller")


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_profile_t_locks_and_aligns(seed):
    rig = Rig(f"air.seed={seed}")
    assert share(rig, 0.5) > 0.95
    alignment = rig.stage.report()["alignment"]
    assert alignment["phase_rms_pi"] < 0.05
    assert alignment["gain_rms"] < 0.1
    assert alignment["timing_rms_samples"] < 0.25


@pytest.mark.parametrize(
    ("overrides", "least"),
    [
        (["air.robot.ppm=-10", "air.controller.ppm=10"], 0.9),
        ([f"air.{role}.phase_noise_deg=4" for role in ROLES], 0.8),
        (["air.robot.doppler_hz=8"], 0.7),
        (["radio.sample_rate=500k", "air.robot.delay_ns=9000"], 0.9),
    ],
)
def test_harder_air(overrides, least):
    assert share(Rig(*overrides)) > least


@pytest.mark.parametrize(
    ("event", "ends_at"),
    [
        ("kind: outage, duration_ms: 200", 0.5),
        ("kind: phase_jump, node: relay, phase_deg: 135", 0.3),
        ("kind: gain_step, gain_db: -5", 0.3),
        ("kind: lost_samples, node: controller, samples: 12345", 0.31),
        ("kind: lost_samples, node: relay, samples: 200000", 0.4),
    ],
)
def test_data_flows_again_within_half_a_second(event, ends_at):
    assert share(Rig(f"air.events=[{{at_s: 0.3, {event}}}]"), ends_at + 0.5) > 0.9


def test_an_end_that_has_lost_the_relay_is_silent():
    rig = Rig("air.events=[{kind: outage, node: relay, at_s: 0.2, duration_ms: 1000}]").run(0.25)
    before, cycles = rig.stage.bursts, sum(rig.nodes["relay"].modes.values())
    rig.run(0.6)
    assert rig.stage.bursts - before == sum(rig.nodes["relay"].modes.values()) - cycles
    assert rig.nodes["robot"].receiver.trouble == conditions.NO_RELAY


def test_the_air_does_not_align_for_us():
    assert share(Rig("link.precoding=false", "coding.demapper=modulo")) == 0
    assert share(Rig("coding.demapper=modulo")) > 0.8


@pytest.mark.parametrize(
    "overrides",
    [
        *([f"link.scheme={scheme}"] for scheme in ("slem", "xor", "routing")),
        *([f"coding.code={code}"] for code in ("ldpc", "convolutional")),
        *(
            ["coding.rates=[0.003, 0.40, 0.55, 0.90]", f"coding.correction={correction}"]
            for correction in ("polar", "syndrome", "shaping")
        ),
        ["coding.rates=[0.5, 0.9]", "coding.robot_order=1"],
        ["coding.rates=[0.3, 0.6, 0.9]", "coding.robot_order=2"],
        ["coding.rates=[0.3, 0.6, 0.8, 0.9, 1]", "coding.robot_order=2"],
        ["coding.rates=[0.3, 0.6, 0.9]", "coding.robot_order=3"],
        ["coding.rates=[0.1, 0.4, 0.7, 0.9, 0.95, 1]", "coding.robot_order=4"],
        ["coding.block_length=64"],
        ["coding.block_length=4096"],
        ["coding.list_size=4"],
    ],
    ids=" ".join,
)
def test_every_scheme_code_and_order_carries_data(overrides):
    rig = Rig("link.scheme=alem", *overrides)
    rig.run(35 * rig.schedule.cycle_seconds)
    mode = rig.schedule.modes[0]
    for end, sender in (("robot", "controller"), ("controller", "robot")):
        assert len(rig.nodes[end].received) > 12 * mode.data_bytes(sender)


def test_the_adaptive_link_follows_a_fade_down():
    snr = ["air.robot.snr_db=30", "air.controller.snr_db=36"]
    rig = Rig("link.adaptive=true", *snr, "air.events=[{kind: gain_step, at_s: 0.8, gain_db: -18}]")
    rates = []
    for start, stop in ((0.3, 0.8), (2, 3)):  # the second begins once the backlog is through
        before = len(rig.run(start).nodes["robot"].received)
        rates.append(8 * (len(rig.run(stop).nodes["robot"].received) - before) / (stop - start))
    assert rates[0] > 1.6e6 > rates[1] > 0.7e6


def test_a_relay_with_another_config_is_named():
    rig = Rig()
    rig.nodes["robot"].receiver = EndReceiver(Rig("coding.robot_order=2").schedule, "robot")
    assert rig.run(0.2).nodes["robot"].receiver.trouble == conditions.CONFIGS_DIFFER


def test_nans_noise_and_cut_bursts_on_the_air_spoil_no_byte():
    rig, rng = Rig(), np.random.default_rng(0)
    hand_in = rig.stage.hand_in

    def spoilt(role, start, samples, horizon):
        if len(samples) and 0.2 < rig.seconds < 0.8 and rng.random() < 0.4:
            cut = rng.integers(1, len(samples))
            samples[cut:] = rng.choice([np.nan, np.inf, 0, 1e30]) or rng.normal(size=1)
            samples = samples[: cut if rng.random() < 0.3 else None]
        return hand_in(role, start, samples, horizon)

    rig.stage.hand_in = spoilt
    assert share(rig, 1.3) > 0.9


def test_receivers_report_once_a_cycle_whatever_the_samples_and_their_cuts():
    schedule, rng = Rig().schedule, np.random.default_rng(1)
    samples = rng.integers(0, 2**32, 2 * 6 * schedule.cycle, np.uint32).view(np.complex64)
    for make in (lambda: EndReceiver(schedule, "robot"), lambda: RelayReceiver(schedule)):
        whole, receiver, parts = list(make().feed(5, samples)), make(), []
        for start in range(0, len(samples), 777):
            parts += receiver.feed(5 + start, samples[start : start + 777])
        assert [report.horizon for report in parts] == [report.horizon for report in whole]
        assert set(np.diff([report.time for report in whole[1:]])) == {schedule.cycle}


NOTHING_LEFT_TO_COMPILE = """
import gc, sys
from numba.core.dispatcher import Dispatcher
from rig import Rig
from gr_pnc.air.scheduler import warm_up_air
from gr_pnc.node.warm_up import warm_up

def loaded():
    kernels = (each for each in gc.get_objects() if isinstance(each, Dispatcher))
    return {(each.__name__, str(types)) for each in kernels for types in each.signatures}

rig = Rig(*sys.argv[1:])
warm_up(rig.schedule, print)
warm_up_air(rig.schedule)
before = loaded()
rig.run(0.4)
assert before and loaded() == before, loaded() - before
"""


@pytest.mark.parametrize("overrides", [[], ["coding.list_size=4", "air.robot.snr_db=9"]], ids=str)
def test_warming_up_leaves_nothing_to_compile_on_the_air(overrides, request):
    command = [sys.executable, "-c", NOTHING_LEFT_TO_COMPILE, *overrides]
    support = request.config.rootpath / "tests" / "support"
    done = subprocess.run(command, cwd=support, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
