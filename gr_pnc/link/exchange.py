"""One exchange under each radio scheme: what the ends send, and what the relay forwards.

The uplink's cells are laid out as `correction, robot alone, both at once, controller alone`,
so that the robot's symbols are always the first cells and the controller's the last.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from functools import cache
from typing import NamedTuple

import numpy as np

from gr_pnc.arrays import Array, Bits, Samples
from gr_pnc.errors import BadInput
from gr_pnc.lattice import Coding, pnc_codec, point_to_point
from gr_pnc.phy.sequences import sequence_bits
from gr_pnc.roles import ENDS, End, peer_of

Gain = Samples | complex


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


def _part(gain: Gain, where: slice, block_length: int) -> Gain:
    return gain[where].reshape(-1, block_length) if isinstance(gain, np.ndarray) else gain


class _Solo:
    """Any number of bits over a one-user lattice, whitened so that padding makes no spike."""

    def __init__(self, coding: Coding, levels_of: End) -> None:
        self._lattice = point_to_point(coding, levels_of)
        self.power = self._lattice.power

    def _whitening(self, count: int) -> Bits:
        # Rounded up, so that few lengths are ever cached.
        return sequence_bits("whitening", 1 << int(count).bit_length())[:count]

    def cells(self, bits: int) -> int:
        return -(-bits // self._lattice.bits) * self._lattice.block_length

    def send(self, bits: Bits, capacity: int | None = None) -> Samples:
        blocks = -(-(bits.size if capacity is None else capacity) // self._lattice.bits)
        padded = self._whitening(blocks * self._lattice.bits).copy()
        padded[: bits.size] ^= bits.ravel()[: len(padded)]
        return self._lattice.modulate(padded.reshape(blocks, self._lattice.bits)).ravel()

    def receive(
        self, cells: Samples, gain: Gain, noise_var: float, start: int, shape: tuple[int, int]
    ) -> tuple[Bits, Array]:
        """Bits of the given shape from the cells at `start`, and which rows may be whole."""
        rows, width = shape
        size, length = self._lattice.bits, self._lattice.block_length
        where = slice(start, start + self.cells(rows * width))
        blocks = cells[where].reshape(-1, length)
        decoded = self._lattice.decode(blocks, noise_var, gain=_part(gain, where, length))
        bits = decoded.bits.ravel()[: rows * width] ^ self._whitening(rows * width)
        if decoded.ok.all():
            return bits.reshape(shape), np.ones(rows, bool)
        ok = np.repeat(decoded.ok, size)[: rows * width].reshape(shape).all(axis=1)
        return bits.reshape(shape), ok


def _widened(bits: Bits, width: int) -> Bits:
    wide = np.zeros((len(bits), width), np.uint8)
    wide[:, : bits.shape[1]] = bits
    return wide


class Exchange(ABC):
    bits: dict[End, int]
    """Information bits in a block."""
    power: dict[End, float]
    """Of each end's strongest slot."""
    forward_bits: int
    """Bits that the relay broadcasts for a block."""

    def __init__(self, coding: Coding, scheme: str) -> None:
        self.coding, self.scheme = coding, scheme
        self._solo = {end: _Solo(coding, end) for end in ENDS}
        self.downlink_power = self._solo["robot"].power

    @abstractmethod
    def slots(self, blocks: int) -> Slots: ...

    @abstractmethod
    def modulate(self, end: End, bits: Bits) -> Samples:
        """An end's symbols, from a row of bits for each block."""

    def correction(self, robot_symbols: Samples) -> Samples:
        """The symbols of the correction slot."""
        return np.zeros(0, np.complex64)

    @abstractmethod
    def relay(self, uplink: Uplink, blocks: int, rotate: bool = False) -> Forward:
        """Decode an uplink into what the relay broadcasts."""

    @abstractmethod
    def recover(self, end: End, forward: Forward, own_symbols: Samples, kept: Array) -> Bits:
        """The peer's bits, in the blocks `kept` of an uplink in which both ends sent."""

    def recover_alone(self, end: End, forward: Bits) -> Bits:
        """The peer's bits, from an uplink in which only the peer sent."""
        return forward[:, : self.bits[peer_of(end)]]

    def downlink_cells(self, blocks: int) -> int:
        return self._solo["robot"].cells(blocks * self.forward_bits)

    def broadcast(self, forward: Bits) -> Samples:
        return self._solo["robot"].send(forward)

    def hear(self, end: End, cells: Samples, gain: Gain, noise_var: float, blocks: int) -> Bits:
        """Decode a broadcast."""
        shape = (blocks, self.forward_bits)
        return self._solo["robot"].receive(cells, gain, noise_var, 0, shape)[0]


class _Lattice(Exchange):
    """ALEM, and SLEM: the sum on the robot's levels, then the rest of the controller's bits."""

    def __init__(self, coding: Coding, scheme: str) -> None:
        super().__init__(coding, scheme)
        self._codec = pnc_codec(coding if scheme == "alem" else coding.symmetric())
        self.bits = pnc_codec(coding).bits
        self._shared = self._codec.bits["controller"]
        self._extra = self.bits["controller"] - self._shared
        self.forward_bits = self._codec.sum_bits + self._extra
        self.power = dict(self._codec.power)
        if self._extra:
            self.power["controller"] = self._solo["controller"].power

    def slots(self, blocks: int) -> Slots:
        return Slots(
            correction=self._solo["robot"].cells(self._codec.correction_capacity(blocks)),
            shared=blocks * self._codec.block_length,
            controller=self._solo["controller"].cells(blocks * self._extra),
        )

    def modulate(self, end: End, bits: Bits) -> Samples:
        if end == "robot" or not self._extra:
            return self._codec.modulate(end, bits).ravel()
        shared = self._codec.modulate(end, np.ascontiguousarray(bits[:, : self._shared]))
        alone = self._solo[end].send(bits[:, self._shared :])
        return np.concatenate((shared.ravel(), alone))

    def correction(self, robot_symbols: Samples) -> Samples:
        symbols = robot_symbols.reshape(-1, self._codec.block_length)
        if not (capacity := self._codec.correction_capacity(len(symbols))):
            return super().correction(robot_symbols)
        return self._solo["robot"].send(self._codec.correction(symbols), capacity)

    def relay(self, uplink: Uplink, blocks: int, rotate: bool = False) -> Forward:
        cells, gains, noise_var = uplink
        slots, length = self.slots(blocks), self._codec.block_length
        where = slice(slots.correction, slots.correction + slots.shared)
        shared = cells[where].reshape(blocks, length)
        gain = {end: _part(gains[end], where, length) for end in gains}
        rotation = 0
        if len(gains) == 1:
            (end,) = gains
            decoded = self._codec.decode_alone(end, shared, noise_var, gain=gain[end])
        else:
            if rotate:
                turn = np.angle(np.sum(gain["robot"] * np.conj(gain["controller"])))
                rotation = round(float(np.nan_to_num(turn)) / (np.pi / 2)) % 4
            decoded = self._codec.decode(
                shared,
                noise_var,
                robot_gain=gain["robot"],
                controller_gain=gain["controller"],
                correction=self._heard_correction(uplink, blocks),
                rotation=rotation,
            )
        bits, ok = _widened(decoded.bits, self.forward_bits), decoded.ok
        if self._extra and "controller" in gains:
            bits[:, -self._extra :], whole = self._solo["controller"].receive(
                cells, gains["controller"], noise_var, where.stop, (blocks, self._extra)
            )
            ok = ok & whole
        return Forward(bits, ok, rotation)

    def _heard_correction(self, uplink: Uplink, blocks: int) -> Bits | None:
        if not (capacity := self._codec.correction_capacity(blocks)):
            return None
        heard = uplink.cells, uplink.gains["robot"], uplink.noise_var
        return self._solo["robot"].receive(*heard, 0, (1, capacity))[0].ravel()

    def recover(self, end: End, forward: Forward, own_symbols: Samples, kept: Array) -> Bits:
        length = self._codec.block_length
        own = own_symbols[: len(kept) * length].reshape(-1, length)[kept]
        total = np.ascontiguousarray(forward.bits[:, : self._codec.sum_bits])
        peers = self._codec.recover(end, total, own, rotation=forward.rotation)
        return self._with_extra(end, peers, forward.bits)

    def recover_alone(self, end: End, forward: Bits) -> Bits:
        return self._with_extra(end, forward[:, : self._codec.bits[peer_of(end)]], forward)

    def _with_extra(self, end: End, shared: Bits, forward: Bits) -> Bits:
        if end == "controller" or not self._extra:
            return shared
        return np.hstack((shared, forward[:, -self._extra :]))


class _Xor(Exchange):
    """No PNC: the ends take turns, and the relay broadcasts the XOR of their bits."""

    def __init__(self, coding: Coding, scheme: str) -> None:
        super().__init__(coding, scheme)
        self.bits = {end: point_to_point(coding, end).bits for end in ENDS}
        self.power = {end: self._solo[end].power for end in ENDS}
        self.forward_bits = self.bits["controller"]

    def slots(self, blocks: int) -> Slots:
        cells = blocks * self.coding.block_length
        return Slots(robot=cells, controller=cells)

    def modulate(self, end: End, bits: Bits) -> Samples:
        return self._solo[end].send(bits)

    def _columns(self, sender: End) -> slice:
        return slice(0, self.bits[sender])

    def relay(self, uplink: Uplink, blocks: int, rotate: bool = False) -> Forward:
        forward = np.zeros((blocks, self.forward_bits), np.uint8)
        any_whole = np.zeros(blocks, bool)
        for end, gain in uplink.gains.items():
            start = 0 if end == "robot" else self.slots(blocks).robot
            shape = (blocks, self.bits[end])
            bits, ok = self._solo[end].receive(uplink.cells, gain, uplink.noise_var, start, shape)
            forward[:, self._columns(end)] ^= bits
            any_whole |= ok
        return Forward(forward, any_whole)

    def recover(self, end: End, forward: Forward, own_symbols: Samples, kept: Array) -> Bits:
        own = self._solo[end].receive(own_symbols, 1, 0.01, 0, (len(kept), self.bits[end]))[0]
        return self.recover_alone(end, forward.bits ^ _widened(own[kept], self.forward_bits))


class _Routing(_Xor):
    """No network coding: each message has a downlink of its own, on the levels its link bears."""

    def __init__(self, coding: Coding, scheme: str) -> None:
        super().__init__(coding, scheme)
        self.forward_bits = sum(self.bits.values())
        self._to_controller_scale = (self.power["robot"] / self.power["controller"]) ** 0.5

    def _columns(self, sender: End) -> slice:
        split = self.bits["controller"]
        return slice(split, None) if sender == "robot" else slice(0, split)

    def recover(self, end: End, forward: Forward, own_symbols: Samples, kept: Array) -> Bits:
        return self.recover_alone(end, forward.bits)

    def recover_alone(self, end: End, forward: Bits) -> Bits:
        return forward[:, self._columns(peer_of(end))]

    def downlink_cells(self, blocks: int) -> int:
        return sum(self._solo[end].cells(blocks * self.bits[peer_of(end)]) for end in ENDS)

    def broadcast(self, forward: Bits) -> Samples:
        robots, controllers = (self._solo[e].send(self.recover_alone(e, forward)) for e in ENDS)
        return np.concatenate((robots, controllers * np.float32(self._to_controller_scale)))

    def hear(self, end: End, cells: Samples, gain: Gain, noise_var: float, blocks: int) -> Bits:
        peer, start = peer_of(end), 0
        if end == "controller":
            start = self._solo["robot"].cells(blocks * self.bits["controller"])
            gain = gain * self._to_controller_scale
        forward = np.zeros((blocks, self.forward_bits), np.uint8)
        shape = (blocks, self.bits[peer])
        heard = self._solo[end].receive(cells, gain, noise_var, start, shape)
        forward[:, self._columns(peer)] = heard[0]
        return forward


_SCHEMES: dict[str, Callable[[Coding, str], Exchange]] = {
    "alem": _Lattice,
    "slem": _Lattice,
    "xor": _Xor,
    "routing": _Routing,
}


@cache
def exchange_for(coding: Coding, scheme: str) -> Exchange:
    if scheme not in _SCHEMES:
        raise BadInput(
            f"link.scheme: {scheme} runs only in `pnc simulate`; "
            f"on the radio use dlem, {', '.join(_SCHEMES)}"
        )
    return _SCHEMES[scheme](coding, scheme)


def blocks_filling(cells: int, cells_of: Callable[[int], int], block_length: int) -> int:
    """The most blocks whose symbols are exactly `cells` many."""
    blocks = cells // block_length
    while blocks and cells_of(blocks) > cells:
        blocks -= 1
    if cells_of(blocks) != cells:
        raise BadInput(f"{cells} symbols are not a whole number of blocks of this config")
    return blocks


def sender_mask(senders: Collection[End]) -> int:
    """1 for the robot, plus 2 for the controller."""
    return sum(1 << ENDS.index(end) for end in senders)


def senders_in(mask: int) -> list[End]:
    return [end for index, end in enumerate(ENDS) if mask >> index & 1]


def to_bytes(bits: Bits) -> bytes:
    return np.packbits(bits).tobytes()


def to_blocks(data: bytes, width: int, blocks: int | None = None) -> Bits:
    """Rows of `width` bits, padded with zeros. By default as many as the bytes need."""
    rows = -(-8 * len(data) // width) if blocks is None else blocks
    if not data:
        return np.zeros((rows, width), np.uint8)
    return np.unpackbits(np.frombuffer(data, np.uint8), count=rows * width).reshape(rows, width)
