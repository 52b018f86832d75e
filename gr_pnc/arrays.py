"""Array types, and the one way that hot loops are compiled."""

import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Bits = NDArray[np.uint8]
"""One bit in each element."""
Samples = NDArray[np.complex64]

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function) -> _Function:
    """Compile a hot loop: cached on disk, free of the GIL, and allowed to vectorise."""
    compiled = numba.njit(cache=True, nogil=True, fastmath=True, error_model="numpy")(function)
    # Numba watches only a kernel's own file, and would keep a stale copy of a neighbour's code.
    with suppress(AttributeError, OSError):
        index = compiled._cache._cache_file
        index._source_stamp = _newest_source(os.path.dirname(function.__code__.co_filename))
    return cast(_Function, compiled)


@cache
def _newest_source(folder: str) -> float:
    return max(entry.stat().st_mtime for entry in os.scandir(folder) if entry.name.endswith(".py"))
