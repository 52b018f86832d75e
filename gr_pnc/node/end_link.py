"""An end node's link stage, between its decoder, its traffic source and its modulator.

It drives the `EndSession`, which does the framing and the ARQ. It also keeps the session's clock,
builds the uplink's header, and decides when the node has finished or failed.
"""

import math
from typing import Any

from gr_pnc.errors import RunFailed
from gr_pnc.link.format.headers import EndHeader
from gr_pnc.link.format.schedule import Schedule
from gr_pnc.link.transport.multiplexer import LogicalChannel
from gr_pnc.link.transport.session import EndSession
from gr_pnc.node.health import LinkHealth
from gr_pnc.node.observer import Observer
from gr_pnc.node.records.bursts import EndAnswer
from gr_pnc.node.records.receptions import DecodedDownlink, UplinkGrant
from gr_pnc.node.records.symbols import Payload
from gr_pnc.node.records.traffic import (
    Datagram,
    Delivery,
    PeerRestarted,
    StreamPiece,
    TrafficReply,
    TrafficRequest,
)
from gr_pnc.roles import End

_STREAM = LogicalChannel.STREAM  # The members of an enum are slow to look up.

_MAX_CLOCK_GAP_S = 1.0
"""A longer jump of the radio's clock, or any jump back, means that the clock was set.

A larger limit would count a longer stall as time that has passed, but also a larger clock step.
"""


class EndLinkStage:
    """The stage that turns the other end node's bytes into data, and local data into bytes.

    In each cycle, call `receive` first and `transmit` last. If there is a traffic source, call
    `request_traffic` and `take_reply` between them. `take_datagram` may be called at any time.

    Attributes:
        session: The framing and the ARQ.
        has_finished: Whether the transfer is complete. It is set in the cycle of the last burst.
    """

    def __init__(self, schedule: Schedule, end: End, observer: Observer) -> None:
        """Start the link layer (framing and retransmission) of the end node `end`, unconnected.

        `schedule` gives the config and the length of a cycle (one downlink and one uplink).
        `observer` gets the counters and the warnings for the user. A record is a datagram or a
        piece of the byte stream, and a logical channel is the queue that carries it.
        """
        self._schedule = schedule
        self._observer = observer
        self.session = EndSession(schedule, end)
        self.has_finished = False
        self._health = LinkHealth(schedule, end, self.session)
        self._time: int | None = None
        """The radio's clock in the present cycle, in samples."""
        self._elapsed_samples = 0
        """The time since the first cycle, without the steps of the radio's clock."""
        self._offered: list[tuple[LogicalChannel, int]] = []
        """The logical channel and the time of each record offered in this cycle."""
        self._delivered: list[LogicalChannel] = []
        """The logical channel of each record delivered in this cycle."""

    def receive(self, downlink: DecodedDownlink) -> list[Delivery]:
        """Parse the frames of one downlink, and return the data that is now complete and in order.

        Call it once per cycle (one downlink and one uplink). It also advances this stage's clock,
        updates the link's warning, and records the deliveries for the statistics.

        Args:
            downlink: The other end node's decoded bytes, which may be empty, with the cycle number
                and the mode (relaying scheme and rates) of their uplink. Also the radio's time in
                samples, the downlink's SNR in dB, and the receiver's warning.

        Returns:
            In this order, and each only if there is one: a notice that the other end node has
            restarted, the next piece of its byte stream, and its datagrams.
        """
        session = self.session
        earlier_restarts = session.restarts
        self._advance_clock(downlink.time)
        records = session.receive(downlink.data, self._schedule.mode(downlink.mode), downlink.cycle)
        self._health.update(downlink.warning, downlink.snr_db)
        # A record is a datagram or a piece of the stream. The stream's empty end is not counted.
        self._delivered = [channel for channel, data in records if data or channel is not _STREAM]
        # The statistics follow datagrams with a deadline separately, by their sequence numbers.
        if session.deadline_delivered:
            self._delivered = [
                each for each in self._delivered if each is not LogicalChannel.LOW_LATENCY
            ]

        deliveries: list[Delivery] = []
        if session.restarts > earlier_restarts:
            self._observer.say("the other end node has restarted")
            deliveries.append(PeerRestarted())
        stream = [data for channel, data in records if channel is _STREAM]
        if stream:
            # An empty record ends the stream.
            deliveries.append(StreamPiece(b"".join(stream), is_last=not stream[-1]))
        deliveries += [Datagram(data) for channel, data in records if channel is not _STREAM]
        return deliveries

    def request_traffic(self, downlink: DecodedDownlink) -> TrafficRequest:
        """Return the request that asks the traffic source for the data of the next uplink.

        Args:
            downlink: The latest downlink. Only its `grant` is read: whether the next uplink may
                carry data, and at which rates.

        Returns:
            - `room`: how many bytes of the user's stream the link can take. It is 0 if the uplink
              carries no data.
            - `now_s`: the seconds since this stage's first input.
            - `established`: whether the end nodes' handshake is complete.
        """
        room = 0
        if downlink.grant and downlink.grant.has_payload:
            room = self.session.stream_room(self._schedule.mode(downlink.grant.mode))
        return TrafficRequest(room, self._now_s, self.session.established)

    def take_datagram(self, datagram: Datagram) -> None:
        """Queue a datagram for the other end node, unless it is too long or the queue is full.

        Any deadline counts from `datagram.created_s`, in seconds since this link layer's first
        input, or from now if that field is None. That time is also recorded for the latency
        statistics, if those are collected.
        """
        created_s = self._now_s if datagram.created_s is None else datagram.created_s
        channel = self.session.offer_datagram(datagram.data, created_s)
        if channel is not None and self._observer.listener:
            self._offered.append((channel, self._to_radio_time(created_s)))

    def take_reply(self, downlink: DecodedDownlink, reply: TrafficReply) -> None:
        """Queue the next piece of the user's byte stream, and set `has_finished`.

        The node has finished when both end nodes' streams are complete and the source is not
        `busy`.

        Args:
            downlink: The latest downlink. Only its time, in samples, is read, for the statistics.
            reply: The traffic source's next bytes, and whether they end the stream. Its flags say
                whether to ask the other end node to pause (`hold`), to keep running (`busy`), or to
                wait without limit (`never_times_out`), and whether the user's run time is over
                (`expired`).

        Raises:
            RunFailed: The end nodes did not connect in the run time, or no data has moved for
                `link.timeout_s` seconds.
        """
        session = self.session
        if reply.stream.data:
            session.offer_stream(reply.stream.data)
            self._offered.append((_STREAM, downlink.time))
        if reply.stream.is_last:
            session.offer_stream(b"")
        session.hold = reply.hold
        if reply.expired and not session.connected:
            raise RunFailed(f"no data crossed in the time given: {self._health.reason}")
        if session.stalled and not reply.never_times_out:
            timeout_s = self._schedule.config.link.timeout_s
            raise RunFailed(f"no data has moved for {timeout_s:g} s: {self._health.reason}")
        self.has_finished = session.finished and not reply.busy

    def transmit(self, downlink: DecodedDownlink) -> EndAnswer | None:
        """Take queued data, and build the payload and the header of this end node's next uplink.

        It also drops the datagrams that would miss their deadline, and reports the counters. A
        cycle is one downlink and one uplink.

        Args:
            downlink: The latest downlink, with its time in samples and its SNR in dB. Its `grant`
                gives the next uplink's cycle number, its mode (relaying scheme and rates), its
                power, and whether it may carry data.

        Returns:
            None if `grant` is None, so that the end node stays silent. Otherwise:

            - `payload`: the bytes (`data`), the number of their `mode`, and their number of
              `blocks` (fixed-size groups of bits). `data` is empty if the uplink may not carry
              data.
            - `header`: the uplink header's bytes.
            - `cycle`: the uplink's cycle number.
        """
        self.session.expire(self._now_s)
        answer = None
        if grant := downlink.grant:
            mode = self._schedule.mode(grant.mode)
            data = b""
            if grant.has_payload:
                data = self.session.transmit(mode, grant.cycle, downlink.time)
            header = self._header(grant, downlink).pack()
            answer = EndAnswer(Payload(data, grant.mode, mode.blocks), header, grant.cycle)
        self._update_observer(downlink.time, answer)
        return answer

    def _header(self, grant: UplinkGrant, downlink: DecodedDownlink) -> EndHeader:
        """Return the uplink's header, which reports this end node's state to the relay.

        The header's values come from three sources.

        From `grant`, the plan of this uplink:

        - `mode`: the number of the relaying scheme with its rates.
        - `has_payload`, `precoded`: whether it carries data, and whether it is precoded.
        - `headroom`: the linear amplitude gain at the relay that full power gives.
        - `backoff_db`: how far below full power it is sent.
        - `clipping`: whether this node's receiver clips.

        From `downlink`: `snr_db`, the median SNR of its four quarters in time, or None; and
        `dip_db`, that median minus the lowest of the four.

        From the session: `frame_loss`, the share of the last downlink's frames that were lost (0 to
        1, or None); whether any data is queued; and `express_bytes`, the bytes per uplink that
        datagrams with a deadline need.
        """
        return EndHeader(
            grant.mode,
            grant.has_payload,
            grant.headroom,
            grant.backoff_db,
            grant.precoded,
            downlink.snr_db,
            downlink.dip_db,
            self.session.frame_loss,
            self.session.backlog > 0,
            grant.clipping,
            self.session.express_bytes,
        )

    def _advance_clock(self, time: int) -> None:
        """Add the samples since the previous call to the elapsed time, and store `time`.

        `time` is the radio's clock, in samples. If it has gone back, or forward by more than one
        second plus one cycle (one downlink and one uplink), the radio's clock was set. The elapsed
        time then grows by one cycle length. Queued datagrams with a deadline are dropped, because
        their age is not known.
        """
        schedule = self._schedule
        gap = 0 if self._time is None else time - self._time
        if not 0 <= gap <= _MAX_CLOCK_GAP_S * schedule.sample_rate + schedule.cycle:
            gap = schedule.cycle
            self.session.expire(math.inf)
        self._time = time
        self._elapsed_samples += gap

    @property
    def _now_s(self) -> float:
        """The seconds since this stage's first input, not counting jumps of the radio's clock."""
        return self._elapsed_samples / self._schedule.sample_rate

    def _to_radio_time(self, seconds: float) -> int:
        """Convert seconds since this stage's first input to the radio's clock, in samples."""
        return (self._time or 0) - round((self._now_s - seconds) * self._schedule.sample_rate)

    def _update_observer(self, time: int, answer: EndAnswer | None) -> None:
        """Report the link's warning and counters to the node's supervisor, once per uplink period.

        The counters are the elapsed seconds, the totals of retransmissions and of dropped
        datagrams, the mean share of lost frames (0 to 1), and the last downlink's SNR in dB. A
        listener, if there is one, gets a dictionary of what was sent, queued and delivered in this
        period. The lists of queued data and of datagrams with a deadline are then emptied.

        Args:
            time: The radio's time, in samples.
            answer: The uplink that is sent (payload, header and cycle number), or None for silence.
        """
        observer = self._observer
        session = self.session
        observer.set_warning("link", self._health.warning)
        observer.counters |= {
            "air_seconds": self._now_s,
            "retransmissions": session.retransmissions,
            "queue_drops": session.dropped,
            "deadline_drops": session.expired,
            "frame_loss": self._health.frame_loss,
            "snr_db": self._health.snr_db,
        }
        if observer.listener:
            observer.listener(self._scoring_event(time, answer))
        self._offered = []
        session.deadline_offered = []
        session.deadline_delivered = []

    def _scoring_event(self, time: int, answer: EndAnswer | None) -> dict[str, Any]:
        """Describe one cycle (one downlink and one uplink), for a simulation's statistics.

        Args:
            time: The radio's time, in samples.
            answer: The uplink that is sent (payload, header and cycle number), or None for silence.

        Returns:
            A dictionary of plain values, which may be sent to another process:

            - `time`: as given.
            - `sent`: (cycle number, number of the scheme and its rates, payload bytes), or None.
            - `received`: the total number of user bytes received.
            - `offered`: (logical channel, time in samples) for each datagram or piece of the stream
              that was queued in this cycle. A logical channel is the queue that carries it.
            - `delivered`: the logical channel of each one that was delivered in this cycle.
            - `timed`, only if there are datagrams with a deadline, which the two lists above omit:
              a list of (sequence number, creation time in samples) for those queued, and a list of
              the sequence numbers delivered.
        """
        session = self.session
        sent = None
        if answer and answer.payload.data:
            sent = answer.cycle, answer.payload.mode, answer.payload.data
        event: dict[str, Any] = {
            "time": time,
            "sent": sent,
            "received": self._observer.counters.get("received_bytes", 0),
            "offered": self._offered,
            "delivered": self._delivered,
        }
        if session.deadline_offered or session.deadline_delivered:
            created = [(number, self._to_radio_time(at)) for number, at in session.deadline_offered]
            event["timed"] = created, session.deadline_delivered
        return event
