"""Tanner graphs of nested LDPC codes, grown edge by edge.

Each graph comes from that of the next higher rate by check splitting: a check's edges are shared
among several new checks. The old check is then the sum of the new ones, so the codes are nested,
and yet every graph is sparse and every bit keeps its three checks.

A graph is an array (length, 3): the checks of each bit, with -1 where it has fewer.
"""

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.kernels.decorators import kernel

BIT_DEGREE = 3
_TWIN_PENALTY = 1000


def empty_graph(length: int) -> Array:
    """The graph of the code of rate 1."""
    return np.full((length, BIT_DEGREE), -1, np.int64)


def split_checks(graph: Array, checks: int) -> Array:
    """A graph with `checks` checks, more than `graph` has, whose code lies inside that one's."""
    parents = int(graph.max()) + 1
    # With so few checks, three to a bit would make them all the same.
    degree = BIT_DEGREE if checks > BIT_DEGREE else 1
    # Edges that the parent graph lacks form one more family, with checks of its own.
    families = graph.copy()
    families[:, :degree][graph[:, :degree] < 0] = parents
    sizes = _share(np.bincount(families[families >= 0]), checks)
    first_child = np.concatenate([[0], np.cumsum(sizes)])
    # RandomState's stream is frozen, so every host and NumPy version builds the same code.
    ties = np.random.RandomState(checks).randint(1 << 30, size=graph.shape).astype(np.int64)
    return _connect(families, first_child, ties)


def _share(edges: Array, checks: int) -> Array:
    """How many checks each family gets: at least one, and otherwise by its count of edges."""
    sizes = np.ones(len(edges), np.int64)
    for _ in range(checks - len(edges)):
        sizes[np.argmax(edges / sizes)] += 1
    return sizes


@kernel
def _connect(families: Array, first_child: Array, ties: Array) -> Array:
    """Join each edge to the check of its family that closes the fewest short cycles."""
    length, checks = len(families), first_child[-1]
    graph = np.full(families.shape, -1, np.int64)
    degrees = np.zeros(checks, np.int64)
    # One spare element at the end stands for "no check", whose index is -1.
    joined = np.zeros(checks + 1, np.int64)
    four_cycles = np.zeros(checks + 1, np.int64)
    six_cycles = np.zeros(checks + 1, np.int64)
    for bit in range(length):
        joined[:] = 0
        for edge in range(BIT_DEGREE):
            family = families[bit, edge]
            if family < 0:
                continue
            four_cycles[:] = 0
            six_cycles[:] = 0
            for other in range(bit):
                a, b, c = graph[other, 0], graph[other, 1], graph[other, 2]
                shared = joined[a] + joined[b] + joined[c]
                if shared:
                    # Two bits with the same three checks would be a codeword of weight 2.
                    cycles = 1 if shared == 1 else _TWIN_PENALTY
                    four_cycles[a] += cycles
                    four_cycles[b] += cycles
                    four_cycles[c] += cycles
            four_cycles[-1] = 0
            for other in range(bit):
                a, b, c = graph[other, 0], graph[other, 1], graph[other, 2]
                paths = four_cycles[a] + four_cycles[b] + four_cycles[c]
                if paths:
                    six_cycles[a] += paths
                    six_cycles[b] += paths
                    six_cycles[c] += paths
            best, least = -1, (0, 0, 0)
            start, size = first_child[family], first_child[family + 1] - first_child[family]
            for step in range(size):
                check = start + (step + ties[bit, edge]) % size
                cost = (four_cycles[check], six_cycles[check], degrees[check])
                if not joined[check] and (best < 0 or cost < least):
                    best, least = check, cost
            if best >= 0:
                graph[bit, edge] = best
                joined[best] = 1
                degrees[best] += 1
    return graph
