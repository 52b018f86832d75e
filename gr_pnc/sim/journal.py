"""Unfinished sweeps on disk, so that the same command carries on where it was stopped."""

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
_NOT_LIBRARY = ("apps", "blocks", "flowgraphs", "grc", "hw_configs")


@cache
def source_digest() -> str:
    """Changes with any source file that a result depends on."""
    root = Path(gr_pnc.__file__).parent
    found = (file for pattern in ("*.py", "*.yaml") for file in root.rglob(pattern))
    files = sorted(file for file in found if file.relative_to(root).parts[0] not in _NOT_LIBRARY)
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


@cache
def class_digest(name: str) -> str:
    """Changes with the file of a user's `module:Class`, or of a registered code."""
    if not names_a_class(name) and name not in code_names():
        return name
    found = load_class(name, "class") if names_a_class(name) else find_code(name)
    try:
        return hashlib.sha256(Path(inspect.getfile(found)).read_bytes()).hexdigest()
    except (OSError, TypeError):  # a class typed at a prompt has no file
        return name


class Checkpoints:
    """Small JSON files, each named after all that its content depends on."""

    def __init__(self, directory: Path) -> None:
        try:
            directory.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise BadInput(f"cannot use {directory}: {error.strerror}") from None
        check_writable(directory / "point.json")
        self._directory = directory

    def name(self, identity: object) -> str:
        return _check((identity, source_digest(), np.__version__))

    def read(self, name: str, kind: str) -> Any:
        """None for a file that is missing, damaged, or of another format."""
        with suppress(OSError, ValueError, TypeError, KeyError):
            stored = json.loads((self._directory / f"{name}.json").read_text())
            if stored["format"] == FORMAT and stored["check"] == _check(json.dumps(stored[kind])):
                return stored[kind]
        return None

    def write(self, name: str, kind: str, content: dict[str, Any]) -> None:
        stored = {"format": FORMAT, kind: content, "check": _check(json.dumps(content))}
        with replacing(self._directory / f"{name}.json") as partial:
            partial.write_text(json.dumps(stored))

    def remove(self, name: str) -> None:
        (self._directory / f"{name}.json").unlink(missing_ok=True)


class Journal(Checkpoints):
    """The counts so far at each point of a simulation."""

    def load(self, point: Point) -> Tally:
        return Tally(**(self.read(self._name_of(point), "tally") or {}))

    def save(self, point: Point, tally: Tally) -> None:
        self.write(self._name_of(point), "tally", asdict(tally))

    def forget(self, point: Point) -> None:
        self.remove(self._name_of(point))

    def _name_of(self, point: Point) -> str:
        coding = point.experiment.coding
        return self.name((point, class_digest(coding.code), class_digest(coding.demapper)))


def _check(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:32]
