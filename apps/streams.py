"""Make stdout and stderr safe to use, even if they are closed, full or limited to ASCII."""

import codecs
import io
import os
import sys
import unicodedata
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from gr_pnc.errors import DoubtfulInput, RunFailed
from gr_pnc.host import files

_STDOUT = 1
_STDERR = 2
_ASCII_FALLBACK = "pnc-spelt-out"
"""The name under which `_spell_in_ascii` is registered as a codec error handler."""

_ASCII_SPELLINGS = {
    "×": "x",
    "−": "-",
    "–": "-",
    "—": "-",
    "…": "...",
    "±": "+/-",
    "µ": "u",
    "°": " deg",
    "≤": "<=",
    "≥": ">=",
    "≈": "~",
    "→": "->",
    "·": "*",
    "²": "^2",
}

_SURROGATE_BASE = 0xDC00
"""Python holds a byte of a file name that it cannot decode as this code point plus the byte."""


class StdoutPipeClosed(RunFailed):
    """Stdout is a pipe whose reader has exited, as happens with `pnc ... | head`."""


class _RawOutput(io.RawIOBase):
    """An unbuffered stdout or stderr that discards all data after the first failed write."""

    def __init__(self, descriptor: int) -> None:
        """Wrap file descriptor 1 (stdout) or 2 (stderr)."""
        self._descriptor = descriptor
        self._broken = False
        self.name = "<stdout>" if descriptor == _STDOUT else "<stderr>"

    def writable(self) -> bool:
        """Return True, because this is an output stream."""
        return True

    def fileno(self) -> int:
        """Return the file descriptor: 1 for stdout, or 2 for stderr."""
        return self._descriptor

    def isatty(self) -> bool:
        """Return whether the stream is a terminal."""
        return os.isatty(self._descriptor)

    def write(self, data: Any) -> int:
        """Write all the bytes of `data`, unless an earlier write failed, and return their number.

        Raises:
            RunFailed: This is the first failed write to stdout. A failure is ignored on stderr,
                and also on stdout while an output file has reserved it.
        """
        try:
            if not self._broken:
                files.write_all(self._descriptor, data)
        except OSError as error:
            self._broken = True
            if self._descriptor == _STDOUT and not files.stdout_is_reserved():
                failure = StdoutPipeClosed if isinstance(error, BrokenPipeError) else RunFailed
                raise failure(f"cannot write stdout: {error.strerror}") from None
        return len(data)


def _spell_in_ascii(error: UnicodeError) -> tuple[bytes, int]:
    """Replace one character that the output's encoding lacks. This is a codec error handler.

    For example, π becomes "pi" and ± becomes "+/-". A byte of a file name that was not valid text
    is written as that same byte. Any other character becomes a backslash escape.

    Returns:
        The replacement, and the index in the text at which encoding continues.
    """
    assert isinstance(error, UnicodeEncodeError)
    character = error.object[error.start]
    next_index = error.start + 1
    if "\udc80" <= character <= "\udcff":
        return bytes([ord(character) - _SURROGATE_BASE]), next_index
    name = unicodedata.name(character, "")
    spelling = name.split()[-1].lower() if name.startswith("GREEK") else character
    spelling = _ASCII_SPELLINGS.get(character, spelling)
    return spelling.encode("ascii", "backslashreplace"), next_index


def _fill_closed_descriptors() -> None:
    """Open /dev/null in place of stdin, stdout or stderr, if the shell has closed them.

    Otherwise the next file that is opened would get descriptor 0, 1 or 2. Stdin and stdout are
    opened in the wrong direction on purpose, so that using them still fails.
    """
    for descriptor, mode in enumerate((os.O_WRONLY, os.O_RDONLY, os.O_WRONLY)):
        try:
            os.fstat(descriptor)
        except OSError:
            os.set_inheritable(os.open(os.devnull, mode), True)


def _reopen(stream: Any, descriptor: int) -> io.TextIOWrapper:
    """Return a line-buffered replacement for stdout or stderr that can print any character.

    Args:
        stream: The present text stream, whose encoding is kept. It is None if it was closed.
        descriptor: 1 for stdout, or 2 for stderr.
    """
    encoding = getattr(stream, "encoding", "utf-8")
    buffered = io.BufferedWriter(_RawOutput(descriptor))
    return io.TextIOWrapper(buffered, encoding, _ASCII_FALLBACK, line_buffering=True)


@contextmanager
def guarded() -> Iterator[None]:
    """Replace stdout and stderr by safe streams, and print our own warnings as single lines.

    Streams that a caller, such as a test, has already redirected are left alone.

    Raises:
        RunFailed: A write to stdout failed. This is raised at the latest when the block ends.
    """
    if sys.stdout is sys.__stdout__ and sys.stderr is sys.__stderr__:
        _fill_closed_descriptors()
        codecs.register_error(_ASCII_FALLBACK, _spell_in_ascii)
        sys.stdout = _reopen(sys.stdout, _STDOUT)
        sys.stderr = _reopen(sys.stderr, _STDERR)
    show_as_usual = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *args: Any, **kwargs: Any) -> None:
        """Print a warning about the user's input in one line, and any other as Python does."""
        if issubclass(category, DoubtfulInput):
            print(f"pnc: warning: {message}", file=sys.stderr)
        else:
            show_as_usual(message, category, *args, **kwargs)

    with warnings.catch_warnings():
        warnings.simplefilter("default", DoubtfulInput)
        warnings.showwarning = show
        try:
            yield
        finally:
            sys.stdout.flush()
