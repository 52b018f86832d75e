import numpy as np
import pytest

from gr_pnc.codes.coset_search import cheapest_in_coset


def problem(length, constraints, blocks):
    rng = np.random.default_rng(constraints)
    effects = rng.integers(2**constraints, size=length)
    effects[:constraints] = 1 << np.arange(constraints)
    costs = (rng.integers(-2, 9, (length, blocks)) / 4).astype(np.float32)
    return rng.permutation(effects), rng.integers(2**constraints, size=blocks), costs


@pytest.mark.parametrize(("length", "constraints"), [(64, 1), (64, 62), (256, 26), (1024, 40)])
def test_every_answer_lies_in_its_coset(length, constraints):
    effects, syndromes, costs = problem(length, constraints, 20)
    words = cheapest_in_coset(effects, syndromes, costs)
    assert np.array_equal(np.bitwise_xor.reduce(effects[:, None] * words), syndromes)


def test_answers_cost_nearly_as_little_as_those_of_a_full_search():
    effects, syndromes, costs = problem(14, 5, 100)
    words = np.arange(2**14)[:, None] >> np.arange(14) & 1
    in_coset = np.bitwise_xor.reduce(words * effects, axis=1)[:, None] == syndromes
    prices = np.where(in_coset, words @ costs, np.nan)
    least, typical = np.nanmin(prices, axis=0), np.nanmean(prices, axis=0)
    found = (cheapest_in_coset(effects, syndromes, costs) * costs).sum(axis=0)
    assert (found - least).mean() < 0.1 * (typical - least).mean()
