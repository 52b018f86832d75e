"""Checks the QAM demapper, the rate-matched polar code and the modems of the STEM baseline."""

import itertools

import numpy as np
import pytest

from gr_pnc.codes.rate_matched import RateMatchedPolar
from gr_pnc.errors import BadInput
from gr_pnc.lattice import Coding, point_to_point
from gr_pnc.sim.channel import AwgnChannel
from gr_pnc.sim.qam import SoftDemapper, qam_points
from gr_pnc.sim.stem import QamLink, QamPair


def test_qpsk_llrs_follow_the_closed_form():
    points = qam_points(2, 2, gray=True)
    received = np.array([[0.3 - 1.2j, -0.7 + 0.1j]], np.complex64)
    llr = SoftDemapper(points, np.arange(4))(received, 0.5)
    assert llr[0] == pytest.approx(-2 / 0.5 * np.array([-1.2, 0.3, 0.1, -0.7]), abs=1e-4)


@pytest.mark.parametrize("order", [3, 4])
def test_gray_neighbours_differ_in_one_bit(order):
    points = qam_points(order, 1, gray=True)
    distances = abs(points[:, None] - points)
    for first, second in np.argwhere(np.isclose(distances, distances[distances > 0].min())):
        assert int(first ^ second).bit_count() == 1


@pytest.mark.parametrize("gain", [1, 1.1 * np.exp(0.2j)])
def test_xor_llrs_match_a_direct_sum_over_all_pairs_of_symbols(gain):
    points = qam_points(3, 1, gray=False)
    received = 0.4 - 0.9j
    likelihoods = np.zeros((3, 2))
    for a, b in itertools.product(range(8), repeat=2):
        for bit in range(3):
            distance = abs(received - points[a] - gain * points[b])
            likelihoods[bit, (a ^ b) >> bit & 1] += np.exp(-(distance**2) / (2 * 0.1))
    llr = SoftDemapper.for_xor(points, 1, gain)(np.array([[received]], np.complex64), 0.1)
    assert llr[0] == pytest.approx(np.log(likelihoods[:, 0] / likelihoods[:, 1]), abs=1e-3)


@pytest.mark.parametrize(("dimension", "eb_n0_db"), [(64, 2.5), (144, 3.5)])
def test_punctured_and_shortened_codes_predict_their_own_fer(dimension, eb_n0_db):
    rng = np.random.default_rng(1)
    variance = 192 / (2 * dimension * 10 ** (eb_n0_db / 10))

    def llrs(words):
        received = 1 - 2.0 * words + variance**0.5 * rng.standard_normal(words.shape)
        return (2 * received / variance).astype(np.float32)

    code = RateMatchedPolar(dimension, llrs(np.zeros((1000, 192))))
    bits = rng.integers(2, size=(2000, dimension), dtype=np.uint8)
    words = code.encode(bits)
    assert np.array_equal(code.decode(1 - 2 * words.astype(np.float32)), bits)
    fer = (code.decode(llrs(words)) != bits).any(axis=1).mean()
    assert fer < 0.15
    assert code.predicted_fer / 3 < fer < 3 * code.predicted_fer


def test_a_code_with_more_information_bits_than_its_length_is_refused():
    with pytest.raises(BadInput, match="1 to 96 bits"):
        RateMatchedPolar(97, np.ones((4, 96), np.float32))


@pytest.mark.parametrize(("end", "points"), [("robot", 8), ("controller", 16)])
def test_stem_has_the_bits_symbols_and_power_of_the_lattice(end, points):
    coding = Coding(rates=(0.003, 0.55, 0.95, 1))
    lattice = point_to_point(coding, end)
    bits = AwgnChannel(1, 200, np.random.default_rng(2)).random_bits(lattice.bits)
    qam_symbols = QamLink(coding, end).modulate(bits)
    lattice_symbols = lattice.modulate(bits)
    assert qam_symbols.shape == lattice_symbols.shape
    assert len(np.unique(qam_symbols)) == points
    assert np.mean(abs(qam_symbols) ** 2) == pytest.approx(
        np.mean(abs(lattice_symbols) ** 2), rel=0.02
    )


def test_the_relay_decodes_the_xor_better_from_soft_values_than_from_hard_decisions():
    def fer(handicap):
        pair = QamPair(Coding(rates=(0.003, 0.55, 0.95, 1)), 1, handicap)
        channel = AwgnChannel(0.05, 200, np.random.default_rng(3))
        first = channel.random_bits(383)
        second = channel.random_bits(383)
        received = channel.add_noise(pair.modulate(first) + pair.modulate(second))
        return (pair.decode(received, 0.05).bits != first ^ second).any(axis=1).mean()

    assert fer("none") < 0.03 < 0.2 < fer("hard")
