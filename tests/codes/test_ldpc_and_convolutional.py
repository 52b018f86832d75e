"""The nested LDPC and convolutional codes: their structure, decoders and quantisers."""

import hashlib
import itertools

import numpy as np
import pytest
from scipy.special import erfc

from gr_pnc.codes.convolutional import NestedConvolutional, nested_trellises
from gr_pnc.codes.ldpc import NestedLdpc, parity_checks
from gr_pnc.codes.triangular import TriangularCode
from gr_pnc.errors import BadInput

both_codes = pytest.mark.parametrize("family", [NestedLdpc, NestedConvolutional])


def encode(code, level, bits):
    coefficients = np.zeros((code.length, bits.shape[1]), np.uint8)
    coefficients[np.array(code.rows)[: code.dimensions[level]]] = bits
    return code.combine(coefficients) & 1


def in_code(code, level, words):
    return not (code.separate(words)[np.array(code.rows)[code.dimensions[level] :]] & 1).any()


def noisy_llrs(words, sigma, rng):
    received = 1 - 2.0 * words + sigma * rng.standard_normal(words.shape)
    return (2 * received / sigma**2).astype(np.float32)


@both_codes
def test_any_dimensions_give_nested_codes_that_decode(family):
    rng = np.random.default_rng(1)
    edge_cases = [(1, 2, 3), (61, 62, 63, 64), (30, 30, 63), (64,), (1, 64), (57, 58, 59, 60)]
    for dimensions in [*edge_cases, *(sorted(rng.integers(1, 65, 4).tolist()) for _ in range(25))]:
        code = family(64, dimensions)
        assert sorted(code.rows) == list(range(64))
        anything = rng.integers(0, 16, (64, 5), dtype=np.uint8)
        assert np.array_equal(code.separate(code.combine(anything)) & 15, anything)
        for level, dimension in enumerate(dimensions):
            if dimension < 64:
                words = encode(code, level, rng.integers(0, 2, (dimension, 8)))
                assert np.array_equal(code.decode(level, noisy_llrs(words, 0.1, rng)), words)
                far = rng.standard_normal((64, 8)).astype(np.float32)
                assert in_code(code, level, code.quantise(level, far))


@pytest.mark.parametrize(
    ("length", "dimensions"), [(64, (1, 4, 9, 12)), (64, (11,)), (32, (5, 13)), (16, (8, 12, 14))]
)
def test_viterbi_agrees_with_brute_force_search(length, dimensions):
    rng = np.random.default_rng(2)
    code = NestedConvolutional(length, dimensions)
    for level, dimension in enumerate(dimensions):
        codebook = encode(
            code, level, np.array(list(itertools.product((0, 1), repeat=dimension))).T
        )
        sent = codebook[:, rng.integers(codebook.shape[1], size=100)]
        llr = np.rint(noisy_llrs(sent, 0.7 * (length / dimension) ** 0.5, rng) * 256) / 256
        decoded = code.decode(level, llr)
        assert (decoded != sent).any()
        assert in_code(code, level, decoded)
        assert np.array_equal((decoded * llr).sum(axis=0), (codebook.T @ llr).min(axis=0))


def test_convolutional_rows_stay_within_the_shift_register():
    for trellis in nested_trellises(256, (9, 115, 166, 243, 254)):
        assert trellis.memory == min(6, 256 - trellis.dimension)
        for row, response in enumerate(trellis.generator):
            ones = np.flatnonzero(response)
            assert ones[0] == trellis.boundaries[row]
            assert ones[-1] < trellis.boundaries[row + trellis.memory + 1]


def test_ldpc_check_matrices_are_sparse_and_accept_the_encoders_codewords():
    rng = np.random.default_rng(3)
    code = NestedLdpc(256, (115, 166, 256))
    for level, (dimension, matrix) in zip((1, 0), parity_checks(256, code.dimensions), strict=True):
        assert matrix.shape == (256 - dimension, 256)
        assert (matrix.sum(axis=0) == 3).all()
        shared = matrix.astype(int) @ matrix.T
        assert np.triu(shared, 1).max() == 1, "a cycle of length 4"
        words = encode(code, level, rng.integers(0, 2, (dimension, 20)))
        assert not (matrix.astype(int) @ words % 2).any()


@both_codes
def test_soft_decoding_beats_hard_decoding_and_uncoded_transmission(family):
    rng = np.random.default_rng(4)
    code = family(256, (115, 166))
    eb_n0 = 10 ** (3.5 / 10)
    words = encode(code, 0, rng.integers(0, 2, (115, 600)))
    llr = noisy_llrs(words, (2 * 115 / 256 * eb_n0) ** -0.5, rng)
    soft, hard = ((code.decode(0, x) != words).any(axis=0).mean() for x in (llr, np.sign(llr)))
    uncoded = 1 - (1 - erfc(eb_n0**0.5) / 2) ** 115
    assert soft < 0.03 < uncoded / 20
    assert hard > 5 * soft + 0.05


@both_codes
def test_quantisers_come_near_the_rate_distortion_bound(family):
    # At rate 166/256, no code can flip fewer than 16.9 bits on average. Keeping the information
    # bits and computing the parity bits from them flips 45.
    bits = np.random.default_rng(5).integers(0, 2, (256, 50))
    nearest = family(256, (115, 166)).quantise(1, (1 - 2 * bits).astype(np.float32))
    assert 16.9 < (nearest != bits).sum(axis=0).mean() < 24


@both_codes
@pytest.mark.parametrize("size", [0.0, 1e-30, 3e38])
def test_extreme_llrs_still_give_codewords(family, size):
    code = family(128, (50,))
    llr = (size * np.random.default_rng(6).choice([-1, 1], (128, 3))).astype(np.float32)
    assert in_code(code, 0, code.decode(0, llr))


@pytest.mark.parametrize(
    ("family", "digest"), [(NestedLdpc, "42238bc41d10"), (NestedConvolutional, "b1616b208382")]
)
def test_the_codes_never_change(family, digest):
    """Nodes on different hosts and releases must build the same basis."""
    code = family(256, (9, 115, 166, 254))
    basis = code.combine(np.eye(256, dtype=np.uint8))[:, code.rows]
    assert hashlib.sha256(basis.tobytes()).hexdigest()[:12] == digest


class CodeWithoutDecoder(TriangularCode):
    def decode(self, level, llr):
        pytest.fail("a refused code is never decoded")


@pytest.mark.parametrize(
    ("generators", "message"),
    [
        ({1: [[1, 1, 1, 1]], 2: [[1, 1, 0, 0], [0, 1, 1, 0]]}, "not nested"),
        ({1: [[1, 1, 1, 1]], 2: [[1, 1, 1, 1], [1, 1, 1, 1]]}, "independent rows"),
    ],
)
def test_unusable_generators_are_refused(generators, message):
    matrices = {size: np.array(rows, np.uint8) for size, rows in generators.items()}
    with pytest.raises(BadInput, match=message):
        CodeWithoutDecoder(4, (1, 2), matrices)
