"""Monitor Feed."""

import time
from collections.abc import Callable, Sequence
from functools import partial

from gnuradio import gr

from gr_pnc.arrays import Samples
from gr_pnc.blocks.conversion.receptions import downlink_measurement_from, uplink_measurement_from
from gr_pnc.blocks.conversion.symbols import downlink_symbols_from, uplink_symbols_from
from gr_pnc.blocks.runtime.base import ConfigLike, PduBlock, role_named
from gr_pnc.blocks.runtime.lifecycle import Lease, release_stopped
from gr_pnc.blocks.runtime.pdu import NO_SAMPLES, Pdu
from gr_pnc.observe import readings
from gr_pnc.observe.feed import News, Publisher, Update
from gr_pnc.observe.readings import Average, Readings
from gr_pnc.roles import End, Role

_PERIOD_S = 0.1


class MonitorFeed(gr.hier_block2):
    """The receiver's PDUs on `in`; ten times a second, news for `pnc monitor` at `address`.

    With no address it is empty, so that no message is even delivered.
    """

    def __init__(
        self,
        config: ConfigLike = None,
        role: str = "robot",
        overrides: Sequence[str] = (),
        address: str = "",
    ) -> None:
        nothing = gr.io_signature(0, 0, 0)
        gr.hier_block2.__init__(self, "Monitor Feed", nothing, nothing)
        self.message_port_register_hier_in("in")
        if address:
            self._feed = _Feed(config, role_named(role), overrides, str(address))
            self.msg_connect(self, "in", self._feed, "in")


class _Feed(PduBlock):
    def __init__(
        self, config: ConfigLike, role: Role, overrides: Sequence[str], address: str
    ) -> None:
        super().__init__("Monitor Feed", config, overrides)
        release_stopped()
        self._role = role
        self._publisher = publisher = Publisher(address)
        self._lease = Lease(self.name(), publisher.open, publisher.close, publisher.close)
        self._average = Average()
        self._symbols: Callable[[], Samples] | None = None
        self._began: float | None = None
        self._sent_at = time.monotonic()
        self._received = 0.0, 0
        """The air time of the last news, and the bytes that had come by then."""
        self.listen("in", self._take)

    def _take(self, cycle: Pdu) -> None:
        role, now = self._role, cycle["time"] / self.schedule.sample_rate
        self._began = now if self._began is None else self._began
        self._average.add(self._at_relay(cycle) if role == "relay" else self._at_end(role, cycle))
        if time.monotonic() - self._sent_at >= _PERIOD_S and now - self._began > self._received[0]:
            self._send(now - self._began)

    def _at_relay(self, cycle: Pdu) -> Readings:
        """Return the readings of one uplink, and keep its symbols for the next update."""
        measurement = uplink_measurement_from(cycle)
        payload = uplink_symbols_from(self.schedule, cycle)
        if payload:
            self._symbols = partial(readings.uplink_symbols, self.schedule, payload)
        return readings.at_relay(self.schedule, measurement, payload) if measurement else {}

    def _at_end(self, end: End, cycle: Pdu) -> Readings:
        """Return the readings of one downlink, and keep its symbols for the next update."""
        measurement = downlink_measurement_from(cycle)
        if measurement is None:
            return {}
        payload = downlink_symbols_from(self.schedule, cycle)
        measured = readings.at_end(self.schedule, end, measurement, payload.mode)
        if cycle.size and payload.forwarded.any():
            self._symbols = partial(readings.downlink_symbols, self.schedule, payload)
            measured[f"{end}_fer"] = self.supervisor.counters.get("frame_loss", 0.0)
        return measured

    def _send(self, seconds: float) -> None:
        means, total = self._average.means(), self.supervisor.counters.get("received_bytes")
        if total is not None:
            then, before = self._received
            means[f"{self._role}_goodput_bps"] = 8 * max(total - before, 0) / (seconds - then)
        troubles = self.supervisor.troubles
        news = News(role=self._role, seconds=seconds, troubles=troubles, readings=means)
        self._publisher.send(Update(news, self._symbols() if self._symbols else NO_SAMPLES))
        self._average, self._symbols = Average(), None
        self._sent_at, self._received = time.monotonic(), (seconds, total or 0)

    def start(self) -> bool:
        return self._lease.start()

    def stop(self) -> bool:
        return self._lease.stop()
