"""The decorators that compile an inner loop with Numba."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

from gr_pnc.kernels.cache import KernelCache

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
