"""Low-latency datagrams that have a deadline.

There is rarely time to wait for an acknowledgement. So the sender repeats each datagram while there
is room, and drops it when it could no longer arrive in time. The receiver delivers each one once,
as soon as it is whole, and so not always in order.

Time is in seconds, or in *ticks*: a count of the cycles at this end node.
"""

from collections import deque
from dataclasses import dataclass
from operator import attrgetter

from gr_pnc.link.format.chunks import (
    DATAGRAM_HEADER_BYTES,
    DATAGRAM_NUMBERS,
    FRAGMENT_HEADER_BYTES,
    DeadlineAck,
    DeadlineDatagram,
)

_MAX_QUEUED = 1024
"""The most datagrams that the sender holds. More absorb a longer burst, and cost CPU time."""
_MAX_REASSEMBLIES = 64
"""The most incomplete datagrams that the receiver holds. More survive more loss, and use memory."""
_MIN_FRAGMENT_BYTES = 16
"""The least room that is used for a fragment. Less fills frames better, with more headers."""
_MAX_ACK_BITS = 120
"""The bits in the longest bitmap of an acknowledgement, which has 15 bytes."""
_DEMAND_MEMORY_S = 1
"""The memory of the estimate of the traffic. Longer is steadier, and frees unused room later."""
_DEMAND_OVER_MEAN = 2
"""The room that is asked for, over the mean traffic. More allows more repeats, in a faster mode."""


@dataclass
class _QueuedDatagram:
    """A datagram that the sender is still repeating.

    Attributes:
        number: Its sequence number.
        payload: Its bytes.
        expiry_s: The last time, in seconds, at which a burst can still bring it in time.
        transmissions: How often it has been sent to its last byte.
        next_byte: Where its next fragment starts.
        sent_tick: The tick at which its last byte was last sent, or −1 if never.
    """

    number: int
    payload: bytes
    expiry_s: float
    transmissions: int = 0
    next_byte: int = 0
    sent_tick: int = -1


class DeadlineSender:
    """The queue of datagrams with a deadline at the sending end node.

    Attributes:
        expired: How many datagrams were dropped before they had been sent even once.
    """

    def __init__(self) -> None:
        """Start an empty send queue for datagrams with a deadline, at sequence number 0."""
        self._queue: dict[int, _QueuedDatagram] = {}
        self._next_number = 0
        self.expired = 0

    def __len__(self) -> int:
        """Return the number of datagrams that are neither acknowledged nor expired."""
        return len(self._queue)

    def put(self, payload: bytes, expiry_s: float) -> int:
        """Queue a datagram that may be sent until the time `expiry_s`, and return its number.

        The time is in seconds, on any clock; the caller must give `expire` the current time on that
        clock. The number is a sequence number, modulo 2^16. A full queue drops its oldest datagram.
        """
        number = self._next_number
        self._next_number = (number + 1) % DATAGRAM_NUMBERS
        self._queue[number] = _QueuedDatagram(number, payload, expiry_s)
        if len(self._queue) > _MAX_QUEUED:
            self._drop(next(iter(self._queue)))
        return number

    def expire(self, now_s: float) -> None:
        """Drop the datagrams whose last time for sending, in seconds, lies before `now_s`.

        Those that were never sent in full are counted in `expired`.
        """
        for number in [each.number for each in self._queue.values() if each.expiry_s < now_s]:
            self._drop(number)

    def _drop(self, number: int) -> None:
        """Remove the datagram with this sequence number from the send queue.

        It is counted in `expired` if it was never sent to its last byte.
        """
        if not self._queue.pop(number).transmissions:
            self.expired += 1

    def acknowledge(self, ack: DeadlineAck) -> None:
        """Remove the acknowledged datagrams from the send queue, so that they are not repeated.

        `ack.numbers` lists their sequence numbers. One that is no longer queued is ignored.
        """
        for number in ack.numbers:
            self._queue.pop(number, None)

    def take(self, room: int, frame_room: int, tick: int, allow_repeats: bool) -> bytes:
        """Return packed chunks of queued datagrams, or of their fragments, to put into one frame.

        A chunk is a header and the bytes of one datagram or fragment. The datagrams stay queued,
        and each records what was sent and when. New datagrams go first, and then those that were
        sent longest ago, since a fade that corrupted one try would also corrupt an immediate
        repeat. No datagram is sent twice in a cycle.

        Args:
            room: The most bytes to return.
            frame_room: The bytes that an empty frame has for datagrams. A repeat is cut into
                fragments only if it is too long for that.
            tick: The current time, counted in cycles (one downlink and one uplink each).
            allow_repeats: Whether datagrams that were already sent may go again.
        """
        body = b""
        # `sent_tick` is the cycle count of the last complete transmission, or −1 for none.
        for datagram in sorted(self._queue.values(), key=attrgetter("sent_tick")):
            if datagram.sent_tick == tick or (datagram.transmissions and not allow_repeats):
                continue
            size = len(datagram.payload)
            left = room - len(body)
            if size + DATAGRAM_HEADER_BYTES <= left:
                start = 0
                stop = size
            elif left >= FRAGMENT_HEADER_BYTES + _MIN_FRAGMENT_BYTES and (
                not datagram.transmissions or size + DATAGRAM_HEADER_BYTES > frame_room
            ):
                start = datagram.next_byte
                stop = min(size, start + left - FRAGMENT_HEADER_BYTES)
            else:
                continue
            part = datagram.payload[start:stop]
            body += DeadlineDatagram(datagram.number, start, size, part).pack()
            datagram.next_byte = stop
            if stop == size:
                datagram.transmissions += 1
                datagram.next_byte = 0
                datagram.sent_tick = tick
        return body


class DeadlineReceiver:
    """Reassembles datagrams with a deadline at the receiving end node, and drops duplicates."""

    def __init__(self) -> None:
        """Start a receiver that reassembles datagrams with a deadline, and drops duplicates.

        It expects sequence number 0 first.
        """
        # The newest sequence number seen, modulo 2^16.
        self._newest = DATAGRAM_NUMBERS - 1
        self._delivered = bytearray(DATAGRAM_NUMBERS)
        """A flag for each sequence number. Those just ahead of the newest are from before it last
        wrapped, and are cleared as it advances."""
        self._reassemblies: dict[int, tuple[bytearray, bytearray]] = {}
        """For each incomplete datagram: its bytes, and a flag for each byte that has arrived."""
        # The sequence numbers that the next acknowledgement must cover.
        self._to_acknowledge = deque[int](maxlen=_MAX_ACK_BITS)

    def put(self, chunk: DeadlineDatagram) -> bytes | None:
        """Take a datagram or a fragment, and return the datagram if it is whole for the first time.

        Otherwise return None. A whole datagram is noted for the next acknowledgement, even if it is
        a duplicate.

        Args:
            chunk: The datagram's sequence number modulo 2^16, its length in bytes, and a part of
                its bytes with their position.
        """
        number = chunk.number
        # Chunks arrive in the order of sending, and the sender's queue is bounded. So a number
        # that seems to lie further back than that bound is a new one.
        if (self._newest - number) % DATAGRAM_NUMBERS > _MAX_QUEUED:
            while self._newest != number:
                self._newest = (self._newest + 1) % DATAGRAM_NUMBERS
                self._delivered[self._newest] = False
                self._reassemblies.pop(self._newest, None)
        payload = None if self._delivered[number] else self._reassemble(chunk)
        if payload is not None:
            self._delivered[number] = True
        if self._delivered[number]:
            self._to_acknowledge.append(number)
        return payload

    def _reassemble(self, chunk: DeadlineDatagram) -> bytes | None:
        """Store a fragment, and return its datagram if every byte has arrived, or else None.

        If too many datagrams are incomplete, the oldest of them is dropped. A fragment is ignored
        if it gives another length for the datagram than the earlier fragments did.

        Args:
            chunk: The datagram's sequence number, the fragment's byte position in it, the
                datagram's length in bytes, and the fragment's bytes, which may be the whole
                datagram.
        """
        number, start, size, part = chunk
        if len(part) == size:
            self._reassemblies.pop(number, None)
            return part
        # `arrived` has a flag for each byte of the datagram.
        payload, arrived = self._reassemblies.setdefault(number, (bytearray(size), bytearray(size)))
        if len(payload) == size:
            payload[start : start + len(part)] = part
            arrived[start : start + len(part)] = b"\1" * len(part)
        if len(self._reassemblies) > _MAX_REASSEMBLIES:
            del self._reassemblies[next(iter(self._reassemblies))]
        if not all(arrived):
            return None
        self._reassemblies.pop(number, None)
        return bytes(payload)

    def ack(self) -> DeadlineAck | None:
        """Return an acknowledgement of the datagrams received since the last call, or None.

        It holds the newest sequence number and a bitmap, in which bit n is set for the datagram
        `newest` − n. Datagrams too old for the bitmap are left out. If the acknowledgement is lost,
        the next repeat of a datagram causes another.
        """
        ages = {(self._newest - number) % DATAGRAM_NUMBERS for number in self._to_acknowledge}
        self._to_acknowledge.clear()
        bitmap = sum(1 << age for age in ages if age < _MAX_ACK_BITS)
        return DeadlineAck(self._newest, bitmap) if bitmap else None


class DeadlineDemand:
    """Estimates the bytes that each cycle should hold for the datagrams that have a deadline."""

    def __init__(self, cycle_s: float, initial_bytes: int) -> None:
        """Start to estimate the bytes per cycle that datagrams with a deadline need.

        Args:
            cycle_s: The length of a cycle (one downlink and one uplink), in seconds.
            initial_bytes: The bytes to ask for until the traffic is known.
        """
        self._decay = max(0.0, 1 - cycle_s / _DEMAND_MEMORY_S)
        self._mean_bytes = 0.0
        """The exponential average of the bytes per cycle."""
        self._window_cycles = round(_DEMAND_MEMORY_S / cycle_s) + 1
        self._cycles_in_window = 0
        self._largest_in_window = 0
        self._largest = initial_bytes
        """The largest datagram, in bytes, of this window and the one before."""

    def add(self, size: int) -> None:
        """Count a new datagram of `size` bytes, and its header, in the mean and in the maximum.

        The mean is an exponential average of the bytes per cycle (one downlink and one uplink), and
        it rises by (1 − `_decay`) · (size + `DATAGRAM_HEADER_BYTES`). The maximum is the longest
        datagram of the last one to two seconds, in bytes with its header.
        """
        chunk_bytes = size + DATAGRAM_HEADER_BYTES
        self._mean_bytes += (1 - self._decay) * chunk_bytes
        self._largest_in_window = max(self._largest_in_window, chunk_bytes)
        self._largest = max(self._largest, self._largest_in_window)

    def tick(self) -> None:
        """Advance the statistics of the datagram traffic by one cycle (one downlink and uplink).

        The mean of the bytes per cycle decays. At the end of each window of about a second,
        `_largest` becomes the length in bytes of that window's longest datagram, or 0 if it had
        none.
        """
        self._mean_bytes *= self._decay
        self._cycles_in_window += 1
        if self._cycles_in_window >= self._window_cycles:
            self._cycles_in_window = 0
            self._largest = self._largest_in_window
            self._largest_in_window = 0

    @property
    def bytes_per_cycle(self) -> int:
        """The bytes that each uplink should hold for datagrams with a deadline, with their headers.

        It is the larger of the longest datagram of the last one to two seconds, and twice the mean
        bytes per cycle (one downlink and one uplink). It is 0 if that time had no datagram. At the
        start, `initial_bytes` counts as such a datagram.
        """
        if not self._largest:
            return 0
        return max(self._largest, round(_DEMAND_OVER_MEAN * self._mean_bytes))
