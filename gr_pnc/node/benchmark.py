"""The relay's whole chain on made-up uplinks, for whoever times it or warms it up."""

from collections.abc import Iterator

import numpy as np

from gr_pnc.arrays import Samples
from gr_pnc.link.format.headers import EndHeader
from gr_pnc.link.format.schedule import Schedule
from gr_pnc.node import coding
from gr_pnc.node.chains import RelayChain
from gr_pnc.node.observer import QuietObserver
from gr_pnc.node.packet import Packet, Result
from gr_pnc.node.transmitter import transmit
from gr_pnc.phy.ofdm import Timing
from gr_pnc.roles import ENDS

_NOISE_SIZE = 0.002


def noise(rng: np.random.Generator, count: int, size: float) -> Samples:
    parts = rng.standard_normal(2 * count, np.float32)
    parts *= np.float32(size)
    return parts.view(np.complex64)


def aligned_uplinks(schedule: Schedule, cycles: int) -> Samples:
    return np.concatenate([*aligned_cycles(schedule, cycles)])


def aligned_cycles(schedule: Schedule, cycles: int) -> Iterator[Samples]:
    rng, index = np.random.default_rng(1), schedule.first_mode
    mode, header = schedule.modes[index], EndHeader(index, True, 1, snr_db=30, lost=0).pack()
    power, symbols = mode.codec.power, schedule.uplink.lead_symbols + mode.payload_symbols
    first = schedule.control_start - symbols * schedule.numerology.symbol_samples
    for cycle in range(cycles):
        samples = noise(rng, schedule.cycle, _NOISE_SIZE)
        for end in ENDS:
            level = (power[end] / max(power.values())) ** 0.5
            fields = {
                "header": header,
                "cycle": cycle,
                "blocks": mode.blocks,
                "timing": np.array(Timing(first), float),
                "weights": np.full(schedule.numerology.used, level, np.complex64),
            }
            packet = Packet(Result(rng.bytes(mode.payload_bytes(end)), fields))
            packet = packet.then(coding.modulate(schedule, end, packet))
            if end == "robot":
                packet = packet.then(coding.add_correction(schedule, packet))
            burst = Packet(transmit(schedule, end, packet))
            samples[burst["start"] :][: burst.size] += burst.samples
        yield samples


def relay_cycles(schedule: Schedule, samples: Samples) -> Iterator[int]:
    """Takes one uplink to its broadcast at each step, and yields its count of blocks."""
    for burst in RelayChain(schedule, QuietObserver()).feed(0, samples):
        if burst.get("blocks"):
            yield schedule.mode(burst["mode"]).code_blocks
