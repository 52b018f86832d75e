"""The matched filter, the encoder and the decoder of the headers."""

import numpy as np

from gr_pnc.arrays import Array, Bits
from gr_pnc.codes.polar import PolarCode
from gr_pnc.phy.header_code import INTERLEAVER_STRIDE
from gr_pnc.phy.sequences import qpsk


def matched_filter(header: Array, noise: Array, channel: Array) -> Array:
    """Multiply a header's received resource elements by conj(channel) · min(noise) / noise.

    `header` and the result have the shape (OFDM symbols, subcarriers). `noise` is the linear noise
    power in each OFDM symbol, (OFDM symbols,). `channel`, the estimated frequency response, has the
    shape (subcarriers,).
    """
    return np.asarray(header * channel.conj() * (noise.min() / noise)[:, None])


def encode(message: bytes, code: PolarCode, scrambler: Bits) -> Array:
    """Polar-encode bytes, then repeat, interleave and scramble the bits, and map them to QPSK.

    `code` is a binary polar code for 8 · len(message) bits, and each byte enters highest bit first.
    Transmitted bit n is codeword[INTERLEAVER_STRIDE · n mod code.length] XOR scrambler[n]. Each
    pair of bits (a, b) becomes ((1 − 2a) + j · (1 − 2b)) / √2. The result is complex64, of shape
    (len(scrambler) / 2,).
    """
    codeword = code.encode(np.unpackbits(np.frombuffer(message, np.uint8))[None])[0]
    positions = np.arange(len(scrambler)) * INTERLEAVER_STRIDE % len(codeword)
    return qpsk(codeword[positions] ^ scrambler)


def decode(matched: Array, code: PolarCode, scrambler: Bits) -> bytes:
    """Descramble soft QPSK bits, add up their repetitions, and decode the polar codeword to bytes.

    `matched` is the complex 1-D output of the matched filter. `scrambler` has two bits for each of
    its values. Each value gives two soft bits, the real part first, and positive stands for 0. Soft
    bit n belongs to codeword bit INTERLEAVER_STRIDE · n mod code.length. The result holds the
    information bits of `code`, highest bit first. No CRC is checked.
    """
    soft_bits = np.column_stack([matched.real, matched.imag]).ravel() * (1 - 2.0 * scrambler)
    positions = np.arange(len(scrambler)) * INTERLEAVER_STRIDE % code.length
    llr = np.bincount(positions, soft_bits, code.length)
    return np.packbits(code.decode(llr[None].astype(np.float32))[0]).tobytes()
