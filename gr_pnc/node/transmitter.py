"""The burst transmitter: from a header and lattice symbols to the timed samples of a burst."""

from gr_pnc.arrays import Array, Samples
from gr_pnc.link.format.headers import EndHeader, RelayHeader
from gr_pnc.link.format.schedule import Schedule
from gr_pnc.node.packet import NO_SAMPLES, Received, Result
from gr_pnc.phy import ofdm
from gr_pnc.phy.interleaver import interleave
from gr_pnc.phy.ofdm import Timing
from gr_pnc.roles import End, Role


def transmit(schedule: Schedule, role: Role, received: Received) -> Result:
    """The samples and their `start`; or, with no `header`, silence."""
    if (header := received.get("header")) is None:
        return Result(NO_SAMPLES)
    weights = None
    if role == "relay":
        grid = _downlink(schedule, bytes(header), received.samples)
    elif received.get("probe"):
        grid = schedule.uplink.probe(role)
    else:
        grid, weights = _uplink(schedule, role, bytes(header), received), received["weights"]
    timing, amplitude = Timing(*received["timing"].tolist()), schedule.config.radio.amplitude
    start, samples = ofdm.modulate(schedule.numerology, grid, timing, amplitude, weights)
    return Result(samples, {"start": received.get("origin", 0) + start})


def _interleaved(symbols: Samples, first: int, order: Array | None) -> Samples:
    return symbols if order is None else interleave(symbols, order, first)


def _downlink(schedule: Schedule, header: bytes, symbols: Samples) -> Samples:
    said = RelayHeader.unpack(header, with_feedback=False)
    mode, length = schedule.mode(said.plan.mode), schedule.downlink_symbols(said.plan)
    payload, scale = _interleaved(symbols, 0, mode.downlink_order), mode.codec.downlink_power**-0.5
    return schedule.downlink.build(header, said.trailer, said.trailer_salt, payload, length, scale)


def _uplink(schedule: Schedule, end: End, header: bytes, received: Received) -> Samples:
    said, burst, symbols = EndHeader.unpack(header), schedule.uplink, received.samples
    mode = schedule.mode(said.mode)
    grid = burst.build(end, header, received["cycle"], mode.payload_symbols * said.loaded)
    if said.loaded:
        first = 0 if end == "robot" else mode.payload_cells - len(symbols)
        payload = grid[burst.lead_symbols : -burst.control_symbols]
        symbols, scale = (
            _interleaved(symbols, first, mode.uplink_order),
            mode.codec.power[end] ** -0.5,
        )
        ofdm.fill(payload, schedule.numerology.data, first, symbols, scale)
    return grid
