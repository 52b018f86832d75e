"""Tests of the conversion between blocks of bits and bytes."""

import numpy as np
import pytest

from gr_pnc.schemes.packing import to_blocks, to_bytes


@pytest.mark.parametrize("shape", [(0, 5), (1, 1), (3, 7), (4, 16), (5, 537)])
def test_bits_are_packed_as_numpy_packs_them(shape):
    bits = np.random.default_rng(1).integers(0, 2, shape, np.uint8)
    assert to_bytes(bits) == np.packbits(bits).tobytes()
    np.testing.assert_array_equal(to_blocks(to_bytes(bits), shape[1], shape[0]), bits, strict=True)
