"""Digits against the Gaussian integers that they stand for, and the demappers against sums."""

import numpy as np
import pytest
from scipy.special import logsumexp

from gr_pnc.lattice import likelihood, ring
from gr_pnc.lattice.axis_demapper import AxisDemapper
from gr_pnc.lattice.constellation import Constellation
from gr_pnc.lattice.demappers import make_demapper


def divisible(values, order):
    quotients = values / (1 + 1j) ** order
    return np.isclose(quotients, np.round(quotients))


@pytest.mark.parametrize("turns", range(4))
def test_digits_add_as_gaussian_integers_do(turns):
    left, right = np.indices((256, 256), np.uint8)
    total = ring.VALUES[ring.add(left, right, turns)]
    assert divisible(total - ring.VALUES[left] - 1j**turns * ring.VALUES[right], 8).all()


@pytest.mark.parametrize("order", range(1, 9))
def test_a_constellation_has_one_point_in_each_class(order):
    points = Constellation.hypercube(order).points
    assert np.array_equal(divisible(points[:, None] - points, order), np.eye(2**order))
    if order % 2 == 0:
        assert Constellation.hypercube(order).power == (2**order - 1) / 6  # square QAM's


def assert_llrs_match(name, orders, offset, noise_var, sent, sums, symbols):
    """Against the sum over all `symbols`, which stand for the Gaussian integers `sums`."""
    noise = np.random.default_rng(1).normal(0, np.sqrt(noise_var), (len(sent), 2)) @ [1, 1j]
    received = (symbols[sent] + noise).astype(np.complex64)[None]
    gains = np.full_like(received, np.exp(1j * offset)), np.ones_like(received)
    demapper = make_demapper(name, *map(Constellation.hypercube, orders), 0, orders[1])
    evidence = demapper(likelihood.observe(received, *gains, noise_var))
    logs = -(abs(received.T - symbols) ** 2) / (2 * noise_var)
    for level in range(3):
        below, through = (divisible(sums - sums[sent, None], each) for each in (level, level + 1))
        exact = logsumexp(logs, 1, through) - logsumexp(logs, 1, below & ~through)
        llr = evidence(level, ring.digits_of(sums[sent])[:, None])[:, 0]
        assert np.clip(llr, -15, 15) == pytest.approx(np.clip(exact, -15, 15), abs=0.03)


@pytest.mark.parametrize(
    ("orders", "offset", "noise_var"),
    [((2, 3), 0.3, 0.1), ((4, 4), -0.2, 0.1), ((4, 6), 0.2, 0.02)],
)
def test_joint_llrs_are_those_of_a_sum_over_all_pairs(orders, offset, noise_var):
    robot, controller = map(Constellation.hypercube, orders)
    sums = (robot.points[:, None] + controller.points).ravel()
    symbols = (np.exp(1j * offset) * robot.symbols[:, None] + controller.symbols).ravel()
    sent = np.random.default_rng(2).integers(len(sums), size=200)
    assert_llrs_match("joint", orders, offset, noise_var, sent, sums, symbols)


@pytest.mark.parametrize(("name", "orders"), [("modulo", (2, 4)), ("joint", (6, 8))])
def test_folded_llrs_are_those_of_a_sum_over_the_whole_plane(name, orders):
    span = np.arange(-12, 13)
    sums = (span[:, None] + 1j * span).ravel()
    sent = np.flatnonzero(abs(sums) < 6)
    assert_llrs_match(name, orders, 0, 0.1, sent, sums, sums - (1 + 1j))


@pytest.mark.parametrize("level", range(8))
def test_adding_at_a_level_is_adding_a_multiple_of_its_power(level):
    digits, integers = np.indices((256, 256), np.uint8)
    total = ring.VALUES[ring.add_at_level(digits, integers, level)]
    assert divisible(total - ring.VALUES[digits] - (1 + 1j) ** level * integers, 8).all()


@pytest.mark.parametrize("noise_var", [1e-3, 0.1, 10])
def test_hard_decisions_have_the_signs_of_the_llrs(noise_var):
    rng = np.random.default_rng(3)
    near_edges = rng.integers(-4, 5, (2, 40, 256)) + rng.uniform(-0.469, 0.469, (2, 40, 256))
    near_edges[0, :, :8] = 0.5 + rng.normal(0, 1e-5, (40, 8))
    received = (near_edges[0] + 1j * near_edges[1] - (1 + 1j)).astype(np.complex64)
    gain = np.ones((1, 1), np.complex64)
    demapper = make_demapper("modulo", *map(Constellation.hypercube, (2, 4)), 0, 4)
    evidence = demapper(likelihood.observe(received, gain, gain, noise_var))
    known = rng.integers(0, 256, (256, 40), np.uint8)
    assert np.array_equal(evidence(0, known, soft=False) < 0, evidence(0, known) < 0)


@pytest.mark.parametrize("order", range(5, 9))
def test_llrs_by_axes_are_those_of_a_sum_over_all_points(order):
    rng, own = np.random.default_rng(order), Constellation.hypercube(order, 1 + 1j)
    sent, gain = rng.integers(2**order, size=208), np.full((1, 1), 0.6 - 0.3j, np.complex64)
    noise_var = rng.choice([0.2, 0.6])
    received = gain * own.symbols[sent] + rng.normal(0, noise_var**0.5, (208, 2)) @ [1, 1j]
    seen = likelihood.observe(received.astype(np.complex64), gain, gain, noise_var)
    evidence, known = AxisDemapper(own, order)(seen), ring.digits_of(own.points[sent])[:, None]
    logs = -(abs(received.T - gain * own.symbols) ** 2) / (2 * noise_var)
    for level in range(order):
        steps = own.points - own.points[sent, None]
        below, through = divisible(steps, level), divisible(steps, level + 1)
        exact = logsumexp(logs, 1, through) - logsumexp(logs, 1, below & ~through)
        llr = evidence(level, known)[:, 0]
        assert np.clip(llr, -15, 15) == pytest.approx(np.clip(exact, -15, 15), abs=0.125)
