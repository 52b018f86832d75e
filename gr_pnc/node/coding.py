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

    The bytes become a bit array of shape (blocks, bits per block), which the codec encodes and
    modulates. The mode (relaying scheme and rates) and the role set the bits per block. Lattice
    symbols are QAM-like constellation points on a square grid.

    Args:
        schedule: The link's timing and its table of modes.
        role: The node that sends. The relay uses the downlink's code, and an end node the uplink's.
        payload: The bytes, the mode's number, and the number of blocks (None for as many as
            needed).

    Returns:
        - `values`: the symbols, complex64, 1-D, on a grid of spacing 1 and not yet scaled to unit
          power. Empty bytes give no symbols.
        - `mode`: the mode's number, unchanged.
        - `blocks`: the number of blocks.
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

    The new `values` are [c, x]. x is the robot's symbols, and c = `codec.correction(x)` is the side
    information, encoded and modulated. c describes an offset e such that x − e is a codeword of the
    controller's code, which has more bits per symbol. The robot sends c while the controller is
    silent. The relay subtracts e, and can then decode the sum of both signals.

    Args:
        schedule: The link's timing and its table of modes (relaying schemes with their rates).
        symbols: `values` is x, complex64, 1-D. `mode` is the mode's number. `blocks` is the number
            of code blocks, or None.

    Returns:
        The same record with the new `values`, and `correction_symbols` = len(c). It is unchanged if
        x or c is empty. c is empty if the mode needs no correction.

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
        received: `values` is y = Σ_end gains[end] · x[end] + noise, complex64, 1-D, where x[end] is
            a sender's symbols. Each of the `gains` is one number, or has y's shape. `noise_var` is
            the variance in one real dimension. `mode` is the mode's number. `blocks` counts the
            fixed-size groups of bits from each end node, or is None to infer it.

    Returns:
        - `data`: the decoded bits of all blocks, packed into bytes, highest bit first.
        - `mode`: the mode's number, unchanged.
        - `senders`: 1 for the robot, 2 for the controller, or 3 for both.
        - `rotation`: r, 0 to 3, in the decoded sum j^r · x[robot] + x[controller].
        - `ok`: whether each block passed its parity checks, bool, of shape (blocks,).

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
    """Decode the relay's broadcast, and return the other end node's bytes from it.

    With physical-layer network coding, the broadcast's bits describe j^r · x_robot + x_controller,
    where x is an end node's uplink symbols. The codec removes this node's term (`own`), and maps
    the remaining term back to bits.

    Args:
        schedule: The link's timing and its table of modes (relaying schemes with their rates).
        end: This end node.
        received: `values` is y = gain · (relay's symbols) + noise, complex64, 1-D. `gain` is one
            number, or has y's shape. `noise_var` is the variance in one real dimension. `mode` is
            the mode's number, and `rotation` is r, 0 to 3. `forwarded`, of shape (blocks,), is 1
            for each block (fixed-size group of bits) that the relay forwarded, else 0.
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

        The entry for `cycle` is removed in every case.

        Args:
            cycle: The cycle number of the uplink that the broadcast forwards.
            senders: The end nodes whose data it carries: 1 for the robot, 2 for the controller, or
                3 for both.
            mode: The number of its mode (relaying scheme and rates).

        Returns:
            A pair: whether the other end node's bytes can be decoded, and the stored record (with
            the symbols in `values`, complex64, 1-D).

            - (False, None) if the other end node did not send.
            - (True, None) if only the other end node sent.
            - If both sent: (True, record) if it is stored with this `mode`, (False, record) if it
              has another mode, and (False, None) if it is missing.
        """
        own = self._own.pop(cycle, None)
        ends = senders_in(senders)
        if peer_of(self._end) not in ends:
            return False, None
        if self._end not in ends:
            return True, None
        # If the symbols are missing, an earlier process in this role sent that uplink.
        return own is not None and own.mode == mode, own
