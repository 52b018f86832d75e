"""The SigMF reader, for one channel of complex samples of any type.

A SigMF recording is a file of JSON metadata and a file of samples, its *dataset*. Both may be
compressed, and may lie in a folder or in an archive. The metadata divides the samples into
*captures*, each of which may have its own start time and a header before it.

The sigmf package converts the samples. Its own archive reader is not used, because that would hold
all the samples in memory. `recording.py` adds what gr-pnc stores in its own recordings.
"""

import hashlib
import io
import json
import os
import posixpath
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeVar

import numpy as np
import sigmf
from pydantic import BaseModel, Field, ValidationError

from gr_pnc.arrays import Samples
from gr_pnc.errors import BadInput
from gr_pnc.observe.file_store import COMPRESSED_SUFFIXES, OPTIONAL_SUFFIXES, FileStore
from gr_pnc.observe.recorder import DATA, MAX_CAPTURES, META

METADATA_SUFFIXES = tuple(META + suffix for suffix in OPTIONAL_SUFFIXES)

_COMPLEX_DATATYPES = r"^c(f64|f32|[iu](32|16|8))(_le|_be)?$"
"""Some tools leave out the byte order, which is then taken as that of this host."""
_MAX_METADATA_BYTES = 64 << 20
_MAX_INDEX = 1 << 62
_BLOCK_SAMPLES = 1 << 17
"""The samples read at once. More need fewer calls, and more memory."""


class GlobalFields(BaseModel):
    """The fields of SigMF's `global` object that are needed to read the samples."""

    datatype: str = Field(alias="core:datatype", pattern=_COMPLEX_DATATYPES)
    channels: Literal[1] = Field(1, alias="core:num_channels")
    sample_rate: float | None = Field(None, alias="core:sample_rate")
    """In samples per second."""
    offset: int = Field(0, alias="core:offset", ge=0)
    """The index of the dataset's first sample."""
    dataset: str = Field("", alias="core:dataset", pattern=r"^[^/\\]*$")
    """The name of the file of samples, if it is not the usual one."""
    trailing_bytes: int = Field(0, alias="core:trailing_bytes", ge=0)
    """The bytes at the end of that file that are not samples."""
    sha512: str | None = Field(None, alias="core:sha512")
    """The checksum of that file, in hexadecimal."""


class Capture(BaseModel):
    """One entry of SigMF's `captures`: where a run of consecutive samples begins."""

    start: int = Field(alias="core:sample_start", ge=0, lt=_MAX_INDEX)
    """The index of its first sample in the dataset."""
    time: int | None = Field(None, alias="core:global_index", ge=0, lt=_MAX_INDEX)
    """The radio's time of that sample, in samples. None if it follows the previous capture."""
    header_bytes: int = Field(0, alias="core:header_bytes", ge=0)
    """The bytes before that sample that are not samples."""


class Metadata(BaseModel):
    """A SigMF metadata file."""

    global_fields: GlobalFields = Field(alias="global")
    captures: list[Capture] = Field(default=[], max_length=MAX_CAPTURES)


_Metadata = TypeVar("_Metadata", bound=Metadata)


class CaptureExtent(NamedTuple):
    """The part of a capture that the file of samples really holds."""

    header_bytes: int
    """The bytes to skip before its samples."""
    time: int
    """The radio's time of its first sample, in samples."""
    length: int
    """The number of its samples."""


class Dataset:
    """The samples of a SigMF recording, which are read a block at a time.

    Attributes:
        datatype: SigMF's name of the sample type, such as cf32_le.
        sample_rate: In samples per second, or None if the metadata does not say.
        path: The file of samples, or the archive that holds it.
        extents: The captures, as far as the file holds them.
        sample_count: The total number of samples.
    """

    def __init__(self, store: FileStore, metadata_name: str, metadata: Metadata) -> None:
        """Find the file of samples that belongs to the metadata, which `store` holds by that name.

        Raises:
            BadInput: If there is no such file, or the captures are not in order.
        """
        fields = metadata.global_fields
        self.datatype = fields.datatype
        self.sample_rate = fields.sample_rate
        self._sha512 = fields.sha512
        self._store = store
        self._name = _data_name(store, metadata_name, fields.dataset)
        self.path = store.path_on_disk(self._name)
        file_bytes = store.size(self._name)
        self.extents = _capture_extents(metadata, file_bytes, store.display_name(metadata_name))
        self.sample_count = sum(extent.length for extent in self.extents)

    def blocks(self) -> Iterator[tuple[int, Samples]]:
        """Read all the samples in order, a block at a time, and then verify any checksum.

        Yields:
            The radio's time of the block's first sample, in samples, and the complex64 samples.
            Integer types are scaled so that full scale is 1.

        Raises:
            BadInput: If the file cannot be read, has shrunk, or does not match its checksum.
        """
        digest = hashlib.sha512()
        sample_bytes = _sample_bytes(self.datatype)
        converter = sigmf.SigMFFile(global_info={"core:datatype": self.datatype})
        with self._store.open(self._name) as file:

            def read(count: int) -> bytes:
                """Read up to this many bytes, and add them to the checksum if there is one."""
                data = file.read(count)
                digest.update(data if self._sha512 else b"")
                return data

            for header_bytes, time, length in self.extents:
                for done in range(0, header_bytes, _BLOCK_SAMPLES):
                    read(min(_BLOCK_SAMPLES, header_bytes - done))
                for done in range(0, length, _BLOCK_SAMPLES):
                    block_bytes = sample_bytes * min(_BLOCK_SAMPLES, length - done)
                    data = read(block_bytes)
                    if len(data) < block_bytes:
                        raise EOFError("it has shrunk")
                    converter.set_data_file(data_buffer=io.BytesIO(data), skip_checksum=True)
                    with np.errstate(all="ignore"):  # The callers deal with what is not finite.
                        samples = converter.read_samples()
                    yield time + done, samples
            while read(_BLOCK_SAMPLES):
                pass
            if self._sha512 and digest.hexdigest() != self._sha512.lower():
                raise EOFError("its core:sha512 does not match")


def open_dataset(path: Path) -> Dataset:
    """Open a SigMF recording from any tool, by either of its files or by an archive that holds it.

    Raises:
        BadInput: If it cannot be read, or is not one channel of complex samples.
    """
    store, name = _locate_only_recording(path)
    metadata = validate_metadata(Metadata, read_json(store, name), store.display_name(name))
    first_index = metadata.global_fields.offset
    if not metadata.captures or metadata.captures[0].start > first_index:
        # Other tools may list no capture for the first samples.
        metadata.captures.insert(0, Capture.model_construct(start=first_index))
    return Dataset(store, name, metadata)


def recording_stem(path: Path) -> str | None:
    """Return the path without .sigmf-meta or .sigmf-data and any compressor's suffix after it.

    The result is None if the path is not that of such a file.
    """
    plain = str(path.with_suffix("") if path.suffix in COMPRESSED_SUFFIXES else path)
    stem = plain.removesuffix(DATA).removesuffix(META)
    return None if stem == plain else stem


def find_metadata_file(stem: str) -> Path | None:
    """Return the file STEM.sigmf-meta, or a compressed form of it, or None if there is none."""
    candidates = (Path(stem + suffix) for suffix in METADATA_SUFFIXES)
    return next((path for path in candidates if os.path.isfile(path)), None)


def visible_names(store: FileStore) -> list[str]:
    """Return the names of a store's files, without the hidden ones.

    Those are our own partial files, and the files that macOS adds to archives.
    """
    return [name for name in store.files if not posixpath.basename(name).startswith(".")]


def _locate_only_recording(path: Path) -> tuple[FileStore, str]:
    """Return the folder or archive of the one recording at a path, and its metadata's name."""
    stem = recording_stem(path)
    if stem is not None:
        metadata_file = find_metadata_file(stem)
        if metadata_file is None:
            raise BadInput(f"there is no {stem}{META}; a recording needs both of its files")
        return FileStore(metadata_file.parent), metadata_file.name
    if not os.path.isfile(path):
        raise BadInput(f"there is no file {path}; name a SigMF archive or a {META} file")
    store = FileStore(path)
    names = [name for name in visible_names(store) if name.endswith(METADATA_SUFFIXES)]
    if len(names) != 1:
        raise BadInput(f"{path} holds {len(names)} recordings; unpack it, and name one {META} file")
    return store, names[0]


def read_json(store: FileStore, name: str) -> Any:
    """Return the parsed JSON of a store's metadata file, or raise `BadInput`."""
    shown = store.display_name(name)
    with store.open(name) as file:
        text = file.read(_MAX_METADATA_BYTES + 1)
    if len(text) > _MAX_METADATA_BYTES:
        limit_mb = _MAX_METADATA_BYTES >> 20
        raise BadInput(f"{shown} is too large for SigMF metadata, which may have {limit_mb} MB")
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        raise BadInput(f"{shown} is damaged: it is not JSON") from None


def validate_metadata(model: type[_Metadata], tree: Any, shown: str) -> _Metadata:
    """Check parsed SigMF metadata against a model, and return it as that model.

    Raises:
        BadInput: If it does not fit. The message names the file, as `shown`, and the first fault.
    """
    try:
        return model.model_validate(tree)
    except ValidationError as error:
        fault = error.errors()[0]
    key = ".".join(map(str, fault["loc"])) or "the top level"
    if key in ("global.core:datatype", "global.core:num_channels") and fault["type"] != "missing":
        raise BadInput(
            f"{shown}: {key.removeprefix('global.')} is {fault['input']!r:.20}; "
            "convert it to one channel of complex samples, such as cf32_le or ci16_le"
        )
    raise BadInput(f"{shown} is damaged: {key:.100}: {fault['msg']}")


def _sample_bytes(datatype: str) -> int:
    """Return the size in bytes of one complex sample of a SigMF type, such as 4 for ci16_le."""
    return int(sigmf.sigmffile.dtype_info(datatype)["sample_size"])


def _data_name(store: FileStore, metadata_name: str, dataset: str) -> str:
    """Return the name of the file of samples that belongs to a SigMF metadata file.

    Args:
        store: The folder or archive that holds both.
        metadata_name: The name of the metadata file there.
        dataset: The metadata's `core:dataset`, or "" for the usual name.

    Raises:
        BadInput: If the store has no such file, plain or compressed.
    """
    name = metadata_name.rpartition(META)[0] + DATA
    if dataset:
        name = posixpath.join(posixpath.dirname(metadata_name), dataset)
    for suffix in OPTIONAL_SUFFIXES:
        if name + suffix in store.files:
            return name + suffix
    raise BadInput(f"there is no {store.display_name(name)}; a recording needs both of its files")


def _capture_extents(metadata: Metadata, file_bytes: int, shown: str) -> list[CaptureExtent]:
    """Return the header size, start time and length of each SigMF capture that the file holds.

    Args:
        metadata: The recording's metadata.
        file_bytes: The size of the file of samples. If it was cut short, so is the result.
        shown: The name of the metadata file, for the error message.

    Raises:
        BadInput: If the captures are out of order, or do not begin at the first sample.
    """
    fields = metadata.global_fields
    starts = [capture.start for capture in metadata.captures]
    if not starts:
        return []
    if starts != sorted(starts) or starts[0] not in (0, fields.offset):
        raise BadInput(f"{shown} is damaged: its captures must start at 0 and be in order")
    sample_bytes = _sample_bytes(fields.datatype)
    remaining_bytes = file_bytes - fields.trailing_bytes
    time = starts[0]
    extents = []
    for capture, stop in zip(metadata.captures, [*starts[1:], 2 * _MAX_INDEX], strict=True):
        remaining_bytes -= capture.header_bytes
        if remaining_bytes < sample_bytes:
            break
        if capture.time is not None:
            time = capture.time
        length = min(stop - capture.start, remaining_bytes // sample_bytes)
        extents.append(CaptureExtent(capture.header_bytes, time, length))
        time += length
        remaining_bytes -= length * sample_bytes
    return extents
