"""Numba's disk cache, made safe against stale, damaged and unwritable files.

Numba watches a kernel's own file. That misses a change to a kernel or a constant that it takes
from another, and recompiles it after any edit to the plain Python beside it. Here a kernel is
fresh as long as its code, and all that the code refers to, are the same.
"""

import hashlib
import inspect
import io
import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property, partial
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, ClassVar

import llvmlite.binding  # type: ignore[import-untyped]
import numba
import numpy as np
from numba.core import caching, serialize
from numba.core.runtime import rtsys

from gr_pnc.errors import BadInput
from gr_pnc.host.files import cache_dir

_PLAIN = (bool, int, float, complex, str, bytes, type(None), type(...), np.generic, np.dtype)
_LIBRARIES = {"numba", "numpy", "scipy", "llvmlite", *sys.stdlib_module_names}


@contextmanager
def at_first_miss(fill: Callable[[], object]) -> Iterator[None]:
    """Within, `fill` has one chance to put a kernel into the cache that would else be compiled."""
    KernelCache.fill = fill
    try:
        yield
    finally:
        KernelCache.fill = None


class KernelCache(caching.NullCache):  # type: ignore[misc]
    """Whatever cannot be read is compiled again, and whatever cannot be written is not kept."""

    fill: ClassVar[Callable[[], object] | None] = None

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    @cached_property
    def _disk(self) -> Any:
        """Made at the first call, when all that the kernel refers to has been defined."""
        try:
            disk = caching.FunctionCache(self._function)
        except RuntimeError:  # neither the installation nor the home folder can be written
            usual = numba.config.CACHE_DIR
            try:
                numba.config.CACHE_DIR = str(cache_dir() / "numba")
                disk = caching.FunctionCache(self._function)
            except (RuntimeError, BadInput):
                return caching.NullCache()
            finally:
                numba.config.CACHE_DIR = usual
        # Without the line number, which Numba's own name for the file has.
        name = f"{disk._impl.filename_base.rpartition('-')[0]}.{sys.implementation.cache_tag}"
        disk._cache_file = _CheckedFiles(disk.cache_path, name, fingerprint(self._function))
        return disk

    @property
    def cache_path(self) -> Any:
        return self._disk.cache_path

    def load_overload(self, signature: Any, context: Any) -> Any:
        if isinstance(self._disk, caching.NullCache):
            return None
        if (loaded := self._load(signature, context)) is None and (fill := KernelCache.fill):
            KernelCache.fill = None
            fill()
            loaded = self._load(signature, context)
        return loaded

    def _load(self, signature: Any, context: Any) -> Any:
        if not self._function.__module__.startswith("gr_pnc."):
            return self._disk.load_overload(signature, context)
        # Numba would first import its whole compiler, and SciPy. Our kernels need only its runtime.
        rtsys.initialize(context)
        disk = self._disk
        stored = disk._cache_file.load(disk._index_key(signature, context.codegen()))
        if stored is None:
            return None
        compiled = disk._impl.rebuild(context, stored)
        _link_on_demand(compiled.library, stored[0])
        return compiled

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):
            self._disk.save_overload(signature, compiled)


def _link_on_demand(library: Any, stored: Any) -> None:
    """Numba keeps each kernel's parsed IR, in case another is compiled that calls it.

    Few ever are, and the bitcode takes far less room.
    """
    match stored:
        case (_, "object", (_, bytes(bitcode))) if hasattr(library, "_get_module_for_linking"):
            library._shared_module = None
            library._get_module_for_linking = partial(llvmlite.binding.parse_bitcode, bitcode)


class _SparingUnpickler(pickle.Unpickler):
    """A kernel names the modules of Numba's from which it took code, and one imports SciPy.

    Machine code reads none of their globals, so any module will do in their place.
    """

    def find_class(self, module: str, name: str) -> Any:
        found = super().find_class(module, name)
        if (module, name) != ("numba.core.environment", "_rebuild_env"):
            return found
        return lambda home, *rest: found("numba" if home.startswith("numba.") else home, *rest)


class _CheckedFiles(caching.IndexDataCacheFile):  # type: ignore[misc]
    """Machine code is run only if its checksum holds, and it says that it is what was asked for.

    Numba writes the index first, so after a crash a fresh index may point at older code.
    """

    def _load_index(self) -> Any:
        try:
            return dict(super()._load_index())
        except Exception:
            return {}

    def save(self, key: Any, data: Any) -> None:
        packed = serialize.dumps((self._label(key), data))
        super().save(key, (hashlib.sha256(packed).digest(), packed))

    def load(self, key: Any) -> Any:
        with suppress(Exception):
            checksum, packed = super().load(key)
            if checksum == hashlib.sha256(packed).digest():
                label, data = _SparingUnpickler(io.BytesIO(packed)).load()
                return data if label == self._label(key) else None
        return None

    def _label(self, key: Any) -> Any:
        return self._source_stamp, key, list(_field_names(key[0]))


def _field_names(types: Any) -> Iterator[str]:
    """Numba's type for a named tuple stays equal when its fields are reordered."""
    for each in getattr(types, "args", types):
        if isinstance(each, numba.types.BaseTuple):
            yield from getattr(each, "fields", ())
            yield from _field_names(each.types)


def fingerprint(function: Callable[..., Any]) -> str:
    """A digest of a kernel's code, and of the kernels and constants that it refers to."""
    digest = hashlib.sha256(np.__version__.encode())
    for part in _describe(function, {}):
        digest.update(part if isinstance(part, bytes) else repr(part).encode())
    return digest.hexdigest()


def _describe(value: Any, seen: dict[int, Any]) -> Iterator[object]:
    if isinstance(value, _PLAIN):
        yield type(value).__name__, value
    elif isinstance(value, np.ndarray):
        yield from ((value.dtype, value.shape), value.tobytes())
    elif isinstance(value, frozenset):
        yield sorted(map(repr, value))
    elif isinstance(value, tuple | list):
        yield len(value), getattr(value, "_fields", ())
        for item in value:
            yield from _describe(item, seen)
    elif isinstance(value, CodeType):
        yield from (value.co_code, value.co_names, value.co_varnames, value.co_argcount)
        yield from _describe(value.co_consts, seen)
    elif id(value) in seen:
        yield list(seen).index(id(value))
    else:
        seen[id(value)] = value
        yield from _describe_object(value, seen)


def _describe_object(value: Any, seen: dict[int, Any]) -> Iterator[object]:
    home = value if isinstance(value, ModuleType) else inspect.getmodule(value)
    if isinstance(value, numba.core.dispatcher.Dispatcher):
        yield sorted(value.targetoptions.items())
        yield from _describe_function(value.py_func, seen)
    elif home is sys.modules[__name__]:
        return  # it shapes no machine code, and leads on to modules whose globals change in a run
    elif home is None or home.__name__.partition(".")[0] in _LIBRARIES:
        yield str(value) if isinstance(value, numba.types.Type) else getattr(value, "__name__", "")
    elif len(seen) == 1 or hasattr(value, "is_inlined"):  # the kernel itself, or a part of it
        yield from _describe_function(value, seen)
    elif value is not home:
        # An intrinsic, an overload or a type, whose meaning may lie anywhere in its module.
        yield getattr(value, "__name__", "")
        yield from _describe(home, seen)
    else:
        with suppress(OSError, TypeError):
            yield Path(inspect.getfile(home)).read_bytes()
        for name, member in sorted(vars(home).items()):
            if not name.startswith("__") and not isinstance(member, ModuleType):
                yield from _describe(member, seen)


def _describe_function(function: FunctionType, seen: dict[int, Any]) -> Iterator[object]:
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    yield from _describe((function.__code__, function.__defaults__, cells), seen)
    yield from _describe_names(function.__globals__, sorted(_names_in(function.__code__)), seen)


def _describe_names(
    space: dict[str, Any], names: list[str], seen: dict[int, Any], depth: int = 0
) -> Iterator[object]:
    for name in filter(space.__contains__, names):
        if not isinstance(value := space[name], ModuleType):
            yield from _describe(value, seen)
        elif value.__name__.partition(".")[0] not in _LIBRARIES and depth < 4:
            yield from _describe_names(vars(value), names, seen, depth + 1)


def _names_in(code: CodeType) -> set[str]:
    inner = (_names_in(each) for each in code.co_consts if isinstance(each, CodeType))
    return set(code.co_names).union(*inner)
