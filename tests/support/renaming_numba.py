"""Runs small kernels on a Numba in which some names have been renamed, and prints what happened.

Usage: python renaming_numba.py NAME... It writes two modules into the working directory. An import
hook renames each NAME wherever it is a word in Numba's source, and changes no installed file.
"""

import importlib
import json
import os
import re
import sys
from importlib.machinery import PathFinder, SourceFileLoader
from importlib.util import spec_from_file_location
from pathlib import Path

NAMES = sys.argv[1:]
SUFFIX = "_renamed"
PATTERN = re.compile(rf"\b({'|'.join(NAMES)})\b")

OUTER = """
from gr_pnc.kernels.decorators import kernel
import cached_inner

@kernel
def outer(x):
    return cached_inner.SCALE * x + 1
"""


class RenamingLoader(SourceFileLoader):
    def get_code(self, name):
        source = Path(self.path).read_text(encoding="utf-8")
        if not PATTERN.search(source):
            return super().get_code(self.name)
        return compile(PATTERN.sub(rf"\1{SUFFIX}", source), self.path, "exec", dont_inherit=True)


class RenamingFinder:
    @staticmethod
    def find_spec(name, path, target=None):
        if name.partition(".")[0] != "numba":
            return None
        if PATTERN.search(name):
            raise ModuleNotFoundError(f"No module named {name!r}", name=name)
        spec = PathFinder.find_spec(name.replace(SUFFIX, ""), path)
        if spec is None or not str(spec.origin).endswith(".py"):
            return spec
        return spec_from_file_location(
            name,
            spec.origin,
            loader=RenamingLoader(name, spec.origin),
            submodule_search_locations=spec.submodule_search_locations,
        )


def run_kernel(scale):
    """Import the kernel again with a constant from another file; return (result, was it cached)."""
    for name, text in (("cached_outer", OUTER), ("cached_inner", f"SCALE = {scale}\n")):
        Path(f"{name}.py").write_text(text)
        sys.modules.pop(name, None)
    importlib.invalidate_caches()
    outer = importlib.import_module("cached_outer").outer
    return outer(10), bool(outer.stats.cache_hits)


def main():
    sys.dont_write_bytecode = True
    sys.path.insert(0, os.getcwd())
    sys.meta_path.insert(0, RenamingFinder)
    from gr_pnc.codes.coset_search import _popcount
    from gr_pnc.kernels.cache import at_first_miss

    with at_first_miss(lambda: None):  # A node starts like this.
        assert _popcount(0b1011) == 3
    print(json.dumps([run_kernel(2), run_kernel(2), run_kernel(3)]))


if __name__ == "__main__":
    main()
