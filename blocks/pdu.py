"""Standard PDUs to and from NumPy, fifteen times faster than `pmt.to_python` and `pmt.to_pmt`."""

import ctypes
from functools import lru_cache
from typing import Any

import numpy as np
import pmt

from gr_pnc.arrays import Array, Samples
from gr_pnc.errors import BadInput

# Our own prototype: setting types on ctypes.pythonapi's would change them for GNU Radio too.
_address = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)
_VECTORS: dict[Any, tuple[Any, Any]] = {
    np.dtype(np.complex64): (pmt.is_c32vector, pmt.make_c32vector),
    np.dtype(np.uint8): (pmt.is_u8vector, pmt.make_u8vector),
    np.dtype(np.float64): (pmt.is_f64vector, pmt.make_f64vector),
}
NO_SAMPLES = np.zeros(0, np.complex64)

symbol = lru_cache(maxsize=1024)(pmt.intern)
# Most numbers recur in every cycle, and a call into PMT costs far more than a look-up.
_SCALARS: dict[type, Any] = {
    bool: {False: pmt.PMT_F, True: pmt.PMT_T}.get,
    int: lru_cache(maxsize=64)(pmt.from_long),
    float: pmt.from_double,
    str: symbol,
}


def to_pmt(value: Any) -> Any:
    if scalar := _SCALARS.get(type(value)):
        return scalar(value)
    if isinstance(value, bytes):
        value = np.frombuffer(value, np.uint8)
    if isinstance(value, np.ndarray):
        kind = {"c": np.complex64, "f": np.float64}.get(value.dtype.kind, np.uint8)
        array = np.ascontiguousarray(value, kind)
        vector = _VECTORS[array.dtype][1](array.size, 0)
        if array.size:
            target = _address(pmt.uniform_vector_writable_elements(vector, 0), None)
            ctypes.memmove(target, array.ctypes.data, array.nbytes)
        return vector
    return to_pmt(value.item()) if isinstance(value, np.generic) else pmt.to_pmt(value)


def from_pmt(value: Any) -> Any:
    if pmt.is_integer(value):
        return pmt.to_long(value)
    if pmt.is_bool(value):
        return pmt.to_bool(value)
    if pmt.is_real(value):
        return pmt.to_double(value)
    for dtype, (is_kind, _) in _VECTORS.items():
        if is_kind(value):
            array = np.empty(pmt.length(value), dtype)
            if array.size:
                source = _address(pmt.uniform_vector_elements(value, 0), None)
                ctypes.memmove(array.ctypes.data, source, array.nbytes)
            return array
    return pmt.to_python(value)


def make(data: bytes | Array, meta: Any = None, **fields: Any) -> Any:
    """A PDU whose metadata is `meta`, a PMT dictionary, with `fields` added; None adds nothing."""
    meta = pmt.PMT_NIL if meta is None else meta
    for key, value in fields.items():
        if value is not None:
            meta = pmt.dict_add(meta, symbol(key), to_pmt(value))
    return pmt.cons(meta, to_pmt(data))


class Pdu:
    """A received PDU. Only what is asked for is converted."""

    def __init__(self, message: Any) -> None:
        if not pmt.is_pair(message) or not pmt.is_uniform_vector(pmt.cdr(message)):
            raise BadInput("it takes PDUs, which are pairs of a dictionary and a vector")
        self.meta, self._vector = pmt.car(message), pmt.cdr(message)
        self.size: int = pmt.length(self._vector)

    def get(self, key: str, default: Any = None) -> Any:
        value = pmt.dict_ref(self.meta, symbol(key), pmt.PMT_NIL)
        return default if value is pmt.PMT_NIL else from_pmt(value)

    def __getitem__(self, key: str) -> Any:
        if (value := self.get(key)) is None:
            raise BadInput(f"a PDU lacks `{key}`; see the block's documentation for what it takes")
        return value

    def only(self, *keys: str) -> Any:
        """The metadata, cut to these keys."""
        meta = pmt.make_dict()
        for key in map(symbol, keys):
            if (value := pmt.dict_ref(self.meta, key, pmt.PMT_NIL)) is not pmt.PMT_NIL:
                meta = pmt.dict_add(meta, key, value)
        return meta

    @property
    def payload(self) -> bytes:
        if self.size and not pmt.is_u8vector(self._vector):
            raise BadInput("it takes PDUs of bytes")
        return bytes(from_pmt(self._vector).tobytes()) if self.size else b""

    @property
    def samples(self) -> Samples:
        if self.size and not pmt.is_c32vector(self._vector):
            raise BadInput("it takes PDUs of complex samples")
        return np.asarray(from_pmt(self._vector)) if self.size else NO_SAMPLES
