"""The burst transmitter: from a header and lattice symbols to the timed samples of a burst."""

from gr_pnc.link.headers import EndHeader, RelayHeader
from gr_pnc.link.schedule import Schedule
from gr_pnc.node.packet import NO_SAMPLES, Received, Result
from gr_pnc.phy import ofdm
from gr_pnc.phy.ofdm import Timing
from gr_pnc.roles import Role


def transmit(schedule: Schedule, role: Role, received: Received) -> Result:
    """The samples and their `start`; or, with no `header`, silence."""
    if (header := received.get("header")) is None:
        return Result(NO_SAMPLES)
    header, symbols = bytes(header), received.samples
    if role == "relay":
        mode = schedule.modes[RelayHeader.unpack(header).mode]
        scale = mode.codec.downlink_power**-0.5
        grid = schedule.downlink.build(header, symbols, mode.downlink_symbols, scale)
    else:
        said = EndHeader.unpack(header)
        mode = schedule.modes[said.mode]
        count = mode.payload_symbols * said.loaded
        grid = schedule.uplink.build(role, header, received["cycle"], count)
        if said.loaded:
            first = 0 if role == "robot" else mode.payload_cells - len(symbols)
            scale = mode.codec.power[role] ** -0.5
            ofdm.fill(grid[:count], schedule.numerology.data, first, symbols, scale)
        grid *= received["weights"]
    timing = Timing(*received["timing"].tolist())
    start, samples = ofdm.modulate(
        schedule.numerology, grid, timing, schedule.config.radio.amplitude
    )
    return Result(samples, {"start": start})
