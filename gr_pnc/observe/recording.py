"""Reading a recording, also one that was cut short."""

import json
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from pydantic import BaseModel, Field, ValidationError

from gr_pnc.arrays import Samples
from gr_pnc.config import Config
from gr_pnc.errors import BadInput, RunFailed
from gr_pnc.link.schedule import AIR_FORMAT
from gr_pnc.observe.recorder import DATA, FORMAT, META, MOST_CAPTURES, SAMPLE_BYTES
from gr_pnc.roles import ROLES, Role

_LARGEST_META = 64 << 20
_PIECE = 1 << 17


class _Global(BaseModel):
    datatype: Literal["cf32_le"] = Field(alias="core:datatype")
    role: Role = Field(alias="pnc:role")
    settings: Config = Field(alias="pnc:config")
    air_format: int = Field(1, alias="pnc:air_format", ge=1, strict=True)
    samples: int | None = Field(None, alias="pnc:samples")


class _Capture(BaseModel):
    offset: int = Field(alias="core:sample_start", ge=0)
    time: int = Field(alias="core:global_index", ge=0, lt=1 << 62)


class _Meta(BaseModel):
    about: _Global = Field(alias="global")
    captures: list[_Capture] = Field(max_length=MOST_CAPTURES)


class Stretch(NamedTuple):
    """Samples with no gap among them."""

    time: int
    length: int


class Recording:
    def __init__(self, path: Path) -> None:
        """`path` is its metadata file."""
        self.path, self._data = path, path.with_suffix(DATA)
        try:
            meta = _read_meta(path)
            self.samples = self._data.stat().st_size // SAMPLE_BYTES
        except OSError as error:
            raise BadInput(f"cannot read {error.filename}: {error.strerror}") from None
        if not self.samples or not meta.captures:
            raise BadInput(f"{self._data} holds no samples: the node heard nothing before it ended")
        edges = [capture.offset for capture in meta.captures]
        if edges[0] or edges != sorted(edges):
            raise BadInput(f"{path} is damaged: its captures must start at 0 and be in order")
        self.role, self.config = meta.about.role, meta.about.settings
        self.air_format = meta.about.air_format
        self.complete = meta.about.samples == self.samples
        self.stretches = [
            Stretch(capture.time, min(stop, self.samples) - start)
            for capture, (start, stop) in zip(
                meta.captures, pairwise([*edges, self.samples]), strict=True
            )
            if start < min(stop, self.samples)
        ]

    def pieces(self) -> Iterator[tuple[int, Samples]]:
        """All samples, a few at a time, each lot with the radio's time of its first."""
        try:
            with self._data.open("rb") as file:
                for time, length in self.stretches:
                    for done in range(0, length, _PIECE):
                        samples = np.fromfile(file, "<c8", min(_PIECE, length - done))
                        yield time + done, samples.astype(np.complex64, copy=False)
        except OSError as error:
            raise RunFailed(f"cannot read {self._data}: {error.strerror}") from None


def _read_meta(path: Path) -> _Meta:
    if not path.is_file() or path.stat().st_size > _LARGEST_META:
        raise BadInput(f"{path}: expected SigMF metadata, of at most {_LARGEST_META >> 20} MB")
    try:
        tree: Any = json.loads(path.read_bytes())
        version = tree["global"]["pnc:format"]
    except (ValueError, RecursionError):
        raise BadInput(f"{path} is damaged: it is not JSON") from None
    except (KeyError, TypeError):
        raise BadInput(f"{path} was not made by gr-pnc; make a recording with --record") from None
    if version != FORMAT:
        raise BadInput(
            f"{path} has format {version!r:.20}, and this release reads {FORMAT}; upgrade gr-pnc"
        )
    air_format = tree["global"].get("pnc:air_format")
    if isinstance(air_format, int) and air_format > AIR_FORMAT:
        raise BadInput(
            f"{path} has air format {air_format!r:.20}, and this release reads up to {AIR_FORMAT}; "
            "upgrade gr-pnc"
        )
    try:
        return _Meta.model_validate(tree)
    except ValidationError as error:
        fault = error.errors()[0]
        key = ".".join(map(str, fault["loc"]))
        raise BadInput(f"{path} is damaged: {key:.100}: {fault['msg']}") from None


def _freshness(meta: Path) -> tuple[bool, int]:
    """A node that failed to start may have left an empty recording."""
    data = meta.with_suffix(DATA)
    return data.is_file() and data.stat().st_size > 0, meta.lstat().st_mtime_ns


def find_recording(path: Path, role: Role | None = None) -> Recording:
    """By either of its files, or the newest in a folder: of `role`, or else the relay's if any."""
    try:
        if not path.is_dir():
            meta = path.with_suffix(META) if path.suffix in (DATA, META) else Path(f"{path}{META}")
            if not meta.exists():
                raise BadInput(f"there is no {meta}; name a recording, or the folder of --record")
            recording = Recording(meta)
            if role not in (None, recording.role):
                raise BadInput(f"{meta} is the {recording.role}'s; leave out --role")
            return recording
        for name in (role,) if role else (*reversed(ROLES), ""):
            if found := list(path.glob(f"{name}*{META}")):
                return Recording(max(found, key=_freshness))
    except OSError as error:
        raise BadInput(f"cannot read {path}: {error.strerror}") from None
    whose = f" of the {role}" if role else ""
    raise BadInput(f"{path} holds no recording{whose}; make one with --record")
