"""Version 1 of the protocol between a node and the channel emulator.

Each message is one ZMQ frame: a little-endian header of 32 bytes, and then a body.

    "PNC" | version | kind | role | 2 spare bytes | token | time | horizon | body
      3        1        1      1          2           8      8        8

Users attach their own emulators through this protocol, so it must not change. docs/air.md has the
table of messages.
"""

import struct
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from gr_pnc.arrays import Samples
from gr_pnc.roles import ROLES, Role

_MAGIC = b"PNC"
_HEADER = struct.Struct("<3sBBBxxQqq")
_SAMPLE_BYTES = 8
_MAX_TIME = 1 << 62
"""The bound on a time's magnitude, in samples. It leaves room for sums in 64-bit integers."""
_MAX_TEXT_BYTES = 500
"""A peer's text is cut to this length before a user sees it."""

VERSION = 1
MAX_SAMPLES = 1 << 25
"""The maximum number of samples in one message."""
MAX_BYTES = _SAMPLE_BYTES * MAX_SAMPLES + _HEADER.size
"""The maximum size of one message. A peer that sends more is disconnected."""
HELLO_BODY = struct.Struct("<dd")
"""The body of HELLO: the sample rate in S/s, and the centre frequency in Hz."""
WELCOME_BODY = struct.Struct("<d")
"""The body of WELCOME: simulated seconds per wall-clock second, or zero in lock-step."""
RADIO = struct.Struct("<ddd")
"""The body of RADIO: transmit gain and receive gain in dB, and the sampling offset in samples."""


class Kind(IntEnum):
    """The type of a message."""

    HELLO = 1
    """A node asks to join."""
    BURST = 2
    """A node transmits samples that start at `time`. No samples means silence."""
    BYE = 3
    """A node leaves."""
    WELCOME = 4
    """The emulator admits a node, whose first sample will be at `time`."""
    SAMPLES = 5
    """The emulator delivers received samples that start at `time`."""
    LATE = 6
    """The emulator has dropped the burst that was to start at `time`."""
    WAITING = 7
    """The emulator waits for other nodes. The body names them."""
    CLOSED = 8
    """The run has ended normally."""
    FAILED = 9
    """The run has failed, or the node is refused. The body gives the reason."""
    RADIO = 10
    """A virtual USRP reports its gains and its sampling offset."""


_FIXED_BODY_BYTES = {
    Kind.HELLO: HELLO_BODY.size,
    Kind.WELCOME: WELCOME_BODY.size,
    Kind.RADIO: RADIO.size,
}
_KINDS_WITH_SAMPLES = Kind.BURST, Kind.SAMPLES
_KINDS = tuple(Kind)


class Message(NamedTuple):
    """One message between a node and the channel emulator, in either direction."""

    kind: Kind
    role: Role
    """The node that sends the message, or that it is for."""
    token: int
    """A random 64-bit number that tells this node from an earlier process in the same role."""
    time: int = 0
    """A time on the node's clock, in samples. Its meaning depends on `kind`."""
    horizon: int = 0
    """In a BURST, the time in samples before which the node will start no other; 0 if unknown."""
    body: bytes | memoryview = b""

    @property
    def samples(self) -> Samples:
        """The message's body as complex64 samples, of shape (body bytes / 8,), without a copy."""
        return np.frombuffer(self.body, np.complex64)

    @property
    def text(self) -> str:
        """The first 500 bytes of the message's body as text, without unprintable characters."""
        text = bytes(self.body[:_MAX_TEXT_BYTES]).decode(errors="replace")
        return "".join(character for character in text if character.isprintable())

    def pack(self) -> bytes:
        """Return this message between a node and the emulator as one ZMQ frame: header, then body.

        The 32-byte header is little-endian. It holds "PNC"; one byte each for the protocol's
        version, the message's kind and the node's role; 2 spare bytes; and three 64-bit integers.
        Those are `token` (a random number that identifies the node's process), `time` (such as the
        time of the body's first sample) and `horizon` (the node starts no other burst before it).
        Both times are in samples of the node's clock.
        """
        role = ROLES.index(self.role)
        header = _HEADER.pack(_MAGIC, VERSION, self.kind, role, self.token, self.time, self.horizon)
        return b"".join((header, self.body))


def body_of(samples: Samples) -> memoryview:
    """Return the bytes of the samples as complex64, for a message's body."""
    return np.ascontiguousarray(samples, np.complex64).view(np.uint8).data


def parse(frame: bytes | memoryview) -> Message | None:
    """Return the message in a ZMQ frame, or None if it is not a valid message of this version.

    The frame passes between a node and the channel emulator. It is a 32-byte header and then a
    body, whose length must suit the message's kind.

    Returns:
        - `kind`, `role`: the message's type, and the node that sends or gets it.
        - `token`: a random 64-bit number that identifies the node's process.
        - `time`: in samples of the node's clock, such as the time of the body's first sample.
        - `horizon`: the time on that clock before which the node starts no other burst.
        - `body`: the bytes after the header, as a view of `frame`.
    """
    if len(frame) < _HEADER.size:
        return None
    magic, version, kind, role, token, time, horizon = _HEADER.unpack_from(frame)
    if magic != _MAGIC or version != VERSION:
        return None
    if not 1 <= kind <= len(_KINDS) or role >= len(ROLES):
        return None
    if max(abs(time), abs(horizon)) > _MAX_TIME:
        return None
    body = memoryview(frame)[_HEADER.size :]
    if kind in _KINDS_WITH_SAMPLES:
        if len(body) % _SAMPLE_BYTES:
            return None
    elif len(body) != _FIXED_BODY_BYTES.get(kind, len(body)):
        return None
    return Message(_KINDS[kind - 1], ROLES[role], token, time, horizon, body)
