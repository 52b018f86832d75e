"""One end node's traffic: a byte stream in each direction, and datagrams beside them."""

from typing import NamedTuple

from gr_pnc.errors import RunFailed
from gr_pnc.roles import End, peer_of
from gr_pnc.traffic.files import Reader, open_writer
from gr_pnc.traffic.loads import Messages, Pattern
from gr_pnc.traffic.network import Tun, Udp
from gr_pnc.traffic.request import Request

# A stream's first byte says what it is. An empty file is then not the same as no file.
_FILE = b"F"
_LOAD = b"L"

_MAX_PIECE_BYTES = 60_000
"""The bytes of the stream that are offered in one cycle at most. They fit one ARQ record."""


class Offer(NamedTuple):
    """What an end node has to send in one cycle.

    Attributes:
        datagrams: The datagrams, each with its creation time in seconds.
        stream: The next bytes of the stream.
        ends_stream: Whether the stream ends after them.
    """

    datagrams: list[tuple[bytes, float]]
    """Each with the time at which it was made."""
    stream: bytes
    ends_stream: bool


class Session:
    """The open files, sockets and test loads of one end node.

    Attributes:
        request: What the user asked for.
        expired: Whether the duration that the user gave has passed.
    """

    def __init__(
        self, request: Request, end: End, bulk: bool = False, ordered: bool = True
    ) -> None:
        """Open what the request names.

        Args:
            request: What the user asked for.
            end: This end node.
            bulk: Whether to send a full test load beside the test messages.
            ordered: Whether the test messages must arrive in order.
        """
        self._full_load = request.full_load or bulk
        self.request = request
        self._peer = peer_of(end)
        self._network: Udp | Tun | None = None
        self.open_network()
        self._reader = Reader(request.send) if request.send else None
        self._writer = open_writer(request.receive) if request.receive else None
        self._load = Pattern(end)
        self._peers_load = Pattern(self._peer)
        self._messages = (
            Messages(request.message_bytes, end, ordered) if request.message_bytes else None
        )
        self._began: float | None = None
        self.expired = False
        self._last_poll_s = 0.0
        self._datagram_bytes = self._unwanted = self._datagrams = 0
        self._start_streams()

    def open_network(self) -> None:
        """Open the UDP socket or the TUN interface, if the request names one."""
        request = self.request
        if request.tun:
            self._network = Tun(request.tun, request.tun_address)
        elif request.has_network:
            self._network = Udp(request.udp, request.udp_to)

    def close_network(self) -> None:
        """Close the UDP socket or the TUN interface. The streams stay where they are."""
        network = self._network
        self._network = None
        if network:
            self._unwanted += network.dropped
            network.close()

    def _start_streams(self) -> None:
        """Put both streams back to their first byte."""
        self._label = _FILE if self._reader else _LOAD if self._full_load else b""
        self._peers_label = b""
        self._sent_all = self._received_all = False
        self._stream_sent = self._stream_received = 0

    @property
    def hold(self) -> bool:
        """Whether the other end node should pause, because the local reader is slow."""
        return bool(self._writer and self._writer.full)

    @property
    def busy(self) -> bool:
        """Whether the node must keep running even after both streams have ended."""
        return self.request.endless or bool(self._writer and self._writer.pending)

    def counters(self) -> dict[str, int | bool]:
        """Return the totals so far, under the keys of the node's JSON report."""
        return {
            "sent_bytes": self._stream_sent,
            "received_bytes": self._stream_received + self._datagram_bytes,
            "received_datagrams": self._datagrams,
            "host_drops": self._unwanted + (self._network.dropped if self._network else 0),
            "received_file": self._received_all and self._peers_label == _FILE,
        }

    def offer(self, now: float, room: int, established: bool) -> Offer:
        """Return what there is to send in this cycle.

        Args:
            now: The present time, in seconds on the radio's clock.
            room: The number of bytes of the stream that the link can take.
            established: Whether the end nodes know each other. Test messages wait for that.
        """
        # A datagram from the host may have waited since the last poll.
        last_poll_s = min(self._last_poll_s, now)
        self._last_poll_s = now
        self._began = now if self._began is None else self._began
        self.expired = 0 < self.request.duration <= now - self._began
        if self._writer:
            self._writer.flush()
        datagrams = []
        if self._network and not self.expired:
            datagrams = [(datagram, last_poll_s) for datagram in self._network.take()]
        transferred = self.request.has_files and self._sent_all and self._received_all
        if self._messages and established and not (self.expired or transferred):
            datagrams = self._messages.take(now)
        data = (
            self._next_of_stream(min(room, _MAX_PIECE_BYTES))
            if room and not self._sent_all
            else None
        )
        if data is None:
            return Offer(datagrams, b"", False)
        label = self._label
        self._label = b""
        self._stream_sent += len(data)
        self._sent_all = not data
        return Offer(datagrams, label + data, not data)

    def _next_of_stream(self, room: int) -> bytes | None:
        """Return up to `room` bytes of the stream: no bytes at its end, or None if none wait."""
        if self._reader:
            return self._reader.read(room)
        if self.expired or not self.request.duration:
            return b""
        return self._load.read(room) if self._full_load else None

    def take_stream(self, data: bytes, last: bool) -> None:
        """Write or check the next bytes of the other end node's stream. `last` ends it."""
        if not self._peers_label:
            self._peers_label = data[:1]
            data = data[1:]
        if self._peers_label == _LOAD:
            self._peers_load.check(data)
        elif self._peers_label and self._writer:
            self._writer.write(data, last)
        elif self._peers_label:
            raise RunFailed(f"the {self._peer} is sending a file; say where it goes with --receive")
        self._stream_received += len(data)
        self._received_all = last

    def take_datagram(self, datagram: bytes) -> None:
        """Deliver a received datagram to the host, or check it if it is a test message."""
        self._datagrams += 1
        self._datagram_bytes += len(datagram)
        if self._network:
            self._network.deliver(datagram)
        elif self._messages:
            self._messages.check(datagram)
        else:
            self._unwanted += 1

    def restart(self) -> None:
        """Begin both streams again, because the other end node is a new process."""
        for part in (self._reader, self._writer, self._load, self._peers_load, self._messages):
            if part:
                part.rewind()
        self._start_streams()

    def close(self) -> None:
        """Close all files and sockets. It may be called twice."""
        parts = self._reader, self._writer, self._network
        self._reader = self._writer = self._network = None
        for part in parts:
            if part:
                part.close()
