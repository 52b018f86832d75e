"""Tests that the row codec for polar lattices gives the same results as the general codec."""

import numpy as np
import pytest

from gr_pnc.lattice import Coding, PncCodec
from gr_pnc.lattice.column_codec import ColumnCodec
from gr_pnc.lattice.row_codec import PolarRowCodec

CODINGS = [
    Coding(),
    Coding(block_length=64, rates=(0.2, 0.7, 0.9), robot_order=2, demapper="modulo"),
    Coding(block_length=1024, rates=(0, 0, 0.3, 0.8, 0.95), robot_order=3),
    Coding(rates=(0.2, 0.67, 0.93, 0.997, 1, 1, 1, 1), robot_order=3),
    Coding(rates=(0.9, 1, 1, 1, 1, 1, 1), robot_order=7),
]


@pytest.mark.parametrize("blocks", [0, 1, 5, 37])
@pytest.mark.parametrize("coding", CODINGS)
def test_the_row_and_column_codecs_agree_even_where_blocks_fail(coding, blocks, monkeypatch):
    by_rows = PncCodec(coding)
    monkeypatch.setattr(PolarRowCodec, "supports", lambda *_: False)
    by_columns = PncCodec(coding)
    assert isinstance(by_rows._backend, PolarRowCodec)
    assert isinstance(by_columns._backend, ColumnCodec)

    rng = np.random.default_rng(blocks)
    bits = {end: rng.integers(0, 2, (blocks, n), np.uint8) for end, n in by_rows.bits.items()}
    draws = rng.normal(size=(3, blocks, 2 * coding.block_length)).astype("f4").view("c8")
    noise = draws[0] * np.linspace(0.5, 0.05, blocks, dtype="f4")[:, None]
    rotation = blocks % 4 + (blocks > 30)
    robot_gain = (1 + draws[1] / 200) * 1j**rotation
    controller_gain = 1 + draws[2] / 200
    gains = {"robot_gain": robot_gain, "controller_gain": controller_gain}

    def outputs_of(codec):
        sent = {end: codec.modulate(end, bits[end]) for end in bits}
        correction = codec.correction(sent["robot"])
        received = robot_gain * sent["robot"] + controller_gain * sent["controller"] + noise
        received[:, 7] = np.nan
        sums = codec.decode(received, 0.05, **gains, correction=correction, rotation=rotation)
        outputs = [*sent.values(), correction, *sums]
        for end in bits:
            outputs += codec.decode_alone(end, 2 * sent[end] + noise, 0.05, gain=2, fast=True)
            outputs.append(codec.recover(end, sums.bits, sent[end], rotation=rotation))
        return outputs

    for actual, expected in zip(outputs_of(by_rows), outputs_of(by_columns), strict=True):
        np.testing.assert_array_equal(actual, expected, strict=True)


@pytest.mark.parametrize("coding", [*CODINGS, Coding(list_size=4), Coding(correction="shaping")])
def test_demodulating_undoes_modulating(coding):
    codec = PncCodec(coding)
    for end, width in codec.bits.items():
        bits = np.random.default_rng(1).integers(0, 2, (3, width), np.uint8)
        np.testing.assert_array_equal(codec.demodulate(end, codec.modulate(end, bits)), bits)
