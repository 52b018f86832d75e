"""Hardware impairments of the signal and of the clock, compared with their closed forms."""

import numpy as np
import pytest

from gr_pnc.air.channel.medium import Medium
from gr_pnc.air.radio.clock import RadioClock
from gr_pnc.air.radio.impairments import HardwareImpairments, impairments_of
from gr_pnc.air.scheduler import Scheduler
from gr_pnc.apps.runner.virtual_usrp import on_virtual_usrps
from gr_pnc.config import load
from gr_pnc.errors import BadInput
from gr_pnc.link.format.schedule import schedule_for
from gr_pnc.roles import ROLES

QUIET = ["air.robot.snr_db=120", "air.controller.snr_db=120", "air.robot.delay_ns=0"]
NO_PADDING = ["radio.usrp.pad_us=0", "radio.usrp.tail_samples=0"]
STEADY = np.full(1000, 0.18, np.complex64)


def sent(samples, *overrides, bursts=1):
    medium = Medium(load("ideal", overrides))
    for n in range(bursts):
        medium.send("robot", 5000 * n, samples)
    return medium.bursts["robot"][-1].samples


def received(samples, *overrides, prepare=lambda medium: None):
    medium = Medium(load("ideal", [*QUIET, *overrides]))
    prepare(medium)
    medium.send("robot", int(medium.crystals["robot"].local(1000)), samples)
    start = int(medium.crystals["relay"].local(1000))
    return medium.receive("relay", start, start + len(samples))


def gain_at(turns_per_sample, *overrides, **how):
    """Return the complex gain at one frequency, relative to that of an ideal link."""
    tone = 0.18 * np.exp(2j * np.pi * turns_per_sample * np.arange(1000))
    return np.mean(received(tone, *overrides, **how)[300:700] / received(tone)[300:700])


def test_a_link_has_half_of_each_radios_filter_delay():
    keys = "air.robot.filter_delay_samples=57", "air.relay.filter_delay_samples=14"
    assert gain_at(0.01, *keys) == pytest.approx(np.exp(-2j * np.pi * 0.01 * 35.5), abs=0.01)


def test_each_direction_has_half_of_the_filter_droop():
    edge, centre = (gain_at(f, "air.robot.filter_droop_db=10") for f in (26 / 64, 0))
    assert 20 * np.log10(abs(edge / centre)) == pytest.approx(-5, abs=0.1)


def test_the_tail_is_lost_unless_zeros_push_it_out():
    lossy = "air.robot.lost_tail_samples=26"
    assert np.count_nonzero(sent(STEADY, lossy, "radio.usrp.tail_samples=8")) == 1000 - 18
    assert np.count_nonzero(sent(STEADY, lossy)) == 1000


def test_a_b200_sends_the_tail_with_the_next_burst():
    keys = [f"air.robot.{key}" for key in ("model=b200", "switch_on_us=0", "compression_db=99")]
    second = np.abs(sent(STEADY, *NO_PADDING, *keys, bursts=2))
    assert second[[0, 19, 20, 979, 980]] == pytest.approx([0.36, 0.36, 0.18, 0.18, 0], abs=0.005)


def test_the_transmitter_settles_in_its_switch_on_time_and_zero_padding_hides_that():
    error = np.abs(sent(STEADY, *NO_PADDING, "air.robot.switch_on_us=50") / 0.18 - 1)
    assert error[[0, 50, 100]] == pytest.approx([1, 0.1, 0.01], rel=0.01)
    assert np.abs(sent(STEADY, "air.robot.switch_on_us=20") / 0.18 - 1).max() < 0.01


@pytest.mark.parametrize(("offset", "size"), [(0, 0.01), (250e3, 0.01), (2.5e6, 0)])
def test_leakage_is_a_tone_at_the_local_oscillators_frequency(offset, size):
    leak = sent(0 * STEADY, "air.robot.lo_leakage_db=-40", f"radio.usrp.lo_offset={offset}")
    assert leak == pytest.approx(
        size * np.exp(-2j * np.pi * offset / 2e6 * np.arange(1000)), abs=1e-6
    )


def test_the_amplifier_compresses_by_1_db_at_its_compression_point():
    keys = "air.robot.compression_db=15", "air.robot.rated_tx_gain_db=-15"
    assert 20 * np.log10(np.abs(sent(STEADY, *keys)) / 0.18) == pytest.approx(14, abs=0.01)


@pytest.mark.parametrize(("tx", "rx", "snr"), [(0, 0, 20), (6, 10, 26), (0, -20, 20 - 10.37)])
def test_gains_move_the_level_and_the_noise(tx, rx, snr):
    def set_gains(medium):
        medium.set_gains("robot", tx, 0)
        medium.set_gains("relay", 0, rx)

    keys = ("air.robot.snr_db=20", "air.controller.snr_db=40")
    long = np.tile(STEADY, 30)
    before = received(long, *keys)[99:-99]
    after = received(long, *keys, prepare=set_gains)[99:-99]
    assert 20 * np.log10(abs(after.mean() / before.mean())) == pytest.approx(tx + rx, abs=0.1)
    assert 10 * np.log10(abs(after.mean()) ** 2 / after.var()) == pytest.approx(snr, abs=0.15)


def own_echo(samples, *overrides, length=3000):
    medium = Medium(load("ideal", [*QUIET, "air.robot.own_leakage_db=-6", *overrides]))
    medium.send("robot", 1000, samples)
    return np.concatenate([medium.receive("robot", n, n + 500) for n in range(0, length, 500)])


def test_a_node_receives_its_own_burst_after_both_its_filters():
    echo = own_echo(STEADY, "air.robot.filter_delay_samples=57")
    assert np.flatnonzero(np.abs(echo) > 0.01).tolist() == list(range(1057, 2057))
    assert np.abs(echo[1057:2057]) == pytest.approx(0.09, abs=0.001)


@pytest.mark.parametrize("offset", [0, 250e3])
def test_the_dc_notch_removes_a_tone_at_the_local_oscillator_and_rings_after_it(offset):
    tone = 0.18 * np.exp(-2j * np.pi * offset / 2e6 * np.arange(2000))
    keys = "air.robot.dc_notch_ms=1", f"radio.usrp.lo_offset={offset}"
    sizes = np.abs(own_echo(tone, *keys, length=5500))[[1000, 2999, 3000, 5000]]
    left = np.exp(-1)
    assert sizes == pytest.approx(0.09 * np.array([1, left, 1 - left, left - left**2]), rel=0.01)


def test_a_sampling_offset_makes_the_receiver_sample_later():
    shifted = gain_at(0.2, prepare=lambda medium: medium.set_sampling_offset("relay", 0.3))
    assert shifted == pytest.approx(np.exp(2j * np.pi * 0.2 * 0.3), abs=0.01)


def test_a_virtual_usrp_has_its_models_impairments_at_its_sample_rate():
    pytest.importorskip("gnuradio")

    def impairments(*keys):
        return impairments_of(
            on_virtual_usrps(load("n210", ["air.robot.model=null", *keys])), "robot"
        )

    assert impairments().filter_droop_db < 2 < impairments("radio.sample_rate=2M").filter_droop_db
    assert impairments("air.robot.lost_tail_samples=3").lost_tail_samples == 3
    assert impairments("air.robot.model=ideal") == HardwareImpairments()


def scheduler_with(*overrides):
    scheduler = Scheduler(schedule_for(load("ideal", overrides)))
    return scheduler, {role: scheduler.join(role) for role in ROLES}


def test_a_clocks_origin_changes_the_times_and_no_sample():
    runs = []
    for origin in (0, 1_800_000_000):
        scheduler, starts = scheduler_with(*(f"air.{r}.clock_origin_s={origin}" for r in ROLES))
        assert scheduler.submit_burst("robot", starts["robot"] + 3001, STEADY, 0, wall=0)
        runs.append(
            [
                (time - origin * 2_000_000, s.tolist())
                for _, time, s in scheduler.advance_real_time(9000)
            ]
        )
    assert runs[0] == runs[1]


@pytest.mark.parametrize("step_s", [-100, 100])
def test_after_a_clock_step_a_burst_with_an_old_time_blocks_no_later_burst(step_s):
    keys = (
        "air.robot.clock_origin_s=500",
        f"air.events=[{{kind: clock_step, at_s: 0.004, step_s: {step_s}}}]",
    )
    scheduler, _ = scheduler_with(*keys)
    first, second = (
        next(
            (t, len(s)) for role, t, s in list(scheduler.advance_real_time(wall)) if role == "robot"
        )
        for wall in (10_000, 20_000)
    )
    assert second[0] - sum(first) == step_s * 2_000_000
    assert not scheduler.submit_burst("robot", sum(first) + 30_000, STEADY, 0, wall=20_000)
    assert scheduler.submit_burst("robot", sum(second) + 20_000, STEADY, 0, wall=20_000)
    clock = RadioClock(load("ideal", keys), "robot")
    assert [clock.seconds(first[0]), clock.seconds(sum(second))] == pytest.approx(
        [0, 0.01], abs=1e-5
    )


def test_a_clock_cannot_step_to_before_zero():
    with pytest.raises(BadInput, match="clock_origin_s"):
        load("ideal", ["air.events=[{kind: clock_step, at_s: 1, step_s: -100}]"])
