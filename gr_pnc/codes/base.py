"""The interface that a lattice needs of a code, and the codes known by name."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from gr_pnc.arrays import Array, Bits
from gr_pnc.errors import BadInput
from gr_pnc.plugins import load_class

NO_PATH = 1e20
"""The cost of an empty place in a list."""


class NestedCode(ABC):
    """Binary linear codes C_1 ⊆ C_2 ⊆ ... of one length, spanned by rows of one basis.

    The basis G is a square matrix of integers with an odd determinant; one that is unit
    triangular, up to the order of its rows and columns, will do. Code `level` (counted from 0) is
    spanned, modulo 2, by the rows `rows[:dimensions[level]]`.

    Every array here is C-contiguous, with shape (length, blocks): a block is a *column*, so that
    a loop over blocks vectorises. There is at least one block. No method may change its argument.
    A subclass is built as `Code(length, dimensions)`, comes out the same on every host, and raises
    BadInput, saying what would work, for a size that it cannot build.

    Attributes:
        length: Bits in a codeword; a power of two.
        dimensions: One for each level. They never fall, and lie in 1..length.
        rows: A permutation of range(length): the rows of G in the order that levels take them up.
            By default the natural order; a subclass may set its own.
    """

    def __init__(self, length: int, dimensions: Sequence[int]) -> None:
        self.length = length
        self.dimensions = tuple(dimensions)
        self.rows: Sequence[int] | Array = range(length)

    @abstractmethod
    def combine(self, coefficients: Array) -> Array:
        """u·G for each column u, over the integers. uint8 in and out; only modulo 16 matters."""

    @abstractmethod
    def separate(self, words: Array) -> Array:
        """x·G⁻¹ for each column x: the inverse of `combine`, modulo 16."""

    @abstractmethod
    def decode(self, level: int, llr: Array) -> Bits:
        """The likeliest codewords (0 or 1), from finite float32 LLRs; positive means 0.

        A decoder that fails may return any bits. It is never asked for a level of full dimension,
        nor for a coset: the lattice flips the LLRs' signs instead.
        """

    def quantise(self, level: int, llr: Array) -> Bits:
        """Like `decode`, for LLRs that are far from every codeword; it must be repeatable.

        Shaping and the `polar` correction use it. Any answer is valid, but a codeword that is
        nearer costs less power, or fewer bits. Override it if `decode` does badly on such input.
        """
        return self.decode(level, llr)

    def decode_list(self, level: int, llr: Array, costs: Array) -> tuple[Bits, Array, Array]:
        """Extend several paths of each block by a codeword, and keep as many of the cheapest.

        `costs` is float32 (blocks, paths), with NO_PATH or more where there is none yet, and `llr`
        has a column for each path, block by block. A codeword adds Σ|llr| over the bits where it
        goes against the LLRs. Returns the codewords, the column that each extends, and the costs.

        This default, Chase's method, decodes each path again with its weakest bits forced over.
        """
        (blocks, paths), tries = costs.shape, 4
        trials = np.repeat(llr, tries, axis=1)
        columns = np.arange(trials.shape[1])
        against = (trials < 0).view(np.uint8)
        sizes = abs(trials)
        for place, rows in enumerate(np.argpartition(sizes, 1, axis=0)[:2]):
            forced = columns[columns >> place & 1 == 1]
            sign = 2 * against[rows[forced], forced].astype(np.float32) - 1
            trials[rows[forced], forced] = sign * sizes.max(axis=0)[forced]
        if self.dimensions[level] == self.length:
            words = (trials < 0).view(np.uint8)
        else:
            coefficients = self.separate(self.decode(level, trials)) & 1
            coefficients[np.asarray(self.rows)[self.dimensions[level] :]] = 0
            words = self.combine(coefficients) & np.uint8(1)
        totals = np.repeat(costs.ravel(), tries) + (sizes * (words ^ against)).sum(axis=0)
        for back in range(1, tries):
            repeats = (words[:, back:] == words[:, :-back]).all(axis=0)
            totals[back:][repeats & (columns[back:] % tries >= back)] = NO_PATH
        kept = np.argsort(totals.reshape(blocks, -1), axis=1, kind="stable")[:, :paths]
        kept += paths * tries * np.arange(blocks)[:, None]
        return words.take(kept.ravel(), axis=1), kept.ravel() // tries, totals[kept]


_BUILT_IN = {
    "polar": "gr_pnc.codes.polar:NestedPolar",
    "ldpc": "gr_pnc.codes.ldpc:NestedLdpc",
    "convolutional": "gr_pnc.codes.convolutional:NestedConvolutional",
}
_registered: dict[str, type[NestedCode]] = {}


def register_code(name: str, code: type[NestedCode]) -> None:
    """Let this process say `code: NAME`. Any process can say `code: my.module:MyCode` instead."""
    if _registered.get(name.lower(), code) is not code or name.lower() in _BUILT_IN:
        raise BadInput(f"a code is called {name!r} already; choose another name")
    _registered[name.lower()] = code


def code_names() -> list[str]:
    return [*_BUILT_IN, *_registered]


def find_code(name: str) -> type[NestedCode]:
    """The code that is built in or registered as `name`, or is named as `module:Class`."""
    if name in _registered:
        return _registered[name]
    code: type = load_class(_BUILT_IN.get(name, name), "code", code_names())
    if not issubclass(code, NestedCode):
        raise BadInput(f"{name} is not a code; derive it from gr_pnc.codes.NestedCode")
    return code
