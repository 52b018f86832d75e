"""The Monitor Feed block, which averages a node's measurements and sends them to `pnc monitor`."""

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

_UPDATE_INTERVAL_S = 0.1
"""The time between updates, in wall-clock seconds. A shorter one is noisier and costs more CPU."""


class MonitorFeed(gr.hier_block2):
    """Takes a receiver's PDUs on `in`, and sends `pnc monitor` ten updates per second."""

    def __init__(
        self,
        config: ConfigLike = None,
        role: str = "robot",
        overrides: Sequence[str] = (),
        address: str = "",
    ) -> None:
        """Make the block.

        Args:
            config: A config, a config file, or the name of a packaged config.
            role: The node that the block is part of: "robot", "controller" or "relay".
            overrides: Changes to the config, each as "key=value".
            address: The ZMQ address at which to publish. With none, the block is empty, so that
                no message is even delivered to it.
        """
        no_streams = gr.io_signature(0, 0, 0)
        gr.hier_block2.__init__(self, "Monitor Feed", no_streams, no_streams)
        self.message_port_register_hier_in("in")
        if address:
            self._feed = _Feed(config, role_named(role), overrides, str(address))
            self.msg_connect(self, "in", self._feed, "in")


class _Feed(PduBlock):
    """The block inside a Monitor Feed that has an address."""

    def __init__(
        self, config: ConfigLike, role: Role, overrides: Sequence[str], address: str
    ) -> None:
        """Open the ZMQ socket at `address`, and listen for the receiver's PDUs on `in`."""
        super().__init__("Monitor Feed", config, overrides)
        release_stopped()
        self._role = role
        publisher = Publisher(address)
        self._publisher = publisher
        self._lease = Lease(self.name(), publisher.open, publisher.close, publisher.close)
        self._average = Average()
        # The constellation is computed only for the last cycle before each update.
        self._compute_symbols: Callable[[], Samples] | None = None
        self._first_cycle_s: float | None = None
        self._last_update_wall_s = time.monotonic()
        self._last_update_air_s = 0.0
        self._last_update_bytes = 0
        self.listen("in", self._take_cycle)

    def _take_cycle(self, cycle: Pdu) -> None:
        """Add one cycle's measurements to the averages, and send an update if one is due."""
        now_s = cycle["time"] / self.schedule.sample_rate
        if self._first_cycle_s is None:
            self._first_cycle_s = now_s
        if self._role == "relay":
            self._average.add(self._measure_at_relay(cycle))
        else:
            self._average.add(self._measure_at_end(self._role, cycle))
        air_s = now_s - self._first_cycle_s
        is_due = time.monotonic() - self._last_update_wall_s >= _UPDATE_INTERVAL_S
        if is_due and air_s > self._last_update_air_s:
            self._send_update(air_s)

    def _measure_at_relay(self, cycle: Pdu) -> Readings:
        """Return the measurements in an Uplink Receiver's PDU, and keep its symbols for display."""
        measurement = uplink_measurement_from(cycle)
        payload = uplink_symbols_from(self.schedule, cycle)
        if payload:
            self._compute_symbols = partial(readings.uplink_symbols, self.schedule, payload)
        return readings.at_relay(self.schedule, measurement, payload) if measurement else {}

    def _measure_at_end(self, end: End, cycle: Pdu) -> Readings:
        """Return the measurements in a Downlink Receiver's PDU, and keep its symbols for display.

        If the relay forwarded any code block, the link's frame error rate is added.
        """
        measurement = downlink_measurement_from(cycle)
        if measurement is None:
            return {}
        payload = downlink_symbols_from(self.schedule, cycle)
        measured = readings.at_end(self.schedule, end, measurement, payload.mode)
        if cycle.size and payload.forwarded.any():
            self._compute_symbols = partial(readings.downlink_symbols, self.schedule, payload)
            measured[f"{end}_fer"] = self.supervisor.counters.get("frame_loss", 0.0)
        return measured

    def _send_update(self, air_s: float) -> None:
        """Publish the averages and the goodput since the last update, and start new averages.

        Args:
            air_s: The time since the node's first cycle, in seconds on the radio's clock.
        """
        means = self._average.means()
        total_bytes = self.supervisor.counters.get("received_bytes")
        if total_bytes is not None:
            new_bits = 8 * max(total_bytes - self._last_update_bytes, 0)
            means[f"{self._role}_goodput_bps"] = new_bits / (air_s - self._last_update_air_s)
        warnings = self.supervisor.warnings
        news = News(role=self._role, seconds=air_s, troubles=warnings, readings=means)
        symbols = self._compute_symbols() if self._compute_symbols else NO_SAMPLES
        self._publisher.send(Update(news, symbols))
        self._average = Average()
        self._compute_symbols = None
        self._last_update_wall_s = time.monotonic()
        self._last_update_air_s = air_s
        self._last_update_bytes = total_bytes or 0

    def start(self) -> bool:
        """Open the socket again if it was closed while the block was stopped."""
        return self._lease.start()

    def stop(self) -> bool:
        """Close the socket after a delay, unless the block is started again first."""
        return self._lease.stop()
