"""Loads and calls plug-ins: a user's own classes, which a config names as `module:Class`."""

import importlib
import inspect
from collections.abc import Callable, Sequence
from functools import partial
from types import ModuleType
from typing import Any

from gr_pnc.errors import BadInput

PLUGIN_KEYS = ("coding.code", "coding.demapper", "link.precoder", "link.rate_control")
"""The config keys that may name a class. Loading such a config runs the class's module."""

_MAX_CLASSES_SHOWN = 12
"""The classes of a module that an error message lists. More would make the message too long."""


def names_a_class(name: str) -> bool:
    """Return whether `name` has the form `module:Class`, where the module's name may have dots."""
    module, colon, attribute = name.partition(":")
    return bool(colon) and all(word.isidentifier() for word in [*module.split("."), attribute])


def load_class(name: str, kind: str, built_in: Sequence[str] = ()) -> Any:
    """Import and return the class that a config names.

    Args:
        name: The class, as `module:Class`.
        kind: What the class is for, such as "precoder", for the error messages.
        built_in: The built-in choices, which an error message offers instead.

    Raises:
        BadInput: The name is malformed, its module fails to import, or it is not a class.
    """
    if not names_a_class(name):
        choices = "".join(f"{each}, " for each in built_in)
        raise BadInput(
            f"no {kind} is called {name!r:.60}; use {choices}or your own as module:Class"
        )
    module_name, _, class_name = name.partition(":")
    module = _import_module_of(name, kind)
    found = getattr(module, class_name, None)
    if found is None:
        classes = [
            each
            for each, value in vars(module).items()
            if isinstance(value, type) and value.__module__ == module_name
        ]
        listed = ", ".join(classes[:_MAX_CLASSES_SHOWN]) or "none"
        raise BadInput(
            f"cannot load the {kind} {name}: {getattr(module, '__file__', None) or module_name} "
            f"has no {class_name}; its classes are: {listed}"
        )
    if not isinstance(found, type):
        raise BadInput(f"{name} is not a class; name the {kind}'s class, as module:Class")
    return found


def _import_module_of(name: str, kind: str) -> ModuleType:
    """Import the module of the plug-in `name`, which is `module:Class`, or raise BadInput.

    `kind` says what the plug-in is for, such as "precoder", in the error message.
    """
    module_name = name.partition(":")[0]
    try:
        return importlib.import_module(module_name)
    except (Exception, SystemExit) as error:
        # The hint is for a module that is itself missing, and not for one that it imports.
        if isinstance(error, ModuleNotFoundError) and f"{module_name}.".startswith(
            f"{error.name}."
        ):
            reason = f": {error}; is it on PYTHONPATH?"
        else:
            reason = _describe_failure(error, name)
        raise BadInput(f"cannot load the {kind} {name}{reason}") from None


def load_plugin(name: str, kind: str, interface: type, built_in: Sequence[str] = ()) -> Any:
    """Import and return a user's class, after checking that it has the methods of `interface`.

    Args:
        name: The class, as `module:Class`.
        kind: What the class is for, such as "precoder", for the error messages.
        interface: The class whose constructor and public methods the user's class must match in
            their number of arguments. The user's class need not derive from it.
        built_in: The built-in choices, which an error message offers instead.

    Raises:
        BadInput: The class cannot be loaded, or it lacks a method.
    """
    found = load_class(name, kind, built_in)
    for method, wanted in vars(interface).items():
        if not inspect.isfunction(wanted) or (method.startswith("_") and method != "__init__"):
            continue
        arguments = list(inspect.signature(wanted).parameters)
        if not _has_method(found, method, arguments):
            raise BadInput(
                f"{name} is not a {kind}: it needs a method {method}({', '.join(arguments)}), "
                f"as {interface.__module__}.{interface.__name__} describes"
            )
    return found


def load_guarded(name: str, kind: str, interface: type, built_in: Sequence[str] = ()) -> Any:
    """Import and check a user's class, and return a constructor of guarded instances of it.

    Any exception from such an instance, or from its construction, becomes a BadInput that names
    the class.

    Args:
        name: The class, as `module:Class`.
        kind: What the class is for, such as "precoder", for the error messages.
        interface: The class whose constructor and public methods the user's class must match.
        built_in: The built-in choices, which an error message offers instead.
    """
    return partial(_Guarded, name, kind, load_plugin(name, kind, interface, built_in))


class _Guarded:
    """A proxy for an instance of a user's class, which turns its exceptions into BadInput."""

    def __init__(self, name: str, kind: str, plugin_class: type, *arguments: Any) -> None:
        """Build the user's object as `plugin_class(*arguments)`.

        For the error messages, `name` is the class as `module:Class`, and `kind` says what it is
        for, such as "precoder".
        """
        self._call = partial(call_plugin, name, kind)
        self._instance = self._call(plugin_class, *arguments)

    def __getattr__(self, method: str) -> Any:
        """Return a public method of the user's object, wrapped to raise BadInput if it fails."""
        if method.startswith("_"):
            raise AttributeError(method)
        return partial(self._call, getattr(self._instance, method))


def call_plugin(name: str, kind: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """Return `function(*arguments)`, where `function` is a user's class or one of its methods.

    Args:
        name: The class, as `module:Class`.
        kind: What the class is for, such as "precoder", for the error message.
        function: What to call.
        *arguments: Its positional arguments.

    Raises:
        BadInput: The call failed. The message says where in the user's module that happened.
    """
    try:
        return function(*arguments)
    except (Exception, SystemExit) as error:
        raise BadInput(f"the {kind} {name} failed{_describe_failure(error, name)}") from error


def _describe_failure(error: BaseException, name: str) -> str:
    """Describe an exception from the plug-in `name`, which is `module:Class`, in one line.

    Returns:
        The end of an error message, such as " at line 7 of own.py: KeyError: 'gain'". The line is
        the innermost one of the user's module in the traceback, and is left out if there is none.
    """
    place = ""
    trace = error.__traceback__
    while trace:
        if trace.tb_frame.f_globals.get("__name__") == name.partition(":")[0]:
            place = f" at line {trace.tb_lineno} of {trace.tb_frame.f_code.co_filename}"
        trace = trace.tb_next
    return f"{place}: {type(error).__name__}: {' '.join(str(error).split()):.400}"


def _has_method(owner: type, method: str, arguments: list[str]) -> bool:
    """Return whether the class `owner` implements `method` for these positional `arguments`.

    `arguments` are the parameters' names, starting with `self`. Only their number matters.
    """
    function = getattr(owner, method, None)
    if not callable(function) or getattr(function, "__isabstractmethod__", False):
        return False
    if function is object.__init__:
        return len(arguments) == 1
    takes_no_self = isinstance(inspect.getattr_static(owner, method), staticmethod | classmethod)
    try:
        inspect.signature(function).bind(*(arguments[1:] if takes_no_self else arguments))
    except TypeError:
        return False
    return True
