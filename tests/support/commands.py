"""Helpers that run the `pnc` command in a new process, as a user does."""

import json
import os
import subprocess
import sys
from pathlib import Path

PNC = str(Path(sys.executable).with_name("pnc"))
MAX_WAIT_S = 400
"""The timeout of every wait. It only catches hangs, so it is long enough for a very busy host."""
os.environ["PNC_DEBUG"] = "1"  # An unexpected exception then shows its traceback.


def pnc(*arguments, **options):
    """Run `pnc`, assert that it printed no traceback, and return the completed process."""
    options = {"capture_output": True, "text": True, "timeout": MAX_WAIT_S} | options
    done = subprocess.run([PNC, *map(str, arguments)], **options)
    assert "Traceback" not in str(done.stderr), done.stderr
    return done


def pnc_json(*arguments, code=0, **options):
    """Run `pnc` with --json, assert that it exits with `code`, and return its parsed output."""
    done = pnc(*arguments, "--json", **options)
    assert done.returncode == code, done.stderr
    return json.loads(done.stdout)


def sets(*overrides):
    """Return the command-line arguments that pass each KEY=VALUE override with --set."""
    return [part for override in overrides for part in ("--set", override)]
