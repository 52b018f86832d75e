"""A disk cache of compiled kernels that survives stale, damaged and unwritable files.

It is Numba's cache with three changes:

- An entry is valid while the kernel's `fingerprint` is unchanged. Numba watches only the kernel's
  own file. That misses a change to a helper or a constant in another file, and compiles again
  after any edit to the plain Python beside the kernel.
- Each entry has a checksum. What cannot be read is compiled again, and what cannot be written is
  not kept.
- Loading a kernel imports neither Numba's compiler nor SciPy, and keeps no parsed LLVM code. This
  saves start-up time and memory.

These changes need private parts of Numba. List each one that this module uses or overrides in
`numba_internals`, so that `cache` can fall back if a release of Numba lacks it. Without that
check, an assignment to a renamed attribute, or an override of a renamed method, would silently do
nothing.
"""

import hashlib
import io
import pickle
import sys
from collections import namedtuple
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import llvmlite.binding  # type: ignore[import-untyped]
import numba
from numba.core import caching, compiler, environment, serialize
from numba.core.runtime import rtsys

from gr_pnc.errors import BadInput
from gr_pnc.host.files import cache_dir
from gr_pnc.kernels.fallback_cache import numba_cache_folder
from gr_pnc.kernels.fingerprint import fingerprint


def numba_internals() -> Iterator[tuple[object, list[str]]]:
    """Yield each object of Numba's that the kernel cache relies on, and the attributes it needs.

    Some attributes exist only on instances, so this builds samples. It compiles nothing.
    """

    def sample() -> None:
        """Do nothing: this stands in for a kernel."""

    dispatcher = numba.njit(sample)
    yield dispatcher, ["_cache", "py_func", "targetoptions"]
    yield caching.NullCache(), ["cache_path", "load_overload", "save_overload"]
    yield caching.IndexDataCacheFile("", "", ""), ["_load_index", "load", "save"]
    library = dispatcher.targetctx.codegen().create_library("sample")
    yield library, ["_get_module_for_linking", "_shared_module"]
    yield compiler.CompileResult, ["library"]
    yield environment, ["_rebuild_env"]
    yield rtsys, ["initialize"]
    yield serialize, ["dumps"]
    yield numba.config, ["CACHE_DIR"]
    yield numba.types, ["BaseTuple", "Type"]
    Record = namedtuple("Record", ["field"])
    yield numba.typeof(Record(0)), ["fields", "types"]
    disk = _open_numba_cache(sample)
    if disk is not None:  # If no folder can be written, these are not used either.
        yield disk, ["_cache_file", "_impl", "_index_key"]
        yield disk, ["cache_path", "load_overload", "save_overload"]
        yield disk._impl, ["filename_base", "rebuild"]


def check_numba() -> None:
    """Raise AttributeError if Numba lacks a private attribute that the kernel cache needs."""
    for owner, names in numba_internals():
        for name in names:
            getattr(owner, name)


def attach(dispatcher: Any, on_miss: Callable[[], bool]) -> None:
    """Make a Numba dispatcher keep its machine code in the fingerprint cache on disk.

    Args:
        dispatcher: The result of `numba.njit`.
        on_miss: Called when the cache lacks the kernel. If it returns True, the kernel is looked
            up once more before it is compiled.
    """
    dispatcher._cache = _KernelCache(dispatcher.py_func, on_miss)


def _open_numba_cache(function: Callable[..., Any]) -> Any:
    """Return Numba's `FunctionCache` for `function`, or None if no folder can be written."""
    with suppress(RuntimeError):  # Neither the installation nor the home folder can be written.
        return caching.FunctionCache(function)
    with suppress(RuntimeError, BadInput), numba_cache_folder(cache_dir() / "numba"):
        return caching.FunctionCache(function)
    return None


class _KernelCache(caching.NullCache):  # type: ignore[misc]
    """The disk cache of one kernel, with the methods that a Numba dispatcher calls.

    An *overload* is Numba's word for the machine code for one signature, or set of argument types.
    """

    def __init__(self, function: Callable[..., Any], on_miss: Callable[[], bool]) -> None:
        """Prepare the cache of a kernel, without touching the disk.

        Args:
            function: The kernel's Python function.
            on_miss: Called when the cache lacks the kernel. It returns True if it may have
                filled the cache.
        """
        self._function = function
        self._on_miss = on_miss

    @cached_property
    def _disk(self) -> Any:
        """Numba's `FunctionCache` with checksummed files, or None if no folder can be written.

        It is built at the kernel's first call, because its fingerprint can be taken only when
        everything that the kernel refers to has been defined.
        """
        disk = _open_numba_cache(self._function)
        if disk is not None:
            # Numba's name for the file holds a line number, which an unrelated edit would change.
            stem = disk._impl.filename_base.rpartition("-")[0]
            name = f"{stem}.{sys.implementation.cache_tag}"
            disk._cache_file = _CheckedFiles(disk.cache_path, name, fingerprint(self._function))
        return disk

    @property
    def cache_path(self) -> Any:
        """The folder of the kernel's cache files, or None if no folder can be written."""
        return None if self._disk is None else self._disk.cache_path

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Return the kernel's cached machine code, or None if Numba must compile it.

        After a miss, `on_miss` gets a chance to fill the cache.

        Args:
            signature: The Numba types of the kernel's arguments.
            context: Numba's target context for the CPU.
        """
        if self._disk is None:
            return None
        compiled = self._load(signature, context)
        if compiled is None and self._on_miss():
            compiled = self._load(signature, context)
        return compiled

    def _load(self, signature: Any, context: Any) -> Any:
        """Read a compiled kernel from disk, as Numba's `CompileResult`, or None if it is missing.

        Numba's own loader first imports its whole compiler, and SciPy. The kernels of gr-pnc need
        only Numba's runtime, so they skip that step. A user's kernel may need more.

        Args:
            signature: The Numba types of the kernel's arguments.
            context: Numba's target context for the CPU.
        """
        disk = self._disk
        if not self._function.__module__.startswith("gr_pnc."):
            return disk.load_overload(signature, context)
        rtsys.initialize(context)
        stored = disk._cache_file.load(disk._index_key(signature, context.codegen()))
        if stored is None:
            return None
        compiled = disk._impl.rebuild(context, stored)
        _parse_bitcode_on_demand(compiled.library, stored[0])
        return compiled

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Write the kernel as `compiled` for the argument types `signature`, if the disk allows."""
        if self._disk is not None:
            with suppress(OSError):
                self._disk.save_overload(signature, compiled)


def _parse_bitcode_on_demand(library: Any, stored_library: Any) -> None:
    """Save memory by replacing a loaded kernel's parsed LLVM module with its bitcode.

    Numba keeps the parsed module in case it later compiles another kernel that calls this one.
    That is rare, and the bitcode is far smaller, so it is parsed again only when needed.

    Args:
        library: Numba's code library of the loaded kernel. It is changed in place.
        stored_library: Its form in the cache: (name, "object", (machine code, bitcode)).
    """
    match stored_library:
        case (_, "object", (_, bytes(bitcode))):
            library._shared_module = None
            library._get_module_for_linking = partial(llvmlite.binding.parse_bitcode, bitcode)


class _ImportAvoidingUnpickler(pickle.Unpickler):
    """An unpickler of cached kernels that does not import the modules of Numba's compiler.

    A cached kernel names each module of Numba's from which it took code, and one of those imports
    SciPy. Machine code reads none of their globals, so the module `numba` can stand in for them.
    """

    def find_class(self, module: str, name: str) -> Any:
        """Return the global `name` of `module`, but wrap the function that imports modules."""
        found = super().find_class(module, name)
        if found is not environment._rebuild_env:
            return found

        def rebuild_environment(module_name: str, *arguments: Any) -> Any:
            """Rebuild a function's Numba environment, with `numba` for any of its submodules."""
            return found("numba" if module_name.startswith("numba.") else module_name, *arguments)

        return rebuild_environment


class _CheckedFiles(caching.IndexDataCacheFile):  # type: ignore[misc]
    """The index file and data files of one kernel, with a checksum and a label in each data file.

    The checksum detects damage. The label says which code and argument types the file was compiled
    for. It is needed because Numba writes the index first, so after a crash a new index may point
    at older machine code.
    """

    def __init__(self, folder: str, name: str, kernel_fingerprint: str) -> None:
        """Use the files `name`.* in `folder`, but only those written for `kernel_fingerprint`."""
        super().__init__(folder, name, kernel_fingerprint)
        self._kernel_fingerprint = kernel_fingerprint

    def _load_index(self) -> Any:
        """Return the index from cache keys to data file names, or an empty one if it is damaged."""
        try:
            return dict(super()._load_index())
        except Exception:  # Unpickling damaged bytes may raise any exception.
            return {}

    def save(self, key: Any, data: Any) -> None:
        """Write the compiled kernel `data` under Numba's cache `key`, with label and checksum."""
        packed = serialize.dumps((self._label(key), data))
        super().save(key, (hashlib.sha256(packed).digest(), packed))

    def load(self, key: Any) -> Any:
        """Return the compiled kernel under Numba's cache `key`; None if absent, damaged or old."""
        try:
            checksum, packed = super().load(key)
            if checksum != hashlib.sha256(packed).digest():
                return None
            label, data = _ImportAvoidingUnpickler(io.BytesIO(packed)).load()
        except Exception:  # There is no entry, or unpickling damaged bytes has failed.
            return None
        return data if label == self._label(key) else None

    def _label(self, key: Any) -> Any:
        """Return what identifies a cache entry: the fingerprint, the key and tuple field names.

        Args:
            key: Numba's cache key. Its first item holds the kernel's argument types.
        """
        return self._kernel_fingerprint, key, list(_field_names(key[0]))


def _field_names(types: Any) -> Iterator[str]:
    """Yield the field names of all the named tuples in a Numba signature or sequence of types.

    Numba's type for a named tuple stays equal when its fields are reordered, although the machine
    code must then change. So the cache compares these names too.
    """
    for each in getattr(types, "args", types):
        if isinstance(each, numba.types.BaseTuple):
            yield from getattr(each, "fields", ())
            yield from _field_names(each.types)
