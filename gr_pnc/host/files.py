"""Safe output files, file descriptors inherited from a shell, and the cache folder.

An output is first written to a hidden *partial file* beside its target, and is renamed to the
target only when it is complete. So a failed run never destroys an existing file. Pipes, devices
and inherited descriptors such as /dev/stdout cannot be replaced, and are written in place.
"""

import errno
import fcntl
import os
import re
import select
import stat
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from gr_pnc.errors import BadInput, RunFailed

_STDOUT = 1
_STDERR = 2
_MAX_SYMLINKS = 40
"""The symbolic links that are followed from one path. This is Linux's own limit."""
_MAX_STEM_BYTES = 150
_MAX_SUFFIX_BYTES = 20
"""These two keep the name of a partial file within the 255 bytes that file systems allow."""
_COPY_BYTES = 1 << 20
"""The bytes that are copied at once. More would save system calls, but use more memory."""

_stdout = _STDOUT
"""The descriptor that leads to the original standard output."""


def reserve_stdout() -> int:
    """Reserve standard output for one data stream, and return a descriptor that writes to it.

    From now on, everything else that is printed, such as GNU Radio's log, goes to standard error.
    Later calls return the same descriptor.
    """
    global _stdout
    if _stdout == _STDOUT:
        sys.stdout.flush()
        _stdout = os.dup(_STDOUT)
        os.dup2(_STDERR, _STDOUT)
    return _stdout


def stdout_is_reserved() -> bool:
    """Return whether `reserve_stdout` has reserved standard output for a data stream."""
    return _stdout != _STDOUT


def descriptor_of(path: Path | str) -> int | None:
    """Return the number of this process's file descriptor that `path` names, or else None.

    Such a path must be used through its descriptor. Opening it again would lose the file offset,
    empty a file that the shell's `>>` appends to, and fail for a socket.

    >>> descriptor_of("/dev/stdout"), descriptor_of("/dev/fd/63"), descriptor_of("/dev/null")
    (1, 63, None)
    """
    fd_folder = re.compile(rf"/dev/fd|/proc/{os.getpid()}(/task/\d+)?/fd")
    with suppress(OSError, ValueError):  # `readlink` fails at a path that is not a link.
        for _ in range(_MAX_SYMLINKS):
            folder, name = os.path.split(path)
            if re.fullmatch("[0-9]{1,9}", name) and fd_folder.fullmatch(os.path.realpath(folder)):
                return int(name)
            path = os.path.join(folder, os.readlink(path))
    return None


def is_open_for(descriptor: int, mode: int) -> bool:
    """Return whether a file descriptor is open for `mode`, which is os.O_RDONLY or os.O_WRONLY."""
    try:
        return fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE in (mode, os.O_RDWR)
    except OSError:
        return False


def status_of(path: Path | str) -> os.stat_result | None:
    """Return `os.stat` of the file or descriptor that `path` names, or None if that fails.

    /dev/stdout means the original standard output, even after `reserve_stdout` has redirected it.
    """
    try:
        descriptor = descriptor_of(path)
        if descriptor is None:
            return os.stat(path)
        return os.stat(_stdout if descriptor == _STDOUT else descriptor)
    except (OSError, ValueError):
        return None


def same_file(first: Path | str, second: Path | str) -> bool:
    """Return whether two paths lead to the same file or pipe, which need not exist yet.

    The answer is False for /dev/null, which any number of outputs may share.
    """
    one = status_of(first)
    other = status_of(second)
    if one and other:
        return os.path.samestat(one, other) and not os.path.samestat(one, os.stat(os.devnull))
    return os.path.realpath(first) == os.path.realpath(second)


def is_stdout(path: Path | str) -> bool:
    """Return whether `path` names standard output, or the file that it is redirected to."""
    return descriptor_of(path) == _STDOUT or same_file(path, "/dev/fd/1")


def output_descriptor(path: Path | str) -> int | None:
    """Return the open descriptor through which to write `path`, or None if it names no descriptor.

    If `path` leads to standard output, that is reserved for it, and all other printing goes to
    standard error from now on.
    """
    descriptor = descriptor_of(path)
    if is_stdout(path):
        reserved = reserve_stdout()
        return reserved if descriptor == _STDOUT else descriptor
    return descriptor


def check_writable(path: Path) -> None:
    """Raise BadInput, with the reason, unless an output can be written to `path`."""
    try:
        reason = _why_unwritable(path)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or str(error)
    if reason:
        raise BadInput(f"cannot write {path}: {reason}")


def _why_unwritable(path: Path) -> str | None:
    """Return a phrase that says why an output cannot be written to `path`, or None if it can.

    Raises:
        OSError: No file can be created in the folder of `path`.
    """
    descriptor = descriptor_of(path)
    if descriptor == _STDERR:
        return "our messages go there too; use stdout, or a descriptor such as /dev/fd/3"
    if descriptor is not None:
        return None if is_open_for(descriptor, os.O_WRONLY) else "it is not open for writing"
    with suppress(FileNotFoundError):
        mode = os.stat(path).st_mode
        if stat.S_ISDIR(mode) or stat.S_ISSOCK(mode):
            return f"it is a {'directory' if stat.S_ISDIR(mode) else 'socket'}; name a file"
        if not os.access(path, os.W_OK):
            return "it is read-only"
        if not stat.S_ISREG(mode):
            return None
    # A regular file is replaced by a new one, so its folder must be writable.
    with tempfile.TemporaryFile(dir=os.path.dirname(os.path.realpath(path))):
        return None


def is_special(path: Path) -> bool:
    """Return whether `path` names a descriptor, a pipe or a device, rather than a regular file.

    Such an output is written in place, and is never replaced.
    """
    status = status_of(path)
    return descriptor_of(path) is not None or bool(status and not stat.S_ISREG(status.st_mode))


def new_partial(path: Path) -> tuple[int, Path]:
    """Create the hidden file beside `path` that holds an output until the output is complete.

    Only this user can read the file. Its name holds the process ID and random characters.

    Returns:
        The file's open descriptor, and its path.
    """
    target = Path(os.path.realpath(path))
    prefix, suffix = _partial_affixes(target)
    descriptor, name = tempfile.mkstemp(suffix, f"{prefix}{os.getpid()}.", target.parent)
    return descriptor, Path(name)


def _partial_affixes(target: Path) -> tuple[str, str]:
    """Return the prefix and suffix of the name of a file that holds `target` while incomplete.

    >>> _partial_affixes(Path("report.json"))
    ('.report.', '.partial.json')
    """
    stem = os.fsdecode(os.fsencode(target.stem)[:_MAX_STEM_BYTES])
    suffix = os.fsdecode(os.fsencode(target.suffix)[:_MAX_SUFFIX_BYTES])
    return f".{stem}.", f".partial{suffix}"


def remove_orphans(path: Path) -> None:
    """Delete the incomplete, hidden copies of the output `path` that killed processes have left."""
    target = Path(os.path.realpath(path))
    prefix, suffix = map(re.escape, _partial_affixes(target))
    pattern = re.compile(rf"{prefix}(?P<process_id>[0-9]{{1,9}})\.\w{{8}}{suffix}")
    with suppress(OSError):
        for name in os.listdir(target.parent):
            if match := pattern.fullmatch(name):
                with suppress(OSError):
                    try:
                        os.kill(int(match["process_id"]), 0)  # Signal 0 only tests for existence.
                    except ProcessLookupError:
                        os.unlink(target.parent / name)


def commit(partial: Path, path: Path) -> None:
    """Flush the completed file `partial` to disk, and rename it to `path` atomically.

    It takes the owner and permissions of the file that it replaces, if there is one. If `path` is
    a symbolic link, the link's target is replaced.
    """
    descriptor = os.open(partial, os.O_RDONLY | os.O_NOFOLLOW)
    try:
        os.fsync(descriptor)
        try:
            mode = _copy_owner(descriptor, os.stat(path))
        except FileNotFoundError:
            mode = 0o666 & ~_umask()
        with suppress(PermissionError):  # A FAT file system has no permissions.
            os.fchmod(descriptor, mode)
    finally:
        os.close(descriptor)
    partial.replace(os.path.realpath(path))


def _copy_owner(descriptor: int, old: os.stat_result) -> int:
    """Give an open file the owner and group of the `old` file, as far as the system allows.

    Returns:
        The permission bits for the new file. They are those of the old file, but without the
        group's rights if the group could not be kept.
    """
    for owner in (old.st_uid, -1):  # -1 leaves the owner unchanged.
        with suppress(OSError):
            os.fchown(descriptor, owner, old.st_gid)
            return old.st_mode & 0o777
    return old.st_mode & 0o707


def _umask() -> int:
    """Return this process's file creation mask, which can be read only by setting it."""
    mask = os.umask(0o077)
    os.umask(mask)
    return mask


@contextmanager
def writing(name: object) -> Iterator[None]:
    """Turn an OSError inside this context into RunFailed, saying that `name` cannot be written."""
    try:
        yield
    except OSError as error:
        raise RunFailed(f"cannot write {name}: {error.strerror or error}") from None


def write_all(descriptor: int, data: bytes | memoryview) -> None:
    """Write all of `data` to a file descriptor, waiting if another program left it non-blocking."""
    while data:
        try:
            count = os.write(descriptor, data)
            if not count:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            data = data[count:]
        except BlockingIOError:
            select.select([], [descriptor], [])


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path to write to, whose contents replace `path` only if the context ends normally.

    If `path` names an open descriptor, the complete contents are copied to it at the end. A pipe
    or a device cannot be replaced, so its own path is yielded.

    Raises:
        RunFailed: The output could not be written.
    """
    with writing(path):
        descriptor = output_descriptor(path)
        if descriptor is not None:
            with tempfile.NamedTemporaryFile(suffix=path.suffix) as temporary:
                yield Path(temporary.name)
                while chunk := temporary.read(_COPY_BYTES):
                    write_all(descriptor, chunk)
        elif is_special(path):
            yield path
        else:
            descriptor, partial = new_partial(path)
            try:
                os.close(descriptor)
                yield partial
                commit(partial, path)
            finally:
                partial.unlink(missing_ok=True)


def cache_dir() -> Path:
    """Create and return the folder for files that can be rebuilt, such as compiled flowgraphs.

    It is `$XDG_CACHE_HOME/gr-pnc`, by default in `~/.cache`. A user who cannot write there gets a
    private folder among the temporary files.

    Raises:
        BadInput: Neither folder can be used.
    """
    usual = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "gr-pnc")
    with suppress(OSError):
        if usual.is_absolute():
            usual.mkdir(parents=True, exist_ok=True)
            if os.access(usual, os.R_OK | os.W_OK | os.X_OK):
                return usual
    with suppress(OSError):
        fallback = Path(tempfile.gettempdir(), f"gr-pnc-cache-{os.getuid()}")
        fallback.mkdir(0o700, exist_ok=True)
        # Its contents are run as code, so it must belong to this user and be closed to others.
        status = fallback.lstat()
        is_private_folder = status.st_mode & ~stat.S_ISGID == stat.S_IFDIR | 0o700
        if status.st_uid == os.getuid() and is_private_folder:
            return fallback
    raise BadInput(f"cannot keep a cache in {usual}; set XDG_CACHE_HOME to a folder of your own")
