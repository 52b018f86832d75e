"""Builds a validated Config from a YAML file and `--set` overrides, and explains any errors.

A *tree* is a config before validation: nested dictionaries, as YAML gives them.
"""

import difflib
import functools
import stat
import typing
import warnings
from collections.abc import Sequence
from importlib import resources
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from gr_pnc.config.schema import Config
from gr_pnc.config.yaml_text import parse_yaml, read_yaml
from gr_pnc.errors import BadInput, DoubtfulInput
from gr_pnc.plugins import PLUGIN_KEYS, names_a_class

_MAX_ERRORS_SHOWN = 5
"""The validation errors that are reported at once. More would bury the first one."""
_MAX_KEY_DEPTH = 8
"""The parts that the dotted key of an override may have. No real key has as many."""


def load(path: Config | Path | str | None = None, overrides: Sequence[str] = ()) -> Config:
    """Read a config, apply overrides to it, and validate it.

    >>> load("loopback", ["radio.sample_rate=5M"]).radio.sample_rate
    5000000.0

    Args:
        path: A YAML file, the name of a packaged config, or a Config. None means `loopback`.
        overrides: Settings of the form `dotted.key=value`, which are applied in order.

    Raises:
        BadInput: The file cannot be read, or a key or a value is not valid.
    """
    if isinstance(path, Config):
        if not overrides:
            return path
        source = "config"
        tree = path.model_dump(mode="json")
    else:
        file = locate(path)
        source = str(file)
        tree = read_yaml(file)
    if not isinstance(tree, dict | None):
        raise BadInput(f"{source}: expected keys such as `radio:` and `coding:`")
    if not tree:
        message = f"{source} is empty, so every key has its default"
        warnings.warn(message, DoubtfulInput, stacklevel=2)
    tree = functools.reduce(_with_override, overrides, _without_empty_sections(tree or {}, Config))
    return _validate(tree, f"{source} (with --set)" if overrides else source)


def load_recorded(tree: dict[str, Any], overrides: Sequence[str], source: str) -> Config:
    """Validate the config that is stored in a recording, without importing any class it names.

    A recording may come from anyone, so it must not choose what code is run. A user's class is
    loaded only if `overrides` names it. The `air` section is dropped.

    Args:
        tree: The recorded config, as nested dictionaries.
        overrides: Settings of the form `dotted.key=value`. Only the keys that may name a class
            are applied.
        source: The name of the recording, for error messages.

    Raises:
        BadInput: The config is not valid, or decoding needs a class that `overrides` does not name.
    """
    tree = {key: value for key, value in tree.items() if key != "air"}
    override_tree: dict[str, Any] = functools.reduce(_with_override, overrides, {})
    untrusted = {}
    for dotted in PLUGIN_KEYS:
        heading, key = dotted.split(".")
        section = tree.get(heading, {})
        if not isinstance(section, dict):
            continue
        chosen = override_tree.get(heading)
        name = section.get(key)
        if isinstance(chosen, dict) and key in chosen:
            tree[heading] = section | {key: chosen[key]}
        elif ":" in str(name):
            tree[heading] = {each: value for each, value in section.items() if each != key}
            if not (isinstance(name, str) and names_a_class(name)):
                raise BadInput(f"{source} is damaged: {dotted} is {name!r:.60}")
            if heading != "link":  # The classes in `link` affect only what a node sends.
                untrusted[dotted] = name
    if untrusted:
        flags = " ".join(f"--set {dotted}={name}" for dotted, name in untrusted.items())
        raise BadInput(
            f"{source} names code that decoding it would import and run: "
            f"{', '.join(untrusted.values())}. If you trust that code, add {flags}"
        )
    return _validate(tree, f"{source}: pnc:config")


def _validate(tree: dict[Any, Any], source: str) -> Config:
    """Build a Config from nested dictionaries, or raise BadInput with one line for each error.

    Each line starts with `source`, which says where the config came from.
    """
    try:
        return Config.model_validate(tree)
    except ValidationError as error:
        shown = error.errors()[:_MAX_ERRORS_SHOWN]
        raise BadInput("\n".join(f"{source}: {_explain(each)}" for each in shown)) from None


def packaged() -> dict[str, Path]:
    """Return the path of each config file that comes with gr-pnc, by its name."""
    folder = Path(str(resources.files("gr_pnc.hw_configs")))
    return {file.stem: file for file in sorted(folder.glob("*.yaml"))}


def locate(path: Path | str | None) -> Path:
    """Return the config file that `path` means: an existing file, or else a packaged config.

    A packaged config is named with or without `.yaml`. None means `loopback`.

    Raises:
        BadInput: There is no such file or packaged config.
    """
    configs = packaged()
    if not path:
        return configs["loopback"]
    file = Path(path)
    try:
        # A folder that has the name of a packaged config does not hide that config.
        if not (stat.S_ISDIR(file.stat().st_mode) and str(path) in configs):
            return file
    except (FileNotFoundError, NotADirectoryError):
        pass
    except PermissionError as error:
        # Nor does a working directory that cannot be read, as may happen after `su`.
        if str(path) not in configs:
            raise BadInput(f"{path}: {error.strerror}") from None
    except OSError as error:
        raise BadInput(f"{path}: {error.strerror}") from None
    name = str(path).removesuffix(".yaml")
    if name in configs:
        return configs[name]
    raise BadInput(f"{path}: no such file; the packaged configs are {', '.join(configs)}")


def _section_model(model: type[BaseModel], key: Any) -> type[BaseModel] | None:
    """Return the pydantic model of the config section, or list of sections, under `key` of `model`.

    The result is None if `key` is unknown or holds a plain value.
    """
    annotation = model.model_fields[key].annotation if key in model.model_fields else None
    for kind in (annotation, *typing.get_args(annotation)):
        if typing.get_origin(kind) is not None or not isinstance(kind, type):
            continue
        if issubclass(kind, BaseModel):
            return kind
    return None


def _without_empty_sections(tree: dict[Any, Any], model: type[BaseModel]) -> dict[Any, Any]:
    """Return a copy of a config's nested dictionaries without the sections whose value is None.

    YAML gives None for a heading whose keys are all commented out, and such a section should get
    its defaults. `model` is the pydantic model that describes `tree`.
    """
    kept = {}
    for key, value in tree.items():
        section = _section_model(model, key)
        if section and isinstance(value, dict):
            kept[key] = _without_empty_sections(value, section)
        elif value is not None or section is None:
            kept[key] = value
    return kept


def _with_override(tree: dict[Any, Any], override: str) -> dict[Any, Any]:
    """Return a copy of a config's nested dictionaries with one `dotted.key=value` applied.

    The value is read as YAML.

    >>> _with_override({"link": {"lead_ms": 5}}, "link.adaptive=true")
    {'link': {'lead_ms': 5, 'adaptive': True}}
    """
    dotted, equals, text = override.partition("=")
    keys = dotted.strip().split(".")
    if not equals or not all(keys) or len(keys) > _MAX_KEY_DEPTH:
        raise BadInput(f"--set {override}: write KEY=VALUE, such as air.robot.snr_db=18")
    value = parse_yaml(text, f"--set {dotted}")
    for key in reversed(keys):
        value = {key: value}
    return dict(_merge(tree, value))


def _merge(old: Any, new: Any) -> Any:
    """Return `old` updated by `new`: dictionaries merge recursively, and other values replace."""
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return new
    return old | {key: _merge(old.get(key), value) for key, value in new.items()}


def _explain(error: Any) -> str:
    """Return a one-line message that names the config key, for one of pydantic's error records."""
    location = error["loc"]
    key = ".".join(map(str, location))
    if error["type"] in ("extra_forbidden", "invalid_key"):
        return f"{key}: unknown key; {_suggest_key(location)}"
    if error["type"] == "value_error":
        return f"{key}: {error['ctx']['error']}"
    if error["type"] == "missing":
        return f"{key}: this key is missing; add it"
    wanted = {
        "model_type": "it should be a section of `key: value` lines",
        "tuple_type": "it should be a list in [ ]",
    }.get(error["type"], error["msg"].replace("Input should", "it should"))
    return f"{key}: {wanted}, not {error['input']!r:.60}"


def _suggest_key(location: Sequence[Any]) -> str:
    """Return a hint for an unknown config key: a similar key, its right section, or all the keys.

    Args:
        location: The path to the unknown key, such as ("radio", "sample_rat").
    """
    model: type[BaseModel] = Config
    for key in location[:-1]:
        model = _section_model(model, key) or model
    name = str(location[-1])
    known = list(model.model_fields)
    similar = difflib.get_close_matches(name.lower(), known, n=1)
    if similar:
        return f"did you mean {similar[0]}?"
    for heading in Config.model_fields:
        section = _section_model(Config, heading)
        if section and name in section.model_fields:
            return f"it belongs under {heading}"
    return f"the keys here are {', '.join(known)}"
