"""gr-pnc's GNU Radio blocks. docs/blocks.md describes their ports and PDUs."""

from . import installed  # noqa: F401  (first: it explains a GNU Radio that does not import)
from .burst_transmitter import BurstTransmitter
from .correction_sender import CorrectionSender
from .downlink_decoder import DownlinkDecoder
from .downlink_receiver import DownlinkReceiver
from .end_link import EndLink
from .error_meter import ErrorMeter
from .lattice_modulator import LatticeModulator
from .monitor_feed import MonitorFeed
from .monitor_source import MonitorSource
from .qt_views import StatusLine, StripChart
from .radio import Radio
from .relay_link import RelayLink
from .relay_pnc_decoder import RelayPncDecoder
from .sum_channel import SumChannel
from .traffic import Traffic
from .uplink_receiver import UplinkReceiver

__all__ = [
    "BurstTransmitter",
    "CorrectionSender",
    "DownlinkDecoder",
    "DownlinkReceiver",
    "EndLink",
    "ErrorMeter",
    "LatticeModulator",
    "MonitorFeed",
    "MonitorSource",
    "Radio",
    "RelayLink",
    "RelayPncDecoder",
    "StatusLine",
    "StripChart",
    "SumChannel",
    "Traffic",
    "UplinkReceiver",
]
