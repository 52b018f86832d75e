"""Tests of digit arithmetic and constellations, against ordinary complex arithmetic."""

import numpy as np
import pytest

from gr_pnc.lattice import ring
from gr_pnc.lattice.constellation import Constellation
from gr_pnc.lattice.reference import is_divisible


@pytest.mark.parametrize("rotation", range(4))
def test_digits_add_and_subtract_as_gaussian_integers_do(rotation):
    left, right = np.indices((256, 256), np.uint8)
    rotated = 1j**rotation * ring.VALUES[right]
    total = ring.VALUES[ring.add(left, right, rotation)]
    assert is_divisible(total - ring.VALUES[left] - rotated, 8).all()
    difference = ring.VALUES[ring.subtract(left, right, rotation)]
    assert is_divisible(difference - ring.VALUES[left] + rotated, 8).all()


@pytest.mark.parametrize("level", range(8))
def test_adding_at_a_level_adds_a_multiple_of_that_power_of_phi(level):
    digits, integers = np.indices((256, 256), np.uint8)
    total = ring.VALUES[ring.add_at_level(digits, integers, level)]
    assert is_divisible(total - ring.VALUES[digits] - (1 + 1j) ** level * integers, 8).all()


@pytest.mark.parametrize("order", range(1, 9))
def test_a_constellation_has_one_point_in_each_class(order):
    points = Constellation.hypercube(order).points
    assert np.array_equal(is_divisible(points[:, None] - points, order), np.eye(2**order))
    if order % 2 == 0:
        square_qam_power = (2**order - 1) / 6
        assert Constellation.hypercube(order).power == square_qam_power
