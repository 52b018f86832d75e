"""Config files: `load` reads one, and `Config` holds every key with its default."""

from gr_pnc.config.loading import load
from gr_pnc.config.schema import Config

__all__ = ["Config", "load"]
