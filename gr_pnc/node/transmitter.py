"""The burst transmitter: it turns a header and lattice symbols into the samples of a burst.

It interleaves the symbols, scales them to unit power, places them on the OFDM resource grid with
the header and the pilots, and modulates that grid at the planned time, carrier and precoding.
"""

from gr_pnc.arrays import Array, Samples
from gr_pnc.link.format.headers import EndHeader, RelayHeader
from gr_pnc.link.format.schedule import Schedule
from gr_pnc.node.records.bursts import Burst, Waveform
from gr_pnc.phy import ofdm
from gr_pnc.phy.interleaver import interleave
from gr_pnc.roles import End


def transmit_downlink(
    schedule: Schedule, header: bytes, symbols: Samples, waveform: Waveform
) -> Burst:
    """Build the relay's OFDM burst.

    Args:
        schedule: The cycle and its modes.
        header: The packed `RelayHeader`.
        symbols: The payload at lattice spacing 1, complex64, of shape (symbols,). It may be empty.
        waveform: When to send the burst.
    """
    fields = RelayHeader.unpack(header, with_feedback=False)
    mode = schedule.mode(fields.plan.mode)
    grid = schedule.downlink.build(
        header,
        fields.trailer,
        fields.trailer_salt,
        _interleaved(symbols, 0, mode.downlink_interleaver),
        schedule.downlink_symbols(fields.plan),
        mode.codec.downlink_power**-0.5,
    )
    return _modulate(schedule, grid, waveform)


def transmit_uplink(
    schedule: Schedule, end: End, cycle: int, header: bytes, symbols: Samples, waveform: Waveform
) -> Burst:
    """Build an end node's OFDM burst, or its ranging probe if the waveform asks for one.

    Args:
        schedule: The cycle and its modes.
        end: The end node that sends.
        cycle: The number of the uplink, which enters the header's CRC.
        header: The packed `EndHeader`.
        symbols: The payload at lattice spacing 1, complex64, of shape (symbols,). It may be empty.
        waveform: When, on what carrier and with what precoding to send the burst.
    """
    burst = schedule.uplink
    if waveform.is_probe:
        return _modulate(schedule, burst.probe(end), waveform._replace(weights=None))
    fields = EndHeader.unpack(header)
    mode = schedule.mode(fields.mode)
    grid = burst.build(end, header, cycle, mode.payload_symbols if fields.has_payload else 0)
    if fields.has_payload:
        # The robot fills the first resource elements, and the controller the last ones.
        first = 0 if end == "robot" else mode.payload_elements - len(symbols)
        payload_grid = grid[burst.leading_symbols : -burst.control_symbols]
        interleaved = _interleaved(symbols, first, mode.uplink_interleaver)
        scale = mode.codec.power[end] ** -0.5
        ofdm.map_symbols(payload_grid, schedule.numerology.data, first, interleaved, scale)
    return _modulate(schedule, grid, waveform)


def _modulate(schedule: Schedule, grid: Samples, waveform: Waveform) -> Burst:
    """Modulate a resource grid, of shape (OFDM symbols, used subcarriers), into timed samples."""
    amplitude = schedule.config.radio.amplitude
    start, samples = ofdm.modulate(
        schedule.numerology, grid, waveform.timing, amplitude, waveform.weights
    )
    return Burst(waveform.origin + start, samples)


def _interleaved(symbols: Samples, first: int, order: Array | None) -> Samples:
    """Return payload symbols in the order in which they go on the air.

    Args:
        symbols: The symbols in the order of their code blocks, complex64, of shape (symbols,).
        first: The index of the first symbol among the payload's resource elements.
        order: The mode's interleaver, or None if the mode does not interleave.
    """
    return symbols if order is None else interleave(symbols, order, first)
