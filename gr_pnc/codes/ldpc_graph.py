"""Tanner graphs of nested LDPC codes, built by check splitting and progressive edge growth.

Each graph is made from that of the next higher rate, by sharing each check's edges among several
new checks. The old check is then the sum of the new ones, so the codes are nested. Every graph
stays sparse, and every bit keeps its three checks.

A graph is an int64 array of shape (length, 3). Row n lists the checks of bit n, with −1 where the
bit has fewer than three.
"""

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.kernels.decorators import inlined, kernel

BIT_DEGREE = 3
"""The number of checks on each bit, which is the column weight of the parity-check matrix."""
_TWIN_PENALTY = 1000
"""The 4-cycles that are counted for giving two bits the same three checks, which would make a
codeword of weight 2. It must be large enough to outweigh any true count."""


def empty_graph(length: int) -> Array:
    """Return the Tanner graph of the code of rate 1: shape (length, 3), with −1 for "no check"."""
    return np.full((length, BIT_DEGREE), -1, np.int64)


def split_checks(graph: Array, checks: int) -> Array:
    """Return the Tanner graph of an LDPC subcode, by splitting each check into one or more.

    Args:
        graph: The parent code's checks on each bit, int64, of shape (length, 3); −1 means none.
        checks: The number of checks in the new graph. It is more than the parent has.

    Returns:
        The new graph, in the same form.
    """
    parent_checks = int(graph.max()) + 1
    # With so few checks, three on each bit would make all the checks equal.
    degree = BIT_DEGREE if checks > BIT_DEGREE else 1
    # The edges of one parent check form a group. Edges that the parent lacks form one more.
    groups = graph.copy()
    groups[:, :degree][graph[:, :degree] < 0] = parent_checks
    checks_per_group = _allocate_checks(np.bincount(groups[groups >= 0]), checks)
    first_check = np.concatenate([[0], np.cumsum(checks_per_group)])
    # NumPy never changes RandomState's stream, so every host builds the same code.
    tie_breakers = np.random.RandomState(checks).randint(1 << 30, size=graph.shape).astype(np.int64)
    return _grow_edges(groups, first_check, tie_breakers)


def _allocate_checks(edge_counts: Array, checks: int) -> Array:
    """Share a number of LDPC `checks` among groups of edges, so that the checks have even degrees.

    Args:
        edge_counts: The number of Tanner graph edges in each group, of shape (groups,).
        checks: The total number of checks.

    Returns:
        The number of checks for each group, of shape (groups,). Each gets at least one.
    """
    allocated = np.ones(len(edge_counts), np.int64)
    for _ in range(checks - len(edge_counts)):
        allocated[np.argmax(edge_counts / allocated)] += 1
    return allocated


@inlined
def _count_short_cycles(graph: Array, joined: Array, four_cycles: Array, six_cycles: Array) -> None:
    """Count the short cycles that an edge from a new bit to each check of an LDPC code would close.

    The last element of each array of shape (checks + 1,) stands for "no check", or index −1.

    Args:
        graph: The checks of each earlier bit, of shape (bits, 3); −1 means none.
        joined: 1 for each check that the new bit has already, else 0; shape (checks + 1,).
        four_cycles: Receives the number of 4-cycles for each check; shape (checks + 1,).
        six_cycles: Receives the number of 6-cycles for each check; shape (checks + 1,).
    """
    four_cycles[:] = 0
    six_cycles[:] = 0
    for bit in range(len(graph)):
        shared = 0
        for edge in range(BIT_DEGREE):
            shared += joined[graph[bit, edge]]
        if shared:
            for edge in range(BIT_DEGREE):
                four_cycles[graph[bit, edge]] += 1 if shared == 1 else _TWIN_PENALTY
    four_cycles[-1] = 0
    for bit in range(len(graph)):
        paths = 0
        for edge in range(BIT_DEGREE):
            paths += four_cycles[graph[bit, edge]]
        if paths:
            for edge in range(BIT_DEGREE):
                six_cycles[graph[bit, edge]] += paths


@kernel
def _grow_edges(groups: Array, first_check: Array, tie_breakers: Array) -> Array:
    """Build the Tanner graph of an LDPC code by progressive edge growth.

    Each edge in turn is joined to one of the checks of its group. It takes the check that closes
    the fewest 4-cycles, then the fewest 6-cycles, and then has the lowest degree.

    Args:
        groups: The group of each of a bit's edges, of shape (length, 3); −1 means no edge.
        first_check: Group g owns the checks first_check[g] to first_check[g + 1] − 1.
        tie_breakers: Random integers, of shape (length, 3), which decide between equal checks.

    Returns:
        The checks of each bit, int64, of shape (length, 3); −1 means none.
    """
    checks = first_check[-1]
    graph = np.full(groups.shape, -1, np.int64)
    degrees = np.zeros(checks, np.int64)
    # The spare last element of these arrays stands for "no check", whose index is −1.
    joined = np.zeros(checks + 1, np.int64)
    four_cycles = np.zeros(checks + 1, np.int64)
    six_cycles = np.zeros(checks + 1, np.int64)
    for bit in range(len(groups)):
        joined[:] = 0
        for edge in range(BIT_DEGREE):
            group = groups[bit, edge]
            if group < 0:
                continue
            _count_short_cycles(graph[:bit], joined, four_cycles, six_cycles)
            best = -1
            best_cost = (0, 0, 0)
            group_size = first_check[group + 1] - first_check[group]
            for step in range(group_size):
                check = first_check[group] + (step + tie_breakers[bit, edge]) % group_size
                cost = (four_cycles[check], six_cycles[check], degrees[check])
                if not joined[check] and (best < 0 or cost < best_cost):
                    best = check
                    best_cost = cost
            if best >= 0:
                graph[bit, edge] = best
                joined[best] = 1
                degrees[best] += 1
    return graph
