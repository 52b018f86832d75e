"""The exact demapper for one transmitter, worked out on the I and Q axes apart.

A hypercube of even order is square QAM, so each axis is a PAM with digits of its own, and costs
2^(order/2) likelihoods instead of 2^order. With x − known = 2^m·(p + jq), level 2m is the parity
of p + q: the box-plus of the axes' LLRs. Level 2m + 1 then sees p and q alike: their sum. A
hypercube of odd order, times φ, is the next square QAM with its level 0 known.
"""

import numpy as np

from gr_pnc.arrays import Array, kernel
from gr_pnc.lattice import likelihood, ring
from gr_pnc.lattice.constellation import Constellation
from gr_pnc.lattice.demappers import Evidence, TableEvidence

_SILENT, _NO_PENALTY = np.zeros(1, np.complex64), np.zeros(1, np.float32)


@kernel
def _on_axes(divided: Array) -> Array:
    """From `likelihood.divide`, an observation of every I value and then of every Q value."""
    count = divided.shape[1]
    seen = np.zeros((6, 2 * count), np.float32)
    for axis in range(2):
        values, gains = seen[0, axis * count :], seen[4, axis * count :]
        for i in range(count):
            gains[i] = np.sqrt(divided[2, i])
        for i in range(count):
            values[i] = divided[axis, i] * gains[i]
    return seen


@kernel
def _axis_values(known: Array, odd: bool) -> Array:
    """(2·length, columns): the real parts of `known`, times φ if `odd`, then the imaginary."""
    values = np.empty((2, known.size), np.uint8)
    digits, first, second = known.reshape(-1), values[0], values[1]
    for i in range(len(digits)):
        real, imaginary = ring.parts(digits[i])
        first[i] = real - imaginary if odd else real
        second[i] = real + imaginary if odd else imaginary
    return values.reshape(2 * len(known), -1)


class AxisDemapper:
    """For the hypercube `sent`, as the second transmitter of an observation."""

    def __init__(self, sent: Constellation) -> None:
        order = len(sent.points).bit_length() - 1
        self._odd, self._digits = order % 2, (order + 1) // 2
        self._scale = complex(sent.scale / ring.PHI_POWERS[self._odd])
        side = 1 << self._digits
        values = np.arange(1 - side // 2, 1 + side // 2)
        self._pam = (values - 0.5).astype(np.complex64)
        self._classes = (values % side).astype(np.uint8)[None]

    def __call__(self, seen: Array) -> Evidence:
        axes = _on_axes(likelihood.divide(seen, 0j, self._scale, 0j))
        tables = _SILENT, self._pam, _NO_PENALTY, self._classes, self._digits, self._digits
        on_axes = TableEvidence(likelihood.pair_llrs(axes, *tables), axes.shape[1])

        def evidence(
            level: int, known: Array, blocks: Array | None = None, soft: bool = True
        ) -> Array:
            digit, alike = divmod(level + self._odd, 2)
            llrs = on_axes(digit, _axis_values(known, bool(self._odd)), blocks)
            first, second = llrs[: len(known)], llrs[len(known) :]
            if alike or not soft:
                combined: Array = first + second if alike else first * second
                return combined
            return likelihood.box_plus(first, second)

        return evidence
