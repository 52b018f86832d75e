"""The four lattice stages: the modulator, the correction sender and the two decoders.

Each end node sends a lattice codeword. The relay decodes the sum of the two, and broadcasts it.
Each end node then subtracts its own codeword, which leaves the other's. `gr_pnc.schemes` has the
maths, also for the baselines that use time division.
"""

import numpy as np

from gr_pnc.errors import BadInput
from gr_pnc.link.format.schedule import CycleLayout
from gr_pnc.node.records.symbols import (
    NO_SAMPLES,
    DecodedUplink,
    DownlinkSymbols,
    Payload,
    Symbols,
    UplinkSymbols,
)
from gr_pnc.roles import End, Role, peer_of
from gr_pnc.schemes.burst_codec import Forward, Uplink
from gr_pnc.schemes.packing import sender_mask, senders_in, to_blocks, to_bytes

_MIN_NOISE_VAR = 1e-20
"""The demappers divide by the noise variance, so a noise-free input is given this one."""

_SPARE_CYCLES = 64
"""The cycles beyond one round trip for which an end node keeps the symbols that it sent.

More would tolerate a longer queue before the decoder, and take more memory.
"""


def modulate(schedule: CycleLayout, role: Role, payload: Payload) -> Symbols:
    """Encode a node's bytes as lattice symbols, after padding them with zeros to whole blocks.

    Returns:
        The symbols of all code blocks at lattice spacing 1, complex64, of shape (symbols,). An
        empty payload gives no symbols.
    """
    if not payload.data:
        return Symbols(NO_SAMPLES, payload.mode, payload.blocks)
    codec = schedule.mode(payload.mode).codec
    bits_per_block = codec.forward_bits if role == "relay" else codec.bits[role]
    bits = to_blocks(payload.data, bits_per_block, payload.blocks)
    values = codec.broadcast(bits) if role == "relay" else codec.modulate(role, bits)
    return Symbols(values, payload.mode, len(bits))


def add_correction(schedule: CycleLayout, symbols: Symbols) -> Symbols:
    """Put the symbols of the correction slot in front of the robot's symbols.

    The correction is side information that the robot sends alone. The relay subtracts it, so that
    the sum is a codeword also on the lattice levels that only the controller uses. Many rates need
    none, and the symbols then come back unchanged.

    Raises:
        BadInput: The symbols are not a whole number of code blocks.
    """
    if not len(symbols.values):
        return symbols
    codec = schedule.mode(symbols.mode).codec
    if symbols.blocks is None:
        codec.count_blocks(
            len(symbols.values), lambda blocks: codec.slots(blocks).elements_of("robot")
        )
    correction = codec.correction(symbols.values)
    if not len(correction):
        return symbols
    values = np.concatenate((correction, symbols.values))
    return Symbols(values, symbols.mode, symbols.blocks, len(correction))


def decode_uplink(schedule: CycleLayout, received: UplinkSymbols) -> DecodedUplink:
    """Decode the symbols of an uplink into the bytes that the relay broadcasts.

    With PNC the relay decodes the lattice sum of both end nodes' codewords (compute-and-forward).
    With time division it decodes each end node's codewords separately.
    """
    codec = schedule.mode(received.mode).codec
    blocks = codec.count_blocks(
        len(received.values), lambda blocks: sum(codec.slots(blocks)), received.blocks
    )
    uplink = Uplink(received.values, received.gains, max(received.noise_var, _MIN_NOISE_VAR))
    bits, ok, rotation = codec.relay(uplink, blocks, schedule.rotation_enabled)
    return DecodedUplink(to_bytes(bits), received.mode, sender_mask(received.gains), rotation, ok)


def decode_downlink(
    schedule: CycleLayout, end: End, received: DownlinkSymbols, own: Symbols | None
) -> bytes:
    """Decode the relay's broadcast, and remove this end node's part from it.

    Args:
        schedule: The cycle and its modes.
        end: This end node.
        received: The downlink's symbols and their channel.
        own: The symbols that this end node sent in the forwarded uplink, without the correction.
            It is None if only the other end node sent.

    Returns:
        The other end node's bits, packed into bytes. A block that was not forwarded gives zeros.
    """
    codec = schedule.mode(received.mode).codec
    forwarded = received.forwarded.astype(bool)
    blocks = len(forwarded)
    if own and len(own.values) != codec.slots(blocks).elements_of(end):
        raise BadInput(f"`own` has {len(own.values)} symbols, which are not {blocks} blocks")
    forwarded_blocks = forwarded.tobytes().count(1)
    if not forwarded_blocks:
        return to_bytes(np.zeros((blocks, codec.bits[peer_of(end)]), np.uint8))
    noise_var = max(received.noise_var, _MIN_NOISE_VAR)
    bits = codec.receive(end, received.values, received.gain, noise_var, forwarded_blocks)
    forward = Forward(bits, forwarded, received.rotation)
    return to_bytes(codec.peer_bits(end, forward, own.values if own else None))


class DownlinkDecoderStage:
    """An end node's decoder, which keeps the symbols that it sent until their downlink arrives."""

    def __init__(self, schedule: CycleLayout, end: End) -> None:
        """Start with no symbols remembered."""
        self._schedule = schedule
        self._end = end
        self._own: dict[int | None, Symbols] = {}

    def remember(self, cycle: int, own: Symbols) -> None:
        """Keep the symbols that this end node sends in uplink number `cycle`."""
        if not len(own.values):
            return
        self._own[cycle] = own
        if len(self._own) > self._schedule.one_way_cycles + _SPARE_CYCLES:
            oldest = next(iter(self._own))
            del self._own[oldest]

    def remembers(self, cycle: int | None) -> bool:
        """Return whether this end node's symbols of uplink number `cycle` are kept."""
        return cycle in self._own

    def decode(self, received: DownlinkSymbols) -> bytes:
        """Return the other end node's bytes from a downlink, or none if it has none for us."""
        senders = senders_in(received.senders)
        own = self._own.pop(received.cycle, None)
        if peer_of(self._end) not in senders:
            return b""
        if self._end not in senders:
            return decode_downlink(self._schedule, self._end, received, None)
        if own is None or own.mode != received.mode:
            return b""  # An earlier process in this role sent that uplink.
        return decode_downlink(self._schedule, self._end, received, own)
