"""Unfinished sweeps on disk, so that the same command carries on where it was stopped."""

import hashlib
import inspect
import json
from dataclasses import asdict
from functools import cache
from pathlib import Path

import numpy as np

import gr_pnc
from gr_pnc.codes.base import code_names, find_code
from gr_pnc.errors import BadInput
from gr_pnc.files import check_writable, replacing
from gr_pnc.plugins import load_class, names_a_class
from gr_pnc.sim.point import Point
from gr_pnc.sim.tally import Tally

FORMAT = 1


@cache
def source_digest() -> str:
    """Changes with any source file that a result depends on."""
    root = Path(gr_pnc.__file__).parent
    patterns = ("__init__.py", "schemes/*.py", "codes/*.py", "lattice/*.py", "sim/*.py")
    files = sorted(file for pattern in patterns for file in root.glob(pattern))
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


class Journal:
    """One small file for each point, named after all that its counts depend on."""

    def __init__(self, directory: Path) -> None:
        try:
            directory.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise BadInput(f"cannot use {directory}: {error.strerror}") from None
        check_writable(directory / "point.json")
        self._directory = directory

    def load(self, point: Point) -> Tally:
        """The counts so far. A file that is damaged, or of another format, counts as none."""
        try:
            stored = json.loads(self._path(point).read_text())
            tally = Tally(**stored["tally"])
            if stored["format"] == FORMAT and stored["check"] == _check(tally):
                return tally
        except (OSError, ValueError, TypeError, KeyError):
            pass
        return Tally()

    def save(self, point: Point, tally: Tally) -> None:
        stored = {"format": FORMAT, "tally": asdict(tally), "check": _check(tally)}
        with replacing(self._path(point)) as partial:
            partial.write_text(json.dumps(stored))

    def forget(self, point: Point) -> None:
        self._path(point).unlink(missing_ok=True)

    def _path(self, point: Point) -> Path:
        coding = point.experiment.coding
        code = class_digest(coding.code), class_digest(coding.demapper)
        return self._directory / f"{_check((point, code, source_digest(), np.__version__))}.json"


def _check(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:32]
