"""A user's own classes, which a config names as `module:Class`."""

import importlib
import inspect
from collections.abc import Sequence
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
        found = getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError) as error:
        raise BadInput(f"cannot load the {kind} {name}: {error}; is it on PYTHONPATH?") from None
    except (Exception, SystemExit) as error:
        raise BadInput(f"cannot load the {kind} {name}: {type(error).__name__}: {error}") from None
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
