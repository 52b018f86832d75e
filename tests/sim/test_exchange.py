"""Checks the simulated exchanges against closed forms, the paper and an independent model."""

import numpy as np
import pytest
from scipy import stats

from gr_pnc.lattice import Coding
from gr_pnc.sim.channel import AwgnChannel
from gr_pnc.sim.exchange import Experiment, exchange
from gr_pnc.sim.point import Point
from gr_pnc.sim.results import summarise
from gr_pnc.sim.speed import exchanges_per_second
from gr_pnc.sim.tally import Tally, clopper_pearson_interval

RATES = {
    385: (0.003, 0.40, 0.55, 0.56),
    472: (0.003, 0.40, 0.55, 0.90),
    537: (0.003, 0.45, 0.65, 1),
    639: (0.003, 0.55, 0.95, 1),
}


def paper(bits, **changes):
    """Return the paper's coding and decoder for this many of the controller's bits."""
    keys = {"rates": RATES[bits], "correction": "polar", "demapper": "modulo"}
    return Coding(**keys | changes)


def measure(coding, scheme="alem", *, frames, snr_db=None, noise_var=None, **others):
    """Simulate one point, at the paper's SNR or a noise variance, and return its summary."""
    experiment = Experiment(coding=coding, scheme=scheme, **others)
    point = Point(experiment, noise_var or exchange(experiment).noise_var(snr_db), frames)
    return summarise(point, sum(map(point.run_batch, range(point.batches)), Tally()))


def block_error_rate(distance, noise_var, length):
    """Return the block error rate of an uncoded square lattice with this minimum distance."""
    return 1 - (1 - 2 * stats.norm.sf(distance / 2 / noise_var**0.5)) ** (2 * length)


def agrees(rate, trials, expected):
    """Return whether a binomial test accepts the expected rate, at a significance of 0.001."""
    return stats.binomtest(round(rate * trials), trials, expected).pvalue > 1e-3


def test_noise_is_white_and_gaussian_far_into_its_tails():
    channel = AwgnChannel(0.25, 1, np.random.default_rng(1))
    noise = channel.add_noise(np.zeros((8000, 256), np.complex64)).view(np.float32).ravel() / 0.5
    assert noise.var(dtype=float) == pytest.approx(1, abs=0.003)
    for edge in (0, 1, 2, 3, 4):
        assert agrees(np.mean(noise > edge), noise.size, stats.norm.sf(edge))
    for lag in (1, 2, 512, 1 << 14):
        assert abs(np.mean(noise[lag:] * noise[:-lag], dtype=float)) < 0.002


@pytest.mark.parametrize(("errors", "trials"), [(0, 50), (1, 1000), (100, 2000), (7, 7)])
def test_confidence_intervals_match_the_exact_binomial_intervals(errors, trials):
    expected = stats.binomtest(errors, trials).proportion_ci(0.95, "exact")
    assert clopper_pearson_interval(errors, trials) == pytest.approx(tuple(expected), rel=1e-6)


def test_the_papers_snr_and_the_total_snr_follow_their_definitions():
    link = exchange(Experiment(coding=paper(537)))
    assert link.snr_db(0.1) == pytest.approx(10 * np.log10(1.5 * 256 / (281 * 0.2)))
    assert link.snr_db(0.1, total=True) == pytest.approx(10 * np.log10((1 + 2.5) / 0.2))


@pytest.mark.parametrize(
    ("scheme", "slots"), [("alem", 2), ("slem", 2), ("xor", 3), ("routing", 2)]
)
def test_an_uncoded_exchange_fails_if_any_slot_towards_the_robot_fails(scheme, slots):
    coding = Coding(block_length=64, rates=(1, 1, 1, 1), robot_order=4, demapper="modulo")
    result = measure(coding, scheme, noise_var=0.025, frames=4000)
    each = block_error_rate(1, 0.025, 64)
    assert agrees(result["first_slot_fer"], 4000, each)
    assert agrees(result["fer"], 4000, 1 - (1 - each) ** slots)


def test_the_uncoded_top_level_alone_sets_the_fer_when_the_others_are_strong():
    result = measure(Coding(rates=(0, 0.1, 0.2, 1), demapper="modulo"), noise_var=0.15, frames=3000)
    assert agrees(result["uplink_fer"], 3000, block_error_rate(8**0.5, 0.15, 256))


@pytest.mark.parametrize(
    ("scheme", "symbols"),
    [
        ("alem", 683.1),
        ("dlem", 683.1),
        ("slem", 785.7),
        ("stem", 785.7),
        ("xor", 256 * (2 + 639 / 383)),
        ("routing", 256 * (2 + 639 / 383 + 383 / 639)),
    ],
)
def test_air_time_and_throughput_are_those_of_the_papers_slots(scheme, symbols):
    result = measure(paper(639), scheme, snr_db=20, frames=20)
    assert result["errors"] == 0
    assert result["symbols"] == pytest.approx(symbols, abs=0.05)
    assert result["throughput_bps"] == pytest.approx(639e6 / symbols, rel=1e-4)


@pytest.mark.parametrize(
    ("bits", "snr_db", "fer"),
    [
        (537, 6, 0.77),
        (537, 7, 0.11),
        (639, 6, 0.37),
        (639, 7, 0.021),
        (385, 6, 0.9),
        (385, 7, 0.17),
    ],
)
def test_uplink_fers_lie_within_0_3_db_of_a_separately_written_model(bits, snr_db, fer):
    coding = paper(bits, correction="syndrome")
    worse, better = (
        measure(coding, snr_db=snr_db + shift, frames=1000)["first_slot_fer"]
        for shift in (-0.3, 0.3)
    )
    assert worse > fer > better


@pytest.mark.parametrize("correction", ["polar", "syndrome"])
def test_the_correction_takes_air_time_and_can_be_lost(correction):
    result = measure(paper(385, correction=correction), snr_db=7, frames=1000)
    assert result["correction_bits"] >= 256 - 143
    assert result["symbols"] == pytest.approx(256 * (1 + (385 + result["correction_bits"]) / 242))
    assert result["first_slot_fer"] + 0.03 < result["uplink_fer"] < result["fer"]


@pytest.mark.parametrize(
    ("bits", "correction", "winner"),
    [(385, "polar", "slem"), (472, "polar", "alem"), (385, "shaping", "alem")],
)
def test_dlem_chooses_the_scheme_with_the_shorter_exchange(bits, correction, winner):
    times = {
        scheme: measure(paper(bits, correction=correction), scheme, snr_db=12, frames=50)["symbols"]
        for scheme in ("alem", "slem", "dlem")
    }
    assert times["dlem"] == times[winner] == min(times.values())


def test_a_relay_with_check_bits_does_not_forward_a_failed_block():
    result = measure(paper(537, check_bits=16), snr_db=0, frames=50)
    assert (result["fer"], result["symbols"]) == (1, 256)


@pytest.mark.parametrize("offset", [{"phase_offset": 0.08}, {"gain_offset": 1.25}])
def test_gain_and_phase_offsets_degrade_the_modulo_demapper_more_than_the_joint_one(offset):
    modulo, joint = (
        measure(paper(639, demapper=demapper), snr_db=8, frames=200, **offset)["uplink_fer"]
        for demapper in ("modulo", "joint")
    )
    assert modulo > 0.3 > 0.1 > joint


def test_a_90_degree_offset_causes_no_errors_if_the_relay_may_rotate():
    coding = paper(472, demapper="joint")
    rotated, fixed = (
        measure(coding, snr_db=10, frames=50, phase_offset=0.5, rotation=rotation)["fer"]
        for rotation in (True, False)
    )
    assert (rotated, fixed) == (0, 1)


@pytest.mark.parametrize("code", ["ldpc", "convolutional"])
@pytest.mark.parametrize("correction", ["polar", "syndrome", "shaping"])
def test_ldpc_and_convolutional_codes_decode_where_the_uncoded_lattice_fails(code, correction):
    """The volume-to-noise ratios are equal, so that a lower rate alone gives no advantage."""
    coding = paper(472, code=code, correction=correction)
    noise_var = 0.14
    volume = 2 ** (4 - 472 / 256)
    uncoded = block_error_rate(1, noise_var / volume, 256)
    assert measure(coding, noise_var=noise_var, frames=200)["uplink_fer"] < uncoded / 5
    assert measure(coding, noise_var=noise_var / 3, frames=20)["fer"] == 0


def test_the_speed_counts_each_exchange_once_and_leaves_out_the_warm_up(monkeypatch):
    ran = []
    run_batch = Point.run_batch
    monkeypatch.setattr(Point, "run_batch", lambda *batch: ran.append(run_batch(*batch).frames))
    monkeypatch.setattr("time.process_time", lambda: sum(ran) / 1000)
    assert exchanges_per_second(frames=700) == pytest.approx(1000)
