"""Tests of whole exchanges: both encoders, the relay's decoder, and recovery at each end node."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gr_pnc.errors import BadInput
from gr_pnc.lattice import Coding, pnc_codec, point_to_point
from gr_pnc.lattice.coding import BLOCK_LENGTHS
from gr_pnc.roles import ENDS, peer_of

CORRECTIONS = ["polar", "syndrome", "shaping"]
RATES_472 = (0.003, 0.40, 0.55, 0.90)  # The controller's block has 472 bits.


def noise(rng, shape, variance):
    """Return complex Gaussian noise with this variance in each real dimension."""
    parts = rng.standard_normal((*shape, 2), np.float32) * np.float32(np.sqrt(variance))
    return parts.view(np.complex64)[..., 0]


def exchange(coding, blocks, noise_var=0.0, gains=(1, 1), rotation=0, corrected=True, seed=1):
    """Return which blocks either end node got wrong, and which passed the relay's checks."""
    rng = np.random.default_rng(seed)
    codec = pnc_codec(coding)
    bits = {end: rng.integers(0, 2, (blocks, codec.bits[end]), np.uint8) for end in ENDS}
    sent = {end: codec.modulate(end, bits[end]) for end in ENDS}
    received = gains[0] * sent["robot"] + gains[1] * sent["controller"]
    decoded = codec.decode(
        received + noise(rng, received.shape, noise_var),
        noise_var,
        robot_gain=gains[0],
        controller_gain=gains[1],
        correction=codec.correction(sent["robot"]) if corrected else None,
        rotation=rotation,
    )
    wrong = np.zeros(blocks, bool)
    for end in ENDS:
        recovered = codec.recover(end, decoded.bits, sent[end], rotation=rotation)
        wrong |= (recovered != bits[peer_of(end)]).any(axis=1)
    return wrong, decoded.ok


@st.composite
def codings(draw, lengths=(64, 64, 128, 256)):
    """Draw any valid coding, with up to two empty levels at the bottom."""
    length = draw(st.sampled_from(lengths))
    size = st.integers(1, length) | st.just(length)
    bits = sorted(draw(st.lists(size, min_size=1, max_size=8)))
    empty = draw(st.integers(0, min(2, 8 - len(bits))))
    return Coding(
        block_length=length,
        rates=[0] * empty + [count / length for count in bits],
        robot_order=empty + draw(st.integers(1, len(bits))),
        correction=draw(st.sampled_from(CORRECTIONS)),
        demapper=draw(st.sampled_from(["modulo", "joint"])),
        list_size=draw(st.sampled_from([1, 4])),
    )


@settings(max_examples=100, deadline=None, derandomize=True, database=None)
@given(codings(), st.integers(0, 3), st.integers(1, 9))
def test_recovery_is_exact_without_noise(coding, rotation, blocks):
    gain = 0.02 * np.exp(0.7j)
    wrong, ok = exchange(coding, blocks, gains=(gain * 1j**rotation, gain), rotation=rotation)
    assert not wrong.any()
    assert ok.all()


@pytest.mark.parametrize("length", [512, 1024, 2048, 4096])
@settings(max_examples=8, deadline=None, derandomize=True, database=None)
@given(st.data())
def test_recovery_is_exact_in_long_blocks(length, data):
    wrong, ok = exchange(data.draw(codings([length])), 2)
    assert not wrong.any()
    assert ok.all()


@st.composite
def codings_that_need_a_correction(draw):
    """Draw a coding in which the robot's carries look random, and the next level is coded.

    A block of order 1, or of a very low rate, can fit the next level as it is.
    """
    length = draw(st.sampled_from(BLOCK_LENGTHS))
    sizes = st.integers(length // 2, length * 4 // 5)
    bits = sorted(draw(st.lists(sizes, min_size=3, max_size=6)))
    return Coding(
        block_length=length,
        rates=[count / length for count in bits] + [1] * draw(st.integers(0, 2)),
        robot_order=draw(st.integers(2, len(bits) - 1)),
        correction=draw(st.sampled_from(["polar", "syndrome"])),
        demapper=draw(st.sampled_from(["modulo", "joint"])),
    )


@settings(max_examples=30, deadline=None, derandomize=True, database=None)
@given(codings_that_need_a_correction())
def test_most_blocks_of_any_such_coding_fail_without_the_correction(coding):
    assert not exchange(coding, 6)[0].any()
    assert exchange(coding, 6, corrected=False)[0].mean() > 0.5


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(codings(), st.sampled_from(ENDS))
def test_one_transmitter_alone_is_decoded(coding, end):
    rng = np.random.default_rng(2)
    codec = pnc_codec(coding)
    link = point_to_point(coding, end)
    bits = rng.integers(0, 2, (3, codec.bits[end]), np.uint8)
    gain = np.exp(2j * np.pi * rng.random((3, coding.block_length))).astype(np.complex64)
    for decoded in (
        codec.decode_alone(end, gain * codec.modulate(end, bits), 1e-3, gain=gain),
        link.decode(gain * link.modulate(bits), 1e-3, gain=gain),
    ):
        assert np.array_equal(decoded.bits, bits)
        assert decoded.ok.all()


@pytest.mark.parametrize("correction", CORRECTIONS)
def test_blocks_of_the_maximum_length_are_decoded(correction):
    coding = Coding(block_length=4096, rates=(0.1, 0.5, 0.9), robot_order=2, correction=correction)
    assert not exchange(coding, 2, noise_var=0.02)[0].any()


@pytest.mark.parametrize("correction", ["polar", "syndrome"])
@pytest.mark.parametrize(
    ("rates", "robot_order"), [(RATES_472, 3), ((0.2, 0.5, 0.7, 0.8, 1), 2), ((0.4, 0.6, 0.8), 1)]
)
def test_all_blocks_fail_without_a_correction_that_they_need(correction, rates, robot_order):
    coding = Coding(rates=rates, robot_order=robot_order, correction=correction)
    assert not exchange(coding, 20)[0].any()
    assert exchange(coding, 20, corrected=False)[0].all()


@pytest.mark.parametrize(
    ("rates", "snr_db", "fer"),
    [
        ((0.003, 0.45, 0.65, 1), 7, 0.11),
        ((0.003, 0.55, 0.95, 1), 6, 0.37),
        ((0.003, 0.40, 0.55, 0.56), 7, 0.17),
    ],
)
def test_the_papers_decoder_matches_an_independent_model(rates, snr_db, fer):
    coding = Coding(rates=rates, demapper="modulo")
    noise_var = 1.5 * 256 / pnc_codec(coding).bits["robot"] / 10 ** (snr_db / 10) / 2
    assert exchange(coding, 3000, noise_var)[0].mean() == pytest.approx(fer, rel=0.25)


def test_the_joint_demapper_tolerates_a_phase_offset_that_the_modulo_demapper_does_not():
    def fer(demapper):
        coding = Coding(rates=(0.003, 0.45, 0.95, 1), demapper=demapper)
        return exchange(coding, 300, 10**-1.25, gains=(np.exp(0.15j * np.pi), 1))[0].mean()

    assert fer("joint") < 0.05
    assert fer("modulo") > 0.5


@pytest.mark.parametrize(("robot_order", "levels", "offset"), [(4, 6, 0.05), (7, 8, 0.015)])
def test_high_orders_tolerate_a_small_phase_offset(robot_order, levels, offset):
    coding = Coding(rates=(0.3, 0.8, 0.97, *[1] * (levels - 3)), robot_order=robot_order)
    assert not exchange(coding, 40, 0.01, gains=(np.exp(1j * np.pi * offset), 1))[0].any()


def test_symbols_are_centred_and_have_the_stated_power():
    rng = np.random.default_rng(3)
    assert pnc_codec(Coding()).power == {"robot": 1.0, "controller": 2.5}
    for correction in CORRECTIONS:
        codec = pnc_codec(Coding(rates=(0.2, 0.4, 0.55, 0.6, 0.9), correction=correction))
        for end in ENDS:
            symbols = codec.modulate(end, rng.integers(0, 2, (400, codec.bits[end]), np.uint8))
            assert abs(symbols.mean()) < 0.02
            assert np.mean(abs(symbols) ** 2) == pytest.approx(codec.power[end], rel=0.01)


def test_corrections_have_the_stated_lengths_and_fit_their_slots():
    rng = np.random.default_rng(4)
    codecs = {name: pnc_codec(Coding(rates=RATES_472, correction=name)) for name in CORRECTIONS}
    lengths = {name: [] for name in CORRECTIONS}
    for name, codec in codecs.items():
        for _ in range(50):
            symbols = codec.modulate("robot", rng.integers(0, 2, (10, 242), np.uint8))
            lengths[name].append(len(codec.correction(symbols)))
        assert np.mean(lengths[name]) / 10 == pytest.approx(codec.mean_correction_bits, rel=0.05)
        assert max(lengths[name]) <= codec.correction_capacity(10) <= 1.5 * max(lengths[name])
    assert set(lengths["syndrome"]) == {10 * (256 - 230)}
    assert set(lengths["shaping"]) == {0}
    assert 26 < codecs["polar"].mean_correction_bits < 128
    assert 1 < codecs["shaping"].power["robot"] / codecs["syndrome"].power["robot"] < 10**0.05


@pytest.mark.parametrize("correction", CORRECTIONS)
@pytest.mark.parametrize("demapper", ["modulo", "joint"])
@pytest.mark.parametrize("rates", [RATES_472, (0.2, 0.5, 0.8, 0.9, 0.95, 1, 1, 1)])
def test_arbitrary_input_decodes_to_valid_bits(correction, demapper, rates):
    rng = np.random.default_rng(5)
    codec = pnc_codec(Coding(rates=rates, correction=correction, demapper=demapper, list_size=4))
    junk = rng.integers(0, 256, (3, 256 * 8), np.uint8).view(np.complex64)
    junk[0] = np.nan
    streams = [None, np.ones(5, np.uint8), rng.integers(0, 256, 9000, np.uint8)]
    for noise_var, gain, stream in zip([0, np.nan, np.inf], [junk, 0, 1], streams, strict=True):
        decoded = codec.decode(
            junk, noise_var, robot_gain=gain, controller_gain=gain, correction=stream
        )
        assert decoded.bits.shape == (3, codec.sum_bits)
        assert decoded.bits.max() <= 1
    assert codec.recover("robot", decoded.bits, junk).max() <= 1
    assert codec.correction(junk).max(initial=0) <= 1


def test_fully_erased_blocks_do_not_pass_the_checks():
    codec = pnc_codec(Coding(list_size=4))
    assert not codec.decode(np.full((4, 256), np.nan, np.complex64), 0.1).ok.any()


@pytest.mark.parametrize("demapper", ["modulo", "joint"])
def test_a_few_nans_are_only_erasures(demapper):
    link = point_to_point(Coding(demapper=demapper), "robot")
    bits = np.random.default_rng(6).integers(0, 2, (4, link.bits), np.uint8)
    received = link.modulate(bits)
    received[:, 5:250:41] = [np.nan, np.inf, -np.inf, 1e30j, np.nan, np.nan]
    assert np.array_equal(link.decode(received, 0.01).bits, bits)


@pytest.mark.parametrize("correction", CORRECTIONS)
def test_zero_blocks_give_empty_results(correction):
    wrong, ok = exchange(Coding(rates=RATES_472, correction=correction), 0)
    assert wrong.shape == ok.shape == (0,)


def test_wrong_shapes_are_refused():
    codec = pnc_codec(Coding())
    with pytest.raises(BadInput, match=r"\(blocks, 281\)"):
        codec.modulate("robot", np.zeros((2, 537), np.uint8))
    with pytest.raises(BadInput, match=r"\(blocks, 256\)"):
        codec.decode(np.zeros(256, np.complex64), 0.1)
    with pytest.raises(BadInput, match="gain"):
        codec.decode(np.zeros((2, 256), np.complex64), 0.1, robot_gain=np.ones(3))
    with pytest.raises(BadInput, match="blocks of the sum"):
        codec.recover("robot", np.zeros((2, 537), np.uint8), np.zeros((3, 256), np.complex64))


@pytest.mark.parametrize(("order", "snr_db"), [(6, 17.2), (7, 20.2)])
@pytest.mark.parametrize("list_size", [1, 4])
def test_approximate_llrs_keep_the_error_rate_of_one_transmitter(order, snr_db, list_size):
    rates = (0.37, 0.76, 0.96) + (1,) * (order - 3)
    link = point_to_point(Coding(rates=rates, robot_order=order, list_size=list_size), "robot")
    rng = np.random.default_rng(1)
    noise_var = link.power / 2 / 10 ** (snr_db / 10)
    bits = rng.integers(0, 2, (100, link.bits), np.uint8)
    received = link.modulate(bits) + noise(rng, (100, 256), noise_var)
    exact, approximate = (
        (link.decode(received, noise_var, fast=fast).bits != bits).any(axis=1).sum()
        for fast in (False, True)
    )
    assert 5 < exact < 95
    assert abs(approximate - exact) <= 3
