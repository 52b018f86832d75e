"""Hypercube shaping: the point of least power in each class modulo φ^order."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gr_pnc.arrays import Array, Samples
from gr_pnc.kernels.decorators import kernel
from gr_pnc.lattice import ring


def nearest_points(order: int, centre: complex) -> Array:
    """For each class modulo φ^order, by its digits, the Gaussian integer nearest to `centre`."""
    span = np.arange(-17, 18)
    grid = (span[:, None] + 1j * span).ravel()
    offset = grid - centre
    # Ties go by a rule that treats opposite points alike, which keeps the mean at the centre.
    ranked = grid[
        np.lexsort(
            (
                offset.imag,
                offset.real,
                offset.real * offset.imag,
                abs(offset.real),
                offset.real**2 + offset.imag**2,
            )
        )
    ]
    _, first = np.unique(ring.digits_of(ranked) & (2**order - 1), return_index=True)
    points: Array = ranked[first]
    return points


@kernel
def _look_up(table: Samples, digits: Array) -> Samples:
    length, blocks = digits.shape
    symbols = np.empty((blocks, length), np.complex64)
    for block in range(blocks):
        for i in range(length):
            symbols[block, i] = table[digits[i, block]]
    return symbols


@dataclass(frozen=True, eq=False)
class Constellation:
    """What one transmitter sends: scale·(point − centre).

    Attributes:
        points: A Gaussian integer for each class, indexed by its digits.
        shares: How often each point is sent.
        centre: The points' mean.
        scale: φ^k, where the lowest k levels are empty; the rest of the library leaves them out.
    """

    points: Array
    shares: Array
    centre: complex
    scale: complex

    @classmethod
    def hypercube(cls, order: int, scale: complex = 1) -> "Constellation":
        """Equally likely points. Order 0 is silence.

        >>> [Constellation.hypercube(order).power for order in range(5)]
        [0.0, 0.25, 0.5, 1.25, 2.5]
        """
        centre = 0j if order == 0 else 0.5 + 0j if order % 2 else 0.5 + 0.5j
        return cls(nearest_points(order, centre), np.full(2**order, 2.0**-order), centre, scale)

    @cached_property
    def symbols(self) -> Samples:
        """The symbol for each point."""
        symbols: Samples = (self.scale * (self.points - self.centre)).astype(np.complex64)
        return symbols

    @cached_property
    def power(self) -> float:
        return float(np.sum(self.shares * (self.symbols.real**2 + self.symbols.imag**2)))

    @cached_property
    def _by_digits(self) -> Samples:
        return np.resize(self.symbols, 256)

    @cached_property
    def by_parts(self) -> Samples:
        """The symbol for 16·(real part) + (imaginary part), each modulo 16."""
        symbols: Samples = self._by_digits[ring.DIGITS]
        return symbols

    def modulate(self, digits: Array) -> Samples:
        """Digits (length, blocks) to symbols (blocks, length)."""
        return _look_up(self._by_digits, digits)

    def digits_of(self, symbols: Samples) -> Array:
        """All eight digits (length, blocks) of the points behind symbols (blocks, length)."""
        return ring.nearest_digits(symbols, complex(1 / self.scale), complex(self.centre))
