"""A terminated, time-varying convolutional code, and its Viterbi decoder."""

from functools import cached_property

import numpy as np

from gr_pnc.arrays import Array, Bits
from gr_pnc.kernels.decorators import kernel

MEMORY = 6
_STATES = 1 << MEMORY
_REGISTERS = 2 * _STATES
_PARITY = np.array(
    [[(taps & register).bit_count() & 1 for register in range(_REGISTERS)]
     for taps in range(_REGISTERS)],
    np.int32,
)  # fmt: skip


class Trellis:
    """A shift register that takes one input bit a step, and then `memory` zeros.

    Step k sends the code bits edges[k] to edges[k + 1] - 1. Row k of `generator` is the response
    to input k, so it is zero outside steps k to k + memory.
    """

    def __init__(self, generator: Bits, edges: Array) -> None:
        self.generator = generator
        self.edges = edges
        self.dimension = len(generator)
        self.memory = len(edges) - 1 - self.dimension

    @cached_property
    def taps(self) -> Array:
        """For each code bit, a mask of the inputs that it adds up; bit 0 is the newest."""
        step = np.repeat(np.arange(len(self.edges) - 1), np.diff(self.edges))
        inputs, positions = np.nonzero(self.generator)
        taps = np.zeros(self.generator.shape[1], np.int64)
        np.add.at(taps, positions, 1 << (step[positions] - inputs))
        return taps

    def decode(self, llr: Array) -> Bits:
        """The most likely codewords for integer LLRs (blocks, N), each row's sum under 2^30."""
        words = np.empty(llr.shape, np.uint8)
        _viterbi(llr, self.edges, self.taps, _PARITY, words)
        return words


@kernel
def _viterbi(llr: Array, edges: Array, taps: Array, parity: Array, words: Bits) -> None:
    # No tap reads an input from before the first or after the last, so every state may start or
    # end a path: that is the same as starting and ending in state 0.
    steps = len(edges) - 1
    took_upper = np.empty((steps, _STATES), np.uint8)
    costs = np.empty(_STATES, np.int32)
    branches = np.empty(_REGISTERS, np.int32)
    for block in range(len(llr)):
        costs[:] = 0
        for step in range(steps):
            for state in range(_STATES):
                branches[2 * state] = branches[2 * state + 1] = costs[state]
            for position in range(edges[step], edges[step + 1]):
                sent, value = parity[taps[position]], llr[block, position]
                for register in range(_REGISTERS):
                    branches[register] += sent[register] * value
            for state in range(_STATES):
                lower, upper = branches[state], branches[state + _STATES]
                took_upper[step, state] = upper < lower
                costs[state] = min(lower, upper)
        state = 0
        for other in range(_STATES):
            if costs[other] < costs[state]:
                state = other
        for step in range(steps - 1, -1, -1):
            register = state + _STATES * took_upper[step, state]
            for position in range(edges[step], edges[step + 1]):
                words[block, position] = parity[taps[position], register]
            state = register >> 1
