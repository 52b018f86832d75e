"""The decorators that compile an inner loop to machine code with Numba."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba.extending import register_jitable

from gr_pnc.kernels.cache import jit_with_cache

_Function = TypeVar("_Function", bound=Callable[..., Any])
_OPTIONS = {
    "fastmath": True,  # The compiler may reorder floating-point operations, to vectorise them.
    "error_model": "numpy",  # A division by zero raises no exception.
    "no_cfunc_wrapper": True,  # No entry point for C is needed, which saves compilation time.
}


def kernel(function: _Function) -> _Function:
    """Make `function` a compiled kernel, which Python and other kernels can call.

    Numba compiles it at the first call with each set of argument types, and the machine code is
    cached on disk. The kernel releases the global interpreter lock (GIL) while it runs. It does
    not check array indices, and it may reorder floating-point operations (fastmath).
    """
    return cast(_Function, jit_with_cache(function, nogil=True, **_OPTIONS))


def inlined(function: _Function) -> _Function:
    """Make `function` a helper that is compiled into each kernel that calls it.

    Such a helper compiles faster than a kernel, and has no call overhead. When Python calls it,
    it runs as plain Python.
    """
    function.is_inlined = True  # type: ignore[attr-defined]  # `fingerprint` reads this mark.
    return cast(_Function, register_jitable(forceinline=True, **_OPTIONS)(function))
