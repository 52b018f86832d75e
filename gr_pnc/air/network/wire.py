"""Messages between a node and the air: one ZMQ frame each. docs/air.md has the table."""

import struct
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from gr_pnc.arrays import Samples
from gr_pnc.roles import ROLES, Role

VERSION = 1
MAX_SAMPLES = 1 << 25
MAX_BYTES = 8 * MAX_SAMPLES + 32
TUNING = struct.Struct("<dd")
"""The body of HELLO: sample rate and centre frequency."""
PACE = struct.Struct("<d")
"""The body of WELCOME: air seconds in a wall second, or zero in lock-step."""
RADIO = struct.Struct("<ddd")
"""The body of RADIO: transmit and receive gain in dB, and the receive grid's slip in samples."""

_HEAD = struct.Struct("<3sBBBxxQqq")
_LATEST = 1 << 62


class Kind(IntEnum):
    HELLO = 1
    BURST = 2
    BYE = 3
    WELCOME = 4
    SAMPLES = 5
    LATE = 6
    WAITING = 7
    CLOSED = 8
    FAILED = 9
    RADIO = 10


_SIZES = {Kind.HELLO: TUNING.size, Kind.WELCOME: PACE.size, Kind.RADIO: RADIO.size}
_OF_SAMPLES = Kind.BURST, Kind.SAMPLES
_KINDS = tuple(Kind)


class Message(NamedTuple):
    kind: Kind
    role: Role
    token: int
    """Chosen by the node, to tell it from an earlier process in the same role."""
    time: int = 0
    horizon: int = 0
    body: bytes | memoryview = b""

    @property
    def samples(self) -> Samples:
        return np.frombuffer(self.body, np.complex64)

    @property
    def text(self) -> str:
        text = bytes(self.body[:500]).decode(errors="replace")
        return "".join(character for character in text if character.isprintable())

    def pack(self) -> bytes:
        head = _HEAD.pack(b"PNC", VERSION, self.kind, ROLES.index(self.role), *self[2:5])
        return b"".join((head, self.body))


def body_of(samples: Samples) -> memoryview:
    return np.ascontiguousarray(samples, np.complex64).view(np.uint8).data


def parse(frame: bytes | memoryview) -> Message | None:
    """None for whatever is not a whole message of this version."""
    if len(frame) < _HEAD.size:
        return None
    magic, version, kind, role, token, time, horizon = _HEAD.unpack_from(frame)
    size = len(frame) - _HEAD.size
    sized = size % 8 == 0 if kind in _OF_SAMPLES else size == _SIZES.get(kind, size)
    known = (magic, version) == (b"PNC", VERSION) and 1 <= kind <= len(_KINDS) and role < len(ROLES)
    if not known or not sized or max(abs(time), abs(horizon)) > _LATEST:
        return None
    return Message(
        _KINDS[kind - 1], ROLES[role], token, time, horizon, memoryview(frame)[_HEAD.size :]
    )
