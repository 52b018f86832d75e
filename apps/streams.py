"""Stdout and stderr, whatever the shell has made of them: closed, full, or in any encoding."""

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

_IN_ASCII = {"×": "x", "−": "-", "–": "-", "—": "-", "…": "...", "±": "+/-", "µ": "u", "°": " deg"}
_IN_ASCII |= {"≤": "<=", "≥": ">=", "≈": "~", "→": "->", "·": "*", "²": "^2"}


class ReaderGone(RunFailed):
    """Stdout is a pipe that nobody reads any more, as after `| head`."""


class _Output(io.RawIOBase):
    """After one failed write it drops all the rest. Only on stdout does that fail the run."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor, self._broken = descriptor, False
        self.name = "<stdout>" if descriptor == 1 else "<stderr>"

    def writable(self) -> bool:
        return True

    def fileno(self) -> int:
        return self._descriptor

    def isatty(self) -> bool:
        return os.isatty(self._descriptor)

    def write(self, data: Any) -> int:
        try:
            if not self._broken:
                files.write_all(self._descriptor, data)
        except OSError as error:
            self._broken = True
            if self._descriptor == 1 and not files.stdout_is_reserved():
                failure = ReaderGone if isinstance(error, BrokenPipeError) else RunFailed
                raise failure(f"cannot write stdout: {error.strerror}") from None
        return len(data)


def _spelt_out(error: UnicodeError) -> tuple[bytes, int]:
    """π becomes pi, and a file's name that is not text goes out as the bytes that it was."""
    assert isinstance(error, UnicodeEncodeError)
    character = error.object[error.start]
    name = unicodedata.name(character, "")
    if "\udc80" <= character <= "\udcff":
        return bytes([ord(character) - 0xDC00]), error.start + 1
    spelling = name.split()[-1].lower() if name.startswith("GREEK") else character
    return _IN_ASCII.get(character, spelling).encode("ascii", "backslashreplace"), error.start + 1


def _fill_closed_descriptors() -> None:
    """Or the next file opened would become stdout. Using stdin or stdout still fails."""
    for descriptor, mode in enumerate((os.O_WRONLY, os.O_RDONLY, os.O_WRONLY)):
        try:
            os.fstat(descriptor)
        except OSError:
            os.set_inheritable(os.open(os.devnull, mode), True)


def _reopened(stream: Any, descriptor: int) -> io.TextIOWrapper:
    encoding = getattr(stream, "encoding", "utf-8")
    buffered = io.BufferedWriter(_Output(descriptor))
    return io.TextIOWrapper(buffered, encoding, "pnc-spelt-out", line_buffering=True)


@contextmanager
def guarded() -> Iterator[None]:
    """A failed write to stdout raises RunFailed, at the latest as the block ends."""
    if sys.stdout is sys.__stdout__ and sys.stderr is sys.__stderr__:
        _fill_closed_descriptors()
        codecs.register_error("pnc-spelt-out", _spelt_out)
        sys.stdout, sys.stderr = _reopened(sys.stdout, 1), _reopened(sys.stderr, 2)
    usual = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        if issubclass(category, DoubtfulInput):
            print(f"pnc: warning: {message}", file=sys.stderr)
        else:
            usual(message, category, *place, **more)

    with warnings.catch_warnings():
        warnings.simplefilter("default", DoubtfulInput)
        warnings.showwarning = show
        try:
            yield
        finally:
            sys.stdout.flush()
