"""The fast path for polar lattices gives the bits and symbols of the path for any code."""

import numpy as np
import pytest

from gr_pnc.lattice import Coding, PncCodec
from gr_pnc.schemes.packing import to_blocks, to_bytes

CODINGS = [
    Coding(),
    Coding(block_length=64, rates=(0.2, 0.7, 0.9), robot_order=2, demapper="modulo"),
    Coding(block_length=1024, rates=(0, 0, 0.3, 0.8, 0.95), robot_order=3),
    Coding(rates=(0.2, 0.67, 0.93, 0.997, 1, 1, 1, 1), robot_order=3),
    Coding(rates=(0.9, 1, 1, 1, 1, 1, 1), robot_order=7),
]


@pytest.mark.parametrize("blocks", [0, 1, 5, 37])
@pytest.mark.parametrize("coding", CODINGS)
def test_both_paths_agree_also_where_blocks_fail(coding, blocks):
    fast, general = PncCodec(coding), PncCodec(coding)
    assert fast._fast
    general._fast = None
    rng, results = np.random.default_rng(blocks), []
    bits = {end: rng.integers(0, 2, (blocks, n), np.uint8) for end, n in fast.bits.items()}
    noise, a, b = rng.normal(size=(3, blocks, 2 * coding.block_length)).astype("f4").view("c8")
    noise *= np.linspace(0.5, 0.05, blocks, dtype="f4")[:, None]
    a, b, turns = 1 + a / 200, 1 + b / 200, blocks % 4 + (blocks > 30)
    for codec in (fast, general):
        sent = {end: codec.modulate(end, bits[end]) for end in bits}
        correction, robot_gain = codec.correction(sent["robot"]), a * 1j**turns
        heard = robot_gain * sent["robot"] + b * sent["controller"] + noise
        heard[:, 7] = np.nan
        gains = {"robot_gain": robot_gain, "controller_gain": b}
        sums = codec.decode(heard, 0.05, **gains, correction=correction, rotation=turns)
        results.append([*sent.values(), correction, *sums])
        for end in bits:
            results[-1] += codec.decode_alone(end, 2 * sent[end] + noise, 0.05, gain=2, fast=True)
            results[-1].append(codec.recover(end, sums.bits, sent[end], rotation=turns))
    for ours, theirs in zip(*results, strict=True):
        np.testing.assert_array_equal(ours, theirs, strict=True)


@pytest.mark.parametrize("coding", [*CODINGS, Coding(list_size=4), Coding(correction="shaping")])
def test_demodulating_undoes_modulating(coding):
    codec = PncCodec(coding)
    for end, width in codec.bits.items():
        bits = np.random.default_rng(1).integers(0, 2, (3, width), np.uint8)
        np.testing.assert_array_equal(codec.demodulate(end, codec.modulate(end, bits)), bits)


@pytest.mark.parametrize("shape", [(0, 5), (1, 1), (3, 7), (4, 16), (5, 537)])
def test_bits_are_packed_as_numpy_packs_them(shape):
    bits = np.random.default_rng(1).integers(0, 2, shape, np.uint8)
    assert to_bytes(bits) == np.packbits(bits).tobytes()
    np.testing.assert_array_equal(to_blocks(to_bytes(bits), shape[1], shape[0]), bits, strict=True)
