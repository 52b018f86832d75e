"""The messages between an end node's link stage and its traffic source.

Each end node sends one byte stream, such as a file, and any number of datagrams. Times are in
seconds since the link stage's first cycle, on the radio's clock.
"""

from dataclasses import dataclass
from typing import NamedTuple


class Datagram(NamedTuple):
    """A message that arrives whole, or not at all.

    Attributes:
        data: The message.
        created_s: The time at which its deadline began, or None for the present cycle.
    """

    data: bytes
    created_s: float | None = None


class StreamPiece(NamedTuple):
    """The next bytes of a stream.

    Attributes:
        data: The bytes.
        is_last: Whether the stream ends after them.
    """

    data: bytes
    is_last: bool


@dataclass(frozen=True)
class PeerRestarted:
    """The news that the other end node is a new process, so that both streams begin again."""


Delivery = Datagram | StreamPiece | PeerRestarted
"""What the link stage hands to the traffic source."""


class TrafficRequest(NamedTuple):
    """The link stage's request for the traffic of one cycle.

    Attributes:
        room: The number of bytes of the stream that the link can take now.
        now_s: The present time.
        established: Whether the two end nodes know each other's session.
    """

    room: int
    now_s: float
    established: bool


class TrafficReply(NamedTuple):
    """The traffic source's reply to a request.

    Attributes:
        stream: The next piece of the stream, which may be empty.
        hold: Whether to ask the other end node to pause, because the local reader is slow.
        busy: Whether the node must keep running even after both streams have ended.
        expired: Whether the duration that the user gave has passed.
        never_times_out: Whether the node keeps waiting when no data moves.
    """

    stream: StreamPiece
    hold: bool
    busy: bool
    expired: bool
    never_times_out: bool
