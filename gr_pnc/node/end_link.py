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
        """Start a new session. Counters and warnings go to `observer`."""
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

        A restart of the other end node comes first, then the stream, and then the datagrams.
        """
        session = self.session
        earlier_restarts = session.restarts
        self._advance_clock(downlink.time)
        records = session.receive(downlink.data, self._schedule.mode(downlink.mode), downlink.cycle)
        self._health.update(downlink.warning, downlink.snr_db)
        self._delivered = [channel for channel, data in records if data or channel is not _STREAM]
        if session.deadline_delivered:  # Datagrams with a deadline are scored by their numbers.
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
        """Return the request for the data of the uplink that answers this downlink."""
        room = 0
        if downlink.grant and downlink.grant.has_payload:
            room = self.session.stream_room(self._schedule.mode(downlink.grant.mode))
        return TrafficRequest(room, self._now_s, self.session.established)

    def take_datagram(self, datagram: Datagram) -> None:
        """Queue a datagram for the other end node."""
        created_s = self._now_s if datagram.created_s is None else datagram.created_s
        channel = self.session.offer_datagram(datagram.data, created_s)
        if channel is not None and self._observer.listener:
            self._offered.append((channel, self._to_radio_time(created_s)))

    def take_reply(self, downlink: DecodedDownlink, reply: TrafficReply) -> None:
        """Queue the next piece of the stream, and decide whether the node has finished.

        Raises:
            RunFailed: The end nodes did not connect in the time given, or the transfer timed out.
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
        """Return the payload and the header of the uplink that answers this downlink.

        It is None if the receiver has planned no uplink, so that the end node stays silent.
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
        """Return the uplink's header, which reports the power, the SNR, the loss and the load."""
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
        """Move the elapsed time on to the radio's `time`, in samples.

        A step of the radio's clock counts as one cycle. Queued datagrams with a deadline are then
        dropped, because their age is no longer known.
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
        """The time since the first cycle, in seconds, without the steps of the radio's clock."""
        return self._elapsed_samples / self._schedule.sample_rate

    def _to_radio_time(self, seconds: float) -> int:
        """Convert a time in seconds since the first cycle to the radio's clock, in samples."""
        return (self._time or 0) - round((self._now_s - seconds) * self._schedule.sample_rate)

    def _update_observer(self, time: int, answer: EndAnswer | None) -> None:
        """Give the observer the counters and the warning of the cycle at `time`, in samples."""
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
        """Describe what was sent, offered and delivered in the cycle at `time`, in samples.

        `gr_pnc.air.scoring.audit` reads these events, and documents their keys. They may cross to
        another process, so they hold only plain values.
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
