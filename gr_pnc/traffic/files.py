"""Reading and writing a file or a pipe, a little in each cycle, without blocking the node."""

import os
import select
import stat
from contextlib import suppress
from pathlib import Path

from gr_pnc.errors import BadInput, RunFailed
from gr_pnc.host import files

STANDARD = "-"
"""The name of stdin or stdout."""
_MAX_BUFFERED_BYTES = 1 << 18
"""Beyond this the peer is asked to pause. More would bridge longer stalls of the reader."""


def as_input(name: str) -> str:
    """Return the path to read for a name that the user gave, where `-` is stdin."""
    return "/dev/fd/0" if name == STANDARD else name


def as_output(name: str) -> str:
    """Return the path to write for a name that the user gave, where `-` is stdout."""
    return "/dev/fd/1" if name == STANDARD else name


def check_readable(name: str) -> None:
    """Raise `BadInput` unless the file, pipe or descriptor of this name can be read."""
    shown = "stdin" if name == STANDARD else name
    path = as_input(name)
    descriptor = files.descriptor_of(path)
    if descriptor is not None and not files.is_open_for(descriptor, os.O_RDONLY):
        raise BadInput(f"cannot read {shown}: it is not open for reading")
    try:
        mode = os.stat(path if descriptor is None else descriptor).st_mode
    except (OSError, ValueError) as error:
        raise BadInput(f"cannot read {shown}: {getattr(error, 'strerror', error)}") from None
    if stat.S_ISDIR(mode):
        raise BadInput(f"cannot read {shown}: it is a directory; name a file, or pipe tar into -")
    if descriptor is None and not os.access(path, os.R_OK):
        raise BadInput(f"cannot read {shown}: permission denied")


def check_writable(name: str) -> None:
    """Raise `BadInput` unless the file, pipe or descriptor of this name can be written."""
    if name.endswith(("/", "/.")):
        raise BadInput(f"cannot write {name}: it is a directory; name a file")
    files.check_writable(Path(as_output(name)))


def check_apart(source: str, output: str) -> None:
    """Raise `BadInput` if what is written to `output` would be read again from `source`.

    An ordinary file may replace its own source, because it is written under another name first.
    """
    source = as_input(source)
    target = as_output(output)
    found = files.status_of(target)
    echoes = found and (stat.S_ISREG(found.st_mode) or stat.S_ISFIFO(found.st_mode))
    if echoes and files.is_special(Path(target)) and files.same_file(source, target):
        raise BadInput(f"the output {output} is also an input; name another")


def _is_ready(descriptor: int, events: int) -> bool:
    """Return whether a file descriptor is ready for these poll events, without waiting."""
    poller = select.poll()
    poller.register(descriptor, events)
    return bool(poller.poll(0))


class Reader:
    """The source of a stream: a file, a pipe or stdin."""

    def __init__(self, name: str) -> None:
        """Open the source of this name, where `-` is stdin."""
        check_readable(name)
        self._name = "stdin" if name == STANDARD else name
        given = files.descriptor_of(as_input(name))
        try:
            flags = os.O_RDONLY | os.O_NONBLOCK | os.O_NOCTTY
            self._fd = os.open(name, flags) if given is None else os.dup(given)
        except OSError as error:
            raise BadInput(f"cannot read {self._name}: {error.strerror}") from None
        regular = stat.S_ISREG(os.fstat(self._fd).st_mode)
        self._origin = os.lseek(self._fd, 0, os.SEEK_CUR) if regular else None
        self._begun = False

    def read(self, max_bytes: int) -> bytes | None:
        """Return up to `max_bytes` bytes: no bytes at the end, and None while a pipe has none."""
        if not _is_ready(self._fd, select.POLLIN):
            return None
        try:
            data = os.read(self._fd, max_bytes)
        except BlockingIOError:
            return None
        except OSError as error:
            raise RunFailed(f"cannot read {self._name}: {error.strerror}") from None
        self._begun |= bool(data)
        return data

    def rewind(self) -> None:
        """Go back to the start, for a peer that has restarted. A pipe cannot, and fails the run."""
        if self._origin is not None:
            os.lseek(self._fd, self._origin, os.SEEK_SET)
        elif self._begun:
            raise RunFailed(f"the other end node restarted, and {self._name} cannot be read again")

    def close(self) -> None:
        """Close the source."""
        os.close(self._fd)


class FileWriter:
    """The sink of a stream that goes to a file.

    It writes under another name, and replaces the file only when the stream is complete. It is
    never `full`, and nothing is ever `pending`.
    """

    full = pending = False

    def __init__(self, name: str) -> None:
        """Prepare to write the file, and remove the partial files of runs that have died."""
        self._path = Path(name)
        self._partial: tuple[int, Path] | None = None
        files.remove_orphans(self._path)

    def write(self, data: bytes, last: bool = False) -> None:
        """Add bytes to the partial file. After the `last` ones, give it the file's name."""
        with files.writing(self._path):
            self._partial = descriptor, partial = self._partial or files.new_partial(self._path)
            files.write_all(descriptor, data)
            if last:
                files.commit(partial, self._path)
                self.close()

    def flush(self) -> None:
        """Do nothing, because a file holds no bytes back."""

    def rewind(self) -> None:
        """Discard what has been written, for a peer that has restarted."""
        self.close()

    def close(self) -> None:
        """Close the partial file, and remove it if it is incomplete."""
        partial = self._partial
        self._partial = None
        if partial:
            with suppress(OSError):
                partial[1].unlink()
            os.close(partial[0])


class PipeWriter:
    """The sink of a stream that goes to a descriptor, a named pipe or a device."""

    def __init__(self, name: str) -> None:
        """Prepare to write. A named pipe is opened later, when it has a reader."""
        self._name = "stdout" if name == STANDARD else name
        given = files.output_descriptor(as_output(name))
        self._fd = None if given is None else os.dup(given)
        self._buffer = bytearray()
        self._begun = self._ending = False

    @property
    def full(self) -> bool:
        """Whether so many bytes wait for the reader that the other end node should pause."""
        return len(self._buffer) > _MAX_BUFFERED_BYTES

    @property
    def pending(self) -> bool:
        """Whether any bytes, or the end of the stream, have not yet reached the reader."""
        return bool(self._buffer) or self._ending

    def write(self, data: bytes, last: bool = False) -> None:
        """Queue bytes, and write as many as the reader takes. `last` ends the stream."""
        self._buffer += data
        self._begun |= bool(data)
        self._ending |= last
        self.flush()

    def flush(self) -> None:
        """Write as many of the queued bytes as the reader takes without blocking."""
        try:
            if self._fd is None and self.pending:
                if Path(self._name).is_fifo() and not self._has_reader():
                    return
                self._fd = self._fd or os.open(self._name, os.O_WRONLY | os.O_NONBLOCK)
            # A pipe that is ready takes PIPE_BUF bytes at once, so stdout may stay blocking.
            while self._fd and self._buffer and _is_ready(self._fd, select.POLLOUT):
                del self._buffer[: os.write(self._fd, self._buffer[: select.PIPE_BUF])]
        except BlockingIOError:
            return
        except OSError as error:
            raise RunFailed(f"cannot write {self._name}: {error.strerror}") from None
        self._ending &= bool(self._buffer)

    def _has_reader(self) -> bool:
        """Try to open the named pipe, which succeeds only if it has a reader."""
        with suppress(OSError):
            self._fd = os.open(self._name, os.O_WRONLY | os.O_NONBLOCK)
        return self._fd is not None

    def rewind(self) -> None:
        """Fail the run if anything has been written, because a pipe cannot start again."""
        if self._begun:
            raise RunFailed(
                f"the other end node restarted, and {self._name} cannot be written again"
            )

    def close(self) -> None:
        """Close the descriptor."""
        if self._fd is not None:
            os.close(self._fd)
            self._fd = None


def open_writer(name: str) -> FileWriter | PipeWriter:
    """Return the writer that suits the output of this name, where `-` is stdout."""
    check_writable(name)
    return PipeWriter(name) if files.is_special(Path(as_output(name))) else FileWriter(name)
