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

    A block is a fixed number of bits, which the mode (relaying scheme and rates) sets for each
    role.

    Args:
        schedule: The link's timing and its table of modes.
        role: The node that sends. The relay uses the downlink's code, and an end node the uplink's.
        payload: The bytes, the mode's number, and the number of blocks (None for as many as
            needed).

    Returns:
        The lattice symbols, complex64, 1-D, with neighbouring points 1 apart; the mode's number;
        and the number of blocks. Empty bytes give no symbols.
    """
    if not payload.data:
        return Symbols(NO_SAMPLES, payload.mode, payload.blocks)
    codec = schedule.mode(payload.mode).codec
    bits_per_block = codec.forward_bits if role == "relay" else codec.bits[role]
    bits = to_blocks(payload.data, bits_per_block, payload.blocks)
    values = codec.broadcast(bits) if role == "relay" else codec.modulate(role, bits)
    return Symbols(values, payload.mode, len(bits))


def add_correction(schedule: CycleLayout, symbols: Symbols) -> Symbols:
    """Put the robot's side information (the correction) in front of its lattice symbols.

    The controller's lattice code carries more bits per symbol than the robot's. The correction
    describes an offset e such that the robot's symbols minus e are a codeword of that larger code.
    The robot sends it while the controller is silent. The relay subtracts e, and can then decode
    the sum of both end nodes' symbols.

    Args:
        schedule: The link's timing and its table of modes (relaying schemes with their rates).
        symbols: The robot's lattice symbols, complex64, 1-D, with their mode's number and their
            number of code blocks, which may be None.

    Returns:
        The same record with the correction's symbols in front, and their number in
        `correction_symbols`. It is unchanged if it is empty, or if the mode needs no correction.

    Raises:
        BadInput: The number of code blocks is None, and the symbols are not whole code blocks.
    """
    if not len(symbols.values):
        return symbols
    codec = schedule.mode(symbols.mode).codec
    if symbols.blocks is None:
        codec.count_blocks(  # This only checks the length.
            len(symbols.values), lambda blocks: codec.slots(blocks).elements_of("robot")
        )
    correction = codec.correction(symbols.values)
    if not len(correction):
        return symbols
    values = np.concatenate((correction, symbols.values))
    return Symbols(values, symbols.mode, symbols.blocks, len(correction))


def decode_uplink(schedule: CycleLayout, received: UplinkSymbols) -> DecodedUplink:
    """Decode the symbols of an uplink into the bytes that the relay broadcasts.

    With physical-layer network coding (PNC) the relay decodes the lattice sum of both end nodes'
    codewords. With time division it decodes each end node's codewords separately.

    Args:
        schedule: The link's timing and its table of modes (relaying schemes with their rates).
        received: The symbols y = Σ gain · x + noise, complex64, 1-D; each sender's gain, as one
            number or one for each symbol; the noise variance in one real dimension; the mode's
            number; and the number of blocks, or None to infer it. A block is a fixed number of bits
            from each end node.

    Returns:
        The decoded bits of all blocks, packed into bytes, highest bit first; the mode's number; the
        senders (1 for the robot, plus 2 for the controller); the rotation r in the decoded sum j^r
        · robot + controller; and whether each block passed its parity checks, bool, of shape
        (blocks,).

    Raises:
        BadInput: The number of symbols does not match whole blocks.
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
    """Decode the relay's broadcast, and remove this end node's own data from it.

    Args:
        schedule: The link's timing and its table of modes (relaying schemes with their rates).
        end: This end node.
        received: The symbols y = gain · x + noise, complex64, 1-D; the gain, as one number or one
            for each symbol; the noise variance in one real dimension; the mode's number; the
            rotation r in the relay's sum j^r · robot + controller; and whether the relay forwarded
            each block, of shape (blocks,). A block is a fixed number of bits from each end node.
        own: The lattice symbols of this end node's data in the forwarded uplink, complex64, 1-D,
            without the robot's side information. It is None if only the other end node sent.

    Returns:
        The other end node's bits of all blocks, packed into bytes, highest bit first. A block that
        was not forwarded gives zeros.

    Raises:
        BadInput: The length of `own` does not match the number of blocks.
    """
    codec = schedule.mode(received.mode).codec
    forwarded = received.forwarded.astype(bool)
    blocks = len(forwarded)
    if own and len(own.values) != codec.slots(blocks).elements_of(end):
        raise BadInput(f"`own` has {len(own.values)} symbols, which are not {blocks} blocks")
    forwarded_blocks = forwarded.tobytes().count(1)  # A fast count of the True values.
    if not forwarded_blocks:
        return to_bytes(np.zeros((blocks, codec.bits[peer_of(end)]), np.uint8))
    noise_var = max(received.noise_var, _MIN_NOISE_VAR)
    bits = codec.receive(end, received.values, received.gain, noise_var, forwarded_blocks)
    forward = Forward(bits, forwarded, received.rotation)
    return to_bytes(codec.peer_bits(end, forward, own.values if own else None))


class DownlinkDecoderStage:
    """An end node's decoder, which keeps the symbols that it sent until their downlink arrives."""

    def __init__(self, schedule: CycleLayout, end: End) -> None:
        """Start the downlink decoder of end node `end`, with no sent symbols stored.

        The relay broadcasts a combination of both end nodes' data. The decoder stores what `end`
        sent, and removes it from the broadcast. `schedule` gives the link's timing and code rates.
        """
        self._schedule = schedule
        self._end = end
        self._own: dict[int | None, Symbols] = {}

    def remember(self, cycle: int, own: Symbols) -> None:
        """Store the lattice symbols that this end node sends in the uplink of cycle number `cycle`.

        A cycle is one downlink and one uplink. `own.values` holds the symbols, complex64, 1-D. The
        decoder subtracts them later from the relay's broadcast. An empty `own` is ignored. If too
        many uplinks are stored, the oldest is dropped.
        """
        if not len(own.values):
            return
        self._own[cycle] = own
        if len(self._own) > self._schedule.one_way_cycles + _SPARE_CYCLES:
            oldest = next(iter(self._own))
            del self._own[oldest]

    def remembers(self, cycle: int | None) -> bool:
        """Return whether the symbols that this end node sent in cycle number `cycle` are stored."""
        return cycle in self._own

    def decode(self, received: DownlinkSymbols) -> bytes:
        """Decode the other end node's bytes from the relay's broadcast.

        If both end nodes sent, this subtracts the symbols that this end node stored for that
        uplink. The stored symbols are dropped in every case.

        Args:
            received: The downlink's symbols and channel gains, complex64; the end nodes whose data
                it carries (1 for the robot, plus 2 for the controller); and the cycle number and
                the mode (relaying scheme and rates) of the uplink that it forwards.

        Returns:
            The bytes. They are empty if the other end node did not send, or if the stored symbols
            are needed but are missing or in another mode.
        """
        is_decodable, own = self.recall(received.cycle, received.senders, received.mode)
        return decode_downlink(self._schedule, self._end, received, own) if is_decodable else b""

    def recall(self, cycle: int | None, senders: int, mode: int) -> tuple[bool, Symbols | None]:
        """Take from the store the symbols that this end node must subtract from a broadcast.

        Args:
            cycle: The cycle number of the uplink that the broadcast forwards.
            senders: The end nodes whose data it carries: 1 for the robot, 2 for the controller, or
                3 for both.
            mode: The number of its mode (relaying scheme and rates).

        Returns:
            A pair. First, whether the other end node's bytes can be decoded from the broadcast.
            Second, the record of the lattice symbols (complex64, 1-D) that this end node sent in
            that uplink, or None if they are not needed or not stored.
        """
        own = self._own.pop(cycle, None)
        ends = senders_in(senders)
        if peer_of(self._end) not in ends:
            return False, None
        if self._end not in ends:
            return True, None
        # If the symbols are missing, an earlier process in this role sent that uplink.
        return own is not None and own.mode == mode, own
