"""The channel emulator's server: it admits nodes, passes their samples, and bounds every wait.

The server adds the socket and the wall clock to `Scheduler`. In lock-step, simulated time advances
as fast as the nodes answer. In real time it follows the wall clock, multiplied by `air.speed`.
"""

import math
import time
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from gr_pnc.air.network import wire
from gr_pnc.air.network.listener import Listener
from gr_pnc.air.network.wire import Kind, Message
from gr_pnc.air.scheduler import Delivery, Scheduler
from gr_pnc.errors import RunFailed
from gr_pnc.host import memory, priority
from gr_pnc.link.format.schedule import Schedule
from gr_pnc.node.compile_lock import another_compiles
from gr_pnc.roles import ENDS, ROLES, Role

_REMINDER_PERIOD_S = 1.0
"""The time between WAITING messages. It must be less than the silence at which a node warns."""
_MAX_WAIT_S = _REMINDER_PERIOD_S / 4
"""The maximum wait for a message. A shorter one times the reminders better, and costs more CPU."""
_SUSPENSION_S = 1.5
"""A step of the main loop that takes longer than this means that the process was suspended.

A smaller value would mistake a busy host for a suspension. A larger one would miss short ones.
"""
_MAX_GAIN_DB = 100
"""The bound on the magnitude of a gain that a virtual USRP may report."""


class _JoinedNode(NamedTuple):
    """How to reach a node that has joined."""

    peer: bytes
    """The ZMQ routing id of the connection on which its HELLO came."""
    token: int
    """The random number that all of its messages carry."""


class AirServer:
    """The channel emulator as a ZMQ server. It runs until both end nodes have left.

    Attributes:
        foreign_messages: How many messages were ignored, as invalid or not from a joined node.
    """

    def __init__(
        self, schedule: Schedule, say: Callable[[str], None] = print, quorum: int = len(ROLES)
    ) -> None:
        """Build the emulated channel, and listen on `radio.address`.

        Args:
            schedule: The link's timing, and the config with its `air` section.
            say: Shows a line of text to the user.
            quorum: How many nodes must join before simulated time starts.

        Raises:
            RunFailed: If the address cannot be used.
        """
        self.foreign_messages = 0
        self._config = schedule.config
        self._sample_rate = schedule.sample_rate
        self._say = say
        self._quorum = quorum
        self._scheduler = Scheduler(schedule)
        self._speed = self._config.air.speed if self._config.air.realtime else 0.0
        """Simulated seconds per wall-clock second, or zero in lock-step."""
        self._nodes: dict[Role, _JoinedNode] = {}
        self._departed: set[Role] = set()
        self._cpu_seconds_at_start = 0.0
        # These times are readings of `time.monotonic`, in seconds.
        self._opened_at = time.monotonic()
        self._started_at: float | None = None
        self._last_progress_at = self._opened_at
        self._last_reminder_at = self._opened_at
        self._last_step_at = self._opened_at
        self._listener = Listener(self._config.radio.address)

    def run(self) -> None:
        """Serve the nodes until both end nodes have left, and tell the others how the run ended.

        Raises:
            RunFailed: If a node makes the emulator wait for more than `radio.wait_s` seconds.
        """
        memory.freeze_and_trim_heap()
        if self._speed and self._config.radio.realtime_priority:
            # This raises every thread of the process, and ZMQ's I/O thread exists by now.
            priority.raise_priority(priority.AIR)
        try:
            while not self._has_finished():
                self._step()
        except BaseException as error:
            self._tell_all(Kind.FAILED, str(error) or "the air (the channel emulator) was stopped")
            raise
        else:
            self._tell_all(Kind.CLOSED, "both end nodes have left")
        finally:
            self._listener.close()

    def report(self, with_trace: bool = False) -> dict[str, Any]:
        """Return the channel emulator's counters and times, for a JSON report.

        Returns:
            - `bursts`, `late_bursts`: the numbers of bursts submitted, and dropped.
            - `foreign_messages`: the number of messages that were ignored.
            - `air_seconds`, `wall_seconds`, `cpu_seconds`: the simulated time, the wall-clock time
              and the CPU time since the simulation started.
            - `alignment`: a dict of rms errors over the run, each None without a measurement. Let R
              be the robot's frequency response at the relay over the controller's, ideally 1.
              `phase_rms_pi` is the rms of arg(R) / π. `gain_rms` is the rms of |R| − 1, the
              amplitude ratio minus 1. `timing_rms_samples` is the rms of R's delay in samples.
            - `trace`, only if `with_trace`: a list of rows [time in seconds, phase error, gain
              error, timing error], each for one uplink and in the units of `alignment`.
        """
        counters = self._scheduler.report()
        if not with_trace:
            del counters["trace"]
        return counters | {
            "air_seconds": self._scheduler.now / self._sample_rate,
            "wall_seconds": time.monotonic() - self._started_at if self._started_at else 0.0,
            "cpu_seconds": time.process_time() - self._cpu_seconds_at_start,
            "foreign_messages": self.foreign_messages,
        }

    def _has_finished(self) -> bool:
        """Return whether the run is over, because both end nodes have left the channel emulator.

        In lock-step (`_speed` is 0, and simulated time waits for the nodes), the relay must also
        have processed all that they sent.
        """
        return self._departed.issuperset(ENDS) and bool(
            self._speed or self._scheduler.relay_has_caught_up
        )

    def _step(self) -> None:
        """Run one pass of the channel emulator's main loop.

        It sends each node the received samples that are due, waits up to 0.25 s for messages from
        the nodes, and acts on them. Invalid and ignored messages are counted in `foreign_messages`.
        """
        self._skip_own_suspension()
        wall_time = self._wall_time()
        wait_s = self._step_lock_step() if wall_time is None else self._step_real_time(wall_time)
        for peer, frame in self._listener.receive(min(wait_s, _MAX_WAIT_S)):
            message = wire.parse(frame)
            if message is None or not self._handle(peer, message):
                self.foreign_messages += 1

    def _step_real_time(self, wall_time: float) -> float:
        """Send each node the received samples that are due, in a run that follows the wall clock.

        Args:
            wall_time: The present simulated time, in samples since the simulation started.

        Returns:
            The wall-clock seconds until the next delivery is due. It is negative if that is
            overdue, and infinite if there is no node.
        """
        self._deliver(self._scheduler.advance_real_time(wall_time))
        samples_to_wait = self._scheduler.next_delivery_time() - (self._wall_time() or 0)
        return samples_to_wait / (self._speed * self._sample_rate)

    def _step_lock_step(self) -> float:
        """Send each node the samples that are already certain, in a run that waits for the nodes.

        Samples are certain once all senders have announced their bursts for that time. Until enough
        nodes have joined, this also runs in a real-time run, and delivers nothing. After a node has
        left, it sleeps for the time that it has just simulated, up to 1 s.

        Returns:
            The seconds to wait for the nodes' messages: 0 after progress, and otherwise 0.25.

        Raises:
            RunFailed: If there has been no progress for `radio.wait_s` seconds.
        """
        before = self._scheduler.now
        progressed = False
        if self._started_at is not None:
            delivered = self._deliver(self._scheduler.advance_lock_step())
            progressed = delivered or self._scheduler.now > before
        self._check_progress(progressed)
        if self._departed:
            # A node may be restarting. Slow down to real time, so that the others do not time out.
            simulated_s = (self._scheduler.now - before) / self._sample_rate
            time.sleep(min(simulated_s, _REMINDER_PERIOD_S))
        return 0.0 if progressed else _MAX_WAIT_S

    def _wall_time(self) -> float | None:
        """Return the present simulated time, in samples since the start, from the wall clock.

        `_speed` is the simulated seconds per wall-clock second. The result is None if that is 0
        (the run then waits for the nodes instead), and before enough nodes have joined.
        """
        if self._speed and self._started_at is not None:
            return (time.monotonic() - self._started_at) * self._speed * self._sample_rate
        return None

    def _skip_own_suspension(self) -> None:
        """Leave out the time for which this process was suspended, as by Ctrl-Z and `fg`.

        A gap of more than 1.5 s since the last call counts as a suspension. The start time and the
        time of the last progress are moved later by that gap. Simulated time then goes on from
        where it was, and no node is blamed for the pause.
        """
        now = time.monotonic()
        elapsed_s = now - self._last_step_at
        self._last_step_at = now
        if elapsed_s > _SUSPENSION_S:
            self._last_progress_at += elapsed_s
            if self._started_at is not None:
                self._started_at += elapsed_s

    def _handle(self, peer: bytes, message: Message) -> bool:
        """Act on a node's message to the channel emulator, from the peer with this ZMQ routing id.

        HELLO asks to join, and BYE leaves. BURST transmits samples, and promises no other burst
        before the time `horizon`. It gets the reply LATE if the samples are dropped. RADIO sets the
        node's gains and the timing offset of its receiver's sampling.

        Returns:
            False if the message was ignored: its token (a random id) is not that of the joined
            node, it is a burst before the simulation has started, its settings are out of range, or
            it is of another kind. Otherwise True, even for a refused HELLO or a dropped burst.
        """
        role = message.role
        if message.kind is Kind.HELLO:
            self._admit(peer, message)
        elif role not in self._nodes or self._nodes[role].token != message.token:
            return False
        elif message.kind is Kind.BURST and self._started_at is not None:
            accepted = self._scheduler.submit_burst(
                role, message.time, message.samples, message.horizon, self._wall_time()
            )
            if not accepted:
                self._tell(role, Kind.LATE, message.time)
        elif message.kind is Kind.RADIO:
            return self._apply_radio_settings(message)
        elif message.kind is Kind.BYE:
            self._remove(role)
        else:
            return False
        return True

    def _apply_radio_settings(self, message: Message) -> bool:
        """Apply the settings in a node's RADIO message to its emulated radio, and return True.

        The body holds the transmit gain and the receive gain in dB, and the receiver's sampling
        offset: how many samples later than its clock says it samples. If a gain is beyond ±100 dB
        or the offset beyond ±1, change nothing and return False.
        """
        tx_gain_db, rx_gain_db, offset_samples = wire.RADIO.unpack(message.body)
        gains_are_valid = abs(tx_gain_db) <= _MAX_GAIN_DB and abs(rx_gain_db) <= _MAX_GAIN_DB
        if not (gains_are_valid and abs(offset_samples) <= 1):
            return False
        self._scheduler.medium.set_gains(message.role, tx_gain_db, rx_gain_db)
        self._scheduler.medium.set_sampling_offset(message.role, offset_samples)
        return True

    def _admit(self, peer: bytes, hello: Message) -> None:
        """Let a node join the emulator, and start the simulation once `_quorum` have joined.

        A node with another sample rate or centre frequency is refused with a FAILED message. An
        earlier node in the same role is replaced, and gets FAILED. Each node gets WELCOME when the
        simulation starts, or at once if it is running.

        Args:
            peer: The ZMQ routing id of the node's connection.
            hello: Its request, with its role, its token (a random id), its rate and its frequency.
        """
        role = hello.role
        refusal = self._tuning_mismatch(hello)
        if refusal:
            answer = Message(Kind.FAILED, role, hello.token, body=refusal.encode())
            self._listener.send(peer, answer.pack())
            return
        if role in self._nodes:
            reason = f"another {role} has joined the air (the channel emulator); run only one"
            self._tell(role, Kind.FAILED, body=reason.encode())
        self._nodes[role] = _JoinedNode(peer, hello.token)
        self._departed.discard(role)
        self._last_progress_at = time.monotonic()
        self._say(f"the {role} has joined")
        if self._started_at is not None:
            self._welcome(role)
        elif len(self._nodes) == self._quorum:
            self._started_at = time.monotonic()
            self._cpu_seconds_at_start = time.process_time()
            for each in ROLES:
                if each in self._nodes:
                    self._welcome(each)

    def _tuning_mismatch(self, hello: Message) -> str | None:
        """Return an error text if a joining node's tuning differs from the emulator's, or None.

        The body of `hello` holds the node's sample rate in S/s and its centre frequency in Hz.
        """
        radio = self._config.radio
        rate, frequency = wire.HELLO_BODY.unpack(hello.body)
        if math.isclose(rate, radio.sample_rate) and math.isclose(frequency, radio.center_freq):
            return None
        return (
            f"the configs differ: the air runs at {radio.sample_rate:g} S/s on "
            f"{radio.center_freq:g} Hz, and the {hello.role} at {rate:g} S/s on {frequency:g} Hz; "
            "give both the same config"
        )

    def _welcome(self, role: Role) -> None:
        """Add a node to the simulation, and send it a WELCOME message.

        The message holds the time of the node's first received sample, in samples on its own clock,
        and the simulated seconds per wall-clock second (0 if the run waits for the nodes). In real
        time, the simulated time is first moved up to the wall clock.
        """
        self._scheduler.now = max(self._scheduler.now, self._wall_time() or 0)
        self._tell(
            role, Kind.WELCOME, self._scheduler.join(role), wire.WELCOME_BODY.pack(self._speed)
        )

    def _remove(self, role: Role) -> None:
        """Take a node that has announced its exit out of the channel emulator, and tell the user.

        If the simulation has started, the node is also added to `_departed`, the set of nodes that
        have left. The simulation ends once both end nodes are in that set.
        """
        del self._nodes[role]
        self._scheduler.leave(role)
        if self._started_at is not None:
            self._departed.add(role)
        self._say(f"the {role} has left")

    def _deliver(self, deliveries: Iterable[Delivery]) -> bool:
        """Send received samples to their nodes, and return whether there were any.

        Each delivery is (node, time of the first sample on its clock in samples, complex64
        samples). A node that does not read loses samples, and sees the gap in their times.
        """
        any_sent = False
        for role, start, samples in deliveries:
            self._tell(role, Kind.SAMPLES, start, wire.body_of(samples))
            any_sent = True
        return any_sent

    def _check_progress(self, progressed: bool) -> None:
        """While simulated time stands still, tell the nodes once a second which are awaited.

        Before the simulation starts, those are the nodes that have not joined, and the timeout
        restarts while another process compiles kernels. Afterwards, they are the nodes that have
        not yet replied to their samples.

        Args:
            progressed: Whether simulated time has just advanced.

        Raises:
            RunFailed: If it has stood still for more than `radio.wait_s` seconds.
        """
        now = time.monotonic()
        if progressed:
            self._last_progress_at = now
            self._last_reminder_at = now
        if now - self._last_reminder_at < _REMINDER_PERIOD_S:
            return
        self._last_reminder_at = now
        if self._started_at is None:
            missing = [role for role in ROLES if role not in self._nodes]
            if another_compiles(self._opened_at):
                self._last_progress_at = now
        else:
            missing = self._scheduler.blocking_nodes()
        names = " and ".join(f"the {role}" for role in missing)
        timeout_s = self._config.radio.wait_s
        if now - self._last_progress_at > timeout_s:
            raise RunFailed(
                f"the air waited {timeout_s:g} s for {names}, and timed out; "
                "check that every node is running, or raise radio.wait_s"
            )
        self._tell_all(Kind.WAITING, f"the air is waiting for {names}")

    def _tell_all(self, kind: Kind, text: str) -> None:
        """Send `text`, in a message of the type `kind`, to every node in the channel emulator."""
        for role in self._nodes:
            self._tell(role, kind, body=text.encode())

    def _tell(self, role: Role, kind: Kind, time: int = 0, body: bytes | memoryview = b"") -> None:
        """Send one message from the channel emulator to the node `role`, without waiting.

        `kind` is the message's type, which sets the meaning of the bytes in `body`. `time` is the
        message's time stamp, in samples on the node's clock.
        """
        peer, token = self._nodes[role]
        self._listener.send(peer, Message(kind, role, token, time, body=body).pack())
