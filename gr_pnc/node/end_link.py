"""An end's link stage: between the decoder and the modulator, and the traffic."""

import math
from collections.abc import Iterator
from typing import Any

from gr_pnc.errors import RunFailed
from gr_pnc.link.format.headers import EndHeader
from gr_pnc.link.format.schedule import Schedule
from gr_pnc.link.transport.session import EndSession, Lane
from gr_pnc.node.health import Health
from gr_pnc.node.observer import Observer
from gr_pnc.node.packet import Received, Result, mode_of
from gr_pnc.roles import End

_PASSED_ON = (
    "horizon",
    "origin",
    "timing",
    "weights",
    "probe",
    "snr_db",
    "backoff_db",
    "far_snr_db",
    "far_clipping",
)
_STREAM = Lane.STREAM  # an enum's members are slow to look up
_LONGEST_GAP_S = 1.0
"""A longer jump of the radio's clock, or any jump back, is a step and not time that has passed."""


class EndLinkStage:
    """In each cycle: `receive`; then `pull` and `take_reply`, if there is a stream; `transmit`."""

    def __init__(self, schedule: Schedule, end: End, observer: Observer) -> None:
        self._schedule, self._observer = schedule, observer
        self.session = EndSession(schedule, end)
        self._health = Health(schedule, end, self.session)
        self._time: int | None = None
        self._elapsed = 0
        """Samples since the first cycle, with the clock's steps left out."""
        self._offered: list[tuple[Lane, int]] = []
        self._delivered: list[Lane] = []
        self.has_left = False
        """Set in the cycle of the last burst."""

    def receive(self, cycle: Received) -> Iterator[Result]:
        """What has arrived: datagrams, and results whose `kind` is `restart` or `stream`."""
        session, restarts = self.session, self.session.restarts
        self._keep_time(cycle["time"])
        records = session.receive(
            cycle.payload, mode_of(self._schedule, cycle), cycle.get("cycle", 0)
        )
        self._health.update(cycle.get("trouble"), cycle.get("snr_db"))
        self._delivered = [lane for lane, record in records if record or lane is not _STREAM]
        if session.timed_delivered:
            self._delivered = [lane for lane in self._delivered if lane is not Lane.EXPRESS]
        if session.restarts > restarts:
            self._observer.say("the other end has restarted")
            yield Result(b"", {"kind": "restart"})
        if stream := [record for lane, record in records if lane is _STREAM]:
            yield Result(b"".join(stream), {"kind": "stream", "last": not stream[-1]})
        for lane, record in records:
            if lane is not _STREAM:
                yield Result(record)

    def _keep_time(self, time: int) -> None:
        schedule, gap = self._schedule, 0 if self._time is None else time - self._time
        if not 0 <= gap <= _LONGEST_GAP_S * schedule.sample_rate + schedule.cycle:
            gap = schedule.cycle
            self.session.expire(math.inf)  # their age is no longer known
        self._time, self._elapsed = time, self._elapsed + gap

    @property
    def _now_s(self) -> float:
        return self._elapsed / self._schedule.sample_rate

    def _radio_time(self, seconds: float) -> int:
        return (self._time or 0) - round((self._now_s - seconds) * self._schedule.sample_rate)

    def _answer_mode(self, cycle: Received) -> int:
        return int(cycle.get("answer_mode", cycle.get("mode", self._schedule.first_mode)))

    def pull(self, cycle: Received) -> Result:
        """The request for this cycle's traffic."""
        room = (
            self.session.room(self._schedule.mode(self._answer_mode(cycle)))
            if cycle.get("loaded")
            else 0
        )
        asked = {"kind": "pull", "room": room, "now": self._now_s}
        return Result(b"", asked | {"established": self.session.established})

    def take_datagram(self, datagram: Received) -> None:
        """One with no `made`, in the seconds of a pull's `now`, came since the last cycle."""
        made_s = datagram.get("made", self._now_s)
        lane = self.session.offer_datagram(datagram.payload, made_s)
        if lane is not None and self._observer.listener:
            self._offered.append((lane, self._radio_time(made_s)))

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
        session.expire(self._now_s)
        if (number := cycle.get("answer_cycle")) is not None:
            mode, loaded = self._schedule.mode(index := self._answer_mode(cycle)), cycle["loaded"]
            payload = session.transmit(mode, number, now) if loaded else b""
            power = cycle["reach"], cycle.get("backoff_db", 0.0), cycle.get("precoded", False)
            heard = cycle.get("snr_db"), cycle.get("dip_db", 0.0), session.lost_share
            state = session.backlog > 0, cycle.get("clipping", False), session.express_bytes
            fields |= {"cycle": number, "mode": index, "blocks": mode.blocks}
            fields["header"] = EndHeader(index, loaded, *power, *heard, *state).pack()
        self._report(now, (number, fields["mode"], payload) if payload else None)
        return Result(payload, fields | {"last": self.has_left})

    def _report(self, now: int, sent: tuple[int, int, bytes] | None) -> None:
        observer, session = self._observer, self.session
        observer.trouble("link", self._health.trouble)
        observer.counters |= {
            "air_seconds": self._now_s,
            "retransmissions": session.repeats,
            "queue_drops": session.dropped,
            "deadline_drops": session.expired,
            "frame_loss": self._health.lost_share,
            "snr_db": self._health.snr_db,
        }
        if observer.listener:
            moved: dict[str, Any] = {"offered": self._offered, "delivered": self._delivered}
            if session.timed_offered or session.timed_delivered:
                made = [(number, self._radio_time(at)) for number, at in session.timed_offered]
                moved["timed"] = made, session.timed_delivered
            received = observer.counters.get("received_bytes", 0)
            observer.listener({"time": now, "sent": sent, "received": received, **moved})
        self._offered, session.timed_offered, session.timed_delivered = [], [], []
