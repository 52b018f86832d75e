"""The Radio block's ZMQ back end, which exchanges samples with the channel emulator (`air`)."""

import time
from collections.abc import Callable, Sequence

import numpy as np
import pmt
from gnuradio import gr

from gr_pnc.air.network.client import AirClient
from gr_pnc.arrays import Samples
from gr_pnc.blocks.runtime.base import PduBlock, Ports
from gr_pnc.blocks.runtime.lifecycle import Lease
from gr_pnc.blocks.runtime.pdu import NO_SAMPLES, Pdu, symbol
from gr_pnc.blocks.runtime.sample_sink import SampleSink, time_tag
from gr_pnc.blocks.runtime.supervision import WORK_DONE, guarded
from gr_pnc.config import Config
from gr_pnc.node import conditions
from gr_pnc.node.conditions import RecurringFault
from gr_pnc.roles import Role

_BUFFER_SAMPLES = 1 << 18
"""The size of the output buffer. A smaller one saves memory, but splits a cycle over more calls."""
_MAX_WORK_S = 0.1
"""How long one call of `work` may go on fetching samples, in seconds.

GNU Radio can stop a block only between its calls, so a longer time delays a stop. A shorter time
costs more calls.
"""
_NOT_DONE = pmt.cons(symbol("done"), pmt.from_long(0))
"""A message for a block's `system` port that changes nothing, but wakes the block's thread."""


class AirSource(gr.sync_block, Ports):
    """Outputs the samples that the channel emulator delivers to this node.

    Like `usrp_source`, it puts an `rx_time` tag on the first sample, and on the first after a gap.

    Attributes:
        client: The connection to the channel emulator, which the `AirSink` also uses.
        finished_sending: Whether the node has sent its last burst, which ends the stream.
    """

    def __init__(self, config: Config, role: Role) -> None:
        """Prepare to join the channel emulator at `radio.address` in this role."""
        gr.sync_block.__init__(self, "Air Source", in_sig=None, out_sig=[np.complex64])
        self.attach(config, ())
        self.set_min_output_buffer(0, _BUFFER_SAMPLES)
        self.client = AirClient(config.radio, role)
        self.finished_sending = False
        self._recent_late_bursts = RecurringFault(self.schedule.sample_rate)
        self._recent_gaps = RecurringFault(self.schedule.sample_rate)
        self._lease = Lease(self.name(), self.client.rejoin, self.client.leave, self.client.leave)
        self._reset_stream()

    def _reset_stream(self) -> None:
        """Forget the pending samples, the expected time, and the readers to call directly."""
        self._pending = NO_SAMPLES
        self._next_time: int | None = None
        self._readers: Sequence[SampleSink] = ()
        self._direct_calls: list[Callable[[int, Samples], None]] = []

    def start(self) -> bool:
        """Join the channel emulator afresh.

        A restart may have changed the wiring. It may also have lost the samples to which a
        lock-step emulator is awaiting this node's answer.
        """
        self._lease.start()
        self.set_max_output_buffer(0, -1)  # Otherwise the next start would get a small buffer.
        self.client.rejoin()
        self._reset_stream()
        return True

    def stop(self) -> bool:
        """Leave the channel emulator after a delay, unless the block is started again first."""
        return self._lease.stop()

    def feed_directly(self, readers: Sequence[SampleSink]) -> None:
        """Pass the samples to the readers by direct calls, until the block's next start.

        In each cycle this saves a copy, a thread switch and two calls through GNU Radio's Python
        gateway. `readers` must be all the blocks that are connected to this block's output.
        """
        self._readers = readers

    def work(self, input_items: list[Samples], output_items: list[Samples]) -> int:
        """Write received samples to the output buffer, and return their number or `WORK_DONE`."""
        deadline = time.monotonic() + _MAX_WORK_S
        while not len(self._pending) and time.monotonic() < deadline:
            if self.finished_sending or self.client.closed:
                self.supervisor.finish()
                return WORK_DONE
            self._fetch()
        count = min(len(self._pending), len(output_items[0]))
        output_items[0][:count] = self._pending[:count]
        self._pending = self._pending[count:]
        if not count:
            # GNU Radio pauses a source that gave nothing for 250 ms, unless it has a message.
            self.gateway._post(symbol("system"), _NOT_DONE)
        return count

    def _fetch(self) -> None:
        """Wait briefly for samples, and pass them to the readers or keep them for the output."""
        delivery = self.client.receive()
        self.supervisor.set_warning("air", self.client.waiting_for)
        if delivery is None:
            return
        start, samples = delivery
        expected_start = self._next_time
        self._next_time = start + len(samples)
        self._count_faults(start, gap=expected_start not in (None, start))
        if self._direct_calls or self._begin_direct_calls():
            for take in self._direct_calls:
                take(start, samples)
            return
        self._pending = samples
        if start != expected_start:
            tag = time_tag(start, self.schedule.sample_rate)
            self.add_item_tag(0, self.nitems_written(0), symbol("rx_time"), tag)

    def _begin_direct_calls(self) -> bool:
        """Switch to direct calls if the readers have emptied the stream buffer. Return if so."""
        readers = self._readers
        if readers and all(each.nitems_read(0) == self.nitems_written(0) for each in readers):
            self.supervisor.begin()
            self._direct_calls = [
                guarded(each.take, each.name(), self.supervisor) for each in readers
            ]
        return bool(self._direct_calls)

    def _count_faults(self, now: int, gap: bool) -> None:
        """Update the counts of late bursts and overflows, and warn if either is frequent.

        Args:
            now: The time of the samples that have just arrived, in samples.
            gap: Whether samples are missing before them, which counts as an overflow.
        """
        supervisor = self.supervisor
        late_bursts = self.client.late_bursts
        gaps = self._recent_gaps.count + gap
        supervisor.counters["late_bursts"] = late_bursts
        supervisor.counters["overflows"] = gaps
        if late_bursts or gaps:
            often_late = self._recent_late_bursts.is_recurring(late_bursts, now)
            supervisor.set_warning("late", conditions.LATE if often_late else None)
            often_gaps = self._recent_gaps.is_recurring(gaps, now)
            supervisor.set_warning("gaps", conditions.OVERFLOW if often_gaps else None)


class AirSink(PduBlock):
    """Sends the bursts that arrive on `in` to the channel emulator."""

    def __init__(self, config: Config, source: AirSource) -> None:
        """Make a sink that uses the connection of this node's `source`."""
        super().__init__("Air Sink", config, ())
        self._source = source
        self.listen("in", self._send)

    def _send(self, burst: Pdu) -> None:
        """Send one burst to the channel emulator, and leave the emulator after the `last` one.

        The PDU's `start` is the time of its first sample. Its `horizon` is the node's promise to
        start no later burst before that time, and defaults to the burst's end. Both are in
        samples. An empty PDU sends only the horizon.
        """
        client = self._source.client
        samples = burst.samples
        start = burst["start"] if len(samples) else 0
        client.send(start, samples, burst.get("horizon", start + len(samples)))
        if burst.get("last"):
            self._source.finished_sending = True
            client.leave()
