"""The Radio block's ZMQ back end."""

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
from gr_pnc.node.conditions import Recent
from gr_pnc.roles import Role

_BUFFER_SAMPLES = 1 << 18
_NOT_DONE = pmt.cons(symbol("done"), pmt.from_long(0))
_LONGEST_WORK_S = 0.1
"""GNU Radio can stop a block only between its calls."""


class AirSource(gr.sync_block, Ports):
    """Like `usrp_source`, it tags the first sample with `rx_time`, and the first after a gap."""

    def __init__(self, config: Config, role: Role) -> None:
        gr.sync_block.__init__(self, "Air Source", in_sig=None, out_sig=[np.complex64])
        self.attach(config, ())
        self.set_min_output_buffer(0, _BUFFER_SAMPLES)
        self.client = client = AirClient(config.radio, role)
        self.finished_sending = False
        self._rest = NO_SAMPLES
        self._next_time: int | None = None
        self._late = Recent(self.schedule.sample_rate)
        self._gaps = Recent(self.schedule.sample_rate)
        self._readers: Sequence[SampleSink] = ()
        self._takers: list[Callable[[int, Samples], None]] = []
        self._lease = Lease(self.name(), client.rejoin, client.leave, client.leave)

    def start(self) -> bool:
        """The wiring may have changed, and samples that the air awaits an answer to may be lost."""
        self._lease.start()
        self.set_max_output_buffer(0, -1)  # or the next start would give it a small one
        self.client.rejoin()
        self._rest, self._next_time, self._readers, self._takers = NO_SAMPLES, None, (), []
        return True

    def stop(self) -> bool:
        return self._lease.stop()

    def feed_directly(self, readers: Sequence[SampleSink]) -> None:
        """Until the next start, call these in this thread. They must be all that read the stream.

        That saves each cycle a copy, a wake-up and two trips through GNU Radio's Python gateway.
        """
        self._readers = readers

    def work(self, input_items: list[Samples], output_items: list[Samples]) -> int:
        deadline = time.monotonic() + _LONGEST_WORK_S
        while not len(self._rest) and time.monotonic() < deadline:
            if self.finished_sending or self.client.closed:
                self.supervisor.finish()
                return WORK_DONE
            self._fetch()
        count = min(len(self._rest), len(output_items[0]))
        output_items[0][:count], self._rest = self._rest[:count], self._rest[count:]
        if not count:
            # GNU Radio rests a source that gave nothing for 250 ms, unless it has a message.
            self.gateway._post(symbol("system"), _NOT_DONE)
        return count

    def _fetch(self) -> None:
        delivery = self.client.receive()
        self.supervisor.trouble("air", self.client.waiting_for)
        if delivery is None:
            return
        start, samples = delivery
        expected, self._next_time = self._next_time, start + len(samples)
        self._count(start, gap=expected not in (None, start))
        if self._takers or self._take_over():
            for take in self._takers:
                take(start, samples)
            return
        self._rest = samples
        if start != expected:
            tag = time_tag(start, self.schedule.sample_rate)
            self.add_item_tag(0, self.nitems_written(0), symbol("rx_time"), tag)

    def _take_over(self) -> bool:
        """Once the readers have used up the stream."""
        readers = self._readers
        if readers and all(each.nitems_read(0) == self.nitems_written(0) for each in readers):
            self.supervisor.begin()
            self._takers = [guarded(each.take, each.name(), self.supervisor) for each in readers]
        return bool(self._takers)

    def _count(self, now: int, gap: bool) -> None:
        supervisor, late, gaps = self.supervisor, self.client.late_bursts, self._gaps.count + gap
        supervisor.counters["late_bursts"], supervisor.counters["overflows"] = late, gaps
        if late or gaps:
            supervisor.trouble("late", conditions.LATE if self._late.often(late, now) else None)
            supervisor.trouble("gaps", conditions.OVERFLOW if self._gaps.often(gaps, now) else None)


class AirSink(PduBlock):
    def __init__(self, config: Config, source: AirSource) -> None:
        super().__init__("Air Sink", config, ())
        self._source = source
        self.listen("in", self._send)

    def _send(self, burst: Pdu) -> None:
        client, samples = self._source.client, burst.samples
        start = burst["start"] if len(samples) else 0
        client.send(start, samples, burst.get("horizon", start + len(samples)))
        if burst.get("last"):
            self._source.finished_sending = True
            client.leave()
