"""The Radio block's ZMQ back end."""

import numpy as np
import pmt
from gnuradio import gr

from gr_pnc.air.client import AirClient
from gr_pnc.arrays import Samples
from gr_pnc.blocks.runtime.base import PduBlock, Ports
from gr_pnc.blocks.runtime.pdu import NO_SAMPLES, Pdu, symbol
from gr_pnc.blocks.runtime.sample_sink import time_tag
from gr_pnc.blocks.runtime.supervision import WORK_DONE
from gr_pnc.config import Config
from gr_pnc.node import conditions
from gr_pnc.node.conditions import Recent
from gr_pnc.roles import Role

_BUFFER_SAMPLES = 1 << 18
_NOT_DONE = pmt.cons(symbol("done"), pmt.from_long(0))


class AirSource(gr.sync_block, Ports):
    """Like `usrp_source`, it tags the first sample with `rx_time`, and the first after a gap."""

    def __init__(self, config: Config, role: Role) -> None:
        gr.sync_block.__init__(self, "Air Source", in_sig=None, out_sig=[np.complex64])
        self.attach(config, ())
        self.set_min_output_buffer(0, _BUFFER_SAMPLES)
        self.client = AirClient(config.radio, role)
        self.finished_sending = False
        self._rest = NO_SAMPLES
        self._next_time: int | None = None
        self._late = Recent(self.schedule.sample_rate)
        self._gaps = Recent(self.schedule.sample_rate)
        self.supervisor.cleanups.append(self.client.leave)

    def work(self, input_items: list[Samples], output_items: list[Samples]) -> int:
        if self.finished_sending or self.client.closed:
            self.supervisor.finish()
            return WORK_DONE
        if not len(self._rest):
            self._fetch()
        count = min(len(self._rest), len(output_items[0]))
        output_items[0][:count], self._rest = self._rest[:count], self._rest[count:]
        if not count:
            # GNU Radio rests a source that gave nothing for 250 ms, unless it has a message.
            self.gateway._post(symbol("system"), _NOT_DONE)
        return count

    def _fetch(self) -> None:
        client, supervisor = self.client, self.supervisor
        delivery = client.receive()
        supervisor.trouble("air", client.waiting_for)
        if delivery is None:
            return
        time, self._rest = delivery
        if time != self._next_time:
            tag = time_tag(time, self.schedule.sample_rate)
            self.add_item_tag(0, self.nitems_written(0), symbol("rx_time"), tag)
        gaps = self._gaps.count + (self._next_time not in (None, time))
        self._next_time = time + len(self._rest)
        late = client.late_bursts
        supervisor.counters |= {"late_bursts": late, "overflows": gaps}
        supervisor.trouble("late", conditions.LATE if self._late.often(late, time) else None)
        supervisor.trouble("gaps", conditions.OVERFLOW if self._gaps.often(gaps, time) else None)

    def stop(self) -> bool:
        self.client.close()
        return True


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
            client.leave()
            self._source.finished_sending = True
