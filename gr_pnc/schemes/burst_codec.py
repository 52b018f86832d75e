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

        Args:
            end: The end node that sends.
            bits: Its information bits, of shape (blocks, self.bits[end]).

        Returns:
            Flat complex64 symbols: those of the PNC slot, and then those that it sends alone. The
            robot's side information (correction) is not included.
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

        Args:
            robot_symbols: The robot's flat symbols, from `modulate`.

        Returns:
            The flat complex64 symbols of the correction slot. There are none if it is not needed.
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

        Args:
            uplink: The received resource elements, with each sender's gains and the noise variance.
            blocks: The number of blocks that each end node has sent.
            rotate: Whether to decode the PNC slot with the robot's block rotated by the multiple of
                90° that is nearest to the phase offset between the end nodes.

        Returns:
            The bits (blocks, forward_bits), which blocks to forward, and the rotation. With PNC, a
            block is forwarded if all its parts pass their parity checks. With time division, it is
            forwarded if either end node's part does.
        """
        slots = self.slots(blocks)
        forward = np.zeros((blocks, self.forward_bits), np.uint8)
        ok = np.zeros(blocks, bool)
        rotation = 0
        if self._pnc_codec:
            sums, ok, rotation = self._decode_pnc_slot(self._pnc_codec, uplink, blocks, rotate)
            forward[:, : sums.shape[1]] = sums
        for end, (_, columns) in self._solo_parts.items():
            if end not in uplink.gains:
                continue
            start = 0 if end == "robot" else sum(slots) - slots.controller
            # This XORs onto `forward`. In the XOR scheme, both end nodes have the same columns.
            part_ok = self._uplinks[end].receive(
                uplink.elements, uplink.gains[end], uplink.noise_var, start, forward, columns
            )
            if part_ok is not None:
                ok = ok & part_ok if self.uses_pnc else ok | part_ok
            elif not self.uses_pnc:
                ok.fill(True)
        return Forward(forward, ok, rotation)

    def _decode_pnc_slot(
        self, codec: PncCodec, uplink: Uplink, blocks: int, rotate: bool
    ) -> Forward:
        """Decode the sum of the two end nodes' lattice blocks, from the slot that they share.

        If only one end node has sent, its own bits are decoded instead.

        Args:
            codec: The lattice codec of that slot.
            uplink: The received resource elements, with each sender's gains and the noise variance.
            blocks: The number of code blocks in the slot.
            rotate: Whether to rotate the robot's block by the multiple of 90° that fits best.

        Returns:
            The bits (blocks, bits in a block), which blocks pass their checks, and the rotation.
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
        """Decode the robot's side information (correction) from the first slot of an uplink.

        The result is bits of shape (1, capacity), or None if the capacity is 0.
        """
        if not capacity:
            return None
        bits = np.zeros((1, capacity), np.uint8)
        self._uplinks["robot"].receive(
            uplink.elements, uplink.gains["robot"], uplink.noise_var, 0, bits, slice(0, capacity)
        )
        return bits

    def _downlink_scale(self, link: SingleUserLink) -> float:
        """Return the amplitude factor that gives a slot's symbols the broadcast's common power."""
        return math.sqrt(self.downlink_power / link.power)

    def broadcast(self, forward: Bits) -> Samples:
        """Encode and modulate the relay's downlink.

        Args:
            forward: The bits to forward, of shape (blocks, forward_bits).

        Returns:
            The flat complex64 symbols of all the slots, each with the mean power `downlink_power`.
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

        Args:
            end: The end node that receives. The robot's slot is first, the controller's last.
            elements: The received resource elements, as a flat complex64 array.
            gain: The channel gain of each element, or one for all.
            noise_var: The variance of the noise in each real dimension.
            blocks: The number of blocks that the relay has forwarded.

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

        Args:
            end: The end node that recovers the bits.
            forward: The decoded broadcast. Its `ok` has an element for each block of the uplink,
                and its `bits` has a row only for each block where `ok` is True.
            own_symbols: The flat symbols from `modulate` that `end` sent in that uplink, or None if
                it sent nothing.

        Returns:
            The other end node's bits, of shape (blocks of the uplink, its bits in a block). The
            rows of blocks that were not forwarded are 0.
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
    """Return the cached burst codec of a scheme in which every hop has the rates of one coding.

    Args:
        coding: The lattice. Each end node sends and receives on its own levels of it.
        scheme: "alem" or "slem" (asymmetric or symmetric PNC), "xor" or "routing".
        after_format_1: Whether the air format is 2 or later, whose receivers save time with
            approximate LLRs. If False, bursts decode exactly as they did in air format 1.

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
