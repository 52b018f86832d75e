"""The interface between a soft demapper and the multistage decoder."""

from collections.abc import Callable
from typing import Protocol

from gr_pnc.arrays import Array


class LevelLlrs(Protocol):
    """The source of each level's log-likelihood ratios (LLRs) for some received blocks."""

    def __call__(
        self, level: int, known: Array, blocks: Array | None = None, soft: bool = True
    ) -> Array:
        """Return the LLR of one digit of each received lattice point s, given its lower digits.

        The LLR is ln(P(digit `level` of s equals that of `known`) / P(it differs)). Both
        probabilities count only the points s whose lower digits equal those of `known`. Here
        s = Σ d_l·(1 + j)^l, with binary digits d_l, is the sum of the transmitters' points.

        Args:
            level: The number l of the digit, from 0.
            known: The decoded part of each s, uint8, with d_l in bit l. Its shape is
                (block length, columns). Without `blocks`, it may have any shape whose elements are
                in the same order as the received symbols.
            blocks: The index of the received code block for each column, of shape (columns,). A
                list decoder has several columns for a code block. By default, column c is code
                block c.
            soft: If False, only the signs of the LLRs need be right.

        Returns:
            The LLRs, float32, in the shape of `known`.
        """


DemapFunction = Callable[[Array], LevelLlrs]
"""A demapper as the decoder calls it. Its argument is an observation, from `observe`."""
