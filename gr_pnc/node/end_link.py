"""An end's link stage: between the decoder and the modulator, and the traffic."""

from collections.abc import Iterator
from typing import Any

from gr_pnc.errors import RunFailed
from gr_pnc.link.headers import EndHeader
from gr_pnc.link.schedule import Schedule
from gr_pnc.link.session import EndSession, Lane
from gr_pnc.node.health import Health
from gr_pnc.node.observer import Observer
from gr_pnc.node.packet import Received, Result, mode_of
from gr_pnc.roles import End

_PASSED_ON = ("horizon", "timing", "weights")


class EndLinkStage:
    """In each cycle: `receive`; then `pull` and `take_reply`, if there is a stream; `transmit`."""

    def __init__(self, schedule: Schedule, end: End, observer: Observer) -> None:
        self._schedule, self._observer = schedule, observer
        self.session = EndSession(schedule, end)
        self._health = Health(schedule, end, self.session)
        self._first_time: int | None = None
        self._offered: list[tuple[Lane, float]] = []
        self._delivered: list[Lane] = []
        self.has_left = False
        """Set in the cycle of the last burst."""

    def receive(self, cycle: Received) -> Iterator[Result]:
        """What has arrived: datagrams, and results whose `kind` is `restart` or `stream`."""
        session, restarts = self.session, self.session.restarts
        records = session.receive(
            cycle.payload, mode_of(self._schedule, cycle), cycle.get("cycle", 0)
        )
        self._health.update(cycle.get("trouble"), cycle.get("snr_db"))
        self._delivered = [lane for lane, record in records if record or lane is not Lane.STREAM]
        if session.restarts > restarts:
            self._observer.say("the other end has restarted")
            yield Result(b"", {"kind": "restart"})
        if stream := [record for lane, record in records if lane is Lane.STREAM]:
            yield Result(b"".join(stream), {"kind": "stream", "last": not stream[-1]})
        yield from (Result(record) for lane, record in records if lane is not Lane.STREAM)

    def pull(self, cycle: Received) -> Result:
        """The request for this cycle's traffic."""
        room = self.session.room(mode_of(self._schedule, cycle)) if cycle.get("loaded") else 0
        asked = {"kind": "pull", "room": room, "now": cycle["time"] / self._schedule.sample_rate}
        return Result(b"", asked | {"established": self.session.established})

    def take_datagram(self, datagram: Received) -> None:
        lane = self.session.offer_datagram(datagram.payload)
        if lane is not None and self._observer.listener:
            self._offered.append((lane, datagram.get("made", 0.0) * self._schedule.sample_rate))

    def take_reply(self, cycle: Received, reply: Received) -> None:
        session = self.session
        if reply.size:
            session.offer_stream(reply.payload)
            self._offered.append((Lane.STREAM, cycle["time"]))
        if reply["last"]:
            session.offer_stream(b"")
        session.hold = reply["hold"]
        if reply["expired"] and not session.connected:
            raise RunFailed(f"no data crossed in the time given: {self._health.reason}")
        if session.stalled and not reply["patient"]:
            seconds = self._schedule.config.link.timeout_s
            raise RunFailed(f"no data has moved for {seconds:g} s: {self._health.reason}")
        self.has_left = session.finished and not reply["busy"]

    def transmit(self, cycle: Received) -> Result:
        """The payload and the header of the answering uplink. No other field goes on."""
        session, payload, now = self.session, b"", cycle["time"]
        fields: dict[str, Any] = {key: cycle.get(key) for key in _PASSED_ON}
        if (number := cycle.get("answer_cycle")) is not None:
            mode, index, loaded = mode_of(self._schedule, cycle), cycle["mode"], cycle["loaded"]
            payload = session.transmit(mode, number, now) if loaded else b""
            about = cycle["reach"], cycle["snr_db"], session.backlog > 0, session.lost_share
            fields |= {"cycle": number, "mode": index, "blocks": mode.blocks}
            fields["header"] = EndHeader(index, loaded, *about).pack()
        self._report(now, (number, fields["mode"], payload) if payload else None)
        return Result(payload, fields | {"last": self.has_left})

    def _report(self, now: int, sent: tuple[int, int, bytes] | None) -> None:
        observer, session = self._observer, self.session
        self._first_time = now if self._first_time is None else self._first_time
        observer.trouble("link", self._health.trouble)
        observer.counters |= {
            "air_seconds": (now - self._first_time) / self._schedule.sample_rate,
            "retransmissions": session.repeats,
            "queue_drops": session.dropped,
            "frame_loss": self._health.lost_share,
            "snr_db": self._health.snr_db,
        }
        if observer.listener:
            moved = {"offered": self._offered, "delivered": self._delivered}
            received = observer.counters.get("received_bytes", 0)
            observer.listener({"time": now, "sent": sent, "received": received, **moved})
        self._offered = []
