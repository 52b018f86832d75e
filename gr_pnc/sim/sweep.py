"""Running many points to their end."""

import time
from collections.abc import Callable, Sequence
from contextlib import closing

from gr_pnc.sim.journal import Journal
from gr_pnc.sim.point import Point
from gr_pnc.sim.pools import Pool
from gr_pnc.sim.tally import Tally

_BATCHES_A_WORKER = 100
_SAVE_SECONDS = 1.0


class Sweeper:
    """Measures points, each only once.

    A point's batches are added up in order, and any past its stop are dropped. So its counts
    depend neither on the pool nor on how often the run was interrupted.
    """

    def __init__(self, pool: Pool, journal: Journal | None = None) -> None:
        self.resumed_frames = 0
        self._pool = pool
        self._journal = journal
        self._tallies: dict[Point, Tally] = {}
        self._unsaved: set[Point] = set()
        self._saved_at = time.monotonic()

    def measure(
        self, points: Sequence[Point], on_progress: Callable[[Point, Tally], None] | None = None
    ) -> list[Tally]:
        """Each point's counts. `on_progress` is told them whenever they grow."""
        report = on_progress or (lambda point, tally: None)
        for point in points:
            if point not in self._tallies:
                self._tallies[point] = self._journal.load(point) if self._journal else Tally()
                self.resumed_frames += self._tallies[point].frames
            report(point, self._tallies[point])
        try:
            while batches := self._next_batches(points):
                with closing(self._pool.run(batches)) as tallies:
                    for (point, _), tally in zip(batches, tallies, strict=True):
                        if point.progress(self._tallies[point]) < 1:
                            self._add(point, tally)
                            report(point, self._tallies[point])
        finally:
            self._save()
        return [self._tallies[point] for point in points]

    def forget(self) -> None:
        """Clear the journal, once the results are safe elsewhere."""
        if self._journal:
            for point in self._tallies:
                self._journal.forget(point)

    def _next_batches(self, points: Sequence[Point]) -> list[tuple[Point, int]]:
        open_points = [p for p in dict.fromkeys(points) if p.progress(self._tallies[p]) < 1]
        share = 1 + _BATCHES_A_WORKER * self._pool.workers // max(1, len(open_points))
        return [
            (point, batch)
            for point in open_points
            for batch in point.next_batches(self._tallies[point], share)
        ]

    def _add(self, point: Point, tally: Tally) -> None:
        self._tallies[point] += tally
        self._unsaved.add(point)
        if time.monotonic() > self._saved_at + _SAVE_SECONDS:
            self._save()

    def _save(self) -> None:
        while self._journal and self._unsaved:
            point = self._unsaved.pop()
            self._journal.save(point, self._tallies[point])
        self._saved_at = time.monotonic()
