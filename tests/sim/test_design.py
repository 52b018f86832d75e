"""Checks the rate design against simulation, and the limits against independent results."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm

from gr_pnc.lattice import Coding, pnc_codec
from gr_pnc.sim.exchange import Experiment, exchange
from gr_pnc.sim.point import Point
from gr_pnc.sim.rate_design.capacity import hypercube_channel
from gr_pnc.sim.rate_design.fer_model import Prediction
from gr_pnc.sim.rate_design.limits import limit_snr_db
from gr_pnc.sim.rate_design.rates import bits_per_symbol, design_for_bits, design_for_snrs
from gr_pnc.sim.results import summarise
from gr_pnc.sim.tally import Tally

RATES_472 = (0.003, 0.40, 0.55, 0.90)


def simulated(coding, total_snr_db, frames):
    """Simulate ALEM at a total SNR in dB, and return the summary of the point."""
    experiment = Experiment(coding=coding)
    point = Point(experiment, exchange(experiment).noise_var(total_snr_db, total=True), frames)
    return summarise(point, sum(map(point.run_batch, range(point.batches)), Tally()))


@pytest.mark.parametrize("noise_var", [0.03, 0.1, 0.5])
def test_the_capacity_of_a_sum_of_two_bpsk_signals_matches_numerical_integration(noise_var):
    def information(y):
        """Return the integrand of the mutual information between the XOR and y, in bits."""
        even = norm.pdf(y, [-1, 1], np.sqrt(noise_var)).mean()
        both = np.array([even, norm.pdf(y, 0, np.sqrt(noise_var))])
        return np.mean(both * np.log2(both / both.mean()))

    bound = 1 + 6 * np.sqrt(noise_var)
    for demapper in ("ideal", "joint"):
        capacity = hypercube_channel(1, 1, demapper).statistics(noise_var).capacity
        assert capacity == pytest.approx(quad(information, -bound, bound)[0], abs=0.005)


def test_the_finite_blocklength_limit_matches_an_independent_model():
    assert limit_snr_db(537, 256, 3, 4, 1e-3) == pytest.approx(9.5, abs=0.05)


@pytest.mark.parametrize(
    ("base", "bits", "robot_order", "levels"),
    [
        (Coding(), 537, 3, 4),
        (Coding(list_size=8, correction="shaping"), 639, 3, 4),
        (Coding(list_size=4, block_length=64), 100, 2, 3),
        (Coding(demapper="modulo", block_length=1024), 1200, 2, 2),
        (Coding(list_size=8, block_length=128), 600, 4, 6),
    ],
)
def test_the_predicted_snr_matches_simulation_within_0_3_db(base, bits, robot_order, levels):
    coding = design_for_bits(base, bits, robot_order, levels, 0.02)
    assert pnc_codec(coding).bits["controller"] == bits
    assert (coding.robot_order, len(coding.rates)) == (robot_order, levels)
    snr_db = Prediction(coding).total_snr_db(0.02)
    worse, better = (simulated(coding, snr_db + step, 1500) for step in (-0.3, 0.3))
    assert better["uplink_fer"] < 0.02 < worse["uplink_fer"]


def test_the_prediction_includes_a_correction_slot_that_is_less_reliable_than_the_sum():
    coding = Coding(block_length=64, rates=(0, 24 / 64, 53 / 64, 53 / 64), list_size=8)
    snr_db = Prediction(coding).total_snr_db(0.005)
    worse, better = (simulated(coding, snr_db + step, 10_000) for step in (-0.3, 0.3))
    assert better["uplink_fer"] < 0.005 < worse["uplink_fer"]
    assert Prediction(coding, slot_0=False).total_snr_db(0.005) < snr_db - 0.4


@pytest.mark.parametrize("snrs_db", [(4, 4), (8, 14), (20, 12)])
def test_a_design_for_two_snrs_is_near_its_target_fer_and_gains_from_more_snr(snrs_db):
    def design(extra_db):
        links = {"robot": snrs_db[0] + extra_db, "controller": snrs_db[1] + extra_db}
        return design_for_snrs(Coding(), links, 0.02)

    coding = design(0)
    power = pnc_codec(coding).power
    noise = max(power[end] / 10 ** (db / 10) for end, db in zip(power, snrs_db, strict=True))
    fer = simulated(coding, 10 * np.log10(sum(power.values()) / noise), 2000)["first_slot_fer"]
    assert 0.01 < fer < 0.035
    assert bits_per_symbol(design(1)) > bits_per_symbol(coding)


def test_shaping_needs_no_correction_slot_and_little_extra_power():
    polar, syndrome, shaping = (
        simulated(Coding(rates=RATES_472, correction=name), 16, 300)
        for name in ("polar", "syndrome", "shaping")
    )
    assert shaping["correction_bits"] == 0
    assert shaping["power"]["robot"] / syndrome["power"]["robot"] < 10**0.05
    assert shaping["throughput_bps"] > syndrome["throughput_bps"] > polar["throughput_bps"]


def test_the_check_bits_tell_the_relay_which_blocks_failed():
    coding = design_for_bits(Coding(list_size=8), 537, 3, 4, 1e-3)
    good, bad = (simulated(coding, snr_db, 300) for snr_db in (12, 7))
    assert (good["uplink_fer"], bad["uplink_fer"]) == (0, 1)
    downlink = 537 * 256 / pnc_codec(coding).bits["robot"]
    assert good["symbols"] - bad["symbols"] == pytest.approx(downlink, rel=0.03)
