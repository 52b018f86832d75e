"""How much lead time a host needs: its own work on a cycle, and a burst's way to the USRP."""

import math
import time

import numpy as np

from gr_pnc.link import bursts
from gr_pnc.link.headers import EndHeader, RelayHeader
from gr_pnc.link.relay_receiver import RelayReceiver
from gr_pnc.link.schedule import Schedule
from gr_pnc.phy.ofdm import ROW, USED, Timing
from gr_pnc.roles import ENDS

_CYCLES = 9
_NOISE = 0.005
_MARGIN = 1.5
_MESSAGES_MS = 1.0
"""Allowed for passing a cycle's PDUs from block to block."""


def advised_lead_ms(latency_ms: float, work_ms: float) -> int:
    """
    >>> advised_lead_ms(3, 1.5)
    9
    """
    return math.ceil(_MARGIN * (latency_ms + work_ms + _MESSAGES_MS))


def cycle_work_ms(schedule: Schedule) -> float:
    """The median time that this host takes, as the relay, from an uplink to its broadcast."""
    random, index = np.random.default_rng(0), schedule.first_mode
    mode, receiver = schedule.modes[index], RelayReceiver(schedule)
    exchange, times = mode.exchange, []
    for cycle in range(_CYCLES):
        heard = (random.standard_normal(2 * schedule.cycle, np.float32) * _NOISE).view(np.complex64)
        timing = Timing(schedule.control_start - mode.payload_rows * ROW)
        for end in ENDS:
            bits = random.integers(0, 2, (mode.blocks, exchange.bits[end]), np.uint8)
            symbols = exchange.modulate(end, bits)
            if end == "robot":
                symbols = np.concatenate((exchange.correction(symbols), symbols))
            share = exchange.power[end] / max(exchange.power.values())
            weights = np.full(USED, share**0.5, np.complex64)
            header = EndHeader(index, True, 1, 20, False, None).pack()
            start, burst = bursts.end_burst(schedule, end, cycle, header, symbols, timing, weights)
            heard[start:][: len(burst)] += burst
        began = time.perf_counter()
        for report in receiver.feed(cycle * schedule.cycle, heard):
            if report.uplink:
                forward = exchange.relay(report.uplink, mode.blocks, schedule.rotates)
                header = RelayHeader(schedule.digest, cycle, index, True, 0, 0, 0, 0, {}).pack()
                bursts.relay_burst(schedule, header, exchange.broadcast(forward.bits), Timing(0))
                times.append(time.perf_counter() - began)
    return 1e3 * float(np.median(times))
