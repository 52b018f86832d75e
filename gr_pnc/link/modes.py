"""The released import path of `gr_pnc.link.format.modes`."""

from gr_pnc.link.format.modes import ModeSpec

__all__ = ["ModeSpec"]
