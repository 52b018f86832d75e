"""GNU Radio's protocol data units (PDUs), and their conversion to and from Python values.

A PDU is a pair of polymorphic types (PMTs): a dictionary of metadata, and a uniform vector of bytes
or complex samples. These conversions are about fifteen times as fast as `pmt.to_python` and
`pmt.to_pmt`.
"""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import pmt

from gr_pnc.arrays import Array, Samples
from gr_pnc.blocks.runtime.pmt_vectors import VECTOR_TYPES, array_to_vector, vector_to_array
from gr_pnc.errors import BadInput

NO_SAMPLES = np.zeros(0, np.complex64)

symbol = lru_cache(maxsize=1024)(pmt.intern)
"""Return the PMT symbol for a string."""

_NIL = pmt.PMT_NIL
_DTYPE_FOR_KIND = {"c": np.complex64, "f": np.float64}
"""The dtype that carries each kind of NumPy array in a PDU. All other kinds become uint8."""
# Most integers recur in every cycle, and a call into PMT costs far more than a look-up.
_SCALAR_TO_PMT: dict[type, Any] = {
    bool: {False: pmt.PMT_F, True: pmt.PMT_T}.get,
    int: lru_cache(maxsize=64)(pmt.from_long),
    float: pmt.from_double,
    str: symbol,
}


def _normalise(value: Any) -> Any:
    """Return a value as it would be after conversion to a PMT and back.

    An array becomes contiguous and one-dimensional, of complex64, float64 or uint8. Bytes become a
    uint8 array, and a NumPy scalar becomes a Python number. So a block sees the same values,
    whether a PDU reaches it by a direct call or through GNU Radio's queue.
    """
    if type(value) in _SCALAR_TO_PMT:
        return value
    if isinstance(value, np.ndarray):
        if value.ndim == 1 and value.dtype in VECTOR_TYPES and value.flags.c_contiguous:
            return value
        return np.ascontiguousarray(value, _DTYPE_FOR_KIND.get(value.dtype.kind, np.uint8)).ravel()
    if isinstance(value, bytes):
        return np.frombuffer(value, np.uint8)
    return value.item() if isinstance(value, np.generic) else value


def to_pmt(value: Any) -> Any:
    """Convert a Python value to a PMT. Arrays and bytes become c32, f64 or u8 vectors."""
    value = _normalise(value)
    if isinstance(value, np.ndarray):
        return array_to_vector(value)
    return _SCALAR_TO_PMT.get(type(value), pmt.to_pmt)(value)


def from_pmt(value: Any) -> Any:
    """Convert a PMT to a Python value. A uniform vector becomes an array of shape (n,)."""
    if pmt.is_integer(value):
        return pmt.to_long(value)
    if pmt.is_bool(value):
        return pmt.to_bool(value)
    if pmt.is_real(value):
        return pmt.to_double(value)
    for dtype, (has_dtype, _) in VECTOR_TYPES.items():
        if has_dtype(value):
            return vector_to_array(value, dtype)
    return pmt.to_python(value)


Meta = tuple[Any, Mapping[str, Any]]
"""A PDU's metadata: a PMT dictionary from another block, and Python values that override it."""
_NO_META: Meta = (_NIL, {})


class Pdu:
    """A PDU that was received as a PMT or made in Python. Each part is converted only on demand.

    Other blocks may share its arrays, so do not write to them.

    Attributes:
        size: The length of its vector, in bytes or in samples.
    """

    __slots__ = ("_data", "_fields", "_pmt_dict", "size")

    def __init__(self, message: Any) -> None:
        """Wrap a GNU Radio message, or raise BadInput if it is not a PDU."""
        if not pmt.is_pdu(message):
            raise BadInput("it takes PDUs, which are pairs of a dictionary and a vector")
        self._pmt_dict = pmt.car(message)
        self._data = pmt.cdr(message)
        self._fields: dict[str, Any] = {}
        self.size: int = pmt.length(self._data)

    @classmethod
    def of(cls, data: bytes | Array, meta: Meta | None, fields: Mapping[str, Any]) -> "Pdu":
        """Make a PDU from Python values, with no conversion to PMT.

        Args:
            data: The PDU's vector: bytes, or an array, which is flattened.
            meta: The metadata of an earlier PDU, to pass on, or None.
            fields: The keys to add or replace. A value of None leaves its key as it was.
        """
        made = cls.__new__(cls)
        made._pmt_dict, inherited = meta or _NO_META
        made._fields = {**inherited, **fields}
        if inherited:
            for key, value in fields.items():
                if value is None:
                    made._fields[key] = inherited.get(key)
        made._data = data if type(data) is bytes else _normalise(data)
        made.size = len(made._data)
        return made

    @property
    def meta(self) -> Meta:
        """All the metadata, in the form in which `Pdu.of` passes it on."""
        return self._pmt_dict, self._fields

    def as_message(self) -> Any:
        """Convert a PDU that was made in Python to a standard GNU Radio message."""
        dictionary = self._pmt_dict
        for key, value in self._fields.items():
            if value is not None:
                dictionary = pmt.dict_add(dictionary, symbol(key), to_pmt(value))
        return pmt.cons(dictionary, to_pmt(self._data))

    def get(self, key: str, default: Any = None) -> Any:
        """Return the value of a metadata key, or `default` if the PDU lacks the key."""
        value = self._fields.get(key)
        if value is not None:
            return value if type(value) in _SCALAR_TO_PMT else _normalise(value)
        if self._pmt_dict is _NIL:
            return default
        value = pmt.dict_ref(self._pmt_dict, symbol(key), _NIL)
        return default if value is _NIL else from_pmt(value)

    def __getitem__(self, key: str) -> Any:
        """Return the value of a metadata key, or raise BadInput if the PDU lacks the key."""
        value = self._fields.get(key)
        if type(value) in _SCALAR_TO_PMT:
            return value
        value = self.get(key)
        if value is None:
            raise BadInput(f"a PDU lacks `{key}`; see the block's documentation for what it takes")
        return value

    def only(self, *keys: str) -> Meta:
        """Return the metadata with only these keys."""
        get = self._fields.get if self._pmt_dict is _NIL else self.get
        return _NIL, dict(zip(keys, map(get, keys), strict=True))

    def _array(self, dtype: type, description: str) -> Array:
        """Return the PDU's vector as an array of shape (size,).

        Raises:
            BadInput: The vector is not empty, and its elements are not of type `dtype`. The
                message names that type by `description`.
        """
        if not self.size:
            return np.zeros(0, dtype)
        data = self._data
        if not isinstance(data, np.ndarray):
            data = _normalise(data) if type(data) is bytes else from_pmt(data)
            self._data = data
        if data.dtype.type is not dtype:
            raise BadInput(f"it takes PDUs of {description}")
        array: Array = data
        return array

    @property
    def payload(self) -> bytes:
        """The PDU's vector as bytes. It must be a u8 vector, or empty."""
        data = self._data
        return data if type(data) is bytes else self._array(np.uint8, "bytes").tobytes()

    @property
    def samples(self) -> Samples:
        """The PDU's vector as complex64, of shape (size,). It must be a c32 vector, or empty."""
        return self._array(np.complex64, "complex samples")


def make(data: bytes | Array, **fields: Any) -> Any:
    """Return a standard GNU Radio PDU with this vector, and with `fields` as its metadata."""
    return Pdu.of(data, None, fields).as_message()
