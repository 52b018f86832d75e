"""What an exchange is under any scheme: what the ends send, and what the relay forwards.

The uplink's cells are laid out as `correction, robot alone, both at once, controller alone`,
so that the robot's symbols are always the first cells and the controller's the last.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from gr_pnc.arrays import Array, Bits, Samples
from gr_pnc.errors import BadInput
from gr_pnc.lattice import Coding
from gr_pnc.roles import ENDS, End, peer_of
from gr_pnc.schemes.single_user import Gain, SingleUserLink

_MOST_PADDING = 1 << 24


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


class Exchange(ABC):
    bits: dict[End, int]
    """Information bits in a block."""
    power: dict[End, float]
    """Of each end's strongest slot."""
    forward_bits: int
    """Bits that the relay broadcasts for a block."""

    def __init__(self, coding: Coding, scheme: str) -> None:
        self.coding, self.scheme = coding, scheme
        self._solo = {end: SingleUserLink(coding, end) for end in ENDS}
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

    def peer_bits(self, end: End, forward: Forward, own_symbols: Samples | None) -> Bits:
        """A row for each block of the uplink; `forward` has only those that the relay kept."""
        bits = np.zeros((len(forward.ok), self.bits[peer_of(end)]), np.uint8)
        if own_symbols is None:
            bits[forward.ok] = self.recover_alone(end, forward.bits)
        else:
            bits[forward.ok] = self.recover(end, forward, own_symbols, forward.ok)
        return bits

    def downlink_cells(self, blocks: int) -> int:
        return self._solo["robot"].cells(blocks * self.forward_bits)

    def broadcast(self, forward: Bits) -> Samples:
        return self._solo["robot"].send(forward)

    def hear(self, end: End, cells: Samples, gain: Gain, noise_var: float, blocks: int) -> Bits:
        """Decode a broadcast."""
        shape = (blocks, self.forward_bits)
        return self._solo["robot"].receive(cells, gain, noise_var, 0, shape)[0]


def blocks_filling(
    cells: int, cells_of: Callable[[int], int], exchange: Exchange, claimed: int | None = None
) -> int:
    """The blocks whose symbols are exactly `cells` many: `claimed`, or else the most there are."""
    blocks = cells // exchange.coding.block_length if claimed is None else max(claimed, 0)
    while claimed is None and blocks and cells_of(blocks) > cells:
        blocks -= 1
    if cells_of(blocks) != cells:
        count = "a whole number of" if claimed is None else claimed
        raise BadInput(f"{cells} symbols are not {count} blocks of this config")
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
    if not 8 * len(data) - 7 <= rows * width <= 8 * len(data) + _MOST_PADDING:
        raise BadInput(f"{len(data)} bytes are not {rows} blocks of {width} bits")
    if not data:
        return np.zeros((rows, width), np.uint8)
    return np.unpackbits(np.frombuffer(data, np.uint8), count=rows * width).reshape(rows, width)
