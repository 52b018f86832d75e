"""Reading and writing a file or a pipe a little each cycle, without ever blocking the node."""

import os
import re
import select
import stat
from contextlib import suppress
from pathlib import Path

from gr_pnc import files
from gr_pnc.errors import BadInput, RunFailed

STANDARD = "-"
"""The name of stdin or stdout."""
_MOST_BUFFERED = 1 << 18
_stdout = 1


def reserve_stdout() -> int:
    """Keep stdout for our own output, and send all else, such as GNU Radio's log, to stderr."""
    global _stdout
    if _stdout == 1:
        _stdout = os.dup(1)
        os.dup2(2, 1)
    return _stdout


def check_readable(name: str) -> None:
    if name == STANDARD:
        return
    try:
        mode = os.stat(name).st_mode
    except OSError as error:
        raise BadInput(f"cannot read {name}: {error.strerror}") from None
    if stat.S_ISDIR(mode):
        raise BadInput(f"cannot read {name}: it is a directory; name a file, or pipe tar into -")
    if not os.access(name, os.R_OK):
        raise BadInput(f"cannot read {name}: permission denied")


class Reader:
    def __init__(self, name: str) -> None:
        check_readable(name)
        self._name = "stdin" if name == STANDARD else name
        try:
            self._fd = os.dup(0) if name == STANDARD else os.open(name, os.O_RDONLY | os.O_NONBLOCK)
        except OSError as error:
            raise BadInput(f"cannot read {self._name}: {error.strerror}") from None
        regular = stat.S_ISREG(os.fstat(self._fd).st_mode)
        self._origin = os.lseek(self._fd, 0, os.SEEK_CUR) if regular else None
        self._begun = False

    def read(self, most: int) -> bytes | None:
        """None while a pipe has nothing ready, and no bytes at the end."""
        if not select.select([self._fd], [], [], 0)[0]:
            return None
        try:
            data = os.read(self._fd, most)
        except BlockingIOError:
            return None
        except OSError as error:
            raise RunFailed(f"cannot read {self._name}: {error.strerror}") from None
        self._begun |= bool(data)
        return data

    def rewind(self) -> None:
        if self._origin is not None:
            os.lseek(self._fd, self._origin, os.SEEK_SET)
        elif self._begun:
            raise RunFailed(f"the other end restarted, and {self._name} cannot be read again")

    def close(self) -> None:
        os.close(self._fd)


class FileWriter:
    """Grows under another name, and takes the file's place only when complete."""

    full = pending = False

    def __init__(self, name: str) -> None:
        self._path = Path(name)
        self._partial = files.partial_name(self._path)
        self._fd: int | None = None
        self._remove_orphans()

    def _remove_orphans(self) -> None:
        """A node that was killed could not remove its own partial file."""
        before, _, after = self._partial.name.rpartition(f".{os.getpid()}.")
        pattern = re.compile(rf"{re.escape(before)}\.(\d{{1,9}})\.{re.escape(after)}")
        with suppress(OSError):
            for entry in os.scandir(self._partial.parent):
                if match := pattern.fullmatch(entry.name):
                    try:
                        os.kill(int(match[1]), 0)
                    except ProcessLookupError:
                        os.unlink(entry.path)

    def write(self, data: bytes, last: bool = False) -> None:
        try:
            if self._fd is None:
                self._fd = os.open(self._partial, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o666)
            while data:
                data = data[os.write(self._fd, data) :]
            if last:
                os.fsync(self._fd)
                files.commit(self._partial, self._path)
                self.close()
        except OSError as error:
            raise RunFailed(f"cannot write {self._path}: {error.strerror}") from None

    def flush(self) -> None:
        """Nothing is ever held back."""

    def rewind(self) -> None:
        self.close()

    def close(self) -> None:
        if self._fd is not None:
            os.close(self._fd)
            self._fd = None
        self._partial.unlink(missing_ok=True)


class PipeWriter:
    """For stdout, a named pipe or a device. `full` asks the other end to pause."""

    def __init__(self, name: str) -> None:
        self._name = "stdout" if name == STANDARD else name
        self._fd = os.dup(reserve_stdout()) if name == STANDARD else None
        self._buffer = bytearray()
        self._begun = self._ending = False

    @property
    def full(self) -> bool:
        return len(self._buffer) > _MOST_BUFFERED

    @property
    def pending(self) -> bool:
        return bool(self._buffer) or self._ending

    def write(self, data: bytes, last: bool = False) -> None:
        self._buffer += data
        self._begun |= bool(data)
        self._ending |= last
        self.flush()

    def flush(self) -> None:
        try:
            if self._fd is None and self.pending:
                if Path(self._name).is_fifo() and not self._has_reader():
                    return
                self._fd = self._fd or os.open(self._name, os.O_WRONLY | os.O_NONBLOCK)
            # A pipe that is ready takes PIPE_BUF bytes at once, so stdout may stay blocking.
            while self._fd and self._buffer and select.select([], [self._fd], [], 0)[1]:
                del self._buffer[: os.write(self._fd, self._buffer[: select.PIPE_BUF])]
        except BlockingIOError:
            return
        except OSError as error:
            raise RunFailed(f"cannot write {self._name}: {error.strerror}") from None
        self._ending &= bool(self._buffer)

    def _has_reader(self) -> bool:
        with suppress(OSError):
            self._fd = os.open(self._name, os.O_WRONLY | os.O_NONBLOCK)
        return self._fd is not None

    def rewind(self) -> None:
        if self._begun:
            raise RunFailed(f"the other end restarted, and {self._name} cannot be written again")

    def close(self) -> None:
        if self._fd is not None:
            os.close(self._fd)
            self._fd = None


def open_writer(name: str) -> FileWriter | PipeWriter:
    if name == STANDARD:
        return PipeWriter(name)
    files.check_writable(Path(name))
    return PipeWriter(name) if files.is_special(Path(name)) else FileWriter(name)
