"""Chooses the disk cache in which compiled kernels are kept between runs.

There are three choices, and the first one that works is used:

1. `fingerprint_cache` compiles the least, and loads kernels in the least time and memory. It
   needs private parts of Numba, which any release of Numba may rename or remove.
2. `fallback_cache` is Numba's own cache, in a folder that is named after the source code.
3. With no cache, every run compiles the kernels.

None of them runs machine code that is older than gr-pnc's source code. The private parts are all
checked once, when this module is imported. If one is missing, the user gets one warning.
"""

import logging
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numba
from numba.extending import is_jitted

from gr_pnc.kernels import fallback_cache

_WARNED = "PNC_CACHE_WARNING_GIVEN"
"""An environment variable that stops this process and its children from repeating the warning."""

_incompatibility: str | None = None
"""Why the fingerprint cache cannot be used with the installed Numba, or None if it can."""

_fill_cache: Callable[[], object] | None = None
"""The function that `at_first_miss` was given, until it has been called."""

try:
    from gr_pnc.kernels import fingerprint_cache

    fingerprint_cache.check_numba()
except Exception as error:  # A change inside Numba may raise any exception.
    _incompatibility = " ".join(str(error).split()) or type(error).__name__


def jit_with_cache(function: Callable[..., Any], **options: Any) -> Any:
    """Return `numba.njit(**options)(function)`, with the best disk cache that works."""
    dispatcher = numba.njit(**options)(function)
    if not is_jitted(dispatcher):  # NUMBA_DISABLE_JIT is set, so there is nothing to cache.
        return dispatcher
    if _incompatibility is None:
        fingerprint_cache.attach(dispatcher, on_miss=_fill_cache_once)
        return dispatcher
    cached = fallback_cache.jit_with_numba_cache(function, options)
    _warn_once(has_cache=cached is not None)
    return dispatcher if cached is None else cached


@contextmanager
def at_first_miss(fill: Callable[[], object]) -> Iterator[None]:
    """Call `fill` when, inside this context, a kernel is first missing from the disk cache.

    The kernel is then looked up again, and is compiled in this process only if it is still
    missing. A node uses this to compile in a child process, which keeps its own memory small.

    Only the fingerprint cache reports a miss. With any other choice of cache, `fill` is never
    called, and missing kernels are compiled in this process.

    Args:
        fill: A function that puts kernels into the disk cache. It is called at most once.
    """
    global _fill_cache
    _fill_cache = fill
    try:
        yield
    finally:
        _fill_cache = None


def _fill_cache_once() -> bool:
    """Call and forget the function that `at_first_miss` was given. Return False if none is left."""
    global _fill_cache
    fill = _fill_cache
    if fill is None:
        return False
    _fill_cache = None
    fill()
    return True


def _warn_once(has_cache: bool) -> None:
    """Log that gr-pnc's kernel cache is off, unless this process or a parent has logged it.

    Args:
        has_cache: Whether Numba's own cache is used instead.
    """
    if _WARNED in os.environ:
        return
    os.environ[_WARNED] = "1"
    instead = "Numba's own cache is used" if has_cache else "every run compiles the kernels"
    logging.getLogger(__name__).warning(
        f"gr-pnc's cache of compiled kernels does not work with Numba {numba.__version__} "
        f"({_incompatibility}), so {instead}. The link works, but nodes start more slowly and "
        "need more memory. To cure this, upgrade gr-pnc or install an older Numba."
    )
