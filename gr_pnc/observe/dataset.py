"""SigMF files as people share them: in a folder or an archive, with any complex sample type.

The sigmf package converts the samples. Its own archive reader would hold all of them in memory.
"""

import bz2
import gzip
import hashlib
import io
import lzma
import os
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import sigmf

from gr_pnc.arrays import Samples
from gr_pnc.errors import BadInput

DATATYPES = r"^c((f64|f32|i32|i16|u32|u16)_(le|be)|[iu]8(_le|_be)?)$"
PACKED: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".xz": lzma.open, ".bz2": bz2.open}
MOST_MEMBERS = 10_000

_PIECE = 1 << 17
_DAMAGE = (tarfile.TarError, zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, RuntimeError)


class Member(NamedTuple):
    size: int
    modified: Any


class Store:
    """The files of a folder, or of a tar or zip archive, by name."""

    def __init__(self, path: Path) -> None:
        self.path, self.is_folder = path, path.is_dir()
        self.members: dict[str, Member] = {}
        self._tar: dict[str, tarfile.TarInfo] = {}
        with _reading(path):
            if self.is_folder:
                for entry in os.scandir(path):
                    if os.path.isfile(entry):
                        found = entry.stat()
                        self.members[entry.name] = Member(found.st_size, found.st_mtime_ns)
            elif tarfile.is_tarfile(path):
                self._list_tar()
            elif zipfile.is_zipfile(path):
                with zipfile.ZipFile(path) as archive:
                    for each in archive.infolist()[:MOST_MEMBERS]:
                        self.members[each.filename] = Member(each.file_size, each.date_time)
            else:
                raise BadInput(f"{path} is neither SigMF metadata nor a whole tar or zip archive")

    def _list_tar(self) -> None:
        with tarfile.open(self.path) as archive:
            for count, each in enumerate(archive):
                if count == MOST_MEMBERS:
                    raise BadInput(
                        f"{self.path} holds over {MOST_MEMBERS:,} files; unpack it first"
                    )
                if each.isfile():
                    self._tar[each.name] = each
                    self.members[each.name] = Member(each.size, each.mtime)
            while archive.fileobj.read(1 << 20):  # a compressor's checksum comes last
                pass

    def shown(self, name: str) -> str:
        return str(self.path / name) if self.is_folder else f"{self.path} ({name!r:.100})"

    def file_of(self, name: str) -> Path:
        """The file on disk that holds a member."""
        return self.path / name if self.is_folder else self.path

    @contextmanager
    def open(self, name: str) -> Iterator[IO[bytes]]:
        """Nothing is unpacked to disk, and a member that is itself compressed is read as plain."""
        with _reading(self.shown(name)), ExitStack() as stack:
            file: Any
            if self.is_folder:
                file = (self.path / name).open("rb")
            elif self._tar:
                file = stack.enter_context(tarfile.open(self.path)).extractfile(self._tar[name])
            else:
                file = stack.enter_context(zipfile.ZipFile(self.path)).open(name)
            stack.enter_context(file)
            unpack = PACKED.get(os.path.splitext(name)[1])
            yield stack.enter_context(unpack(file)) if unpack else file

    def size(self, name: str) -> int:
        if not name.endswith(tuple(PACKED)):
            return self.members[name].size
        with self.open(name) as file:
            return file.seek(0, os.SEEK_END)


@contextmanager
def _reading(shown: object) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise BadInput(f"cannot read {shown}: {error.strerror or error}") from None
    except (*_DAMAGE, UnicodeError) as error:
        raise BadInput(f"{shown} is damaged or cut short ({error!s:.100}); copy it again") from None


class Run(NamedTuple):
    """Samples that lie together in a data file."""

    header_bytes: int
    time: int
    length: int


def sample_bytes(datatype: str) -> int:
    return int(sigmf.sigmffile.dtype_info(datatype)["sample_size"])


def read_runs(
    file: IO[bytes], datatype: str, runs: Sequence[Run], sha512: str | None
) -> Iterator[tuple[int, Samples]]:
    """A few samples at a time, with the time of the first. Integers are scaled to ±1."""
    digest, size = hashlib.sha512(), sample_bytes(datatype)
    converter = sigmf.SigMFFile(global_info={"core:datatype": datatype})

    def read(count: int) -> bytes:
        data = file.read(count)
        digest.update(data if sha512 else b"")
        return data

    for header_bytes, time, length in runs:
        for done in range(0, header_bytes, _PIECE):
            read(min(_PIECE, header_bytes - done))
        for done in range(0, length, _PIECE):
            if len(data := read(wanted := size * min(_PIECE, length - done))) < wanted:
                raise EOFError("it has shrunk")
            converter.set_data_file(data_buffer=io.BytesIO(data), skip_checksum=True)
            with np.errstate(all="ignore"):  # the receivers drop what is not finite
                samples = converter.read_samples()
            yield time + done, samples
    while read(_PIECE):
        pass
    if sha512 and digest.hexdigest() != sha512.lower():
        raise EOFError("its core:sha512 does not match")
