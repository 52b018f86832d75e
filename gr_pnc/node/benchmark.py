"""Synthetic uplinks with random data, to time the relay's chain and to load its kernels."""

from collections.abc import Iterator

import numpy as np

from gr_pnc.arrays import Samples
from gr_pnc.link.format.headers import EndHeader
from gr_pnc.link.format.schedule import Schedule
from gr_pnc.node import coding
from gr_pnc.node.chains import RelayChain
from gr_pnc.node.observer import QuietObserver
from gr_pnc.node.records.bursts import Burst, Waveform
from gr_pnc.node.records.symbols import Payload
from gr_pnc.node.transmitter import transmit_uplink
from gr_pnc.phy.ofdm import Timing
from gr_pnc.roles import ENDS, End

_NOISE_DEVIATION = 0.002
"""The noise's standard deviation in one real dimension, low enough for every block to decode."""


def white_noise(rng: np.random.Generator, count: int, deviation: float) -> Samples:
    """Return white Gaussian noise, complex64, of shape (count,).

    The real and the imaginary part each have the standard deviation `deviation`.
    """
    parts = rng.standard_normal(2 * count, np.float32)
    parts *= np.float32(deviation)
    return parts.view(np.complex64)


def aligned_uplinks(schedule: Schedule, cycles: int) -> Samples:
    """Return what the relay would receive from two perfectly aligned end nodes with random data.

    Both uplinks arrive with the same timing, phase and spacing of constellation points. The result
    covers `cycles` cycles (one downlink and one uplink each) from time zero, and holds the uplinks
    and a little noise. It is complex64, of shape (cycles × cycle length in samples,).
    """
    return np.concatenate([*aligned_cycles(schedule, cycles)])


def aligned_cycles(schedule: Schedule, cycles: int) -> Iterator[Samples]:
    """Yield what the relay would receive from two perfectly aligned end nodes with random data.

    There are `cycles` items, one for each cycle (one downlink and one uplink) from time zero. Each
    is complex64, of shape (cycle length in samples,). It holds the sum of both uplink bursts, in
    the schedule's first mode (relaying scheme and rates), and a little noise. The seed is fixed.
    """
    rng = np.random.default_rng(1)
    for cycle in range(cycles):
        samples = white_noise(rng, schedule.cycle, _NOISE_DEVIATION)
        for end in ENDS:
            burst = _random_burst(schedule, end, cycle, rng)
            samples[burst.start : burst.start + len(burst.samples)] += burst.samples
        yield samples


def _random_burst(schedule: Schedule, end: End, cycle: int, rng: np.random.Generator) -> Burst:
    """Build an end node's uplink burst with random data, as the relay should receive it.

    Its amplitude is √(P / P_max) of full amplitude. P is the mean power of this end node's
    constellation when its points are 1 apart, and P_max is the larger P of the two end nodes. Both
    constellations so arrive with the same spacing.

    Args:
        schedule: The link's timing. The burst uses the mode (relaying scheme and rates) that the
            relay starts in.
        end: The end node that sends.
        cycle: The cycle number, which enters only the header's CRC.
        rng: The source of the data.

    Returns:
        The start in samples from the start of the cycle (one downlink and one uplink), and the
        samples, complex64, 1-D.
    """
    number = schedule.first_mode
    mode = schedule.modes[number]
    payload = Payload(rng.bytes(mode.payload_bytes(end)), number, mode.blocks)
    symbols = coding.modulate(schedule, end, payload)
    if end == "robot":
        symbols = coding.add_correction(schedule, symbols)
    ofdm_symbols = schedule.uplink.leading_symbols + mode.payload_symbols
    start = schedule.control_start - ofdm_symbols * schedule.numerology.symbol_samples
    amplitude = (mode.codec.power[end] / max(mode.codec.power.values())) ** 0.5
    weights = np.full(schedule.numerology.used, amplitude, np.complex64)
    waveform = Waveform(Timing(float(start)), weights=weights)
    # The header announces a payload, a gain of 1 at full power, and a good downlink.
    header = EndHeader(number, True, 1, snr_db=30, lost=0).pack()
    return transmit_uplink(schedule, end, cycle, header, symbols.values, waveform)


def relay_cycles(schedule: Schedule, samples: Samples) -> Iterator[int]:
    """Run the relay's whole processing on received samples, and discard the bursts that it builds.

    `samples` is complex64, 1-D, and starts at time zero. This serves to time the relay.

    Yields:
        The number of code blocks of each uplink that the relay forwards.
    """
    relay = RelayChain(schedule, QuietObserver())
    for reception in relay.receiver.feed(0, samples):
        if answer := relay.answer(reception):
            relay.transmit(answer)
            if answer.payload.blocks:
                yield schedule.mode(answer.payload.mode).code_blocks
