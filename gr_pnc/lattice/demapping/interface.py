"""The interface between a soft demapper and the multistage decoder."""

from collections.abc import Callable
from typing import Protocol

from gr_pnc.arrays import Array


class LevelLlrs(Protocol):
    """The source of each level's log-likelihood ratios (LLRs) for some received blocks."""

    def __call__(
        self, level: int, known: Array, blocks: Array | None = None, soft: bool = True
    ) -> Array:
        """Return the LLRs of one digit of s − known, given that the digits below it are 0.

        Here s is the lattice point in each received symbol: the sum of the transmitters' points.

        Args:
            level: The number of the binary digit, in base 1 + j.
            known: The part of s that is already decoded, uint8, with the digit of (1 + j)^l in bit
                l. Its shape is (block length, columns). Without `blocks`, it may have any shape
                whose elements are in the same order as the received symbols.
            blocks: The received code block that each column belongs to, of shape (columns,). A list
                decoder has several columns for a code block. By default, column c is code block c.
            soft: If False, only the signs of the LLRs need be right.

        Returns:
            ln(P(digit is 0) / P(digit is 1)), float32, in the shape of `known`.
        """


DemapFunction = Callable[[Array], LevelLlrs]
"""A demapper as the decoder calls it. Its argument is an observation, from `observe`."""
