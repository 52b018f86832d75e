"""Successive-cancellation list (SCL) decoding of polar codes, by min-sum and with fast nodes.

A *column* holds one path of one block, and a block's paths are adjacent. A path's metric is Σ|LLR|
over the bits in which it differs from the hard decisions, so smaller is better. `polar_tree`
describes the decoder's steps.

A path's data is never copied when the path splits. Instead each node reports the *origin* of each
survivor, which is the column that it came from, and the node's parent reads through that map.
"""

import numpy as np

from gr_pnc.arrays import Array, Bits
from gr_pnc.codes.polar_tree import COMBINE, LEFT, RATE_0, REPETITION, RIGHT, SINGLE_PARITY
from gr_pnc.kernels.decorators import kernel

_MAX_SPLITS = 24
"""The least reliable bits of one node on which paths may split. More would matter only to a list
of more than 24 paths, and would take longer. A path's flips must fit into an int32."""
_MAX_DEPTH = 32
"""A bound on the depth of the decoding tree, which is log₂(length)."""
_INFINITY = np.float32(1e30)
"""Marks a value that has been used, so that a search for the minimum skips it."""


@kernel
def _split_paths(
    metrics: Array, penalties: Array, origin: Array, flips: Array, flip: int, paths: int
) -> bool:
    """Split each path of a list decoder on one bit, and keep each block's best paths, in place.

    Each path has a twin, which also flips that bit. The best twin replaces the worst path for as
    long as its metric is smaller. All arrays have shape (blocks * paths,), block by block.

    Args:
        metrics: The path metrics, float32. Smaller is better. They are updated.
        penalties: What the flip adds to each path's metric, float32. This is overwritten.
        origin: The column from which each path descends. It is updated.
        flips: An int32 mask of the bits that each path has flipped. It is updated.
        flip: The bit that a twin adds to its mask.
        paths: The list size.

    Returns:
        Whether any twin survived.
    """
    changed = False
    for first in range(0, len(metrics), paths):
        metric = metrics[first:]
        twin_metric = penalties[first:]
        for path in range(paths):
            twin_metric[path] += metric[path]
        while True:
            best_twin = 0
            worst_path = 0
            smallest = twin_metric[0]
            largest = metric[0]
            for path in range(1, paths):
                best_twin = path if twin_metric[path] < smallest else best_twin
                worst_path = path if metric[path] > largest else worst_path
                smallest = min(smallest, twin_metric[path])
                largest = max(largest, metric[path])
            if not smallest < largest:
                break
            metric[worst_path] = smallest
            twin_metric[best_twin] = _INFINITY
            twin_metric[worst_path] = _INFINITY
            origin[first + worst_path] = origin[first + best_twin]
            flips[first + worst_path] = flips[first + best_twin] | flip
            changed = True
    return changed


@kernel
def _pop_least_reliable(magnitudes: Array, smallest: Array, positions: Array) -> None:
    """Find the smallest LLR magnitude in each column, and remove it from later searches.

    Args:
        magnitudes: A flat float32 matrix of shape (bits, columns), with one decoding path in each
            column. Each minimum is overwritten with a huge value.
        smallest: Receives each column's minimum, of shape (columns,).
        positions: Receives the row of each minimum, int32, of shape (columns,).
    """
    columns = len(smallest)
    smallest[:] = _INFINITY
    positions[:] = 0
    for row in range(len(magnitudes) // columns):
        line = magnitudes[row * columns :]
        for i in range(columns):
            positions[i] = np.int32(row) if line[i] < smallest[i] else positions[i]
            smallest[i] = min(smallest[i], line[i])
    for i in range(columns):
        magnitudes[positions[i] * columns + i] = _INFINITY


@kernel
def _decode_rate_1_or_parity(
    llr: Array, out: Array, metrics: Array, origin: Array, paths: int, even_parity: bool
) -> None:
    """List-decode a polar node that allows any word (rate 1), or any word of even parity.

    The paths start from the hard decisions, and split on the least reliable bits in turn. Each
    column holds one path of one block.

    Args:
        llr: The node's log-likelihood ratios, a flat float32 matrix of shape (size, columns).
        out: Receives the survivors' codewords at its start, uint8, in the same layout.
        metrics: The path metrics, float32, of shape (columns,). They are updated.
        origin: Holds 0, 1, 2..., and receives the column from which each survivor descends.
        paths: The list size.
        even_parity: Whether this is a single-parity-check node.
    """
    columns = len(metrics)
    size = len(llr) // columns
    max_splits = min(size, paths - 1 + even_parity, _MAX_SPLITS)
    magnitudes = np.abs(llr)
    # Bit k of a path's `flips` says whether it flips its k-th least reliable bit, in positions[k].
    positions = np.empty((max_splits, columns), np.int32)
    magnitude = np.empty(columns, np.float32)
    parity_magnitude = np.zeros(columns, np.float32)
    penalties = np.empty(columns, np.float32)
    flips = np.zeros(columns, np.int32)

    # 1. Reserve the least reliable bit, which is flipped as needed to keep the parity even.
    if even_parity:
        _pop_least_reliable(magnitudes, parity_magnitude, positions[0])
        for row in range(size):
            line = llr[row * columns :]
            for i in range(columns):
                flips[i] ^= np.int32(line[i] < 0)
        for i in range(columns):
            metrics[i] += parity_magnitude[i] * np.float32(flips[i])

    # 2. Split on the next least reliable bit, until that no longer changes any list.
    splits = int(even_parity)
    while splits < max_splits:
        _pop_least_reliable(magnitudes, magnitude, positions[splits])
        for i in range(columns):
            parity_sign = np.float32(1 - 2 * (flips[i] & 1))
            penalties[i] = magnitude[origin[i]] + parity_magnitude[origin[i]] * parity_sign
        if not _split_paths(metrics, penalties, origin, flips, 1 << splits, paths):
            break
        for i in range(columns):
            flips[i] ^= (flips[i] >> splits) & even_parity
        splits += 1

    # 3. Write each survivor's hard decisions, with its flips.
    for row in range(size):
        line = llr[row * columns :]
        bits = out[row * columns :]
        for i in range(columns):
            bits[i] = line[origin[i]] < 0
    for split in range(splits):
        for i in range(columns):
            out[positions[split, origin[i]] * columns + i] ^= flips[i] >> split & 1


@kernel
def _decode_rate_0_or_repetition(
    llr: Array, out: Array, metrics: Array, origin: Array, paths: int, rate_0: bool
) -> None:
    """List-decode a polar node whose word is all zeros (rate 0), or all equal (repetition).

    Each column holds one path of one block.

    Args:
        llr: The node's log-likelihood ratios, a flat float32 matrix of shape (size, columns).
        out: Receives the survivors' codewords at its start, uint8, in the same layout.
        metrics: The path metrics, float32, of shape (columns,). They are updated.
        origin: Holds 0, 1, 2..., and receives the column from which each survivor descends.
        paths: The list size.
        rate_0: Whether all the node's bits are frozen, so that no path splits.
    """
    columns = len(metrics)
    zeros_cost = np.zeros(columns, np.float32)
    ones_cost = np.zeros(columns, np.float32)
    for row in range(len(llr) // columns):
        line = llr[row * columns :]
        for i in range(columns):
            zeros_cost[i] += max(-line[i], np.float32(0))
            ones_cost[i] += max(line[i], np.float32(0))
    decisions = np.zeros(columns, np.int32)
    for i in range(columns):
        metrics[i] += zeros_cost[i] if rate_0 else min(zeros_cost[i], ones_cost[i])
    if not rate_0:
        # Each path has taken its better word, and may split to take the other one too.
        penalties = np.empty(columns, np.float32)
        for i in range(columns):
            penalties[i] = abs(zeros_cost[i] - ones_cost[i])
        _split_paths(metrics, penalties, origin, decisions, 1, paths)
        for i in range(columns):
            decisions[i] ^= np.int32(ones_cost[origin[i]] < zeros_cost[origin[i]])
    for row in range(len(llr) // columns):
        bits = out[row * columns :]
        for i in range(columns):
            bits[i] = decisions[i]


@kernel
def list_decode(steps: Array, llr: Array, start_metrics: Array) -> tuple[Bits, Array, Array]:
    """Decode polar blocks by successive-cancellation list decoding, from given starting paths.

    Args:
        steps: The decoder's schedule, from `decoding_steps` with `rate_0_llrs=True`.
        llr: Log-likelihood ratios (LLRs), float32, of shape (length, blocks * paths). Positive
            means 0. Column `block * paths + path` belongs to that path of that block.
        start_metrics: The path metrics so far, float32, of shape (blocks, paths). Smaller is
            better, and an unused entry holds NO_PATH or more.

    Returns:
        The surviving codewords, uint8, of shape (length, blocks * paths); the column of `llr` that
        each one extends, of shape (blocks * paths,); and their metrics, of shape (blocks, paths).
    """
    length, columns = llr.shape
    paths = start_metrics.shape[1]
    metrics = start_metrics.copy().reshape(-1)
    tree = np.empty(length * columns, np.float32)  # A node of size n has the rows n to 2n − 1.
    words = np.empty(length * columns, np.uint8)
    origin = np.empty(columns, np.uint32)
    left_origins = np.empty((_MAX_DEPTH, columns), np.uint32)  # A stack, `depth` entries high.
    reordered = np.empty(columns, np.uint8)
    depth = 0
    for index in range(len(steps)):
        operation = steps[index, 0]
        start = steps[index, 1]
        size = steps[index, 2]
        count = size * columns
        half = count // 2
        node = llr.reshape(-1) if size == length else tree[count : 2 * count]
        out = words[start * columns :]
        if operation == LEFT:  # f(a, b) = sign(a)·sign(b)·min(|a|, |b|)
            second = node[half:]
            child = tree[half:]
            for i in range(half):
                smaller = min(abs(node[i]), abs(second[i]))
                child[i] = -smaller if (node[i] < 0) != (second[i] < 0) else smaller
        elif operation == RIGHT:  # g(a, b) = b + (−1)^x·a, for the left child's survivors x
            for i in range(columns):
                left_origins[depth, i] = origin[i]
            depth += 1
            for at in range(0, half, columns):
                first = node[at:]
                second = node[half + at :]
                child = tree[half + at :]
                bits = out[at:]
                for i in range(columns):
                    sign = np.float32(1 - 2 * np.int32(bits[i]))
                    child[i] = second[origin[i]] + sign * first[origin[i]]
        elif operation == COMBINE:  # Join each survivor of the right child to its left half.
            for at in range(0, half, columns):
                bits = out[at:]
                right = out[half + at :]
                for i in range(columns):
                    reordered[i] = bits[origin[i]]
                for i in range(columns):
                    bits[i] = reordered[i] ^ right[i]
            depth -= 1
            for i in range(columns):
                origin[i] = left_origins[depth, origin[i]]
        else:  # The node is decoded in one step.
            for i in range(columns):
                origin[i] = i
            if operation in (RATE_0, REPETITION):
                rate_0 = operation == RATE_0
                _decode_rate_0_or_repetition(node, out, metrics, origin, paths, rate_0)
            else:
                even_parity = operation == SINGLE_PARITY
                _decode_rate_1_or_parity(node, out, metrics, origin, paths, even_parity)
    return words.reshape(length, columns), origin, metrics.reshape(start_metrics.shape)
