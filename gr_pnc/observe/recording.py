"""Reading a recording, also one that was cut short, converted or packed."""

import json
import math
import os
import posixpath
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

from pydantic import BaseModel, Field, ValidationError

from gr_pnc.arrays import Samples
from gr_pnc.config.loading import load_recorded
from gr_pnc.errors import BadInput
from gr_pnc.link.format.schedule import AIR_FORMAT
from gr_pnc.observe.dataset import DATATYPES, PACKED, Run, Store, read_runs, sample_bytes
from gr_pnc.observe.recorder import DATA, FORMAT, META, MOST_CAPTURES
from gr_pnc.roles import ROLES, Role

_LARGEST_META = 64 << 20
_PACKINGS = ("", *PACKED)
_ARCHIVES = tuple(f".sigmf{packing}" for packing in (*_PACKINGS, ".zip"))


class _Global(BaseModel):
    datatype: str = Field(alias="core:datatype", pattern=DATATYPES)
    channels: Literal[1] = Field(1, alias="core:num_channels")
    sample_rate: float | None = Field(None, alias="core:sample_rate")
    offset: int = Field(0, alias="core:offset", ge=0)
    dataset: str = Field("", alias="core:dataset", pattern=r"^[^/\\]*$")
    trailing_bytes: int = Field(0, alias="core:trailing_bytes", ge=0)
    sha512: str | None = Field(None, alias="core:sha512")
    role: Role = Field(alias="pnc:role")
    settings: dict[str, Any] = Field(alias="pnc:config")
    air_format: int = Field(1, alias="pnc:air_format", ge=1, strict=True)
    samples: int | None = Field(None, alias="pnc:samples")


class _Capture(BaseModel):
    start: int = Field(alias="core:sample_start", ge=0, lt=1 << 62)
    time: int | None = Field(None, alias="core:global_index", ge=0, lt=1 << 62)
    header_bytes: int = Field(0, alias="core:header_bytes", ge=0)


class _Meta(BaseModel):
    about: _Global = Field(alias="global")
    captures: list[_Capture] = Field(max_length=MOST_CAPTURES)


class Stretch(NamedTuple):
    """Samples with no gap among them."""

    time: int
    length: int


class Recording:
    def __init__(self, path: Path, overrides: Sequence[str] = (), role: Role | None = None) -> None:
        """`path` is either of its files, or an archive or folder, in which `role` may pick one.

        `config` is the recorded one. It names a user's class only if `overrides` do, which are the
        `--set` flags; all other overrides are the caller's to apply.
        """
        self._store, name = _locate(path, role)
        self.path, shown = self._store.file_of(name), self._store.shown(name)
        meta = _read_meta(self._store, name)
        self._about = about = meta.about
        self.role, self.air_format = about.role, about.air_format
        if role not in (None, self.role):
            raise BadInput(f"{shown} is the {self.role}'s; leave out --role")
        self.config = load_recorded(about.settings, overrides, shown)
        rate = self.config.radio.sample_rate
        if not math.isclose(about.sample_rate or rate, rate, rel_tol=1e-6):
            raise BadInput(
                f"{shown} has {about.sample_rate:g} S/s, and its node ran at {rate:g}; "
                "use a copy that was not resampled"
            )
        self._data = _data_name(self._store, name, about.dataset)
        self.files = self.path, self._store.file_of(self._data)
        self._runs = _runs(meta, self._store.size(self._data), shown)
        self.samples = sum(run.length for run in self._runs)
        if not self.samples:
            raise BadInput(f"{shown} holds no samples: the node heard nothing before it ended")
        self.complete = about.samples == self.samples
        self.stretches: list[Stretch] = []
        for _, time, length in self._runs:
            if self.stretches and sum(self.stretches[-1]) == time:
                time, before = self.stretches.pop()
                length += before
            self.stretches += [Stretch(time, length)] if length else []

    def pieces(self) -> Iterator[tuple[int, Samples]]:
        """All samples, a few at a time, each lot with the radio's time of its first."""
        with self._store.open(self._data) as file:
            yield from read_runs(file, self._about.datatype, self._runs, self._about.sha512)


def find_recording(
    path: Path, role: Role | None = None, overrides: Sequence[str] = ()
) -> Recording:
    """By either of its files, or the newest in a folder: of `role`, or else the relay's if any."""
    return Recording(path, overrides, role)


def find_recordings(path: Path, overrides: Sequence[str] = ()) -> list[Recording]:
    """One by either of its files, or each node's newest in a folder or an archive."""
    store = _locate(path, None)[0]
    whole = os.path.isdir(path) or not store.is_folder or path.suffix == ".sigmf-collection"
    names = [posixpath.basename(each) for each in store.members]
    if os.path.isdir(path):
        names += os.listdir(path)
    roles = [
        role
        for role in ROLES
        if any(
            each.startswith(role) and (META in each or each.endswith(_ARCHIVES)) for each in names
        )
    ]
    if not whole or not roles:
        return [Recording(path, overrides)]
    return [Recording(path, overrides, role) for role in roles]


def _runs(meta: _Meta, size: int, shown: str) -> list[Run]:
    """One for each capture, as far as `size` bytes of data go."""
    edges = [capture.start for capture in meta.captures]
    if edges != sorted(edges) or edges[:1] not in ([], [0], [meta.about.offset]):
        raise BadInput(f"{shown} is damaged: its captures must start at 0 and be in order")
    runs: list[Run] = []
    each, left = sample_bytes(meta.about.datatype), size - meta.about.trailing_bytes
    time = edges[0] if edges else 0
    for capture, stop in zip(meta.captures, [*edges[1:], 1 << 63], strict=False):
        if (left := left - capture.header_bytes) < each:
            break
        time = time if capture.time is None else capture.time
        runs.append(
            Run(capture.header_bytes, time, length := min(stop - capture.start, left // each))
        )
        time, left = time + length, left - length * each
    return runs


def _read_meta(store: Store, name: str) -> _Meta:
    shown = store.shown(name)
    with store.open(name) as file:
        text = file.read(_LARGEST_META + 1)
    if len(text) > _LARGEST_META:
        raise BadInput(f"{shown}: expected SigMF metadata, of at most {_LARGEST_META >> 20} MB")
    try:
        tree: Any = json.loads(text)
        version = tree["global"]["pnc:format"]
    except (ValueError, RecursionError):
        raise BadInput(f"{shown} is damaged: it is not JSON") from None
    except (KeyError, TypeError):
        raise BadInput(f"{shown} was not made by gr-pnc; make a recording with --record") from None
    if version != FORMAT:
        raise BadInput(
            f"{shown} has format {version!r:.20}, and this release reads {FORMAT}; upgrade gr-pnc"
        )
    air_format = tree["global"].get("pnc:air_format")
    if isinstance(air_format, int) and air_format > AIR_FORMAT:
        raise BadInput(
            f"{shown} has air format {air_format!r:.20}, and this release reads up to "
            f"{AIR_FORMAT}; upgrade gr-pnc"
        )
    try:
        return _Meta.model_validate(tree)
    except ValidationError as error:
        fault = error.errors()[0]
    key, found = ".".join(map(str, fault["loc"])), f"{fault['input']!r:.20}"
    if key in ("global.core:datatype", "global.core:num_channels") and fault["type"] != "missing":
        raise BadInput(
            f"{shown}: {key[7:]} is {found}; convert it to one channel of complex samples, "
            "such as cf32_le or ci16_le"
        )
    raise BadInput(f"{shown} is damaged: {key:.100}: {fault['msg']}")


def _data_name(store: Store, meta: str, dataset: str) -> str:
    usual = meta.rpartition(META)[0] + DATA
    name = posixpath.join(posixpath.dirname(meta), dataset) if dataset else usual
    for packing in _PACKINGS:
        if name + packing in store.members:
            return name + packing
    raise BadInput(f"there is no {store.shown(name)}; a recording needs both of its files")


def _locate(path: Path, role: Role | None) -> tuple[Store, str]:
    """Where the recording is, and the name of its metadata there."""
    plain = str(path.with_suffix("") if path.suffix in PACKED else path)
    if path.suffix == ".sigmf-collection" and os.path.isfile(path):
        return _newest(Store(path.parent), role)
    stem = plain.removesuffix(DATA).removesuffix(META)
    if os.path.isdir(path):
        return _newest(Store(path), role)
    for meta in (Path(stem + META + packing) for packing in _PACKINGS):
        if os.path.isfile(meta) and (stem != plain or not os.path.isfile(path)):
            return Store(meta.parent), meta.name
    for archive in (path, *(Path(f"{path}{suffix}") for suffix in _ARCHIVES)):
        if stem == plain and os.path.isfile(archive):
            return _newest(Store(archive), role)
    try:
        os.stat(path if stem == plain else stem + META)
    except FileNotFoundError:
        raise BadInput(
            f"there is no {stem}{META}; name a recording, or the folder of --record"
        ) from None
    except OSError as error:
        raise BadInput(f"cannot read {path}: {error.strerror}") from None
    raise BadInput(f"{path} is not a regular file, and is read twice; save it as one first")


def _newest(store: Store, role: Role | None) -> tuple[Store, str]:
    def freshness(name: str) -> tuple[bool, Any, int, str]:
        """A node that failed to start may have left an empty recording."""
        data = store.members.get(name.removesuffix(META) + DATA)
        return bool(data and data.size), store.members[name].modified, len(name), name

    # Hidden files are our own partial ones, and those that macOS adds to archives.
    names = [name for name in store.members if not posixpath.basename(name).startswith(".")]
    metas = [name for name in names if name.endswith(tuple(META + each for each in _PACKINGS))]
    archives = [name for name in names if store.is_folder and name.endswith(_ARCHIVES)]
    others = tuple(each for each in ROLES if each != role)
    for prefix in (role, "") if role else (*reversed(ROLES), ""):
        for kind in (metas, archives):
            found = [
                name
                for name in kind
                if (base := posixpath.basename(name)).startswith(prefix)
                and not (role and base.startswith(others))
            ]
            if found:
                name = max(found, key=freshness)
                return (store, name) if kind is metas else _newest(Store(store.path / name), role)
    whose = f" of the {role}" if role else ""
    raise BadInput(f"{store.path} holds no recording{whose}; make one with --record")
