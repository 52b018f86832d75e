"""The three nodes and the channel emulator in one process, without GNU Radio."""

import math
from collections.abc import Sequence
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from typing import Any

from gr_pnc import __version__
from gr_pnc.air.scheduler import Scheduler
from gr_pnc.air.scoring.audit import Audit
from gr_pnc.config import Config, load
from gr_pnc.errors import BadInput, RunFailed
from gr_pnc.link.format.schedule import schedule_for
from gr_pnc.node.chains import EndChain, RelayChain
from gr_pnc.node.observer import QuietObserver
from gr_pnc.node.records.bursts import Transmission
from gr_pnc.node.records.symbols import NO_SAMPLES
from gr_pnc.observe.recorder import Recorder
from gr_pnc.roles import ENDS, ROLES, Role
from gr_pnc.traffic.request import Request
from gr_pnc.traffic.session import Session
from gr_pnc.traffic.stage import TrafficStage

__all__ = ["Testbed"]

REPORT_VERSION = 1


class Testbed:
    """The whole link, made of the stages that the GNU Radio blocks run.

    It runs in lock-step: the channel emulator waits for the nodes, so the host's speed does not
    matter. Every byte that arrives is checked. One config and seed give one result, which is the
    same as that of `pnc loopback`.

    Args:
        config: A Config, a YAML file, or the name of a packaged config.
        overrides: Settings on top of the config, such as `["air.robot.snr_db=18"]`.
        duration: The seconds of air time for which both end nodes offer traffic.
        message_bytes: If not 0, each end node sends 100 messages of this size per second, in
            place of a full load.
        bulk: Whether both end nodes also send at full load beside those messages.
        record: A folder in which to record the samples that each node receives, as `--record` does.

    Examples:
        >>> report = Testbed("ideal", ["link.scheme=xor"], duration=0.3).run()
        >>> report["ok"], report["modes"][0]["scheme"]
        (True, 'xor')
    """

    __test__ = False  # Otherwise pytest would take it for a test, by its name.

    def __init__(
        self,
        config: Config | Path | str | None = None,
        overrides: Sequence[str] = (),
        duration: float = 3.0,
        message_bytes: int = 0,
        bulk: bool = False,
        record: Path | str | None = None,
    ) -> None:
        """Load the config, and build the nodes and the channel emulator."""
        if not duration > 0:
            raise BadInput(f"the duration is {duration:g} s; give a time above zero")
        self._config = load(config, [*overrides, "air.realtime=false"])
        request = Request(duration=duration, message_bytes=message_bytes)
        self._air = Scheduler(schedule_for(self._config))
        self._audit = audit = Audit(schedule_for(self._config))
        schedule = schedule_for(self._config.without_air())
        self._rate = schedule.sample_rate
        self._error = ""
        self._nodes: dict[Role, EndChain | RelayChain] = {}
        for end in ENDS:
            observer = QuietObserver(partial(audit.take_from_end, end))
            session = Session(request, end, bulk, self._config.link.deadline_ms is None)
            traffic = TrafficStage(session, observer)
            self._nodes[end] = EndChain(schedule, end, observer, traffic)
        self._nodes["relay"] = RelayChain(schedule, QuietObserver(audit.take_from_relay))
        self._running = set(ENDS)
        self._recorders = {}
        for role in ROLES if record else ():
            self._recorders[role] = Recorder(Path(record or ""), role, schedule.config)
        for role in ROLES:
            self._air.join(role)

    def run(self, until: float = math.inf) -> dict[str, Any]:
        """Run the link, and report on the run so far. A later call carries on from there.

        Args:
            until: The air time, in seconds, at which to pause. By default it runs to the end.

        Returns:
            A report with the keys of `pnc loopback --json`, except those about processes. If the
            link fails, `ok` is false and `error` says why.
        """
        air = self._air
        with ExitStack() as stack:
            for recorder in self._recorders.values():
                stack.enter_context(closing(recorder)).open()
            while not self._error and air.now < until * self._rate:
                if not self._running and air.relay_has_caught_up:
                    break
                self._step()
        on_air = air.report()
        head = {"version": REPORT_VERSION, "gr_pnc": __version__, "seed": self._config.air.seed}
        repeats = sum(self._nodes[e].observer.counters.get("retransmissions", 0) for e in ENDS)
        return (
            head
            | {"ok": not self._error, "error": self._error or None, "retransmissions": repeats}
            | self._audit.report()
            | {key: on_air[key] for key in ("late_bursts", "bursts", "alignment")}
        )

    def _step(self) -> None:
        """Let the emulator advance as far as it may, and give each node its samples."""
        air = self._air
        before = air.now
        deliveries = list(air.advance_lock_step())
        if not deliveries and air.now == before:
            waiting_for = " and the ".join(air.blocking_nodes())
            self._error = f"the channel emulator cannot go on without the {waiting_for}"
        for role, time, samples in deliveries:
            if self._recorders:
                self._recorders[role].take(time, samples)
            try:
                for transmission in self._nodes[role].feed(time, samples):
                    self._send(role, transmission)
            except RunFailed as error:
                self._error = self._error or f"{role}: {error}"

    def _send(self, role: Role, transmission: Transmission) -> None:
        """Hand a node's burst, or its silence, to the channel emulator."""
        start, samples = transmission.burst or (0, NO_SAMPLES)
        self._air.submit_burst(role, start, samples, transmission.horizon)
        if transmission.is_last:
            self._air.leave(role)
            self._running -= {role}
