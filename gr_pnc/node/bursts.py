"""From a header and lattice symbols to the timed samples of a burst."""

from gr_pnc.arrays import Samples
from gr_pnc.link.headers import EndHeader, RelayHeader
from gr_pnc.link.schedule import Schedule
from gr_pnc.phy import downlink, ofdm, uplink
from gr_pnc.phy.ofdm import Timing
from gr_pnc.roles import End


def relay_burst(
    schedule: Schedule, header: bytes, symbols: Samples, timing: Timing
) -> tuple[int, Samples]:
    mode = schedule.modes[RelayHeader.unpack(header).mode]
    grid = downlink.build(header, symbols, mode.downlink_rows, mode.exchange.downlink_power**-0.5)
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
    grid = uplink.build(end, header, cycle, rows)
    if said.loaded:
        start = 0 if end == "robot" else mode.payload_cells - len(symbols)
        ofdm.fill(grid[:rows], start, symbols, mode.exchange.power[end] ** -0.5)
    grid *= weights
    return ofdm.modulate(grid, timing, schedule.config.radio.amplitude)
