"""Tests of the nodes' signal processing on emulated channels. Every delivered byte is checked."""

import subprocess
import sys

import numpy as np
import pytest

from gr_pnc.config import load
from gr_pnc.link.format.schedule import schedule_for
from gr_pnc.node import conditions
from gr_pnc.node.end_receiver import EndReceiver
from gr_pnc.node.relay_receiver import RelayReceiver
from gr_pnc.roles import ROLES
from gr_pnc.testbed import Testbed


def link(*overrides, config=None):
    """Return a testbed whose full load outlasts every test."""
    return Testbed(config, overrides, duration=1000)


def goodput(bed, start, stop, to="to_robot"):
    """Return the goodput in bit/s in one direction, between two simulated times in seconds."""
    before = bed.run(start)
    after = bed.run(stop)
    assert "arrived changed" not in str(after["error"])
    elapsed = after["air_seconds"] - before["air_seconds"]
    return 8 * (after[to]["bytes"] - before[to]["bytes"]) / elapsed


def goodput_fraction(bed, since=0.3, to="to_robot", sender="controller", seconds=0.5):
    """Return the goodput as a fraction of what the first mode carries without loss."""
    schedule = schedule_for(bed._config)
    maximum = schedule.goodput_bps(schedule.modes[0], sender)
    return goodput(bed, since, since + seconds, to) / maximum


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_the_default_config_locks_and_aligns(seed):
    bed = link(f"air.seed={seed}")
    assert goodput_fraction(bed, 0.5) > 0.95
    alignment = bed.run(0)["alignment"]
    assert alignment["phase_rms_pi"] < 0.05
    assert alignment["gain_rms"] < 0.1
    assert alignment["timing_rms_samples"] < 0.25


@pytest.mark.parametrize(
    ("size", "prefix"), [(64, 4), (64, 32), (128, 6), (128, 64), (256, 8), (256, 128)]
)
def test_every_numerology_carries_data(size, prefix):
    assert (
        goodput_fraction(link(f"ofdm.fft_size={size}", f"ofdm.prefix={prefix}"), seconds=0.3) > 0.9
    )


@pytest.mark.parametrize(
    ("overrides", "minimum"),
    [
        (["air.robot.ppm=-10", "air.controller.ppm=10"], 0.9),
        ([f"air.{role}.phase_noise_deg=4" for role in ROLES], 0.8),
        (["air.robot.doppler_hz=8"], 0.7),
        (["radio.sample_rate=500k", "air.robot.delay_ns=9000"], 0.9),
    ],
)
def test_the_link_keeps_its_goodput_on_harder_channels(overrides, minimum):
    assert goodput_fraction(link(*overrides)) > minimum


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
    assert goodput_fraction(link(f"air.events=[{{at_s: 0.3, {event}}}]"), ends_at + 0.5) > 0.9


def test_an_end_node_that_has_lost_the_relay_is_silent():
    bed = link("air.events=[{kind: outage, node: relay, at_s: 0.2, duration_ms: 1000}]")
    before, after = bed.run(0.3)["bursts"], bed.run(0.6)["bursts"]
    assert after - before == pytest.approx(schedule_for(load()).cycles_in(0.3), abs=1)
    assert bed._nodes["robot"].receiver.warning == conditions.NO_RELAY


def test_the_emulator_does_not_align_the_end_nodes_for_them():
    assert goodput_fraction(link("link.precoding=false", "coding.demapper=modulo")) == 0
    assert goodput_fraction(link("coding.demapper=modulo")) > 0.8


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
    bed = link("link.scheme=alem", *overrides)
    schedule = schedule_for(bed._config)
    report = bed.run(35 * schedule.cycle_seconds)
    assert report["ok"]
    for direction, sender in (("to_robot", "controller"), ("to_controller", "robot")):
        assert report[direction]["bytes"] > 12 * schedule.modes[0].data_bytes(sender)


def test_the_adaptive_link_follows_a_fade_down():
    snr = ["air.robot.snr_db=30", "air.controller.snr_db=36"]
    bed = link(
        "link.adaptive=true", *snr, "air.events=[{kind: gain_step, at_s: 0.8, gain_db: -18}]"
    )
    # The second interval begins after the backlog has been delivered.
    assert goodput(bed, 0.3, 0.8) > 2.5e6 > 2e6 > goodput(bed, 2, 3) > 1.2e6


def test_a_relay_with_another_config_causes_a_warning():
    bed, other = link(), schedule_for(load(None, ["coding.robot_order=2"]))
    bed._nodes["robot"].receiver = receiver = EndReceiver(other, "robot")
    bed.run(0.2)
    assert receiver.warning == conditions.CONFIGS_DIFFER


def test_nans_noise_and_cut_bursts_corrupt_no_byte():
    bed, rng = link(), np.random.default_rng(0)
    submit_burst = bed._air.submit_burst

    def corrupting(role, start, samples, horizon):
        if len(samples) and 0.2 < bed._air.now / 2e6 < 0.8 and rng.random() < 0.4:
            cut = rng.integers(1, len(samples))
            samples[cut:] = rng.choice([np.nan, np.inf, 0, 1e30]) or rng.normal(size=1)
            samples = samples[: cut if rng.random() < 0.3 else None]
        return submit_burst(role, start, samples, horizon)

    bed._air.submit_burst = corrupting
    assert goodput_fraction(bed, 1.3) > 0.9


def test_receivers_report_once_per_cycle_however_the_samples_are_cut():
    schedule, rng = schedule_for(load()), np.random.default_rng(1)
    samples = rng.integers(0, 2**32, 2 * 6 * schedule.cycle, np.uint32).view(np.complex64)
    for make in (lambda: EndReceiver(schedule, "robot"), lambda: RelayReceiver(schedule)):
        whole, receiver, parts = list(make().feed(5, samples)), make(), []
        for start in range(0, len(samples), 777):
            parts += receiver.feed(5 + start, samples[start : start + 777])
        assert [each.horizon for each in parts] == [each.horizon for each in whole]
        assert set(np.diff([each.time for each in whole[1:]])) == {schedule.cycle}


NOTHING_LEFT_TO_COMPILE = """
import gc, sys
from numba.core.dispatcher import Dispatcher
from gr_pnc.testbed import Testbed
from gr_pnc.link.format.schedule import schedule_for
from gr_pnc.air.scheduler import warm_up_air
from gr_pnc.node.warm_up import warm_up

def loaded():
    kernels = (each for each in gc.get_objects() if isinstance(each, Dispatcher))
    return {(each.__name__, str(types)) for each in kernels for types in each.signatures}

bed = Testbed(None, sys.argv[1:])
warm_up(schedule_for(bed._config), print)
warm_up_air(schedule_for(bed._config))
before = loaded()
bed.run(0.7)
assert before and loaded() == before, loaded() - before
"""


@pytest.mark.parametrize(
    "overrides",
    [
        [],
        ["coding.list_size=4", "air.robot.snr_db=9"],
        ["link.adaptive=true", "link.scheme=auto", "air.robot.doppler_hz=8"],
        ["link.adaptive=true", "link.scheme=xor", "link.cycle_ms=3"],
        ["link.precoding=false"],
    ],
    ids=str,
)
def test_warming_up_leaves_nothing_to_compile_during_a_run(overrides):
    command = [sys.executable, "-c", NOTHING_LEFT_TO_COMPILE, *overrides]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
