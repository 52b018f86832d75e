"""The OFDM numerology: the FFT size, the cyclic prefix, and the layout of the subcarriers."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gr_pnc.arrays import Array, Samples
from gr_pnc.errors import BadInput
from gr_pnc.kernels.fft import FFT_SIZES

MIN_PREFIX = 4
"""The shortest cyclic prefix that is allowed, in samples."""

_FIRST_PILOT = 7
"""The subcarrier number of the pilot that is nearest to DC."""


@dataclass(frozen=True)
class Numerology:
    """The dimensions of an OFDM symbol.

    Of every 16 FFT bins, 13 are used subcarriers. They lie on both sides of an empty DC bin, and
    one in 13 of them is a pilot. A *grid* is a complex array of shape (OFDM symbols, `used`). Each
    of its entries is a *resource element*: one subcarrier in one OFDM symbol.

    >>> numerology = Numerology(128, 8)
    >>> numerology.symbol_samples, numerology.used, numerology.cells
    (136, 104, 96)
    """

    fft_size: int = 64
    """The length of the FFT, in samples: 64, 128 or 256."""
    prefix: int = 16
    """The length of the cyclic prefix, in samples: from 4 to half of `fft_size`."""

    def __post_init__(self) -> None:
        """Raise BadInput if the FFT size or the length of the cyclic prefix is not supported."""
        if self.fft_size not in FFT_SIZES:
            raise BadInput(f"an fft_size of {self.fft_size} is not supported; use 64, 128 or 256")
        if not MIN_PREFIX <= self.prefix <= self.fft_size // 2:
            raise BadInput(
                f"a prefix of {self.prefix} is not supported; with an fft_size of {self.fft_size}, "
                f"use {MIN_PREFIX} to {self.fft_size // 2}"
            )

    @cached_property
    def symbol_samples(self) -> int:
        """The length of one OFDM symbol with its cyclic prefix, in samples."""
        return self.fft_size + self.prefix

    @cached_property
    def used(self) -> int:
        """The number of used subcarriers, data and pilots together: 52 for an FFT size of 64."""
        return self.fft_size * 13 // 16

    @cached_property
    def cells(self) -> int:
        """The number of data resource elements in one OFDM symbol: 48 for an FFT size of 64."""
        return len(self.data)

    @cached_property
    def subcarriers(self) -> Array:
        """The signed FFT bin number of each used subcarrier, as integers of shape (used,).

        They rise from −used / 2 to used / 2, and leave out the DC bin 0.
        """
        edge = self.used // 2
        return np.array([k for k in range(-edge, edge + 1) if k])

    @cached_property
    def pilots(self) -> Array:
        """The indices of the pilots among the used subcarriers, as integers of shape (used / 13,).

        The pilots are at the FFT bins ±7, ±21, ±34, ±48 and so on: 13.5 apart, rounded up.
        """
        # One used subcarrier in 13 is a pilot, and half of them lie on each side of DC.
        pilots_per_side = self.used // 26
        bins = _FIRST_PILOT + (27 * np.arange(pilots_per_side) + 1) // 2  # 27 / 2 = 13.5.
        return np.flatnonzero(np.isin(np.abs(self.subcarriers), bins))

    @cached_property
    def data(self) -> Array:
        """The indices of the data subcarriers among the used subcarriers: all that are not pilots.

        They are rising integers, of shape (data subcarriers,): 48 for an FFT size of 64.
        """
        return np.setdiff1d(np.arange(self.used), self.pilots)

    @cached_property
    def flat(self) -> Samples:
        """A flat frequency response: 1 on each used subcarrier, complex64, of shape (used,)."""
        return np.ones(self.used, np.complex64)

    @cached_property
    def early(self) -> int:
        """The number of samples by which the FFT window opens before the cyclic prefix ends.

        This leaves room for paths that arrive before the strongest one (precursors). The rest of
        the prefix covers later echoes. It is 6 for a prefix of 16.
        """
        # 3/8 of a short prefix. Above a prefix of 16, it grows only by 1/8 of the extra length.
        return min(3 * self.prefix // 8, 4 + self.prefix // 8)

    def symbols_for(self, cells: int) -> int:
        """Return the number of OFDM symbols needed to hold `cells` data resource elements."""
        return -(-cells // self.cells)  # Divide by the number in one OFDM symbol, and round up.
