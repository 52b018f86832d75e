"""The search for a word of low cost in a coset, compared with an exhaustive search."""

import numpy as np
import pytest

from gr_pnc.codes.coset_search import cheapest_in_coset


def problem(length, constraints, blocks):
    """Return a random parity-check matrix of full rank as packed columns, syndromes and costs."""
    rng = np.random.default_rng(constraints)
    columns = rng.integers(2**constraints, size=length)
    columns[:constraints] = 1 << np.arange(constraints)
    costs = (rng.integers(-2, 9, (length, blocks)) / 4).astype(np.float32)
    return rng.permutation(columns), rng.integers(2**constraints, size=blocks), costs


@pytest.mark.parametrize(("length", "constraints"), [(64, 1), (64, 62), (256, 26), (1024, 40)])
def test_every_result_lies_in_its_coset(length, constraints):
    columns, syndromes, costs = problem(length, constraints, 20)
    words = cheapest_in_coset(columns, syndromes, costs)
    assert np.array_equal(np.bitwise_xor.reduce(columns[:, None] * words), syndromes)


def test_results_cost_nearly_as_little_as_those_of_an_exhaustive_search():
    columns, syndromes, costs = problem(14, 5, 100)
    words = np.arange(2**14)[:, None] >> np.arange(14) & 1
    in_coset = np.bitwise_xor.reduce(words * columns, axis=1)[:, None] == syndromes
    prices = np.where(in_coset, words @ costs, np.nan)
    minimum = np.nanmin(prices, axis=0)
    typical = np.nanmean(prices, axis=0)
    found = (cheapest_in_coset(columns, syndromes, costs) * costs).sum(axis=0)
    assert (found - minimum).mean() < 0.1 * (typical - minimum).mean()
