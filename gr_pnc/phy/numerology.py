"""The OFDM numerology: FFT size, cyclic prefix, and the subcarriers that follow from them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gr_pnc.arrays import Array, Samples
from gr_pnc.errors import BadInput
from gr_pnc.kernels.fft import FFT_SIZES

LEAST_PREFIX = 4


@dataclass(frozen=True)
class Numerology:
    """The shape of an OFDM symbol. Lengths are in samples.

    Of the FFT's bins 13 in 16 are used, round an empty DC bin, and one used bin in 13 is a pilot.
    A *grid* has shape (OFDM symbols, used), and a *cell* is one element of it.

    >>> shape = Numerology(128, 8)
    >>> shape.symbol_samples, shape.used, shape.cells
    (136, 104, 96)
    """

    fft_size: int = 64
    prefix: int = 16
    """The cyclic prefix."""

    def __post_init__(self) -> None:
        if self.fft_size not in FFT_SIZES:
            raise BadInput(f"an fft_size of {self.fft_size} will not do; use 64, 128 or 256")
        if not LEAST_PREFIX <= self.prefix <= self.fft_size // 2:
            raise BadInput(
                f"a prefix of {self.prefix} will not do; with an fft_size of {self.fft_size}, "
                f"use {LEAST_PREFIX} to {self.fft_size // 2}"
            )

    @cached_property
    def symbol_samples(self) -> int:
        return self.fft_size + self.prefix

    @cached_property
    def used(self) -> int:
        return self.fft_size * 13 // 16

    @cached_property
    def cells(self) -> int:
        """Data cells in an OFDM symbol."""
        return len(self.data)

    @cached_property
    def subcarriers(self) -> Array:
        """The number of each used subcarrier, from the lowest frequency up."""
        edge = self.used // 2
        return np.array([k for k in range(-edge, edge + 1) if k])

    @cached_property
    def pilots(self) -> Array:
        """The pilots' columns in a grid: ±7, ±21 and so on, 13.5 apart."""
        places = 7 + (27 * np.arange(self.used // 26) + 1) // 2
        return np.flatnonzero(np.isin(np.abs(self.subcarriers), places))

    @cached_property
    def data(self) -> Array:
        """The data's columns in a grid."""
        return np.setdiff1d(np.arange(self.used), self.pilots)

    @cached_property
    def flat(self) -> Samples:
        """A weight of 1 for each used subcarrier."""
        return np.ones(self.used, np.complex64)

    @cached_property
    def early(self) -> int:
        """The FFT window opens this early, which leaves the prefix room for precursors."""
        return min(3 * self.prefix // 8, 4 + self.prefix // 8)

    def symbols_for(self, cells: int) -> int:
        """The OFDM symbols that hold this many data cells."""
        return -(-cells // self.cells)
