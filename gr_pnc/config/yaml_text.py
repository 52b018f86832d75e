"""YAML as people save it, read within fixed limits."""

import codecs
import re
from pathlib import Path
from typing import Any

import yaml

from gr_pnc.errors import BadInput

MAX_BYTES = 256 * 1024
MAX_VALUES = 20_000
"""Counted with every alias expanded."""
MAX_DEPTH = 20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What word processors and web pages put in place of spaces and quotes, and DOS's end mark.
_LOOKALIKES = str.maketrans("\u00a0\u202f“”‘’", "  \"\"''", "\u200b\ufeff\x1a")
_YAML_TAG = "tag:yaml.org,2002:"


class _Loader(yaml.SafeLoader):
    """Leaves out the YAML 1.1 readings that surprise: 010 as 8, 1:30 as 90, and dates."""

    def _number(self, node: yaml.ScalarNode) -> Any:
        text = node.value.replace("_", "")
        for kind in (int, float):
            try:
                return kind(text)
            except ValueError:
                pass
        return node.value


_Loader.add_constructor(_YAML_TAG + "int", _Loader._number)
_Loader.add_constructor(_YAML_TAG + "float", _Loader._number)
_Loader.add_constructor(_YAML_TAG + "timestamp", lambda _, node: node.value)


def read_yaml(path: Path) -> Any:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise BadInput(f"{path}: {error.strerror}") from None
    if len(raw) > MAX_BYTES:
        raise BadInput(f"{path}: larger than {MAX_BYTES // 1024} kB; is it a config file?")
    return parse_yaml(decode_text(raw, str(path)), str(path))


def parse_yaml(text: str, source: str) -> Any:
    text = re.sub(r"\r\n?", "\n", text.translate(_LOOKALIKES))
    text = re.sub(r"(?m)(?<=\S)[ \t]+", lambda gap: gap[0].replace("\t", " "), text)
    text = "\n".join("" if line.isspace() else line for line in text.split("\n"))
    try:
        _check_size(text, source)
        root = yaml.compose(text, _Loader)
        if root is None:
            return None
        _check_keys(root, source, "")
        return _Loader("").construct_document(root)
    except yaml.MarkedYAMLError as error:
        line = f"line {error.problem_mark.line + 1}: " if error.problem_mark else ""
        cure = "; indent with spaces, not tabs" if "\\t" in str(error.problem) else ""
        problem = " ".join(filter(None, (error.context, error.problem)))
        raise BadInput(f"{source}: {line}not valid YAML: {problem}{cure}") from None
    except BadInput:
        raise
    except (yaml.YAMLError, ValueError, TypeError, KeyError, AttributeError) as error:
        # PyYAML lets the last four escape from a value that its explicit tag does not fit.
        raise BadInput(f"{source}: not valid YAML: {str(error).splitlines()[0]}") from None


def decode_text(raw: bytes, source: str) -> str:
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and 0 in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        return raw.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        # A legacy code page is harmless as long as it shows only in comments.
        bare = re.sub(rb"(?m)(^|[ \t])#[^\r\n]*", b"", raw)
        if encoding is None and bare.isascii():
            return bare.decode()
        raise BadInput(f"{source}: not UTF-8 or UTF-16 text; save it as UTF-8") from None


def _check_size(text: str, source: str) -> None:
    """Count values as if aliases were expanded, without expanding them."""
    values = 0
    sizes: dict[str | None, int] = {}
    opened: list[tuple[str | None, int]] = []
    for event in yaml.parse(text, _Loader):
        if isinstance(event, yaml.AliasEvent):
            if any(event.anchor == anchor for anchor, _ in opened):
                raise BadInput(f"{source}: the alias *{event.anchor} contains itself; remove it")
            values += sizes.get(event.anchor, 1)
        elif isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, values))
            values += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = opened.pop()
            sizes[anchor] = values - before
        else:
            values += 1
        if values > MAX_VALUES:
            raise BadInput(f"{source}: more than {MAX_VALUES} values, with its aliases expanded")
        if len(opened) > MAX_DEPTH:
            raise BadInput(f"{source}: nested more than {MAX_DEPTH} deep")


def _check_keys(node: yaml.Node, source: str, prefix: str) -> None:
    if prefix.count(".") > MAX_DEPTH:
        raise BadInput(f"{source}: nested more than {MAX_DEPTH} deep, with its aliases expanded")
    if isinstance(node, yaml.SequenceNode):
        for index, item in enumerate(node.value):
            _check_keys(item, source, f"{prefix}{index}.")
    elif isinstance(node, yaml.MappingNode):
        lines: dict[str, int] = {}
        for key, value in node.value:
            name, line = str(key.value), key.start_mark.line + 1
            if name in lines:
                raise BadInput(
                    f"{source}: {prefix}{name}: repeated, on lines {lines[name]} and {line}; "
                    "keep one"
                )
            lines[name] = line
            _check_keys(value, source, f"{prefix}{name}.")
