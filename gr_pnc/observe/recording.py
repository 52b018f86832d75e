"""Finding and reading a node's recording, also one that was cut short, converted or packed.

A recording is SigMF (`dataset.py`), whose metadata also holds the node's role and config.
docs/recording.md describes the format.
"""

import math
import os
import posixpath
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import Field

from gr_pnc.arrays import Samples
from gr_pnc.config.loading import load_recorded
from gr_pnc.errors import BadInput
from gr_pnc.link.format.schedule import AIR_FORMAT
from gr_pnc.observe import dataset
from gr_pnc.observe.dataset import Capture, CaptureExtent, Dataset, GlobalFields, Metadata
from gr_pnc.observe.file_store import COMPRESSED_SUFFIXES, OPTIONAL_SUFFIXES, FileStore
from gr_pnc.observe.recorder import DATA, FORMAT, MAX_CAPTURES, META
from gr_pnc.roles import ROLES, Role

_ARCHIVE_SUFFIXES = tuple(f".sigmf{suffix}" for suffix in (*OPTIONAL_SUFFIXES, ".zip"))
_COLLECTION_SUFFIX = ".sigmf-collection"


class _RecordedFields(GlobalFields):
    """SigMF's `global` object, with the fields that gr-pnc adds."""

    role: Role = Field(alias="pnc:role")
    settings: dict[str, Any] = Field(alias="pnc:config")
    """The node's config."""
    air_format: int = Field(1, alias="pnc:air_format", ge=1, strict=True)
    samples: int | None = Field(None, alias="pnc:samples")
    """The number of samples, which is written only when the recording ends normally."""


class _RecordedMetadata(Metadata):
    """The metadata file of a recording that gr-pnc made."""

    global_fields: _RecordedFields = Field(alias="global")
    captures: list[Capture] = Field(max_length=MAX_CAPTURES)


class Stretch(NamedTuple):
    """A run of consecutive samples, with no gap among them."""

    time: int
    """The radio's time of the first sample, in samples."""
    length: int
    """The number of samples."""


class Recording:
    """The samples that one node received, with their times and the node's config.

    Attributes:
        path: The metadata file, or the archive that holds it.
        files: That path, and the same for the file of samples.
        role: The node that made the recording.
        air_format: The version of the air format that the node used.
        config: The node's config.
        samples: The total number of samples.
        complete: Whether the recording ended normally, and still has all its samples.
        stretches: The runs of consecutive samples, between which samples were lost.
    """

    def __init__(self, path: Path, overrides: Sequence[str] = (), role: Role | None = None) -> None:
        """Find a recording, and read and check its metadata.

        Args:
            path: Either of the recording's files, or an archive or a folder that holds it.
            overrides: The `--set` flags. The config names a user's class only if these do, so a
                recording cannot make us import code. The caller applies all other overrides.
            role: The node whose recording is wanted, if `path` holds several.

        Raises:
            BadInput: If there is no such recording, or it cannot be used.
        """
        store, name = _locate(path, role)
        shown = store.display_name(name)
        metadata = _read_metadata(store, name)
        fields = metadata.global_fields
        self.path = store.path_on_disk(name)
        self.role = fields.role
        self.air_format = fields.air_format
        if role not in (None, self.role):
            raise BadInput(f"{shown} is the {self.role}'s recording; leave out --role")
        self.config = load_recorded(fields.settings, overrides, shown)
        rate = self.config.radio.sample_rate
        if not math.isclose(fields.sample_rate or rate, rate, rel_tol=1e-6):
            raise BadInput(
                f"{shown} has {fields.sample_rate:g} S/s, and its node ran at {rate:g}; "
                "use a copy that was not resampled"
            )
        self._dataset = Dataset(store, name, metadata)
        self.files = self.path, self._dataset.path
        self.samples = self._dataset.sample_count
        if not self.samples:
            raise BadInput(f"{shown} holds no samples: the node received nothing before it ended")
        self.complete = fields.samples == self.samples
        self.stretches = _join_adjacent(self._dataset.extents)

    def pieces(self) -> Iterator[tuple[int, Samples]]:
        """Return an iterator over all the samples, a block at a time.

        Each item is the radio's time of the block's first sample, in samples, and the complex64
        samples, with full scale at 1.
        """
        return self._dataset.blocks()


def find_recording(
    path: Path, role: Role | None = None, overrides: Sequence[str] = ()
) -> Recording:
    """Open one recording, by either of its files or as the newest in a folder or an archive.

    Args:
        path: The file, the folder or the archive.
        role: The node whose recording is wanted. By default it is the relay's, if there is one.
        overrides: The `--set` flags, which may name a user's classes.
    """
    return Recording(path, overrides, role)


def find_recordings(path: Path, overrides: Sequence[str] = ()) -> list[Recording]:
    """Open each node's newest recording in a folder or an archive, or the one that a file is of.

    Args:
        path: The folder, the archive, or either file of one recording.
        overrides: The `--set` flags, which may name a user's classes.
    """
    store = _locate(path, None)[0]
    is_folder = os.path.isdir(path)
    may_hold_several = is_folder or not store.is_folder or path.suffix == _COLLECTION_SUFFIX
    names = [posixpath.basename(name) for name in store.files]
    if is_folder:
        names += os.listdir(path)
    recordings = [name for name in names if META in name or name.endswith(_ARCHIVE_SUFFIXES)]
    roles = [role for role in ROLES if any(name.startswith(role) for name in recordings)]
    if not may_hold_several or not roles:
        return [Recording(path, overrides)]
    return [Recording(path, overrides, role) for role in roles]


def _join_adjacent(extents: Sequence[CaptureExtent]) -> list[Stretch]:
    """Join SigMF captures that follow each other without a gap into runs, and drop empty ones."""
    stretches: list[Stretch] = []
    for extent in extents:
        if stretches and stretches[-1].time + stretches[-1].length == extent.time:
            stretches[-1] = Stretch(stretches[-1].time, stretches[-1].length + extent.length)
        elif extent.length:
            stretches.append(Stretch(extent.time, extent.length))
    return stretches


def _read_metadata(store: FileStore, name: str) -> _RecordedMetadata:
    """Read a recording's SigMF metadata, and check that this release of gr-pnc can use it."""
    shown = store.display_name(name)
    tree = dataset.read_json(store, name)
    try:
        version = tree["global"]["pnc:format"]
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
    return dataset.validate_metadata(_RecordedMetadata, tree, shown)


def _locate(path: Path, role: Role | None) -> tuple[FileStore, str]:
    """Return the folder or archive that holds a recording, and the name of its metadata there.

    Args:
        path: A folder, a SigMF collection, an archive, or either file of a recording. The suffix
            of an archive or of a recording's file may be left out.
        role: The node whose recording is wanted, if `path` holds several.

    Raises:
        BadInput: If there is no such recording.
    """
    if path.suffix == _COLLECTION_SUFFIX and os.path.isfile(path):
        return _newest(FileStore(path.parent), role)
    if os.path.isdir(path):
        return _newest(FileStore(path), role)
    stem = dataset.recording_stem(path)
    has_sigmf_suffix = stem is not None
    if stem is None:
        stem = str(path.with_suffix("") if path.suffix in COMPRESSED_SUFFIXES else path)
    metadata_file = dataset.find_metadata_file(stem)
    if metadata_file and (has_sigmf_suffix or not os.path.isfile(path)):
        return FileStore(metadata_file.parent), metadata_file.name
    if has_sigmf_suffix:
        raise _why_not_found(path, Path(stem + META), stem)
    for archive in (path, *(Path(f"{path}{suffix}") for suffix in _ARCHIVE_SUFFIXES)):
        if os.path.isfile(archive):
            return _newest(FileStore(archive), role)
    raise _why_not_found(path, path, stem)


def _why_not_found(path: Path, expected: Path, stem: str) -> BadInput:
    """Return the error that explains why a path leads to no recording.

    Args:
        path: What the user gave.
        expected: The path that should have been a regular file.
        stem: The user's path without its SigMF and compression suffixes.
    """
    try:
        os.stat(expected)
    except FileNotFoundError:
        return BadInput(f"there is no {stem}{META}; name a recording, or the folder of --record")
    except OSError as error:
        return BadInput(f"cannot read {path}: {error.strerror}")
    return BadInput(f"{path} is not a regular file, and must be read twice; save it as one first")


def _newest(store: FileStore, role: Role | None) -> tuple[FileStore, str]:
    """Find a node's newest recording in a folder or an archive, or in an archive in that folder.

    A file's name begins with its node's role. Without a `role`, the order of preference is the
    relay, the controller and the robot. A name that begins with no role is the last choice.

    Returns:
        The store that holds the recording, and the name of its metadata there.

    Raises:
        BadInput: If there is no such recording.
    """

    def rank(name: str) -> tuple[bool, Any, int, str]:
        """Return a sort key that is greatest for the newest recording that has samples.

        A node that failed to start may have left a newer, empty recording.
        """
        data = store.files.get(name.removesuffix(META) + DATA)
        return bool(data and data.size), store.files[name].modified, len(name), name

    other_roles = tuple(other for other in ROLES if role and other != role)
    names = dataset.visible_names(store)
    names = [name for name in names if not posixpath.basename(name).startswith(other_roles)]
    for prefix in (role, "") if role else (*reversed(ROLES), ""):
        matching = [name for name in names if posixpath.basename(name).startswith(prefix)]
        metadata_files = [name for name in matching if name.endswith(dataset.METADATA_SUFFIXES)]
        if metadata_files:
            return store, max(metadata_files, key=rank)
        archives = [name for name in matching if name.endswith(_ARCHIVE_SUFFIXES)]
        if archives and store.is_folder:
            return _newest(FileStore(store.path / max(archives, key=rank)), role)
    whose = f" of the {role}" if role else ""
    raise BadInput(f"{store.path} holds no recording{whose}; make one with --record")
