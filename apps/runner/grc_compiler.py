"""GRC's own compiler, as `pnc` runs it in a process of its own."""

import os
from contextlib import suppress
from typing import Any

from gr_pnc.host.files import cache_dir


def main() -> None:
    from gnuradio import gr
    from gnuradio.grc import compiler
    from gnuradio.grc.core import Constants, platform

    stock = os.path.join(gr.prefix(), "share", "")

    class Cache(platform.Cache):  # type: ignore[misc]
        """GRC's cache of block pages misses a quick edit, and fails if it cannot be saved."""

        def load(self) -> None:
            try:
                super().load()
                if not all({"cached-at", "data"} <= each.keys() for each in self.cache.values()):
                    raise KeyError
            except (AttributeError, KeyError):
                self.cache: dict[str, Any] = {}

        def get_or_load(self, filename: str) -> Any:
            if not filename.startswith(stock):
                self.cache.pop(filename, None)
            return super().get_or_load(filename)

        def save(self) -> None:
            self.cache = {name: page for name, page in self.cache.items() if name.startswith(stock)}
            with suppress(OSError):
                super().save()

    Constants.CACHE_FILE, platform.Cache = str(cache_dir() / "grc-blocks.json"), Cache
    compiler.main()
