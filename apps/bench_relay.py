"""The relay's whole chain, from the samples that it hears to the burst that it sends."""

import time

import numpy as np

from gr_pnc.air.noise import add_noise
from gr_pnc.arrays import Samples
from gr_pnc.link import bursts
from gr_pnc.link.headers import EndHeader
from gr_pnc.link.relay_link import Decoded, RelayLink
from gr_pnc.link.relay_receiver import RelayReceiver
from gr_pnc.link.schedule import Schedule
from gr_pnc.phy.ofdm import ROW, USED, Timing
from gr_pnc.roles import ENDS

_CYCLES = 32
_NOISE_POWER = 1e-5


def _aligned_uplinks(schedule: Schedule) -> Samples:
    rng, index = np.random.default_rng(1), schedule.first_mode
    mode, header = schedule.modes[index], EndHeader(index, True, 1, 20, True, 0).pack()
    exchange, samples = mode.exchange, np.zeros(_CYCLES * schedule.cycle, np.complex64)
    for cycle in range(_CYCLES):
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
    add_noise(samples, _NOISE_POWER, 1, 0)
    return samples


def _relay(schedule: Schedule, samples: Samples) -> tuple[int, int]:
    """The cycles answered, and the blocks forwarded."""
    link, cycles, blocks = RelayLink(schedule), 0, 0
    for report in RelayReceiver(schedule).feed(0, samples):
        if report.uplink and report.cycle is not None:
            mode = schedule.modes[report.mode]
            forward = mode.exchange.relay(report.uplink, mode.blocks, schedule.rotates)
            decoded = Decoded(report.mode, list(ENDS), forward, report.mismatch)
            header = link.answer(report.cycle, report.arrivals, decoded)
            bursts.relay_burst(
                schedule, header.pack(), mode.exchange.broadcast(forward.bits), Timing(0)
            )
            cycles, blocks = cycles + 1, blocks + mode.blocks
    return cycles, blocks


def measure(schedule: Schedule, seconds: float) -> dict[str, float]:
    """In one thread, with no GNU Radio, for about `seconds` of CPU time."""
    samples = _aligned_uplinks(schedule)
    _relay(schedule, samples)  # loads the kernels
    done, start = np.zeros(2), time.process_time()
    while (spent := time.process_time() - start) < seconds or not done.any():
        done += _relay(schedule, samples)
    cycles, blocks = done.tolist()
    return {
        "samples_per_second": cycles * schedule.cycle / spent,
        "us_per_block": 1e6 * spent / blocks,
    }
