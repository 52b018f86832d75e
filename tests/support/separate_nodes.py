"""Nodes as separate `pnc run` processes, which a test may stop, kill and start again."""

import json
import subprocess
import tempfile
import time
from contextlib import suppress
from pathlib import Path

from commands import LONGEST_S, PNC, sets


def wait_until(condition):
    deadline = time.monotonic() + LONGEST_S
    while not (found := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
    return found


class SeparateNodes:
    def __init__(self, *overrides, config="loopback"):
        self._temporary = tempfile.TemporaryDirectory(prefix="pnc-", dir="/tmp")
        self.folder = Path(self._temporary.name)
        self.address = f"ipc://{self.folder}/air"
        self._settings = [config, *sets(f"radio.address={self.address}", *overrides)]
        self.nodes, self._all = {}, []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self._all:
            process.kill()
            process.wait()
        self._temporary.cleanup()

    def start(self, role, *arguments, within=(), **options):
        command = [*within, PNC, "run", role, *self._settings, *map(str, arguments), "--json"]
        with open(self.folder / f"{role}.log", "w") as log:
            options = {"stdout": subprocess.PIPE, "stderr": log, "cwd": self.folder} | options
            self.nodes[role] = subprocess.Popen(command, **options)
        self._all.append(self.nodes[role])
        return self.nodes[role]

    def log(self, role):
        return (self.folder / f"{role}.log").read_text()

    def wait_for(self, condition):
        """Fails at once if a node has ended instead."""

        def checked():
            for role, process in self.nodes.items():
                assert process.poll() is None, f"the {role} has ended: {self.log(role)}"
            return condition()

        return wait_until(checked)

    def partial_size(self, stem):
        size = 0
        for path in self.folder.glob(f".{stem}.*partial*"):
            with suppress(FileNotFoundError):  # it has just been renamed
                size += path.stat().st_size
        return size

    def kill(self, role):
        process = self.nodes.pop(role)
        process.kill()
        process.wait()

    def result(self, role, code=0):
        process = self.nodes.pop(role)
        output = process.communicate(timeout=LONGEST_S)[0]
        assert process.returncode == code and "Traceback" not in self.log(role), self.log(role)
        return json.loads(output)
