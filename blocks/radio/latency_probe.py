"""Measures the minimum lead time with which this host's bursts reach its USRP in time.

The lead time runs from the reception of a sample to the transmission of the burst that answers
it. The probe sends bursts of zeros with longer and longer lead times, until none is late.
"""

import time
from contextlib import nullcontext

import numpy as np
from gnuradio import gr

from gr_pnc.arrays import Samples
from gr_pnc.blocks.radio.usrp import Usrp
from gr_pnc.blocks.radio.usrp_radio import UsrpRadio
from gr_pnc.blocks.runtime import supervision
from gr_pnc.blocks.runtime.sample_sink import SampleSink
from gr_pnc.config import Config
from gr_pnc.errors import RunFailed
from gr_pnc.host import priority

LEAD_TIMES_MS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 50, 75, 100)
"""The lead times to try, in milliseconds. More of them give a finer result, but take longer."""
BURSTS = 200
"""How many bursts must be in time for a lead time to pass. More catch rarer delays, but slowly."""

_BURST_INTERVAL_S = 0.004
"""The time between bursts, in seconds. A shorter one speeds up the probe, but loads the host."""
_ZERO_BURST = np.zeros(64, np.complex64)
_REPORT_DELAY_S = 0.25
"""The minimum wait for the USRP's reports, in seconds. gr-uhd may sleep for 0.1 s between them."""
_REPORT_TIMEOUT_S = 3.0
"""The further wait for missing reports, in seconds. A busy host may delay some of them."""
_POLL_S = 0.02
"""The interval between checks of a trial's progress, in seconds."""
_TRIAL_TIMEOUT_S = 10.0
"""The time after which a trial concludes that no samples arrive, in seconds."""


class _ProbeSender(SampleSink):
    """Answers received samples with bursts of zeros, as a node answers them with data.

    Attributes:
        lead: The lead time, in samples.
        wanted: The total number of bursts after which to pause.
        sent: The total number of bursts sent so far.
    """

    def __init__(self, config: Config) -> None:
        """Make a sender that is paused."""
        super().__init__("Latency Probe", config, (), "out")
        self.lead = 0
        self.wanted = 0
        self.sent = 0
        self._next_due: int | None = None
        self._interval = round(_BURST_INTERVAL_S * self.schedule.sample_rate)

    def take(self, time: int, samples: Samples) -> None:
        """Send the bursts that fall due within these samples, the first of which is at `time`.

        Each burst is to start one lead time after it fell due. All times are in samples.
        """
        now = time + len(samples)
        if self.sent >= self.wanted or self._next_due is None:
            self._next_due = now + self._interval
        while self._next_due <= now and self.sent < self.wanted:
            self.publish("out", _ZERO_BURST, start=self._next_due + self.lead)
            self._next_due += self._interval
            self.sent += 1


def min_lead_time_ms(config: Config, usrp: Usrp) -> int | None:
    """Return the shortest lead time in `LEAD_TIMES_MS` at which no burst is late, or None.

    The probe uses the same blocks and the same scheduling priority as a node.
    """
    realtime = config.radio.realtime_priority
    with priority.raised_priority(priority.NODE) if realtime else nullcontext():
        return _search_lead_times(config, usrp)


def _search_lead_times(config: Config, usrp: Usrp) -> int | None:
    """Run the probe's flowgraph, and return the first lead time that passes, in ms, or None."""
    with supervision.supervised(supervision.Supervisor(lambda _: None)) as supervisor:
        radio = UsrpRadio(config, usrp)
        sender = _ProbeSender(config)
    top = gr.top_block("Latency probe")
    top.connect(radio, sender)
    top.msg_connect(sender, "out", radio, "in")
    top.start()
    try:
        for lead_ms in LEAD_TIMES_MS:
            in_time = _bursts_are_in_time(radio, sender, lead_ms)
            if supervisor.error:
                raise supervisor.error
            if in_time:
                return lead_ms
        return None
    finally:
        top.stop()
        top.wait()


def _bursts_are_in_time(radio: UsrpRadio, sender: _ProbeSender, lead_ms: int) -> bool:
    """Send up to `BURSTS` bursts with one lead time, and return whether none of them was late.

    Raises:
        RunFailed: The USRP delivers no samples, or reports nothing about the bursts.
    """
    watch = radio.watch
    deadline = time.monotonic() + _TRIAL_TIMEOUT_S
    late_before = watch.counts["late_bursts"]
    reports_before = watch.reports
    sent_before = sender.sent

    # Send the bursts, and give up at the first late one.
    sender.lead = round(lead_ms * sender.schedule.sample_rate / 1e3)
    sender.wanted = sender.sent + BURSTS
    while sender.sent < sender.wanted and watch.counts["late_bursts"] == late_before:
        if time.monotonic() > deadline:
            raise RunFailed("no samples come from the USRP: check its cable, and the firewall")
        time.sleep(_POLL_S)
    sender.wanted = 0

    # Wait until the USRP has reported each burst as sent or as late.
    time.sleep(_REPORT_DELAY_S + lead_ms / 1e3)
    deadline = time.monotonic() + _REPORT_TIMEOUT_S
    while (
        watch.reports - reports_before < sender.sent - sent_before and time.monotonic() < deadline
    ):
        time.sleep(_POLL_S)
    if watch.counts["late_bursts"] > late_before:
        return False
    if watch.reports == reports_before:
        raise RunFailed("the USRP reports no burst as sent or as late: check the firewall")
    return True
