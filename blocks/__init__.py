"""gr-pnc's GNU Radio blocks. docs/blocks.md describes their ports and PDUs."""

# `installed` must come first, because it explains why GNU Radio cannot be imported.
from gr_pnc.blocks.runtime import installed, pdu, supervision  # noqa: F401

# isort: split
from gr_pnc.blocks.gui.monitor_feed import MonitorFeed
from gr_pnc.blocks.gui.monitor_source import MonitorSource
from gr_pnc.blocks.gui.qt_views import StatusLine, StripChart
from gr_pnc.blocks.lattice.correction_sender import CorrectionSender
from gr_pnc.blocks.lattice.downlink_decoder import DownlinkDecoder
from gr_pnc.blocks.lattice.error_meter import ErrorMeter
from gr_pnc.blocks.lattice.lattice_modulator import LatticeModulator
from gr_pnc.blocks.lattice.relay_pnc_decoder import RelayPncDecoder
from gr_pnc.blocks.lattice.sum_channel import SumChannel
from gr_pnc.blocks.link.burst_transmitter import BurstTransmitter
from gr_pnc.blocks.link.downlink_receiver import DownlinkReceiver
from gr_pnc.blocks.link.end_link import EndLink
from gr_pnc.blocks.link.relay_link import RelayLink
from gr_pnc.blocks.link.traffic import Traffic
from gr_pnc.blocks.link.uplink_receiver import UplinkReceiver
from gr_pnc.blocks.radio.radio import Radio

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
