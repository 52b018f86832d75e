"""Lossless polar source coding of sparse binary blocks, after Cronie and Korada.

The encoder transforms a block x to u = x·F^⊗n, and sends the bits of u that are hard to predict.
The decoder predicts each other bit from the earlier ones, by successive cancellation. The encoder
runs the same predictor, and also sends the index of each bit that it predicts wrongly.

The *residual* of u is u itself at a bit that is sent, and u XOR the prediction at any other bit.
Both sides must make exactly the same predictions on any host, so the log-likelihood ratios (LLRs)
are integers.
"""

import math

import numpy as np

from gr_pnc.arrays import Array, Bits
from gr_pnc.codes.polar_transform import polar_transform
from gr_pnc.errors import BadInput
from gr_pnc.kernels.decorators import kernel

_STEPS_PER_LLR = 8
"""The integer steps in an LLR of 1. More would predict slightly better, but need a longer table."""
_JACOBIAN = np.array(
    [round(_STEPS_PER_LLR * math.log1p(math.exp(-i / _STEPS_PER_LLR))) for i in range(32)], np.int32
)
"""The table of ln(1 + e^−x), in integer steps, that corrects min-sum to the exact box-plus."""
_TRAINING_BITS = 1 << 18
_MIN_TRAINING_BLOCKS = 256
"""These two size the random sample from which the bits to send are chosen. A larger one would
choose better, but take longer. Any change gives streams that older nodes cannot read."""
_DRAW_RANGE = 1 << 16
"""A training bit is 1 if a random integer below this is less than probability × this."""
_MIN_PROBABILITY = 1e-9
"""Keeps the prior LLR finite for a source that sends only zeros."""


def binary_entropy(probability: float) -> float:
    """Return the binary entropy H(p) = −p·log₂(p) − (1 − p)·log₂(1 − p), in bits."""
    return -sum(p * math.log2(p) for p in (probability, 1 - probability) if p > 0)


def flip_probability(entropy: float) -> float:
    """Return the probability p, from 0 to 1/2, whose binary entropy H(p) is `entropy` bits."""
    from scipy.optimize import brentq  # This takes 20 MB, and few nodes need it.

    return float(brentq(lambda p: binary_entropy(p) - entropy, 0, 0.5, xtol=1e-15))


@kernel
def _xor_with_predictions(given: Bits, is_sent: Array, prior_llr: int, encoding: bool) -> Bits:
    """XOR each unsent bit of a polar source code with its successive-cancellation prediction.

    The source block x has independent bits, and u = x·F^⊗n is its polar transform. Each bit of u is
    predicted from the earlier ones. The encoder maps u to its *residual*, which is 1 where an
    unsent bit is predicted wrongly, and equals u at a sent bit. The decoder maps that back to u.

    Args:
        given: u if `encoding`, and otherwise the residual; uint8, of shape (length, blocks).
        is_sent: True for each bit of u that is sent, and so not predicted; shape (length,).
        prior_llr: ln(P(0) / P(1)) for a source bit, in integer steps of 1/8.
        encoding: Whether this is the encoder.

    Returns:
        The residual if `encoding`, and otherwise u; uint8, of shape (length, blocks).
    """
    length, blocks = given.shape
    result = np.empty_like(given)
    tree = np.empty(2 * length * blocks, np.int32)  # A node of size n has the rows n to 2n − 1.
    tree[length * blocks :] = prior_llr
    partial_sums = np.empty(length * blocks, np.uint8)
    last = len(_JACOBIAN) - 1
    for row in range(length):
        # 1. Enter the largest node that starts at this row. Unless it is the root, it is a right
        # child, with the LLRs g(a, b) = b + (−1)^x·a, where x is its left sibling's codeword.
        size = row & -row if row else length
        if row:
            count = size * blocks
            first = tree[2 * count :]
            second = tree[3 * count :]
            child = tree[count:]
            left = partial_sums[row * blocks - count :]
            for i in range(count):
                child[i] = second[i] - first[i] if left[i] else second[i] + first[i]

        # 2. Descend through left children to the leaf. Their LLRs are the box-plus of a and b.
        while size > 1:
            size //= 2
            count = size * blocks
            first = tree[2 * count :]
            second = tree[3 * count :]
            child = tree[count:]
            for i in range(count):
                a = abs(first[i])
                b = abs(second[i])
                value = min(a, b) + _JACOBIAN[min(a + b, last)] - _JACOBIAN[min(abs(a - b), last)]
                child[i] = -value if (first[i] < 0) != (second[i] < 0) else value

        # 3. Predict this bit from the leaf's LLR, and feed its true value back.
        for block in range(blocks):
            prediction = tree[blocks + block] < 0 and not is_sent[row]
            result[row, block] = given[row, block] ^ prediction
            true_bit = given[row, block] if encoding else result[row, block]
            partial_sums[row * blocks + block] = true_bit

        # 4. Combine the two children's codewords in each node that this row completes.
        while row & size:
            count = size * blocks
            left = partial_sums[(row + 1) * blocks - 2 * count :]
            right = partial_sums[(row + 1) * blocks - count :]
            for i in range(count):
                left[i] ^= right[i]
            size *= 2
    return result


@kernel
def _write_stream(residual: Bits, is_sent: Array, index_bits: int) -> Bits:
    """Serialise the blocks of a polar source code as one stream of bits.

    A block is written as its sent bits; then a 1 and the index of each wrongly predicted bit, least
    significant bit first; and then a 0.

    Args:
        residual: uint8, of shape (length, blocks). It holds the value of each sent bit, and 1 for
            each other bit that is predicted wrongly.
        is_sent: True for each bit that is sent, of shape (length,).
        index_bits: The bits in an index, which is log₂(length).

    Returns:
        The stream, uint8, with one bit in each element.
    """
    length, blocks = residual.shape
    stream = np.empty(blocks * (length * (index_bits + 1) + 1), np.uint8)
    at = 0
    for block in range(blocks):
        for row in range(length):
            if is_sent[row]:
                stream[at] = residual[row, block]
                at += 1
        for row in range(length):
            if residual[row, block] and not is_sent[row]:
                flag_and_index = 2 * row + 1
                for position in range(index_bits + 1):
                    stream[at] = flag_and_index >> position & 1
                    at += 1
        stream[at] = 0
        at += 1
    return stream[:at].copy()


@kernel
def _read_stream(stream: Bits, is_sent: Array, index_bits: int, blocks: int) -> tuple[Bits, int]:
    """Parse blocks of a polar source code from a stream of bits, which may be damaged or short.

    A block consists of its sent bits; then a 1 and the index of each wrongly predicted bit, least
    significant bit first; and then a 0.

    Args:
        stream: uint8, with one bit in each element.
        is_sent: True for each bit of a block that is sent, of shape (length,).
        index_bits: The bits in an index, which is log₂(length).
        blocks: The number of blocks to read.

    Returns:
        The residual, uint8, of shape (length, blocks), and the number of stream bits used. The
        residual holds the value of each sent bit, and 1 for each wrongly predicted bit.
    """
    residual = np.zeros((len(is_sent), blocks), np.uint8)
    at = 0
    for block in range(blocks):
        for row in range(len(is_sent)):
            if is_sent[row] and at < len(stream):
                residual[row, block] = stream[at] & 1
                at += 1
        while at + index_bits < len(stream) and stream[at] & 1:
            row = 0
            for position in range(index_bits):
                row |= (stream[at + 1 + position] & 1) << position
            residual[row, block] = 1
            at += index_bits + 1
        at += 1
    return residual, min(at, len(stream))


class PolarSourceCode:
    """A lossless, variable-length polar source code for binary blocks with few ones.

    Every block is restored exactly, whatever its statistics. Each block is a row of its array.

    >>> code = PolarSourceCode(256, 0.02)
    >>> block = (np.arange(256) % 50 == 7).astype(np.uint8)[None]
    >>> stream = code.compress(block)
    >>> len(stream) < 100, np.array_equal(code.decompress(stream, 1)[0], block)
    (True, True)
    """

    def __init__(self, length: int, probability: float) -> None:
        """Design a polar source code, by measuring which bits are mispredicted in random blocks.

        Args:
            length: The bits in a block. It is a power of two, and at least 2.
            probability: The probability that a source bit is 1, from 0 to 0.5. The code compresses
                such a source best.
        """
        if length < 2 or length & (length - 1) or not 0 <= probability <= 0.5:
            raise BadInput(
                "a source code needs a power-of-two length, and a probability from 0 to 0.5"
            )
        self.length = length
        self._index_bits = length.bit_length() - 1
        odds = (1 - probability) / max(probability, _MIN_PROBABILITY)
        self._prior_llr = round(_STEPS_PER_LLR * math.log(odds))
        blocks = max(_MIN_TRAINING_BLOCKS, _TRAINING_BITS // length)
        # NumPy never changes RandomState's stream, so every host chooses the same bits.
        draws = np.random.RandomState(length).randint(0, _DRAW_RANGE, (length, blocks), np.int32)
        training = (draws < round(probability * _DRAW_RANGE)).astype(np.uint8)
        errors = self._residual(training, np.zeros(length, np.bool_)).sum(axis=1)
        # A bit is sent if that costs less than sending a flag and its index after each error.
        self._is_sent = errors * (self._index_bits + 1) > blocks

    def _residual(self, columns: Bits, is_sent: Array) -> Bits:
        """Polar-transform source blocks, and XOR each unsent bit with the decoder's prediction.

        Args:
            columns: The source bits, uint8, of shape (length, blocks).
            is_sent: True for each transformed bit that is sent as it is, of shape (length,).

        Returns:
            uint8, of shape (length, blocks): each sent bit's value, and 1 for each misprediction.
        """
        transformed = polar_transform(columns, 1) & np.uint8(1)
        return _xor_with_predictions(transformed, is_sent, self._prior_llr, True)

    def compress(self, blocks: Bits) -> Bits:
        """Compress bits of shape (blocks, length) losslessly to one flat uint8 stream of bits."""
        if np.ndim(blocks) != 2 or blocks.shape[1] != self.length:
            raise BadInput(f"blocks must have shape (blocks, {self.length})")
        residual = self._residual(np.array(blocks.T, np.uint8, order="C"), self._is_sent)
        return _write_stream(residual, self._is_sent, self._index_bits)

    def decompress(self, stream: Bits, blocks: int) -> tuple[Bits, int]:
        """Restore the first `blocks` blocks from a flat stream of bits that `compress` made.

        Returns:
            The bits, uint8, of shape (blocks, length), and the number of stream bits that they
            took. A damaged stream gives wrong bits, and no error.
        """
        stream = np.array(stream, np.uint8)
        residual, bits_used = _read_stream(stream, self._is_sent, self._index_bits, blocks)
        transformed = _xor_with_predictions(residual, self._is_sent, self._prior_llr, False)
        # Modulo 2, the polar transform is its own inverse.
        columns = polar_transform(transformed, 1) & np.uint8(1)
        return columns.T, bits_used
