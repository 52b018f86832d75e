"""The fingerprint of a kernel: a digest of everything that decides its machine code.

The digest covers the kernel's bytecode and, recursively, the kernels, helpers and constants that
it refers to, in any file. Comments, line numbers and the plain Python beside it do not count.

Each `_describe` function yields the *parts* to be hashed: bytes, or values with a stable `repr`.
"""

import hashlib
import inspect
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.extending import is_jitted

_SCALARS = (bool, int, float, complex, str, bytes, type(None), type(...), np.generic, np.dtype)
_LIBRARIES = {"numba", "numpy", "scipy", "llvmlite", *sys.stdlib_module_names}
"""The packages whose objects are described by name only."""
_CACHE_MODULE = "gr_pnc.kernels.cache"
"""It does not affect machine code, and leads on to modules whose globals change during a run."""
_MAX_MODULE_DEPTH = 4
"""The modules that are followed in a name such as `a.b.c.CONSTANT`. The limit ends import loops."""


def fingerprint(function: Callable[..., Any]) -> str:
    """Return a hexadecimal digest of a kernel's code, and the code and constants it refers to."""
    digest = hashlib.sha256(np.__version__.encode())
    for part in _describe(function, {}):
        digest.update(part if isinstance(part, bytes) else repr(part).encode())
    return digest.hexdigest()


def _describe(value: Any, seen: dict[int, Any]) -> Iterator[object]:
    """Yield the parts to be hashed for any value that a compiled kernel refers to.

    Args:
        value: A constant, an array, a sequence, bytecode or any other object.
        seen: The objects described so far, by `id`. It is updated. An object that is met again
            yields only its position in `seen`, which ends circular references.
    """
    if isinstance(value, _SCALARS):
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
    """Yield the parts to be hashed for a function, class or module that a kernel refers to.

    Args:
        value: The object. A kernel or an `inlined` helper is described by its code, an object of
            a library by its name, and any other object by its whole module.
        seen: The objects described so far, by `id`, including `value`. It is updated.
    """
    module = value if isinstance(value, ModuleType) else inspect.getmodule(value)
    is_root_kernel = len(seen) == 1
    if is_jitted(value):
        yield sorted(value.targetoptions.items())
        yield from _describe_function(value.py_func, seen)
    elif module is None or _is_library(module):
        yield str(value) if isinstance(value, numba.types.Type) else getattr(value, "__name__", "")
    elif module.__name__ == _CACHE_MODULE:
        return
    elif is_root_kernel or hasattr(value, "is_inlined"):
        yield from _describe_function(value, seen)
    elif value is not module:
        # This is an intrinsic, an overload or a type, which anything in its module may affect.
        yield getattr(value, "__name__", "")
        yield from _describe(module, seen)
    else:
        with suppress(OSError, TypeError):  # The module may have no file.
            yield Path(inspect.getfile(module)).read_bytes()
        for name, member in sorted(vars(module).items()):
            if not name.startswith("__") and not isinstance(member, ModuleType):
                yield from _describe(member, seen)


def _describe_function(function: FunctionType, seen: dict[int, Any]) -> Iterator[object]:
    """Yield the parts to be hashed for a function: its bytecode, defaults, closure and globals.

    Args:
        function: The Python function of a kernel or of a helper.
        seen: The objects described so far, by `id`. It is updated.
    """
    closure = [variable.cell_contents for variable in function.__closure__ or ()]
    yield from _describe((function.__code__, function.__defaults__, closure), seen)
    yield from _describe_names(function.__globals__, sorted(_names_in(function.__code__)), seen)


def _describe_names(
    namespace: dict[str, Any], names: list[str], seen: dict[int, Any], depth: int = 0
) -> Iterator[object]:
    """Yield the parts to be hashed for the values that `names` have in a module's namespace.

    Args:
        namespace: The globals of a module.
        names: The global and attribute names that a function uses. Where one names a module, the
            names are looked up in that module too, so that `module.CONSTANT` is covered.
        seen: The objects described so far, by `id`. It is updated.
        depth: The number of modules that were followed to reach `namespace`.
    """
    for name in filter(namespace.__contains__, names):
        value = namespace[name]
        if not isinstance(value, ModuleType):
            yield from _describe(value, seen)
        elif not _is_library(value) and depth < _MAX_MODULE_DEPTH:
            yield from _describe_names(vars(value), names, seen, depth + 1)


def _names_in(code: CodeType) -> set[str]:
    """Return the global and attribute names that bytecode uses, also in its nested functions."""
    nested = (_names_in(each) for each in code.co_consts if isinstance(each, CodeType))
    return set(code.co_names).union(*nested)


def _is_library(module: ModuleType) -> bool:
    """Return whether `module` is part of Numba, NumPy, SciPy, llvmlite or the standard library."""
    return module.__name__.partition(".")[0] in _LIBRARIES
