"""Measuring the least lead with which this host's bursts reach its USRP in time."""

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

LEADS_MS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 50, 75, 100)
BURSTS = 200
"""That must all be in time, for a lead to pass."""

_SPACING_S = 0.004
_ZEROS = np.zeros(64, np.complex64)
_REPORTS_S = 0.25  # gr-uhd may sleep for a tenth of a second between them
_STRAGGLERS_S = 3.0  # a busy host may hold some up for longer
_POLL_S = 0.02
_LONGEST_TRIAL_S = 10.0


class _Answerer(SampleSink):
    """Answers what it hears, as a receiver does, with bursts of zeros `lead` samples later."""

    def __init__(self, config: Config) -> None:
        super().__init__("Latency Probe", config, (), "out")
        self.lead = self.wanted = self.sent = 0
        self._due: int | None = None
        self._spacing = round(_SPACING_S * self.schedule.sample_rate)

    def take(self, time: int, samples: Samples) -> None:
        now = time + len(samples)
        if self.sent >= self.wanted or self._due is None:
            self._due = now + self._spacing
        while self._due <= now and self.sent < self.wanted:
            self.publish("out", _ZEROS, start=self._due + self.lead)
            self._due += self._spacing
            self.sent += 1


def least_lead_ms(config: Config, usrp: Usrp) -> int | None:
    """The first of LEADS_MS at which no burst is late, on a node's path and priority."""
    wanted = config.radio.realtime_priority
    with priority.raised_priority(priority.NODE) if wanted else nullcontext():
        return _least_lead_ms(config, usrp)


def _least_lead_ms(config: Config, usrp: Usrp) -> int | None:
    with supervision.supervised(supervision.Supervisor(lambda _: None)) as supervisor:
        radio, answerer = UsrpRadio(config, usrp), _Answerer(config)
    top = gr.top_block("Latency probe")
    top.connect(radio, answerer)
    top.msg_connect(answerer, "out", radio, "in")
    top.start()
    try:
        for lead_ms in LEADS_MS:
            in_time = _trial(radio, answerer, lead_ms)
            if supervisor.error:
                raise supervisor.error
            if in_time:
                return lead_ms
        return None
    finally:
        top.stop()
        top.wait()


def _trial(radio: UsrpRadio, answerer: _Answerer, lead_ms: int) -> bool:
    watch, deadline = radio.watch, time.monotonic() + _LONGEST_TRIAL_S
    late, reports, sent = watch.counts["late_bursts"], watch.reports, answerer.sent
    answerer.lead = round(lead_ms * answerer.schedule.sample_rate / 1e3)
    answerer.wanted = answerer.sent + BURSTS
    while answerer.sent < answerer.wanted and watch.counts["late_bursts"] == late:
        if time.monotonic() > deadline:
            raise RunFailed("no samples come from the USRP: check its cable, and the firewall")
        time.sleep(_POLL_S)
    answerer.wanted = 0
    time.sleep(_REPORTS_S + lead_ms / 1e3)
    deadline = time.monotonic() + _STRAGGLERS_S
    while watch.reports - reports < answerer.sent - sent and time.monotonic() < deadline:
        time.sleep(_POLL_S)
    if watch.counts["late_bursts"] > late:
        return False
    if watch.reports == reports:
        raise RunFailed("the USRP reports no burst as sent or as late: check the firewall")
    return True
