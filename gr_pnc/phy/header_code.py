"""The robust channel code of the headers, and the matched filter that feeds its decoder.

    bytes → CRC → binary polar code → repetition and interleaving → scrambling → QPSK

Transmitted bit n is codeword[37 · n mod length] XOR scrambler[n]. The index wraps, so the codeword
repeats until the header's resource elements are full.
"""

import math
import zlib

import numpy as np

from gr_pnc.arrays import Array, Bits, Samples
from gr_pnc.codes.polar import PolarCode
from gr_pnc.codes.polar_block import MIN_POLAR_LENGTH, decode_blocks, polar_transform_rows
from gr_pnc.errors import BadInput
from gr_pnc.kernels.decorators import kernel
from gr_pnc.phy.estimation.channel import frequency_response
from gr_pnc.phy.estimation.lmmse import estimate_channel
from gr_pnc.phy.sequences import sequence_bits

INTERLEAVER_STRIDE = 37
"""Transmitted bit n is codeword bit n times this, which spreads neighbours over the band."""

_QPSK_AMPLITUDE = 0.5**0.5
_MEAN_LLR = 4
"""The mean magnitude that the soft bits are scaled to. A min-sum decoder works at any scale."""
_unsigned = np.uint64  # With an unsigned index, Numba leaves out its check for a negative one.


class HeaderCode:
    """A code that carries a few bytes in QPSK symbols, protected by a CRC and a polar code."""

    def __init__(self, size: int, crc_size: int, length: int, elements: int) -> None:
        """Construct the polar code and the scrambling sequence for one kind of header.

        A header and its CRC are polar-encoded. The codeword is then repeated or cut to 2 ·
        `elements` bits, which are scrambled and sent as QPSK.

        Args:
            size: The length of a header, in bytes.
            crc_size: The length of its CRC, in bytes, at most 4.
            length: The length of the polar code, in bits: a power of two, at least 64.
            elements: The number of resource elements (QPSK symbols) to fill.
        """
        assert length >= MIN_POLAR_LENGTH
        self.size = size
        self._crc_size = crc_size
        code = PolarCode(length, 8 * (size + crc_size))
        self._decoding_steps = code.steps
        scrambler = sequence_bits("header", 2 * elements).copy()
        self._layout = length, code.information_rows, scrambler

    def _crc(self, header: bytes, salt: int) -> bytes:
        """Return the first `self._crc_size` bytes of the header's big-endian CRC-32.

        `salt` is the 32-bit starting value of the CRC.
        """
        return zlib.crc32(header, salt).to_bytes(4, "big")[: self._crc_size]

    def encode(self, header: bytes, salt: int = 0) -> Samples:
        """Append a CRC to a header, and encode it as polar-coded QPSK.

        Args:
            header: The header, of exactly `self.size` bytes.
            salt: The CRC's starting value, of 32 bits. It is not sent, so only a receiver that
                expects the same value accepts the header.

        Returns:
            QPSK symbols of unit power, complex64, of shape (resource elements,). The constructor
            fixes that number, and the codeword repeats to fill it.

        Raises:
            BadInput: If the header has the wrong length.
        """
        if len(header) != self.size:
            raise BadInput(f"a header has {self.size} bytes, not {len(header)}")
        # `_layout` holds the code's length, its information positions and the scrambling bits.
        return _encode(header + self._crc(header, salt), *self._layout)

    def decode(self, matched: Samples, salt: int = 0) -> bytes | None:
        """Decode a polar-coded QPSK header, and check its CRC.

        Args:
            matched: The received resource elements times the conjugate of their channel,
                complex64, of shape (resource elements,), at any scale.
            salt: The CRC's starting value, which must be the one that the sender used.

        Returns:
            The header's `self.size` bytes, without the CRC. None if the CRC fails, or if the input
            is all zero or not finite.
        """
        # `_layout` holds the code's length, its information positions and the scrambling bits.
        message, mean_magnitude = _decode(matched, self._decoding_steps, *self._layout)
        if not 0 < mean_magnitude < math.inf:
            return None
        decoded = message.tobytes()
        header = decoded[: self.size]
        crc = decoded[self.size :]
        return header if crc == self._crc(header, salt) else None


@kernel
def matched_filter(
    received_training: Samples,
    sent_training: Samples,
    training_noise: Array,
    header: Samples,
    header_noise: Array,
    data: Array,
    eigenvectors: Array,
    eigenvalues: Array,
) -> tuple[Samples, float]:
    """Estimate the channel H from training symbols, and apply its matched filter to a header.

    H is a least-squares estimate with LMMSE smoothing. The output for OFDM symbol m and subcarrier
    k is header[m, k] · conj(H[k]) · min(header_noise) / header_noise[m]. Its real and imaginary
    parts are proportional to the LLRs of the QPSK bits. A plain NumPy version is
    `phy.reference.header_code.matched_filter`.

    Args:
        received_training: The received training, complex64, of shape
            (training symbols, subcarriers).
        sent_training: The training as it was sent, of the same type and shape.
        training_noise: The linear noise power per resource element, of shape (training symbols,).
        header: The received header, complex64, of shape (header symbols, subcarriers).
        header_noise: The linear noise power per resource element in the header, of shape
            (header symbols,).
        data: The indices of the data subcarriers.
        eigenvectors: The eigenvectors of the channel's prior covariance between subcarriers, of
            shape (rank, subcarriers).
        eigenvalues: Their eigenvalues, of shape (rank,).

    Returns:
        The filtered data resource elements, complex64, of shape (header symbols · len(data),), one
        OFDM symbol after the other; and the fraction of the channel estimate's power in its
        strongest path, which is about 1 / subcarriers for noise alone.
    """
    response, _, coherence = estimate_channel(
        received_training, sent_training, training_noise, eigenvectors, eigenvalues
    )
    channel = frequency_response(*response)
    matched = np.empty((len(header), len(data)), np.complex64)
    for symbol in range(len(header)):
        weight = header_noise.min() / header_noise[symbol]
        for index, k in enumerate(data):
            matched[symbol, index] = header[symbol, k] * channel[k].conjugate() * weight
    return matched.ravel(), coherence


@kernel
def _encode(message: bytes, length: int, information_rows: Array, scrambler: Bits) -> Samples:
    """Polar-encode a message, repeat and interleave the codeword, scramble it, and map it to QPSK.

    Transmitted bit n is codeword[37 · n mod length] XOR scrambler[n], and a 0 is sent as positive.
    A plain NumPy version is `phy.reference.header_code.encode`.

    Args:
        message: The bytes to encode, most significant bit first.
        length: The length of the polar code, in bits: a power of two.
        information_rows: The encoder's input position for each bit of the message, as integers.
        scrambler: The scrambling bits, uint8, of shape (2 · resource elements,).

    Returns:
        QPSK symbols of unit power, complex64, of shape (resource elements,).
    """
    codeword = np.zeros(length, np.uint8)
    for bit in range(len(information_rows)):
        # Bit number `bit` is in byte bit // 8, at place bit % 8 from the top.
        codeword[_unsigned(information_rows[bit])] = (message[bit >> 3] >> (7 - (bit & 7))) & 1
    polar_transform_rows(codeword, length, 1)  # The polar transform; only the lowest bits count.
    parts = np.empty(len(scrambler), np.float32)  # Alternate real and imaginary parts.
    for n in range(len(scrambler)):
        sent_bit = (codeword[_unsigned((n * INTERLEAVER_STRIDE) & (length - 1))] ^ scrambler[n]) & 1
        parts[n] = -_QPSK_AMPLITUDE if sent_bit else _QPSK_AMPLITUDE
    return parts.view(np.complex64)


@kernel
def _decode(
    matched: Samples, steps: Array, length: int, information_rows: Array, scrambler: Bits
) -> tuple[Array, float]:
    """Descramble soft QPSK bits, add up their repetitions, and decode the polar codeword.

    Soft bit n belongs to codeword bit 37 · n mod length. The decoder is min-sum successive
    cancellation. A plain NumPy version is `phy.reference.header_code.decode`.

    Args:
        matched: The output of the matched filter, complex64, of shape (resource elements,). Its
            real and imaginary parts are the soft bits, at any scale; positive stands for 0.
        steps: The polar decoder's schedule, int64, of shape (steps, 3). Each step is (operation,
            the tree node's first bit position, its size).
        length: The length of the polar code, in bits: a power of two.
        information_rows: The encoder's input position for each bit of the message, as integers.
        scrambler: The scrambling bits, uint8, of shape (2 · resource elements,).

    Returns:
        The message as bytes, uint8, of shape (len(information_rows) / 8,); and the mean magnitude
        of the soft bits. The message has no meaning unless that is positive and finite.
    """
    combined = np.zeros(length)
    mean_magnitude = 0.0
    soft_bits = matched.view(np.float32)
    for n in range(len(scrambler)):
        position = _unsigned((n * INTERLEAVER_STRIDE) & (length - 1))  # The mask is mod length.
        combined[position] += -soft_bits[n] if scrambler[n] else soft_bits[n]
        mean_magnitude += abs(soft_bits[n]) / len(scrambler)
    llr = np.empty((1, length), np.float32)
    message = np.zeros(len(information_rows) // 8, np.uint8)
    for n in range(length):
        llr[0, n] = combined[n] * (_MEAN_LLR / mean_magnitude)
    bits = decode_blocks(steps, llr, information_rows)
    for bit in range(len(information_rows)):
        message[bit >> 3] |= bits[0, bit] << (7 - (bit & 7))  # Pack the bits, highest first.
    return message, mean_magnitude
