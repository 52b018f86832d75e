"""Constellations with hypercube shaping.

A transmitter of order m conveys only the class (coset) of each lattice point modulo φ^m, where
φ = 1 + j. So it sends the member of that class that has the lowest power. For even m these points
are a square QAM with 2^m points.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gr_pnc.arrays import Array, Samples
from gr_pnc.kernels.decorators import kernel
from gr_pnc.lattice import ring

_SEARCH_RADIUS = 17
"""The largest real or imaginary part that is searched. The classes repeat within 16."""


def nearest_points(order: int, centre: complex) -> Array:
    """Return the Gaussian integer nearest to `centre` in each class (coset) modulo (1 + j)^order.

    Element i is the point nearest to `centre` among Σ (bit l of i)·φ^l + φ^order·z. Here φ = 1 + j,
    and z runs over the Gaussian integers (a + jb with whole a and b). For example, order 2 and
    centre 0.5 + 0.5j give [0, 1, 1 + j, j]. A fixed rule breaks ties.

    Args:
        order: The number of bits in an index i, from 0 to 8.
        centre: The point of the complex plane from which distance is measured.

    Returns:
        Complex numbers, of shape (2^order,).
    """
    axis = np.arange(-_SEARCH_RADIUS, _SEARCH_RADIUS + 1)
    candidates = (axis[:, None] + 1j * axis).ravel()
    offset = candidates - centre
    # The last key, the squared distance, sorts first. The next two break ties alike for opposite
    # points, which keeps the mean of the constellation at the centre.
    sort_keys = (
        offset.imag,
        offset.real,
        offset.real * offset.imag,
        abs(offset.real),
        offset.real**2 + offset.imag**2,
    )
    ranked = candidates[np.lexsort(sort_keys)]
    _, first_in_class = np.unique(ring.digits_of(ranked) & (2**order - 1), return_index=True)
    points: Array = ranked[first_in_class]
    return points


@kernel
def _look_up_transposed(table: Samples, digits: Array) -> Samples:
    """Map bytes to constellation symbols by a table, and transpose the result.

    `digits` is uint8, of shape (block length, code blocks), and `table` is complex64, of shape
    (256,). The result is complex64, of shape (code blocks, block length), with result[k, i] =
    table[digits[i, k]].
    """
    length, blocks = digits.shape
    symbols = np.empty((blocks, length), np.complex64)
    for block in range(blocks):
        for i in range(length):
            symbols[block, i] = table[digits[i, block]]
    return symbols


@dataclass(frozen=True, eq=False)
class Constellation:
    """The symbols that one transmitter sends: symbol = scale·(point − centre).

    Attributes:
        points: One Gaussian integer from each class modulo φ^order, where φ = 1 + j. They are
            complex, of shape (2^order,), and bit l of an index is digit l of the point.
        probabilities: The probability with which each point is sent, of shape (2^order,).
        centre: The mean of the points.
        scale: φ^k, where k is the number of empty levels at the bottom of the lattice. The rest
            of the package leaves those levels out.
    """

    points: Array
    probabilities: Array
    centre: complex
    scale: complex

    @classmethod
    def hypercube(cls, order: int, scale: complex = 1) -> "Constellation":
        """Return the zero-mean constellation of 2^order equally likely points at spacing |scale|.

        An even order gives a square QAM. An odd order gives every second point of the next larger
        square QAM, divided by 1 + j. Order 0 is a silent transmitter. The transmitter sends
        scale·(point − centre), and the result has these fields:

        - `points`: Complex integers, (2^order,). Bit l of an index is the point's binary digit of
          (1 + j)^l. For example, order 2 gives [0, 1, 1 + j, j].
        - `probabilities`: 2^−order for each point, (2^order,).
        - `centre`: The complex mean of the points.
        - `scale`: The argument, unchanged.

        >>> [Constellation.hypercube(order).power for order in range(5)]
        [0.0, 0.25, 0.5, 1.25, 2.5]
        """
        if order == 0:
            centre = 0j
        elif order % 2:
            centre = 0.5 + 0j  # The middle of an edge of the integer grid.
        else:
            centre = 0.5 + 0.5j  # The middle of a square of the integer grid.
        return cls(nearest_points(order, centre), np.full(2**order, 2.0**-order), centre, scale)

    @cached_property
    def symbols(self) -> Samples:
        """Return the symbol that is sent for each constellation point, complex64, (points,).

        Each is scale·(point − centre), in the order of `points`. The symbols have zero mean, and
        their power is not normalised.
        """
        symbols: Samples = (self.scale * (self.points - self.centre)).astype(np.complex64)
        return symbols

    @cached_property
    def power(self) -> float:
        """Return the constellation's mean |symbol|² (linear), weighted by the probabilities."""
        return float(np.sum(self.probabilities * (self.symbols.real**2 + self.symbols.imag**2)))

    @cached_property
    def _symbols_by_digits(self) -> Samples:
        """Return the constellation's 2^m symbols, repeated to a complex64 table of shape (256,).

        The index is a lattice point's byte of binary digits in base 1 + j. Because of the
        repetition, only its low m bits choose the symbol.
        """
        return np.resize(self.symbols, 256)

    @cached_property
    def symbols_by_parts(self) -> Samples:
        """Return a complex64 table (256,) of the symbol that is sent for any lattice point a + jb.

        The index is 16·(a modulo 16) + (b modulo 16). A constellation of 2^m points sends the
        symbol of its own point that equals a + jb modulo (1 + j)^m.
        """
        symbols: Samples = self._symbols_by_digits[ring.DIGITS]
        return symbols

    def modulate(self, digits: Array) -> Samples:
        """Map lattice points to symbols: result[k, n] = symbols[digits[n, k] modulo len(symbols)].

        So a constellation of 2^m symbols uses the low m bits of each byte, and ignores the others.

        Args:
            digits: The points, uint8, of shape (block length, code blocks). Bit l is a point's
                binary digit of (1 + j)^l.

        Returns:
            The symbols, complex64, transposed to shape (code blocks, block length).
        """
        return _look_up_transposed(self._symbols_by_digits, digits)

    def digits_of(self, symbols: Samples) -> Array:
        """Return the lattice points round(symbol / scale + centre) of noiseless symbols.

        Args:
            symbols: complex64, of shape (code blocks, block length).

        Returns:
            The points, with the real and the imaginary part each taken modulo 16. Each is one
            uint8, with the binary digit of (1 + j)^l in bit l. The shape is transposed: (block
            length, code blocks). All eight digits are returned, also those above the digits that
            label a constellation symbol.
        """
        return ring.nearest_digits(symbols, complex(1 / self.scale), complex(self.centre))
