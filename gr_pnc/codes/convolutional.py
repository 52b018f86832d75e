"""Nested convolutional codes of any length and rates, with up to 64 states.

Puncturing one mother code gives many rates, but the codes differ in length and are not nested. So
these codes are time-varying instead. Each is a subcode of the code of the next higher rate, its
*parent*, and has fewer and longer trellis steps. Each row of its generator matrix is the sum of
some of the parent's rows, chosen greedily to add the fewest codewords of low weight.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from gr_pnc.arrays import Array, Bits
from gr_pnc.codes.convolutional_trellis import MAX_MEMORY, Trellis
from gr_pnc.codes.triangular import TriangularCode, integer_llrs

_MAX_CANDIDATES = 32
"""The candidates that are tried for each generator row. More may give a better code, but take
longer to search. Any change gives other codes, which older nodes cannot decode."""


class NestedConvolutional(TriangularCode):
    """Nested, terminated convolutional codes, with Viterbi decoding."""

    def __init__(self, length: int, dimensions: Sequence[int]) -> None:
        """Design a convolutional code of `length` bits for each number of information bits."""
        self._trellises = {code.dimension: code for code in nested_trellises(length, dimensions)}
        generators = {dimension: code.generator for dimension, code in self._trellises.items()}
        super().__init__(length, dimensions, generators)

    def decode(self, level: int, llr: Array) -> Bits:
        """Return the most likely codewords of one level's code, by the Viterbi algorithm.

        Args:
            level: The index of the code in `dimensions`.
            llr: Log-likelihood ratios, float32, of shape (length, blocks). Positive means 0.

        Returns:
            The codewords, uint8, of shape (length, blocks).
        """
        words = self._trellises[self.dimensions[level]].decode(integer_llrs(llr))
        return np.ascontiguousarray(words.T)


def nested_trellises(length: int, dimensions: Sequence[int]) -> Iterator[Trellis]:
    """Yield nested convolutional codes of `length` bits, from the highest rate to the lowest.

    There is one code for each distinct number of information bits in `dimensions` that is less
    than `length`. Each code is a subcode of the one before it.
    """
    code = Trellis(np.eye(length, dtype=np.uint8), np.arange(length + 1))  # The code of rate 1.
    for dimension in sorted(set(dimensions) - {length}, reverse=True):
        code = _design_subcode(code, dimension)
        yield code


def _design_subcode(parent: Trellis, dimension: int) -> Trellis:
    """Design a convolutional code with `dimension` information bits that is a subcode of `parent`.

    The parent's trellis steps are merged evenly into fewer steps. Each new generator row is then a
    sum of the parent's rows that fit inside the new row's span. Of the candidate sums, the one
    that adds least to the union bound on the error probability is taken.
    """
    length = parent.generator.shape[1]
    memory = min(MAX_MEMORY, length - dimension)
    steps = dimension + memory
    parent_steps = np.arange(steps + 1) * (parent.dimension + parent.memory) // steps
    boundaries = parent.boundaries[parent_steps]
    generator = np.zeros((dimension, length), np.uint8)
    # NumPy never changes RandomState's stream, so every host builds the same code.
    random = np.random.RandomState(dimension)
    bound = _UnionBound(memory, dimension / length)
    for row in range(dimension):
        span = slice(boundaries[row], boundaries[row + memory + 1])
        parent_rows = slice(parent_steps[row], parent_steps[row + memory + 1] - parent.memory)
        candidates = _candidate_rows(parent.generator[parent_rows, span], random)
        step_length = boundaries[row + 1] - boundaries[row]
        generator[row, span] = bound.add_best_row(candidates, step_length)
    return Trellis(generator, boundaries)


def _candidate_rows(rows: Bits, random: np.random.RandomState) -> Bits:
    """Return sums modulo 2 of generator `rows`, as candidates for a row of a convolutional subcode.

    Every sum includes the first and the last row, so that it uses the whole shift register.

    Args:
        rows: Consecutive rows of the parent code's generator, of shape (rows, width).
        random: Picks _MAX_CANDIDATES of the sums, if there are more than that.

    Returns:
        The sums, uint8, of shape (candidates, width).
    """
    inner_rows = max(len(rows) - 2, 0)
    if 2**inner_rows <= _MAX_CANDIDATES:
        chosen = np.ones((2**inner_rows, len(rows)), np.float32)
        chosen[:, 1:-1] = np.arange(2**inner_rows)[:, None] >> np.arange(inner_rows) & 1
    else:
        chosen = random.randint(2, size=(_MAX_CANDIDATES, len(rows))).astype(np.float32)
        chosen[:, [0, -1]] = 1
    return np.asarray((chosen @ rows.astype(np.float32)).astype(np.int32) & 1, np.uint8)


class _UnionBound:
    """The union-Bhattacharyya bound Σ z^weight of a convolutional code that grows row by row.

    The sum runs over the paths that the rows so far can make, and is kept for each encoder state.
    It uses only products and running sums of floats. IEEE 754 fixes every bit of those, so every
    host designs the same code.
    """

    def __init__(self, memory: int, rate: float) -> None:
        """Start the bound of an empty convolutional code with 2^memory states and this `rate`."""
        self._states = 2**memory
        # This is near the Bhattacharyya parameter of a channel on which a code of this rate works.
        self._z = (1 - rate) * (1 - rate)
        # For each state: Σ z^weight over the paths that reach it.
        self._sums = np.ones(1)
        # For each state: the code bits that the encoder still sends if only zeros follow.
        self._tails = np.zeros((1, 0), np.uint8)

    def add_best_row(self, candidates: Bits, step_length: int) -> Bits:
        """Add the generator row that raises the union bound least, and advance one trellis step.

        Args:
            candidates: The possible rows of a convolutional code's generator, uint8, of shape
                (candidates, width). They start at the first code bit of the current step.
            step_length: The number of code bits in the current step.

        Returns:
            The chosen row, of shape (width,).
        """
        width = candidates.shape[1]
        z_powers = np.cumprod(np.concatenate([[1.0], np.full(width, self._z)]))
        tails = np.zeros((len(self._tails), width), np.uint8)
        tails[:, : self._tails.shape[1]] = self._tails

        # Find the Hamming weight of each candidate plus each state's tail, by correlating as ±1.
        correlation = (1 - 2 * candidates.astype(np.float32)) @ (1 - 2 * tails.T.astype(np.float32))
        weights = (width - correlation.astype(np.int64)) // 2
        increases = np.cumsum(z_powers[weights] * self._sums, axis=1)[:, -1]
        best: Bits = candidates[increases.argmin()]

        # Extend each state by the inputs 0 and 1, and merge the paths that reach the same state.
        tails = np.stack([tails, tails ^ best], axis=1).reshape(-1, width)
        sums = np.repeat(self._sums, 2) * z_powers[tails[:, :step_length].sum(axis=1, dtype=int)]
        if len(sums) > self._states:
            sums = sums[: self._states] + sums[self._states :]
        sums[0] = 1.0  # A path that has returned to state 0 has already been counted.
        self._sums = sums
        self._tails = tails[: self._states, step_length:]
        return best
