"""The search for the best mode, given each hop's chance of success at each MCS.

Chances are logarithms. A *demand* is five numbers: the share (the robot's bits over the
controller's) that is wanted, the aversion to loss, the bytes that the robot and the controller
each need at least, and the bytes of a cycle that carry no data.
"""

import math

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.kernels.decorators import kernel
from gr_pnc.link.format.mode_space import bytes_in_turn

WORTHLESS = -1e9
_LOSS_THAT_REPEATS_HIDE = 0.01


@kernel
def worth(
    robot: float, controller: float, from_robot: float, from_controller: float, demand: Array
) -> float:
    """The logarithm of a weighted geometric mean of both ends' goodputs.

    `robot` and `controller` are their bytes in a cycle, and the next two their frames' chances.
    What the end with less to say gets beyond its share counts for nothing. With deadlines, both
    want room for repeats, and misses go as a power of the loss: its ratios count, not its gaps.
    """
    share, aversion, overhead = demand[0], demand[1], demand[4]
    if min(robot, controller) <= overhead:
        return WORTHLESS
    short = max(demand[2] / robot, demand[3] / controller)
    if short > 0:
        misses = math.log1p(-from_robot / _LOSS_THAT_REPEATS_HIDE)
        misses += math.log1p(-from_controller / _LOSS_THAT_REPEATS_HIDE)
        room = math.log(robot - overhead) + math.log(controller - overhead)
        return float((room - aversion * misses) / 2 - (1e3 * short if short > 1 else 0.0))
    minor = math.log(robot - overhead) + aversion * from_robot
    major = math.log(controller - overhead) + aversion * from_controller
    if share > 1:
        share, major, minor = 1 / share, minor, major
    weight = share / (1 + share)
    return float((1 - weight) * major + weight * min(minor, major + math.log(share)))


@kernel
def worth_in_turn(
    rows: Array,
    share: float,
    xor: bool,
    chances: Array,
    bits: Array,
    blocks: int,
    demand: Array,
    exact: bool,
) -> float:
    """Of XOR or routing with these rows of the single-user table, in the order of Hops."""
    to_controller = rows[2] if xor else rows[3]
    block_bits = bits[rows[0]], bits[rows[1]], bits[rows[2]], bits[to_controller]
    if exact:
        held = bytes_in_turn(block_bits, share, blocks, xor)
        robot, controller = float(held[0]), float(held[1])
    else:
        down = max(share, 1) / block_bits[2] if xor else 1 / block_bits[2] + share / block_bits[3]
        controller = blocks / 8 / (share / block_bits[0] + 1 / block_bits[1] + down)
        robot = share * controller
    from_robot = chances[0, rows[0]] + chances[3, to_controller]
    from_controller = chances[1, rows[1]] + chances[2, rows[2]]
    if xor:  # where the two overlap, either uplink spoils both
        from_robot += chances[1, rows[1]] * min(1 / share, 1.0)
        from_controller += chances[0, rows[0]] * min(share, 1.0)
    return worth(robot, controller, from_robot, from_controller, demand)


@kernel
def best_in_turn(
    share: float, xor: bool, chances: Array, bits: Array, blocks: int, demand: Array
) -> tuple[float, Array]:
    """By one hop at a time: first as if code blocks could be split, and then as they really fit."""
    rows, most = np.zeros(4, np.int64), WORTHLESS
    for hop in range(4):
        rows[hop] = (np.log(bits) + chances[hop]).argmax()
    for exact in (False, True):
        most = worth_in_turn(rows, share, xor, chances, bits, blocks, demand, exact)
        hops, settled = 3 if xor else 4, 0
        for turn in range(hops * (2 + exact)):
            hop = turn % hops
            before = best = rows[hop]
            for row in range(len(bits)):
                rows[hop] = row
                tried = worth_in_turn(rows, share, xor, chances, bits, blocks, demand, exact)
                if tried > most:
                    most, best = tried, row
            rows[hop] = best
            settled = settled + 1 if best == before else 1
            if settled == hops:
                break
    if xor:
        rows[3] = 0
    return most, rows


@kernel
def worths_summed(held: Array, sums: Array, chances: Array, demand: Array) -> Array:
    """Of PNC, by row of its table and downlink MCS. `held` is `ModeSpace.summed_bytes`."""
    worths = np.empty(held.shape[1:])
    for row in range(len(sums)):
        for down in range(held.shape[2]):
            robot, controller = float(held[0, row, down]), float(held[1, row, down])
            chance = sums[row] + chances[3, down], sums[row] + chances[2, down]
            worths[row, down] = worth(robot, controller, *chance, demand)
    return worths
