"""The quicker sums of the joint demapper, against the definition in double precision."""

import numpy as np
import pytest
from scipy.special import logsumexp

from gr_pnc.lattice import Coding, likelihood, pnc_codec, ring
from gr_pnc.lattice.constellation import Constellation
from gr_pnc.lattice.demappers import JointDemapper


@pytest.mark.parametrize("noise_var", [0.01, 0.05, 1.0])
@pytest.mark.parametrize(
    ("robot_order", "order", "scale", "rotation"),
    [(0, 4, 1, 0), (2, 3, 1 + 1j, 2), (2, 4, 1 + 1j, 1), (3, 5, 1, 3), (2, 6, 2j, 0)],
)
def test_llrs_are_those_of_the_sum_over_all_pairs(robot_order, order, scale, rotation, noise_var):
    robot, controller = (Constellation.hypercube(each, scale) for each in (robot_order, order))
    rng = np.random.default_rng(order)
    a, b, noise = rng.normal(size=(3, 1, 512)).astype("f4").view("c8")
    a, b = 1j**rotation + a / 10, 1 + b / 10
    a[0, 5] = b[0, 5] = 0  # an erasure
    first, second = (rng.integers(0, len(each.points), 256) for each in (robot, controller))
    heard = a * robot.symbols[first] + b * controller.symbols[second] + noise * noise_var**0.5
    demapper = JointDemapper(robot, controller, rotation, order, fast=True)
    assert demapper._grid
    evidence = demapper(likelihood.observe_rows(heard, a, b, noise_var))

    pairs = a.T[:, None] * robot.symbols[:, None] + b.T[:, None] * controller.symbols
    logs = -(abs(heard.T[:, None] - pairs).astype(float) ** 2) / (2 * noise_var)
    classes = ring.digits_of(1j**rotation * robot.points[:, None] + controller.points)
    for level in range(order):
        known = classes[first, second] % 2**level
        zero, one = (
            logsumexp(logs, (1, 2), classes % (2 << level) == (known + bit)[:, None, None])
            for bit in (0, 1 << level)
        )
        ours, exact = evidence(level, known[None])[0], zero - one
        # Each of a pair's two weights spans 6%.
        np.testing.assert_allclose(ours.clip(-30, 30), exact.clip(-30, 30), atol=0.125)


@pytest.mark.parametrize(
    ("rates", "noise_var"), [((0.003, 0.45, 0.65, 1), 0.16), ((0.39, 0.79, 0.985, 1, 1), 0.095)]
)
def test_the_fast_sums_lose_no_more_blocks(rates, noise_var):
    codec, rng = pnc_codec(Coding(rates=rates, robot_order=3)), np.random.default_rng(1)
    bits = {end: rng.integers(0, 2, (400, count), np.uint8) for end, count in codec.bits.items()}
    robot, controller = (codec.modulate(end, each) for end, each in bits.items())
    noise = rng.normal(0, noise_var**0.5, (400, 512)).astype("f4").view("c8")
    heard = {"received": robot + controller + noise, "correction": codec.correction(robot)}
    sums = (codec.decode(**heard, noise_var=noise_var, fast=fast).bits for fast in (False, True))
    usual, fast = (
        (codec.recover("robot", each, robot) != bits["controller"]).any(axis=1).sum()
        for each in sums
    )
    assert 20 < usual < 380
    assert abs(fast - usual) <= 5
