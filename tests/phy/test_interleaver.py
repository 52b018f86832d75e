"""The interleaver against its definition."""

import numpy as np
import pytest

from gr_pnc.phy.interleaver import deinterleave, interleave, interleaving


@pytest.mark.parametrize("seed", range(20))
def test_a_symbol_goes_to_its_number_times_the_stride(seed):
    rng = np.random.default_rng(seed)
    sizes = [rng.integers(0, 4), rng.integers(0, 70), rng.integers(1, 9000), 256 * seed]
    order = interleaving(zip(map(int, sizes), (True, seed % 2, True, True), strict=True))
    places = np.concatenate([first + np.arange(n) * stride % n for first, n, stride, _ in order])
    symbols = np.arange(1, 1 + sum(sizes), dtype=np.complex64)
    on_air = interleave(symbols, order, 0)
    assert np.array_equal(on_air[places], symbols)
    assert np.array_equal(deinterleave(on_air, order), symbols)
    first = sum(sizes[:2])
    assert np.array_equal(interleave(symbols[first:], order, first), on_air[first:])
    assert np.array_equal(deinterleave(on_air[:50], order), symbols * (places < 50))


def test_part_of_a_slot_is_refused():
    with pytest.raises(ValueError, match="do not fit"):
        interleave(np.zeros(9, np.complex64), interleaving([(10, True)]), 0)
