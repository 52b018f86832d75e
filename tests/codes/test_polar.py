"""Polar codes, compared with their definition and with an exhaustive search."""

from functools import reduce
from itertools import product

import numpy as np
import pytest

from gr_pnc.codes.polar import NestedPolar, PolarCode
from gr_pnc.codes.polar_transform import polar_transform
from gr_pnc.codes.source_coding import PolarSourceCode, binary_entropy
from gr_pnc.errors import BadInput


def noisy_llrs(code, blocks, snr_db):
    rng = np.random.default_rng(1)
    words = code.encode(rng.integers(0, 2, (blocks, code.dimension), np.uint8))
    return rng.normal(1 - 2.0 * words, 10 ** (-snr_db / 20)).astype(np.float32)


@pytest.mark.parametrize("blocks", [1, 8, 13])
def test_the_basis_is_a_kronecker_power_over_the_integers(blocks):
    basis = reduce(np.kron, [np.array([[1, 0], [1, 1]])] * 6)
    code = NestedPolar(64, [20])
    coefficients = np.random.default_rng(1).integers(0, 16, (64, blocks), np.uint8)
    words = code.combine(coefficients)
    assert np.array_equal(words, basis.T @ coefficients % 16)
    assert np.array_equal(code.separate(words), coefficients)


@pytest.mark.parametrize("length", [2, 8, 64])
@pytest.mark.parametrize("blocks", [1, 5, 16, 37])
def test_decoding_columns_agrees_with_decoding_single_rows(length, blocks):
    code = PolarCode(length, length // 2)
    llr = noisy_llrs(code, blocks, 0)
    words = NestedPolar(length, [length // 2]).decode(0, np.array(llr.T, order="C"))
    singly = np.vstack([code.decode(row[None]) for row in llr])
    assert np.array_equal(words.T, code.encode(singly))


@pytest.mark.parametrize(("length", "dimension"), [(16, 5), (32, 6), (8, 7)])
def test_a_list_that_holds_every_codeword_finds_the_most_likely_one(length, dimension):
    code = PolarCode(length, dimension)
    llr = noisy_llrs(code, 100, -2)
    messages = np.array(list(product((0, 1), repeat=dimension)), np.uint8)
    most_likely = messages[(llr @ code.encode(messages).T).argmin(axis=1)]
    assert np.array_equal(code.decode(llr, 2**dimension), most_likely)


def test_impossible_codes_are_refused():
    with pytest.raises(BadInput, match="power of two"):
        PolarCode(100, 50)
    with pytest.raises(BadInput, match="1 to 64 bits"):
        PolarCode(64, 65)
    with pytest.raises(BadInput, match=r"\(blocks, 64\)"):
        PolarCode(64, 32).decode(np.zeros(64))
    with pytest.raises(BadInput, match="1 or more"):
        PolarCode(64, 32).decode(np.zeros((1, 64)), 0)


@pytest.mark.parametrize("probability", [0.01, 0.11])
def test_source_coding_is_lossless_and_near_the_entropy(probability):
    random = np.random.default_rng(2)
    code = PolarSourceCode(1024, probability)
    typical = (random.random((50, 1024)) < probability).astype(np.uint8)
    assert 0 < len(code.compress(typical)) / typical.size - binary_entropy(probability) < 0.1
    blocks = np.vstack([typical[:3], random.integers(0, 2, (2, 1024)), np.ones((1, 1024))])
    stream = code.compress(blocks)
    restored, used = code.decompress(np.append(stream, [1, 0, 1]), len(blocks))
    assert np.array_equal(restored, blocks)
    assert used == len(stream)


@pytest.mark.parametrize("blocks", [1, 3, 40, 41, 64])
def test_the_polar_transform_is_the_kronecker_power_for_any_batch_size(blocks):
    basis = reduce(np.kron, [np.array([[1, 0], [1, 1]])] * 6)
    columns = np.random.default_rng(blocks).integers(0, 256, (64, blocks), np.uint8)
    words = polar_transform(columns, 1)
    assert np.array_equal(words, basis.T @ columns % 16)
    assert np.array_equal(polar_transform(words, -1), columns % 16)


@pytest.mark.parametrize(("length", "dimension"), [(64, 1), (64, 32), (256, 115), (512, 511)])
def test_a_block_alone_decodes_as_it_does_in_a_batch_even_with_ties(length, dimension):
    code = PolarCode(length, dimension)
    llr = np.random.default_rng(8).normal(0.5, 2, (32, length)).astype(np.float32)
    llr[16:] = llr[16:].round()
    alone = np.concatenate([code.decode(row[None]) for row in llr])
    assert (alone == code.decode(llr)).all()
