"""Compare the speed of our polar decoders with GNU Radio's, on the same code and the same noise."""

from functools import partial
from typing import Any

import numpy as np
from gnuradio import fec, gr
from gnuradio.blocks import vector_sink_b, vector_source_f

from gr_pnc.apps.measure.timing import interleaved_cpu_seconds
from gr_pnc.arrays import Array, Bits
from gr_pnc.codes.polar import PolarCode

# The benchmark's code is that of level 2 in the default lattice.
_CODE_LENGTH = 256
_CODE_DIMENSION = 115

_EB_N0_DB = 2.0
"""The Eb/N0 of the test blocks, in dB. It is low enough that every decoder makes some errors, so
that their error rates can be compared too."""


def noisy_blocks(code: PolarCode, count: int, eb_n0_db: float) -> tuple[Bits, Array]:
    """Encode random bits, send them by BPSK over a Gaussian channel, and compute their LLRs.

    A code bit c is sent as 1 − 2c. The noise variance is σ² = 1 / (2 · rate · Eb/N0), and the
    log-likelihood ratio (LLR) of a received value y is 2y / σ². The random seed is fixed.

    Args:
        code: The polar code.
        count: The number of blocks.
        eb_n0_db: The energy per information bit over the noise density, in dB.

    Returns:
        The information bits, uint8, of shape (count, code.dimension), and the LLRs, float32, of
        shape (count, code.length). A positive LLR favours 0.
    """
    random = np.random.default_rng(1)
    bits = random.integers(0, 2, (count, code.dimension), np.uint8)
    variance = code.length / code.dimension / 2 / 10 ** (eb_n0_db / 10)
    received = random.normal(1 - 2.0 * code.encode(bits), np.sqrt(variance))
    return bits, (2 * received / variance).astype(np.float32)


class GnuRadioDecoder:
    """GNU Radio's polar decoder (gr-fec), in a flowgraph that can decode its input many times."""

    def __init__(self, code: PolarCode, llr: Array, list_size: int = 1) -> None:
        """Build the flowgraph.

        Args:
            code: The polar code, whose frozen bits are zeros.
            llr: The log-likelihood ratios to decode, of shape (blocks, code.length). A positive
                one favours 0.
            list_size: The paths of the list decoder, or 1 for plain successive cancellation.
        """
        frozen = np.setdiff1d(np.arange(code.length), code.information_rows).tolist()
        code_arguments = (code.length, code.dimension, frozen, [0] * len(frozen))
        if list_size == 1:
            decoder = fec.polar_decoder_sc.make(*code_arguments)
        else:
            decoder = fec.polar_decoder_sc_list.make(list_size, *code_arguments)
        # gr-fec expects its codewords in bit-reversed order, and a positive value for a 1.
        index_bits = code.length.bit_length() - 1
        bit_reversal = np.arange(code.length).reshape([2] * index_bits).T.ravel()
        self._source = vector_source_f((-llr[:, bit_reversal]).ravel().tolist())
        self._decoder = fec.decoder(decoder, gr.sizeof_float, gr.sizeof_char)
        self._sink = vector_sink_b()
        self._graph = gr.top_block()
        self._graph.connect(self._source, self._decoder, self._sink)
        self._dimension = code.dimension

    def run(self) -> None:
        """Decode all blocks once. The result is then in `bits`."""
        self._source.rewind()
        self._sink.reset()
        self._graph.run()

    @property
    def bits(self) -> Bits:
        """The information bits that the last `run` decoded, uint8, of shape (blocks, dimension)."""
        return np.array(self._sink.data(), np.uint8).reshape(-1, self._dimension)


def _compare_decoders(list_size: int, seconds: float, blocks: int) -> dict[str, float]:
    """Time our polar decoder and GNU Radio's on the same noisy blocks.

    Args:
        list_size: The paths of the list decoder, or 1 for plain successive cancellation.
        seconds: The approximate CPU time to spend.
        blocks: The number of blocks that one call decodes.

    Returns:
        Each decoder's CPU microseconds per block (`ours_us`, `gnuradio_us`), their ratio
        (`speedup`), and each decoder's frame error rate (`ours_fer`, `gnuradio_fer`).
    """
    code = PolarCode(_CODE_LENGTH, _CODE_DIMENSION)
    bits, llr = noisy_blocks(code, blocks, _EB_N0_DB)
    decode = partial(code.decode, llr, list_size)
    gnuradio = GnuRadioDecoder(code, llr, list_size)
    decode()  # The first call loads the compiled kernels, so it must not be timed.
    seconds_per_call = interleaved_cpu_seconds((lambda: decode, lambda: gnuradio.run), seconds)
    ours_us, gnuradio_us = (call_s / blocks * 1e6 for call_s in seconds_per_call)
    return {
        "ours_us": ours_us,
        "gnuradio_us": gnuradio_us,
        "speedup": gnuradio_us / ours_us,
        "ours_fer": float((decode() != bits).any(axis=1).mean()),
        "gnuradio_fer": float((gnuradio.bits != bits).any(axis=1).mean()),
    }


def measure(seconds: float, blocks: int = 1024) -> dict[str, Any]:
    """Compare our polar decoders with GNU Radio's, from LLRs to information bits.

    Args:
        seconds: The approximate CPU time to spend. Each decoder is called at least five times.
        blocks: The number of blocks that one call decodes.

    Returns:
        The `code` as [length, dimension], and `eb_n0_db`. Then, under `sc` for successive
        cancellation and under `list_8` for a list of 8 paths: the CPU microseconds per block
        (`ours_us`, `gnuradio_us`), their ratio (`speedup`), and the frame error rates (`ours_fer`,
        `gnuradio_fer`).
    """
    return {
        "code": [_CODE_LENGTH, _CODE_DIMENSION],
        "eb_n0_db": _EB_N0_DB,
        "sc": _compare_decoders(1, seconds / 2, blocks),
        "list_8": _compare_decoders(8, seconds / 2, blocks),
    }
