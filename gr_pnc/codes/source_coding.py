"""Lossless polar source coding, after Cronie and Korada.

The encoder sends the rows of u = x·F^⊗n that are hard to guess, runs the decoder itself, and adds
the place of each row that the decoder would guess wrongly. A block is: the sent rows; for each
wrong guess a 1 and its row number; a 0.

Both sides must make the very same guesses, on any host, so LLRs are integers.
"""

import math

import numpy as np

from gr_pnc.arrays import Array, Bits
from gr_pnc.codes.polar import butterflies
from gr_pnc.errors import BadInput
from gr_pnc.kernels.decorators import kernel

_UNIT = 8  # integer steps in an LLR of 1
_SOFTENING = np.array([round(_UNIT * math.log1p(math.exp(-i / _UNIT))) for i in range(32)], "i4")
_TRAINING_BITS = 1 << 18


def binary_entropy(probability: float) -> float:
    """H(p), in bits."""
    return -sum(p * math.log2(p) for p in (probability, 1 - probability) if p > 0)


def flip_probability(entropy: float) -> float:
    """The p up to 1/2 whose H(p) is `entropy`."""
    from scipy.optimize import brentq  # 20 MB, which few nodes need

    return float(brentq(lambda p: binary_entropy(p) - entropy, 0, 0.5, xtol=1e-15))


@kernel
def _guess(given: Bits, sent: Array, prior: int, encoding: bool) -> Bits:
    """Map each column u to its hints (`encoding`), or hints to u.

    A hint is u itself in a row that is sent, and elsewhere whether the guess is wrong.
    """
    length, blocks = given.shape
    result = np.empty_like(given)
    tree = np.empty(2 * length * blocks, np.int32)  # a node of size n is in rows n..2n
    tree[length * blocks :] = prior
    word = np.empty(length * blocks, np.uint8)
    last = len(_SOFTENING) - 1
    for row in range(length):
        size = row & -row if row else length
        if row:
            count = size * blocks
            first, second, child = tree[2 * count :], tree[3 * count :], tree[count:]
            left = word[row * blocks - count :]
            for i in range(count):
                child[i] = second[i] - first[i] if left[i] else second[i] + first[i]
        while size > 1:
            size //= 2
            count = size * blocks
            first, second, child = tree[2 * count :], tree[3 * count :], tree[count:]
            for i in range(count):
                a, b = abs(first[i]), abs(second[i])
                least = min(a, b) + _SOFTENING[min(a + b, last)] - _SOFTENING[min(abs(a - b), last)]
                child[i] = -least if (first[i] < 0) != (second[i] < 0) else least
        for block in range(blocks):
            guess = tree[blocks + block] < 0 and not sent[row]
            result[row, block] = given[row, block] ^ guess
            word[row * blocks + block] = given[row, block] if encoding else result[row, block]
        while row & size:
            count = size * blocks
            left, right = word[(row + 1) * blocks - 2 * count :], word[(row + 1) * blocks - count :]
            for i in range(count):
                left[i] ^= right[i]
            size *= 2
    return result


@kernel
def _write(hints: Bits, sent: Array, width: int) -> Bits:
    length, blocks = hints.shape
    stream = np.empty(blocks * (length * (width + 1) + 1), np.uint8)
    at = 0
    for block in range(blocks):
        for row in range(length):
            if sent[row]:
                stream[at] = hints[row, block]
                at += 1
        for row in range(length):
            if hints[row, block] and not sent[row]:
                for place in range(width + 1):
                    stream[at] = (2 * row + 1) >> place & 1
                    at += 1
        stream[at] = 0
        at += 1
    return stream[:at].copy()


@kernel
def _read(stream: Bits, sent: Array, width: int, blocks: int) -> tuple[Bits, int]:
    hints = np.zeros((len(sent), blocks), np.uint8)
    at = 0
    for block in range(blocks):
        for row in range(len(sent)):
            if sent[row] and at < len(stream):
                hints[row, block] = stream[at] & 1
                at += 1
        while at + width < len(stream) and stream[at] & 1:
            row = 0
            for place in range(width):
                row |= (stream[at + 1 + place] & 1) << place
            hints[row, block] = 1
            at += width + 1
        at += 1
    return hints, min(at, len(stream))


class PolarSourceCode:
    """Compresses blocks of `length` bits, best when each is 1 with probability `flips`.

    Any block comes back exactly. Here a block is a row.

    >>> code = PolarSourceCode(256, 0.02)
    >>> block = (np.arange(256) % 50 == 7).astype(np.uint8)[None]
    >>> stream = code.compress(block)
    >>> len(stream) < 100, np.array_equal(code.decompress(stream, 1)[0], block)
    (True, True)
    """

    def __init__(self, length: int, flips: float) -> None:
        if length < 2 or length & (length - 1) or not 0 <= flips <= 0.5:
            raise BadInput("a source code needs a power-of-two length, and flips from 0 to 0.5")
        self.length = length
        self._width = length.bit_length() - 1
        self._prior = round(_UNIT * math.log((1 - flips) / max(flips, 1e-9)))
        # A row is sent when that is cheaper than naming it whenever its guess is wrong.
        # RandomState's stream is frozen, so every host and NumPy finds the same rows.
        blocks = max(256, _TRAINING_BITS // length)
        draws = np.random.RandomState(length).randint(0, 1 << 16, (length, blocks), np.int32)
        training = (draws < round(flips * (1 << 16))).astype(np.uint8)
        wrong = self._hints(training, np.zeros(length, np.bool_)).sum(axis=1)
        self._sent = wrong * (self._width + 1) > blocks

    def _hints(self, columns: Bits, sent: Array) -> Bits:
        return _guess(butterflies(columns, 1) & np.uint8(1), sent, self._prior, True)

    def compress(self, blocks: Bits) -> Bits:
        """All the blocks (blocks, length) as one stream of bits."""
        if np.ndim(blocks) != 2 or blocks.shape[1] != self.length:
            raise BadInput(f"blocks must have shape (blocks, {self.length})")
        hints = self._hints(np.array(blocks.T, np.uint8, order="C"), self._sent)
        return _write(hints, self._sent, self._width)

    def decompress(self, stream: Bits, blocks: int) -> tuple[Bits, int]:
        """The first `blocks` blocks, and the bits they took. A damaged stream gives wrong ones."""
        hints, used = _read(np.array(stream, np.uint8), self._sent, self._width, blocks)
        words = butterflies(_guess(hints, self._sent, self._prior, False), 1) & np.uint8(1)
        return words.T, used
