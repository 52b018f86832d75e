"""The relay's whole chain on made-up uplinks, for whoever times it."""

from collections.abc import Iterator

import numpy as np

from gr_pnc.arrays import Samples
from gr_pnc.link.headers import EndHeader
from gr_pnc.link.relay_link import Decoded, RelayLink
from gr_pnc.link.schedule import Schedule
from gr_pnc.node import bursts
from gr_pnc.node.relay_receiver import RelayReceiver
from gr_pnc.node.warm_up import noise
from gr_pnc.phy.ofdm import ROW, USED, Timing
from gr_pnc.roles import ENDS

_NOISE_SIZE = 0.002


def aligned_uplinks(schedule: Schedule, cycles: int) -> Samples:
    rng, index = np.random.default_rng(1), schedule.first_mode
    mode, header = schedule.modes[index], EndHeader(index, True, 1, 20, True, 0).pack()
    exchange, samples = mode.exchange, noise(rng, cycles * schedule.cycle, _NOISE_SIZE)
    for cycle in range(cycles):
        timing = Timing(cycle * schedule.cycle + schedule.control_start - mode.payload_rows * ROW)
        for end in ENDS:
            bits = rng.integers(0, 2, (mode.blocks, exchange.bits[end]), np.uint8)
            symbols = exchange.modulate(end, bits)
            if end == "robot":
                symbols = np.concatenate((exchange.correction(symbols), symbols))
            level = (exchange.power[end] / max(exchange.power.values())) ** 0.5
            weights = np.full(USED, level, np.complex64)
            start, burst = bursts.end_burst(schedule, end, cycle, header, symbols, timing, weights)
            samples[start : start + len(burst)] += burst
    return samples


def relay_cycles(schedule: Schedule, samples: Samples) -> Iterator[int]:
    """Takes one uplink to its broadcast at each step, and yields its count of blocks."""
    link = RelayLink(schedule)
    for report in RelayReceiver(schedule).feed(0, samples):
        if report.uplink and report.cycle is not None:
            mode = schedule.modes[report.mode]
            forward = mode.exchange.relay(report.uplink, mode.blocks, schedule.rotates)
            decoded = Decoded(report.mode, list(ENDS), forward, report.mismatch)
            header = link.answer(report.cycle, report.arrivals, decoded)
            bursts.relay_burst(
                schedule, header.pack(), mode.exchange.broadcast(forward.bits), Timing(0)
            )
            yield mode.blocks
