"""The released import path of `gr_pnc.link.format.mode_space`."""

from gr_pnc.link.format.mode_space import ModeSpace

__all__ = ["ModeSpace"]
