"""Nodes as separate `pnc run` processes, which a test may stop, kill and restart."""

import json
import subprocess
import tempfile
import time
from contextlib import suppress
from pathlib import Path

from commands import MAX_WAIT_S, PNC, sets


def wait_until(condition):
    """Poll `condition` until its result is true, and return that result. Fail on a timeout."""
    deadline = time.monotonic() + MAX_WAIT_S
    while not (found := condition()):
        assert time.monotonic() < deadline, "timed out while waiting for the condition"
        time.sleep(0.02)
    return found


class SeparateNodes:
    """A context manager for processes that share a config and a temporary folder.

    Attributes:
        folder: The processes' working directory, which also holds their logs.
        address: The channel emulator's ZMQ address.
        nodes: The current process of each role, including "air" for the channel emulator.
    """

    def __init__(self, *overrides, config="loopback"):
        """Create the folder. The KEY=VALUE `overrides` apply to every process."""
        self._temporary = tempfile.TemporaryDirectory(prefix="pnc-", dir="/tmp")
        self.folder = Path(self._temporary.name)
        self.address = f"ipc://{self.folder}/air"
        self._settings = [config, *sets(f"radio.address={self.address}", *overrides)]
        self.nodes = {}
        self._all = []

    def __enter__(self):
        """Return this object, with no process started yet."""
        return self

    def __exit__(self, *_):
        """Kill every process that was started, and delete the folder."""
        for process in self._all:
            process.kill()
            process.wait()
        self._temporary.cleanup()

    def start(self, role, *arguments, within=(), **options):
        """Start `pnc run ROLE`, and return its process. `within` is a prefix such as `unshare`."""
        command = [*within, PNC, "run", role, *self._settings, *map(str, arguments), "--json"]
        with open(self.folder / f"{role}.log", "w") as log:
            options = {"stdout": subprocess.PIPE, "stderr": log, "cwd": self.folder} | options
            self.nodes[role] = subprocess.Popen(command, **options)
        self._all.append(self.nodes[role])
        return self.nodes[role]

    def log(self, role):
        """Return what a role's latest process has written to its standard error."""
        return (self.folder / f"{role}.log").read_text()

    def wait_for(self, condition):
        """Wait until `condition` holds, but fail at once if a process exits."""

        def checked():
            """Assert that every process still runs, and evaluate the condition."""
            for role, process in self.nodes.items():
                assert process.poll() is None, f"the {role} has ended: {self.log(role)}"
            return condition()

        return wait_until(checked)

    def partial_size(self, stem):
        """Return the bytes written so far to the unfinished output files named `stem`.*."""
        size = 0
        for path in self.folder.glob(f".{stem}.*partial*"):
            with suppress(FileNotFoundError):  # The file has just been renamed.
                size += path.stat().st_size
        return size

    def kill(self, role):
        """Kill a role's process, and wait until it has gone."""
        process = self.nodes.pop(role)
        process.kill()
        process.wait()

    def result(self, role, code=0):
        """Wait for a role's process, assert that it exits with `code`, and return its report."""
        process = self.nodes.pop(role)
        output = process.communicate(timeout=MAX_WAIT_S)[0]
        assert process.returncode == code and "Traceback" not in self.log(role), self.log(role)
        return json.loads(output)
