"""The air's ZMQ server: lets nodes in, passes samples, and keeps every wait bounded."""

import math
import time
from collections.abc import Callable, Iterable
from typing import Any

from gr_pnc.air.network import wire
from gr_pnc.air.network.router import Peer, Router
from gr_pnc.air.network.wire import Kind, Message
from gr_pnc.air.scheduler import Delivery, Scheduler
from gr_pnc.errors import RunFailed
from gr_pnc.host import memory, priority
from gr_pnc.link.format.schedule import Schedule
from gr_pnc.node.warm_up import another_compiles
from gr_pnc.roles import ENDS, ROLES, Role

_REMINDER_S = 1.0
_SUSPENDED_S = 1.5
_LINGER_S = 0.3


class AirServer:
    """Starts when `quorum` nodes have joined, and ends when both ends have said goodbye."""

    def __init__(
        self, schedule: Schedule, say: Callable[[str], None] = print, quorum: int = len(ROLES)
    ) -> None:
        self._quorum = quorum
        self._config, self._rate, self._say = schedule.config, schedule.sample_rate, say
        self._scheduler = Scheduler(schedule)
        self._pace = self._config.air.speed if self._config.air.realtime else 0.0
        self._nodes: dict[Role, tuple[Peer, int]] = {}
        self._left: set[Role] = set()
        self._began: float | None = None
        self._cpu_at_start = 0.0
        self._opened = self._progress = self._reminded = self._turned = time.monotonic()
        self.foreign_messages = 0
        self._router = Router(self._config.radio.address, wire.MAX_BYTES, "radio.address")

    def run(self) -> None:
        memory.settle()
        if self._pace and self._config.radio.realtime_priority:
            priority.raise_priority(priority.AIR)
        try:
            while not (self._left.issuperset(ENDS) and (self._pace or self._scheduler.settled)):
                self._turn()
        except BaseException as error:
            self._tell_all(Kind.FAILED, str(error) or "the air was stopped")
            raise
        else:
            self._tell_all(Kind.CLOSED, "both ends have left")
        finally:
            self._router.close(_LINGER_S)

    def report(self, with_trace: bool = False) -> dict[str, Any]:
        counters = {k: v for k, v in self._scheduler.report().items() if with_trace or k != "trace"}
        return counters | {
            "air_seconds": self._scheduler.now / self._rate,
            "wall_seconds": time.monotonic() - self._began if self._began else 0.0,
            "cpu_seconds": time.process_time() - self._cpu_at_start,
            "foreign_messages": self.foreign_messages,
        }

    def _wall(self) -> float | None:
        """In real time, the true time by the wall clock."""
        if self._pace and self._began is not None:
            return (time.monotonic() - self._began) * self._pace * self._rate
        return None

    def _skip_own_suspension(self) -> None:
        """After Ctrl-Z and `fg`, the air goes on where it was, and blames no node."""
        before, self._turned = self._turned, time.monotonic()
        if (lost := self._turned - before) > _SUSPENDED_S:
            self._progress += lost
            self._began = self._began and self._began + lost

    def _turn(self) -> None:
        self._skip_own_suspension()
        before = self._scheduler.now
        moved = False
        if (wall := self._wall()) is not None:
            self._hand_out(self._scheduler.step_to(wall))
            wait = (self._scheduler.next_due() - (self._wall() or 0)) / (self._pace * self._rate)
        else:
            if self._began is not None:
                moved = (
                    self._hand_out(self._scheduler.step_in_lock()) or self._scheduler.now > before
                )
            self._mind_the_wait(moved)
            wait = 0 if moved else _REMINDER_S / 4
            if self._left:
                # Do not race through the others' patience while a node restarts.
                time.sleep(min((self._scheduler.now - before) / self._rate, _REMINDER_S))
        for peer, frame in self._router.receive(min(max(wait, 0), _REMINDER_S / 4)):
            if (message := wire.parse(frame)) and self._take(peer, message):
                peer.known = True
            else:
                self.foreign_messages += 1

    def _take(self, peer: Peer, message: Message) -> bool:
        role = message.role
        if message.kind is Kind.HELLO:
            self._admit(peer, message)
        elif role not in self._nodes or self._nodes[role][1] != message.token:
            return False
        elif message.kind is Kind.BURST and self._began is not None:
            burst = message.time, message.samples, message.horizon
            if not self._scheduler.hand_in(role, *burst, self._wall()):
                self._tell(role, Kind.LATE, message.time)
        elif message.kind is Kind.RADIO:
            tx_gain_db, rx_gain_db, slip = wire.RADIO.unpack(message.body)
            if not (abs(tx_gain_db) <= 100 and abs(rx_gain_db) <= 100 and abs(slip) <= 1):
                return False
            self._scheduler.medium.set_gains(role, tx_gain_db, rx_gain_db)
            self._scheduler.medium.slip(role, slip)
        elif message.kind is Kind.BYE:
            self._remove(role)
            if self._began is not None:
                self._left.add(role)
        else:
            return False
        return True

    def _admit(self, peer: Peer, hello: Message) -> None:
        role, radio = hello.role, self._config.radio
        rate, frequency = wire.TUNING.unpack(hello.body)
        if not (
            math.isclose(rate, radio.sample_rate) and math.isclose(frequency, radio.center_freq)
        ):
            refusal = (
                f"the configs differ: the air runs at {radio.sample_rate:g} S/s on "
                f"{radio.center_freq:g} Hz, and the {role} at {rate:g} S/s on {frequency:g} Hz"
            )
            peer.send(Message(Kind.FAILED, role, hello.token).pack(), refusal.encode())
            return
        if role in self._nodes:
            self._tell(role, Kind.FAILED, body=f"another {role} has joined the air".encode())
        self._nodes[role] = peer, hello.token
        self._left.discard(role)
        self._progress = time.monotonic()
        self._say(f"the {role} has joined")
        if self._began is not None:
            self._welcome(role)
        elif len(self._nodes) == self._quorum:
            self._began, self._cpu_at_start = time.monotonic(), time.process_time()
            for each in filter(self._nodes.__contains__, ROLES):
                self._welcome(each)

    def _welcome(self, role: Role) -> None:
        self._scheduler.now = max(self._scheduler.now, self._wall() or 0)
        self._tell(role, Kind.WELCOME, self._scheduler.join(role), wire.PACE.pack(self._pace))

    def _remove(self, role: Role) -> None:
        self._nodes.pop(role, None)
        self._scheduler.leave(role)
        self._say(f"the {role} has left")

    def _hand_out(self, deliveries: Iterable[Delivery]) -> bool:
        """A node that does not read loses samples, and sees the gap in their times."""
        any_sent = False
        for role, start, samples in deliveries:
            self._tell(role, Kind.SAMPLES, start, wire.body_of(samples))
            any_sent = True
        return any_sent

    def _mind_the_wait(self, moved: bool) -> None:
        now = time.monotonic()
        if moved:
            self._progress = self._reminded = now
        if now - self._reminded < _REMINDER_S:
            return
        self._reminded = now
        if self._began is None:
            missing = [role for role in ROLES if role not in self._nodes]
            self._progress = now if another_compiles(self._opened) else self._progress
        else:
            missing = self._scheduler.holding_up()
        who = " and ".join(f"the {role}" for role in missing)
        if now - self._progress > self._config.radio.wait_s:
            raise RunFailed(f"the air waited {self._config.radio.wait_s:g} s for {who}, in vain")
        self._tell_all(Kind.WAITING, f"the air is waiting for {who}")

    def _tell_all(self, kind: Kind, text: str) -> None:
        for role in self._nodes:
            self._tell(role, kind, body=text.encode())

    def _tell(self, role: Role, kind: Kind, time: int = 0, body: bytes | memoryview = b"") -> None:
        peer, token = self._nodes[role]
        peer.send(Message(kind, role, token, time).pack(), body)
