"""The interface between a Construction D lattice and its binary codes, and the codes by name."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from gr_pnc.arrays import Array, Bits
from gr_pnc.errors import BadInput
from gr_pnc.plugins import load_class

NO_PATH = 1e20
"""The path metric that marks an unused entry in a list decoder's list. It stands for infinity."""

_CHASE_BITS = 2
"""The least reliable bits that the Chase decoder flips. One more finds more codewords, but
doubles the work."""
_CHASE_TRIALS = 2**_CHASE_BITS


class NestedCode(ABC):
    """Binary linear codes C_1 ⊆ C_2 ⊆ ... of one length, spanned by the rows of one basis.

    The basis G is a square integer matrix with an odd determinant. A matrix that is unit
    triangular, up to the order of its rows and columns, will do. The code of `level` (counted from
    0) is spanned, modulo 2, by the rows `rows[:dimensions[level]]` of G.

    Every array of bits or log-likelihood ratios (LLRs) is C-contiguous, of shape (length, blocks).
    A block is a *column*, so that a loop over blocks vectorises. There is at least one block. No
    method may change its arguments.

    A subclass is built as `Code(length, dimensions)`, and must give the same code on every host.
    For a size that it cannot build, it raises BadInput and says what would work.

    Attributes:
        length: The number of bits in a codeword. It is a power of two.
        dimensions: The number of information bits of each level's code. They never decrease, and
            lie between 1 and `length`.
        rows: A permutation of range(length): the rows of G in the order in which the codes use
            them. By default it is the natural order. A subclass may set its own.
    """

    def __init__(self, length: int, dimensions: Sequence[int]) -> None:
        """Set the codeword length and each level's number of information bits."""
        self.length = length
        self.dimensions = tuple(dimensions)
        self.rows: Sequence[int] | Array = range(length)

    @abstractmethod
    def combine(self, coefficients: Array) -> Array:
        """Encode over the integers: return x = u·G for each block u, where G is the basis.

        Args:
            coefficients: The blocks u, uint8, of shape (length, blocks).

        Returns:
            The words x, uint8, of the same shape. Only their values modulo 16 matter.
        """

    @abstractmethod
    def separate(self, words: Array) -> Array:
        """Invert `combine`: return u = x·G⁻¹ for each block x, where G is the basis.

        Args:
            words: The blocks x, uint8, of shape (length, blocks).

        Returns:
            The coefficients u, uint8, of the same shape. Only their values modulo 16 matter.
        """

    @abstractmethod
    def decode(self, level: int, llr: Array) -> Bits:
        """Return the most likely codeword of one level's code for each block.

        This is never called for a level whose dimension is `length`. Nor is it called for a coset
        of the code: the lattice flips the signs of the LLRs instead.

        Args:
            level: The index of the code in `dimensions`.
            llr: Finite log-likelihood ratios, float32, of shape (length, blocks). Positive means 0.

        Returns:
            The codewords, uint8 0 or 1, of shape (length, blocks). A decoder that fails may return
            any bits.
        """

    def quantise(self, level: int, llr: Array) -> Bits:
        """Return a codeword near each block, even if the block is far from every codeword.

        Shaping and the `polar` correction use the code as a vector quantiser in this way. The same
        input must always give the same result. Any result is valid, but a nearer codeword costs
        less transmit power, or fewer correction bits. By default this calls `decode`. Override it
        if `decode` does badly on such input.

        Args:
            level: The index of the code in `dimensions`.
            llr: Log-likelihood ratios, float32, of shape (length, blocks). Positive means 0.

        Returns:
            The codewords, uint8 0 or 1, of shape (length, blocks).
        """
        return self.decode(level, llr)

    def decode_list(self, level: int, llr: Array, costs: Array) -> tuple[Bits, Array, Array]:
        """List-decode one level: extend each block's paths by a codeword, and keep the best ones.

        A path is one hypothesis for the levels that are already decoded. A codeword adds Σ|llr| to
        the path's metric, summed over the bits in which it differs from the hard decisions.

        This default is Chase decoding. It decodes each path four times, with every pattern of
        flips of the path's two least reliable bits.

        Args:
            level: The index of the code in `dimensions`.
            llr: Log-likelihood ratios, float32, of shape (length, blocks * paths). Positive means
                0. Column `block * paths + path` belongs to that path of that block.
            costs: The path metrics so far, float32, of shape (blocks, paths). Smaller is better,
                and an unused entry holds NO_PATH or more.

        Returns:
            The surviving codewords, uint8, of shape (length, blocks * paths); the column of `llr`
            that each one extends, of shape (blocks * paths,); and their path metrics, of shape
            (blocks, paths).
        """
        blocks, paths = costs.shape
        trials = np.repeat(llr, _CHASE_TRIALS, axis=1)
        hard = (trials < 0).view(np.uint8)
        magnitudes = abs(trials)
        _force_chase_patterns(trials, hard, magnitudes)
        if self.dimensions[level] == self.length:
            words = (trials < 0).view(np.uint8)
        else:
            # A decoder that fails may return any bits, so re-encode them to get true codewords.
            coefficients = self.separate(self.decode(level, trials)) & 1
            coefficients[np.asarray(self.rows)[self.dimensions[level] :]] = 0
            words = self.combine(coefficients) & np.uint8(1)
        metrics = np.repeat(costs.ravel(), _CHASE_TRIALS) + (magnitudes * (words ^ hard)).sum(
            axis=0
        )
        _discard_duplicates(words, metrics)
        kept = np.argsort(metrics.reshape(blocks, -1), axis=1, kind="stable")[:, :paths]
        kept += paths * _CHASE_TRIALS * np.arange(blocks)[:, None]
        return words.take(kept.ravel(), axis=1), kept.ravel() // _CHASE_TRIALS, metrics[kept]


def _force_chase_patterns(trials: Array, hard: Bits, magnitudes: Array) -> None:
    """Apply the test patterns of Chase decoding to four copies of each word's LLRs, in place.

    Copy k has its i-th least reliable bit flipped if bit i of k is set. A flipped bit gets the
    largest LLR magnitude in its word, so that the decoder keeps it.

    Args:
        trials: Log-likelihood ratios (LLRs), float32, of shape (length, 4 * words), with the four
            copies of a word in adjacent columns. It receives the flipped LLRs.
        hard: The hard decisions `trials < 0` before the flips, uint8, of the same shape.
        magnitudes: `abs(trials)` before the flips.
    """
    columns = np.arange(trials.shape[1])
    least_reliable = np.argpartition(magnitudes, _CHASE_BITS - 1, axis=0)[:_CHASE_BITS]
    for rank, rows in enumerate(least_reliable):
        flipped = columns[columns >> rank & 1 == 1]
        sign = 2 * hard[rows[flipped], flipped].astype(np.float32) - 1
        trials[rows[flipped], flipped] = sign * magnitudes.max(axis=0)[flipped]


def _discard_duplicates(words: Bits, metrics: Array) -> None:
    """Discard each Chase trial that found the same codeword as an earlier trial of the same path.

    Args:
        words: The codewords, of shape (length, 4 * paths), with the four trials of a path in
            adjacent columns.
        metrics: Their path metrics, of shape (4 * paths,). A duplicate's receives NO_PATH.
    """
    trial_numbers = np.arange(words.shape[1]) % _CHASE_TRIALS
    for lag in range(1, _CHASE_TRIALS):
        repeats = (words[:, lag:] == words[:, :-lag]).all(axis=0)
        metrics[lag:][repeats & (trial_numbers[lag:] >= lag)] = NO_PATH


_BUILT_IN = {
    "polar": "gr_pnc.codes.polar:NestedPolar",
    "ldpc": "gr_pnc.codes.ldpc:NestedLdpc",
    "convolutional": "gr_pnc.codes.convolutional:NestedConvolutional",
}
_registered: dict[str, type[NestedCode]] = {}


def register_code(name: str, code: type[NestedCode]) -> None:
    """Let configs in this process select the class `code` as `coding.code: NAME`.

    Without registering, any process can name the class as `coding.code: my.module:MyCode`.

    Raises:
        BadInput: Another code already has this name, in upper or lower case.
    """
    if _registered.get(name.lower(), code) is not code or name.lower() in _BUILT_IN:
        raise BadInput(f"a code is called {name!r} already; choose another name")
    _registered[name.lower()] = code


def code_names() -> list[str]:
    """Return the names of the built-in and the registered channel codes."""
    return [*_BUILT_IN, *_registered]


def find_code(name: str) -> type[NestedCode]:
    """Return the code class that is built in or registered as `name`, or named as `module:Class`.

    Raises:
        BadInput: There is no such class, or it does not derive from NestedCode.
    """
    if name in _registered:
        return _registered[name]
    code: type = load_class(_BUILT_IN.get(name, name), "code", code_names())
    if not issubclass(code, NestedCode):
        raise BadInput(f"{name} is not a code; derive it from gr_pnc.codes.NestedCode")
    return code
