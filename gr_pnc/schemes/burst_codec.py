"""A relaying scheme on the radio: the encoding and decoding of whole bursts at all three nodes.

One burst carries many exchanges, each with a block of bits from each end node. The steps are:

1. Each end node calls `modulate`, and the robot also calls `correction`.
2. The relay decodes the uplink with `relay`, and encodes the result with `broadcast`.
3. Each end node decodes the broadcast with `receive`, and removes its own bits with `peer_bits`.

`burst_layout` says where each slot lies.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gr_pnc.arrays import Array, Bits, Samples
from gr_pnc.errors import BadInput
from gr_pnc.lattice import Coding, PncCodec, point_to_point
from gr_pnc.roles import End, peer_of
from gr_pnc.schemes.burst_layout import BurstLayout, Hops
from gr_pnc.schemes.rotation import nearest_rotation
from gr_pnc.schemes.single_user import Gain, SingleUserLink, slot_gain

__all__ = ["BurstCodec", "Forward", "Hops", "Uplink", "burst_codec"]


class Uplink(NamedTuple):
    """The payload of an uplink burst, as the relay received it.

    Attributes:
        elements: The resource elements, as a flat complex64 array in the order of the slots.
        gains: Each end node's channel gain at lattice spacing 1, for each element or for all. An
            end node that sent nothing has no entry.
        noise_var: The variance of the noise in each real dimension.
    """

    elements: Samples
    gains: dict[End, Gain]
    noise_var: float


class Forward(NamedTuple):
    """What the relay has decoded from an uplink, and forwards in its broadcast.

    Attributes:
        bits: The forwarded bits, with a row for each block.
        ok: Whether each block of the uplink is to be forwarded, bool, of shape (blocks,). It is
            False where the relay knows that decoding failed.
        rotation: The relay decoded j^rotation·x_robot + x_controller.
    """

    bits: Bits
    ok: Array
    rotation: int = 0


class BurstCodec(BurstLayout):
    """Encodes and decodes the uplink and the broadcast of one scheme, at any of the three nodes.

    Bits have shape (blocks, width). Symbols are flat complex64 arrays, at lattice spacing 1.
    """

    def modulate(self, end: End, bits: Bits) -> Samples:
        """Encode and modulate an end node's uplink data.

        A data block is the bits that one end node sends in one exchange. The PNC slot is the part
        of the uplink burst in which both end nodes send at once.

        Args:
            end: The end node that sends.
            bits: Its information bits, of shape (data blocks, self.bits[end]).

        Returns:
            Flat complex64 lattice symbols, without power normalisation: one code block for each
            data block in the PNC slot, if the scheme has one, and then the code blocks that the end
            node sends alone. The robot's side information (correction) for the relay is not
            included.
        """
        slots = []
        codec = self._pnc_codec
        if codec:
            slots.append(codec.modulate(end, bits[:, : codec.bits[end]]).ravel())
        if end in self._solo_parts:
            slots.append(self._uplinks[end].transmit(bits, self._solo_parts[end].own))
        return slots[0] if len(slots) == 1 else np.concatenate(slots)

    def correction(self, robot_symbols: Samples) -> Samples:
        """Modulate the side information (correction) that the relay needs to decode the PNC slot.

        The PNC slot is the part of the uplink burst in which both end nodes send at once. The side
        information tells the relay what to subtract to make the sum a codeword.

        Args:
            robot_symbols: The flat lattice symbols that the robot sends in that slot, from
                `modulate`.

        Returns:
            Flat complex64 lattice symbols, in whole code blocks of the robot's own uplink code. The
            bits are padded or cut to fill the space that is reserved for them. There are no symbols
            if no side information is needed.
        """
        codec = self._pnc_codec
        if codec:
            symbols = robot_symbols.reshape(-1, codec.block_length)
            capacity = codec.correction_capacity(len(symbols))
            if capacity:
                bits = codec.correction(symbols)
                return self._uplinks["robot"].transmit(bits[None], slice(0, len(bits)), capacity)
        return np.zeros(0, np.complex64)

    def relay(self, uplink: Uplink, blocks: int, rotate: bool = False) -> Forward:
        """Decode every slot of an uplink into the bits that the relay broadcasts.

        A data block is the bits that one end node sends in one exchange. A slot is a run of
        resource elements. In the PNC slot both end nodes send at once, and in the others one sends
        alone.

        Args:
            uplink: The received burst: `elements` (flat complex64 resource elements), `gains` (for
                each end node that sent, one complex gain or one for each element), and `noise_var`
                (linear, in each real dimension).
            blocks: The number of data blocks that each end node has sent.
            rotate: Whether to decode the PNC slot with the robot's block rotated by the multiple of
                90° that is nearest to the phase offset between the end nodes.

        Returns:
            `bits`, of shape (blocks, forward_bits); `ok`, bool, of shape (blocks,), which marks the
            rows to forward; and the `rotation` in steps of 90°. With PNC, a row is forwarded if all
            its parts pass their parity checks. With time division, it is forwarded if either end
            node's part does.
        """
        slots = self.slots(blocks)
        forward = np.zeros((blocks, self.forward_bits), np.uint8)
        ok = np.zeros(blocks, bool)
        rotation = 0
        if self._pnc_codec:
            sums, ok, rotation = self._decode_pnc_slot(self._pnc_codec, uplink, blocks, rotate)
            forward[:, : sums.shape[1]] = sums
        # Decode what each end node sent alone, into its columns of `forward`.
        for end, (_, columns) in self._solo_parts.items():
            if end not in uplink.gains:
                continue
            start = 0 if end == "robot" else sum(slots) - slots.controller
            # This XORs onto `forward`. In the XOR scheme, both end nodes have the same columns.
            part_ok = self._uplinks[end].receive(
                uplink.elements, uplink.gains[end], uplink.noise_var, start, forward, columns
            )
            if part_ok is not None:  # None means that no code block failed.
                ok = ok & part_ok if self.uses_pnc else ok | part_ok
            elif not self.uses_pnc:
                ok.fill(True)
        return Forward(forward, ok, rotation)

    def _decode_pnc_slot(
        self, codec: PncCodec, uplink: Uplink, blocks: int, rotate: bool
    ) -> Forward:
        """Decode the sum of the two end nodes' code blocks, from the resource elements they share.

        That part of the burst is the PNC slot. It follows the robot's side information
        (correction), which is decoded too. If only one end node has sent, its own bits are decoded
        instead, with rotation 0.

        Args:
            codec: The lattice codec of that slot.
            uplink: The received burst: `elements` (flat complex64 resource elements), `gains` (for
                each end node that sent, one complex gain or one for each element), and `noise_var`
                (linear, in each real dimension).
            blocks: The number of code blocks in the slot.
            rotate: Whether to rotate the robot's block by the multiple of 90° that fits best.

        Returns:
            `bits`, of shape (blocks, information bits in a code block); `ok`, bool, of shape
            (blocks,), which says whether each passes its parity checks; and the `rotation` in steps
            of 90°.
        """
        elements, burst_gains, noise_var = uplink
        slots = self.slots(blocks)
        slot = slice(slots.correction, slots.correction + slots.shared)
        received = elements[slot].reshape(blocks, codec.block_length)
        gains = {
            end: slot_gain(gain, slot, codec.block_length) for end, gain in burst_gains.items()
        }
        if len(gains) == 1:
            (end,) = gains
            return Forward(*codec.decode_alone(end, received, noise_var, gain=gains[end]))
        rotation = nearest_rotation(gains["robot"], gains["controller"]) if rotate else 0
        decoded = codec.decode(
            received,
            noise_var,
            robot_gain=gains["robot"],
            controller_gain=gains["controller"],
            correction=self._decode_correction(uplink, codec.correction_capacity(blocks)),
            rotation=rotation,
            fast=self._approximate_llrs,
        )
        return Forward(*decoded, rotation)

    def _decode_correction(self, uplink: Uplink, capacity: int) -> Bits | None:
        """Decode the robot's side information (correction) from the start of an uplink burst.

        The relay needs it to decode the sum of the two end nodes' code blocks. `uplink` holds the
        flat resource elements, each end node's channel gains and the noise variance. `capacity` is
        the number of bits that are reserved for the side information.

        The result is bits of shape (1, capacity), even if a parity check fails. It is None if the
        capacity is 0.
        """
        if not capacity:
            return None
        bits = np.zeros((1, capacity), np.uint8)
        self._uplinks["robot"].receive(
            uplink.elements, uplink.gains["robot"], uplink.noise_var, 0, bits, slice(0, capacity)
        )
        return bits

    def _downlink_scale(self, link: SingleUserLink) -> float:
        """Return the linear amplitude factor that scales a link's symbols to the broadcast's power.

        `link.power` is the mean |symbol|² of one downlink constellation, and `downlink_power` is
        the mean |symbol|² that every part of the relay's broadcast must have.
        """
        return math.sqrt(self.downlink_power / link.power)

    def broadcast(self, forward: Bits) -> Samples:
        """Encode and modulate the relay's downlink.

        The broadcast has one slot (run of resource elements) at the robot's downlink rate. With
        routing, a second slot follows at the controller's rate.

        Args:
            forward: The bits to forward, of shape (exchanges, forward_bits).

        Returns:
            The flat complex64 lattice symbols of all the slots, in whole code blocks. Their mean
            |symbol|² is `downlink_power`.
        """
        slots = []
        for link, columns, _ in self.downlink_slots(len(forward)):
            symbols = link.transmit(forward, columns)
            scale = self._downlink_scale(link)
            if scale != 1:
                symbols *= np.float32(scale)
            slots.append(symbols)
        return slots[0] if len(slots) == 1 else np.concatenate(slots)

    def receive(
        self, end: End, elements: Samples, gain: Gain, noise_var: float, blocks: int
    ) -> Bits:
        """Decode the slot of the relay's broadcast that one end node needs.

        A slot is a run of resource elements. With routing there is one for each end node; otherwise
        both decode the same slot. Failed parity checks are ignored.

        Args:
            end: The end node that receives. The robot's slot is first, the controller's last.
            elements: The received resource elements, as a flat complex64 array.
            gain: The complex channel gain of each element, or one for all.
            noise_var: The variance of the noise in each real dimension, linear, in the units of the
                elements squared.
            blocks: The number of rows of bits that the relay has forwarded, one for each exchange.

        Returns:
            The forwarded bits, of shape (blocks, forward_bits). Those of any other slot are 0.
        """
        slots = self.downlink_slots(blocks)
        link, columns, _ = slots[-1 if end == "controller" else 0]
        start = slots[0].elements if end == "controller" and len(slots) > 1 else 0
        scale = self._downlink_scale(link)
        if scale != 1:
            gain = gain * scale
        forward = np.zeros((blocks, self.forward_bits), np.uint8)
        link.receive(elements, gain, noise_var, start, forward, columns)
        return forward

    def peer_bits(self, end: End, forward: Forward, own_symbols: Samples | None) -> Bits:
        """Recover the other end node's bits, by removing this one's from what the relay forwarded.

        A data block is the bits that one end node sends in one exchange. The PNC slot is the part
        of the uplink burst in which both end nodes send at once.

        Args:
            end: The end node that recovers the bits.
            forward: The decoded broadcast. Its `ok` has a boolean for each data block of the
                uplink, its `bits` has a row only for each one where `ok` is True, and its
                `rotation` is the relay's rotation of the robot's symbols, in steps of 90°.
            own_symbols: The flat symbols from `modulate` that `end` sent in that uplink, or None if
                it sent nothing.

        Returns:
            The other end node's bits, of shape (data blocks of the uplink, its bits in a data
            block). The rows that were not forwarded are 0.
        """
        peer = peer_of(end)
        forwarded = forward.bits
        blocks = len(forward.ok)
        rows = slice(None) if len(forwarded) == blocks else forward.ok
        recovered = np.empty((len(forwarded), self.bits[peer]), np.uint8)

        # The bits that the other end node sent in the PNC slot.
        codec = self._pnc_codec
        if codec:
            pnc_bits = forwarded[:, : codec.bits[peer]]
            if own_symbols is not None:
                own = own_symbols[: blocks * codec.block_length].reshape(blocks, -1)[rows]
                sums = forwarded[:, : codec.sum_bits]
                pnc_bits = codec.recover(end, sums, own, rotation=forward.rotation)
            recovered[:, : codec.bits[peer]] = pnc_bits

        # The bits that it sent alone. In the XOR scheme, the relay has added ours to them.
        theirs = self._solo_parts.get(peer)
        if theirs:
            recovered[:, theirs.own] = forwarded[:, theirs.forwarded]
            ours = self._solo_parts.get(end)
            if ours and own_symbols is not None and ours.forwarded.start == theirs.forwarded.start:
                sent = self._uplinks[end].demodulate(own_symbols, (blocks, self.bits[end]))[rows]
                overlap = min(self.bits.values())
                recovered[:, :overlap] ^= sent[:, :overlap]

        if len(recovered) == blocks:
            return recovered
        bits = np.zeros((blocks, self.bits[peer]), np.uint8)
        bits[forward.ok] = recovered
        return bits


@lru_cache(maxsize=256)
def burst_codec(coding: Coding, scheme: str, after_format_1: bool) -> BurstCodec:
    """Return the cached encoder and decoder of a relaying scheme's uplink and downlink bursts.

    Args:
        coding: The lattice code, which sets one rate for the robot and one for the controller. Each
            end node's uplink and downlink use its rate.
        scheme: "alem" (PNC of the whole code blocks), "slem" (PNC of equally long parts, with the
            controller's other bits sent alone), or "xor" or "routing" (time division).
        after_format_1: Whether the version of the over-the-air format is 2 or later, whose
            receivers save time with approximate LLRs. If False, bursts decode exactly as they did
            in version 1.

    Raises:
        BadInput: If the scheme is "stem", which only the simulator has.
    """
    if scheme == "stem":
        raise BadInput(
            "link.scheme: stem runs only in `pnc simulate`; "
            "on the radio use dlem, alem, slem, xor, routing or auto"
        )
    bits = (point_to_point(coding, "robot").bits, point_to_point(coding, "controller").bits)
    return BurstCodec(scheme, coding, Hops.from_coding(coding), bits, after_format_1)
