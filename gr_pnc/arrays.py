"""Array types, and the one way that hot loops are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from gr_pnc.kernel_cache import KernelCache

Array = NDArray[Any]
Bits = NDArray[np.uint8]
"""One bit in each element."""
Samples = NDArray[np.complex64]

_Function = TypeVar("_Function", bound=Callable[..., Any])
_OPTIONS = {"fastmath": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: _Function) -> _Function:
    """Compile a hot loop: cached on disk, free of the GIL, and allowed to vectorise."""
    compiled = numba.njit(nogil=True, **_OPTIONS)(function)
    compiled._cache = KernelCache(function)
    return cast(_Function, compiled)


def inlined(function: _Function) -> _Function:
    """A few lines that kernels share. They compile faster than a kernel, and cost no call."""
    function.is_inlined = True  # type: ignore[attr-defined]
    return cast(_Function, register_jitable(forceinline=True, **_OPTIONS)(function))
