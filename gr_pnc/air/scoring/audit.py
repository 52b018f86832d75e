"""Scores a loopback run from outside, with what no node has: both ends' data and clocks."""

import copy
import math
from collections import Counter, deque
from typing import Any

import numpy as np

from gr_pnc.air.radio.clock import ClockFace
from gr_pnc.air.scoring.latency import Latencies
from gr_pnc.link.format.modes import Mode
from gr_pnc.link.format.schedule import CYCLE_NUMBERS, Schedule
from gr_pnc.roles import ENDS, End, peer_of
from gr_pnc.schemes.burst_codec import Forward
from gr_pnc.schemes.packing import to_blocks

_MOST_MODES = 64


class BlockAudit:
    """A block is wrong unless what the relay decoded gives each end the other's bits."""

    def __init__(self, schedule: Schedule) -> None:
        self._schedule = schedule
        self._sent = {end: deque[tuple[int, int, bytes]](maxlen=CYCLE_NUMBERS) for end in ENDS}
        self.blocks = self.wrong = 0
        self.cycles_in_mode, self.cycles_in_scheme = Counter[int](), Counter[str]()

    def sent(self, end: End, cycle: int, mode: int, payload: bytes) -> None:
        self._sent[end].append((cycle, mode, payload))

    def decoded(self, cycle: int, forward: tuple[int, list[End], int, bytes] | None) -> None:
        """Call for each of the relay's cycles, after `sent` for that cycle."""
        uplinks: dict[tuple[int, int], dict[End, bytes]] = {}
        for end, queue in self._sent.items():
            while queue and (cycle - queue[0][0]) % CYCLE_NUMBERS < CYCLE_NUMBERS // 2:
                number, index, payload = queue.popleft()
                uplinks.setdefault((number, index), {})[end] = payload
        for (number, index), payloads in uplinks.items():
            mode = self._schedule.mode(index)
            wrong = blocks = mode.code_blocks
            heard = number == cycle % CYCLE_NUMBERS
            if heard and forward and forward[0] == index and set(forward[1]) == set(payloads):
                wrong = self._count_wrong(mode, payloads, *forward[2:])
            self.cycles_in_mode[index] += 1
            self.cycles_in_scheme[mode.codec.scheme] += 1
            if len(self.cycles_in_mode) > 100 * _MOST_MODES:
                self.cycles_in_mode = Counter(
                    dict(self.cycles_in_mode.most_common(50 * _MOST_MODES))
                )
            self.blocks += blocks
            self.wrong += wrong

    def _count_wrong(
        self, mode: Mode, payloads: dict[End, bytes], rotation: int, decoded: bytes
    ) -> int:
        codec, blocks = mode.codec, mode.blocks
        bits = {end: to_blocks(data, codec.bits[end], blocks) for end, data in payloads.items()}
        every = np.ones(blocks, bool)
        forward = Forward(to_blocks(decoded, codec.forward_bits, blocks), every, rotation)
        senders = list(bits)
        if len(senders) == 2 and codec.sums:
            senders = ["controller"]  # given the robot's bits, its bits fix the whole sum
        wrong = np.zeros(mode.code_blocks, bool)
        for sender in senders:
            end = peer_of(sender)
            own = codec.modulate(end, bits[end]) if end in bits else None
            differs = (codec.peer_bits(end, forward, own) != bits[sender]).ravel()
            wrong[np.flatnonzero(differs) * len(wrong) // len(differs)] = True
        return int(wrong.sum())


class Audit:
    """Takes the events that the link blocks tell their supervisor."""

    def __init__(self, schedule: Schedule) -> None:
        self._schedule = schedule
        self._clocks = {end: ClockFace(schedule.config, end) for end in ENDS}
        self._blocks = BlockAudit(schedule)
        self._to = {end: Latencies(schedule.config.link.deadline_ms) for end in ENDS}
        self._reached = dict.fromkeys(ENDS, 0.0)
        self._locked_at: dict[End, float] = {}
        self._delivered_at: dict[End, float] = {}
        self._longest_gap = dict.fromkeys(ENDS, 0.0)
        self.received = dict.fromkeys(ENDS, 0)
        self.air_seconds = 0.0

    def _seconds(self, end: End, local: float) -> float:
        return self._clocks[end].seconds(local)

    def take_from_relay(self, event: dict[str, Any]) -> None:
        self._blocks.decoded(event["cycle"], event.get("forward"))

    def take_from_end(self, end: End, event: dict[str, Any]) -> None:
        now = self._seconds(end, event["time"])
        self.air_seconds, self.received[end] = max(self.air_seconds, now), event["received"]
        if event["sent"]:
            self._locked_at.setdefault(end, now + self._schedule.lead / self._schedule.sample_rate)
            self._blocks.sent(end, *event["sent"])
        for lane, time in event["offered"]:
            self._to[peer_of(end)].offered[lane].append(self._seconds(end, time))
        for lane in event["delivered"]:
            self._to[end].delivered[lane].append(now)
        made, came = event.get("timed", ((), ()))
        self._to[peer_of(end)].timed_offered += ((n, self._seconds(end, time)) for n, time in made)
        self._to[end].timed_delivered |= dict.fromkeys(came, now)
        self._reached[end] = now
        if event["delivered"] or came:
            gap = now - self._delivered_at.get(end, now)
            self._longest_gap[end], self._delivered_at[end] = max(self._longest_gap[end], gap), now
            self._to[end].match(min(self._reached.values()))

    def report(self) -> dict[str, Any]:
        report: dict[str, Any] = {}
        for end in ENDS:
            latencies = copy.deepcopy(self._to[end])  # the run may go on
            latencies.match(math.inf)
            report[f"to_{end}"] = {
                "bytes": self.received[end],
                "goodput_bps": 8 * self.received[end] / (self.air_seconds or 1),
                **latencies.report(),
                "longest_gap_ms": 1e3 * self._longest_gap[end],
            }
        blocks, locked = self._blocks, len(self._locked_at) == len(ENDS)
        return report | {
            "air_seconds": self.air_seconds,
            "lock_seconds": max(self._locked_at.values()) if locked else None,
            "uplink_blocks": blocks.blocks,
            "uplink_fer": blocks.wrong / blocks.blocks if blocks.blocks else 1.0,
            "modes": [
                self._schedule.mode(index).describe() | {"cycles": cycles}
                for index, cycles in blocks.cycles_in_mode.most_common(_MOST_MODES)
            ],
            "schemes": {
                scheme: cycles / blocks.cycles_in_scheme.total()
                for scheme, cycles in blocks.cycles_in_scheme.most_common()
            },
        }
