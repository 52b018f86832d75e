"""Tapped delay lines, shadowing and separate synthesisers, compared with their definitions."""

import numpy as np
import pytest
from scipy import stats

from gr_pnc.air import reference
from gr_pnc.air.channel.gauss_markov import value_at
from gr_pnc.air.channel.medium import crystal_of, shadowing_of
from gr_pnc.air.channel.multipath import Multipath
from gr_pnc.config import load
from gr_pnc.config.air import Robot
from gr_pnc.errors import BadInput

RATE = 2e6


@pytest.mark.parametrize(
    ("model", "taps", "first_tap_k_db"),
    [("a", 23, None), ("b", 23, None), ("c", 24, None), ("d", 13, 13.3), ("e", 14, 22)],
)
def test_a_tdl_has_the_spread_and_k_factor_that_3gpp_states(model, taps, first_tap_k_db):
    link = Robot(channel=f"tdl-{model}", delay_spread_ns=60, doppler_hz=100)
    paths = Multipath(link, RATE, np.random.default_rng(1))
    true_times = np.arange(20_000) * 4001.0
    gains = paths.gains(true_times)
    powers = np.mean(np.abs(gains) ** 2, axis=0)
    assert (len(powers), powers.sum()) == (taps, pytest.approx(1, abs=0.02))
    spread = np.sqrt(np.cov(paths.delays / RATE, aweights=powers, ddof=0))
    assert spread == pytest.approx(60e-9, rel=0.02)
    if first_tap_k_db is None:
        assert stats.kstest(np.abs(gains.sum(axis=1)) ** 2, "expon").statistic < 0.02
    else:
        direct = abs(np.mean(gains[:, 0] * np.exp(-2j * np.pi * 70 * true_times / RATE))) ** 2
        k_db = 10 * np.log10(direct / (powers[0] - direct))
        assert k_db == pytest.approx(first_tap_k_db, abs=0.4)


def test_the_taylor_series_equals_the_sum_of_sinusoids_for_times_in_any_order():
    rng = np.random.default_rng(2)
    paths = Multipath(Robot(channel="tdl-c", doppler_hz=113), RATE, rng)
    true_times = rng.uniform(-1e4, 1e7, 300)
    expected = reference.sum_of_sinusoids(paths._ray_gains, paths._ray_dopplers, true_times)
    assert paths.gains(true_times) == pytest.approx(expected, abs=1e-11)


def test_a_k_factor_that_would_be_ignored_is_refused():
    with pytest.raises(BadInput, match="no effect on tdl-c"):
        load("factory", ["air.robot.rician_k_db=3"])


def values_of(process, true_times):
    knots = process.knots(true_times[-1])
    return np.array([value_at(knots, time) for time in true_times])


def test_shadowing_has_its_deviation_and_correlation_time():
    config = load("ideal", ["air.robot.shadowing_db=6", "air.robot.shadowing_s=0.1"])
    nepers = values_of(shadowing_of(config, "robot"), np.arange(40_000) * 0.01 * RATE)
    assert np.std(nepers * 20 / np.log(10)) == pytest.approx(6, rel=0.05)
    assert np.corrcoef(nepers[10:], nepers[:-10])[0, 1] == pytest.approx(1 / np.e, abs=0.04)


@pytest.mark.parametrize("share", [0, 0.5, 1])
def test_separate_synthesisers_have_only_the_rest_of_the_phase_noise_in_common(share):
    keys = ["air.robot.phase_noise_deg=3", f"air.robot.phase_noise_separate={share}"]
    crystal = crystal_of(load("ideal", keys), "robot")
    true_times = np.arange(4000) * 1e-3 * RATE
    steps = np.degrees(
        np.diff(
            [
                values_of(process, true_times)
                for process in (crystal.tx_phase_noise, crystal.rx_phase_noise)
            ]
        )
    )
    assert np.cov(steps) / 9 == pytest.approx(np.array([[1, 1 - share], [1 - share, 1]]), abs=0.07)
