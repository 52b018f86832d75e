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
    """Build the relay's OFDM burst. Its payload is interleaved, and scaled to unit power.

    Args:
        schedule: The link's timing, OFDM numerology and modes (relaying schemes with their rates).
        header: The 27 bytes of the downlink header, which names the mode.
        symbols: The payload's lattice symbols, complex64, 1-D, with neighbouring points 1 apart.
            There may be none. Those that do not fit into the burst are dropped.
        waveform: The burst's start, in samples from `waveform.origin`, and its carrier's offset
            (radians per sample) and phase (radians).

    Returns:
        The start time in samples of the node's clock, and the samples, complex64, 1-D, with full
        scale 1.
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
    """Build an end node's OFDM burst. Its payload is interleaved, and scaled to unit power.

    If `waveform.is_probe` is set, the burst is only a probe with which the relay measures the
    delay: one OFDM symbol, without precoding. `cycle`, `header` and `symbols` are then ignored.

    Args:
        schedule: The link's timing, OFDM numerology and modes (relaying schemes with their rates).
        end: The end node that sends.
        cycle: The uplink's cycle number, which enters the header's CRC.
        header: The 9 bytes of the uplink header, which names the mode.
        symbols: The payload's lattice symbols, complex64, 1-D, with neighbouring points 1 apart.
            They are ignored if the header announces no payload.
        waveform: The burst's start, in samples from `waveform.origin`; its relative sample clock
            offset; its carrier's offset (radians per sample) and phase (radians); and its precoding
            weights, complex64, of shape (used subcarriers,).

    Returns:
        The start time in samples of the node's clock, and the samples, complex64, 1-D, with full
        scale 1.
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
    """Precode a resource grid, and modulate it into the samples of an OFDM burst.

    Args:
        schedule: It gives the OFDM numerology, and the rms amplitude for a grid of unit power.
        grid: The resource elements, complex64, of shape (OFDM symbols, used subcarriers).
        waveform: The burst's start, in samples from `waveform.origin`; its relative sample clock
            offset; its carrier's offset (radians per sample) and phase (radians); and a precoding
            weight for each used subcarrier, or None for all ones.

    Returns:
        The start time in samples of the node's clock, and the samples, complex64, 1-D, with full
        scale 1.
    """
    amplitude = schedule.config.radio.amplitude
    start, samples = ofdm.modulate(
        schedule.numerology, grid, waveform.timing, amplitude, waveform.weights
    )
    return Burst(waveform.origin + start, samples)


def _interleaved(symbols: Samples, first: int, order: Array | None) -> Samples:
    """Interleave a payload's lattice symbols into the order in which they are sent.

    Within each part of the payload, symbol n goes to position n · stride mod size. `symbols` must
    consist of whole, consecutive parts.

    Args:
        symbols: The lattice symbols in the order of their code blocks, complex64, 1-D.
        first: The index of the first symbol among the payload's resource elements.
        order: The interleaver table, of shape (parts of the payload, 4), in which a row holds a
            part's first index, size, stride and the stride's inverse modulo the size. None means no
            interleaving.

    Returns:
        The permuted symbols, of the same shape, or the input itself if `order` is None.
    """
    return symbols if order is None else interleave(symbols, order, first)
