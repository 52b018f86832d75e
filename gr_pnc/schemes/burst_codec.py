"""A scheme on the radio: many exchanges at once, laid out on the cells of two bursts.

The uplink's cells are `correction, robot alone, both at once, controller alone`, so that the
robot's symbols are always the first cells and the controller's the last.
"""

import cmath
import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gr_pnc.arrays import Array, Bits, Samples
from gr_pnc.errors import BadInput
from gr_pnc.kernels.decorators import kernel
from gr_pnc.lattice import Coding, PncCodec, pnc_codec, point_to_point
from gr_pnc.roles import ENDS, End, peer_of
from gr_pnc.schemes.catalogue import messages_of, summed_coding
from gr_pnc.schemes.single_user import Gain, SingleUserLink, gain_in, single_user_link


class Slots(NamedTuple):
    """Cells in each slot of an uplink."""

    correction: int = 0
    robot: int = 0
    shared: int = 0
    controller: int = 0

    def of(self, end: End) -> int:
        """The cells that an end's modulator fills."""
        return self.shared + (self.robot if end == "robot" else self.controller)


class Uplink(NamedTuple):
    """An uplink as the relay heard it. An end that sent nothing has no entry in `gains`."""

    cells: Samples
    gains: dict[End, Gain]
    noise_var: float


class Forward(NamedTuple):
    bits: Bits
    """A row for each block."""
    ok: Array
    rotation: int = 0


class Hops(NamedTuple):
    """The coding of each hop on which one node sends alone. Each uses all its levels."""

    from_robot: Coding
    from_controller: Coding
    to_robot: Coding
    to_controller: Coding

    @classmethod
    def of(cls, coding: Coding) -> "Hops":
        """The paper's: whatever an end sends or hears is on that end's levels."""
        return cls(coding.symmetric(), coding, coding.symmetric(), coding)


class _Part(NamedTuple):
    """Bits that an end sends alone: where in its block they are, and where the relay puts them."""

    own: slice
    forwarded: slice


class BurstCodec:
    """What the ends send under one scheme, and what the relay forwards.

    Bits have shape (blocks, width), and symbols are flat, at lattice spacing 1.

    Attributes:
        bits: Each end's information bits in a block.
        power: Mean |symbol|² of each end's strongest slot.
        forward_bits: What the relay broadcasts for a block.
        downlink_power: Mean |symbol|² of the broadcast.
        sums: Whether the ends ever send at once.
    """

    def __init__(
        self, scheme: str, coding: Coding, hops: Hops, bits: tuple[int, int], fast: bool = True
    ) -> None:
        """Without `fast`, it decodes exactly as air format 1 did."""
        links = [single_user_link(each, fast) for each in hops]
        self.scheme, self.coding, self.hops, self._fast = scheme, coding, hops, fast
        self.bits: dict[End, int] = dict(zip(ENDS, bits, strict=True))
        self._up = dict(zip(ENDS, links[:2], strict=True))
        self._down = dict(zip(ENDS, links[2:], strict=True))
        self._codec: PncCodec | None = None
        self._alone: dict[End, _Part] = {}
        self._heard_by: dict[End, slice] = {}
        self.power: dict[End, float] = {}
        self.forward_bits = 0
        for message in messages_of(scheme, *bits):
            first, hearer = self.forward_bits, message.weakest_hearer
            self.forward_bits += message.bits
            before = self._heard_by.get(hearer, slice(first, first))
            self._heard_by[hearer] = slice(before.start, self.forward_bits)
            if message.summed:
                self._codec = pnc_codec(summed_coding(scheme, coding))
                self.power |= self._codec.power
                continue
            for end, part in message.parts.items():
                forwarded = slice(first, first + len(part))
                self._alone[end] = _Part(slice(part.start, part.stop), forwarded)
                self.power[end] = self._up[end].power
        self.sums = self._codec is not None
        self.downlink_power = self._down["robot"].power
        self.slots = lru_cache(maxsize=8)(self._slots)
        self.downlink_slots = lru_cache(maxsize=8)(self._downlink_slots)

    def _slots(self, blocks: int) -> Slots:
        alone = dict.fromkeys(ENDS, 0)
        for end, (own, _) in self._alone.items():
            alone[end] = self._up[end].cells(blocks * (own.stop - own.start))
        correction = shared = 0
        if codec := self._codec:
            correction = self._up["robot"].cells(codec.correction_capacity(blocks))
            shared = blocks * codec.block_length
        return Slots(correction, alone["robot"], shared, alone["controller"])

    def uplink_cells(self, blocks: Array) -> Array:
        """The sum of `slots`, for many counts at once. A correction must be of a fixed length."""
        length, codec = self.coding.block_length, self._codec
        alone = [(end, own.stop - own.start) for end, (own, _) in self._alone.items()]
        alone += [("robot", codec.correction_capacity(1))] if codec else []
        taken = sum(-(-blocks * bits // self._up[end].bits) for end, bits in alone)
        return np.asarray((blocks * self.sums + taken) * length)

    def modulate(self, end: End, bits: Bits) -> Samples:
        """An end's symbols, without the correction."""
        slots = []
        if codec := self._codec:
            slots.append(codec.modulate(end, bits[:, : codec.bits[end]]).ravel())
        if part := self._alone.get(end):
            slots.append(self._up[end].transmit(bits, part.own))
        return slots[0] if len(slots) == 1 else np.concatenate(slots)

    def correction(self, robot_symbols: Samples) -> Samples:
        """The symbols of the correction slot."""
        if codec := self._codec:
            symbols = robot_symbols.reshape(-1, codec.block_length)
            if capacity := codec.correction_capacity(len(symbols)):
                bits = codec.correction(symbols)
                return self._up["robot"].transmit(bits[None], slice(0, len(bits)), capacity)
        return np.zeros(0, np.complex64)

    def relay(self, uplink: Uplink, blocks: int, rotate: bool = False) -> Forward:
        """Decode an uplink into what the relay broadcasts."""
        slots, rotation = self.slots(blocks), 0
        forward, ok = np.zeros((blocks, self.forward_bits), np.uint8), np.zeros(blocks, bool)
        if self._codec:
            sums, ok, rotation = self._decode_sum(self._codec, uplink, blocks, rotate)
            forward[:, : sums.shape[1]] = sums
        for end, (_, forwarded) in self._alone.items():
            if end in uplink.gains:
                start = 0 if end == "robot" else sum(slots) - slots.controller
                heard = uplink.cells, uplink.gains[end], uplink.noise_var
                if (whole := self._up[end].receive(*heard, start, forward, forwarded)) is not None:
                    ok = ok & whole if self.sums else ok | whole
                elif not self.sums:
                    ok.fill(True)
        return Forward(forward, ok, rotation)

    def _decode_sum(self, codec: PncCodec, uplink: Uplink, blocks: int, rotate: bool) -> Forward:
        cells, gains, noise_var = uplink
        slots, length = self.slots(blocks), codec.block_length
        where = slice(slots.correction, slots.correction + slots.shared)
        shared = cells[where].reshape(blocks, length)
        gain = {end: gain_in(gains[end], where, length) for end in gains}
        if len(gains) == 1:
            (end,) = gains
            return Forward(*codec.decode_alone(end, shared, noise_var, gain=gain[end]))
        rotation = _nearest_rotation(gain["robot"], gain["controller"]) if rotate else 0
        correction = None
        if capacity := codec.correction_capacity(blocks):
            heard = cells, gains["robot"], noise_var
            correction = np.zeros((1, capacity), np.uint8)
            self._up["robot"].receive(*heard, 0, correction, slice(0, capacity))
        decoded = codec.decode(
            shared,
            noise_var,
            robot_gain=gain["robot"],
            controller_gain=gain["controller"],
            correction=correction,
            rotation=rotation,
            fast=self._fast,
        )
        return Forward(*decoded, rotation)

    def _downlink_slots(self, blocks: int) -> list[tuple[SingleUserLink, slice, int]]:
        """Each slot of the broadcast: its link, the forwarded bits that it holds, and its cells."""
        return [
            (link := self._down[end], columns, link.cells(blocks * (columns.stop - columns.start)))
            for end, columns in self._heard_by.items()
        ]

    def downlink_cells(self, blocks: int) -> int:
        return sum(cells for _, _, cells in self.downlink_slots(blocks))

    def _scale_of(self, link: SingleUserLink) -> float:
        """Every slot of the broadcast has one power."""
        return math.sqrt(self.downlink_power / link.power)

    def broadcast(self, forward: Bits) -> Samples:
        slots = []
        for link, columns, _ in self.downlink_slots(len(forward)):
            slots.append(link.transmit(forward, columns))
            if (scale := self._scale_of(link)) != 1:
                slots[-1] *= np.float32(scale)
        return slots[0] if len(slots) == 1 else np.concatenate(slots)

    def receive(self, end: End, cells: Samples, gain: Gain, noise_var: float, blocks: int) -> Bits:
        """Decode a broadcast, as far as `end` needs it. The other bits are 0."""
        slots = self.downlink_slots(blocks)
        link, columns, _ = slots[-1 if end == "controller" else 0]
        start = slots[0][2] if end == "controller" and len(slots) > 1 else 0
        if (scale := self._scale_of(link)) != 1:
            gain = gain * scale
        forward = np.zeros((blocks, self.forward_bits), np.uint8)
        link.receive(cells, gain, noise_var, start, forward, columns)
        return forward

    def peer_bits(self, end: End, forward: Forward, own_symbols: Samples | None) -> Bits:
        """The other end's bits, given what `end` sent in that uplink, if it did.

        There is a row for each of `forward.ok`; `forward.bits` has only the rows where it is set.
        """
        peer, heard, kept = peer_of(end), forward.bits, forward.ok
        rows = slice(None) if len(heard) == len(kept) else kept
        found = np.empty((len(heard), self.bits[peer]), np.uint8)
        if codec := self._codec:
            summed = heard[:, : codec.bits[peer]]
            if own_symbols is not None:
                own = own_symbols[: len(kept) * codec.block_length].reshape(len(kept), -1)[rows]
                total = heard[:, : codec.sum_bits]
                summed = codec.recover(end, total, own, rotation=forward.rotation)
            found[:, : codec.bits[peer]] = summed
        if theirs := self._alone.get(peer):
            found[:, theirs.own] = heard[:, theirs.forwarded]
            ours = self._alone.get(end)
            if ours and own_symbols is not None and ours.forwarded.start == theirs.forwarded.start:
                sent = self._up[end].bits_of(own_symbols, (len(kept), self.bits[end]))[rows]
                overlap = min(self.bits.values())
                found[:, :overlap] ^= sent[:, :overlap]
        if len(found) == len(kept):
            return found
        bits = np.zeros((len(kept), self.bits[peer]), np.uint8)
        bits[kept] = found
        return bits

    def blocks_filling(
        self, cells: int, cells_of: Callable[[int], int], claimed: int | None = None
    ) -> int:
        """The blocks whose symbols are exactly `cells` many: `claimed`, or else the most."""
        blocks = cells // self.coding.block_length if claimed is None else max(claimed, 0)
        while claimed is None and blocks and cells_of(blocks) > cells:
            blocks -= 1
        if cells_of(blocks) != cells:
            count = "a whole number of" if claimed is None else claimed
            raise BadInput(f"{cells} symbols are not {count} blocks of this config")
        return blocks


def _nearest_rotation(robot: Gain, controller: Gain) -> int:
    if isinstance(robot, np.ndarray) and isinstance(controller, np.ndarray):
        angle = cmath.phase(_cross(robot.ravel(), controller.ravel()))
    else:
        angle = cmath.phase(np.sum(robot) * np.sum(controller).conjugate())
    return 0 if math.isnan(angle) else round(angle / (math.pi / 2)) % 4


@kernel
def _cross(first: Samples, second: Samples) -> complex:
    total = np.complex64(0)
    for n in range(min(len(first), len(second))):
        total += first[n] * second[n].conjugate()
    return complex(total)


@lru_cache(maxsize=256)
def burst_codec(coding: Coding, scheme: str, fast: bool) -> BurstCodec:
    """A scheme at one coding's rates, on every hop."""
    if scheme == "stem":
        raise BadInput(
            "link.scheme: stem runs only in `pnc simulate`; "
            "on the radio use dlem, alem, slem, xor, routing or auto"
        )
    robot, controller = (point_to_point(coding, end).bits for end in ENDS)
    return BurstCodec(scheme, coding, Hops.of(coding), (robot, controller), fast)
