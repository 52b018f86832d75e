"""Numba's own disk cache (`cache=True`), in a folder that is named after the source code.

Numba compiles a cached kernel again only when the kernel's own file changes. It would run stale
machine code after an edit to a helper or a constant in another file. So the folder's name holds a
digest of all of gr-pnc's source files, and any edit starts a new, empty cache. Old folders may be
deleted. This module uses no private part of Numba.
"""

import hashlib
import inspect
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np

from gr_pnc.host.files import cache_dir

_DIGEST_DIGITS = 16
"""Hexadecimal digits of the digest in a folder's name. Fewer would make a collision likelier."""


def jit_with_numba_cache(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """Return `numba.njit(cache=True, **options)(function)`, cached in a folder that is never stale.

    The folder lies in `NUMBA_CACHE_DIR` if that is set, and otherwise in gr-pnc's cache folder.
    Its name changes whenever the source code does.

    Returns:
        The Numba dispatcher, or None if Numba cannot keep its cache in that folder.
    """
    try:
        parent = numba.config.CACHE_DIR or cache_dir()
        folder = Path(parent, f"kernels-{_source_digest(function)[:_DIGEST_DIGITS]}")
        with numba_cache_folder(folder):
            dispatcher = numba.njit(cache=True, **options)(function)
        # Numba silently picks another folder if it cannot write to ours.
        return dispatcher if Path(dispatcher.stats.cache_path).is_relative_to(folder) else None
    except Exception:  # The caller warns, and compiles without a cache.
        return None


@contextmanager
def numba_cache_folder(folder: Path) -> Iterator[None]:
    """Make the Numba caches that are created inside this context keep their files in `folder`."""
    previous = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder)
    try:
        yield
    finally:
        numba.config.CACHE_DIR = previous


def _source_digest(function: Callable[..., Any]) -> str:
    """Return a hexadecimal SHA-256 digest of the source files that a kernel may depend on.

    These are the files of gr-pnc. For a user's kernel they also include the files of its
    top-level package or, if it is in no package, the Python files in its folder. Code that the
    kernel takes from anywhere else is not covered.
    """
    package = function.__module__.partition(".")[0]
    if package == "gr_pnc":
        return _gr_pnc_digest()
    folders = getattr(sys.modules[package], "__path__", None)
    if folders is None:
        files = list(Path(inspect.getfile(function)).parent.glob("*.py"))
    else:
        files = [file for folder in folders for file in Path(folder).rglob("*.py")]
    return _digest_files(files, prefix=_gr_pnc_digest())


@cache
def _gr_pnc_digest() -> str:
    """Return a hexadecimal digest of gr-pnc's source files and the Numba and NumPy versions."""
    files = Path(__file__).parents[1].rglob("*.py")
    return _digest_files(files, prefix=f"{numba.__version__} {np.__version__}")


def _digest_files(files: Iterable[Path], prefix: str) -> str:
    """Return the hexadecimal SHA-256 digest of `prefix` and the contents of `files`."""
    digest = hashlib.sha256(prefix.encode())
    for file in sorted(files):
        if file.is_file():  # An editor's lock file may be a broken link.
            digest.update(hashlib.sha256(file.read_bytes()).digest())
    return digest.hexdigest()
