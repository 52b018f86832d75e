"""Reads YAML in the encodings that editors save, within fixed limits on its size.

The limits are far above any real config. They stop a wrong or hostile file from using up the
memory or the stack.
"""

import codecs
import re
from pathlib import Path
from typing import Any

import yaml

from gr_pnc.errors import BadInput

MAX_BYTES = 256 * 1024
"""The size of the largest file."""
MAX_VALUES = 20_000
"""The largest number of keys, values and collections, counted with every alias expanded."""
MAX_DEPTH = 20
"""The deepest nesting of lists and mappings."""

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LOOKALIKES = str.maketrans("\u00a0\u202f“”‘’", "  \"\"''", "\u200b\ufeff\x1a")
"""Replaces the special spaces and quotes of word processors and web pages with plain ones. It also
deletes zero-width characters and the end-of-file mark of DOS."""
_YAML_TAG = "tag:yaml.org,2002:"


class _Loader(yaml.SafeLoader):
    """A safe YAML loader without the surprises of YAML 1.1: 010 as 8, 1:30 as 90, and dates."""

    def _construct_number(self, node: yaml.ScalarNode) -> Any:
        """Return a YAML scalar as a decimal int or float, or as its text if it is neither."""
        text = node.value.replace("_", "")
        for kind in (int, float):
            try:
                return kind(text)
            except ValueError:
                pass
        return node.value


_Loader.add_constructor(_YAML_TAG + "int", _Loader._construct_number)
_Loader.add_constructor(_YAML_TAG + "float", _Loader._construct_number)
_Loader.add_constructor(_YAML_TAG + "timestamp", lambda _, node: node.value)


def read_yaml(path: Path) -> Any:
    """Return the parsed contents of a YAML file, or None if it is empty.

    Raises:
        BadInput: The file cannot be read, is too large, or is not valid YAML.
    """
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise BadInput(f"{path}: {error.strerror}") from None
    if len(raw) > MAX_BYTES:
        raise BadInput(f"{path}: it is larger than {MAX_BYTES // 1024} kB; is it a config file?")
    return parse_yaml(decode_text(raw, str(path)), str(path))


def parse_yaml(text: str, source: str) -> Any:
    """Return the value that YAML `text` describes, or None if it is empty.

    Raises:
        BadInput: The text is not valid YAML, repeats a key, or is too large or too deeply nested.
            The message starts with `source`, which says where the text came from.
    """
    text = _normalise_text(text)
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
        # PyYAML raises the last four for a value that does not fit its explicit tag.
        raise BadInput(f"{source}: not valid YAML: {str(error).splitlines()[0]}") from None


def _normalise_text(text: str) -> str:
    """Return YAML text with plain spaces, quotes and line ends, and tabs only in indentation."""
    text = re.sub(r"\r\n?", "\n", text.translate(_LOOKALIKES))
    text = re.sub(r"(?m)(?<=\S)[ \t]+", lambda gap: gap[0].replace("\t", " "), text)
    return "\n".join("" if line.isspace() else line for line in text.split("\n"))


def decode_text(raw: bytes, source: str) -> str:
    """Decode the bytes of a text file, which may be in UTF-8, UTF-16 or UTF-32.

    A file in a legacy code page is accepted if it is plain ASCII outside its `#` comments, which
    are then removed.

    Raises:
        BadInput: The encoding is none of these. The message starts with `source`, the file's name.
    """
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), None)
    if encoding is None and 0 in raw[:2]:  # This is UTF-16 without a byte order mark.
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        return raw.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        without_comments = re.sub(rb"(?m)(^|[ \t])#[^\r\n]*", b"", raw)
        if encoding is None and without_comments.isascii():
            return without_comments.decode()
        raise BadInput(f"{source}: it is not UTF-8 or UTF-16 text; save it as UTF-8") from None


def _check_size(text: str, source: str) -> None:
    """Raise BadInput if YAML `text` has too many values, is too deep, or has a recursive alias.

    The values are counted as if every alias were expanded, but nothing is expanded. The message
    starts with `source`, which says where the text came from.
    """
    values = 0
    anchor_sizes: dict[str | None, int] = {}
    # Each list or mapping that is not yet closed: its anchor, and the count before it.
    open_collections: list[tuple[str | None, int]] = []
    for event in yaml.parse(text, _Loader):
        if isinstance(event, yaml.AliasEvent):
            if any(event.anchor == anchor for anchor, _ in open_collections):
                raise BadInput(f"{source}: the alias *{event.anchor} contains itself; remove it")
            values += anchor_sizes.get(event.anchor, 1)
        elif isinstance(event, yaml.CollectionStartEvent):
            open_collections.append((event.anchor, values))
            values += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, values_before = open_collections.pop()
            anchor_sizes[anchor] = values - values_before
        else:
            values += 1
        if values > MAX_VALUES:
            raise BadInput(
                f"{source}: it has more than {MAX_VALUES} values, with its aliases expanded"
            )
        if len(open_collections) > MAX_DEPTH:
            raise BadInput(f"{source}: it is nested more than {MAX_DEPTH} deep")


def _check_keys(node: yaml.Node, source: str, prefix: str) -> None:
    """Raise BadInput if a mapping at or below a YAML `node` repeats a key, or is nested too deeply.

    Args:
        node: The node of the YAML document to check.
        source: Where the document came from, for the error message.
        prefix: The dotted path to `node`, such as "air.robot.". It is empty for the root.
    """
    if prefix.count(".") > MAX_DEPTH:
        raise BadInput(
            f"{source}: it is nested more than {MAX_DEPTH} deep, with its aliases expanded"
        )
    if isinstance(node, yaml.SequenceNode):
        for index, item in enumerate(node.value):
            _check_keys(item, source, f"{prefix}{index}.")
    elif isinstance(node, yaml.MappingNode):
        first_lines: dict[str, int] = {}
        for key, value in node.value:
            name = str(key.value)
            line = key.start_mark.line + 1
            if name in first_lines:
                raise BadInput(
                    f"{source}: {prefix}{name}: this key is repeated, on lines "
                    f"{first_lines[name]} and {line}; keep one"
                )
            first_lines[name] = line
            _check_keys(value, source, f"{prefix}{name}.")
