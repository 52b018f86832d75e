"""gr-pnc's GNU Radio blocks. docs/blocks.md describes their ports and PDUs."""

from . import installed  # noqa: F401  (first: it explains a GNU Radio that does not import)
from .burst_transmitter import BurstTransmitter
from .correction_sender import CorrectionSender
from .downlink_decoder import DownlinkDecoder
from .downlink_receiver import DownlinkReceiver
from .end_link import EndLink
from .lattice_modulator import LatticeModulator
from .radio import Radio
from .relay_link import RelayLink
from .relay_pnc_decoder import RelayPncDecoder
from .traffic import Traffic
from .uplink_receiver import UplinkReceiver

__all__ = [
    "BurstTransmitter",
    "CorrectionSender",
    "DownlinkDecoder",
    "DownlinkReceiver",
    "EndLink",
    "LatticeModulator",
    "Radio",
    "RelayLink",
    "RelayPncDecoder",
    "Traffic",
    "UplinkReceiver",
]
