"""Runs the points of a link sweep on a pool of workers, and saves each report as it finishes.

An interrupted sweep resumes from the saved reports, so no finished run is repeated.
"""

import functools
import itertools
import os
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from typing import Any

from gr_pnc.config import Config, load
from gr_pnc.plugins import PLUGIN_KEYS
from gr_pnc.sim.journal import Checkpoints, class_digest
from gr_pnc.sim.pools import Pool
from gr_pnc.testbed import Testbed

Report = dict[str, Any]
"""The JSON report of one run, as `Testbed.run` returns it."""

_RUNS_PER_WORKER = 200
"""The runs per worker that are handed to the pool at once. More leave the workers idle less often,
but need more memory for the queue."""


@dataclass(frozen=True)
class LinkPoint:
    """One point of a link sweep: the arguments of a `Testbed`, except for the seed.

    Attributes:
        config: The base config.
        overrides: The `KEY=VALUE` texts that are applied to it.
        duration: The air time of each run, in seconds.
        message_bytes: If not 0, the end nodes send test messages of this size instead of a load.
        bulk: Whether they send at full load beside those messages.
    """

    config: Config
    overrides: tuple[str, ...]
    duration: float
    message_bytes: int = 0
    bulk: bool = False

    def run_batch(self, seed: int) -> Report:
        """Run all three nodes and the channel emulator with this seed, and return the report."""
        overrides = [*self.overrides, f"air.seed={seed}"]
        return Testbed(self.config, overrides, self.duration, self.message_bytes, self.bulk).run()

    def identity(self) -> object:
        """Return all the settings that this point's reports depend on, as a key for saving them.

        It includes hashes of the user's plug-in classes, and the inode, size and modification time
        of any interference file.
        """
        config = load(self.config, self.overrides)
        classes = [
            class_digest(str(getattr(getattr(config, section), key, "")))
            for section, key in (dotted.split(".") for dotted in PLUGIN_KEYS)
        ]
        file_version = None
        with suppress(OSError):
            status = os.stat(os.path.expanduser(config.air.interference.file or ""))
            file_version = (status.st_ino, status.st_size, status.st_mtime_ns)
        return config, self.duration, self.message_bytes, self.bulk, classes, file_version


class LinkSweeper:
    """Runs each point with each seed. A report depends neither on the pool nor on interruptions.

    Attributes:
        resumed_runs: The number of reports that the last sweep loaded instead of running them.
    """

    def __init__(self, pool: Pool, journal: Checkpoints) -> None:
        """Set up a sweep that runs on the workers of `pool`, and saves its reports in `journal`."""
        self.resumed_runs = 0
        self._pool = pool
        self._journal = journal
        self._names: list[str] = []

    def measure(
        self, points: Sequence[LinkPoint], seeds: range, on_run: Callable[[], None]
    ) -> list[list[Report]]:
        """Run the link at each point with each seed, unless a saved report exists.

        Args:
            points: The configs to run.
            seeds: The seeds of the channel emulator.
            on_run: Is called once for each run that has finished or was loaded, to show progress.

        Returns:
            For each point, a list with the report of each seed.
        """
        runs = list(itertools.product(points, seeds))
        point_name = functools.lru_cache(1)(lambda point: self._journal.name(point.identity()))
        self._names = [f"{point_name(point)}-{seed}" for point, seed in runs]
        reports = [self._journal.read(name, "report") for name in self._names]
        pending = [index for index, report in enumerate(reports) if report is None]
        self.resumed_runs = len(runs) - len(pending)
        for _ in range(self.resumed_runs):
            on_run()
        step = _RUNS_PER_WORKER * self._pool.workers
        for first in range(0, len(pending), step):
            indices = pending[first : first + step]
            with closing(self._pool.run([runs[index] for index in indices])) as finished:
                for index, report in zip(indices, finished, strict=True):
                    self._journal.write(self._names[index], "report", report)
                    reports[index] = report
                    on_run()
        return [reports[first : first + len(seeds)] for first in range(0, len(runs), len(seeds))]

    def forget(self) -> None:
        """Delete the last sweep's saved reports. Call this once the results are stored."""
        for name in self._names:
            self._journal.remove(name)
