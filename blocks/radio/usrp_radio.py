"""The Radio block's UHD back end: what stands before `usrp_sink`, and beside `usrp_source`."""

import math
import threading
import time
from typing import Any

import pmt
from gnuradio import gr, pdu

from gr_pnc.arrays import Samples
from gr_pnc.blocks.conversion.bursts import levels_from
from gr_pnc.blocks.radio.usrp import LENGTH_TAG, Usrp
from gr_pnc.blocks.runtime import supervision
from gr_pnc.blocks.runtime.base import PduBlock
from gr_pnc.blocks.runtime.pdu import Pdu, symbol, to_pmt
from gr_pnc.blocks.runtime.sample_sink import SampleSink, time_tag
from gr_pnc.config import Config
from gr_pnc.errors import BadInput, RunFailed
from gr_pnc.node import conditions
from gr_pnc.node.conditions import Recent
from gr_pnc.usrp.bursts import BurstShaper
from gr_pnc.usrp.gain_control import GainControl, warm_up_gain_control

_LEAST_BUFFER = 1 << 20
_READS_A_LEAD = 16
_MOST_QUEUED = 64
_POLL_S = 0.05
_SILENT_S = 2.0
_REFERENCE_S = 2.0
_COUNTERS = {
    "time_error": "late_bursts",
    "underflow": "underflows",
    "underflow_in_packet": "underflows",
    "seq_error": "underflows",
    "seq_error_in_burst": "underflows",
}
_TROUBLES = {
    "late_bursts": conditions.LATE,
    "overflows": conditions.OVERFLOW,
    "underflows": "bursts reach the USRP broken: check its cable, or take load off this host",
}


class UsrpWatch(SampleSink):
    """Follows the radio's clock, counts its faults, minds its gains, and notices a stop."""

    def __init__(self, config: Config, usrp: Usrp) -> None:
        super().__init__("USRP Watch", config, ())
        self.set_output_multiple(self.schedule.cycle)  # so that it seldom wakes
        self._usrp = usrp
        self.counts = dict.fromkeys(_TROUBLES, 0)
        self.supervisor.counters |= self.counts
        self.reports = 0
        """Of bursts as sent or as late."""
        self.busy_until = 0
        """The end of the last burst that the radio was given."""
        self.gains = GainControl(self.schedule, usrp.role, usrp.tx_range, usrp.rx_range)
        warm_up_gain_control()
        self._recent = {name: Recent(self.schedule.sample_rate) for name in _TROUBLES}
        self._heard: int | None = None
        self.done_at: int | None = None
        """The time at which the node's last burst is out."""
        self._stopped = threading.Event()

    def take(self, time: int, samples: Samples) -> None:
        # gr-uhd's overflow message is rate-limited; the jump in `rx_time` is not.
        self.counts["overflows"] += self._heard not in (None, time)
        usrp, gains = self._usrp, self.gains
        if self._heard is not None and time < self._heard:
            # Bursts leave in order, so those timed on the old clock would hold up all others.
            usrp.set_clock_past(max(self._heard, self.busy_until) / self.schedule.sample_rate)
            usrp.ask_for_time()
            self.supervisor.say("the USRP's clock was set back; it has been set forward again")
        self._heard = time + len(samples)
        if gains.take_samples(time, samples):
            usrp.set_gains(gains.tx_db, gains.rx_db)
        self.supervisor.trouble("gain", gains.advice)
        in_use = {"tx_gain_db": usrp.tx_gain_db, "rx_gain_db": usrp.rx_gain_db}
        self.supervisor.counters |= self.counts | in_use
        for name, text in _TROUBLES.items():
            often = self._recent[name].often(self.counts[name], time)
            self.supervisor.trouble(name, text if often else None)

    def start(self) -> bool:
        self._stopped.clear()
        watch = supervision.guarded(self._watch, self.name(), self.supervisor)
        threading.Thread(target=watch, daemon=True).start()
        return True

    def stop(self) -> bool:
        self._stopped.set()
        return True

    def _watch(self) -> None:
        heard, heard_at, sensed_at = self._heard, time.monotonic(), time.monotonic()
        while not self._stopped.wait(_POLL_S):
            now = time.monotonic()
            if heard != self._heard:
                heard, heard_at = self._heard, now
                self._usrp.ask_for_time()
            if now - sensed_at > _REFERENCE_S:
                sensed_at = now
                self.supervisor.trouble("reference", self._usrp.reference_fault())
            state, reason = self._usrp.air_state() if self._usrp.is_virtual else ("open", "")
            if state == "failed":
                raise RunFailed(reason)
            if state == "closed" or (self.done_at is not None and (heard or 0) >= self.done_at):
                return self._end_stream()
            if state == "waiting":  # the air bounds that wait itself
                self.supervisor.trouble("radio", reason)
            self._mind_the_silence(now - heard_at, state != "waiting")

    def _mind_the_silence(self, seconds: float, worth_saying: bool) -> None:
        radio = self.schedule.config.radio
        cure = "check its power and cable"
        if self._usrp.is_virtual:
            cure = f"check that `pnc run air` and the other nodes run, at {radio.address}"
        if seconds > radio.wait_s:
            raise RunFailed(f"no samples from the USRP for {radio.wait_s:g} s: {cure}")
        if worth_saying:
            text = f"no samples come from the USRP: {cure}"
            self.supervisor.trouble("radio", text if seconds > _SILENT_S else None)

    def _end_stream(self) -> None:
        """A source that is told it is done ends once it has nothing to give."""
        self.supervisor.finish()
        self._usrp.stop_streaming()
        self._usrp.source.to_basic_block()._post(
            symbol("system"), pmt.cons(symbol("done"), pmt.from_long(1))
        )


class UsrpFeed(PduBlock):
    """Our bursts on `in`; on `out`, PDUs for `stream`. The sink's reports come to `events`."""

    def __init__(self, config: Config, usrp: Usrp, watch: UsrpWatch) -> None:
        super().__init__("USRP Feed", config, (), "out")
        self._shaper, self._watch = BurstShaper(self.schedule, usrp.dsp_hz), watch
        self._longest = max(_LEAST_BUFFER // 4, self.schedule.cycle)
        self.stream = pdu.pdu_to_tagged_stream(gr.types.complex_t, LENGTH_TAG)
        self.stream.set_min_output_buffer(0, 4 * self._longest)
        self._late_at = -math.inf
        self.listen("in", self._send)
        self.message_port_register_in(symbol("events"))
        self.set_msg_handler(symbol("events"), self._count)

    def _send(self, burst: Pdu) -> None:
        watch, start, samples = self._watch, 0, burst.samples
        if burst.size:
            start, samples = self._shaper.shape(int(burst["start"]), burst.samples)
            if len(samples) > self._longest:
                raise BadInput(f"a burst has {burst.size} samples; keep it under {self._longest}")
            # Bursts leave in order, so one that begins inside the last can only be late.
            if start < watch.busy_until or self.stream.nmsgs(symbol("pdus")) >= _MOST_QUEUED:
                watch.counts["late_bursts"] += 1
            else:
                watch.busy_until = start + len(samples)
                when = time_tag(start, self.schedule.sample_rate)
                meta = pmt.dict_add(pmt.make_dict(), symbol("tx_time"), when)
                self.message_port_pub(symbol("out"), pmt.cons(meta, to_pmt(samples)))
        watch.gains.note_burst(start, len(samples), levels_from(burst))
        if watch.done_at is None and burst.get("last"):
            watch.done_at = watch.busy_until

    def _count(self, message: Any) -> None:
        codes = pmt.dict_ref(pmt.cdr(message), symbol("event_code"), pmt.PMT_NIL)
        for index in range(pmt.length(codes)):
            code = pmt.symbol_to_string(pmt.nth(index, codes))
            self._watch.reports += code in ("burst_ack", "time_error")
            if code == "time_error" and self._is_of_the_last_late_burst(message):
                continue
            if counter := _COUNTERS.get(code):
                self._watch.counts[counter] += 1

    def _is_of_the_last_late_burst(self, message: Any) -> bool:
        """An X310 reports each late packet."""
        when = pmt.dict_ref(pmt.cdr(message), symbol("time_spec"), pmt.PMT_NIL)
        if not pmt.is_pair(when):
            return False
        seconds = pmt.to_python(pmt.car(when)) + pmt.to_double(pmt.cdr(when))
        if 0 <= seconds - self._late_at < self.schedule.cycle_seconds / 2:
            return True
        self._late_at = seconds
        return False


class UsrpRadio(gr.hier_block2):
    """Bursts on `in`; out, the samples heard."""

    def __init__(self, config: Config, usrp: Usrp) -> None:
        samples = gr.io_signature(1, 1, gr.sizeof_gr_complex)
        gr.hier_block2.__init__(self, "USRP Radio", gr.io_signature(0, 0, 0), samples)
        self.message_port_register_hier_in("in")
        self.watch = UsrpWatch(config, usrp)
        self._feed = feed = UsrpFeed(config, usrp, self.watch)
        schedule, source = self.watch.schedule, usrp.source
        # Left alone, the source would wake the receiver for each packet of a few hundred samples.
        source.set_recv_timeout(0.1, False)
        source.set_max_noutput_items(max(64, schedule.lead // _READS_A_LEAD))
        source.set_min_output_buffer(0, max(_LEAST_BUFFER, 4 * schedule.cycle))
        self.connect(source, self)
        self.connect(source, self.watch)
        self.connect(feed.stream, usrp.sink)
        self.msg_connect(self, "in", feed, "in")
        self.msg_connect(feed, "out", feed.stream, "pdus")
        self.msg_connect(usrp.sink, "async_msgs", feed, "events")
