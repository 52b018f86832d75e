"""End Link."""

from collections import deque
from collections.abc import Sequence
from typing import Any

from gr_pnc.blocks.runtime.base import MOST_QUEUED, ConfigLike, PduBlock, end_named
from gr_pnc.blocks.runtime.pdu import Pdu
from gr_pnc.errors import RunFailed
from gr_pnc.link import session as end_link
from gr_pnc.link.headers import EndHeader
from gr_pnc.link.session import Lane
from gr_pnc.node.health import Health


class EndLink(PduBlock):
    """Framing and ARQ. The Downlink Decoder feeds `in`, and `out` feeds the Lattice Modulator.

    Any PDU on `send` is a datagram, and comes out whole on the other end's `received`. If `pull`
    is connected, the link asks there once a cycle for the stream, and waits for the reply.
    """

    def __init__(
        self, config: ConfigLike = None, role: str = "robot", overrides: Sequence[str] = ()
    ) -> None:
        super().__init__("End Link", config, overrides, "out", "received", "pull")
        self._end = end_named(role)
        self._link = end_link.EndLink(self.schedule, self._end)
        self._health = Health(self.schedule, self._end, self._link)
        self._cycles = deque[Pdu]()
        """The first waits for the reply to its pull."""
        self._first_time: int | None = None
        self._has_left = False
        self._offered: list[tuple[Lane, float]] = []
        self._delivered: list[Lane] = []
        self.listen("in", self._take_cycle)
        self.listen("send", self._take_traffic)

    def _take_cycle(self, cycle: Pdu) -> None:
        if not self.is_connected("pull"):
            self._hear(cycle)
            self._speak(cycle, last=False)
        elif len(self._cycles) < MOST_QUEUED and not self._has_left:
            self._cycles.append(cycle)
            if len(self._cycles) == 1:
                self._hear_and_pull()

    def _hear(self, cycle: Pdu) -> None:
        link, restarts = self._link, self._link.restarts
        records = link.hear(cycle.payload, self.mode_of(cycle), cycle.get("cycle", 0))
        self._health.update(cycle.get("trouble"), cycle.get("snr_db"))
        self._delivered = [lane for lane, record in records if record or lane is not Lane.STREAM]
        if link.restarts > restarts:
            self.supervisor.say("the other end has restarted")
            if self.is_connected("pull"):
                self.publish("pull", b"", kind="restart")
        stream = [record for lane, record in records if lane is Lane.STREAM]
        if stream and self.is_connected("pull"):
            self.publish("received", b"".join(stream), kind="stream", last=not stream[-1])
        for lane, record in records:
            if lane is not Lane.STREAM:
                self.publish("received", record)

    def _hear_and_pull(self) -> None:
        cycle, link = self._cycles[0], self._link
        self._hear(cycle)
        room = link.room(self.mode_of(cycle)) if cycle.get("loaded") else 0
        now = cycle["time"] / self.schedule.sample_rate
        self.publish("pull", b"", kind="pull", room=room, now=now, established=link.established)

    def _take_traffic(self, received: Pdu) -> None:
        link, payload = self._link, received.payload
        if not self._cycles or received.get("kind") != "reply":
            lane = link.offer_datagram(payload)
            if lane is not None and self.supervisor.listener:
                self._offered.append((lane, received.get("made", 0.0) * self.schedule.sample_rate))
            return
        cycle = self._cycles.popleft()
        if payload:
            link.offer_stream(payload)
            self._offered.append((Lane.STREAM, cycle["time"]))
        if received["last"]:
            link.offer_stream(b"")
        link.hold = received["hold"]
        if received["expired"] and not link.connected:
            raise RunFailed(f"no data crossed in the time given: {self._health.reason}")
        if link.stalled and not received["patient"]:
            seconds = self.schedule.config.link.timeout_s
            raise RunFailed(f"no data has moved for {seconds:g} s: {self._health.reason}")
        # More cycles may or may not come before the radio stops, so none of them may count.
        self._has_left = link.finished and not received["busy"]
        self._speak(cycle, last=self._has_left)
        if self._cycles and not self._has_left:
            self._hear_and_pull()

    def _speak(self, cycle: Pdu, last: bool) -> None:
        link, payload, now = self._link, b"", cycle["time"]
        fields: dict[str, Any] = {}
        if (number := cycle.get("answer_cycle")) is not None:
            mode, index, loaded = self.mode_of(cycle), cycle["mode"], cycle["loaded"]
            payload = link.speak(mode, number, now) if loaded else b""
            about = cycle["reach"], cycle["snr_db"], link.backlog > 0, link.lost_share
            fields = {"cycle": number, "mode": index, "blocks": mode.blocks}
            fields["header"] = EndHeader(index, loaded, *about).pack()
        self._tell(now, (number, fields["mode"], payload) if payload else None)
        self.publish(
            "out", payload, cycle.only("horizon", "timing", "weights"), last=last, **fields
        )

    def _tell(self, now: int, sent: tuple[int, int, bytes] | None) -> None:
        supervisor, link = self.supervisor, self._link
        self._first_time = now if self._first_time is None else self._first_time
        supervisor.trouble("link", self._health.trouble)
        supervisor.counters |= {
            "air_seconds": (now - self._first_time) / self.schedule.sample_rate,
            "retransmissions": link.repeats,
            "queue_drops": link.dropped,
            "frame_loss": self._health.lost_share,
            "snr_db": self._health.snr_db,
        }
        if supervisor.listener:
            moved = {"offered": self._offered, "delivered": self._delivered}
            received = supervisor.counters.get("received_bytes", 0)
            supervisor.listener({"time": now, "sent": sent, "received": received, **moved})
        self._offered = []
