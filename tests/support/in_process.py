"""Run the `pnc` command in this process, which saves the second that a new interpreter takes."""

import contextlib
import io
import json
import os
import signal
import sys
from typing import NamedTuple
from unittest import mock

from gr_pnc.apps.cli import main


class Outcome(NamedTuple):
    """A command's exit code and the text that it printed."""

    code: int
    stdout: str
    stderr: str

    @property
    def json(self):
        """The parsed output of a command that must have succeeded."""
        assert self.code == 0, self.stderr
        return json.loads(self.stdout)


def pnc(*arguments):
    """Run `pnc` and return its `Outcome`. The environment and the SIGTERM handler are restored."""
    out = io.StringIO()
    err = io.StringIO()
    handler = signal.getsignal(signal.SIGTERM)
    code = 0
    with (
        mock.patch.object(sys, "argv", ["pnc", *map(str, arguments)]),
        mock.patch.dict(os.environ),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
    ):
        try:
            main()
        except SystemExit as stop:
            code = stop.code or 0
        finally:
            signal.signal(signal.SIGTERM, handler)
    return Outcome(code, out.getvalue(), err.getvalue())
