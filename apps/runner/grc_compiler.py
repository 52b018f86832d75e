"""Runs GNU Radio Companion's (GRC's) compiler. `pnc` starts this in a separate process."""

import os
from contextlib import suppress
from typing import Any

from gr_pnc.host.files import cache_dir


def main() -> None:
    """Compile the .grc file named on the command line, with our own cache of block descriptions."""
    from gnuradio import gr
    from gnuradio.grc import compiler
    from gnuradio.grc.core import Constants, platform

    stock_folder = os.path.join(gr.prefix(), "share", "")

    class Cache(platform.Cache):  # type: ignore[misc]
        """Caches the descriptions of GNU Radio's own blocks only.

        GRC's cache misses an edit that closely follows another, and fails if it cannot be saved.
        """

        def load(self) -> None:
            """Read the cache file, and start with an empty cache if that file is damaged."""
            try:
                super().load()
                if not all({"cached-at", "data"} <= each.keys() for each in self.cache.values()):
                    raise KeyError
            except (AttributeError, KeyError):
                self.cache: dict[str, Any] = {}

        def get_or_load(self, filename: str) -> Any:
            """Return a parsed block description. It is read afresh unless it is GNU Radio's."""
            if not filename.startswith(stock_folder):
                self.cache.pop(filename, None)
            return super().get_or_load(filename)

        def save(self) -> None:
            """Write the descriptions of GNU Radio's own blocks to the cache file, if possible."""
            self.cache = {
                name: entry for name, entry in self.cache.items() if name.startswith(stock_folder)
            }
            with suppress(OSError):
                super().save()

    Constants.CACHE_FILE = str(cache_dir() / "grc-blocks.json")
    platform.Cache = Cache
    compiler.main()
