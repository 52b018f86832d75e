"""Polar codes against their definition, brute force and GNU Radio."""

from functools import reduce
from itertools import product

import numpy as np
import pytest

from gr_pnc.apps.measure.decoders import GnuRadioDecoder, measure, noisy_blocks
from gr_pnc.codes.polar import NestedPolar, PolarCode, butterflies
from gr_pnc.codes.source_coding import PolarSourceCode, binary_entropy
from gr_pnc.errors import BadInput


@pytest.mark.parametrize("blocks", [1, 8, 13])
def test_the_basis_is_a_kronecker_power_over_the_integers(blocks):
    basis = reduce(np.kron, [np.array([[1, 0], [1, 1]])] * 6)
    code = NestedPolar(64, [20])
    coefficients = np.random.default_rng(1).integers(0, 16, (64, blocks), np.uint8)
    words = code.combine(coefficients)
    assert np.array_equal(words, basis.T @ coefficients % 16)
    assert np.array_equal(code.separate(words), coefficients)


@pytest.mark.parametrize(("length", "dimension"), [(64, 20), (256, 115), (256, 241), (1024, 700)])
def test_sc_makes_the_same_decisions_as_gnu_radio(length, dimension):
    code = PolarCode(length, dimension)
    bits, llr = noisy_blocks(code, 203, 4.5 if dimension == 241 else 2)
    theirs = GnuRadioDecoder(code, llr)
    theirs.run()
    assert 0.03 < (theirs.bits != bits).any(axis=1).mean() < 0.8  # failures are compared too
    assert np.array_equal(code.decode(llr), theirs.bits)


@pytest.mark.parametrize("length", [2, 8, 64])
@pytest.mark.parametrize("blocks", [1, 5, 16, 37])
def test_the_lattices_decoder_is_the_same_for_any_number_of_blocks(length, blocks):
    code = PolarCode(length, length // 2)
    _, llr = noisy_blocks(code, blocks, 0)
    words = NestedPolar(length, [length // 2]).decode(0, np.array(llr.T, order="C"))
    singly = np.vstack([code.decode(row[None]) for row in llr])
    assert np.array_equal(words.T, code.encode(singly))


@pytest.mark.parametrize(("length", "dimension"), [(16, 5), (32, 6), (8, 7)])
def test_a_list_that_holds_every_codeword_finds_the_likeliest(length, dimension):
    code = PolarCode(length, dimension)
    _, llr = noisy_blocks(code, 100, -2)
    messages = np.array(list(product((0, 1), repeat=dimension)), np.uint8)
    likeliest = messages[(llr @ code.encode(messages).T).argmin(axis=1)]
    assert np.array_equal(code.decode(llr, 2**dimension), likeliest)


def test_the_benchmark_compares_decoders_that_work():
    report = measure(0, blocks=128)
    sc, listed = report["sc"], report["list_8"]
    assert sc["ours_fer"] == sc["gnuradio_fer"]
    assert listed["ours_fer"] <= listed["gnuradio_fer"] <= sc["ours_fer"] < 0.3


def test_impossible_codes_are_refused():
    with pytest.raises(BadInput, match="power of two"):
        PolarCode(100, 50)
    with pytest.raises(BadInput, match="1 to 64 bits"):
        PolarCode(64, 65)
    with pytest.raises(BadInput, match=r"\(blocks, 64\)"):
        PolarCode(64, 32).decode(np.zeros(64))
    with pytest.raises(BadInput, match="1 or more"):
        PolarCode(64, 32).decode(np.zeros((1, 64)), 0)


@pytest.mark.parametrize("flips", [0.01, 0.11])
def test_source_coding_is_lossless_and_near_the_entropy(flips):
    random = np.random.default_rng(2)
    code = PolarSourceCode(1024, flips)
    typical = (random.random((50, 1024)) < flips).astype(np.uint8)
    assert 0 < len(code.compress(typical)) / typical.size - binary_entropy(flips) < 0.1
    blocks = np.vstack([typical[:3], random.integers(0, 2, (2, 1024)), np.ones((1, 1024))])
    stream = code.compress(blocks)
    restored, used = code.decompress(np.append(stream, [1, 0, 1]), len(blocks))
    assert np.array_equal(restored, blocks)
    assert used == len(stream)


@pytest.mark.parametrize("blocks", [1, 3, 40, 41, 64])
def test_butterflies_are_the_kronecker_power_for_any_batch(blocks):
    basis = reduce(np.kron, [np.array([[1, 0], [1, 1]])] * 6)
    columns = np.random.default_rng(blocks).integers(0, 256, (64, blocks), np.uint8)
    words = butterflies(columns, 1)
    assert np.array_equal(words, basis.T @ columns % 16)
    assert np.array_equal(butterflies(words, -1), columns % 16)
