"""Scores a loopback run from outside, with what no node has: both end nodes' data and clocks.

Each node tells its listener one *event* in every cycle. An event is a plain dict, because it may
cross a process boundary. Its times are readings of that node's own clock, in samples.

An end node's event has these keys:

    time       The time of this cycle.
    sent       (cycle number, mode number, payload bytes) of its uplink, or None if it has no data.
    received   The total number of bytes that it has received.
    offered    (logical channel, time) for each reliable record taken in since the last event.
    delivered  The logical channel of each reliable record that it delivered since then.
    timed      Only with datagrams that have a deadline. It holds two lists: (number, time) for
               each one that the node took in, and the number of each one that it delivered.

The relay's event has these:

    cycle      The cycle's number.
    forward    Only if it received an end node. It is (mode number, the end nodes that sent,
               the rotation of the robot's signal in quarter turns, the decoded bytes).
"""

import copy
import math
from collections import Counter, deque
from typing import Any

import numpy as np

from gr_pnc.air.radio.clock import RadioClock
from gr_pnc.air.scoring.latency import Latencies
from gr_pnc.link.format.modes import Mode
from gr_pnc.link.format.schedule import CYCLE_NUMBERS, Schedule
from gr_pnc.roles import ENDS, End, peer_of
from gr_pnc.schemes.burst_codec import Forward
from gr_pnc.schemes.packing import to_blocks

_MAX_REPORTED_MODES = 64
"""The report lists only this many modes, the most used first."""
_MAX_COUNTED_MODES = 100 * _MAX_REPORTED_MODES
"""Beyond this many modes, the less used half is dropped. More keep the counts exact for longer."""


class BlockAudit:
    """Counts the uplink's block errors, by comparing what the relay decoded with what was sent.

    A block is correct only if each end node can recover the other's bits from the relay's result.

    Attributes:
        blocks: The number of uplink code blocks that were sent.
        block_errors: How many of them the relay decoded wrongly, or not at all.
        cycles_in_mode: The number of uplinks by mode number.
        cycles_in_scheme: The number of uplinks by the scheme's name.
    """

    def __init__(self, schedule: Schedule) -> None:
        """Start the counts of uplink code blocks, of their errors and of the modes used, at zero.

        A mode is a relaying scheme with its modulations and code rates, and `schedule` finds it by
        its number. `_sent` will hold each end node's (cycle number, mode number, payload) until it
        is compared with what the relay decoded.
        """
        self.blocks = 0
        self.block_errors = 0
        self.cycles_in_mode = Counter[int]()
        self.cycles_in_scheme = Counter[str]()
        self._schedule = schedule
        self._sent = {end: deque[tuple[int, int, bytes]](maxlen=CYCLE_NUMBERS) for end in ENDS}

    def note_sent(self, end: End, cycle: int, mode: int, payload: bytes) -> None:
        """Store an end node's uplink payload, to compare it later with what the relay decoded.

        `cycle` is the uplink's cycle number, modulo 2¹⁶. `mode` is the number of its relaying
        scheme with its modulations and code rates.
        """
        self._sent[end].append((cycle, mode, payload))

    def note_decoded(self, cycle: int, forward: tuple[int, list[End], int, bytes] | None) -> None:
        """Count the code blocks and their errors, in all stored uplinks up to this cycle number.

        Call it once per relay cycle, after `note_sent` has stored the end nodes' payloads. A code
        block is an error if its decoded bits differ from what an error-free relay would forward:
        with PNC, the bits of the lattice sum j^rotation·x_robot + x_controller. All code
        blocks of an uplink are errors if the relay missed it, or mistook its senders or its mode
        (the relaying scheme with its modulations and code rates). This adds to `blocks` and
        `block_errors`, and to the counts of uplinks for each scheme and mode.

        Args:
            cycle: The relay's cycle number.
            forward: What the relay decoded in this cycle: the mode number, the end nodes that sent,
                that rotation, from 0 to 3, and the bytes. None for nothing.
        """
        for (sent_cycle, mode_number), payloads in self._pop_uplinks_until(cycle).items():
            mode = self._schedule.mode(mode_number)
            errors = mode.code_blocks
            if forward and sent_cycle == cycle % CYCLE_NUMBERS:
                decoded_mode, senders, rotation, decoded = forward
                if decoded_mode == mode_number and set(senders) == set(payloads):
                    errors = _count_block_errors(mode, payloads, rotation, decoded)
            self.blocks += mode.code_blocks
            self.block_errors += errors
            self.cycles_in_scheme[mode.codec.scheme] += 1
            self.cycles_in_mode[mode_number] += 1
            if len(self.cycles_in_mode) > _MAX_COUNTED_MODES:
                most_used = self.cycles_in_mode.most_common(_MAX_COUNTED_MODES // 2)
                self.cycles_in_mode = Counter(dict(most_used))

    def _pop_uplinks_until(self, cycle: int) -> dict[tuple[int, int], dict[End, bytes]]:
        """Remove and return the stored uplink payloads of this cycle number and of earlier ones.

        Cycle numbers wrap at 2¹⁶, so "earlier" means less than 2¹⁵ behind.

        Returns:
            {(cycle number, mode number): {end node: payload bytes}}. The mode number names the
            uplink's relaying scheme with its modulations and code rates.
        """
        uplinks: dict[tuple[int, int], dict[End, bytes]] = {}
        for end, queue in self._sent.items():
            while queue and (cycle - queue[0][0]) % CYCLE_NUMBERS < CYCLE_NUMBERS // 2:
                sent_cycle, mode_number, payload = queue.popleft()
                uplinks.setdefault((sent_cycle, mode_number), {})[end] = payload
        return uplinks


def _count_block_errors(
    mode: Mode, payloads: dict[End, bytes], rotation: int, decoded: bytes
) -> int:
    """Count the code blocks of one uplink from which an end node would recover wrong bits.

    Each end node recovers the other's bits from `decoded` and its own symbols, as if the downlink
    had no errors. Of B recovered bits, bit i belongs to code block floor(i · C / B), where C is
    `mode.code_blocks`. The result, 0 to C, is the number of code blocks with a wrong bit in either
    direction.

    Args:
        mode: The uplink's relaying scheme and rates. `blocks` only shapes each payload for the
            `codec`, as (blocks, bits per block). `code_blocks` counts the codewords on the air. The
            two can differ, because one block may span several codewords.
        payloads: The bytes that each sending end node really sent.
        rotation: The rotation of the robot's signal that the relay decoded with, in quarter turns.
        decoded: The bytes that the relay decoded and forwards. With PNC, in which both end nodes
            send at once, they describe the sum of the two signals.
    """
    codec = mode.codec
    bits = {end: to_blocks(data, codec.bits[end], mode.blocks) for end, data in payloads.items()}
    all_valid = np.ones(mode.blocks, bool)
    forward = Forward(to_blocks(decoded, codec.forward_bits, mode.blocks), all_valid, rotation)
    senders = list(bits)
    if len(senders) == 2 and codec.uses_pnc:
        # Given the robot's bits, the controller's bits fix the whole sum, so one check is enough.
        senders = ["controller"]
    is_wrong = np.zeros(mode.code_blocks, bool)
    for sender in senders:
        receiver = peer_of(sender)
        own_symbols = codec.modulate(receiver, bits[receiver]) if receiver in bits else None
        bit_errors = (codec.peer_bits(receiver, forward, own_symbols) != bits[sender]).ravel()
        # Bit i belongs to code block floor(i · code blocks / bits).
        is_wrong[np.flatnonzero(bit_errors) * len(is_wrong) // len(bit_errors)] = True
    return int(is_wrong.sum())


class Audit:
    """Computes a run's goodput, latency and block error rate from the events of all three nodes.

    Attributes:
        received: The number of bytes that each end node has received.
        air_seconds: The simulated time of the latest event of an end node, in seconds.
    """

    def __init__(self, schedule: Schedule) -> None:
        """Start empty statistics of a simulated run's goodput, latency and uplink block errors.

        `schedule` gives the link's formats and its config. The config's `air` section describes the
        end nodes' clocks, so that their readings can be converted to one common time in seconds.
        """
        self.received = dict.fromkeys(ENDS, 0)
        self.air_seconds = 0.0
        self._schedule = schedule
        self._clocks = {end: RadioClock(schedule.config, end) for end in ENDS}
        self._blocks = BlockAudit(schedule)
        self._latencies_to = {end: Latencies(schedule.config.link.deadline_ms) for end in ENDS}
        # These are in seconds of true time.
        self._latest_event_at = dict.fromkeys(ENDS, 0.0)
        self._first_uplink_at: dict[End, float] = {}
        self._latest_delivery_at: dict[End, float] = {}
        self._longest_gap_s = dict.fromkeys(ENDS, 0.0)

    def take_from_relay(self, event: dict[str, Any]) -> None:
        """Count the uplink's code block errors, from the relay's report of one cycle.

        Args:
            event: `cycle` is the cycle number. `forward` is present only if the relay received an
                end node. It is (the number of the scheme and its rates, the end nodes that sent,
                the robot's phase rotation in quarter turns, the decoded bytes).
        """
        self._blocks.note_decoded(event["cycle"], event.get("forward"))

    def take_from_end(self, end: End, event: dict[str, Any]) -> None:
        """Add an end node's report of one cycle to the statistics of goodput, latency and errors.

        This also updates the run's length, the time of the node's first uplink with data, and the
        longest gap between its deliveries. `end` names the node. `event` has these keys, with times
        in samples of that node's clock:

        - `time`: the time of the cycle (one downlink and one uplink).
        - `sent`: (cycle number, number of the scheme and its rates, payload bytes), or None.
        - `received`: the total number of user bytes that the node has received.
        - `offered`: (queue, time) for each message that the user gave the node. The queue is the
          number, 0 to 2, of a logical channel, which is reliable and keeps its order.
        - `delivered`: the queue of each message that the node gave the user.
        - `timed`, optional, for datagrams with a deadline: a list of (sequence number, creation
          time) for those queued, and a list of the sequence numbers that arrived.

        Args:
            end: The end node.
            event: Its report, as listed above.
        """
        clock = self._clocks[end]
        now = clock.seconds(event["time"])
        self.air_seconds = max(self.air_seconds, now)
        self.received[end] = event["received"]
        self._latest_event_at[end] = now
        if event["sent"]:
            # The node plans its uplink one lead time before it transmits it.
            lead_s = self._schedule.lead_samples / self._schedule.sample_rate
            self._first_uplink_at.setdefault(end, now + lead_s)
            self._blocks.note_sent(end, *event["sent"])

        outgoing = self._latencies_to[peer_of(end)]
        incoming = self._latencies_to[end]
        for channel, time in event["offered"]:
            outgoing.offered[channel].append(clock.seconds(time))
        for channel in event["delivered"]:
            incoming.delivered[channel].append(now)
        created, arrived = event.get("timed", ((), ()))
        outgoing.timed_offered += ((number, clock.seconds(time)) for number, time in created)
        incoming.timed_delivered |= dict.fromkeys(arrived, now)

        if event["delivered"] or arrived:
            gap_s = now - self._latest_delivery_at.get(end, now)
            self._longest_gap_s[end] = max(self._longest_gap_s[end], gap_s)
            self._latest_delivery_at[end] = now
            incoming.match(min(self._latest_event_at.values()))

    def report(self) -> dict[str, Any]:
        """Return the results of the run so far, by the keys of `pnc loopback --json`.

        Returns:
            - `to_robot`, `to_controller`: a dict for each direction. It has the `bytes` received,
              `goodput_bps` in bit/s, `longest_gap_ms` between deliveries, and `latency_ms`
              (percentiles `p50` and `p99`). Datagrams add `latency_tail` (CCDF pairs [ms,
              fraction]). A deadline adds the fraction `on_time`, and the most misses in a row,
              `longest_miss_run`.
            - `air_seconds`: the simulated time.
            - `lock_seconds`: the time at which both end nodes had begun to send data, or None.
            - `uplink_blocks`: the number of code blocks sent.
            - `uplink_fer`: the fraction of them that the relay got wrong or missed; 1 if none.
            - `modes`: a dict for each of the 64 most used pairs of relaying `scheme` and code
              `rates`. It also has the bits per code block, and the number of uplinks (`cycles`).
            - `schemes`: {scheme's name: its fraction of the uplinks}.
        """
        blocks = self._blocks
        both_have_sent = len(self._first_uplink_at) == len(ENDS)
        return {f"to_{end}": self._direction_report(end) for end in ENDS} | {
            "air_seconds": self.air_seconds,
            "lock_seconds": max(self._first_uplink_at.values()) if both_have_sent else None,
            "uplink_blocks": blocks.blocks,
            "uplink_fer": blocks.block_errors / blocks.blocks if blocks.blocks else 1.0,
            "modes": [
                self._schedule.mode(number).describe() | {"cycles": cycles}
                for number, cycles in blocks.cycles_in_mode.most_common(_MAX_REPORTED_MODES)
            ],
            "schemes": {
                scheme: cycles / blocks.cycles_in_scheme.total()
                for scheme, cycles in blocks.cycles_in_scheme.most_common()
            },
        }

    def _direction_report(self, receiver: End) -> dict[str, Any]:
        """Return the bytes, goodput, latency and longest pause of the traffic to one end node.

        Returns:
            - `bytes`: the number of bytes received.
            - `goodput_bps`: 8 · bytes / the whole simulated time in seconds.
            - `latency_ms`: a dict of the percentiles `p50` and `p99`, both None if nothing arrived.
            - `longest_gap_ms`: the longest time between two deliveries.
            - `latency_tail`, if datagrams arrived: pairs [latency in ms, fraction of datagrams that
              took at least that long or were lost].
            - `on_time` and `longest_miss_run`, for datagrams with a deadline: the fraction that met
              it, and the most that missed it in a row.
        """
        latencies = copy.deepcopy(self._latencies_to[receiver])  # The run may go on after this.
        latencies.match(math.inf)  # Count pending datagrams with a deadline as arrived or lost.
        return {
            "bytes": self.received[receiver],
            "goodput_bps": 8 * self.received[receiver] / (self.air_seconds or 1),
            **latencies.report(),
            "longest_gap_ms": 1e3 * self._longest_gap_s[receiver],
        }
