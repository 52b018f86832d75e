"""The outputs of the link stages, and the input and output of the burst transmitter."""

from typing import NamedTuple

from gr_pnc.arrays import Samples
from gr_pnc.node.records.symbols import Payload
from gr_pnc.phy.ofdm import Timing


class Waveform(NamedTuple):
    """When, on what carrier and with what precoding a burst is sent.

    Attributes:
        timing: The burst's start in samples from `origin`, and its clock and carrier offsets.
        origin: The time from which `timing` counts. It is 0 until the clock is too large for a
            float to hold a fraction of a sample.
        weights: The precoder's weight on each used subcarrier, as a share of full amplitude,
            complex64, of shape (used,). The relay does not precode, and has None.
        is_probe: Whether the burst is only a ranging probe, which finds the timing advance.
    """

    timing: Timing
    origin: int = 0
    weights: Samples | None = None
    is_probe: bool = False


class Burst(NamedTuple):
    """An OFDM burst for the radio.

    Attributes:
        start: The time of the first sample.
        samples: The samples, complex64, of shape (samples,). Full scale is 1.
    """

    start: int
    samples: Samples


class SignalLevels(NamedTuple):
    """What a radio's automatic gain control needs to know of one cycle.

    At the relay, each figure is that of the worse end node. None means that it was not measured.

    Attributes:
        snr_db: The SNR at this node's receiver.
        backoff_db: How far below full power this node sends.
        far_snr_db: The SNR that this node's full power gives at the far receiver.
        far_clipping: Whether the far receiver clips.
    """

    snr_db: float | None = None
    backoff_db: float | None = None
    far_snr_db: float | None = None
    far_clipping: bool | None = None


class RelayAnswer(NamedTuple):
    """The output of the relay's link stage: all that makes one downlink.

    Attributes:
        payload: The bytes to broadcast.
        header: The packed `RelayHeader`.
        waveform: When to send the burst.
        levels: The measurements for the automatic gain control.
    """

    payload: Payload
    header: bytes
    waveform: Waveform
    levels: SignalLevels


class EndAnswer(NamedTuple):
    """The output of an end node's link stage: the contents of one uplink.

    Attributes:
        payload: The bytes to send.
        header: The packed `EndHeader`.
        cycle: The number of the uplink.
    """

    payload: Payload
    header: bytes
    cycle: int


class Transmission(NamedTuple):
    """The output of a whole node in one cycle.

    Attributes:
        burst: The burst to send, or None if the node stays silent.
        horizon: The node promises that no burst of a later cycle starts before this time.
        levels: The measurements for the automatic gain control.
        is_last: Whether the node has finished, and sends nothing after this.
    """

    burst: Burst | None
    horizon: int
    levels: SignalLevels = SignalLevels()
    is_last: bool = False
