"""The Radio block's UHD back end: the blocks around gr-uhd's `usrp_source` and `usrp_sink`.

The receive path is `usrp_source`, whose output also goes to a `UsrpWatch`. The transmit path is a
`UsrpFeed`, then `pdu_to_tagged_stream`, then `usrp_sink`.
"""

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
from gr_pnc.blocks.runtime.stray_messages import StrayMessageLog
from gr_pnc.config import Config
from gr_pnc.errors import BadInput, RunFailed
from gr_pnc.node import conditions
from gr_pnc.node.conditions import RecurringFault
from gr_pnc.usrp.bursts import BurstShaper
from gr_pnc.usrp.gain_control import GainControl, warm_up_gain_control

_MIN_BUFFER_SAMPLES = 1 << 20
"""The minimum size of each stream buffer. A larger one survives longer stalls, but uses memory."""
_BURSTS_PER_BUFFER = 4
"""How many cycles, or bursts of the maximum length, a stream buffer must hold."""
_READS_PER_LEAD_TIME = 16
"""How many reads from the USRP span one lead time. More cost CPU, and fewer add delay."""
_MIN_READ_SAMPLES = 64
"""The lower limit on the size of those reads."""
_READ_TIMEOUT_S = 0.1
"""How long one read waits for samples, in seconds. A longer wait delays the source's stop."""
_MAX_QUEUED_BURSTS = 64
"""How many bursts may wait for the sink. Later ones count as late. More would only be stale."""
_POLL_S = 0.05
"""The interval between checks of the USRP, in seconds. A shorter one costs more CPU."""
_STOP_TIMEOUT_S = 1.0
"""How long `stop` waits for the thread that makes those checks, in seconds."""
_SILENCE_WARNING_S = 2.0
"""The time without samples that counts as a fault, in seconds. Less would flag brief stalls."""
_REFERENCE_CHECK_S = 2.0
"""The interval between readings of the lock sensors, in seconds. Each occupies the USRP briefly."""

_COUNTER_FOR_EVENT = {
    "time_error": "late_bursts",
    "underflow": "underflows",
    "underflow_in_packet": "underflows",
    "seq_error": "underflows",
    "seq_error_in_burst": "underflows",
}
"""The counter that each of UHD's asynchronous transmit events increments."""
_WARNING_FOR_COUNTER = {
    "late_bursts": conditions.LATE,
    "overflows": conditions.OVERFLOW,
    "underflows": "bursts reach the USRP with gaps: check its cable, or take load off this host",
}
_RECOVERY_FOR_COUNTER = {"underflows": "Bursts reach the USRP without gaps again."}
_SAMPLES_RECOVERED = "Samples come from the USRP again."
_REFERENCE_RECOVERED = "The reference is locked again."
_GAIN_RECOVERED = "The gains need no further change."


class UsrpWatch(SampleSink):
    """Monitors a USRP: it follows its clock, counts its faults, sets its gains, and ends the run.

    Attributes:
        counts: The numbers of late bursts, overflows and underflows so far.
        reports: The number of the USRP's reports that a burst was sent or was late.
        busy_until: The end of the last burst that was given to the USRP, in samples.
        done_at: The end of the node's final burst, in samples, or None before that burst.
        gains: The gain control, which sees the received samples and the transmitted bursts.
    """

    def __init__(self, config: Config, usrp: Usrp) -> None:
        """Prepare to monitor an opened USRP."""
        super().__init__("USRP Watch", config, ())
        self.set_output_multiple(self.schedule.cycle)  # It then runs at most once per cycle.
        self._usrp = usrp
        self.counts = dict.fromkeys(_WARNING_FOR_COUNTER, 0)
        self.supervisor.counters |= self.counts
        self.reports = 0
        self.busy_until = 0
        self.done_at: int | None = None
        self.gains = GainControl(self.schedule, usrp.role, usrp.tx_range, usrp.rx_range)
        warm_up_gain_control()
        self._recent_faults = {
            name: RecurringFault(self.schedule.sample_rate) for name in self.counts
        }
        self._received_until: int | None = None
        self._stopped = threading.Event()
        self._thread: threading.Thread | None = None

    def take(self, time: int, samples: Samples) -> None:
        """Check received samples for a jump in time, run the gain control, and report faults.

        Args:
            time: The time of the first sample, in samples of the USRP's clock.
            samples: Complex64, of shape (n,).
        """
        # gr-uhd limits the rate of its overflow messages, so jumps in time are counted instead.
        self.counts["overflows"] += self._received_until not in (None, time)
        if self._received_until is not None and time < self._received_until:
            self._set_clock_forward(max(self._received_until, self.busy_until))
        self._received_until = time + len(samples)
        if self.gains.take_samples(time, samples):
            self._usrp.set_gains(self.gains.tx_db, self.gains.rx_db)
        self._report_status(time)

    def _set_clock_forward(self, latest_time: int) -> None:
        """Set the USRP's clock past `latest_time`, in samples, after something has set it back.

        Bursts leave in order, so those that were timed by the old clock would block all others.
        """
        self._usrp.set_clock_past(latest_time / self.schedule.sample_rate)
        self._usrp.request_time_tag()
        self.supervisor.say("the USRP's clock was set back; it has been set forward again")

    def _report_status(self, now: int) -> None:
        """Give the supervisor the fault counts, gains and warnings at time `now`, in samples."""
        self.supervisor.set_warning("gain", self.gains.advice, _GAIN_RECOVERED)
        gains_db = {"tx_gain_db": self._usrp.tx_gain_db, "rx_gain_db": self._usrp.rx_gain_db}
        self.supervisor.counters |= self.counts | gains_db
        for name, warning in _WARNING_FOR_COUNTER.items():
            often = self._recent_faults[name].is_recurring(self.counts[name], now)
            recovery = _RECOVERY_FOR_COUNTER.get(name)
            self.supervisor.set_warning(name, warning if often else None, recovery)

    def start(self) -> bool:
        """Start the thread that checks the USRP even when no samples arrive."""
        self._stopped.clear()
        poll = supervision.guarded(self._poll_usrp, self.name(), self.supervisor)
        self._thread = threading.Thread(target=poll, daemon=True)
        self._thread.start()
        return True

    def stop(self) -> bool:
        """End the thread that checks the USRP."""
        self._stopped.set()
        if self._thread:
            self._thread.join(_STOP_TIMEOUT_S)
        return True

    def _poll_usrp(self) -> None:
        """Check the sample flow and the reference lock, until the block stops or the run ends."""
        received_until = self._received_until
        last_samples_s = time.monotonic()
        last_reference_check_s = time.monotonic()
        while not self._stopped.wait(_POLL_S):
            now_s = time.monotonic()
            if received_until != self._received_until:
                received_until = self._received_until
                last_samples_s = now_s
                self._usrp.request_time_tag()
            if now_s - last_reference_check_s > _REFERENCE_CHECK_S:
                last_reference_check_s = now_s
                fault = self._usrp.reference_fault()
                self.supervisor.set_warning("reference", fault, _REFERENCE_RECOVERED)
            state, reason = self._usrp.emulator_state() if self._usrp.is_virtual else ("open", "")
            if state == "failed":
                raise RunFailed(reason)
            final_burst_sent = self.done_at is not None and (received_until or 0) >= self.done_at
            if state == "closed" or final_burst_sent:
                self._end_stream()
                return
            if state == "waiting":  # The channel emulator has its own timeout for this.
                self.supervisor.set_warning("radio", reason)
            self._check_silence(now_s - last_samples_s, warn=state != "waiting")

    def _check_silence(self, silent_s: float, warn: bool) -> None:
        """Fail if the USRP has delivered no samples for `radio.wait_s`, and warn before that.

        Args:
            silent_s: The time since the last samples arrived, in seconds.
            warn: Whether to update the warning. False if another warning explains the silence.
        """
        radio = self.schedule.config.radio
        cure = "check its power and cable"
        if self._usrp.is_virtual:
            cure = f"check that `pnc run air` and the other nodes run, at {radio.address}"
        if silent_s > radio.wait_s:
            raise RunFailed(f"no samples have come from the USRP for {radio.wait_s:g} s: {cure}")
        if warn:
            text = f"no samples come from the USRP: {cure}"
            is_silent = silent_s > _SILENCE_WARNING_S
            self.supervisor.set_warning("radio", text if is_silent else None, _SAMPLES_RECOVERED)

    def _end_stream(self) -> None:
        """Report that the node has finished, and make `usrp_source` end.

        A source that gets the "done" message ends as soon as it has no samples to output.
        """
        self.supervisor.finish()
        self._usrp.stop_streaming()
        self._usrp.source.to_basic_block()._post(
            symbol("system"), pmt.cons(symbol("done"), pmt.from_long(1))
        )


class UsrpFeed(PduBlock):
    """Turns the bursts on `in` into timed PDUs on `out`, and counts the sink's reports on `events`.

    Attributes:
        stream: The stock block that turns those PDUs into the tagged stream for `usrp_sink`.
    """

    def __init__(self, config: Config, usrp: Usrp, watch: UsrpWatch) -> None:
        """Prepare to feed an opened USRP. The counts and the times are kept in `watch`."""
        super().__init__("USRP Feed", config, (), "out")
        self._shaper = BurstShaper(self.schedule, usrp.dsp_hz)
        self._watch = watch
        self._max_samples = max(_MIN_BUFFER_SAMPLES // _BURSTS_PER_BUFFER, self.schedule.cycle)
        self.stream = pdu.pdu_to_tagged_stream(gr.types.complex_t, LENGTH_TAG)
        self.stream.set_min_output_buffer(0, _BURSTS_PER_BUFFER * self._max_samples)
        self._last_late_burst_s = -math.inf
        self._stray_events = StrayMessageLog(self.gateway, "events")
        self.listen("in", self._take_burst)
        self.message_port_register_in(symbol("events"))
        self.listen_to_messages("events", self._count_events)

    def _take_burst(self, burst: Pdu) -> None:
        """Pad and send a burst at its `start`, in samples. An empty PDU only informs the watch."""
        watch = self._watch
        start = 0
        samples = burst.samples
        if burst.size:
            start, samples = self._shaper.shape(int(burst["start"]), burst.samples)
            if len(samples) > self._max_samples:
                raise BadInput(
                    f"a burst has {burst.size} samples; keep it under {self._max_samples}"
                )
            self._send(start, samples)
        watch.gains.note_burst(start, len(samples), levels_from(burst))
        if watch.done_at is None and burst.get("last"):
            watch.done_at = watch.busy_until

    def _send(self, start: int, samples: Samples) -> None:
        """Publish complex64 samples to be sent at `start`, in samples, or count them as late."""
        watch = self._watch
        # Bursts leave in order, so one that begins inside the previous burst can only be late.
        if start < watch.busy_until or self.stream.nmsgs(symbol("pdus")) >= _MAX_QUEUED_BURSTS:
            watch.counts["late_bursts"] += 1
            return
        watch.busy_until = start + len(samples)
        tx_time = time_tag(start, self.schedule.sample_rate)
        meta = pmt.dict_add(pmt.make_dict(), symbol("tx_time"), tx_time)
        self.message_port_pub(symbol("out"), pmt.cons(meta, to_pmt(samples)))

    def _count_events(self, message: Any) -> None:
        """Count the events in an asynchronous message from `usrp_sink`.

        The message is a pair of a symbol and a dictionary, whose `event_code` lists the events.
        """
        if not (pmt.is_pair(message) and pmt.is_dict(pmt.cdr(message))):
            self._stray_events.record_drop("an asynchronous message from a USRP sink")
            return
        details = pmt.cdr(message)
        codes = pmt.dict_ref(details, symbol("event_code"), pmt.PMT_NIL)
        for index in range(pmt.length(codes)):
            code = pmt.symbol_to_string(pmt.nth(index, codes))
            self._watch.reports += code in ("burst_ack", "time_error")
            if code == "time_error" and self._repeats_late_burst(details):
                continue
            if code in _COUNTER_FOR_EVENT:
                self._watch.counts[_COUNTER_FOR_EVENT[code]] += 1

    def _repeats_late_burst(self, details: Any) -> bool:
        """Return whether a report of lateness is about the burst that was last counted as late.

        An X310 reports each late packet of a burst. So a report whose `time_spec`, in the PMT
        dictionary `details`, is less than half a cycle after the last counted one is a repeat.
        """
        time_spec = pmt.dict_ref(details, symbol("time_spec"), pmt.PMT_NIL)
        if not pmt.is_pair(time_spec):
            return False
        seconds = pmt.to_python(pmt.car(time_spec)) + pmt.to_double(pmt.cdr(time_spec))
        if 0 <= seconds - self._last_late_burst_s < self.schedule.cycle_seconds / 2:
            return True
        self._last_late_burst_s = seconds
        return False


class UsrpRadio(gr.hier_block2):
    """Transmits the bursts on `in` through a USRP, and outputs the samples that it receives.

    Attributes:
        watch: The block that monitors the USRP and counts its faults.
    """

    def __init__(self, config: Config, usrp: Usrp) -> None:
        """Connect the receive path and the transmit path of an opened USRP."""
        sample_stream = gr.io_signature(1, 1, gr.sizeof_gr_complex)
        gr.hier_block2.__init__(self, "USRP Radio", gr.io_signature(0, 0, 0), sample_stream)
        self.message_port_register_hier_in("in")
        self.watch = UsrpWatch(config, usrp)
        self._feed = UsrpFeed(config, usrp, self.watch)
        schedule = self.watch.schedule
        source = usrp.source
        # By default the source would wake the receiver for each packet of a few hundred samples.
        source.set_recv_timeout(_READ_TIMEOUT_S, False)
        source.set_max_noutput_items(
            max(_MIN_READ_SAMPLES, schedule.lead_samples // _READS_PER_LEAD_TIME)
        )
        buffer_samples = max(_MIN_BUFFER_SAMPLES, _BURSTS_PER_BUFFER * schedule.cycle)
        source.set_min_output_buffer(0, buffer_samples)
        self.connect(source, self)
        self.connect(source, self.watch)
        self.connect(self._feed.stream, usrp.sink)
        self.msg_connect(self, "in", self._feed, "in")
        self.msg_connect(self._feed, "out", self._feed.stream, "pdus")
        self.msg_connect(usrp.sink, "async_msgs", self._feed, "events")
