"""Nested convolutional codes of any length and rates, with 64 states.

Puncturing one mother code gives many rates, but neither one length nor nesting. So these codes vary
with time: each is a subcode of the one of next higher rate, with fewer and longer steps, and each
of its rows is the sum of that code's rows that adds the fewest light codewords.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from gr_pnc.arrays import Array, Bits
from gr_pnc.codes.convolutional_trellis import MEMORY, Trellis
from gr_pnc.codes.triangular import TriangularCode, whole_llrs

_CANDIDATES = 32


class NestedConvolutional(TriangularCode):
    def __init__(self, length: int, dimensions: Sequence[int]) -> None:
        self._trellises = {code.dimension: code for code in nested_trellises(length, dimensions)}
        generators = {dimension: code.generator for dimension, code in self._trellises.items()}
        super().__init__(length, dimensions, generators)

    def decode(self, level: int, llr: Array) -> Bits:
        words = self._trellises[self.dimensions[level]].decode(whole_llrs(llr))
        return np.ascontiguousarray(words.T)


def nested_trellises(length: int, dimensions: Sequence[int]) -> Iterator[Trellis]:
    """A code for each dimension under `length`, from the largest down."""
    code = Trellis(np.eye(length, dtype=np.uint8), np.arange(length + 1))
    for dimension in sorted(set(dimensions) - {length}, reverse=True):
        code = _subcode(code, dimension)
        yield code


def _subcode(parent: Trellis, dimension: int) -> Trellis:
    length = parent.generator.shape[1]
    memory = min(MEMORY, length - dimension)
    steps = dimension + memory
    parent_steps = np.arange(steps + 1) * (parent.dimension + parent.memory) // steps
    edges = parent.edges[parent_steps]
    generator = np.zeros((dimension, length), np.uint8)
    # RandomState's stream is frozen, so every host and NumPy version builds the same code.
    random = np.random.RandomState(dimension)
    bound = _UnionBound(memory, dimension / length)
    for row in range(dimension):
        window = slice(edges[row], edges[row + memory + 1])
        fitting = slice(parent_steps[row], parent_steps[row + memory + 1] - parent.memory)
        candidates = _sums_of(parent.generator[fitting, window], random)
        generator[row, window] = bound.add_best(candidates, edges[row + 1] - edges[row])
    return Trellis(generator, edges)


def _sums_of(rows: Bits, random: np.random.RandomState) -> Bits:
    """Sums that hold the first and the last row, and so use the whole shift register."""
    inner = max(len(rows) - 2, 0)
    if 2**inner <= _CANDIDATES:
        chosen = np.ones((2**inner, len(rows)), np.float32)
        chosen[:, 1:-1] = np.arange(2**inner)[:, None] >> np.arange(inner) & 1
    else:
        chosen = random.randint(2, size=(_CANDIDATES, len(rows))).astype(np.float32)
        chosen[:, [0, -1]] = 1
    return np.asarray((chosen @ rows.astype(np.float32)).astype(np.int32) & 1, np.uint8)


class _UnionBound:
    """Σ z^weight over the codewords that the rows so far can make, kept by encoder state.

    Only products and running sums of floats are used: IEEE 754 fixes their every bit.
    """

    def __init__(self, memory: int, rate: float) -> None:
        self._states = 2**memory
        # Near the Bhattacharyya parameter of a channel on which a code of this rate works.
        self._z = (1 - rate) * (1 - rate)
        self._sums = np.ones(1)
        self._tails = np.zeros((1, 0), np.uint8)  # what each state sends if only zeros follow

    def add_best(self, candidates: Bits, step_length: int) -> Bits:
        """Take the candidate row that adds least to the bound, and move on by one step."""
        width = candidates.shape[1]
        powers = np.cumprod(np.concatenate([[1.0], np.full(width, self._z)]))
        tails = np.zeros((len(self._tails), width), np.uint8)
        tails[:, : self._tails.shape[1]] = self._tails
        agreement = (1 - 2 * candidates.astype(np.float32)) @ (1 - 2 * tails.T.astype(np.float32))
        weights = (width - agreement.astype(np.int64)) // 2
        best: Bits = candidates[np.cumsum(powers[weights] * self._sums, axis=1)[:, -1].argmin()]

        tails = np.stack([tails, tails ^ best], axis=1).reshape(-1, width)
        sums = np.repeat(self._sums, 2) * powers[tails[:, :step_length].sum(axis=1, dtype=int)]
        if len(sums) > self._states:
            sums = sums[: self._states] + sums[self._states :]
        sums[0] = 1.0  # a codeword that has come back to state 0 is counted already
        self._sums, self._tails = sums, tails[: self._states, step_length:]
        return best
