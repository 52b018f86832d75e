"""Tests of the demappers' compiled kernels, against their plain twins in `reference`."""

import subprocess
import sys

import numpy as np
import pytest

from gr_pnc.kernels.decorators import kernel
from gr_pnc.lattice import Coding, pnc_codec, reference, ring
from gr_pnc.lattice.constellation import Constellation
from gr_pnc.lattice.demapping import make_demapper, observe
from gr_pnc.lattice.demapping.approximations import box_plus, hard_decision_costs
from gr_pnc.lattice.demapping.joint import JointDemapper, misalignment
from gr_pnc.lattice.demapping.modulo import equalise
from gr_pnc.lattice.demapping.observation import observe_rows
from gr_pnc.lattice.demapping.per_axis import AxisDemapper

SILENCE = Constellation.hypercube(0)


def complex_noise(rng, count, noise_var):
    """Return complex Gaussian noise with this variance in each real dimension."""
    return rng.normal(0, noise_var**0.5, (count, 2)) @ [1, 1j]


def as_one_block(*signals):
    """Return flat signals as complex64 arrays of shape (1, symbols)."""
    return [np.asarray(each, np.complex64)[None] for each in signals]


def random_signals():
    """Return received symbols and the two gains, each of shape (64,)."""
    rng = np.random.default_rng(1)
    return [complex_noise(rng, 64, 1) for _ in range(3)]


def llrs_given(level_llrs, level, known):
    """Return a demapper's LLRs for one block, where `known` is flat Gaussian integers."""
    return level_llrs(level, ring.digits_of(known)[:, None])[:, 0]


def assert_llrs_close(actual, exact, limit, tolerance):
    """Compare LLRs up to a magnitude of `limit`, beyond which the kernels flatten them."""
    clipped = np.clip(exact, -limit, limit)
    assert np.clip(actual, -limit, limit) == pytest.approx(clipped, abs=tolerance)


@kernel
def box_plus_of_arrays(first, second):
    result = np.empty_like(first)
    for i in range(len(first)):
        result[i] = box_plus(first[i], second[i])
    return result


def test_a_running_link_does_not_import_the_twins():
    code = "import sys, gr_pnc.testbed; sys.exit('gr_pnc.lattice.reference' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_box_plus_matches_its_twin():
    first, second = np.random.default_rng(1).normal(0, 5, (2, 1000)).astype(np.float32)
    exact = reference.box_plus(first, second)
    np.testing.assert_allclose(box_plus_of_arrays(first, second), exact, atol=0.01)


def test_hard_decision_costs_match_their_twin():
    llr = np.random.default_rng(1).normal(0, 3, (64, 20)).astype(np.float32)
    exact = reference.hard_decision_costs(llr)
    np.testing.assert_allclose(hard_decision_costs(llr), exact, rtol=0.02)


def test_an_observation_matches_its_twin_in_both_symbol_orders():
    signals = random_signals()
    blocks = [each.astype(np.complex64).reshape(4, 16) for each in signals]
    by_rows = reference.observe(*signals, 0.3)
    by_columns = reference.observe(*(each.T.ravel() for each in blocks), 0.3)
    np.testing.assert_allclose(observe_rows(*blocks, 0.3), by_rows, rtol=1e-5)
    np.testing.assert_allclose(observe(*blocks, 0.3), by_columns, rtol=1e-5)


def test_the_equaliser_matches_its_twin():
    observation = observe_rows(*as_one_block(*random_signals()), 0.3)
    arguments = (observation, 0.25 - 0.25j, 0.75 + 0.75j, 1 + 0.5j)
    np.testing.assert_allclose(equalise(*arguments), reference.equalise(*arguments), atol=1e-4)


def test_misalignment_matches_its_twin():
    received, robot_gain, controller_gain = random_signals()
    observation = observe_rows(*as_one_block(received, robot_gain, controller_gain), 0.3)
    exact = reference.misalignment(robot_gain, controller_gain, 0.3, 1j, 1.5)
    np.testing.assert_allclose(misalignment(observation, 1j, 1.5), exact, rtol=1e-4)


@pytest.mark.parametrize(
    ("orders", "phase_offset", "noise_var"),
    [((2, 3), 0.3, 0.1), ((4, 4), -0.2, 0.1), ((4, 6), 0.2, 0.02)],
)
@pytest.mark.parametrize("uniform", [True, False])
def test_joint_llrs_are_those_of_a_sum_over_all_pairs(orders, phase_offset, noise_var, uniform):
    robot, controller = map(Constellation.hypercube, orders)
    if not uniform:
        weights = np.arange(len(robot.points)) + 1.0
        robot = Constellation(robot.points, weights / weights.sum(), robot.centre, robot.scale)
    robot_gain = np.full(200, np.exp(1j * phase_offset))
    sums = (robot.points[:, None] + controller.points).ravel()
    symbols = (robot_gain[0] * robot.symbols[:, None] + controller.symbols).ravel()
    sent = np.random.default_rng(2).integers(len(sums), size=200)
    received = symbols[sent] + complex_noise(np.random.default_rng(1), 200, noise_var)
    signals = (received, robot_gain, np.ones(200))
    demapper = make_demapper("joint", robot, controller, 0, orders[1])
    level_llrs = demapper(observe(*as_one_block(*signals), noise_var))
    for level in range(3):
        exact = reference.joint_llr(signals, noise_var, robot, controller, 0, sums[sent], level)
        assert_llrs_close(llrs_given(level_llrs, level, sums[sent]), exact, 15, 0.03)


@pytest.mark.parametrize(("name", "orders"), [("modulo", (2, 4)), ("joint", (6, 8))])
def test_modulo_llrs_are_those_of_a_sum_over_the_whole_plane(name, orders):
    """At high orders, the joint demapper uses the modulo demapper too."""
    axis = np.arange(-12, 13)
    plane = (axis[:, None] + 1j * axis).ravel()
    sent = plane[abs(plane) < 6]
    equalised = sent + complex_noise(np.random.default_rng(1), len(sent), 0.1)
    received = equalised - (1 + 1j)  # This is the sum of the two constellations' centres.
    gain = np.ones(len(sent))
    demapper = make_demapper(name, *map(Constellation.hypercube, orders), 0, orders[1])
    level_llrs = demapper(observe(*as_one_block(received, gain, gain), 0.1))
    for level in range(3):
        exact = reference.modulo_llr(equalised, 0.1, sent, level)
        assert_llrs_close(llrs_given(level_llrs, level, sent), exact, 15, 0.03)


@pytest.mark.parametrize("noise_var", [1e-3, 0.1, 10])
def test_hard_decisions_have_the_signs_of_the_llrs(noise_var):
    rng = np.random.default_rng(3)
    near_edges = rng.integers(-4, 5, (2, 40, 256)) + rng.uniform(-0.469, 0.469, (2, 40, 256))
    near_edges[0, :, :8] = 0.5 + rng.normal(0, 1e-5, (40, 8))
    received = (near_edges[0] + 1j * near_edges[1] - (1 + 1j)).astype(np.complex64)
    gain = np.ones((1, 1), np.complex64)
    demapper = make_demapper("modulo", *map(Constellation.hypercube, (2, 4)), 0, 4)
    level_llrs = demapper(observe(received, gain, gain, noise_var))
    known = rng.integers(0, 256, (256, 40), np.uint8)
    assert np.array_equal(level_llrs(0, known, soft=False) < 0, level_llrs(0, known) < 0)


@pytest.mark.parametrize("order", range(5, 9))
def test_per_axis_llrs_are_those_of_a_sum_over_all_points(order):
    rng = np.random.default_rng(order)
    own = Constellation.hypercube(order, 1 + 1j)
    sent = rng.integers(2**order, size=208)
    gain = np.full(208, 0.6 - 0.3j)
    noise_var = rng.choice([0.2, 0.6])
    signals = (gain * own.symbols[sent] + complex_noise(rng, 208, noise_var), gain, gain)
    level_llrs = AxisDemapper(own, order)(observe(*as_one_block(*signals), noise_var))
    known = own.points[sent]
    for level in range(order):
        exact = reference.joint_llr(signals, noise_var, SILENCE, own, 0, known, level)
        assert_llrs_close(llrs_given(level_llrs, level, known), exact, 15, 0.125)


@pytest.mark.parametrize("noise_var", [0.01, 0.05, 1.0])
@pytest.mark.parametrize(
    ("robot_order", "order", "scale", "rotation"),
    [(0, 4, 1, 0), (2, 3, 1 + 1j, 2), (2, 4, 1 + 1j, 1), (3, 5, 1, 3), (2, 6, 2j, 0)],
)
def test_grid_llrs_are_those_of_a_sum_over_all_pairs(
    robot_order, order, scale, rotation, noise_var
):
    robot = Constellation.hypercube(robot_order, scale)
    controller = Constellation.hypercube(order, scale)
    rng = np.random.default_rng(order)
    draws = rng.normal(size=(3, 512)).astype("f4").view("c8")
    robot_gain = 1j**rotation + draws[0] / 10
    controller_gain = 1 + draws[1] / 10
    robot_gain[5] = controller_gain[5] = 0  # This erases one symbol.
    first = rng.integers(0, len(robot.points), 256)
    second = rng.integers(0, len(controller.points), 256)
    noiseless = robot_gain * robot.symbols[first] + controller_gain * controller.symbols[second]
    signals = (noiseless + draws[2] * noise_var**0.5, robot_gain, controller_gain)
    demapper = JointDemapper(robot, controller, rotation, order, approximate=True)
    assert demapper._grid
    level_llrs = demapper(observe_rows(*as_one_block(*signals), noise_var))
    digits = ring.digits_of(1j**rotation * robot.points[first] + controller.points[second])
    for level in range(order):
        known = ring.VALUES[digits % 2**level]
        exact = reference.joint_llr(signals, noise_var, robot, controller, rotation, known, level)
        # The error of each of a pair's two weights spans 6%.
        assert_llrs_close(llrs_given(level_llrs, level, known), exact, 30, 0.125)


@pytest.mark.parametrize(
    ("rates", "noise_var"), [((0.003, 0.45, 0.65, 1), 0.16), ((0.39, 0.79, 0.985, 1, 1), 0.095)]
)
def test_approximate_llrs_keep_the_error_rate_of_the_sum(rates, noise_var):
    codec = pnc_codec(Coding(rates=rates, robot_order=3))
    rng = np.random.default_rng(1)
    bits = {end: rng.integers(0, 2, (400, count), np.uint8) for end, count in codec.bits.items()}
    robot, controller = (codec.modulate(end, each) for end, each in bits.items())
    noise = rng.normal(0, noise_var**0.5, (400, 512)).astype("f4").view("c8")
    received = robot + controller + noise

    def block_errors(fast):
        sums = codec.decode(received, noise_var, correction=codec.correction(robot), fast=fast)
        return (codec.recover("robot", sums.bits, robot) != bits["controller"]).any(axis=1).sum()

    exact = block_errors(fast=False)
    assert 20 < exact < 380
    assert abs(block_errors(fast=True) - exact) <= 5
