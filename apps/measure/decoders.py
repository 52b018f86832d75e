"""Our polar decoders beside GNU Radio's, on the same code and the same noise."""

from functools import partial
from typing import Any

import numpy as np
from gnuradio import fec, gr
from gnuradio.blocks import vector_sink_b, vector_source_f

from gr_pnc.apps.measure.timing import in_turns
from gr_pnc.arrays import Array, Bits
from gr_pnc.codes.polar import PolarCode

_LENGTH, _DIMENSION = 256, 115
_EB_N0_DB = 2.0


def noisy_blocks(code: PolarCode, count: int, eb_n0_db: float) -> tuple[Bits, Array]:
    """Random bits, and the LLRs of their codewords after BPSK on a Gaussian channel."""
    random = np.random.default_rng(1)
    bits = random.integers(0, 2, (count, code.dimension), np.uint8)
    variance = code.length / code.dimension / 2 / 10 ** (eb_n0_db / 10)
    received = random.normal(1 - 2.0 * code.encode(bits), np.sqrt(variance))
    return bits, (2 * received / variance).astype(np.float32)


class GnuRadioDecoder:
    """gr-fec's decoder for `code`, in a flowgraph that holds the LLRs (blocks, length) ready."""

    def __init__(self, code: PolarCode, llr: Array, list_size: int = 1) -> None:
        frozen = np.setdiff1d(np.arange(code.length), code.information_rows).tolist()
        sizes = (code.length, code.dimension, frozen, [0] * len(frozen))
        if list_size == 1:
            decoder = fec.polar_decoder_sc.make(*sizes)
        else:
            decoder = fec.polar_decoder_sc_list.make(list_size, *sizes)
        # gr-fec's codewords are in bit-reversed order, and for it a positive value means 1.
        reversal = np.arange(code.length).reshape([2] * (code.length.bit_length() - 1)).T.ravel()
        self._source = vector_source_f((-llr[:, reversal]).ravel().tolist())
        self._decoder = fec.decoder(decoder, gr.sizeof_float, gr.sizeof_char)
        self._sink = vector_sink_b()
        self._graph = gr.top_block()
        self._graph.connect(self._source, self._decoder, self._sink)
        self._dimension = code.dimension

    def run(self) -> None:
        self._source.rewind()
        self._sink.reset()
        self._graph.run()

    @property
    def bits(self) -> Bits:
        """From the last run."""
        return np.array(self._sink.data(), np.uint8).reshape(-1, self._dimension)


def _compare(list_size: int, seconds: float, count: int) -> dict[str, float]:
    code = PolarCode(_LENGTH, _DIMENSION)
    bits, llr = noisy_blocks(code, count, _EB_N0_DB)
    ours, theirs = partial(code.decode, llr, list_size), GnuRadioDecoder(code, llr, list_size)
    ours()  # loads the kernels
    spent = in_turns((lambda: ours, lambda: theirs.run), seconds)
    our_us, their_us = (each / count * 1e6 for each in spent)
    return {
        "ours_us": our_us,
        "gnuradio_us": their_us,
        "speedup": their_us / our_us,
        "ours_fer": float((ours() != bits).any(axis=1).mean()),
        "gnuradio_fer": float((theirs.bits != bits).any(axis=1).mean()),
    }


def measure(seconds: float, blocks: int = 1024) -> dict[str, Any]:
    """CPU microseconds a block, from LLRs to bits, in batches of `blocks`.

    It takes about `seconds`, and at least five batches of each decoder.

    Under `sc` and `list_8`: `ours_us`, `gnuradio_us`, `speedup`, `ours_fer` and `gnuradio_fer`.
    """
    return {
        "code": [_LENGTH, _DIMENSION],
        "eb_n0_db": _EB_N0_DB,
        "sc": _compare(1, seconds / 2, blocks),
        "list_8": _compare(8, seconds / 2, blocks),
    }
