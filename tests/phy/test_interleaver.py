"""The interleaver against its definition."""

import numpy as np
import pytest

from gr_pnc.phy.interleaver import deinterleave, interleave, interleaving


@pytest.mark.parametrize("seed", range(20))
def test_a_symbol_goes_to_its_index_times_the_stride(seed):
    rng = np.random.default_rng(seed)
    sizes = [rng.integers(0, 4), rng.integers(0, 70), rng.integers(1, 9000), 256 * seed]
    table = interleaving(zip(map(int, sizes), (True, seed % 2, True, True), strict=True))
    positions = np.concatenate([first + np.arange(n) * stride % n for first, n, stride, _ in table])
    symbols = np.arange(1, 1 + sum(sizes), dtype=np.complex64)
    interleaved = interleave(symbols, table, 0)
    assert np.array_equal(interleaved[positions], symbols)
    assert np.array_equal(deinterleave(interleaved, table), symbols)
    first = sum(sizes[:2])
    assert np.array_equal(interleave(symbols[first:], table, first), interleaved[first:])
    assert np.array_equal(deinterleave(interleaved[:50], table), symbols * (positions < 50))


def test_an_incomplete_slot_is_refused():
    with pytest.raises(ValueError, match="do not fit"):
        interleave(np.zeros(9, np.complex64), interleaving([(10, True)]), 0)
