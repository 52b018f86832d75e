"""Running the pnc command as a user does."""

import json
import os
import subprocess
import sys
from pathlib import Path

PNC = str(Path(sys.executable).with_name("pnc"))
LONGEST_S = 400
os.environ["PNC_DEBUG"] = "1"  # so that an unforeseen exception shows as a traceback


def pnc(*arguments, **options):
    options = {"capture_output": True, "text": True, "timeout": LONGEST_S} | options
    done = subprocess.run([PNC, *map(str, arguments)], **options)
    assert "Traceback" not in str(done.stderr), done.stderr
    return done


def pnc_json(*arguments, code=0, **options):
    done = pnc(*arguments, "--json", **options)
    assert done.returncode == code, done.stderr
    return json.loads(done.stdout)


def sets(*overrides):
    return [part for override in overrides for part in ("--set", override)]
