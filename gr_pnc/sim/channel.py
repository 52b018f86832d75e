"""The paper's channel: additive white Gaussian noise (AWGN) of the same variance in every slot.

The model is y = x + n, where the real and imaginary parts of n each have the variance `noise_var`.
So N_0 = 2·noise_var.
"""

from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np

from gr_pnc.arrays import Array, Bits, Samples
from gr_pnc.kernels.decorators import kernel
from gr_pnc.lattice import Decoded

_NOISE_CHUNK = 1 << 13
"""The noise samples drawn in one step. More save Python calls, but overflow the CPU's cache."""
_GOLDEN_RATIO = (1 + 5**0.5) / 2


class Modem(Protocol):
    """A channel code and a modulation for one transmitter, with their decoder."""

    @property
    def block_length(self) -> int:
        """The number of symbols in a code block."""

    @property
    def bits(self) -> int:
        """The number of information bits in a code block."""

    def modulate(self, bits: Bits) -> Samples:
        """Encode information bits of shape (blocks, bits) as symbols (blocks, block_length)."""

    def decode(self, received: Samples, noise_var: float) -> Decoded:
        """Decode symbols (blocks, block_length), given the noise variance per real dimension."""


class Reception(NamedTuple):
    """What a receiver decoded of one message in each exchange of a batch.

    Attributes:
        bits: The decoded bits, of shape (exchanges, message bits).
        ok: False where the receiver knows that it failed; bool, of shape (exchanges,).
        symbols: The air time of one message, in symbols. A partly filled code block counts only
            in proportion to its message bits.
    """

    bits: Bits
    ok: Array
    symbols: float


class AwgnChannel:
    """The source of the random messages and the noise for one batch of exchanges."""

    def __init__(self, noise_var: float, frames: int, random: np.random.Generator) -> None:
        """Set up a white Gaussian noise channel.

        Args:
            noise_var: The noise variance in each real dimension.
            frames: The number of exchanges in the batch.
            random: The generator for all bits and noise.
        """
        self.noise_var = noise_var
        self.frames = frames
        self._random = random

    def random_bits(self, count: int) -> Bits:
        """Draw independent, equally likely bits, of shape (exchanges, count)."""
        packed = self._random.integers(256, size=(self.frames, -(-count // 8)), dtype=np.uint8)
        return np.unpackbits(packed, axis=1, count=count)

    def add_noise(self, symbols: Samples) -> Samples:
        """Add complex white Gaussian noise, of variance `noise_var` in each real dimension.

        This is the Box-Muller transform, n = √(−2·noise_var·ln u)·exp(jθ), for uniform u and θ.
        Unlike NumPy's own Gaussian generator, it vectorises.

        Args:
            symbols: An array of any shape. If it is contiguous complex64, it is overwritten.

        Returns:
            The noisy symbols, complex64, of the same shape.
        """
        received = np.ascontiguousarray(symbols, np.complex64)
        interleaved = received.reshape(-1).view(np.float32)
        scale = np.float32(-2 * self.noise_var)
        for first in range(0, received.size, _NOISE_CHUNK):
            count = min(_NOISE_CHUNK, received.size - first)
            uniform, angle = _uniform_and_angle(self._random.bit_generator.random_raw(count))
            squared_radius = scale * np.log(uniform)
            _add_from_polar(interleaved[2 * first :], squared_radius, np.cos(angle), np.sin(angle))
        return received

    def transmit(self, modem: Modem, bits: Bits) -> Reception:
        """Send one message per exchange over a point-to-point link: encode, add noise and decode.

        Each message is padded with random bits to whole code blocks, and interleaved. No two
        exchanges share a block, so they fail independently.

        Args:
            modem: The code and the modulation.
            bits: The messages, of shape (exchanges, message bits).
        """
        count = bits.shape[1]
        padded = np.hstack([bits, self.random_bits(-count % modem.bits)])
        interleaver, deinterleaver = _golden_interleaver(padded.shape[1])
        sent = modem.modulate(_take_columns(padded, interleaver).reshape(-1, modem.bits))
        decoded = modem.decode(self.add_noise(sent), self.noise_var)
        return Reception(
            bits=_take_columns(decoded.bits.reshape(self.frames, -1), deinterleaver[:count]),
            ok=decoded.ok.reshape(self.frames, -1).all(axis=1),
            symbols=count * modem.block_length / modem.bits,
        )


@lru_cache(maxsize=256)
def _golden_interleaver(size: int) -> tuple[Array, Array]:
    """Return a permutation that spreads the first bits of a row evenly over it, and its inverse.

    It sorts the indices i by the fractional part of i times the golden ratio. A short message is
    charged only for its share of a code block. Without the interleaver it would get the
    best-protected bits, and leave the weak ones to the padding.

    Returns:
        The input index for each output position, and the output position for each input index.
        Both are uint32, of shape (size,).
    """
    sources = np.argsort(np.arange(size) * _GOLDEN_RATIO % 1)
    return sources.astype(np.uint32), np.argsort(sources).astype(np.uint32)


@kernel
def _take_columns(bits: Bits, columns: Array) -> Bits:
    """Return `bits[:, columns]` as a new contiguous array, of shape (rows, len(columns))."""
    taken = np.empty((len(bits), len(columns)), np.uint8)
    for row in range(len(bits)):
        for i in range(len(columns)):
            taken[row, i] = bits[row, columns[i]]
    return taken


@kernel
def _uniform_and_angle(draws: Array) -> tuple[Array, Array]:
    """Split random 64-bit words into the two uniform inputs of the Box-Muller transform.

    The upper 40 bits set the radius, so the noise reaches 7.5 standard deviations. The lower 24
    bits set the angle.

    Args:
        draws: Random words, uint64, of shape (n,).

    Returns:
        Uniform numbers in (0, 1], and angles from 0 to 2π radians. Both are float32, of shape (n,).
    """
    uniform = np.empty(len(draws), np.float32)
    angle = np.empty(len(draws), np.float32)
    for i in range(len(draws)):
        draw = np.int64(draws[i])
        uniform[i] = ((draw >> 24 & 0xFF_FFFF_FFFF) + 0.5) * 2.0**-40
        angle[i] = (draw & 0xFF_FFFF) * (2 * np.pi * 2.0**-24)
    return uniform, angle


@kernel
def _add_from_polar(interleaved: Array, squared_radius: Array, cosine: Array, sine: Array) -> None:
    """Add r·(cos θ + j·sin θ) in place to each of the first n complex samples.

    Args:
        interleaved: Alternating real and imaginary parts, float32, with at least 2n elements.
        squared_radius: r², float32, of shape (n,).
        cosine: cos θ, float32, of shape (n,).
        sine: sin θ, float32, of shape (n,).
    """
    for i in range(len(squared_radius)):
        radius = np.sqrt(abs(squared_radius[i]))
        interleaved[2 * i] += radius * cosine[i]
        interleaved[2 * i + 1] += radius * sine[i]
