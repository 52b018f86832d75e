"""The relay's link stage, between its decoder and its modulator.

It hands each cycle's measurements to `RelayControl`, which makes the decisions. Then it schedules
the downlink that forwards the decoded bytes, one lead time later or more.
"""

import math

from gr_pnc.link.adaptation.power_control import Alignment
from gr_pnc.link.format.headers import Arrival
from gr_pnc.link.format.schedule import Schedule
from gr_pnc.link.mac.relay_control import RelayControl, UplinkReport
from gr_pnc.node import conditions
from gr_pnc.node.observer import Observer
from gr_pnc.node.receiver import origin_for
from gr_pnc.node.records.bursts import RelayAnswer, SignalLevels, Waveform
from gr_pnc.node.records.receptions import UplinkMeasurement
from gr_pnc.node.records.symbols import DecodedUplink, Payload
from gr_pnc.phy.estimation.channel import TINY
from gr_pnc.phy.ofdm import Timing
from gr_pnc.roles import ENDS, End
from gr_pnc.schemes.packing import senders_in

_ABSENT_AFTER_S = 1.0
"""The user is warned of an end node that has been silent for so long.

A shorter time would warn sooner, but also during a deep fade.
"""


class RelayLinkStage:
    """The stage that turns a decoded uplink into the header and the payload of a downlink."""

    def __init__(self, schedule: Schedule, observer: Observer) -> None:
        """Start the relay's control. Counters and warnings go to `observer`."""
        self._schedule = schedule
        self._observer = observer
        self._control = RelayControl(schedule)
        self._absent_after_cycles = schedule.cycles_in(_ABSENT_AFTER_S)
        self._cycles = 0
        self._forwarded_blocks = 0

    def answer(self, measurement: UplinkMeasurement, decoded: DecodedUplink | None) -> RelayAnswer:
        """Plan the downlink that answers one uplink.

        Args:
            measurement: What the receiver measured in this cycle.
            decoded: What the decoder found, or None if no end node sent a payload.

        Returns:
            The header, the bytes to forward and the time of the burst. The bytes are dropped if
            the uplink was not in the mode that the relay expected.
        """
        schedule = self._schedule
        header = self._control.answer(_to_report(measurement, decoded))
        payload = Payload(b"", header.plan.mode, blocks=0)
        if decoded and header.senders:
            mode = schedule.mode(header.plan.mode)
            payload = Payload(decoded.data, header.plan.mode, mode.blocks)
            self._forwarded_blocks += mode.code_blocks
        self._update_observer(measurement, decoded)

        start = (measurement.cycle + 1 + schedule.pipeline_depth) * schedule.cycle
        origin = origin_for(start)
        waveform = Waveform(Timing(float(start - origin)), origin)
        return RelayAnswer(payload, header.pack(), waveform, _worst_levels(measurement.arrivals))

    def _update_observer(
        self, measurement: UplinkMeasurement, decoded: DecodedUplink | None
    ) -> None:
        """Give the observer this cycle's counters and warning, and its listener the bytes."""
        observer = self._observer
        self._cycles += 1
        observer.counters["air_seconds"] = self._cycles * self._schedule.cycle_seconds
        observer.counters["forwarded_blocks"] = self._forwarded_blocks
        contexts = self._control.contexts
        absent = [end for end in ENDS if contexts[end].silent_cycles > self._absent_after_cycles]
        warning = conditions.absent(" or the ".join(absent)) if absent else None
        observer.set_warning("link", measurement.warning or warning)
        if observer.listener:
            event: dict[str, object] = {"cycle": measurement.cycle}
            if decoded:
                senders = senders_in(decoded.senders)
                event["forward"] = decoded.mode, senders, decoded.rotation, decoded.data
            observer.listener(event)


def _to_report(measurement: UplinkMeasurement, decoded: DecodedUplink | None) -> UplinkReport:
    """Combine the receiver's and the decoder's outputs into the input of `RelayControl`."""
    alignment = None
    if measured := measurement.alignment:
        mean_ripple = sum(measured.ripple.tolist()) / len(measured.ripple)
        alignment = Alignment(
            measured.gains, measured.noise, measured.phase, mean_ripple, measured.distortion
        )
    return UplinkReport(
        measurement.cycle,
        measurement.arrivals,
        measurement.warning == conditions.CLIPPING,
        decoded.mode if decoded else None,
        decoded.senders if decoded else 0,
        decoded.rotation if decoded else 0,
        measurement.snr,
        alignment,
    )


def _worst_levels(arrivals: dict[End, Arrival]) -> SignalLevels:
    """Return the lowest uplink and downlink SNRs of the end nodes, in dB, for the gain control.

    The uplink SNR is gain² / noise at the relay. The downlink SNR is what the headers report.
    """
    uplink_snrs_db = []
    downlink_snrs_db = []
    far_clipping = False
    for header, feedback, noise in arrivals.values():
        uplink_snrs_db.append(10 * math.log10(feedback.gain**2 / noise + TINY))
        if header.snr_db is not None:
            downlink_snrs_db.append(header.snr_db)
        far_clipping |= header.clipping
    return SignalLevels(
        snr_db=min(uplink_snrs_db, default=None),
        backoff_db=0.0,
        far_snr_db=min(downlink_snrs_db, default=None),
        far_clipping=far_clipping,
    )
