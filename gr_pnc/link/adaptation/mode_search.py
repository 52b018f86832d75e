"""The utility of a mode, and the search for the mode with the highest.

An end node's goodput is G = (bytes per cycle − overhead) · p^a. Here p is the probability that
its frames arrive, and the loss aversion a is at least 1. The utility is the logarithm of a weighted
geometric mean of the two goodputs. With r ≤ 1 the wanted ratio of the lighter traffic to the
heavier, and w = r / (1 + r),

    U = (1 − w) · ln G_heavy + w · ln min(G_light, r · G_heavy).

With deadlines, both end nodes need room for repeats. A datagram is late only if all its tries are
lost, so the ratio of two loss rates matters and not their difference:

    U = mean over the end nodes of (ln(bytes per cycle − overhead) − a · ln(1 − ln(p) / 0.01)).

Hops are always in this order: from the robot, from the controller, to the robot, to the controller.
"""

import math

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.kernels.decorators import kernel
from gr_pnc.link.adaptation.tuning import TUNING
from gr_pnc.link.format import frames
from gr_pnc.link.format.mode_space import time_division_bytes

MIN_UTILITY = -1e9
"""The utility of a mode that carries no data."""

_LOSS_HIDDEN_BY_REPEATS = TUNING.loss_hidden_by_repeats
_SHORTAGE_PENALTY = TUNING.shortage_penalty

# The indices of the hops.
_FROM_ROBOT = 0
_FROM_CONTROLLER = 1
_TO_ROBOT = 2
_TO_CONTROLLER = 3
_HOPS = 4


def make_demand(
    traffic_ratio: float, loss_aversion: float, robot_bytes: int, controller_bytes: int
) -> Array:
    """Collect what the traffic needs into one array, by which schemes and rates are compared.

    Args:
        traffic_ratio: The wanted ratio of the robot's bytes to the controller's.
        loss_aversion: The exponent a in goodput = bytes · (frame success probability)^a. A value
            above 1 prefers less loss to a higher rate.
        robot_bytes: The bytes per cycle that the robot's datagrams with a deadline need, or 0.
        controller_bytes: The same for the controller.

    Returns:
        The four arguments in order, and then one end node's overhead in bytes per cycle (the
        headers and CRC of one frame, and one acknowledgement): float64, of shape (5,).
    """
    overhead_bytes = frames.FRAME_OVERHEAD_BYTES + frames.CYCLE_OVERHEAD_BYTES
    return np.array([traffic_ratio, loss_aversion, robot_bytes, controller_bytes, overhead_bytes])


@kernel
def utility(
    robot_bytes: float,
    controller_bytes: float,
    robot_log_success: float,
    controller_log_success: float,
    demand: Array,
) -> float:
    """Return the utility of a mode (scheme and rates): a score that is higher for a better mode.

    An end node's goodput is G = (bytes − overhead) · p^a, where p is the probability that its frame
    arrives and a is the loss aversion. With r ≤ 1 the wanted ratio of the lighter traffic to the
    heavier, and w = r / (1 + r), the utility is

        (1 − w) · ln G_heavy + w · ln min(G_light, r · G_heavy).

    If an end node has datagrams with a deadline, it is instead the mean over both end nodes of

        ln(bytes − overhead) − a · ln(1 − ln(p) / _LOSS_HIDDEN_BY_REPEATS),

    since retransmissions hide a loss rate below that constant. If an end node needs L > 1 times its
    bytes for those datagrams, `_SHORTAGE_PENALTY` · L is subtracted, for the larger L. The utility
    is `MIN_UTILITY` if either end node has no bytes beyond the overhead.

    Args:
        robot_bytes: The bytes that the robot sends in one cycle (one uplink and one downlink).
        controller_bytes: The same for the controller.
        robot_log_success: ln p for the robot's frames.
        controller_log_success: ln p for the controller's frames.
        demand: Float64, of shape (5,): the wanted ratio of the robot's bytes to the controller's;
            the loss aversion; the bytes per cycle that the robot and the controller need for
            datagrams with a deadline; and the overhead of a cycle in bytes.
    """
    ratio = demand[0]
    aversion = demand[1]
    overhead = demand[4]
    if min(robot_bytes, controller_bytes) <= overhead:
        return MIN_UTILITY
    deadline_load = max(demand[2] / robot_bytes, demand[3] / controller_bytes)
    if deadline_load > 0:
        log_loss = math.log1p(-robot_log_success / _LOSS_HIDDEN_BY_REPEATS)
        log_loss += math.log1p(-controller_log_success / _LOSS_HIDDEN_BY_REPEATS)
        log_room = math.log(robot_bytes - overhead) + math.log(controller_bytes - overhead)
        return float(
            (log_room - aversion * log_loss) / 2
            - (_SHORTAGE_PENALTY * deadline_load if deadline_load > 1 else 0.0)
        )
    # The logarithms of the two goodputs. The robot has the lighter traffic unless ratio > 1.
    light = math.log(robot_bytes - overhead) + aversion * robot_log_success
    heavy = math.log(controller_bytes - overhead) + aversion * controller_log_success
    if ratio > 1:
        ratio = 1 / ratio
        light, heavy = heavy, light
    weight = ratio / (1 + ratio)
    return float((1 - weight) * heavy + weight * min(light, heavy + math.log(ratio)))


@kernel
def time_division_utility(
    rows: Array,
    traffic_ratio: float,
    xor: bool,
    log_success: Array,
    bits: Array,
    code_blocks: int,
    demand: Array,
    whole_blocks: bool,
) -> float:
    """Return the utility (the log of a weighted goodput) of one mode with time division.

    This finds each end node's bytes per cycle and its frame success probability p, and passes them
    to `utility`. The bytes are the most, in the ratio r = `traffic_ratio`, that fit `code_blocks`.
    ln p is the sum of `log_success` on the end node's uplink and on the downlink to the other end
    node. With `xor`, the other uplink's value is added too, times min(1/r, 1) for the robot and
    min(r, 1) for the controller.

    The utility is a weighted mean of ln((bytes − overhead) · p^a) over the two end nodes, with
    other penalties if datagrams have a deadline. Higher is better. With time division the end nodes
    send one after the other. The four hops are: from the robot, from the controller, to the robot,
    and to the controller.

    Args:
        rows: The MCS of each hop, as a row of the single-user table: int64, of shape (4,).
        traffic_ratio: The ratio of the robot's bytes to the controller's in this mode.
        xor: Whether the relay broadcasts the XOR of both messages, at the third hop's MCS.
            Otherwise it routes each message on its own downlink.
        log_success: The natural logarithm of a frame's success probability, of shape (4 hops, MCS).
        bits: The information bits in one code block, of shape (MCS,).
        code_blocks: The code blocks that fit into a cycle, all hops together.
        demand: Of shape (5,): the wanted ratio of the robot's bytes to the controller's; the
            exponent a; the bytes per cycle that the robot and the controller need for datagrams
            with a deadline; and the overhead of a cycle in bytes.
        whole_blocks: Whether each hop takes whole code blocks, as it does on the air. If False,
            blocks can be split, which makes the utility smooth.
    """
    robot_up = rows[_FROM_ROBOT]
    controller_up = rows[_FROM_CONTROLLER]
    robot_down = rows[_TO_ROBOT]
    controller_down = robot_down if xor else rows[_TO_CONTROLLER]
    block_bits = bits[robot_up], bits[controller_up], bits[robot_down], bits[controller_down]
    if whole_blocks:
        held = time_division_bytes(block_bits, traffic_ratio, code_blocks, xor)
        robot_bytes = float(held[0])
        controller_bytes = float(held[1])
    else:
        # The code blocks that one bit of the controller's needs, with the robot's share of bits.
        if xor:
            downlink = max(traffic_ratio, 1) / block_bits[_TO_ROBOT]
        else:
            downlink = 1 / block_bits[_TO_ROBOT] + traffic_ratio / block_bits[_TO_CONTROLLER]
        uplink = traffic_ratio / block_bits[_FROM_ROBOT] + 1 / block_bits[_FROM_CONTROLLER]
        controller_bytes = code_blocks / 8 / (uplink + downlink)
        robot_bytes = traffic_ratio * controller_bytes
    # The log success probability of each end node's frames, over their uplink and downlink.
    robot = log_success[_FROM_ROBOT, robot_up] + log_success[_TO_CONTROLLER, controller_down]
    controller = log_success[_FROM_CONTROLLER, controller_up] + log_success[_TO_ROBOT, robot_down]
    if xor:  # Where the two messages overlap, an error in either uplink corrupts both.
        robot += log_success[_FROM_CONTROLLER, controller_up] * min(1 / traffic_ratio, 1.0)
        controller += log_success[_FROM_ROBOT, robot_up] * min(traffic_ratio, 1.0)
    return utility(robot_bytes, controller_bytes, robot, controller, demand)


@kernel
def best_time_division_mode(
    traffic_ratio: float,
    xor: bool,
    log_success: Array,
    bits: Array,
    code_blocks: int,
    demand: Array,
) -> tuple[float, Array]:
    """Find the MCS of each hop that maximises the utility of time division, by coordinate ascent.

    With time division the end nodes send one after the other. An end node's goodput is (bytes per
    cycle − overhead) · p^a, where p is its frame success probability. The utility is a weighted
    mean of the two goodputs' natural logarithms, and higher is better. If datagrams have a
    deadline, it is instead the mean of ln(bytes per cycle − overhead), less penalties for frame
    loss and for too few bytes.

    Each hop starts at the modulation and coding scheme (MCS) with its own best goodput. The search
    then improves one hop at a time: first as if code blocks could be split, and then with whole
    code blocks. The four hops are: from the robot, from the controller, to the robot, and to the
    controller.

    Args:
        traffic_ratio: The ratio of the robot's bytes to the controller's.
        xor: Whether the relay broadcasts the XOR of both messages, and does not route each.
        log_success: The natural logarithm of a frame's success probability, of shape (4 hops, MCS).
        bits: The information bits in one code block, of shape (MCS,).
        code_blocks: The code blocks that fit into a cycle, all hops together.
        demand: Of shape (5,): the wanted ratio of the robot's bytes to the controller's; the
            exponent a; the bytes per cycle that the robot and the controller need for datagrams
            with a deadline; and the overhead of a cycle in bytes.

    Returns:
        The highest utility found; and each hop's MCS, as an index into `bits`: int64, of shape
        (4,). With `xor` the last hop is not used, and its row is 0.
    """
    rows = np.zeros(_HOPS, np.int64)
    best_utility = MIN_UTILITY
    for hop in range(_HOPS):
        rows[hop] = (np.log(bits) + log_success[hop]).argmax()
    hops = _HOPS - 1 if xor else _HOPS
    for whole_blocks in (False, True):
        best_utility = time_division_utility(
            rows, traffic_ratio, xor, log_success, bits, code_blocks, demand, whole_blocks
        )
        # A pass tries every MCS on every hop. The search stops early once no hop changes.
        max_passes = 3 if whole_blocks else 2
        settled_hops = 0
        for step in range(hops * max_passes):
            hop = step % hops
            previous_row = rows[hop]
            best_row = previous_row
            for row in range(len(bits)):
                rows[hop] = row
                tried = time_division_utility(
                    rows, traffic_ratio, xor, log_success, bits, code_blocks, demand, whole_blocks
                )
                if tried > best_utility:
                    best_utility = tried
                    best_row = row
            rows[hop] = best_row
            settled_hops = settled_hops + 1 if best_row == previous_row else 1
            if settled_hops == hops:
                break
    if xor:
        rows[_TO_CONTROLLER] = 0
    return best_utility, rows


@kernel
def pnc_utilities(
    cycle_bytes: Array, uplink_log_success: Array, hop_log_success: Array, demand: Array
) -> Array:
    """Return the utility (the log of a weighted goodput) of every PNC mode.

    Entry [u, d] is `utility` for the uplink MCS u and the downlink MCS d. An end node sends
    `cycle_bytes[sender, u, d]` bytes, and its frames arrive with the probability p, where

        ln p = uplink_log_success[u] + hop_log_success[downlink to the other end node, d].

    The utility is a weighted mean of ln((bytes − overhead) · p^a) over the two end nodes, with
    other penalties if datagrams have a deadline. Higher is better. In physical-layer network coding
    (PNC), both end nodes send at once, and the relay broadcasts to both.

    Args:
        cycle_bytes: The bytes that a cycle holds, of shape (2, uplink MCS, downlink MCS). The first
            axis is the sender: the robot, then the controller.
        uplink_log_success: The natural logarithm of a frame's success probability on the PNC
            uplink, of shape (uplink MCS,).
        hop_log_success: The same on each link with one sender, of shape (4, downlink MCS). Only the
            last two rows are read: the downlinks to the robot and to the controller.
        demand: Of shape (5,): the wanted ratio of the robot's bytes to the controller's; the
            exponent a; the bytes per cycle that the robot and the controller need for datagrams
            with a deadline; and the overhead of a cycle in bytes.

    Returns:
        The utilities, float64, of shape (uplink MCS, downlink MCS).
    """
    utilities = np.empty(cycle_bytes.shape[1:])
    for up in range(len(uplink_log_success)):
        for down in range(cycle_bytes.shape[2]):
            utilities[up, down] = utility(
                float(cycle_bytes[0, up, down]),
                float(cycle_bytes[1, up, down]),
                uplink_log_success[up] + hop_log_success[_TO_CONTROLLER, down],
                uplink_log_success[up] + hop_log_success[_TO_ROBOT, down],
                demand,
            )
    return utilities
