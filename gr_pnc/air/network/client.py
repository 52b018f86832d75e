"""A node's connection to the air. It carries samples and their times, and nothing else."""

import secrets
import threading
import time

from gr_pnc.air.network import wire
from gr_pnc.air.network.dealer import Dealer
from gr_pnc.air.network.wire import Kind, Message
from gr_pnc.arrays import Samples
from gr_pnc.config.radio import Radio
from gr_pnc.errors import RunFailed
from gr_pnc.host import priority
from gr_pnc.node.warm_up import another_compiles
from gr_pnc.roles import Role

_POLL_S = 0.1
_LONGEST_STEP_S = 1.5
"""A wait that took longer was one in which this process was suspended."""


class AirClient:
    """One thread may receive while another sends."""

    def __init__(self, radio: Radio, role: Role) -> None:
        self._radio, self._role = radio, role
        self._dealer: Dealer | None = None
        self._sending = threading.Lock()
        self._horizon, self._made_at = 0, time.monotonic()
        self.waiting_for: str | None = None
        self.closed = False
        """Set when the air has ended in good order."""
        self.late_bursts = 0
        self.rejoin()

    def rejoin(self) -> None:
        """Have `receive` join afresh, after which the air sends samples without being asked."""
        with self._sending:
            self._token, self._greeted, self._answered = secrets.randbits(64), False, False
            self._silent_s, self._left = 0.0, False

    def receive(self) -> tuple[int, Samples] | None:
        """The next samples, valid until the next call, and the time of the first; or soon None."""
        began = time.monotonic()
        frame = self._next_frame()
        message = None if frame is None else wire.parse(frame)
        if message is None or message.token != self._token:
            self._mind_the_silence(min(time.monotonic() - began, _LONGEST_STEP_S))
            return None
        self._silent_s, self._answered, self.waiting_for = 0.0, True, None
        if message.kind is Kind.SAMPLES:
            return message.time, message.samples
        self._take_notice(message)
        return None

    def _next_frame(self) -> memoryview | None:
        try:
            if (dealer := self._dealer) is None:
                if self._answered or self._left:  # another air would have another clock
                    raise ConnectionError
                waits = _POLL_S, self._radio.wait_s
                dealer = self._dealer = Dealer(self._radio.address, wire.MAX_BYTES, *waits)
            if dealer.ready and not self._greeted:
                self._greeted = True
                tuning = wire.TUNING.pack(self._radio.sample_rate, self._radio.center_freq)
                self._send(Kind.HELLO, body=tuning)
            if dealer.pong:
                with self._sending:
                    dealer.send_pong()
            return dealer.receive()
        except OSError:
            self._hang_up()
            time.sleep(_POLL_S / 2)
            return None

    def _take_notice(self, message: Message) -> None:
        if message.kind is Kind.FAILED:
            raise RunFailed(message.text)
        self.waiting_for = message.text if message.kind is Kind.WAITING else None
        self.closed |= message.kind is Kind.CLOSED
        self.late_bursts += message.kind is Kind.LATE
        if message.kind is Kind.WELCOME:
            if wire.PACE.unpack(message.body)[0] and self._radio.realtime_priority:
                priority.raise_priority(priority.NODE)
            if self._horizon:  # the air may have missed it while we were away
                self._send(Kind.BURST, 0, self._horizon)

    def _mind_the_silence(self, seconds: float) -> None:
        if self._answered or not another_compiles(self._made_at):
            self._silent_s += seconds
        address, wait_s = self._radio.address, self._radio.wait_s
        if self._silent_s > wait_s:
            raise RunFailed(
                f"no word from the air at {address} for {wait_s:g} s; is `pnc run air` running?"
            )
        if self._silent_s > 2:
            self.waiting_for = f"waiting for the air at {address}"

    def send(self, start: int, samples: Samples, horizon: int) -> None:
        """Hand in a burst, or no samples for silence, and promise no other before `horizon`."""
        self._horizon = horizon
        self._send(Kind.BURST, start, horizon, wire.body_of(samples))

    def _send(
        self, kind: Kind, time: int = 0, horizon: int = 0, body: bytes | memoryview = b""
    ) -> None:
        with self._sending:
            if (dealer := self._dealer) and self._greeted and not self._left:
                try:
                    dealer.send(Message(kind, self._role, self._token, time, horizon).pack(), body)
                except BlockingIOError:
                    address = self._radio.address
                    raise RunFailed(f"the air at {address} takes no more bursts") from None
                except OSError:
                    pass  # the air has gone, and `receive` finds out why

    def leave(self) -> None:
        """Say goodbye, if the air can be reached at once, and hang up."""
        self._left = True
        between_bursts = self._sending.acquire(timeout=1)
        goodbye = Message(Kind.BYE, self._role, self._token).pack()
        self._hang_up(goodbye if between_bursts and self._greeted else b"")
        if between_bursts:
            self._sending.release()

    def _hang_up(self, last: bytes = b"") -> None:
        dealer, self._dealer, self._greeted = self._dealer, None, False
        if dealer:
            dealer.close(last)
