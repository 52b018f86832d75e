"""The paper's channel: white Gaussian noise of the same variance in every slot."""

from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np

from gr_pnc.arrays import Array, Bits, Samples
from gr_pnc.kernels.decorators import kernel
from gr_pnc.lattice import Decoded

_DRAWS_AT_ONCE = 1 << 13  # few enough to stay in cache
_GOLDEN_RATIO = (1 + 5**0.5) / 2


class Modem(Protocol):
    """A code and a modulation for one sender."""

    @property
    def block_length(self) -> int: ...
    @property
    def bits(self) -> int: ...
    def modulate(self, bits: Bits) -> Samples: ...
    def decode(self, received: Samples, noise_var: float) -> Decoded: ...


class Heard(NamedTuple):
    """What came of one message in each exchange."""

    bits: Bits
    ok: Array
    """False where the receiver knows that it failed."""
    symbols: float
    """The air time of each, with the last block counted only as far as it is filled."""


class Channel:
    def __init__(self, noise_var: float, frames: int, random: np.random.Generator) -> None:
        self.noise_var = noise_var
        self.frames = frames
        self._random = random

    def random_bits(self, count: int) -> Bits:
        """`count` bits for each exchange."""
        packed = self._random.integers(256, size=(self.frames, -(-count // 8)), dtype=np.uint8)
        return np.unpackbits(packed, axis=1, count=count)

    def add_noise(self, symbols: Samples) -> Samples:
        """In place if it can, by Box and Muller's method, which unlike NumPy's own vectorises."""
        received = np.ascontiguousarray(symbols, np.complex64)
        pairs = received.reshape(-1).view(np.float32)
        for first in range(0, received.size, _DRAWS_AT_ONCE):
            count = min(_DRAWS_AT_ONCE, received.size - first)
            uniform, angle = _split(self._random.bit_generator.random_raw(count))
            scale = np.float32(-2 * self.noise_var)
            _add_polar(pairs[2 * first :], scale * np.log(uniform), np.cos(angle), np.sin(angle))
        return received

    def carry(self, modem: Modem, bits: Bits) -> Heard:
        """Send each row in blocks of its own, so that exchanges fail independently."""
        count = bits.shape[1]
        padded = np.hstack([bits, self.random_bits(-count % modem.bits)])
        sources, places = _spreading(padded.shape[1])
        sent = modem.modulate(_pick(padded, sources).reshape(-1, modem.bits))
        decoded = modem.decode(self.add_noise(sent), self.noise_var)
        return Heard(
            _pick(decoded.bits.reshape(self.frames, -1), places[:count]),
            decoded.ok.reshape(self.frames, -1).all(axis=1),
            count * modem.block_length / modem.bits,
        )


@lru_cache(maxsize=256)
def _spreading(size: int) -> tuple[Array, Array]:
    """A permutation that spreads any first part of a row evenly over it, and its inverse.

    A message pays only for its share of a block, so it must not get the best-protected bits
    and leave the weak levels to the padding.
    """
    sources = np.argsort(np.arange(size) * _GOLDEN_RATIO % 1)
    return sources.astype(np.uint32), np.argsort(sources).astype(np.uint32)


@kernel
def _pick(bits: Bits, columns: Array) -> Bits:
    picked = np.empty((len(bits), len(columns)), np.uint8)
    for row in range(len(bits)):
        for i in range(len(columns)):
            picked[row, i] = bits[row, columns[i]]
    return picked


@kernel
def _split(draws: Array) -> tuple[Array, Array]:
    """40 bits for the radius, which so reaches 7.5 deviations, and 24 for the angle."""
    uniform, angle = np.empty(len(draws), np.float32), np.empty(len(draws), np.float32)
    for i in range(len(draws)):
        draw = np.int64(draws[i])
        uniform[i] = ((draw >> 24 & 0xFF_FFFF_FFFF) + 0.5) * 2.0**-40
        angle[i] = (draw & 0xFF_FFFF) * (2 * np.pi * 2.0**-24)
    return uniform, angle


@kernel
def _add_polar(pairs: Array, squared_radius: Array, cosine: Array, sine: Array) -> None:
    for i in range(len(squared_radius)):
        radius = np.sqrt(abs(squared_radius[i]))
        pairs[2 * i] += radius * cosine[i]
        pairs[2 * i + 1] += radius * sine[i]
