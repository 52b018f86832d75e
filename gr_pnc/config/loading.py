"""From a file and `--set` overrides to a checked Config."""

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

_MAX_FAULTS_SHOWN = 5


def load(path: Config | Path | str | None = None, overrides: Sequence[str] = ()) -> Config:
    """Read a config file, or a packaged one by name, and apply `dotted.key=value` overrides.

    >>> load("loopback", ["radio.sample_rate=5M"]).radio.sample_rate
    5000000.0
    """
    if isinstance(path, Config) and not overrides:
        return path
    file: Path | str = "config" if isinstance(path, Config) else locate(path)
    tree = path.model_dump(mode="json") if isinstance(path, Config) else read_yaml(Path(file))
    if not isinstance(tree, dict | None):
        raise BadInput(f"{file}: expected keys such as `radio:` and `coding:`")
    if not tree:
        warnings.warn(f"{file} is empty, so every key has its default", DoubtfulInput, stacklevel=2)
    tree = functools.reduce(_overridden, overrides, _without_empty_sections(tree or {}, Config))
    return _validated(tree, f"{file} (with --set)" if overrides else str(file))


def load_recorded(tree: dict[str, Any], overrides: Sequence[str], source: str) -> Config:
    """The config of a recording, which may be anyone's, so that it must not pick what is imported.

    Of `overrides`, those are applied that can name a class.
    """
    tree = {key: value for key, value in tree.items() if key != "air"}
    named: dict[str, Any] = functools.reduce(_overridden, overrides, {})
    unnamed = {}
    for dotted in PLUGIN_KEYS:
        heading, key = dotted.split(".")
        section, chosen = tree.get(heading, {}), named.get(heading)
        if not isinstance(section, dict):
            continue
        if isinstance(chosen, dict) and key in chosen:
            tree[heading] = section | {key: chosen[key]}
        elif ":" in str(name := section.get(key)):
            tree[heading] = {each: value for each, value in section.items() if each != key}
            if not (isinstance(name, str) and names_a_class(name)):
                raise BadInput(f"{source} is damaged: {dotted} is {name!r:.60}")
            if heading != "link":  # those classes only shape what a node sends
                unnamed[dotted] = name
    if unnamed:
        flags = " ".join(f"--set {dotted}={name}" for dotted, name in unnamed.items())
        raise BadInput(
            f"{source} names code that decoding it would import and run: "
            f"{', '.join(unnamed.values())}. If you trust that code, add {flags}"
        )
    return _validated(tree, f"{source}: pnc:config")


def _validated(tree: dict[Any, Any], source: str) -> Config:
    try:
        return Config.model_validate(tree)
    except ValidationError as error:
        faults = error.errors()[:_MAX_FAULTS_SHOWN]
        raise BadInput("\n".join(f"{source}: {_explain(fault)}" for fault in faults)) from None


def packaged() -> dict[str, Path]:
    """The configs that come with gr-pnc, by name."""
    folder = Path(str(resources.files("gr_pnc.hw_configs")))
    return {file.stem: file for file in sorted(folder.glob("*.yaml"))}


def locate(path: Path | str | None) -> Path:
    if not path:
        return packaged()["loopback"]
    file, ours = Path(path), packaged()
    try:
        if not (stat.S_ISDIR(file.stat().st_mode) and str(path) in ours):
            return file
    except (FileNotFoundError, NotADirectoryError):
        pass
    except PermissionError as error:
        if str(path) not in ours:  # as after `su`, in another user's folder
            raise BadInput(f"{path}: {error.strerror}") from None
    except OSError as error:
        raise BadInput(f"{path}: {error.strerror}") from None
    if (name := str(path).removesuffix(".yaml")) in ours:
        return ours[name]
    raise BadInput(f"{path}: no such file; the packaged configs are {', '.join(ours)}")


def _section(model: type[BaseModel], key: Any) -> type[BaseModel] | None:
    """The model of the section under `key`, if it is one."""
    annotation = model.model_fields[key].annotation if key in model.model_fields else None
    for kind in (annotation, *typing.get_args(annotation)):
        if typing.get_origin(kind) is None and isinstance(kind, type):  # noqa: SIM102
            if issubclass(kind, BaseModel):
                return kind
    return None


def _without_empty_sections(tree: dict[Any, Any], model: type[BaseModel]) -> dict[Any, Any]:
    """A heading whose keys are all commented out means its defaults."""
    kept = {}
    for key, value in tree.items():
        section = _section(model, key)
        if section and isinstance(value, dict):
            kept[key] = _without_empty_sections(value, section)
        elif value is not None or section is None:
            kept[key] = value
    return kept


def _overridden(tree: dict[Any, Any], override: str) -> dict[Any, Any]:
    dotted, equals, text = override.partition("=")
    keys = dotted.strip().split(".")
    if not equals or not all(keys) or len(keys) > 8:
        raise BadInput(f"--set {override}: write KEY=VALUE, such as air.robot.snr_db=18")
    value = parse_yaml(text, f"--set {dotted}")
    for key in reversed(keys):
        value = {key: value}
    return dict(_merged(tree, value))


def _merged(old: Any, new: Any) -> Any:
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return new
    return old | {key: _merged(old.get(key), value) for key, value in new.items()}


def _explain(fault: Any) -> str:
    location = fault["loc"]
    key = ".".join(map(str, location))
    if fault["type"] in ("extra_forbidden", "invalid_key"):
        return f"{key}: unknown key; {_nearest_key(location)}"
    if fault["type"] == "value_error":
        return f"{key}: {fault['ctx']['error']}"
    if fault["type"] == "missing":
        return f"{key}: missing; add it"
    wanted = {
        "model_type": "it should be a section of `key: value` lines",
        "tuple_type": "it should be a list in [ ]",
    }.get(fault["type"], fault["msg"].replace("Input should", "it should"))
    return f"{key}: {wanted}, not {fault['input']!r:.60}"


def _nearest_key(location: Sequence[Any]) -> str:
    model: type[BaseModel] = Config
    for key in location[:-1]:
        model = _section(model, key) or model
    name, known = str(location[-1]), list(model.model_fields)
    if near := difflib.get_close_matches(name.lower(), known, n=1):
        return f"did you mean {near[0]}?"
    for heading in Config.model_fields:
        if (section := _section(Config, heading)) and name in section.model_fields:
            return f"it belongs under {heading}"
    return f"the keys here are {', '.join(known)}"
