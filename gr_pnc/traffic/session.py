"""One end's traffic: a stream each way, and datagrams beside it."""

from typing import NamedTuple

from gr_pnc.errors import RunFailed
from gr_pnc.roles import End, peer_of
from gr_pnc.traffic.files import Reader, open_writer
from gr_pnc.traffic.loads import Messages, Pattern
from gr_pnc.traffic.network import Tun, Udp
from gr_pnc.traffic.request import Request

# A stream's first byte says what it is. An empty file is then not the same as no file.
_FILE, _LOAD = b"F", b"L"
_MOST_AT_ONCE = 60_000


class Offer(NamedTuple):
    datagrams: list[tuple[bytes, float]]
    """Each with the time at which it was made."""
    stream: bytes
    ends_stream: bool


class Session:
    """Times are in seconds on the radio's clock."""

    def __init__(
        self, request: Request, end: End, bulk: bool = False, ordered: bool = True
    ) -> None:
        """`bulk` sends the test load beside test messages too; those must arrive `ordered`."""
        self._full_load = request.full_load or bulk
        self.request, self._peer = request, peer_of(end)
        self._network: Udp | Tun | None = None
        self.open_network()
        self._reader = Reader(request.send) if request.send else None
        self._writer = open_writer(request.receive) if request.receive else None
        self._load, self._peers_load = Pattern(end), Pattern(self._peer)
        self._messages = (
            Messages(request.message_bytes, end, ordered) if request.message_bytes else None
        )
        self._began: float | None = None
        self.expired, self._looked_at = False, 0.0
        self._datagram_bytes = self._unwanted = self._datagrams = 0
        self._start_streams()

    def open_network(self) -> None:
        request = self.request
        if request.tun:
            self._network = Tun(request.tun, request.tun_address)
        elif request.has_network:
            self._network = Udp(request.udp, request.udp_to)

    def close_network(self) -> None:
        """Give back the port or the interface. The streams stay where they are."""
        network, self._network = self._network, None
        if network:
            self._unwanted += network.dropped
            network.close()

    def _start_streams(self) -> None:
        self._label = _FILE if self._reader else _LOAD if self._full_load else b""
        self._peers_label = b""
        self._sent_all = self._received_all = False
        self._stream_sent = self._stream_received = 0

    @property
    def hold(self) -> bool:
        return bool(self._writer and self._writer.full)

    @property
    def busy(self) -> bool:
        """Whether the node must stay, even though both streams have ended."""
        return self.request.endless or bool(self._writer and self._writer.pending)

    def counters(self) -> dict[str, int | bool]:
        return {
            "sent_bytes": self._stream_sent,
            "received_bytes": self._stream_received + self._datagram_bytes,
            "received_datagrams": self._datagrams,
            "host_drops": self._unwanted + (self._network.dropped if self._network else 0),
            "received_file": self._received_all and self._peers_label == _FILE,
        }

    def offer(self, now: float, room: int, established: bool) -> Offer:
        """What there is to send, with at most `room` bytes of the stream."""
        # A datagram from the host may have waited since the last look.
        last_look, self._looked_at = min(self._looked_at, now), now
        self._began = now if self._began is None else self._began
        self.expired = 0 < self.request.duration <= now - self._began
        if self._writer:
            self._writer.flush()
        datagrams = []
        if self._network and not self.expired:
            datagrams = [(datagram, last_look) for datagram in self._network.take()]
        transferred = self.request.has_files and self._sent_all and self._received_all
        if self._messages and established and not (self.expired or transferred):
            datagrams = self._messages.take(now)
        data = (
            self._next_of_stream(min(room, _MOST_AT_ONCE)) if room and not self._sent_all else None
        )
        if data is None:
            return Offer(datagrams, b"", False)
        label, self._label = self._label, b""
        self._stream_sent += len(data)
        self._sent_all = not data
        return Offer(datagrams, label + data, not data)

    def _next_of_stream(self, room: int) -> bytes | None:
        if self._reader:
            return self._reader.read(room)
        if self.expired or not self.request.duration:
            return b""
        return self._load.read(room) if self._full_load else None

    def take_stream(self, data: bytes, last: bool) -> None:
        if not self._peers_label:
            self._peers_label, data = data[:1], data[1:]
        if self._peers_label == _LOAD:
            self._peers_load.check(data)
        elif self._peers_label and self._writer:
            self._writer.write(data, last)
        elif self._peers_label:
            raise RunFailed(f"the {self._peer} is sending a file; say where it goes with --receive")
        self._stream_received += len(data)
        self._received_all = last

    def take_datagram(self, datagram: bytes) -> None:
        self._datagrams += 1
        self._datagram_bytes += len(datagram)
        if self._network:
            self._network.deliver(datagram)
        elif self._messages:
            self._messages.check(datagram)
        else:
            self._unwanted += 1

    def restart(self) -> None:
        """The other end is a new process, so both streams begin again."""
        for part in (self._reader, self._writer, self._load, self._peers_load, self._messages):
            if part:
                part.rewind()
        self._start_streams()

    def close(self) -> None:
        parts = self._reader, self._writer, self._network
        self._reader = self._writer = self._network = None
        for part in parts:
            if part:
                part.close()
