"""Stores the progress of unfinished sweeps on disk, so that the same command can resume them.

A file is named after a hash of everything that its content depends on, including the source code.
So a result is never reused after anything has changed that could affect it.
"""

import hashlib
import inspect
import json
from contextlib import suppress
from dataclasses import asdict
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

import gr_pnc
from gr_pnc.codes.base import code_names, find_code
from gr_pnc.errors import BadInput
from gr_pnc.host.files import check_writable, replacing
from gr_pnc.plugins import load_class, names_a_class
from gr_pnc.sim.point import Point
from gr_pnc.sim.tally import Tally

FORMAT = 1
"""The version of the files' layout. A file of another version is ignored."""
_NON_LIBRARY_FOLDERS = ("apps", "blocks", "flowgraphs", "grc", "hw_configs")


@cache
def source_digest() -> str:
    """Return the SHA-256 hash, in hexadecimal, of the library's Python and YAML source files."""
    root = Path(gr_pnc.__file__).parent
    files = sorted(
        file
        for pattern in ("*.py", "*.yaml")
        for file in root.rglob(pattern)
        if file.relative_to(root).parts[0] not in _NON_LIBRARY_FOLDERS
    )
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


@cache
def class_digest(name: str) -> str:
    """Return a string that changes whenever the source file of a plug-in class changes.

    Args:
        name: A config value: a user's `module:Class`, a registered code, or any other word.

    Returns:
        The SHA-256 hash of the class's file, or `name` itself if there is no such class or file.
    """
    if not names_a_class(name) and name not in code_names():
        return name
    plugin = load_class(name, "class") if names_a_class(name) else find_code(name)
    try:
        return hashlib.sha256(Path(inspect.getfile(plugin)).read_bytes()).hexdigest()
    except (OSError, TypeError):  # A class that was typed at a prompt has no file.
        return name


class Checkpoints:
    """A directory of small JSON files, each of which holds one partial result and its checksum."""

    def __init__(self, directory: Path) -> None:
        """Create the checkpoint directory if necessary. Raise BadInput if it is not writable."""
        try:
            directory.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise BadInput(f"cannot use {directory}: {error.strerror}") from None
        check_writable(directory / "point.json")
        self._directory = directory

    def name(self, identity: object) -> str:
        """Return a checkpoint's name: a hash of `repr(identity)`, the source and NumPy's version.

        Args:
            identity: All the settings that the result depends on.
        """
        return _hash_repr((identity, source_digest(), np.__version__))

    def read(self, name: str, kind: str) -> Any:
        """Return the content that the checkpoint file `name` holds under the JSON key `kind`.

        The result is None if the file is missing, corrupted, or of another format version.
        """
        with suppress(OSError, ValueError, TypeError, KeyError):
            stored = json.loads(self._path(name).read_text())
            checksum = _hash_repr(json.dumps(stored[kind]))
            if stored["format"] == FORMAT and stored["check"] == checksum:
                return stored[kind]
        return None

    def write(self, name: str, kind: str, content: dict[str, Any]) -> None:
        """Replace the checkpoint file `name` atomically, with `content` under the key `kind`."""
        stored = {"format": FORMAT, kind: content, "check": _hash_repr(json.dumps(content))}
        with replacing(self._path(name)) as partial:
            partial.write_text(json.dumps(stored))

    def remove(self, name: str) -> None:
        """Delete the checkpoint file `name`, if it exists."""
        self._path(name).unlink(missing_ok=True)

    def _path(self, name: str) -> Path:
        """Return the path of the JSON file that holds the checkpoint `name`."""
        return self._directory / f"{name}.json"


class Journal(Checkpoints):
    """The checkpoints of a simulation: the counts so far at each of its points."""

    def load(self, point: Point) -> Tally:
        """Return the saved counts of a simulation point, or zero counts if none are saved."""
        return Tally(**(self.read(self._name_of(point), "tally") or {}))

    def save(self, point: Point, tally: Tally) -> None:
        """Write the counts of a simulation point to disk, in place of any earlier ones."""
        self.write(self._name_of(point), "tally", asdict(tally))

    def forget(self, point: Point) -> None:
        """Delete the saved counts of a simulation point."""
        self.remove(self._name_of(point))

    def _name_of(self, point: Point) -> str:
        """Return a point's checkpoint name, which also covers its code's and demapper's source."""
        coding = point.experiment.coding
        return self.name((point, class_digest(coding.code), class_digest(coding.demapper)))


def _hash_repr(value: object) -> str:
    """Return the first 32 hexadecimal digits of the SHA-256 hash of `repr(value)`."""
    return hashlib.sha256(repr(value).encode()).hexdigest()[:32]
