"""Standard PDUs to and from NumPy, fifteen times faster than `pmt.to_python` and `pmt.to_pmt`."""

import ctypes
from collections.abc import Mapping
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
_KINDS = {"c": np.complex64, "f": np.float64}
_NIL = pmt.PMT_NIL
NO_SAMPLES = np.zeros(0, np.complex64)

symbol = lru_cache(maxsize=1024)(pmt.intern)
# Most numbers recur in every cycle, and a call into PMT costs far more than a look-up.
_SCALARS: dict[type, Any] = {
    bool: {False: pmt.PMT_F, True: pmt.PMT_T}.get,
    int: lru_cache(maxsize=64)(pmt.from_long),
    float: pmt.from_double,
    str: symbol,
}


def _plain(value: Any) -> Any:
    """What the value would be after a trip through a PMT."""
    if type(value) in _SCALARS:
        return value
    if isinstance(value, np.ndarray):
        if value.ndim == 1 and value.dtype in _VECTORS and value.flags.c_contiguous:
            return value
        return np.ascontiguousarray(value, _KINDS.get(value.dtype.kind, np.uint8)).ravel()
    if isinstance(value, bytes):
        return np.frombuffer(value, np.uint8)
    return value.item() if isinstance(value, np.generic) else value


def to_pmt(value: Any) -> Any:
    if not isinstance(value := _plain(value), np.ndarray):
        return _SCALARS.get(type(value), pmt.to_pmt)(value)
    vector = _VECTORS[value.dtype][1](value.size, 0)
    if value.size:
        target = _address(pmt.uniform_vector_writable_elements(vector, 0), None)
        ctypes.memmove(target, value.ctypes.data, value.nbytes)
    return vector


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


Meta = tuple[Any, Mapping[str, Any]]
"""A PDU's metadata: a PMT dictionary that came from outside, and our fields over it."""
_NO_META: Meta = _NIL, {}


class Pdu:
    """A PDU, received as a PMT or made here. Only what is asked for is ever converted.

    Its arrays may be shared with other blocks, so they are not to be written to.
    """

    __slots__ = ("_data", "_fields", "_outer", "size")

    def __init__(self, message: Any) -> None:
        if not pmt.is_pair(message) or not pmt.is_uniform_vector(pmt.cdr(message)):
            raise BadInput("it takes PDUs, which are pairs of a dictionary and a vector")
        self._outer, self._data = pmt.car(message), pmt.cdr(message)
        self._fields: dict[str, Any] = {}
        self.size: int = pmt.length(self._data)

    @classmethod
    def of(cls, data: bytes | Array, meta: Meta | None, fields: Mapping[str, Any]) -> "Pdu":
        """With `fields` added to `meta`; a value of None adds nothing."""
        made = cls.__new__(cls)
        made._outer, earlier = meta or _NO_META
        made._fields = merged = {**earlier, **fields}
        for key, value in fields.items():
            if value is None:
                merged[key] = earlier.get(key)
        made._data = data if type(data) is bytes else _plain(data)
        made.size = len(made._data)
        return made

    @property
    def meta(self) -> Meta:
        return self._outer, self._fields

    def as_message(self) -> Any:
        meta, fields = self.meta
        for key, value in fields.items():
            if value is not None:
                meta = pmt.dict_add(meta, symbol(key), to_pmt(value))
        return pmt.cons(meta, to_pmt(self._data))

    def get(self, key: str, default: Any = None) -> Any:
        if (value := self._fields.get(key)) is not None:
            return value if type(value) in _SCALARS else _plain(value)
        if self._outer is _NIL:
            return default
        value = pmt.dict_ref(self._outer, symbol(key), _NIL)
        return default if value is _NIL else from_pmt(value)

    def __getitem__(self, key: str) -> Any:
        if type(value := self._fields.get(key)) in _SCALARS:
            return value
        if (value := self.get(key)) is None:
            raise BadInput(f"a PDU lacks `{key}`; see the block's documentation for what it takes")
        return value

    def only(self, *keys: str) -> Meta:
        """The metadata, cut to these keys."""
        return _NIL, {key: self.get(key) for key in keys}

    def _array(self, dtype: type, name: str) -> Array:
        if not self.size:
            return np.zeros(0, dtype)
        if not isinstance(data := self._data, np.ndarray):
            self._data = data = _plain(data) if type(data) is bytes else from_pmt(data)
        if data.dtype.type is not dtype:
            raise BadInput(f"it takes PDUs of {name}")
        array: Array = data
        return array

    @property
    def payload(self) -> bytes:
        data = self._data
        return data if type(data) is bytes else self._array(np.uint8, "bytes").tobytes()

    @property
    def samples(self) -> Samples:
        return self._array(np.complex64, "complex samples")


def make(data: bytes | Array, **fields: Any) -> Any:
    """A standard PDU."""
    return Pdu.of(data, None, fields).as_message()
