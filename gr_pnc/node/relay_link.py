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
        """Set up the relay's link layer, which plans each downlink and controls rates and power.

        `schedule` gives the config and the timing of the bursts. `observer` gets the counters and
        the warnings for the user.
        """
        self._schedule = schedule
        self._observer = observer
        self._control = RelayControl(schedule)
        self._absent_after_cycles = schedule.cycles_in(_ABSENT_AFTER_S)
        self._cycles = 0
        self._forwarded_blocks = 0

    def answer(self, measurement: UplinkMeasurement, decoded: DecodedUplink | None) -> RelayAnswer:
        """Plan the downlink that forwards one uplink. Call it for every uplink, even an empty one.

        The downlink starts at (`measurement.cycle` + 1 + `pipeline_depth`) · cycle length, in
        samples. A cycle is one downlink and one uplink, and `pipeline_depth` is the cycles needed
        to prepare a burst. No bytes are forwarded if the uplink was not in the mode that the relay
        expected. This also updates the rate control, the power control, the counters and the
        warning.

        Args:
            measurement: The uplink's cycle number, each received end node's header, channel and
                linear SNR, and the alignment (the two end nodes' gains and relative phase).
            decoded: The decoded bytes with their mode (relaying scheme and rates) and their
                senders, or None if no end node sent a payload.

        Returns:
            - `payload`: the bytes to broadcast (`data`), the number of their `mode` (relaying
              scheme and rates), and their number of `blocks` (fixed-size groups of bits).
            - `header`: the downlink header's bytes.
            - `waveform`: the burst's start is `origin` + `timing.start`, in samples.
            - `levels`, for the radio's gain control: `snr_db` is the lower uplink SNR of the two
              end nodes, and `far_snr_db` the lower downlink SNR that they report.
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
        """Count one cycle (one downlink and one uplink), and report to the node's supervisor.

        The counters are the elapsed seconds and the total of forwarded code blocks. The warning is
        the receiver's, or else names the end nodes that have been silent for over a second. A
        listener, which collects a simulation's statistics, gets the cycle number and `decoded`.

        Args:
            measurement: The receiver's result. Only its cycle number and its warning are read.
            decoded: The decoded bytes, with the number of their mode (relaying scheme and rates),
                their senders, and the robot's rotation in steps of 90°. It is None with no payload.
        """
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
    """Combine what the relay measured and decoded of one uplink, for its rate and power control.

    The result copies these fields of `measurement`:

    - `cycle`: the uplink's cycle number.
    - `arrivals`: {end node: (header, measured channel, linear noise power)}.
    - `snr`: {end node: linear SNR in each quarter of the payload in time, of shape (4,)}.
    - `alignment`, or None: the linear amplitude `gains`, (2, 4), with the robot's row first; the
      linear `noise` power, (4,); the robot's `phase` minus the controller's in radians, (4,); and
      the linear `distortion` power. Its `ripple` is the share of power in which the two frequency
      responses differ, 0 to 1. Only its mean over the quarters is kept.

    The `warning` becomes a flag that says whether the receiver clips.

    Args:
        measurement: What the receiver measured, as listed above.
        decoded: Gives the number of the `mode` (relaying scheme and rates), the `senders` (1 robot,
            2 controller, 3 both), and the robot's `rotation` in steps of 90°. None, for no payload,
            gives None, 0 and 0.

    Returns:
        One record with all of these values.
    """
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
    """Return the lowest uplink and downlink SNRs of the end nodes, for the radio's gain control.

    Args:
        arrivals: For each received end node, its header, its linear amplitude gain at the relay,
            and the linear noise power in a resource element.

    Returns:
        `snr_db`, the lowest uplink SNR gain² / noise, in dB; `far_snr_db`, the lowest downlink SNR
        in dB that a header reports; and `far_clipping`, whether any end node's receiver clips. An
        SNR is None if there is none. The relay's power back-off is always 0 dB.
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
