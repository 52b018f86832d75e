"""The released import path of `gr_pnc.link.format.mcs_table`."""

from gr_pnc.link.format.mcs_table import Mcs

__all__ = ["Mcs"]
