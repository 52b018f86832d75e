"""A user's own classes, which a config names as `module:Class`."""

import importlib
import inspect
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from gr_pnc.errors import BadInput

PLUGIN_KEYS = ("coding.code", "coding.demapper", "link.precoder", "link.rate_control")
"""The config keys that may name a class. Loading such a config runs the class's module."""


def names_a_class(name: str) -> bool:
    module, colon, attribute = name.partition(":")
    return bool(colon) and all(word.isidentifier() for word in [*module.split("."), attribute])


def load_class(name: str, kind: str, built_in: Sequence[str] = ()) -> Any:
    """Import the class `module:Class`. `kind` and `built_in` are for the error messages."""
    if not names_a_class(name):
        choices = "".join(f"{each}, " for each in built_in)
        raise BadInput(
            f"no {kind} is called {name!r:.60}; use {choices}or your own as module:Class"
        )
    module, _, attribute = name.partition(":")
    try:
        members = importlib.import_module(module)
    except (Exception, SystemExit) as error:
        if isinstance(error, ModuleNotFoundError) and f"{module}.".startswith(f"{error.name}."):
            fault = f": {error}; is it on PYTHONPATH?"
        else:
            fault = _fault(error, name)
        raise BadInput(f"cannot load the {kind} {name}{fault}") from None
    if (found := getattr(members, attribute, None)) is None:
        own = [
            each
            for each, value in vars(members).items()
            if isinstance(value, type) and value.__module__ == module
        ]
        raise BadInput(
            f"cannot load the {kind} {name}: {getattr(members, '__file__', None) or module} "
            f"has no {attribute}; its classes are: {', '.join(own[:12]) or 'none'}"
        )
    if not isinstance(found, type):
        raise BadInput(f"{name} is not a class; name the {kind}'s class, as module:Class")
    return found


def load_plugin(name: str, kind: str, interface: type, built_in: Sequence[str] = ()) -> Any:
    """The class `module:Class`, once it is seen to take every call that `interface` defines.

    It need not derive from `interface`.
    """
    found = load_class(name, kind, built_in)
    for method, wanted in vars(interface).items():
        if not inspect.isfunction(wanted) or (method.startswith("_") and method != "__init__"):
            continue
        arguments = list(inspect.signature(wanted).parameters)
        if not _takes(found, method, arguments):
            raise BadInput(
                f"{name} is not a {kind}: it needs a method {method}({', '.join(arguments)}), "
                f"as {interface.__module__}.{interface.__name__} describes"
            )
    return found


def load_guarded(name: str, kind: str, interface: type, built_in: Sequence[str] = ()) -> Any:
    """Like `load_plugin`, but whatever the class raises later is BadInput that names it."""
    return partial(_Guarded, name, kind, load_plugin(name, kind, interface, built_in))


class _Guarded:
    def __init__(self, name: str, kind: str, found: type, *arguments: Any) -> None:
        self._call = partial(call_plugin, name, kind)
        self._own = self._call(found, *arguments)

    def __getattr__(self, method: str) -> Any:
        if method.startswith("_"):
            raise AttributeError(method)
        return partial(self._call, getattr(self._own, method))


def call_plugin(name: str, kind: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """Call into the user's class `name`. A failure says where in its module it happened."""
    try:
        return function(*arguments)
    except (Exception, SystemExit) as error:
        raise BadInput(f"the {kind} {name} failed{_fault(error, name)}") from error


def _fault(error: BaseException, name: str) -> str:
    """In one line, with the last line of the user's module that the error passed through."""
    place, trace = "", error.__traceback__
    while trace:
        if trace.tb_frame.f_globals.get("__name__") == name.partition(":")[0]:
            place = f" at line {trace.tb_lineno} of {trace.tb_frame.f_code.co_filename}"
        trace = trace.tb_next
    return f"{place}: {type(error).__name__}: {' '.join(str(error).split()):.400}"


def _takes(owner: type, method: str, arguments: list[str]) -> bool:
    function = getattr(owner, method, None)
    if not callable(function) or getattr(function, "__isabstractmethod__", False):
        return False
    if function is object.__init__:
        return len(arguments) == 1
    bound = isinstance(inspect.getattr_static(owner, method), staticmethod | classmethod)
    try:
        inspect.signature(function).bind(*arguments[bound:])
    except TypeError:
        return False
    return True
