"""Type aliases for NumPy arrays."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

# These two decorators were released in this module, so they stay importable from it.
from gr_pnc.kernels.decorators import inlined, kernel

__all__ = ["Array", "Bits", "Samples", "inlined", "kernel"]

Array = NDArray[Any]
"""An array of any type. The docstring of the function that uses it gives the type and shape."""
Bits = NDArray[np.uint8]
"""An array with one bit, 0 or 1, in each element."""
Samples = NDArray[np.complex64]
"""An array of complex baseband samples, symbols or gains."""
