"""Runs many simulation points to completion on a pool of workers, and saves their progress."""

import time
from collections.abc import Callable, Sequence
from contextlib import closing

from gr_pnc.sim.journal import Journal
from gr_pnc.sim.point import Point
from gr_pnc.sim.pools import Pool
from gr_pnc.sim.tally import Tally

_BATCHES_PER_WORKER = 100
"""The batches per worker in one round. More keep the workers busier, but more of them can be
wasted on a point that has already reached its error count."""
_SAVE_INTERVAL_S = 1.0
"""The time between writes to the journal, in seconds. A longer one writes less often, but loses
more work if the process is killed."""


class Sweeper:
    """Simulates points until each reaches its stopping rule, and never repeats a finished point.

    A point's batches are added in order, and any batch after its stop is dropped. So its counts
    depend neither on the pool nor on how often the run was interrupted.

    Attributes:
        resumed_frames: The number of exchanges whose counts were loaded from the journal.
    """

    def __init__(self, pool: Pool, journal: Journal | None = None) -> None:
        """Set up a sweep with no points simulated yet.

        Args:
            pool: The workers that run the batches, such as a `LocalPool`.
            journal: Where to save the counts, so that an interrupted sweep can resume.
        """
        self.resumed_frames = 0
        self._pool = pool
        self._journal = journal
        self._tallies: dict[Point, Tally] = {}
        self._unsaved: set[Point] = set()
        self._saved_at = time.monotonic()

    def measure(
        self, points: Sequence[Point], on_progress: Callable[[Point, Tally], None] | None = None
    ) -> list[Tally]:
        """Simulate each point until it has enough exchanges or errors, and return its counts.

        Args:
            points: The experiments and noise levels to simulate.
            on_progress: Is called with a point and its counts at the start, and whenever they grow.

        Returns:
            The counts, in the order of `points`.
        """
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
                        if not self._is_finished(point):
                            self._add_batch(point, tally)
                            report(point, self._tallies[point])
        finally:
            self._save()
        return [self._tallies[point] for point in points]

    def forget(self) -> None:
        """Delete this sweep's counts from the journal. Call this once the results are stored."""
        if self._journal:
            for point in self._tallies:
                self._journal.forget(point)

    def _is_finished(self, point: Point) -> bool:
        """Return whether a simulation point has reached its number of exchanges or of errors."""
        return point.progress(self._tallies[point]) >= 1

    def _next_batches(self, points: Sequence[Point]) -> list[tuple[Point, int]]:
        """Return the next round of work, as pairs of a point and a batch number.

        Each unfinished point may take an equal share of the round. The list is empty when all
        points are finished.
        """
        unfinished = [point for point in dict.fromkeys(points) if not self._is_finished(point)]
        share = 1 + _BATCHES_PER_WORKER * self._pool.workers // max(1, len(unfinished))
        return [
            (point, batch)
            for point in unfinished
            for batch in point.next_batches(self._tallies[point], share)
        ]

    def _add_batch(self, point: Point, tally: Tally) -> None:
        """Add one batch's counts to its point's total, and write the journal if that is due."""
        self._tallies[point] += tally
        self._unsaved.add(point)
        if time.monotonic() > self._saved_at + _SAVE_INTERVAL_S:
            self._save()

    def _save(self) -> None:
        """Write the counts that have changed to the journal on disk, if there is a journal."""
        while self._journal and self._unsaved:
            point = self._unsaved.pop()
            self._journal.save(point, self._tallies[point])
        self._saved_at = time.monotonic()
