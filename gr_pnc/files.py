"""Output files that are replaced only by complete ones."""

import os
import stat
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from gr_pnc.errors import BadInput, RunFailed


def check_writable(path: Path) -> None:
    """Raise BadInput unless a file can be put at `path`."""
    if path.is_dir():
        raise BadInput(f"cannot write {path}: it is a directory; name a file")
    if path.exists() and not os.access(path, os.W_OK):
        raise BadInput(f"cannot write {path}: it is read-only")
    if is_special(path):
        return
    try:
        with tempfile.TemporaryFile(dir=path.resolve().parent):
            pass
    except OSError as error:
        raise BadInput(f"cannot write {path}: {error.strerror}") from None


def is_special(path: Path) -> bool:
    """Whether `path` is a pipe or a device, which is written in place and never replaced."""
    return path.exists() and not path.is_file()


def partial_name(path: Path) -> Path:
    """Where the file for `path` grows until it is complete."""
    target = path.resolve()
    return target.with_name(f".{target.stem[:100]}.{os.getpid()}.partial{target.suffix[:20]}")


def commit(partial: Path, path: Path) -> None:
    """Put a complete file in its place, keeping the mode of the one that it replaces."""
    if path.exists():
        partial.chmod(path.stat().st_mode & 0o777)
    partial.replace(path.resolve())


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a name to write to; it becomes `path` only if the block ends without an error."""
    partial = partial_name(path)
    try:
        if is_special(path):
            yield path
        else:
            yield partial
            commit(partial, path)
    except OSError as error:
        raise RunFailed(f"cannot write {path}: {error.strerror}") from None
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
