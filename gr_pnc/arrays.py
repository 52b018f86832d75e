"""Array types, and the one way that hot loops are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

from gr_pnc.kernel_cache import KernelCache

Array = NDArray[Any]
Bits = NDArray[np.uint8]
"""One bit in each element."""
Samples = NDArray[np.complex64]

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function) -> _Function:
    """Compile a hot loop: cached on disk, free of the GIL, and allowed to vectorise."""
    compiled = numba.njit(nogil=True, fastmath=True, error_model="numpy")(function)
    compiled._cache = KernelCache(function)
    return cast(_Function, compiled)
