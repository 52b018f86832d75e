"""The runs of a sweep: on any pool, and through a journal, so that none is done twice."""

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
_RUNS_A_WORKER = 200  # handed to the pool at once


@dataclass(frozen=True)
class LinkPoint:
    """The arguments of a `Testbed`, less the seed."""

    config: Config
    overrides: tuple[str, ...]
    duration: float
    message_bytes: int = 0
    bulk: bool = False

    def run_batch(self, seed: int) -> Report:
        overrides = [*self.overrides, f"air.seed={seed}"]
        return Testbed(self.config, overrides, self.duration, self.message_bytes, self.bulk).run()

    def identity(self) -> object:
        """All that its reports depend on, the user's own classes and files included."""
        config = load(self.config, self.overrides)
        classes = [
            class_digest(str(getattr(getattr(config, heading), key, "")))
            for heading, key in (dotted.split(".") for dotted in PLUGIN_KEYS)
        ]
        trace = None
        with suppress(OSError):
            found = os.stat(os.path.expanduser(config.air.interference.file or ""))
            trace = found.st_ino, found.st_size, found.st_mtime_ns
        return config, self.duration, self.message_bytes, self.bulk, classes, trace


class LinkSweeper:
    """Runs points on seeds. A report depends neither on the pool nor on interruptions."""

    def __init__(self, pool: Pool, journal: Checkpoints) -> None:
        self.resumed_runs = 0
        self._pool, self._journal = pool, journal
        self._names: list[str] = []

    def measure(
        self, points: Sequence[LinkPoint], seeds: range, on_run: Callable[[], None]
    ) -> list[list[Report]]:
        """For each point, a report for each seed."""
        runs = list(itertools.product(points, seeds))
        identity = functools.lru_cache(1)(lambda point: self._journal.name(point.identity()))
        self._names = names = [f"{identity(point)}-{seed}" for point, seed in runs]
        reports = [self._journal.read(name, "report") for name in names]
        waiting = [index for index, report in enumerate(reports) if report is None]
        self.resumed_runs = len(runs) - len(waiting)
        for _ in range(self.resumed_runs):
            on_run()
        step = _RUNS_A_WORKER * self._pool.workers
        for first in range(0, len(waiting), step):
            some = waiting[first : first + step]
            with closing(self._pool.run([runs[index] for index in some])) as finished:
                for index, report in zip(some, finished, strict=True):
                    self._journal.write(names[index], "report", report)
                    reports[index] = report
                    on_run()
        return [reports[at : at + len(seeds)] for at in range(0, len(runs), len(seeds))]

    def forget(self) -> None:
        """Clear the journal, once the results are safe elsewhere."""
        for name in self._names:
            self._journal.remove(name)
