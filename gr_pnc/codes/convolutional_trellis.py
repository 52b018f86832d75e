"""A terminated, time-varying convolutional code, and its Viterbi decoder."""

from functools import cached_property

import numpy as np

from gr_pnc.arrays import Array, Bits
from gr_pnc.kernels.decorators import kernel

MAX_MEMORY = 6
"""The past input bits that the encoder holds. One more would give a stronger code, but would
double the work of the decoder."""
_STATES = 1 << MAX_MEMORY
_BRANCHES = 2 * _STATES
"""A trellis branch is numbered by the shift register's contents: 2 * (old state) + (input bit)."""
_CODE_BIT = np.array(
    [[(taps & branch).bit_count() & 1 for branch in range(_BRANCHES)] for taps in range(_BRANCHES)],
    np.int32,
)
"""`_CODE_BIT[taps, branch]` is the bit that the generator polynomial `taps` sends on a branch."""


class Trellis:
    """A terminated, time-varying convolutional code.

    The encoder's shift register takes one information bit in each step, and then `memory` zeros.

    Attributes:
        generator: The generator matrix, uint8, of shape (dimension, length). Row k is the response
            to input k, so it is zero outside steps k to k + memory.
        boundaries: Integers of shape (steps + 1,). Step k sends the code bits from boundaries[k]
            to boundaries[k + 1] − 1.
        dimension: The number of information bits.
        memory: The number of past input bits that the encoder holds.
    """

    def __init__(self, generator: Bits, boundaries: Array) -> None:
        """Describe a convolutional code by its generator matrix and its trellis steps.

        Args:
            generator: The generator matrix, uint8, of shape (information bits, code bits).
            boundaries: The first code bit of each step, and then the length; shape (steps + 1,).
        """
        self.generator = generator
        self.boundaries = boundaries
        self.dimension = len(generator)
        self.memory = len(boundaries) - 1 - self.dimension

    @cached_property
    def taps(self) -> Array:
        """The generator polynomial of each code bit, int64, of shape (length,).

        Bit i is set if the code bit's sum modulo 2 includes the input of i steps ago.
        """
        step_of_bit = np.repeat(np.arange(len(self.boundaries) - 1), np.diff(self.boundaries))
        inputs, positions = np.nonzero(self.generator)
        taps = np.zeros(self.generator.shape[1], np.int64)
        np.add.at(taps, positions, 1 << (step_of_bit[positions] - inputs))
        return taps

    def decode(self, llr: Array) -> Bits:
        """Return the most likely codewords, by the Viterbi algorithm.

        Args:
            llr: Log-likelihood ratios, int32, of shape (blocks, length). Positive means 0. The
                magnitudes in a block must sum to less than 2³⁰.

        Returns:
            The codewords, uint8, of shape (blocks, length).
        """
        words = np.empty(llr.shape, np.uint8)
        _viterbi(llr, self.boundaries, self.taps, _CODE_BIT, words)
        return words


@kernel
def _viterbi(llr: Array, boundaries: Array, taps: Array, code_bit: Array, words: Bits) -> None:
    """Decode a 64-state convolutional code by the soft-decision Viterbi algorithm.

    It finds the codeword c that minimises the path metric Σ c[n]·llr[n]. No tap reads an input from
    before the first or after the last. So a path may start and end in any state, which gives the
    same codewords as starting and ending in state 0.

    Args:
        llr: Log-likelihood ratios, int32, of shape (blocks, length). Positive means 0.
        boundaries: The first code bit of each trellis step, and then the length; (steps + 1,).
        taps: The generator polynomial of each code bit, as a 7-bit mask; shape (length,).
        code_bit: A table of shape (128, 128): the bit that a polynomial sends on a branch. A
            branch's number is 2 * (old state) + (input bit).
        words: Receives the codewords, uint8, of shape (blocks, length).
    """
    steps = len(boundaries) - 1
    took_upper = np.empty((steps, _STATES), np.uint8)
    path_metrics = np.empty(_STATES, np.int32)
    branch_totals = np.empty(_BRANCHES, np.int32)
    for block in range(len(llr)):
        path_metrics[:] = 0
        for step in range(steps):
            # Add the branch metrics to the path metrics.
            for state in range(_STATES):
                branch_totals[2 * state] = path_metrics[state]
                branch_totals[2 * state + 1] = path_metrics[state]
            for position in range(boundaries[step], boundaries[step + 1]):
                sent = code_bit[taps[position]]
                value = llr[block, position]
                for branch in range(_BRANCHES):
                    branch_totals[branch] += sent[branch] * value
            # Compare the two branches into each state, and select the survivor.
            for state in range(_STATES):
                lower = branch_totals[state]
                upper = branch_totals[state + _STATES]
                took_upper[step, state] = upper < lower
                path_metrics[state] = min(lower, upper)
        # Trace back from the best final state, and encode the path again.
        state = 0
        for other in range(_STATES):
            if path_metrics[other] < path_metrics[state]:
                state = other
        for step in range(steps - 1, -1, -1):
            branch = state + _STATES * took_upper[step, state]
            for position in range(boundaries[step], boundaries[step + 1]):
                words[block, position] = code_bit[taps[position], branch]
            state = branch >> 1
