"""From a header and lattice symbols to the timed samples of a burst."""

import numpy as np

from gr_pnc.arrays import Samples
from gr_pnc.link.headers import EndHeader, RelayHeader
from gr_pnc.link.schedule import Schedule
from gr_pnc.phy import downlink, ofdm, uplink
from gr_pnc.phy.ofdm import CELLS, Timing
from gr_pnc.roles import End


def relay_burst(
    schedule: Schedule, header: bytes, symbols: Samples, timing: Timing
) -> tuple[int, Samples]:
    mode = schedule.modes[RelayHeader.unpack(header).mode]
    cells = symbols * np.float32(mode.exchange.downlink_power**-0.5)
    grid = downlink.build(header, cells, mode.downlink_rows)
    return ofdm.modulate(grid, timing, schedule.config.radio.amplitude)


def end_burst(
    schedule: Schedule,
    end: End,
    cycle: int,
    header: bytes,
    symbols: Samples,
    timing: Timing,
    weights: Samples,
) -> tuple[int, Samples]:
    said = EndHeader.unpack(header)
    mode = schedule.modes[said.mode]
    rows = mode.payload_rows * said.loaded
    cells = np.zeros(rows * CELLS, np.complex64)
    if said.loaded:
        start = 0 if end == "robot" else sum(mode.exchange.slots(mode.blocks)) - len(symbols)
        cells[start : start + len(symbols)] = symbols * np.float32(mode.exchange.power[end] ** -0.5)
    grid = uplink.build(end, header, cycle, cells, rows)
    grid *= weights
    return ofdm.modulate(grid, timing, schedule.config.radio.amplitude)
