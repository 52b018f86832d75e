"""Reading files by name from a folder, or from a tar or zip archive, without unpacking to disk."""

import bz2
import gzip
import lzma
import os
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

from gr_pnc.errors import BadInput

_DECOMPRESSORS: dict[str, Callable[..., Any]] = {
    ".gz": gzip.open,
    ".xz": lzma.open,
    ".bz2": bz2.open,
}
COMPRESSED_SUFFIXES = tuple(_DECOMPRESSORS)
OPTIONAL_SUFFIXES = ("", *COMPRESSED_SUFFIXES)
"""What may follow a file's usual name: nothing, or the suffix of a compressor."""

_MAX_ARCHIVE_FILES = 10_000
"""The bound on an archive's listing. A larger one admits more, and takes more time and memory."""
_READ_BYTES = 1 << 20
_DAMAGE_ERRORS = (
    tarfile.TarError,
    zipfile.BadZipFile,
    zlib.error,
    lzma.LZMAError,
    EOFError,
    RuntimeError,
    UnicodeError,
)


class FileInfo(NamedTuple):
    """What a listing says about one file."""

    size: int
    """Its size in bytes, before its own compression, if any, is undone."""
    modified: Any
    """The time of its last change, in a form that can be compared only within one store."""


class FileStore:
    """The files of a folder, or of a tar or zip archive.

    Attributes:
        path: The folder or the archive.
        is_folder: Whether it is a folder.
        files: The files, by name. In an archive, a name may include folders.
    """

    def __init__(self, path: Path) -> None:
        """List the files of a folder or an archive, or raise `BadInput` if it cannot be read."""
        self.path = path
        self.is_folder = path.is_dir()
        self.files: dict[str, FileInfo] = {}
        self._tar_entries: dict[str, tarfile.TarInfo] = {}
        with _explaining_read_errors(str(path)):
            if self.is_folder:
                self._list_folder()
            elif tarfile.is_tarfile(path):
                self._list_tar()
            elif zipfile.is_zipfile(path):
                self._list_zip()
            else:
                raise BadInput(f"{path} is neither SigMF metadata nor a whole tar or zip archive")

    def _list_folder(self) -> None:
        """Fill `files` with the regular files that lie directly in the folder."""
        for entry in os.scandir(self.path):
            if os.path.isfile(entry):
                status = entry.stat()
                self.files[entry.name] = FileInfo(status.st_size, status.st_mtime_ns)

    def _list_tar(self) -> None:
        """Fill `files` with the regular files of the tar archive, and check that it is whole."""
        with tarfile.open(self.path) as archive:
            for count, entry in enumerate(archive):
                if count == _MAX_ARCHIVE_FILES:
                    raise BadInput(
                        f"{self.path} holds over {_MAX_ARCHIVE_FILES:,} files; unpack it first"
                    )
                if entry.isfile():
                    self._tar_entries[entry.name] = entry
                    self.files[entry.name] = FileInfo(entry.size, entry.mtime)
            while archive.fileobj.read(_READ_BYTES):  # A compressor's checksum comes last.
                pass

    def _list_zip(self) -> None:
        """Fill `files` with the entries of the zip archive, up to the maximum number."""
        with zipfile.ZipFile(self.path) as archive:
            for entry in archive.infolist()[:_MAX_ARCHIVE_FILES]:
                self.files[entry.filename] = FileInfo(entry.file_size, entry.date_time)

    def display_name(self, name: str) -> str:
        """Return how a message names a file: by its path, or by its archive and its name there."""
        return str(self.path / name) if self.is_folder else f"{self.path} ({name!r:.100})"

    def path_on_disk(self, name: str) -> Path:
        """Return the path of the named file, or of the archive that holds it."""
        return self.path / name if self.is_folder else self.path

    @contextmanager
    def open(self, name: str) -> Iterator[IO[bytes]]:
        """Open a file to read its bytes. A compressed file is decompressed as it is read.

        Raises:
            BadInput: If the file cannot be opened or read, also within the `with` block.
        """
        with _explaining_read_errors(self.display_name(name)), ExitStack() as stack:
            file: Any
            if self.is_folder:
                file = (self.path / name).open("rb")
            elif self._tar_entries:
                archive = stack.enter_context(tarfile.open(self.path))
                file = archive.extractfile(self._tar_entries[name])
            else:
                file = stack.enter_context(zipfile.ZipFile(self.path)).open(name)
            stack.enter_context(file)
            decompress = _DECOMPRESSORS.get(os.path.splitext(name)[1])
            yield stack.enter_context(decompress(file)) if decompress else file

    def size(self, name: str) -> int:
        """Return a file's size in bytes after decompression, which may need it to be read once."""
        if not name.endswith(COMPRESSED_SUFFIXES):
            return self.files[name].size
        with self.open(name) as file:
            return file.seek(0, os.SEEK_END)


@contextmanager
def _explaining_read_errors(display_name: str) -> Iterator[None]:
    """Turn an error of reading or decompressing into a `BadInput` that names the file."""
    try:
        yield
    except OSError as error:
        raise BadInput(f"cannot read {display_name}: {error.strerror or error}") from None
    except _DAMAGE_ERRORS as error:
        raise BadInput(
            f"{display_name} is damaged or cut short ({error!s:.100}); copy it again"
        ) from None
