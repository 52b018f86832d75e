"""The outputs of the two receivers. Each gives one record per cycle, even if nothing arrived.

A segment is a quarter of a burst's payload, in time.
"""

from typing import NamedTuple

from gr_pnc.arrays import Array
from gr_pnc.link.format.headers import Arrival
from gr_pnc.node.records.bursts import Waveform
from gr_pnc.node.records.symbols import DownlinkSymbols, UplinkSymbols
from gr_pnc.phy.estimation.feedback import Feedback
from gr_pnc.roles import End


class UplinkAlignment(NamedTuple):
    """How well the two end nodes' signals were aligned at the relay.

    Attributes:
        gains: The amplitude gain of each end node in each segment, of shape (2, segments). The
            robot's row is first. Each is the root of the harmonic mean power over the subcarriers.
        noise: The noise power in a resource element, of shape (segments,).
        phase: The robot's phase minus the controller's, in radians, of shape (segments,).
        ripple: The share of the power in which the two frequency responses differ, 0 to 1, of
            shape (segments,).
        distortion: The part of the noise power that grows with the end nodes' transmit power.
        mismatch: The rms difference between the two end nodes' lattice steps at the relay,
            relative to the controller's.
    """

    gains: Array
    noise: Array
    phase: Array
    ripple: Array
    distortion: float
    mismatch: float


class UplinkMeasurement(NamedTuple):
    """What the relay's receiver measured in one cycle.

    Attributes:
        cycle: The number of the cycle, counted from time zero.
        arrivals: The header and the channel of each end node whose control symbols or ranging
            probe arrived.
        snr: For each end node that sent a payload, its SNR as a power ratio, of shape (segments,).
        alignment: The alignment, or None unless both end nodes sent a payload.
        warning: What is wrong with the reception, in words, or None.
    """

    cycle: int
    arrivals: dict[End, Arrival]
    snr: dict[End, Array]
    alignment: UplinkAlignment | None
    warning: str | None


class UplinkReception(NamedTuple):
    """The output of the relay's receiver.

    Attributes:
        time: The end of the samples that the receiver has used.
        horizon: No later reception leads to a burst that starts before this time.
        measurement: The measurement, or None when the receiver has only just started.
        payload: The symbols for the decoder, or None if no end node sent any.
    """

    time: int
    horizon: int
    measurement: UplinkMeasurement | None = None
    payload: UplinkSymbols | None = None


class DownlinkMeasurement(NamedTuple):
    """What an end node measured on one downlink.

    Attributes:
        snr_db: The median of the segments' SNRs.
        dip_db: How far the worst segment's SNR lies below that median.
        cfo_hz: The carrier frequency offset of the relay against this node.
        feedback: The relay's measurement of each end node's uplink, from the header.
    """

    snr_db: float
    dip_db: float
    cfo_hz: float
    feedback: dict[End, Feedback]


class UplinkGrant(NamedTuple):
    """The uplink that an end node may send in answer to a downlink, as its link stage sees it.

    Attributes:
        cycle: The number of the uplink.
        mode: The number of its mode.
        has_payload: Whether it may carry data. It may not until the calibration is done.
        headroom: The power headroom, as the amplitude gain at the relay that full power gives.
        backoff_db: How far below full power the burst goes.
        precoded: Whether the precoder set the burst's weights.
        clipping: Whether this end node's receiver clips, which the header tells the relay.
    """

    cycle: int
    mode: int
    has_payload: bool
    headroom: float
    backoff_db: float
    precoded: bool
    clipping: bool


class UplinkPlan(NamedTuple):
    """The plan of the uplink that answers a downlink.

    Attributes:
        grant: The part for the link stage.
        waveform: The part for the burst transmitter.
        far_snr_db: The SNR that full power gives at the relay, or None if it is not known.
        far_clipping: Whether the relay's receiver clips.
    """

    grant: UplinkGrant
    waveform: Waveform
    far_snr_db: float | None
    far_clipping: bool


class DownlinkReception(NamedTuple):
    """The output of an end node's receiver.

    Attributes:
        time: The end of the samples that the receiver has used.
        horizon: No later reception leads to a burst that starts before this time.
        warning: What is wrong with the reception, in words, or None.
        measurement: The measurement, or None if no downlink was received.
        payload: The symbols for the decoder, or None if no downlink was received.
        plan: The uplink to send in answer, or None if the end node must stay silent.
    """

    time: int
    horizon: int
    warning: str | None = None
    measurement: DownlinkMeasurement | None = None
    payload: DownlinkSymbols | None = None
    plan: UplinkPlan | None = None


class DecodedDownlink(NamedTuple):
    """The input of an end node's link stage: a reception, with its symbols decoded.

    Attributes:
        time: The end of the samples that the receiver has used.
        data: The other end node's bytes. They are empty if none arrived.
        mode: The number of the mode in which they were sent.
        cycle: The number of the uplink in which they were sent.
        warning: What is wrong with the reception, in words, or None.
        snr_db: The median of the segments' SNRs, or None if no downlink was received.
        dip_db: How far the worst segment's SNR lies below that median.
        grant: The uplink to send in answer, or None if the end node must stay silent.
    """

    time: int
    data: bytes
    mode: int
    cycle: int
    warning: str | None
    snr_db: float | None
    dip_db: float
    grant: UplinkGrant | None
