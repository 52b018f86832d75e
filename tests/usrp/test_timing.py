"""Tests of the guard intervals, and of sample times that are too large for a float."""

from fractions import Fraction

import pmt
import pytest

from gr_pnc.air.network import wire
from gr_pnc.apps.runner.virtual_usrp import on_virtual_usrps
from gr_pnc.blocks.runtime.sample_sink import sample_at, time_tag
from gr_pnc.config import load

UNIX_S = 1_800_000_000


@pytest.mark.parametrize("rate", [2e6, 2e7, 1e8 / 12])
@pytest.mark.parametrize("seconds", [-3, 0, UNIX_S])
def test_times_are_exact_on_any_clock(rate, seconds):
    for sample in range(int(seconds * rate), int(seconds * rate) + 50_000_000, 999_983):
        tag = time_tag(sample, rate)
        assert sample_at(tag, rate) == sample
        fraction = pmt.to_double(pmt.tuple_ref(tag, 1))
        assert fraction == pytest.approx(float(sample / Fraction(rate) % 1), abs=1e-15)
    assert wire.parse(wire.Message(wire.Kind.BURST, "robot", 1, sample).pack()).time == sample


@pytest.mark.parametrize(
    ("name", "rate", "delay"),
    [
        ("b200", 1e6, 57),
        ("b200", 2e6, 57),
        ("b200", 16e6, 120),
        ("x310", 5e5, 45),
        ("n210", 2e5, 14),
    ],
)
@pytest.mark.parametrize("pad", ["null", "10"])
def test_the_guard_interval_suits_the_radio_and_the_sample_rate(name, rate, delay, pad):
    keys = [f"radio.sample_rate={rate}", "radio.guard_us=20", f"radio.usrp.pad_us={pad}"]
    radio = load(name, keys).radio
    assert radio.guard_samples % 2 == 0 and radio.tail_samples >= 48
    assert radio.guard_samples / 2 >= 2 * delay
    assert radio.guard_samples >= 2 * delay + radio.pad_samples + radio.tail_samples


@pytest.mark.parametrize(
    ("name", "keys", "guard"),
    [
        ("loopback", [], 200),
        ("loopback", ["radio.guard_us=0"], 64),
        ("b200", [], 400),
        ("b200", ["radio.sample_rate=1M"], 290),
        ("loopback", ["radio.backend=uhd", "radio.usrp.args=serial=1"], 294),
    ],
)
def test_virtual_usrps_keep_the_guard_interval(name, keys, guard):
    config = load(name, keys)
    assert config.radio.guard_samples == on_virtual_usrps(config).radio.guard_samples == guard
