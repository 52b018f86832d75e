"""Output files that are replaced only by complete ones, and descriptors that a shell hands over."""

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

_MOST_LINKS = 40
_stdout = 1


def reserve_stdout() -> int:
    """Keep stdout for one output, and send all else, such as GNU Radio's log, to stderr."""
    global _stdout
    if _stdout == 1:
        sys.stdout.flush()
        _stdout = os.dup(1)
        os.dup2(2, 1)
    return _stdout


def stdout_is_reserved() -> bool:
    return _stdout != 1


def descriptor_of(path: Path | str) -> int | None:
    """The number, if `path` leads to one of this process's descriptors.

    Opening such a path anew would lose an offset, empty a file that `>>` appends to, and fail
    for a socket.

    >>> descriptor_of("/dev/stdout"), descriptor_of("/dev/fd/63"), descriptor_of("/dev/null")
    (1, 63, None)
    """
    ours = re.compile(rf"/dev/fd|/proc/{os.getpid()}(/task/\d+)?/fd")
    with suppress(OSError, ValueError):
        for _ in range(_MOST_LINKS):
            folder, name = os.path.split(path)
            if re.fullmatch("[0-9]{1,9}", name) and ours.fullmatch(os.path.realpath(folder)):
                return int(name)
            path = os.path.join(folder, os.readlink(path))
    return None


def is_open_for(descriptor: int, mode: int) -> bool:
    """`mode` is os.O_RDONLY or os.O_WRONLY."""
    try:
        return fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE in (mode, os.O_RDWR)
    except OSError:
        return False


def status_of(path: Path | str) -> os.stat_result | None:
    try:
        descriptor = descriptor_of(path)
        return os.stat(path if descriptor is None else _stdout if descriptor == 1 else descriptor)
    except (OSError, ValueError):
        return None


def same_file(first: Path | str, second: Path | str) -> bool:
    """Whether both names lead to one file or pipe, which need not exist yet."""
    one, other = status_of(first), status_of(second)
    if one and other:
        return os.path.samestat(one, other) and not os.path.samestat(one, os.stat(os.devnull))
    return os.path.realpath(first) == os.path.realpath(second)


def is_stdout(path: Path | str) -> bool:
    return descriptor_of(path) == 1 or same_file(path, "/dev/fd/1")


def output_descriptor(path: Path | str) -> int | None:
    """The open descriptor to write `path` through, if any. Stdout then gets nothing else."""
    descriptor = descriptor_of(path)
    if is_stdout(path):
        reserved = reserve_stdout()
        return reserved if descriptor == 1 else descriptor
    return descriptor


def check_writable(path: Path) -> None:
    """Raise BadInput unless a file can be put at `path`."""
    try:
        fault = _why_unwritable(path)
    except (OSError, ValueError) as error:
        fault = getattr(error, "strerror", None) or str(error)
    if fault:
        raise BadInput(f"cannot write {path}: {fault}")


def _why_unwritable(path: Path) -> str | None:
    if (descriptor := descriptor_of(path)) == 2:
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
    with tempfile.TemporaryFile(dir=os.path.dirname(os.path.realpath(path))):
        return None


def is_special(path: Path) -> bool:
    """Whether `path` is a descriptor, a pipe or a device: written in place, and never replaced."""
    found = status_of(path)
    return descriptor_of(path) is not None or bool(found and not stat.S_ISREG(found.st_mode))


def new_partial(path: Path) -> tuple[int, Path]:
    """A new file in which the one for `path` grows: only ours to read, and with a random name."""
    target = Path(os.path.realpath(path))
    before, after = _around_partial(target)
    descriptor, name = tempfile.mkstemp(after, f"{before}{os.getpid()}.", target.parent)
    return descriptor, Path(name)


def _around_partial(target: Path) -> tuple[str, str]:
    stem, suffix = (os.fsencode(part) for part in (target.stem, target.suffix))
    return f".{os.fsdecode(stem[:150])}.", f".partial{os.fsdecode(suffix[:20])}"


def remove_orphans(path: Path) -> None:
    """The partial files for `path` of processes that were killed."""
    target = Path(os.path.realpath(path))
    before, after = map(re.escape, _around_partial(target))
    pattern = re.compile(rf"{before}([0-9]{{1,9}})\.\w{{8}}{after}")
    with suppress(OSError):
        for name in os.listdir(target.parent):
            if match := pattern.fullmatch(name):
                with suppress(OSError):
                    try:
                        os.kill(int(match[1]), 0)
                    except ProcessLookupError:
                        os.unlink(target.parent / name)


def commit(partial: Path, path: Path) -> None:
    """Put a complete file in its place, with the owner and mode of the one that it replaces."""
    descriptor = os.open(partial, os.O_RDONLY | os.O_NOFOLLOW)
    try:
        os.fsync(descriptor)
        try:
            mode = _take_owner(descriptor, os.stat(path))
        except FileNotFoundError:
            mode = 0o666 & ~_umask()
        with suppress(PermissionError):  # FAT has no modes
            os.fchmod(descriptor, mode)
    finally:
        os.close(descriptor)
    partial.replace(os.path.realpath(path))


def _take_owner(descriptor: int, old: os.stat_result) -> int:
    """Returns the old mode, without the group's rights if the group cannot be kept."""
    for owner in (old.st_uid, -1):
        with suppress(OSError):
            os.fchown(descriptor, owner, old.st_gid)
            return old.st_mode & 0o777
    return old.st_mode & 0o707


def _umask() -> int:
    mask = os.umask(0o077)
    os.umask(mask)
    return mask


@contextmanager
def writing(name: object) -> Iterator[None]:
    """Turns an OSError into the failure of the run."""
    try:
        yield
    except OSError as error:
        raise RunFailed(f"cannot write {name}: {error.strerror or error}") from None


def write_all(descriptor: int, data: bytes | memoryview) -> None:
    """Also to a descriptor that its last user left non-blocking."""
    while data:
        try:
            if not (count := os.write(descriptor, data)):
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            data = data[count:]
        except BlockingIOError:
            select.select([], [descriptor], [])


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a name to write to; it becomes `path` only if the block ends without an error."""
    with writing(path):
        if (descriptor := output_descriptor(path)) is not None:
            with tempfile.NamedTemporaryFile(suffix=path.suffix) as whole:
                yield Path(whole.name)
                while block := whole.read(1 << 20):
                    write_all(descriptor, block)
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
    """The directory for things that can be rebuilt, such as compiled flowgraphs.

    A user with no home to write in gets a private one among the temporary files.
    """
    usual = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "gr-pnc")
    with suppress(OSError):
        if usual.is_absolute():
            usual.mkdir(parents=True, exist_ok=True)
            if os.access(usual, os.R_OK | os.W_OK | os.X_OK):
                return usual
    with suppress(OSError):
        spare = Path(tempfile.gettempdir(), f"gr-pnc-cache-{os.getuid()}")
        spare.mkdir(0o700, exist_ok=True)
        # What it holds is run as code, so nobody else may have made it.
        found = spare.lstat()
        if found.st_uid == os.getuid() and found.st_mode & ~stat.S_ISGID == stat.S_IFDIR | 0o700:
            return spare
    raise BadInput(f"cannot keep a cache in {usual}; set XDG_CACHE_HOME to a folder of your own")
