"""Copies between NumPy arrays and PMT uniform vectors.

GNU Radio's own conversions make a Python number for each element. A burst at 20 MS/s has about
100,000 samples, and converting it that way takes most of a cycle. Going through
`pmt.deserialize_str` still takes about five times as long as a plain copy.

So this module copies the vector's memory directly. PMT returns the address inside a capsule, which
only `PyCapsule_GetPointer` can open. GNU Radio's Python gateway makes the same ctypes call for
every call of `work`. If the function is missing, GNU Radio's own conversions are used.
"""

import ctypes
from collections.abc import Callable
from typing import Any

import numpy as np
import pmt

from gr_pnc.arrays import Array

VECTOR_TYPES: dict[Any, tuple[Any, Any]] = {
    np.dtype(np.complex64): (pmt.is_c32vector, pmt.make_c32vector),
    np.dtype(np.uint8): (pmt.is_u8vector, pmt.make_u8vector),
    np.dtype(np.float64): (pmt.is_f64vector, pmt.make_f64vector),
}
"""For each dtype that our PDUs use: PMT's test for such a vector, and its constructor."""


def _find_capsule_reader() -> Callable[[Any, None], int] | None:
    """Return CPython's `PyCapsule_GetPointer`, or None if this Python does not export it."""
    # Setting the types on ctypes.pythonapi's own function would change them for GNU Radio too.
    prototype = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    try:
        return prototype(("PyCapsule_GetPointer", ctypes.pythonapi))
    except AttributeError:
        return None


_address_in = _find_capsule_reader()


def array_to_vector(array: Array) -> Any:
    """Copy a contiguous array of shape (n,), with a dtype in `VECTOR_TYPES`, to a PMT vector."""
    if _address_in is None:
        return pmt.to_pmt(array)
    _, make_vector = VECTOR_TYPES[array.dtype]
    vector = make_vector(array.size, 0)
    if array.size:
        target = _address_in(pmt.uniform_vector_writable_elements(vector, 0), None)
        ctypes.memmove(target, array.ctypes.data, array.nbytes)
    return vector


def vector_to_array(vector: Any, dtype: Any) -> Array:
    """Copy a PMT vector, whose n elements must be of type `dtype`, to an array of shape (n,)."""
    if _address_in is None:
        return np.asarray(pmt.to_python(vector), dtype)
    array = np.empty(pmt.length(vector), dtype)
    if array.size:
        source = _address_in(pmt.uniform_vector_elements(vector, 0), None)
        ctypes.memmove(array.ctypes.data, source, array.nbytes)
    return array
