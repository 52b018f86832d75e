"""The four lattice stages: the modulator, the correction sender and the two decoders."""

from collections import deque
from collections.abc import Iterator
from typing import Generic, TypeVar

import numpy as np

from gr_pnc.errors import BadInput
from gr_pnc.link.format.schedule import CycleLayout, Schedule
from gr_pnc.node.packet import BOTH, NO_SAMPLES, Received, Result, gain_of, mode_of, noise_of
from gr_pnc.roles import End, Role, peer_of
from gr_pnc.schemes.burst_codec import Forward, Uplink
from gr_pnc.schemes.packing import senders_in, to_blocks, to_bytes

Input = TypeVar("Input", bound=Received)

_MOST_WAITING = 4096
_SPARE_CYCLES = 64


def modulate(schedule: Schedule, role: Role, received: Received) -> Result:
    """Bytes, padded with zeros to whole blocks, as lattice symbols."""
    if not received.size:
        return Result(NO_SAMPLES)
    codec = mode_of(schedule, received).codec
    width = codec.forward_bits if role == "relay" else codec.bits[role]
    bits = to_blocks(received.payload, width, received.get("blocks"))
    symbols = codec.broadcast(bits) if role == "relay" else codec.modulate(role, bits)
    return Result(symbols, {"blocks": len(bits)})


def add_correction(schedule: Schedule, received: Received) -> Result:
    """The correction slot's symbols, and then the robot's."""
    symbols = slot = received.samples
    if len(symbols):
        codec = mode_of(schedule, received).codec
        if received.get("blocks") is None:
            codec.blocks_filling(len(symbols), lambda n: codec.slots(n).of("robot"))
        if len(slot := codec.correction(symbols)):
            symbols = np.concatenate((slot, symbols))
    return Result(symbols, {"correction_symbols": len(slot)})


def uplink_in(received: Received) -> Uplink | None:
    if not received.size or not (senders := senders_in(received.get("senders", BOTH))):
        return None
    gains = {end: gain_of(received, f"{end}_gain") for end in senders}
    return Uplink(received.samples, gains, noise_of(received))


def decode_uplink(schedule: CycleLayout, received: Received) -> Result:
    """The bytes that the relay broadcasts, from the symbols that it heard."""
    if (uplink := uplink_in(received)) is None:
        return Result(b"")
    codec, claimed = mode_of(schedule, received).codec, received.get("blocks")
    blocks = codec.blocks_filling(received.size, lambda n: sum(codec.slots(n)), claimed)
    bits, ok, rotation = codec.relay(uplink, blocks, schedule.rotates)
    return Result(to_bytes(bits), {"blocks": blocks, "ok": ok, "rotation": rotation})


class DownlinkDecoding(Generic[Input]):
    """The other end's bytes, from the relay's symbols and those that this end sent.

    Inputs that have a `cycle` are paired by it, and others in the order that they come. Both
    methods yield each downlink that they settle, with its result.
    """

    def __init__(self, schedule: Schedule, end: End) -> None:
        self._schedule, self._end = schedule, end
        self._own, self._downlinks = deque[Input](), deque[Input]()
        self.own_by_cycle: dict[int, Input] = {}

    def take_own(self, own: Input) -> Iterator[tuple[Input, Result]]:
        if own.size and (cycle := own.get("cycle")) is not None:
            self.own_by_cycle[cycle] = own
            if len(self.own_by_cycle) > self._schedule.one_way + _SPARE_CYCLES:
                del self.own_by_cycle[next(iter(self.own_by_cycle))]
        elif own.size:
            yield from self._pair_in_order(self._own, own)

    def take_downlink(self, downlink: Input) -> Iterator[tuple[Input, Result]]:
        senders, first = senders_in(downlink.get("senders", BOTH)), self._schedule.first_mode
        own = self.own_by_cycle.pop(cycle := downlink.get("cycle"), None)
        if peer_of(self._end) not in senders:
            yield downlink, Result(b"")
        elif self._end not in senders:
            yield downlink, self._decode(downlink, None)
        elif cycle is None:
            yield from self._pair_in_order(self._downlinks, downlink)
        elif own and own.get("mode", first) == downlink.get("mode", first):
            yield downlink, self._decode(downlink, own)
        else:  # an earlier process in this role sent it
            yield downlink, Result(b"")

    def _pair_in_order(self, queue: deque[Input], new: Input) -> Iterator[tuple[Input, Result]]:
        if len(queue) >= _MOST_WAITING:
            raise BadInput(f"{_MOST_WAITING} PDUs wait; `in` and `own` must each get one in turn")
        queue.append(new)
        while self._own and self._downlinks:
            downlink = self._downlinks.popleft()
            yield downlink, self._decode(downlink, self._own.popleft())

    def _decode(self, downlink: Input, own: Input | None) -> Result:
        codec, cells = mode_of(self._schedule, downlink).codec, downlink.samples
        if (kept := downlink.get("kept")) is None:
            blocks = downlink.get("blocks") or (own.get("blocks") if own else None)
            kept = np.ones(codec.blocks_filling(len(cells), codec.downlink_cells, blocks))
        kept = kept.astype(bool)
        if own and own.size != codec.slots(len(kept)).of(self._end):
            raise BadInput(f"`own` has {own.size} symbols, which are not {len(kept)} blocks")
        if count := kept.tobytes().count(1):
            heard = cells, gain_of(downlink, "gain"), noise_of(downlink), count
            forward = Forward(codec.receive(self._end, *heard), kept, downlink.get("rotation", 0))
            bits = codec.peer_bits(self._end, forward, own.samples if own else None)
        else:
            bits = np.zeros((len(kept), codec.bits[peer_of(self._end)]), np.uint8)
        return Result(to_bytes(bits))
